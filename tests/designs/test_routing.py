"""Residuals and checks when a person's first answers decide which items they get."""

import numpy as np
import pytest

import bayes_spfa as bs
from bayes_spfa._analysis.checks.routing import is_selective
from benchmarks.designs import routed
from tests.helpers import ignoring, read, small_model


def laplace_of(frame, **settings):
    return bs.Model(read(frame), **settings).fit(starts=1).laplace(200)


def selective(frame):
    fit = small_model(read(frame), family="baseline").fit(starts=1)
    return is_selective(fit._ensemble.view)


def test_routing_is_told_from_rotated_booklets():
    frame = bs.simulate(1000, 9).astype(float)
    rotated = frame.copy()
    for booklet in range(3):
        rotated.loc[booklet::3, frame.filter(regex=f"Q0[{3 * booklet + 1}-{3 * booklet + 3}]").columns] = (
            np.nan
        )
    assert [selective(own) for own in (frame, rotated, routed(frame))] == [False, False, True]


@pytest.mark.slow
def test_the_true_model_passes():
    fit = laplace_of(routed(bs.simulate(2000, 12)))
    residuals, checks = fit.residual_correlations().dropna(), fit.checks()
    assert len(residuals) == 24 * 23 // 2 - 8 * 8  # nobody has both modules
    assert not residuals["flagged"].any()
    tests = [checks[name] for name in ("times", "categories", "total_score")]
    tests += [
        checks["nonlinear"].drop_duplicates(["first", "second"]),
        checks["item_fit"].drop_duplicates("item"),
    ]
    count = sum(map(len, tests))
    assert sum(own["flagged"].sum() for own in tests) <= 0.01 * count + 3 * np.sqrt(0.01 * count)
    assert checks["item_fit"].drop_duplicates("item")["flagged"].sum() <= 1


def test_dependence_within_a_module_is_still_found():
    frame = bs.simulate(2000, 12)
    frame["t_Q10"] *= 1.8 ** frame["y_Q10"].astype(float)
    copied = np.random.default_rng(0).random(2000) < 0.4
    frame["y_Q06"] = frame["y_Q06"].mask(copied, frame["y_Q05"])
    fit = laplace_of(routed(frame), family={"responses": "2pl"}, dependent="none")
    flagged = fit.residual_correlations().query("flagged")
    assert set(zip(flagged["first"], flagged["second"], strict=True)) == {
        ("Q10:time", "Q10:response"),
        ("Q05:response", "Q06:response"),
    }


@pytest.mark.slow
@pytest.mark.parametrize("item", ["Q02", "Q10"], ids=["routing item", "routed item"])
def test_a_wrong_curve_is_still_found(item):
    """The chance of a right answer peaks in the middle of those who get the item."""
    frame = bs.simulate(2000, 12, relation="normal")
    takers = frame["true_ability"][routed(frame)[f"y_{item}"].notna()]
    chance = np.where(np.abs(frame["true_ability"] - takers.mean()) < 0.8 * takers.std(), 0.9, 0.15)
    frame[f"y_{item}"] = 1 * (np.random.default_rng(0).random(2000) < chance)
    with ignoring(bs.DataWarning):  # of an item that does not rise
        table = laplace_of(routed(frame), family="baseline").checks()["item_fit"]
    assert item in set(table.query("flagged")["item"])
