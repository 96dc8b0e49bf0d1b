"""The code in the README, the docs, the docstrings and the notebooks runs."""

import doctest
import re
from pathlib import Path

import pytest

import jaxns_geo as jg

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.core] * (page.name == "README.md"))
        for page in PAGES
        if page.exists() and blocks(page)
    ],
)
def test_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    exec(compile("\n".join(blocks(page)), str(page), "exec"), {"__name__": "docs"})


def test_links_lead_somewhere():
    for page in PAGES:
        for link in re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text()):
            assert (page.parent / link).exists(), f"{page.name} links to {link}"


def test_the_reference_covers_the_interface():
    reference = (ROOT / "docs" / "reference.md").read_text()
    for name in [*jg.__all__, *jg.kernels.__all__, *jg.geometry.__all__, *jg.plot.__all__]:
        assert re.search(rf"\b{name}\b", reference), name


def test_docstring_examples():
    runner, finder = doctest.DocTestRunner(), doctest.DocTestFinder(recurse=False)
    for name in jg.__all__:
        if callable(member := getattr(jg, name)):
            for test in finder.find(member, name):
                runner.run(test)
    assert runner.tries and not runner.failures


@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda p: p.stem)
def test_a_notebook_runs_and_is_stored_without_outputs(path, monkeypatch):
    import nbclient
    import nbformat

    monkeypatch.setenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")
    notebook = nbformat.read(path, as_version=4)
    assert not any(cell.get("outputs") for cell in notebook.cells)
    nbclient.execute(notebook, cwd=path.parent, timeout=600)
