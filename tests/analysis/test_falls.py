"""An item that falls is found, and a sound test is left in peace."""

import numpy as np
import pytest
from scipy.special import expit

import bayes_spfa as bs
from benchmarks.truths import FourParameter
from tests.helpers import ignoring, read


def falling(frame, **keys):
    with ignoring(bs.DataWarning):
        items = bs.Model(read(frame, **{"id": None, **keys}), basis=7).fit().items()
    return items["item"][items["falls"]].tolist()


@pytest.mark.slow
def test_a_wrong_key_is_found_and_sound_tests_are_not_accused():
    """The key is that of a distractor, which a third of those who do not know the answer choose."""
    found, accused = 0, 0
    for seed in range(20):
        rng = np.random.default_rng(seed)
        frame, item = FourParameter(12, "wave").draw(1000, rng), f"Q{seed % 12 + 1:02}"
        accused += bool(falling(frame))
        frame[f"y_{item}"] = (1 - frame[f"y_{item}"]) * (rng.random(1000) < 1 / 3)
        found += falling(frame) == [item]
    assert found >= 18
    assert accused <= 1


def test_a_curve_that_falls_only_at_the_top_is_found_and_the_advice_frees_it():
    frame, rng = bs.simulate(2000, 10), np.random.default_rng(0)
    frame["y_Q05"] = (rng.random(2000) < expit(1.5 - 1.2 * (frame["true_ability"] - 0.4) ** 2)).astype(int)
    held, freed = (
        bs.Model(read(frame), basis=7, monotone_except=own).fit(starts=1) for own in (None, "Q05:response")
    )
    assert any("'Q05:response' falls along a part" in note for note in held.notes)
    assert not any("along a part" in note for note in freed.notes)
    assert (
        held.items().query("falls")["item"].tolist()
        == freed.items().query("falls")["item"].tolist()
        == ["Q05"]
    )
    assert freed.loglik > held.loglik + 20


def test_an_item_that_measures_nothing_is_flat_but_does_not_fall():
    frame = bs.simulate(1000, 8)
    frame["y_Q02"] = np.random.default_rng(0).integers(2, size=1000)
    fit = bs.Model(read(frame), basis=7).fit()
    assert fit.items().set_index("item").loc["Q02", "discrimination"] < 0.25
    assert not fit.notes


def test_reversing_an_item_is_recoding_it_also_in_a_testlet():
    frame, keys = bs.simulate(300, 5), {"testlets": {"T": ["Q01", "Q02"]}}
    turned = frame.assign(y_Q01=1 - frame["y_Q01"], y_Q04=1 - frame["y_Q04"])
    right, data = read(frame, **keys), read(turned, reverse=["Q01", "y_Q04"], **keys)
    np.testing.assert_array_equal(data.responses.dense(), right.responses.dense())
    np.testing.assert_array_equal(data.read_new(turned).responses.dense(), right.responses.dense())
    assert [each.scores for each in data.recipe.responses] == [each.scores for each in right.recipe.responses]
    assert data.report.query("kind == 'reverse'")["item"].tolist() == ["Q01", "Q04"]
    with pytest.raises(bs.InputError, match="reverse names 'Q9'"):
        read(frame, reverse="Q9")
