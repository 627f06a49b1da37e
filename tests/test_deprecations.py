"""Which deprecations fail a test."""

import warnings

import pandas as pd
import pytest

import bayes_spfa as bs
from bayes_spfa._basics.errors import warn_user


@pytest.mark.parametrize("category", [DeprecationWarning, FutureWarning])
def test_ours_do(category):
    with pytest.raises(category):
        warn_user("This will go.", category)


@pytest.mark.parametrize("category", [DeprecationWarning, FutureWarning])
def test_a_dependencys_do_not(monkeypatch, category):
    factorize, calls, frame = pd.factorize, [], bs.simulate(100, 3)

    def deprecated(*arguments, **keywords):
        calls.append(warnings.warn("This will go.", category, stacklevel=2))
        return factorize(*arguments, **keywords)

    monkeypatch.setattr(pd, "factorize", deprecated)
    monkeypatch.setattr(
        warnings, "_showwarnmsg_impl", lambda message: None
    )  # keep it out of pytest's summary
    assert bs.read_data(frame, responses="y_*").n_persons == 100
    assert calls
