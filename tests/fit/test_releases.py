"""A program that was written against a release keeps working."""

import runpy
from pathlib import Path

import pytest

import bayes_spfa as bs
from tests.helpers import ignoring

PROGRAMS = sorted(Path(__file__).with_name("programs").glob("release_*.py"))


@pytest.mark.slow
@pytest.mark.parametrize("program", PROGRAMS, ids=lambda path: path.stem)
def test_a_program_of_an_earlier_release_runs(program, tmp_path, monkeypatch):
    """Each makes its own assertions."""
    monkeypatch.chdir(tmp_path)
    with ignoring(bs.ConvergenceWarning, bs.DataWarning):
        assert runpy.run_path(str(program))["fit"].converged


def test_every_earlier_release_has_its_program():
    minor = int(bs.__version__.split(".")[1])
    assert [path.stem for path in PROGRAMS] == [f"release_0_{k}" for k in range(1, minor)]
