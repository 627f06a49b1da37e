"""Agreement with the R package spfa 1.0 and with the paper."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import bayes_spfa as bs
from tests.helpers import paper_model

OPTIMA = {
    "canada_responses": -3141.304,
    "simdata_responses": -7357.601,
    "canada_times": 5509.75,
    "canada_joint": 2459.314,
}


@pytest.fixture(scope="module", params=OPTIMA)
def case(request, shared):
    reference = json.loads((shared / "reference" / f"{request.param}.json").read_text())
    columns = {kind: reference[kind] or None for kind in ("responses", "times")}
    data = bs.read_data(shared / "data" / reference["data"], **columns)
    fit = bs.Model(data, quadrature="paper", smoothing=reference["smoothing"]).fit(starts=1)
    return request.param, reference, fit


def at_reference(reference, fit):
    """The fit with spfa's coefficients in place of its own."""
    column = {
        "times": dict(zip(fit.data.time_items, reference["times"], strict=True)),
        "responses": dict(zip(fit.data.response_items, reference["responses"], strict=True)),
    }
    parts = []
    for family in fit._structure.items:
        for name in family.names:
            item = reference["items"][column[family.role][name]]
            parts.append(np.diff(np.column_stack([item["alpha"], np.diff(item["B"], axis=1)]), axis=0))
    coefficients = np.concatenate([*parts, reference.get("xi") or []], axis=None)
    optimum = replace(fit._estimate.best, coefficients=coefficients)
    return replace(fit, _estimate=replace(fit._estimate, optima=(optimum,)))


def test_likelihood_and_scores_at_spfas_coefficients(case):
    _, reference, fit = case
    theirs = at_reference(reference, fit)
    point = theirs._refit.objective()(theirs._refit.start)
    assert point.loglik == pytest.approx(reference["loglik"], abs=1e-6)
    assert point.value == pytest.approx(reference["penalized_loglik"], abs=1e-6)
    for factor, means in reference["eap"].items():
        np.testing.assert_allclose(theirs.scores()[factor], means, rtol=0, atol=1e-8)
        variances = theirs.scores()[f"{factor}_sd"] ** 2
        np.testing.assert_allclose(variances, reference["posterior_variance"][factor], rtol=0, atol=1e-8)
        assert theirs.reliability()[factor] == pytest.approx(reference["reliability"][factor], abs=1e-8)


def test_the_default_start_reaches_the_optimum(case):
    name, _, fit = case
    assert fit.converged
    assert fit.penalized_loglik >= OPTIMA[name] - 0.01


def residuals_of(fit):
    return fit.residual_correlations().set_index(["first", "second"])["residual"]


def test_the_final_model(shared):
    fit = paper_model(shared).fit(starts=1)
    assert fit.penalized_loglik == pytest.approx(-34765.35, abs=0.01)
    assert fit.eta2()["estimate"] == pytest.approx(0.455, abs=0.001)
    assert -fit.loglik / 8606 == pytest.approx(3.989, abs=0.001)
    precision = fit.precision()[["mean", "lower_quartile", "upper_quartile"]]
    np.testing.assert_allclose(precision, [[4.68, 3.44, 5.71], [5.15, 3.57, 6.45]], atol=0.01)
    table3 = [
        [4.02, 5.01, 4.70, 4.84, 4.82, 3.28, 4.78, 6.55, 5.22, 3.55],
        [4.27, 5.28, 5.03, 5.47, 5.72, 3.46, 5.43, 7.60, 5.63, 3.64],
    ]
    np.testing.assert_allclose(fit.precision_by_quintile().iloc[:, :2].T, table3, atol=0.01)
    kinds = residuals_of(fit).groupby(lambda pair: sum(label.endswith(":response") for label in pair))
    np.testing.assert_allclose(
        kinds.agg(["min", "max"]), [[-0.036, 0.076], [-0.116, 0.081], [-0.034, 0.024]], atol=1e-3
    )


def test_the_initial_model_and_its_flags(shared):
    fit = paper_model(shared, "pisa2015_initial").fit()
    assert fit.penalized_loglik == pytest.approx(-26042.42, abs=0.01)
    assert fit.eta2()["estimate"] == pytest.approx(0.554, abs=0.001)
    found = residuals_of(fit)
    within = [found[f"{item}:time", f"{item}:response"] for item in ("CM034Q01", "CM571Q01", "CM423Q01")]
    np.testing.assert_allclose(within, [0.14, 0.14, -0.12], atol=0.01)
    assert found["CM603Q01:time", "CM571Q01:time"] == pytest.approx(0.102, abs=0.001)
    flagged = set(fit.bootstrap(40).residual_correlations().query("flagged")["first"])
    assert flagged - {"CM423Q01:time"} == {"CM034Q01:time", "CM571Q01:time"}


def test_the_parametric_models_rank_behind_the_splines(shared):
    names = {"spline": "pisa2015", "updated": "pisa2015_updated", "baseline": "pisa2015_baseline"}
    fits = {name: paper_model(shared, file).fit(starts=1) for name, file in names.items()}
    assert -fits["baseline"].loglik / 8606 == pytest.approx(5.127, abs=0.001)
    assert fits["baseline"].correlation()["estimate"] == pytest.approx(0.063, abs=0.001)
    risks = bs.compare(fits)["risk"]
    assert list(risks.index) == list(names)
    # Within the standard errors that the paper gives.
    assert ((risks - pd.Series([4.06, 4.77, 5.17], list(names))).abs() < [0.03, 0.15, 0.16]).all()


@pytest.mark.filterwarnings("ignore::bayes_spfa.DataWarning")
def test_spfas_own_data_fit_with_default_settings(shared):
    keys = {"responses": [f"V{k}" for k in range(9, 17)], "times": [f"V{k}" for k in range(1, 9)]}
    fit = bs.Model(bs.read_data(shared / "data" / "spfa_simdata.csv", time_unit="ln", **keys)).fit(starts=1)
    assert fit.converged
    assert fit.reliability().min() > 0.5
    assert np.isfinite(fit.scores()).all(axis=None)


def test_three_forms_of_one_file_give_one_fit(shared):
    wide = {"responses": "y_*", "times": "RT_*"}
    forms = {".csv": wide, ".rda": wide, "_long.csv": {"item": "item", "responses": "y", "times": "RT"}}
    first, *others = (
        bs.Model(bs.read_data(shared / "data" / f"pisa2018_canada{ending}", id="ID", **keys)).fit(starts=1)
        for ending, keys in forms.items()
    )
    for fit in others:
        assert fit.smoothing == first.smoothing
        np.testing.assert_allclose(fit.scores(), first.scores(), atol=1e-6)
