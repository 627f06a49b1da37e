"""Read-only caches, legacy encodings, and the habits of Windows and macOS."""

import ast
import io
import os
import shutil
import subprocess
import sys

import pytest

import bayes_spfa as bs
from bayes_spfa._cli import commands, main
from bayes_spfa._execution import progress
from tests.helpers import ROOT, frame_of

SETTINGS = (
    "XDG_CACHE_HOME",
    "XDG_CONFIG_HOME",
    "NUMBA_CACHE_DIR",
    "MPLCONFIGDIR",
    "PYTENSOR_FLAGS",
    "PYTENSORRC",
)


@pytest.fixture
def uncached(tmp_path, monkeypatch):
    """Without a folder for Numba. Nobody, not even root, can make one where a file is."""
    (tmp_path / "home/.cache").mkdir(parents=True)
    (tmp_path / "home/.cache/numba").touch()
    for name in SETTINGS:
        monkeypatch.setenv(name, "")  # so that it is restored, whatever the test sets
        monkeypatch.delenv(name)
    for name in ("HOME", "USERPROFILE", "LOCALAPPDATA"):
        monkeypatch.setenv(name, str(tmp_path / "home"))


@pytest.mark.skipif(sys.platform == "win32", reason="Numba asks Windows, not the environment, for its folder")
@pytest.mark.slow
def test_without_a_cache_folder_all_imports_and_compiles_with_one_notice(uncached, tmp_path):
    """A whole fit and posterior take minutes to compile so. `.ci/installed.py` runs those."""
    package = shutil.copytree(
        ROOT / "bayes_spfa", tmp_path / "bayes_spfa", ignore=shutil.ignore_patterns("__pycache__")
    )
    for module in list(package.rglob("__init__.py")):
        module.with_name("__pycache__").touch()
    script = """
import warnings; warnings.filterwarnings("always", "No cache")
import numpy as np, bayes_spfa as bs
from bayes_spfa._execution.parallel import Executor

def work(shared, task):
    from bayes_spfa._families.spline_items import spline_table
    from bayes_spfa._pymc import graph
    import nutpie
    ones = np.ones((5, 4)), np.ones((6, 5)), np.ones((8, 5)), np.ones(8)
    return np.isfinite(spline_table(np.zeros((2, 4, 5)), *ones)[0]).all() if task else True

bs.Model(bs.read_data(bs.simulate(200, 4), responses="y_*", times="t_*")), bs.plots
with Executor(2) as executor:
    assert all(executor.map(work, None, range(2), stage="", long=True))
"""
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, encoding="utf-8")
    assert done.returncode == 0, done.stderr
    assert done.stderr.count("No cache folder is writable") == 1
    assert "matplotlib" not in done.stderr.lower()


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere the libraries' folders do not all follow HOME")
def test_without_a_home_folder_pymc_says_what_it_needs(uncached, tmp_path, monkeypatch):
    monkeypatch.setenv("MPLCONFIGDIR", str(tmp_path))
    monkeypatch.setenv("HOME", str(tmp_path / "home/.cache/numba"))
    script = 'import bayes_spfa as bs; bs.load("tests/fit/format2/laplace").model.to_pymc()'
    done = subprocess.run([sys.executable, "-c", script], cwd=ROOT, capture_output=True, encoding="utf-8")
    assert "set the environment variable HOME" in done.stderr.splitlines()[-1]


def narrow(monkeypatch, name, encoding):
    """Make a standard stream what it is when Windows redirects it, and give a way to read it."""
    stream = io.TextIOWrapper(io.BytesIO(), encoding, write_through=True)
    monkeypatch.setattr(sys, name, stream)
    return lambda: stream.buffer.getvalue().decode(encoding)


def status_of(*arguments):
    with pytest.raises(SystemExit) as stop:
        main(list(map(str, arguments)))
    return stop.value.code


@pytest.mark.parametrize("encoding", ["cp1252", "cp437", "ascii"])
def test_any_name_and_symbol_is_printed_in_any_encoding(encoding, tmp_path, monkeypatch):
    frame = frame_of().rename(columns=lambda name: name.replace("Q01", "问→1"))
    frame.to_csv(tmp_path / "data.csv", index=False)
    out, err = (narrow(monkeypatch, name, encoding) for name in ("stdout", "stderr"))
    assert status_of("describe", tmp_path / "data.csv", "--responses", "y_*", "--times", "t_*") == 0
    assert r"\u95ee->1" in out()
    assert status_of("describe", tmp_path / "data.csv", "--responses", "ş*", "--times", "t_*") == 2
    assert r"\u015f*" in err()
    assert status_of("fit", "--help") == 0
    assert "--responses" in out()


@pytest.mark.parametrize("terminal", ["0", "1"])
def test_progress_is_shown_in_any_encoding(terminal, monkeypatch):
    err = narrow(monkeypatch, "stderr", "cp1252")
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal == "1")
    monkeypatch.setenv("TERM", "xterm")
    with bs.show_progress():
        progress.announce("Choosing λ", 100, 200)
        progress.advance("η", 1, 2)
    assert r"Choosing \u03bb" in err()
    assert r"\u03b7" in err()


def test_patterns_of_columns_are_not_expanded_into_file_names(tmp_path, monkeypatch):
    class Windows:
        name = "nt"

        def __getattr__(self, name):
            return getattr(os, name)

    frame_of().to_csv(tmp_path / "t_data.csv", index=False)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("typer.core.os", Windows())
    monkeypatch.setattr(
        sys, "argv", ["bayes-spfa", "describe", "t_data.csv", "--responses", "y_*", "--times", "t_*"]
    )
    with pytest.raises(bs.InputError, match=r"t_data\.csv"):  # as Typer has it by default
        commands.app(prog_name="bayes-spfa")
    with pytest.raises(SystemExit) as stop:
        main()
    assert stop.value.code == 0


def test_a_folder_that_looks_empty_takes_a_fit(pml, tmp_path):
    litter = [".DS_Store", "._fit", "Thumbs.db", "Desktop.ini", ".directory", ".gitkeep"]
    for name in litter:
        (tmp_path / name).touch()
    (tmp_path / ".ipynb_checkpoints").mkdir()
    (tmp_path / ".env").touch()
    with pytest.raises(bs.InputError, match=r"holds '\.env'"):
        pml.save(tmp_path)
    (tmp_path / ".env").unlink()
    pml.save(tmp_path)
    assert bs.load(tmp_path).loglik == pml.loglik
    assert all((tmp_path / name).exists() for name in litter)


def test_no_text_file_is_opened_in_the_locales_encoding():
    def is_implicit(call):
        if any(keyword.arg == "encoding" for keyword in call.keywords):
            return False
        if isinstance(call.func, ast.Attribute) and call.func.attr in ("read_text", "write_text"):
            return True
        if getattr(call.func, "attr", None) == "open":
            modes = call.args[:2]
        elif getattr(call.func, "id", None) == "open":
            modes = call.args[1:2]
        else:
            return False
        return not modes or any(getattr(mode, "value", None) in ("r", "w", "a", "rt", "wt") for mode in modes)

    assert [
        f"{path.name}:{node.lineno}"
        for path in (ROOT / "bayes_spfa").rglob("*.py")
        for node in ast.walk(ast.parse(path.read_bytes()))
        if isinstance(node, ast.Call) and is_implicit(node)
    ] == []
