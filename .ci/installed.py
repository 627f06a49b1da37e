"""Use the installed wheel once in every way that leans on a dependency, with no cache folder for Numba.

`.ci/run` starts this with the lowest allowed versions. Nothing there is compiled yet, so one run checks both.
"""

import faulthandler
import json
import os
import subprocess
import sys
import tempfile
import warnings
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import rdata

ROOT = Path(__file__).resolve().parents[1]
COLUMNS = {"id": "id", "responses": "y_*", "times": "t_*"}
WRITERS = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "parquet": pd.DataFrame.to_parquet,
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "sav": pyreadstat.write_sav,
    "dta": pyreadstat.write_dta,
    "xpt": pyreadstat.write_xport,
    "rds": lambda frame, path: rdata.write_rds(path, frame),
}


def block_caches() -> None:
    """Nobody, not even root, can make a folder where a file is."""
    package = Path(find_spec("bayes_spfa").origin).parent
    assert package.is_relative_to(sys.prefix), f"{package} is not from the wheel"
    for module in package.rglob("__init__.py"):
        module.with_name("__pycache__").touch()
    Path("home/.cache").mkdir(parents=True)
    Path("home/.cache/numba").touch()
    for name in ("XDG_CACHE_HOME", "XDG_CONFIG_HOME", "NUMBA_CACHE_DIR", "MPLCONFIGDIR", "PYTENSOR_FLAGS"):
        os.environ.pop(name, None)
    os.environ |= {"HOME": str(Path("home").resolve()), "BAYES_SPFA_WORKERS": "1"}


def help_is_shown() -> None:
    program = Path(sys.executable).with_name("bayes-spfa")
    for command in ([], ["fit"], ["score"], ["report"], ["compare"], ["describe"], ["simulate"], ["demo"]):
        assert b"Usage" in subprocess.check_output([program, *command, "--help"])
    assert b"Missing option" in subprocess.run([program, "fit", "data.csv"], capture_output=True).stderr


def every_format_is_read() -> None:
    import bayes_spfa as bs

    frame = bs.simulate(200, 4).filter(regex="^[yt]_").astype(float).round(2).assign(id=np.arange(200))
    expected = bs.read_data(frame, **COLUMNS)
    for suffix, write in WRITERS.items():
        write(frame, f"data.{suffix}")
        data = bs.read_data(f"data.{suffix}", **COLUMNS)
        np.testing.assert_array_equal(data.responses.dense(), expected.responses.dense(), err_msg=suffix)
        np.testing.assert_allclose(data.times.dense(), expected.times.dense(), rtol=1e-12, err_msg=suffix)


def the_papers_model_samples() -> None:
    import bayes_spfa as bs

    data = bs.read_data(bs.simulate(300, 4), **COLUMNS)
    fit = bs.Model(data, basis=6, smoothing={"times": 2e-3, "responses": 0.05, "copula": 2e-3}).fit(starts=1)
    fit.sample(20, chains=1, tune=20).save("uniform")
    eta2 = bs.load("uniform").idata["posterior"]["eta2"]
    assert (fit.converged, eta2.size) == (True, 20)
    assert 0 < eta2.min() < eta2.max() < 1


def old_fits_open() -> None:
    import bayes_spfa as bs

    for folder in (ROOT / "tests/fit/format1", ROOT / "tests/fit/format2"):
        expected = pd.read_csv(folder / "nuts_scores.csv", index_col="id")
        np.testing.assert_allclose(bs.load(folder / "nuts").scores()[:10], expected, atol=1e-9)


def the_demo_converges() -> None:
    from bayes_spfa._cli import main

    try:
        main(["demo", "--out", "demo"])
    except SystemExit as stop:
        status = stop.code
    assert status == 0
    assert json.loads(Path("demo/summary.json").read_bytes())["converged"]
    assert Path("demo/report.html").stat().st_size


if __name__ == "__main__":
    faulthandler.dump_traceback_later(1800, exit=True)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        os.chdir(folder)
        block_caches()
        for check in (
            help_is_shown,
            every_format_is_read,
            the_papers_model_samples,
            old_fits_open,
            the_demo_converges,
        ):
            print(check.__name__.replace("_", " "), flush=True)
            check()
        os.chdir(ROOT)
    assert sum("No cache folder is writable" in str(warning.message) for warning in caught) == 1
