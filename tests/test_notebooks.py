"""The notebooks are stored with their output and stay small, and they run offline at their reduced size."""

import os
import re
import runpy

import pytest

from tests.helpers import ROOT

nbformat = pytest.importorskip("nbformat")

NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
REAL = ROOT / "notebooks" / "1_bayesian_workflow.ipynb"
MOST_BYTES = 500_000
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


@pytest.fixture
def execute(tmp_path, monkeypatch):
    """Runs a notebook at its reduced size, as `make notebooks` does at the full one."""
    monkeypatch.setenv("BAYES_SPFA_SMALL", "1")
    monkeypatch.setenv("PYTHONPATH", str(ROOT), prepend=os.pathsep)
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))
    for name in ("BAYES_SPFA_OECD_FILE", "BAYES_SPFA_BOOKLET", "BAYES_SPFA_PISART_FILE", "MPLBACKEND"):
        monkeypatch.delenv(name, raising=False)
    run = runpy.run_path(str(ROOT / "notebooks" / "refresh.py"))["execute"]
    return lambda path: run(path, tmp_path)


def outputs_of(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def text_of(notebook):
    return "\n".join(
        output.get("text", "") + output.get("data", {}).get("text/plain", "")
        for output in outputs_of(notebook)
    )


def has_pictures(notebook):
    return any("image/png" in output.get("data", {}) for output in outputs_of(notebook))


def test_the_manual_lists_them_all():
    listed = re.findall(r"notebooks/(\w+\.ipynb)", (ROOT / "docs" / "index.md").read_text(encoding="utf-8"))
    assert listed == [path.name for path in NOTEBOOKS]


@each_notebook
def test_it_is_stored_as_one_whole_run_and_is_small(path):
    notebook = nbformat.read(path, 4)
    nbformat.validate(notebook)
    counts = [cell.execution_count for cell in notebook.cells if cell.cell_type == "code"]
    assert counts == list(range(1, len(counts) + 1))
    assert "error" not in {output.output_type for output in outputs_of(notebook)}
    assert has_pictures(notebook)
    assert "NOT CONVERGED" not in text_of(notebook)
    assert not re.findall(r"(?<![\w:/.])/\w+/\S+|[A-Z]:\\\S+", text_of(notebook))  # no machine's paths
    assert path.stat().st_size < MOST_BYTES


@each_notebook
def test_it_says_where_its_data_come_from(path):
    notebook = nbformat.read(path, 4)
    for words in ("OECD", "pisaRT", "CC BY-SA") if path == REAL else ("simulated",):
        assert words in notebook.cells[0].source
    assert ("PISA 2018, Canada" in text_of(notebook)) == (path == REAL)


@pytest.mark.slow
@each_notebook
def test_it_runs_and_draws(path, execute):
    notebook = execute(path)
    assert has_pictures(notebook)
    if path.stem in ("3_the_papers_analysis", REAL.stem):
        assert "Simulated data" in text_of(notebook)
    if path.stem == "3_the_papers_analysis":
        assert "Q03:time" in text_of(notebook)  # the planted flaw is found


@pytest.mark.slow
def test_the_real_analysis_reads_the_real_file(shared, execute, monkeypatch):
    monkeypatch.setenv("BAYES_SPFA_PISART_FILE", str(shared / "data" / "pisa2018_canada.rda"))
    text = text_of(execute(REAL))
    assert "500 persons, 12 responses, 12 times" in text
    assert "copula, pacing," in text  # the factor that the text discusses
