import gc
import os
import sys
import warnings
from pathlib import Path

import pytest

import bayes_spfa as bs
from tests.helpers import small_model, small_uniform_model

# Tests run side by side; those about workers ask for them.
os.environ.setdefault("BAYES_SPFA_WORKERS", "1")
# With PyMC loaded a full collection takes a quarter of a second, and by default they are frequent.
gc.set_threshold(20_000)

SHARED = Path(__file__).resolve().parents[2] / "shared"
DEPRECATIONS = DeprecationWarning, PendingDeprecationWarning, FutureWarning


@pytest.fixture(scope="session")
def shared():
    """The folder of real data and reference fits, which may not be redistributed."""
    if not SHARED.is_dir():
        pytest.skip("the folder ../shared with real data and reference fits is absent")
    return SHARED


@pytest.fixture(autouse=True)
def our_deprecations_fail(monkeypatch):
    """No filter can do this: it sees the line that a warning blames, and a dependency blames its caller."""

    def show(message, category, filename, lineno, file=None, line=None):
        frame = sys._getframe(1)
        while frame.f_globals["__name__"].endswith("warnings"):
            frame = frame.f_back
        in_package = frame.f_globals["__name__"].partition(".")[0] == "bayes_spfa"
        # A compiled dependency has no frame of its own, so ours must also be one that warns.
        if in_package and "warn" in frame.f_code.co_names and issubclass(category, DEPRECATIONS):
            raise message
        usual(message, category, filename, lineno, file, line)

    usual = warnings.showwarning
    monkeypatch.setattr(warnings, "showwarning", show)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    report = yield
    if report.skipped and os.environ.get("CI") == "true":
        report.outcome = "failed"
        report.longrepr = f"Under CI a skip is a failure: {report.longrepr}"
    return report


@pytest.fixture(scope="session")
def pml():
    """The penalized fit of the default model."""
    return small_model().fit()


@pytest.fixture(scope="session")
def posterior(pml):
    """Too short to pass the checks for mixing."""
    with pytest.warns(bs.ConvergenceWarning, match="effective size"):
        return pml.sample(150, chains=2, tune=60)


@pytest.fixture(scope="session")
def fits(pml, posterior):
    return {"pml": pml, "bootstrap": pml.bootstrap(20), "laplace": pml.laplace(40), "nuts": posterior}


@pytest.fixture(scope="session")
def uniform_pml():
    """On the paper's scale, where the copula and the monotone item have bounds."""
    return small_uniform_model(monotone=["Q01"]).fit(starts=2)


@pytest.fixture(scope="session")
def uniform_fits(uniform_pml):
    with pytest.warns(bs.ConvergenceWarning, match="effective size"):
        posterior = uniform_pml.sample(20, chains=2, tune=20)
    resampled = {"bootstrap": uniform_pml.bootstrap(5), "laplace": uniform_pml.laplace(20)}
    return {"pml": uniform_pml, **resampled, "nuts": posterior}
