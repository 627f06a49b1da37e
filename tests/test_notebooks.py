"""The notebooks are clean in the repository, and run at their reduced size."""

import os
import sys

import pytest

from tests.helpers import ROOT

nbformat = pytest.importorskip("nbformat")

NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


@pytest.fixture
def execute(tmp_path, monkeypatch):
    """Runs a notebook in this very Python, whatever kernels are installed, and returns its outputs."""
    from jupyter_client.kernelspec import KernelSpecManager
    from jupyter_client.manager import AsyncKernelManager
    from nbclient import NotebookClient

    monkeypatch.setenv("BAYES_SPFA_SMALL", "1")
    monkeypatch.setenv("PYTHONPATH", str(ROOT), prepend=os.pathsep)
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))
    for name in ("BAYES_SPFA_OECD_FILE", "BAYES_SPFA_BOOKLET", "MPLBACKEND"):
        monkeypatch.delenv(name, raising=False)

    def run(path):
        manager = AsyncKernelManager(kernel_spec_manager=KernelSpecManager(kernel_dirs=[]))
        assert manager.kernel_spec.argv[0] in (sys.executable, "python")
        notebook = nbformat.read(path, 4)
        client = NotebookClient(notebook, manager, timeout=600, resources={"metadata": {"path": tmp_path}})
        client.execute(cleanup_kc=True)
        return [output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", [])]

    return run


def text_of(outputs):
    return "\n".join(output.get("text/plain", "") for output in outputs)


def test_there_are_four():
    assert len(NOTEBOOKS) == 4


@each_notebook
def test_it_is_stored_without_outputs_and_names_its_data_simulated(path):
    notebook = nbformat.read(path, 4)
    nbformat.validate(notebook)
    assert not any(cell.get("outputs") or cell.get("execution_count") for cell in notebook.cells)
    assert "simulated" in notebook.cells[0].source


@pytest.mark.slow
@each_notebook
def test_it_runs_and_draws(path, execute):
    outputs = execute(path)
    assert any("image/png" in output for output in outputs)
    if path.stem == "3_the_papers_analysis":
        assert "Simulated data" in text_of(outputs)
        assert "Q03:time" in text_of(outputs)  # the planted flaw is found
