"""The export to mirt, scored as mirt would: each column's codes are numbered in rising order. All is simulated."""

import warnings

import numpy as np
import pytest
from scipy.special import softmax

import bayes_spfa as bs
from tests.item_models import graded, logistic, nominal, partial_credit, sat

FRAME = sat(
    [*map(logistic, [1.2, 1.6, 1.0, 1.4], [-0.8, 0, 0.4, 0.9], [0.2] * 4), partial_credit(1, [-1, 0, 0.8])],
    500,
)
FRAME = FRAME.assign(t_Q01=np.exp(np.random.default_rng(1).normal(3, 0.5, 500)))
WRONG = np.resize([1, 3, 4], 500)
#: Columns as they are written, the keys that read them, and whether mirt can take the file as it is.
CODINGS = {
    "plain": ({"y_Q05": FRAME["y_Q05"] + 1}, {}, True),
    "reverse": (
        {"y_Q02": 1 - FRAME["y_Q02"], "y_Q05": 3 - FRAME["y_Q05"]},
        {"reverse": ["y_Q02", "y_Q05"]},
        True,
    ),
    "recode": ({"y_Q02": 1 - FRAME["y_Q02"]}, {"recode": {"y_Q02": {0: 1, 1: 0}}}, True),
    "falling scores": ({"y_Q02": 7 - 6 * FRAME["y_Q02"]}, {"category_scores": {"y_Q02": {1: 1, 7: 0}}}, True),
    "shuffled scores": (
        {"y_Q05": (FRAME["y_Q05"] + 1) % 4},
        {"category_scores": {"y_Q05": [3, 0, 1, 2]}},
        False,
    ),
    "merged": ({}, {"recode": {"y_Q05": {3: 2}}}, False),
    "key": ({"y_Q02": np.where(FRAME["y_Q02"], 2, WRONG)}, {"key": {"y_Q02": 2}}, False),
    "words": (
        {"y_Q02": np.where(FRAME["y_Q02"], "good", "poor")},
        {"category_scores": {"y_Q02": {"good": 1, "poor": 0}}},
        False,
    ),
    "missing code": (
        {"y_Q02": FRAME["y_Q02"].mask(FRAME.index < 50, 9)},
        {"missing": {"responses": [9]}},
        False,
    ),
    "testlet": ({}, {"testlets": {"T": ["y_Q01", "y_Q02"]}}, False),
}


def mirt_scores(table, frame):
    nodes, masses = np.polynomial.hermite_e.hermegauss(61)
    logs = np.tile(np.log(masses), (len(frame), 1))
    for _, row in table.iterrows():
        intercepts, scoring = (
            row.filter(regex=rf"^{name}\d").dropna().to_numpy(float) for name in ("d", "ak")
        )
        if row["itemtype"] == "graded":
            curve = graded(row["a1"], -intercepts / row["a1"])
        elif row["itemtype"] in ("gpcm", "nominal"):
            curve = nominal(row["a1"] * scoring, intercepts)
        else:
            curve = logistic(row["a1"], -row["d"] / row["a1"], row["g"], row["u"])
        given = frame[row["column"]].notna().to_numpy()
        categories = np.unique(frame[row["column"]][given], return_inverse=True)[1]
        logs[given] += np.log(curve(nodes) + 1e-300)[categories]
    return softmax(logs, axis=1) @ nodes


@pytest.mark.parametrize(
    ("coding", "family"),
    [(coding, "3pl") for coding in CODINGS]
    + [
        (coding, family)
        for coding in ("reverse", "falling scores", "testlet")
        for family in ("2pl", "4pl", "graded")
    ],
)
def test_mirt_gives_our_scores_on_the_columns_that_the_table_names(coding, family):
    columns, keys, is_the_file = CODINGS[coding]
    frame = FRAME.assign(**columns)
    fit = bs.Model(
        bs.read_data(frame, responses="y_*", **keys), family={"responses": family}, quadrature=81
    ).fit(starts=1)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        table = fit.to_mirt()
    assert set(table["column"].isin(frame.columns)) == {is_the_file}
    assert ["mirt_responses()" in str(warning.message) for warning in caught] == [True] * (not is_the_file)
    for responses in [fit.mirt_responses(), *[frame] * is_the_file]:
        np.testing.assert_allclose(mirt_scores(table, responses), fit.scores()["ability"], atol=0.02)
    if coding != "testlet" or family in ("2pl", "4pl"):
        again = bs.Model(fit.data, anchors=table).fit(starts=1)
        assert again.loglik == pytest.approx(fit.loglik, abs=0.01)
