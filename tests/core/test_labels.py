"""What items and groups are called, and where their columns stand, changes no result."""

import numpy as np
import pytest

import bayes_spfa as bs
from tests.helpers import read

ITEMS = [f"Q{k:02d}" for k in range(1, 7)]
#: EM stops within about √1e-6 of a standard error of the optimum, and so of itself under other names.
ATOL = 1e-3


def grouped(**keys):
    frame = bs.simulate(400, len(ITEMS), seed=2, **keys)
    noisy = frame["true_ability"] + 2 * np.random.default_rng(0).normal(size=len(frame))
    return frame.assign(g=np.array(list("abc"))[np.digitize(noisy, [-1, 1])])


def relabelled(frame, seed):
    """The frame with new names in a new order, and each item's new name."""
    rng = np.random.default_rng(seed)
    names = dict(zip(ITEMS, (f"Z{k}" for k in rng.permutation(len(ITEMS))), strict=True))
    frame = frame.rename(columns={f"{k}_{old}": f"{k}_{new}" for old, new in names.items() for k in "yt"})
    labels = dict(zip("abc", np.roll(list("uvw"), seed), strict=True))
    return frame.assign(g=frame["g"].map(labels))[rng.permutation(frame.columns)], names


@pytest.mark.parametrize(
    ("pacing", "group", "by_item"),
    [
        (False, None, {}),
        (False, "g", {"free": ["Q01", "Q04"], "dependent": ["Q02"]}),
        (False, None, {"monotone_except": ITEMS}),  # which takes random starts
        (True, None, {}),
        (True, "g", {}),
    ],
)
def test_names_and_their_order_change_no_estimate(pacing, group, by_item):
    frame = grouped(pacing=pacing)
    first = bs.Model(read(frame, group=group), **by_item).fit()
    assert ("pacing" in first.scores()) == pacing
    for seed in (1, 2):
        other, names = relabelled(frame, seed)
        settings = {key: [names[item] for item in items] for key, items in by_item.items()}
        fit = bs.Model(read(other, group=group), **settings).fit()
        assert fit.smoothing == pytest.approx(first.smoothing, rel=1e-4)
        np.testing.assert_allclose(fit.scores(), first.scores(), atol=ATOL)
        assert fit.eta2()["estimate"] == pytest.approx(first.eta2()["estimate"], abs=ATOL)


def test_names_change_no_laplace_interval():
    frame = grouped()
    first, other = (
        bs.Model(read(each, group="g")).fit().laplace(50) for each in (frame, relabelled(frame, 1)[0])
    )
    np.testing.assert_allclose(other.eta2(), first.eta2(), atol=ATOL)
