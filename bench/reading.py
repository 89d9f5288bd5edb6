"""The time and the peak memory of `read_table`, beside those of `pandas.read_csv`."""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import ordination_xp as ox
from bench.measuring import in_new_process, report, timed

ROUNDS = 3
READERS = {
    "pandas": lambda path: pd.read_csv(path, sep="\t", index_col=None if "long" in path else 0),
    "ours": ox.read_table,
    "sparse": lambda path: ox.read_table(path, sparse=True),
}


def write_tables(folder):
    rng = np.random.default_rng(0)
    counts = rng.geometric(0.1, (16_000, 1600)) * (rng.random((16_000, 1600)) < 0.05)
    table = pd.DataFrame(counts).add_prefix("sample").rename(index="otu{}".format)
    table.rename_axis("#OTU ID").to_csv(folder / "otus.tsv", sep="\t")
    table.T.to_csv(folder / "wide.tsv", sep="\t")
    sites, species = np.nonzero(counts.T)
    records = table.columns[sites], table.index[species], counts[species, sites]
    long = pd.DataFrame(dict(zip(("sample", "taxon", "count"), records, strict=True)))
    long.to_csv(folder / "long.tsv", sep="\t", index=False)


def main():
    if "--worker" in sys.argv:
        return report(seconds=timed(lambda: READERS[sys.argv[2]](sys.argv[3]))[0])
    print("| file | reader | seconds | peak MB | time over pandas' | memory over pandas' |")
    with tempfile.TemporaryDirectory() as folder:
        write_tables(Path(folder))
        for path in sorted(Path(folder).iterdir()):
            runs = [
                [in_new_process("bench.reading", name, path) for name in READERS]
                for _ in range(ROUNDS)
            ]
            figures = np.array([[list(one.values()) for one in run] for run in runs])
            for i, name in enumerate(READERS):
                own, ratio = np.median([figures[:, i], figures[:, i] / figures[:, 0]], axis=1)
                print("", path.stem, name, *np.round([*own, *ratio], 2), "", sep=" | ")
    return None


if __name__ == "__main__":
    main()
