"""The regression of the items' parameters on their features, and the prediction of new items."""

import html

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

import bayes_spfa as bs
from bayes_spfa._analysis.items import unseen
from bayes_spfa._analysis.items.regression import Design, _Equations, regress, with_intercept
from benchmarks import item_features as study
from tests.helpers import ignoring

FEATURES = ["item", "steps", "words", "kind", "family"]
#: The Monte Carlo error of a 5% quantile of 2,000 independent normal draws, in their SDs.
QUANTILE_ERROR = 0.047


def design_of(numbers, *families):
    """Each family feature is given by its items' levels, with −1 for none."""
    blocks = [numbers, *(np.equal.outer(levels, range(levels.max() + 1)) for levels in families)]
    columns = np.repeat(np.arange(len(blocks)), [block.shape[1] for block in blocks])
    return Design.of(np.hstack(blocks), columns, columns > 0)


def assert_mean(values, expected):
    """Within four standard errors of independent replicates."""
    assert abs(np.mean(values) - expected) < 4 * stats.sem(values)


def test_known_values_give_least_squares():
    rng = np.random.default_rng(0)
    features = rng.normal([2000, 0], [5, 1e-4], (20, 2))
    values, terms = features @ [0.1, 3e3] + rng.normal(size=20), with_intercept(features)
    parameter = unseen.Parameter(design_of(features), values[None], unseen.LINEAR, 0)
    inverse = np.linalg.pinv(terms)
    effects = inverse @ values
    assert parameter.regression.effects.mean(axis=0) == pytest.approx(effects)
    sd = np.sqrt(
        ((values - terms @ effects) ** 2).sum() / 17 * (1 + (terms[0] @ inverse) @ (terms[0] @ inverse))
    )
    expected = terms[0] @ effects + sd * stats.t.ppf([0.5, 0.05, 0.95], 17)
    assert parameter.predicted(terms[:1], 0.9)[:, 0] == pytest.approx(expected, abs=3 * QUANTILE_ERROR * sd)


@pytest.mark.parametrize("in_testlet", [False, True])
def test_the_equations_agree_with_the_full_covariance(in_testlet):
    rng = np.random.default_rng(0)
    design = design_of(rng.normal(size=(40, 2)), np.arange(40) % 8 - 1, np.arange(40) // 7)
    if in_testlet:
        design.terms[1] = design.terms[1:3].mean(axis=0)
    values, inflation, shares = rng.normal(size=40), rng.gamma(2, size=40), rng.random((5, 3))
    plain, fixed = [], design.standard[:, design.fixed]
    for *ratios, inflated in (shares / (1 - shares)) ** 2:
        covariance = np.diag(1 + inflated * inflation)
        for ratio, levels in zip(
            ratios, (design.terms[:, places] for places in design.families), strict=True
        ):
            covariance += ratio * (levels @ levels.T + np.diag(1 - levels.sum(axis=1)))
        precision = np.linalg.inv(covariance)
        information = fixed.T @ precision @ fixed
        residuals = values - fixed @ np.linalg.solve(information, fixed.T @ precision @ values)
        logs = sum(np.linalg.slogdet(matrix)[1] for matrix in (covariance, information))
        plain.append(-(logs + 37 * np.log(residuals @ precision @ residuals)) / 2)
    equations = _Equations(design, np.tile(values, (5, 1)), np.tile(inflation, (5, 1)))
    assert equations.solve(shares).log_density == pytest.approx(plain)


def test_effects_families_and_new_items_are_covered():
    rng, covered = np.random.default_rng(0), []
    for _ in range(40):
        numbers, family = rng.normal(size=(160, 4)), np.r_[np.arange(110) % 12, 12:62]
        true = np.r_[0.5, -0.2, 0, 1, rng.normal(0, 0.8, 62)]
        values = numbers @ true[:4] + true[4:][family] + rng.normal(0, 0.5, 160)
        rows = design_of(numbers, np.where(family < 12, family, -1)).terms
        parameter = unseen.Parameter(
            design_of(numbers[:60], family[:60]), values[None, :60], unseen.LINEAR, 0
        )
        ends = np.c_[
            np.quantile(parameter.regression.effects[:, 1:], [0.05, 0.95], axis=0),
            parameter.predicted(rows[60:], 0.9)[1:],
        ]
        truths = np.r_[true[:16], values[60:]]
        covered.append(
            [part.mean() for part in np.split((ends[0] < truths) & (truths < ends[1]), [4, 16, 66])]
        )
    for shares in np.transpose(covered):
        assert_mean(shares, 0.9)


def test_useless_features_and_families_explain_next_to_nothing():
    """Least squares would give them 24 / 59. An estimate that cannot be negative keeps about 0.4 of its SD, 0.14."""
    rng = np.random.default_rng(0)
    design = design_of(rng.normal(size=(60, 5)), np.arange(60) % 20)
    shares = [np.median(regress(design, rng.normal(size=(1, 60)), rng).explained) for _ in range(20)]
    assert np.mean(shares) < 0.4 * 0.14 + 3 * stats.sem(shares)


def test_flat_items_do_not_ruin_the_difficulties():
    rng = np.random.default_rng(0)
    design, slopes = design_of(rng.normal(size=(60, 1))), np.r_[0, 1e-9, 0.02, rng.lognormal(0, 0.3, 57)]
    values = np.r_[-np.inf, -1e9, -50, design.terms[3:, 1] + rng.normal(0, 0.4, 57)]
    divisor = unseen.Parameter(design, slopes[None], unseen.POSITIVE, 0)
    effects = unseen.Parameter(design, values[None], unseen.LINEAR, 1, divisor).regression.effects[:, 1]
    error = 0.4 / 57**0.5
    assert effects.mean() == pytest.approx(1, abs=3 * error)
    assert error / 2 < effects.std() < 2 * error


def test_what_the_items_do_not_determine_is_nan():
    rng = np.random.default_rng(0)
    features, rows = np.c_[rng.normal(size=10), np.zeros(10)], np.array([[1.0, 2, 0], [1, 2, 1]])
    for count, unknown in ((10, [False, True]), (4, [True, True])):
        parameter = unseen.Parameter(
            design_of(features[:count]), rng.normal(size=(1, count)), unseen.LINEAR, 0
        )
        assert np.isnan(parameter.predicted(rows, 0.9)[0]).tolist() == unknown


@pytest.fixture(scope="module")
def bank():
    """Forty items to fit, and then new ones."""
    return study.item_bank("families", 80, np.random.default_rng(0)).replace({"kind": {"b": r"b<i>$\no$"}})


@pytest.fixture(scope="module")
def frame(bank):
    return study.answers(bank[:40], 300, np.random.default_rng(1))


def fitted(frame, features, **settings):
    data = bs.read_data(frame, responses="y_*", times="t_*", item_data=features)
    return bs.Model(data, **{"family": "baseline", **settings}).fit(starts=1)


@pytest.fixture(scope="module")
def fit(frame, bank):
    return fitted(frame, bank[:40][FEATURES])


def test_a_penalized_fit_finds_the_effects(fit):
    table = fit.item_regression()
    assert list(table)[:7] == ["parameter", "term", "estimate", "se", "lower", "upper", "explained"]
    for name, law in study.LAWS.items():
        rows = table[table["parameter"] == name]
        assert rows["term"].tolist() == ["intercept", *fit.data.item_features.terms]
        assert (abs(rows["estimate"][:4] - [law.mean, *law.effects]) < 3.5 * rows["se"][:4]).all()
        assert (rows["se"][1:3] < 3 * law.residual_sd / 40**0.5).all()
        assert rows["family_sd"].notna().tolist() == [False] * 4 + [True] * 10
    timed = table.dropna(subset="seconds")
    assert set(timed["parameter"]) == {"typical_time"}
    ratios = (timed["seconds"] / timed["estimate"]).to_numpy()
    assert ratios == pytest.approx(fit.items()["typical_time"].mean(), rel=0.02)


def test_predictions_keep_the_order_and_ignore_each_other(fit, bank):
    new = bank[:40][FEATURES][::-1]
    table = fit.predict_items(new)
    assert table["item"].tolist() == new["item"].tolist()
    assert [name for name in table if not name.endswith(("_lower", "_upper"))] == [
        name for name in fit.items() if name in table
    ]
    pd.testing.assert_frame_equal(fit.predict_items(new[:1]), table[:1])
    assert (table.filter(like="lower_asymptote") == 0).all(axis=None)


def test_a_new_family_is_less_certain(fit, bank):
    new = bank[FEATURES].iloc[[0, 0]].assign(item=["old", "new"], family=[bank["family"][0], "other"])
    with pytest.warns(bs.DataWarning, match="new family"):
        table = fit.predict_items(new)
    old, new = table["typical_time_upper"] / table["typical_time_lower"]
    assert new > old


def test_the_order_of_rows_and_columns_changes_nothing(fit, frame, bank):
    other = fitted(frame.iloc[::-1, ::-1], bank[:40][FEATURES].iloc[::-1, ::-1])
    first, second = (f.item_regression().set_index(["parameter", "term"]).sort_index() for f in (fit, other))
    pd.testing.assert_frame_equal(first, second, atol=1e-4)


def test_a_saved_fit_and_a_bootstrap_give_the_same(fit, tmp_path):
    fit.bootstrap(2).save(tmp_path)
    pd.testing.assert_frame_equal(bs.load(tmp_path).item_regression(), fit.item_regression())


@pytest.mark.parametrize(
    "settings",
    [
        {"family": "spline", "basis": 5, "pacing": True},
        {"family": {"responses": "3pl", "times": "lognormal"}},
        {"family": {"responses": "rasch", "times": "lognormal"}},
    ],
)
def test_predictions_stay_in_their_ranges(frame, bank, settings):
    kept = frame.filter(regex="Q00|Q01[0-5]")
    fit = fitted(kept, bank[:16][FEATURES[:3]], **settings).laplace(40)
    with ignoring(bs.DataWarning):
        table = fit.predict_items(pd.DataFrame({"item": list("abc"), "steps": [0, 20, -20], "words": 0}))
    names = [name for name in fit.items() if f"{name}_lower" in fit.items()]
    assert list(table)[1::3] == names
    for name in names:
        assert ((table[f"{name}_lower"] <= table[name]) & (table[name] <= table[f"{name}_upper"])).all()
    assert (table.filter(regex="time|discrimination") > 0).all(axis=None)
    assert table.filter(like="asymptote").stack().between(0, 1).all()
    is_rasch = fit.items()["response_family"][0] == "rasch"
    assert ("discrimination" in set(fit.item_regression()["parameter"])) != is_rasch
    assert (table["discrimination"].nunique() == 1) == is_rasch


@pytest.mark.parametrize(("kind", "first"), [("times", "typical_time"), ("responses", "difficulty")])
def test_one_kind_alone(fit, kind, first):
    table = bs.Model(fit.data.only(kind), family="baseline").fit(starts=1).item_regression()
    assert (table["parameter"][0], table["parameter"].nunique()) == (first, 2)


def test_bad_calls_say_why(pml, fit, bank):
    for call in (pml.item_regression, lambda: pml.predict_items(bank), lambda: bs.plots.item_regression(pml)):
        with pytest.raises(bs.InputError, match="item_data"):
            call()
    with pytest.raises(bs.InputError, match="level"):
        fit.item_regression(90)


def test_the_plot_shows_effects_per_sd(fit, bank):
    figure = Figure()
    axes = bs.plots.item_regression(fit, ax=figure)
    figure.draw_without_rendering()
    labels = [label.get_text() for label in axes[0].get_yticklabels()]
    assert (len(axes), labels[:3]) == (4, ["steps, per SD", "words, per SD", r"kind[b<i>$\no$]"])
    expected = fit.item_regression()["estimate"][1:4] * [*bank[:40][["steps", "words"]].std(ddof=0), 1]
    assert axes[0].lines[-1].get_xdata()[:3] == pytest.approx(expected.to_numpy())


def test_the_report_has_its_part(frame, bank, tmp_path):
    fit = fitted(frame.filter(like="Q00"), bank[:10][FEATURES[:4]])
    fit.report(tmp_path / "report.html")
    source = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "<i>" not in source
    share = fit.item_regression()["explained"][0]
    for words in (f"{share:.0%} for difficulty", "Effects of the items' features", r"kind[b<i>$\no$]"):
        assert words in html.unescape(source)
