"""Other programs' item tables as anchors, and anchors' categories that a cohort did not use. All is simulated."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import logit, ndtr

import bayes_spfa as bs
from tests.item_models import graded, logistic, nominal, partial_credit, sat

ITEMS = ["y_Q01", "y_Q02", "y_Q03", "y_Q04"]
A, B, C = np.array([1.2, 1.6, 0.9, 1.4]), np.array([-0.8, -0.1, 0.4, 0.9]), np.array([0.2, 0.1, 0.25, 0.15])
#: The first item is binary, and the last has one category more than the others.
STEPS = np.array([[-0.8, np.nan, np.nan], [-0.7, 0.4, np.nan], [-0.3, 0.8, np.nan], [-1.0, 0.1, 0.9]])
SUMS, BINARY = -A[:, None] * STEPS.cumsum(axis=1), np.array([1, np.nan, np.nan, np.nan])
LATER = np.where(np.isnan(BINARY), 1, np.nan)[:, None]
POINTS = np.linspace(-3, 3, 13)


def numbered(pattern, values, first=1):
    return {pattern.format(k): column for k, column in enumerate(np.transpose(values), first)}


def stepped(model, slopes=A, steps=STEPS):
    return [model(a, row[~np.isnan(row)]) for a, row in zip(slopes, steps, strict=True)]


TWO, THREE = list(map(logistic, A, B)), list(map(logistic, A, B, C))
FOUR, RASCH = list(map(logistic, A, B, C, 1 - C / 2)), list(map(logistic, [1] * 4, B))
GPCM, GRADED = stepped(partial_credit), stepped(graded)
NOMINAL = [nominal([0, 0.3 * a, 2 * a], [0, b, -b]) for a, b in zip(A, B, strict=True)]
MIRT_STEPS = {"a": A, "b": B * BINARY, "g": 0 * BINARY, "u": BINARY, **numbered("b{}", STEPS * LATER)}
MIRT_BINARY = {"a1": A, "d": -A * B * BINARY, "g": 0 * BINARY, "u": BINARY}
SCORING = np.c_[np.zeros(4), [1, 2, 3] + 0 * STEPS] * LATER
IRTQ = {"cats": [2, 3, 3, 4], "par.1": A, **numbered("par.{}", STEPS, 2)}
LOCATIONS, OFFSETS = np.nanmean(STEPS, axis=1), np.array([-0.6, 0.6])
#: A table's columns, the curves that they stand for, and the family of new items.
TABLES = {
    "scaling constant": ({"a": A / 1.702, "b": B, "D": 1.702}, TWO, "2pl"),
    "constant beside an intercept": ({"a1": A / 1.7, "d": -A * B / 1.7, "D": 1.7}, TWO, "2pl"),
    "guessing": ({"Discrimination": A, "Difficulty": B, "Guessing": C}, THREE, "3pl"),
    "lower asymptote": ({"slope": A, "location": B, "lower_asymptote": C, "se_a": 0.1}, THREE, "3pl"),
    "difficulties alone": ({"difficulty": B}, RASCH, "rasch"),
    "catR": ({"a": A, "b": B, "c": C, "d": 1 - C / 2, "Group": "Audio"}, FOUR, "4pl"),
    "catR in capitals": ({"A": A, "B": B, "C": C, "D": 1 - C / 2}, FOUR, "4pl"),
    "catR with the constant": ({"a": A / 1.702, "b": B, "c": C, "d": 1, "D": 1.702}, THREE, "3pl"),
    "catR GPCM": ({"alphaj": A, **numbered("deltaj{}", STEPS)}, GPCM, "gpcm"),
    "catR PCM": (numbered("deltaj{}", STEPS), stepped(partial_credit, [1] * 4), "rasch"),
    "catR GRM": ({"alphaj": A, **numbered("betaj{}", STEPS)}, GRADED, "graded"),
    "catR RSM": (
        {"lambdaj": B, **numbered("delta{}", OFFSETS)},
        stepped(partial_credit, [1] * 4, B[:, None] + OFFSETS),
        "rasch",
    ),
    "catR MGRM": (
        {"alphaj": A, "bj": B, **numbered("c{}", -OFFSETS)},
        stepped(graded, A, B[:, None] + OFFSETS),
        "graded",
    ),
    "catR NRM": ({"alpha1": 0.3 * A, "c1": B, "alpha2": 2 * A, "c2": -B}, NOMINAL, "2pl"),
    "mirt logits": ({"a1": A, "d": -A * B, "logit(g)": logit(C), "logit(u)": 999}, THREE, "3pl"),
    "mirt logits through R": (
        {"a1": A, "d": -A * B, "logit.g.": logit(C), "logit.u.": logit(1 - C / 2)},
        FOUR,
        "4pl",
    ),
    "mirt Rasch": ({"a1": 1, "d": -B, "g": 0, "u": 1}, RASCH, "rasch"),
    "mirt gpcm": (
        MIRT_BINARY | numbered("ak{}", SCORING, 0) | numbered("d{}", np.c_[np.zeros(4), SUMS] * LATER, 0),
        GPCM,
        "gpcm",
    ),
    "mirt graded": (MIRT_BINARY | numbered("d{}", -A[:, None] * STEPS * LATER), GRADED, "graded"),
    "mirt IRTpars gpcm": (MIRT_STEPS, GPCM, "gpcm"),
    "mirt IRTpars graded": (MIRT_STEPS, GRADED, "graded"),
    "mirt IRTpars nominal": (
        numbered("a{}", np.outer(A, [0, 0.3, 2]) - 2.3 * A[:, None] / 3)
        | numbered("c{}", np.outer(B, [0, 1, -1])),
        NOMINAL,
        "2pl",
    ),
    "TAM item_irt": (
        {"alpha": A, "beta": LOCATIONS, **numbered("tau.Cat{}", (STEPS - LOCATIONS[:, None]) * LATER)},
        GPCM,
        "gpcm",
    ),
    "TAM item": (
        {"N": 900, "M": 0.6, "xsi.item": -np.nanmean(SUMS, axis=1), **numbered("AXsi_.Cat{}", -SUMS)}
        | numbered("B.Cat{}.Dim1", np.nan_to_num(np.outer(A, [1, 2, 3]) + 0 * STEPS)),
        GPCM,
        "gpcm",
    ),
    "TAM 3PL": ({"est.guess": [1, 2, 3, 4], "guess": C, "AXsi_.Cat1": A * B, "B.Cat1.Dim1": A}, THREE, "3pl"),
    "irtQ 3PLM": (
        {"cats": 2, "model": "3PLM", "par.1": A / 1.702, "par.2": B, "par.3": C, "D": 1.702},
        THREE,
        "3pl",
    ),
    "irtQ GPCM": (IRTQ | {"model": ["2PLM", *["GPCM"] * 3]}, GPCM, "gpcm"),
    "irtQ GRM": (IRTQ | {"model": ["2PLM", *["GRM"] * 3]}, GRADED, "graded"),
}


def table_of(columns):
    return pd.DataFrame({"item": ITEMS, **columns})


def data_of(curves, persons=400, **keys):
    return bs.read_data(sat(curves, persons, **keys), responses="y_*")


def assert_curves(fit, curves, tolerance=1e-9):
    for ours, curve in zip(fit.response_curves(POINTS)["estimate"].to_numpy(), curves, strict=False):
        expected = curve(POINTS)
        np.testing.assert_allclose(ours[: len(expected)], expected, atol=tolerance)


@pytest.mark.parametrize("name", TABLES)
def test_a_table_is_read_by_its_programs_convention(name, tmp_path):
    columns, curves, family = TABLES[name]
    table_of(columns).set_index("item").rename_axis("").to_csv(tmp_path / "bank.csv", na_rep="NA")
    fit = bs.Model(data_of([*curves, curves[-1]], mean=0.5), anchors=tmp_path / "bank.csv").fit(starts=1)
    assert_curves(fit, curves)
    population = fit.population().iloc[0]
    assert (population["anchors"], fit.items()["response_family"].iloc[-1]) == (4, family)
    assert abs(population["mean"] - 0.5) < 4 * population["mean_se"]


def test_a_table_is_read_as_r_and_excel_save_it(tmp_path):
    """R's write.csv2 numbers the rows, and has a decimal comma."""
    table = table_of(TABLES["scaling constant"][0]).rename(columns={"item": "id"})
    table.set_axis([1, 2, 3, 4]).to_csv(tmp_path / "bank.csv", sep=";", decimal=",")
    table.to_excel(tmp_path / "bank.xlsx")
    for name in ("bank.csv", "bank.xlsx"):
        assert_curves(bs.Model(data_of(TWO), anchors=tmp_path / name).fit(starts=1), TWO)


def test_a_guessing_level_that_all_anchors_share_is_that_of_new_items():
    data, table = (
        data_of([logistic(a, b, 0.2) for a, b in zip([*A, 1.2], [*B, 0], strict=True)]),
        table_of({"a": A, "b": B, "c": 0.2}),
    )
    assert bs.Model(data, anchors=table).fit(starts=1).items()["lower_asymptote"].tolist() == pytest.approx(
        [0.2] * 5
    )
    assert "guessing" not in bs.Model(data, anchors=table, family={"responses": "3pl"}).settings


@pytest.mark.parametrize(
    "names",
    [
        ["alpha", "beta", "phi", "lambda", "sigma2"],
        ["Item.Discrimination", "Item.Difficulty", "Time.Discrimination", "Time.Intensity", "Sigma2"],
    ],
)
def test_lnirts_table_gives_normal_ogives_and_times(names):
    rng, (phi, intensity, variance) = np.random.default_rng(1), (A / 1.2, 4 + B, C)
    curves = [
        lambda ability, a=a, b=b: ndtr(np.outer([-1, 1], a * ability - b)) for a, b in zip(A, B, strict=True)
    ]
    logs = (
        intensity - np.outer(rng.normal(0.2, 0.3, 1000), phi) + rng.normal(size=(1000, 4)) * np.sqrt(variance)
    )
    frame = sat(curves, 1000, mean=0.5).assign(**numbered("t_Q0{}", np.exp(logs)))
    table = table_of(dict(zip(names, (A, B, phi, intensity, variance), strict=True)))
    fit = bs.Model(bs.read_data(frame, responses="y_*", times="t_*"), anchors=table).fit(starts=1)
    assert_curves(fit, curves, 0.01)
    population = fit.population()
    assert (abs(population["mean"] - [0.5, -0.2]) < 3 * population["mean_se"]).all()
    assert (abs(population["sd"] - [1, 0.3]) < 3 * population["sd_se"]).all()
    assert "par1 = FALSE" in population.attrs["note"]


def test_numbers_that_are_not_understood_are_refused_until_they_are_waved_through():
    data, table = (
        data_of(TWO),
        table_of({"a": A, "b": B, "p value": 0.6, "fit_1": 1, "fit_2": 1, "topic": "sums"}),
    )
    with pytest.raises(bs.InputError, match=r"anchors_ignore=\['p value', 'fit_1', 'fit_2'\]"):
        bs.Model(data, anchors=table)
    for ignored in (["p value", "fit_1", "fit_2"], "p value, fit_*"):
        assert_curves(bs.Model(data, anchors=table, anchors_ignore=ignored).fit(starts=1), TWO)
    with pytest.raises(bs.InputError, match="Did you mean 'p value'"):
        bs.Model(data, anchors=table, anchors_ignore="p_value")
    with pytest.raises(bs.InputError, match="there is none"):
        bs.Model(data, anchors_ignore="p value")


def test_no_row_is_passed_over_in_silence():
    rows = pd.DataFrame({"item": ["y_Q05", "y_Q5"], "a": [np.nan, 1], "b": [np.nan, 0]})
    with pytest.warns(bs.DataWarning, match="no parameters for 'y_Q05'"):
        model = bs.Model(data_of([*TWO, TWO[0]]), anchors=pd.concat([table_of({"a": A, "b": B}), rows]))
    assert "1 item is not in the fit: 'y_Q5'" in model.fit(starts=1).population().attrs["note"]


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"alpha": A, "beta": B}, "response or of a time"),
        ({"alpha": A, "beta": B, "phi": 1, "lambda": 4}, "has no sigma2"),
        ({"xsi": B, "se.xsi": 0.1}, r"'xsi'.*\$item"),
        ({"a": A, "b": B, "d": 3}, "d = 3"),
        ({"a": A, "b": B, "c": -A * B}, "lower asymptote -"),
        ({"a": A, "b": B, "c": C, "guess": 0.3}, "both c and guess"),
        ({"a": A, "b": B, "d1": 0.5, "d2": -0.5}, "'d1', 'd2', which no known model"),
        ({"a": A, "b1": B, "b3": 2}, "'b3', which no known model"),
        ({"a": A, "b1": B, "b2": 2, "g": 0.2}, "asymptotes and more than two"),
        ({"a1": A, "d1": B, "d2": B + 1}, "not in order"),
        ({"a": A, "b": B, "itemtype": "ideal"}, "the model 'ideal'"),
        ({"a": [1, np.nan, 1, 1], "b": B}, "'y_Q02' has no a"),
        ({"a": A}, "has no b"),
        ({"a": A, "b": B, "lower_asymptote": C, "upper_asymptote": 0.9}, "name them g and u"),
        ({"par.1": A, "par.2": B}, "no model"),
        ({"cats": 3, "model": "2PLM", "par.1": A, "par.2": B}, "cats = 3"),
    ],
    ids=range(16),
)
def test_a_table_that_could_be_misread_is_refused(columns, message):
    with pytest.raises(bs.InputError, match=message):
        bs.Model(data_of(TWO), anchors=table_of(columns))


def test_steps_of_two_kinds_need_their_itemtype():
    curves = [*GPCM[:2], GRADED[2], GPCM[3]]
    data, table = data_of(curves, 1000), table_of(MIRT_STEPS)
    with pytest.raises(bs.InputError, match="Add a column itemtype"):
        bs.Model(data, anchors=table)
    assert_curves(
        bs.Model(data, anchors=table.assign(itemtype=["2PL", "gpcm", "graded", "gpcm"])).fit(starts=1), curves
    )


def abler_cohort():
    """Nobody scores 0 on the second and the last item."""
    frame = sat([*GPCM, GPCM[2]], 150, seed=3, mean=1.5, sd=0.6)
    return frame.assign(y_Q02=frame["y_Q02"].clip(1), y_Q04=frame["y_Q04"].clip(1))


def plain_loglik(frame, curves, population):
    nodes, masses = np.polynomial.hermite_e.hermegauss(41)
    ability = population["mean"] + population["sd"] * nodes
    chances = np.prod(
        [curve(ability)[frame[item]] for item, curve in zip(ITEMS, curves, strict=True)], axis=0
    )
    return np.log(chances @ masses / masses.sum()).sum()


@pytest.mark.parametrize("coding", ["from 0", "from 1", "reversed"])
def test_a_tables_category_that_nobody_used_keeps_its_place(coding):
    frame = abler_cohort()[ITEMS]
    written = {"from 0": frame, "from 1": frame + 1, "reversed": frame.assign(y_Q04=3 - frame["y_Q04"])}[
        coding
    ]
    data = bs.read_data(written, responses="y_*", reverse=["y_Q04"] * (coding == "reversed"))
    fit = bs.Model(data, anchors=table_of(TABLES["catR GPCM"][0])).fit(starts=1)
    assert_curves(fit, GPCM)
    assert fit.loglik == pytest.approx(plain_loglik(frame, GPCM, fit.population().iloc[0]), abs=0.001)


@pytest.mark.parametrize(
    "keys", [{}, {"reverse": ["y_Q04"]}, {"testlets": {"T": ["y_Q01", "y_Q02"]}}], ids=str
)
def test_a_fits_category_that_nobody_used_keeps_its_place(keys, tmp_path):
    """The likelihood is that of the same persons, read by the earlier recipe."""
    frames = sat([*GPCM, GPCM[2]], 800), abler_cohort()
    first, second = (
        frame.assign(y_Q04=3 - frame["y_Q04"]) if "reverse" in keys else frame for frame in frames
    )
    earlier = bs.Model(bs.read_data(first, responses="y_*", **keys), basis=5).fit()
    expected = bs.Model(earlier.data.read_new(second), anchors=earlier).fit()
    bs.Model(bs.read_data(second, responses="y_*", **keys), anchors=earlier).fit().save(tmp_path)
    fit = bs.load(tmp_path)
    assert (fit.loglik, fit.data.recipe.responses) == (
        pytest.approx(expected.loglik),
        earlier.data.recipe.responses,
    )
    assert (fit.data.report["kind"] == "anchor_category").sum() == 2
    pd.testing.assert_frame_equal(fit.scores(first), expected.scores(first))
