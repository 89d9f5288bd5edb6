"""Whatever types a user's frames have, what is saved opens; and our frames are ordinary frames."""

import datetime
import decimal
import io
import pickle
import sys
import uuid
import zoneinfo

import dateutil.tz
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import ordination_xp as ox
from tests.samples import ENV, Y

N = len(Y)
NUMBERS = np.arange(N)
WORDS = [f"w{i}" for i in range(N)]
DAYS = pd.date_range("2020-03-25", periods=N)  # summer time starts among them
UTC_DAYS = DAYS.tz_localize("UTC")


def arrow(cells, kind):
    return pd.arrays.ArrowExtensionArray(pa.array(cells, kind))


#: The types that can also be those of an index.
LABELS = {
    **{name: NUMBERS.astype(name) for name in ("int8", "uint64", "float32", "complex128")},
    **{name: pd.array(NUMBERS, name) for name in ("Int16", "UInt64", "Float32", "Float64")},
    **{name: pd.array(WORDS, name) for name in ("string[python]", "string[pyarrow]")},
    "objects": np.array(WORDS, object),
    "bytes": np.array([word.encode() + b"\xff" for word in WORDS], object),
    "uuids": np.array([uuid.UUID(int=i) for i in range(N)]),
    "dates": DAYS.date,
    "durations": np.array([datetime.timedelta(days=10**6 * i, microseconds=1) for i in range(N)]),
    **{f"times in {unit}": DAYS.as_unit(unit).array for unit in ("s", "ms", "ns")},
    "zone by name": UTC_DAYS.tz_convert("Europe/Amsterdam").array,
    "zoneinfo": UTC_DAYS.tz_convert(zoneinfo.ZoneInfo("America/Lima")).as_unit("s").array,
    "offset": UTC_DAYS.tz_convert(datetime.timezone(datetime.timedelta(hours=-3))).array,
    "dateutil offset": UTC_DAYS.tz_convert(dateutil.tz.tzoffset("IST", 19800)).array,
    "dateutil UTC": UTC_DAYS.tz_convert(dateutil.tz.tzutc()).array,
    "dateutil local": UTC_DAYS.tz_convert(dateutil.tz.tzlocal()).array,
    "waits": (DAYS - DAYS[0]).array,
    **{f"periods of {unit}": pd.period_range("2020", periods=N, freq=unit).array for unit in "WQD"},
    "intervals": pd.interval_range(0, N, closed="left").array,
    "intervals of times": pd.IntervalIndex.from_arrays(UTC_DAYS, UTC_DAYS.shift(1)).array,
    "ordered categories": pd.Categorical(WORDS, WORDS[::-1], ordered=True),
    "categories of times": pd.Categorical(UTC_DAYS.tz_convert("Asia/Tokyo")),
    "categories of Arrow": pd.Categorical(arrow(WORDS, pa.string())),
    "Arrow integers": arrow(NUMBERS, pa.int16()),
    "Arrow floats": arrow(NUMBERS / 4, pa.float32()),
    "Arrow text": arrow(WORDS, pa.string()),
    "Arrow long text": arrow(WORDS, pa.large_string()),
    "Arrow dates": arrow(DAYS.date, pa.date32()),
    "Arrow times": arrow(list(UTC_DAYS), pa.timestamp("ms", "Europe/Amsterdam")),
    "Arrow waits": arrow(list(DAYS - DAYS[0]), pa.duration("s")),
    "Arrow decimals": arrow([decimal.Decimal(i) / 4 for i in range(N)], pa.decimal128(5, 2)),
}
COLUMNS = LABELS | {
    "float16": NUMBERS.astype("float16"),
    "truths": NUMBERS > 3,
    "nullable truths": pd.array(NUMBERS > 3, "boolean"),
    "sparse": pd.arrays.SparseArray(NUMBERS % 3 * 0.5, fill_value=0.0),
    "sparse with gaps": pd.arrays.SparseArray(np.where(NUMBERS % 2, np.nan, 1.5)),
    "sparse integers": pd.arrays.SparseArray(NUMBERS % 3, fill_value=1),
    "sparse truths": pd.arrays.SparseArray(NUMBERS > 8),
    "sparse text": pd.arrays.SparseArray(np.array(["a", "b"] * 6, object), fill_value="a"),
    "sparse times": pd.arrays.SparseArray(DAYS.to_numpy()),
    "Arrow truths": arrow(NUMBERS > 3, pa.bool_()),
    "Arrow bytes": arrow([b"\x00\xff"] * N, pa.binary()),
    "Arrow clock": arrow([datetime.time(i) for i in range(N)], pa.time64("us")),
    "Arrow nothing": arrow([None] * N, pa.null()),
    "Arrow dictionary": arrow(["a", "b"] * 6, pa.dictionary(pa.int8(), pa.string())),
    "Arrow lists": arrow([[1, 2], []] * 6, pa.list_(pa.int64())),
    "Arrow records": arrow([{"a": 1}] * N, pa.struct([("a", pa.int32())])),
    "Arrow maps": arrow([[("a", 1)]] * N, pa.map_(pa.string(), pa.int32())),
}


def again(result, tmp_path):
    ox.save(result, tmp_path / "fit.ox")
    return ox.load(tmp_path / "fit.ox")


def assert_same(actual, expected):
    actual, expected = pd.Series(actual), pd.Series(expected)
    if isinstance(expected.dtype, pd.DatetimeTZDtype):  # the same zone, from whichever library
        pd.testing.assert_series_equal(actual.dt.tz_localize(None), expected.dt.tz_localize(None))
        actual, expected = actual.dt.tz_convert("UTC"), expected.dt.tz_convert("UTC")
    if isinstance(expected.dtype, pd.StringDtype):  # pandas chooses where the text is held
        actual = actual.astype(expected.dtype)
    pd.testing.assert_series_equal(actual, expected)


@pytest.mark.parametrize("has_gap", [False, True])
@pytest.mark.parametrize("name", COLUMNS)
def test_a_column_of_any_type_comes_back(name, has_gap, tmp_path):
    column = pd.Series(COLUMNS[name], dtype=COLUMNS[name].dtype)
    if has_gap and not name.startswith("sparse"):
        column = column.iloc[:-1].reindex(range(N))
    fit = ox.cca(Y, ENV.assign(other=column.set_axis(ENV.index)), "x")
    assert_same(again(fit, tmp_path).env_model.frame["other"], column.rename("other"))


INDEXES = {name: pd.Index(cells, cells.dtype, name="site") for name, cells in LABELS.items()} | {
    "range": pd.RangeIndex(100, 100 - 2 * N, -2),
    "tuples": pd.Index([(i, "a") for i in range(N)], tupleize_cols=False),
    "mixed": pd.Index([*range(N - 2), "a", 0.5]),
    "levels": pd.MultiIndex.from_arrays([COLUMNS["zone by name"], COLUMNS["Arrow text"]]),
}


@pytest.mark.parametrize("name", INDEXES)
def test_labels_of_any_type_come_back(name, tmp_path):
    labels = INDEXES[name]
    community = Y.set_axis(labels).set_axis(labels[: Y.shape[1]], axis=1)
    fit = ox.cca(community, ENV.set_axis(labels), "x + use")
    loaded = again(fit, tmp_path)
    for kind in ("sites", "species"):
        assert list(loaded.scores(kind).index) == list(fit.scores(kind).index)
    new = ENV.set_axis(labels)
    np.testing.assert_allclose(loaded.predict(new), fit.predict(new))


@pytest.mark.parametrize("name", ["Arrow integers", "Arrow text", "Arrow dictionary"])
def test_arrow_columns_open_without_arrow(name, tmp_path, monkeypatch):
    ox.save(ox.cca(Y, ENV.assign(other=COLUMNS[name]), "x"), tmp_path / "fit.ox")
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    loaded = ox.load(tmp_path / "fit.ox").env_model.frame["other"]
    monkeypatch.undo()
    assert list(loaded) == list(COLUMNS[name])


def test_what_would_not_open_is_not_written(tmp_path):
    class Timestamp:
        """A stranger that has the name of a type which is stored as its text."""

    fit = ox.cca(Y, ENV.assign(other=[Timestamp()] * N), "x")
    with pytest.raises(ox.InputError, match="fit.ox' was not written"):
        ox.save(fit, tmp_path / "fit.ox")
    assert not list(tmp_path.iterdir())


def our_frames(tmp_path, index):
    (tmp_path / "otus.tsv").write_text(
        "OTU\tS1\tS2\tS3\tFamily\tGenus\n"
        "a\t50\t0\t13\tPoaceae\tPoa\nb\t3\t70\t20\tPoaceae\tPoa\nc\t9\t9\t40\tIridaceae\tIris\n"
    )
    counts = ox.read_table(tmp_path / "otus.tsv").set_axis(index)
    return {
        "read": counts,
        "transformed": ox.transform(counts, "hellinger"),
        "rarefied": ox.rarefy(counts, seed=1),
        "filtered": ox.filter_species(counts, min_sites=2),
        "aggregated": ox.aggregate(counts, "genus"),
        "distances": ox.distances(counts, rarefy=True).rename(columns=str),
        "scores": ox.ca(counts).scores("sites"),
        "points": ox.plots.points(ox.ca(counts)).astype(str),
    }


@pytest.mark.parametrize("index", [WORDS[:3], NUMBERS[2::-1], DAYS[:3], INDEXES["levels"][:3]])
def test_our_frames_are_ordinary_frames(tmp_path, index):
    frames = our_frames(tmp_path, index)
    for name, frame in frames.items():
        stored = pd.read_parquet(io.BytesIO(frame.to_parquet()))
        np.testing.assert_array_equal(stored, frame, name)
        pickled = pickle.dumps(frame)
        assert b"ordination_xp" not in pickled
        assert pickle.loads(pickled).attrs == frame.attrs
        for other in (frame, frames["transformed"]):
            assert len(pd.concat([frame, other])) == len(frame) + len(other)
        assert len(frame.merge(frame, left_index=True, right_index=True)) >= len(frame)


def test_ranks_and_depths_survive_a_pickle_and_parquet(tmp_path):
    shares = ox.transform(our_frames(tmp_path, WORDS[:3])["read"], "total")
    shares.to_parquet(path := tmp_path / "shares.parquet")
    for copy in (pickle.loads(pickle.dumps(shares)), pd.read_parquet(path), ox.read_table(path)):
        assert list(ox.aggregate(copy, "genus")) == ["Poa", "Iris"]
        assert ox.distances(copy).attrs["depths"] == {"w0": 62, "w1": 79, "w2": 73}
