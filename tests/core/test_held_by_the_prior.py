"""The note that the data do not bound an item's curves."""

import numpy as np
import pandas as pd
import pytest

import bayes_spfa as bs
from tests.helpers import ignoring


def graded(categories, persons=130):
    """Simulated: eight items whose categories are equally large, from low abilities to high."""
    rng = np.random.default_rng(categories)
    ability = rng.normal(size=persons)
    leanings = pd.DataFrame(1.7 * ability[:, None] + rng.logistic(size=(persons, 8))).add_prefix("y_Q")
    return leanings.apply(lambda column: pd.qcut(column, categories, labels=False)).astype(float)


def notes_on(frame, **settings):
    with ignoring(bs.DataWarning):
        fit = bs.Model(bs.read_data(frame, responses="y_*"), basis=6, **settings).fit(starts=1)
    return [note for note in fit.notes if "by the prior alone" in note]


@pytest.mark.parametrize("categories", [4, 6, 10])
def test_well_filled_categories_get_no_note_however_many(categories):
    assert not notes_on(graded(categories))


@pytest.mark.parametrize("monotone", ["auto", "none"])
def test_only_the_graded_item_that_a_handful_answered_gets_it(monotone):
    frame = graded(4)
    frame["y_Q3"] = pd.Series([0, 1, 2, 3, 1, 2])
    (note,) = notes_on(frame, monotone=monotone)
    assert "coefficients of 'Q3:response':" in note


def test_so_does_one_that_only_the_weakest_two_did_not_master():
    frame = graded(4, 300)
    weakest = frame.sum(axis=1).nsmallest(2).index
    frame["y_Q3"] = pd.Series([1, 2], weakest).reindex(frame.index, fill_value=3)
    (note,) = notes_on(frame)
    assert "coefficients of 'Q3:response':" in note
