import gc
import os
from pathlib import Path

import pytest

import bayes_spfa as bs
from tests.helpers import small_model

# Tests run side by side; those about workers ask for them.
os.environ.setdefault("BAYES_SPFA_WORKERS", "1")
# With PyMC loaded a full collection takes a quarter of a second, and by default they are frequent.
gc.set_threshold(20_000)

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture(scope="session")
def shared():
    """The folder of real data and reference fits, which may not be redistributed."""
    if not SHARED.is_dir():
        pytest.skip("the folder ../shared with real data and reference fits is absent")
    return SHARED


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    report = yield
    if report.skipped and os.environ.get("CI") == "true":
        report.outcome = "failed"
        report.longrepr = f"Under CI a skip is a failure: {report.longrepr}"
    return report


@pytest.fixture(scope="session")
def pml():
    return small_model(monotone=["Q01"]).fit(starts=2)


@pytest.fixture(scope="session")
def default():
    """On the normal scale, where `pml` has given weights and so the uniform one."""
    return small_model(smoothing="auto").fit(starts=2)


@pytest.fixture(scope="session")
def posterior(pml):
    """Too short to pass the checks for mixing."""
    with pytest.warns(bs.ConvergenceWarning, match="effective size"):
        return pml.sample(150, chains=2, tune=60)


@pytest.fixture(scope="session")
def fits(pml, posterior):
    return {"pml": pml, "bootstrap": pml.bootstrap(20), "laplace": pml.laplace(40), "nuts": posterior}
