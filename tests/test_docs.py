"""Each page's examples run as written in an empty folder, and the manual names what is public."""

import contextlib
import io
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import ordination_xp as ox
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# What needs a GPU or a batch system is marked in the page, and only compiled.
BLOCK = re.compile(
    r"(\(not run here\)\S*\s+)?```(python|sh)\n(.*?)```(?:\s+```text\n(.*?)```)?", re.DOTALL
)


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if BLOCK.search(page.read_text("utf-8"))],
    ids=lambda page: page.name + " with torch" * ("import torch" in page.read_text("utf-8")),
)
def test_the_examples_run_and_print_what_is_shown(page, tmp_path, monkeypatch):
    if "import torch" in page.read_text("utf-8"):
        pytest.importorskip("torch")
    monkeypatch.chdir(tmp_path)
    names = {}
    for marked, language, code, shown in BLOCK.findall(page.read_text("utf-8")):
        with contextlib.redirect_stdout(io.StringIO()) as output:
            if language == "python":
                compiled = compile(code, page.name, "exec")
                exec("" if marked else compiled, names)
            elif not marked:
                path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
                shell = ["bash", "-e", "-c", code]
                done = subprocess.run(shell, env=os.environ | {"PATH": path}, capture_output=True)
                assert (done.returncode, b"warning" in done.stderr) == (0, False), done.stderr
        assert not shown or output.getvalue().split() == shown.split()
    if kept := os.environ.get("KEEP_FIGURES"):
        for figure in tmp_path.glob("*.png"):
            shutil.copy(figure, ROOT / kept)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\(([^)#:]+)(?:#[\w-]+)?\)", page.read_text("utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_the_reference_has_everything_public():
    pages = (ROOT / "docs/reference").glob("*.md")
    listed = re.findall(r"(?m)^::: .*\.(\w+)$", "".join(page.read_text("utf-8") for page in pages))
    assert {*ox.__all__, *ox.plots.__all__} <= set(listed)


def test_the_citation_is_of_this_version():
    assert f"\nversion: {ox.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")


def test_the_manual_names_everything_public():
    text = "".join((ROOT / "docs" / name).read_text("utf-8") for name in ("api.md", "methods.md"))
    assert [
        name for name in ox.__all__ + ox.plots.__all__ if not re.search(rf"[`.]{name}\b", text)
    ] == []
