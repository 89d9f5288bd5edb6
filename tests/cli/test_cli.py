"""The command line, from files to a folder."""

import json
import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import pdist, squareform

import ordination_xp as ox
from ordination_xp.cli import check, folder, main
from tests.support import DATA, SHARED, assert_close, case

DUNE = "dune/community.csv --env dune/env.csv"
ARAVO = "aravo/community.csv --env aravo/env.csv --traits aravo/traits.csv"
RIVER = "ardeche/caddisflies.csv --predictor ardeche/mayflies.csv"
SOIL = "dune/community.csv --env soil.csv"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    for name, source in (("dune", 0), ("aravo", 0), ("ardeche", 0), ("beetle_biology", 1)):
        shutil.copytree(DATA[source] / name, tmp_path / name)
    monkeypatch.chdir(tmp_path)
    dune, traits = ox.datasets.dune(), ox.datasets.aravo().traits
    dune.env.iloc[:, :3].to_csv("soil.csv")
    dune.env.iloc[:, 3:].to_csv("factors.csv")
    for name, table, distances in (
        ("sites", dune.community, pdist(dune.community, "braycurtis") ** 0.5),
        ("species", traits, pdist(traits, "seuclidean")),
    ):
        pd.DataFrame(squareform(distances), table.index, table.index).to_csv(f"{name}.csv")

    def run(command, status=0):
        assert main(shlex.split(command)) == status
        return capsys.readouterr()

    return run


@pytest.mark.parametrize(
    ("command", "name"),
    [
        ("ca dune/community.csv", "ca_dune"),
        (f"cca {DUNE} --formula 'A1 + moisture + manure + management'", "cca_dune"),
        (
            f"dc-ca {ARAVO} --env-formula 'Slope + PhysD + Snow + Condition(Form)' "
            "--trait-formula 'SLA + N_mass + Seed + Condition(Height)'",
            "dc_ca_aravo_partial",
        ),
        (f"coca {RIVER} --method symmetric --permutations 9", "coca_ardeche_symmetric"),
        ("pca dune/community.csv --no-scale", "pca_dune_centred"),
        ("mca factors.csv", "mca_dune"),
        ("hill-smith dune/env.csv", "hill_smith_dune"),
        ("mixed dune/env.csv --ordered use=hayfield,both,grazing", "mixed_dune"),
        ("nonsymmetric-ca dune/community.csv", "nsca_dune"),
        (f"decentred-ca {DUNE} --weights A1", "decentred_ca_dune"),
        ("fuzzy-ca beetle_biology/fuzzy.csv --blocks 7,6,6", "fuzzy_ca_beetles"),
        ("fuzzy-pca beetle_biology/fuzzy.csv --blocks 7,6,6", "fuzzy_pca_beetles"),
        ("pcoa sites.csv", "pcoa_dune"),
        ("dpcoa aravo/community.csv --distances species.csv", "dpcoa_aravo"),
        (f"rda {SOIL}", "rda_dune"),
        (f"between {DUNE} --groups management --base centred-pca", "between_dune"),
        (f"within {DUNE} --groups management --base centred-pca", "within_dune"),
        ("discriminant soil.csv --env dune/env.csv --groups management", "discriminant_dune"),
        (f"coinertia {SOIL} --base centred-pca", "coinertia_dune"),
        (f"omi {SOIL}", "omi_dune"),
        (f"rlq {ARAVO}", "rlq_aravo"),
    ],
)
def test_commands_give_the_reference_eigenvalues(run, command, name):
    output = run(f"{command} --json")
    assert_close(json.loads(output.out)["eigenvalues"], case(name)[1]["eigenvalues"])
    assert output.err == ""


@pytest.mark.parametrize("name", ["dca", "cca-pls", "wa", "wa-pls", "cwm-rda", "snc-rda", "dc-pca"])
def test_the_other_commands_give_the_librarys(run, name, dune, aravo):
    files, tables = (
        (ARAVO, [aravo.community, aravo.env, aravo.traits])
        if name[-3:] in ("rda", "pca")
        else (SOIL, [dune.community, dune.env.iloc[:, :3]])
    )
    fit = getattr(ox, name.replace("-", "_"))(*tables[: 1 if name == "dca" else 3])
    assert repr(fit) in run(f"{name} {files}").out


def test_tests_and_cross_validation(run, dune):
    result = json.loads(
        run(
            f"cca {DUNE} --formula A1+manure --transform sqrt --factor manure --blocks use "
            "--by term --permutations 99 --seed 3 --cv --json"
        ).out
    )
    fit = ox.cca(np.sqrt(dune.community), dune.env, "A1 + factor(manure)")
    test = ox.permutation_test(fit, 99, by="term", seed=3, design=ox.Design(blocks="use"))
    assert_close([row["p"] for row in result["tests"]["term"]["rows"]], test.p_value)
    assert_close(result["cross_validation"]["fit_percent"], ox.cross_validate(fit).fit_percent)
    assert (result["seed"], list(result["tests"])) == (3, ["overall", "term"])


def test_transforms_and_layouts(run, dune):
    dune.community.T.replace(0, np.nan).to_excel("book.xlsx", sheet_name="counts")
    for transform, values in (
        ("log1p", np.log1p(dune.community)),
        ("presence", dune.community > 0),
    ):
        output = run(f"ca book.xlsx::counts --transpose --blank 0 --transform {transform} --json")
        assert_close(json.loads(output.out)["eigenvalues"], ox.ca(values).eigenvalues)
    assert (
        run(
            "coca dune/community.csv --predictor book.xlsx::transpose::header=1 "
            "--blank 0 --permutations 0"
        ).err
        == ""
    )
    assert "--blank 0" in run("ca book.xlsx --transform presence", 1).err


def test_warnings_go_to_standard_error(run, dune):
    dune.community.assign(Ghost=0).to_csv("counts.csv")
    output = run("ca counts.csv --json")
    assert output.err == "warning: Dropped absent species: 'Ghost'.\n"
    assert json.loads(output.out)["dropped_species"] == ["Ghost"]


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("ca nothing.csv", "Cannot read 'nothing.csv'"),
        ("ca dune", "Is a directory"),
        ("cca dune/community.csv", "--env"),
        ("ca dune/community.csv --transform cube", "cube"),
        ("cva", "No such command"),
        ("cca dune/community.csv --env aravo/env.csv", "do not match"),
        (f"cca {DUNE} --formula A2", "no such column"),
        (f"cca {DUNE} --formula '__import__(\"os\").getcwd()'", "formula"),
        (f"cca {DUNE} --permutations 0 --by term", "runs no test"),
        (f"cca {DUNE} --between free", "--between is"),
        (f"cca {DUNE} --blocks field", "no column 'field'"),
        (f"cca {DUNE} --n-axes 50", "--n-axes 50 is too many"),
        (f"cca {DUNE} --out soil.csv/results", "is a file"),
        (f"cca {DUNE} --out dune", "--overwrite"),
        (f"cca {DUNE} --scheduler nonsense://here", "No Dask scheduler"),
        (f"coca {RIVER} --method symmetric --cv", "predictive"),
        ("mixed dune/env.csv --ordered use=both", "each of its levels"),
        (f"permanova {DUNE}", "--metric bray"),
        (f"cca {DUNE} --by pairs", "--term"),
        (f"cca {DUNE} --ellipses", "--colour-by"),
        (f"cca {DUNE} --varpart A1 --varpart use", "its own name"),
        ("ca dune/community.csv --transform clr", "--pseudocount 1"),
        ("prepare dune/community.csv --out soil.csv", "--overwrite"),
        ("prepare soil.csv --out soil.csv --overwrite", "is an input"),
        ("data aravo dune", "nothing was written"),
    ],
)
def test_an_error_is_one_line(run, capsys, command, message):
    assert main(shlex.split(command)) != 0
    output = capsys.readouterr()
    assert (output.out, output.err.count("\n"), output.err[:7]) == ("", 1, "error: ")
    assert message in output.err


def test_the_folder_holds_everything_and_labels_stay_text(run, aravo):
    names = {"Poa.alpi": "=A1", "Poa.supi": "<b>é", "Care.foet": "$x$"}
    aravo.community.rename(columns=names).to_csv("y.csv")
    aravo.traits.rename(names).rename(columns={"SLA": "@<script>"}).to_csv("t.csv")
    run(
        "dc-ca y.csv --env aravo/env.csv --traits t.csv --by fourth_corner "
        "--permutations 99 --seed 42 --colour-by ZoogD --out new/results"
    )
    written = Path("new/results")
    assert {path.name for path in written.iterdir()} == {
        "results.json",
        *json.loads((written / "results.json").read_text())["files"],
    }
    assert {"ordination.png", "ordination.pdf", "test_overall.csv", "scores_traits.csv"} <= set(
        os.listdir(written)
    )
    scores = pd.read_csv(written / "scores_species.csv", index_col=0)
    assert {"'=A1", "<b>é", "$x$"} <= set(scores.index)
    assert_close(scores, ox.dc_ca(aravo.community, aravo.env, aravo.traits).scores("species"))
    assert ",'@<script>," in (written / "test_fourth_corner.csv").read_text()
    report = (written / "report.html").read_text("utf-8")
    assert "<script>" not in report
    assert (report.count("<svg "), report.count(" src=")) == (7, 0)
    assert ",'=A1,'=A1," in (written / "ordination_points.csv").read_text("utf-8")
    for fact in (
        "&lt;script&gt;",
        "seed 42",
        f"numpy {np.__version__}",
        "permutations = 99",
        "--colour-by ZoogD",
    ):
        assert fact in report


@pytest.mark.parametrize(
    "command",
    [
        f"coca {RIVER} --cv --permutations 9",
        f"wa {SOIL} --folds 4",
        f"coinertia {SOIL}",
        f"within {DUNE} --groups use",
    ],
)
def test_other_fits_write_their_folders(run, command):
    run(f"{command} --out results")
    assert pd.read_csv("results/eigenvalues.csv")["eigenvalue"].gt(0).all()


def test_overwriting_replaces_our_files_only_and_is_all_or_nothing(run, monkeypatch):
    def contents():
        return {path.name: path.read_bytes() for path in Path("results").iterdir()}

    monkeypatch.setattr(
        folder, "save_figure", lambda _, *paths: [path.write_text("picture") for path in paths]
    )
    run(f"cca {DUNE} --permutations 9 --out results")
    Path("results/notes.txt").write_text("mine")
    before, replace, moves = contents(), Path.replace, []

    def failing(source, target):
        moves.append(source)
        if len(moves) == len(before) + 2:
            raise OSError("No space left on device")
        return replace(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", failing)
        assert "No space" in run("ca dune/community.csv --out results --overwrite", 1).err
    assert contents() == before
    assert "is an input" in run("pca results/scores_env.csv --out results --overwrite", 1).err
    assert contents() == before
    run("ca dune/community.csv --out results --overwrite")
    assert contents()["notes.txt"] == b"mine"
    assert "test_overall.csv" not in contents()


def test_a_failure_leaves_no_folder(run, monkeypatch):
    def full(*_):
        raise OSError("No space left on device")

    before = set(os.listdir())
    monkeypatch.setattr(folder, "save_figure", full)
    assert "Axes" in run("ca soil.csv --out results", 1).out
    assert set(os.listdir()) == before


def test_the_demo_as_a_program(tmp_path):
    (tmp_path / "aravo-quadriplot.png").write_text("mine")
    done = subprocess.run(
        [sys.executable, "-m", "ordination_xp", "demo"],
        cwd=tmp_path,
        capture_output=True,
        encoding="utf-8",
        check=True,
    )
    for fact in (
        "0.3254",
        "99,999 permutations of species",
        "1e-05",
        " took ",
        str(tmp_path / "aravo-quadriplot-2.png"),
    ):
        assert fact in done.stdout
    assert (tmp_path / "aravo-quadriplot.png").read_text() == "mine"
    assert (tmp_path / "aravo-quadriplot-2.png").read_bytes().startswith(b"\x89PNG")


def test_help_is_there(run):
    assert "dc-ca" in run("").out
    assert "Traits" in run("--help").out
    assert "Condition(block)" in run("cca --help").out.replace(" ", "").replace("│", "").replace(
        "\n", ""
    )
    assert ox.__version__ in run("--version").out


def test_backends_are_listed_and_checked_with_jax(run, monkeypatch):
    names = [line.split()[0] for line in run("backends").out.splitlines()[1:]]
    assert names == ["numpy", "cupy", "jax", "torch"]
    output = run("backends --check --backend jax")
    assert ("\n0 failed" in output.out, output.out.count("\nok ") > 30, output.err) == (
        True,
        True,
        "",
    )
    monkeypatch.setattr(check, "_jobs", lambda name: {"job": lambda: np.array([len(name)])})
    assert "FAILED job" in run("backends --check --backend jax", 1).out


def test_subjects_schemes_and_type2(run, river):
    files = "ardeche/mayflies.csv --env ardeche/env.csv --seed 1 --permutations 99 --json"
    tests = json.loads(run(f"cca {files} --formula date --subjects station --by type2").out)[
        "tests"
    ]
    fit = ox.cca(river.mayflies, river.env, "date")
    expected = ox.permutation_test(
        fit, 99, by="type2", design=ox.Design(subjects="station"), seed=1
    )
    (row,) = tests["type2"]["rows"]
    assert (row["p"], row["permuted"]) == (expected.p_value[0], "signs, within subjects")
    assert (
        json.loads(run(f"cca {files} --scheme robust").out)["tests"]["overall"]["scheme"]
        == "robust"
    )
    printed = run(f"cca {files} --plots station --by type2 --out results")
    assert "--subjects in place of --plots" in printed.err
    assert json.loads(printed.out)["tests"]["type2"]["rows"][1]["p"] is None


@pytest.mark.parametrize("moved", [[], ["eigenvalues.csv"]])
def test_what_a_dead_run_left_does_not_stop_the_next(run, moved):
    stage = Path("results/.ordination.99999999-0123abcd.tmp")
    stage.mkdir(parents=True)
    (stage / "results.json").write_text(json.dumps({"program": "ordination-xp", "files": moved}))
    for name in moved:
        Path("results", name).write_text("half")
    run("ca soil.csv --out results")
    assert (stage.exists(), pd.read_csv("results/eigenvalues.csv").shape) == (False, (2, 3))


def test_qiime_files_as_they_are(run):
    if not (folder := SHARED / "cases/files").exists():
        pytest.skip("their data may not be redistributed, and ../shared is absent")
    files = (
        f"{folder}/table.qza --env {folder}/sample_metadata.tsv --taxonomy {folder}/taxonomy.qza"
    )
    options = "--formula '`body-site` + subject' --scheme robust --permutations 99 --json"
    results = [json.loads(run(f"cca {files} {options} {form}").out) for form in ("", "--sparse")]
    assert len(results[0]["eigenvalues"]) == 4
    assert_close(*(result["eigenvalues"] for result in results))


def test_a_study_step_by_step_is_the_study_in_one_command(run):
    run("data gut gut")
    steps = "--min-depth 1000 --aggregate genus --min-prevalence 0.9 --transform total"
    model = (
        "--env gut/env.csv --formula diet+week --subjects subject --permutations 99 --seed 1 --json"
    )
    run(f"prepare gut/community.csv {steps} --out genera.csv")
    run("distances genera.csv --metric bray --out bray.csv")
    whole = run(f"permanova gut/community.csv {steps} --metric bray {model}")
    gut = ox.datasets.gut()
    table = ox.aggregate(ox.filter_sites(gut.community, min_total=1000), "genus")
    table = ox.transform(ox.filter_species(table, min_prevalence=0.9), "total")
    assert ox.read_table("genera.csv").attrs["taxonomy"] == table.attrs["taxonomy"]
    env, design = gut.env.loc[table.index], ox.Design(subjects="subject")
    test = ox.permanova(
        ox.distances(table), env, "diet+week", 99, by="type2", design=design, seed=1
    )
    assert whole.err == "Dropped 4 sites with a total under 1,000.\n"
    for output in (whole, run(f"permanova bray.csv {model}")):
        rows = json.loads(output.out)["tests"]["type2"]["rows"]
        assert_close([[row["F"], row["p"]] for row in rows], np.c_[test.f, test.p_value])


def test_our_own_apostrophes_and_a_gap_in_a_fitted_variable(run, dune):
    dune.community.rename({"s01": "-80C"}).to_csv("y.csv")
    dune.env.assign(A1=dune.env["A1"].mask(dune.env["A1"] > 11)).rename({"s01": "-80C"}).to_csv(
        "e.csv"
    )
    run("distances y.csv --metric hellinger --out d.csv")
    assert "'-80C" in Path("d.csv").read_text()
    assert "s15" in run("pcoa d.csv --env e.csv --envfit A1 --permutations 9").err


def test_the_follow_up_options(run, dune):
    def result(command):
        return json.loads(run(f"{command} --permutations 99 --seed 1 --json").out)

    spread = result(f"dispersion {DUNE} --metric bray --groups use --bias-adjust --by pairs")
    fit = ox.dispersion(ox.distances(dune.community), dune.env["use"], bias_adjust=True)
    assert_close(spread["tests"]["overall"]["rows"][0]["F"], ox.permutation_test(fit, 9).f[0])
    assert len(spread["tests"]["pairs"]["rows"]) == 3
    rows = result(f"ca {DUNE} --envfit A1+use")["tests"]["envfit"]["rows"]
    fitted = ox.envfit(ox.ca(dune.community), dune.env, 99, formula="A1+use", seed=1)
    assert_close([row["p_fwer"] for row in rows], fitted.p_fwer)
    parts = result(f"rda {DUNE} --varpart soil=A1 --varpart use=use --out results")["partition"]
    expected = ox.varpart(ox.rda(dune.community, dune.env), {"soil": "A1", "use": "use"}, 0)
    assert_close(list(parts.values()), expected.fractions)
    assert Path("results/partition.pdf").exists()


def test_a_ridge_a_bootstrap_and_detrending(run, aravo, river):
    result = json.loads(run(f"dc-ca {ARAVO} --ridge 0.5,cv --leave sites --json").out)
    fit = ox.dc_ca(aravo.community, aravo.env, aravo.traits, ridge=(0.5, "cv"))
    assert (result["ridge"], result["tests"]) == (list(fit.ridge), {})
    expected = ox.cross_validate(fit, leave="sites").fit_percent
    assert_close(result["cross_validation"]["fit_percent"], expected)
    assert "a number from 0" in run(f"cca {DUNE} --ridge much", 1).err
    run(f"coca {RIVER} --detrend 2 --n-axes 2 --bootstrap 20 --seed 1 --out found")
    fit = ox.coca(river.caddisflies, river.mayflies, detrend=2, n_axes=2)
    with pytest.warns(ox.OrdinationWarning, match="too close"):
        expected = ox.bootstrap(fit, 20, seed=1).interval()
    assert_close(pd.read_csv("found/interval_eigenvalues.csv", index_col=0), expected)
