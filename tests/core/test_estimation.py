from dataclasses import replace
from itertools import count
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import null_space
from scipy.optimize import minimize

import bayes_spfa as bs
from bayes_spfa._api.simulate import Truth
from bayes_spfa._likelihood import Sample
from bayes_spfa._pml import constraints, refinement, resampling
from bayes_spfa._pml.curvature import Curvature
from bayes_spfa._pml.resampling import GRIDS, assign_folds, sampling_units
from tests.helpers import (
    assert_feasible,
    frame_of,
    ignoring,
    lognormal_times,
    read,
    slope,
    small_model,
    small_uniform_model,
)


def test_every_method_meets_the_constraints(fits, uniform_fits):
    for fit in (*fits.values(), *uniform_fits.values()):
        assert_feasible(fit)
        np.testing.assert_allclose(
            fit._structure.node_masses(fit._ensemble.draws[-1]).sum(axis=1),
            fit._structure.grid[0].masses,
            rtol=1e-4,
        )


@pytest.mark.parametrize(("spread", "by_daqp"), [(2, False), (100, True)], ids=["active set", "daqp"])
def test_projection_is_the_quadratic_programme(uniform_pml, spread, by_daqp):
    """Far outside the bounds the exchanges do not end, as happens to a copula with little smoothing."""
    family, rng = uniform_pml._structure.latent, np.random.default_rng(0)
    root, wanted = rng.normal(size=(60, 36)) / 8, rng.normal(1, spread, 36)
    hessian, (rows, targets) = root.T @ root, family.equalities
    projector = constraints.Projector(family, slice(36), family.neutral)
    projector.set_metric(hessian, np.linalg.inv(hessian))
    projector._by_daqp = Mock(wraps=projector._by_daqp)
    pull = hessian @ wanted
    expected = minimize(
        lambda x: (x @ (hessian @ x - 2 * pull) / spread, 2 * (hessian @ x - pull) / spread),
        family.neutral,
        jac=True,
        method="SLSQP",
        bounds=[(0, None)] * 36,
        constraints={"type": "eq", "fun": lambda x: rows @ x - targets, "jac": lambda x: rows},
        options={"ftol": 1e-13, "maxiter": 500},
    ).x
    assert (expected < 1e-8).sum() > 3
    np.testing.assert_allclose(projector(wanted), expected, atol=1e-5)
    assert projector._by_daqp.called == by_daqp


@pytest.mark.parametrize("model", [small_model, small_uniform_model])
def test_the_order_of_rows_and_columns_changes_nothing(model):
    frame = frame_of()
    shuffled = frame.sample(frac=1, random_state=0).sample(frac=1, axis=1, random_state=0)
    one, other = (model(read(f)).fit(starts=2) for f in (frame, shuffled))
    assert other.smoothing == pytest.approx(one.smoothing, rel=1e-6)
    assert other.penalized_loglik == pytest.approx(one.penalized_loglik, abs=1e-6)
    pd.testing.assert_frame_equal(other.scores().loc[one.scores().index], one.scores(), atol=1e-5)


def test_weights_act_as_repeated_rows_on_the_uniform_scale():
    frame = frame_of().assign(w=np.arange(300) % 3 + 1)
    repeated = frame.loc[frame.index.repeat(frame["w"])].reset_index(drop=True)
    weighted = small_uniform_model(read(frame.assign(w=frame["w"] * 17.0), weight="w")).fit(starts=1)
    plain = small_uniform_model(read(repeated, id=None)).fit(starts=1)
    assert weighted.penalized_loglik / 300 == pytest.approx(plain.penalized_loglik / 600, abs=1e-7)
    np.testing.assert_allclose(
        weighted.summary()["estimate"].iloc[[0, 1, 5, 6]],
        plain.summary()["estimate"].iloc[[0, 1, 5, 6]],
        rtol=2e-3,
    )
    np.testing.assert_allclose(
        weighted.residual_correlations()["residual"], plain.residual_correlations()["residual"], atol=3e-4
    )


def test_a_person_without_data_gets_the_prior_and_changes_nothing(pml):
    frame = pd.concat([frame_of(), pd.DataFrame({"id": [999]})], ignore_index=True)
    fit = small_model(read(frame)).fit()
    assert fit.penalized_loglik == pytest.approx(pml.penalized_loglik, abs=1e-9)
    np.testing.assert_allclose(fit.scores().iloc[-1], [0, 1] * 3, atol=1e-4)
    assert fit.laplace(4).idata["log_likelihood"]["loglik"].sizes["person"] == 300


@pytest.mark.parametrize(
    ("kind", "factor", "absent"), [("times", "slowness", "ability"), ("responses", "ability", "slowness")]
)
def test_one_factor_models(kind, factor, absent):
    frame = frame_of(600, 8)
    fit = small_model(read(frame).only(kind)).fit(starts=2).bootstrap(5)
    assert {name.partition("_")[0] for name in fit.smoothing} == {kind}
    assert np.corrcoef(fit.scores()[factor], frame[f"true_{factor}"])[0, 1] > 0.75
    assert fit.scores()[absent].isna().all()
    assert len(fit.residual_correlations()) == 28
    with pytest.raises(bs.InputError, match="eta2 needs"):
        fit.eta2()


@pytest.mark.parametrize(("model", "iterations"), [(small_model, 4), (small_uniform_model, 2)])
def test_a_fit_cut_short_says_so_everywhere(model, iterations):
    """On the normal scale a start is climbed roughly and then finished, and the limit holds for each stage."""
    with pytest.warns(bs.ConvergenceWarning, match=f"did not converge in {iterations} iterations"):
        fit = model().fit(max_iterations=2, starts=1)
    assert not fit.converged
    assert "NOT CONVERGED" in repr(fit)
    assert "NOT CONVERGED" in fit._repr_html_()
    assert not fit.summary()["converged"].any()
    assert not bs.compare_methods({"cut": fit})["converged"].any()
    with pytest.warns(bs.ConvergenceWarning, match="'cut'"):
        bs.compare({"cut": fit})


def test_scores_of_a_long_test_hold_when_the_nodes_are_doubled():
    fit = bs.Model(read(bs.simulate(400, 200)), basis=7, smoothing=1e-4).fit(starts=1)
    nodes = fit._structure.quadrature.nodes
    assert nodes[0] >= 96
    finer = replace(
        fit._estimate, structure=fit._structure.with_quadrature(nodes=(2 * nodes[0], 2 * nodes[1]))
    )
    assert (fit.scores() - replace(fit, _estimate=finer).scores()).abs().max(axis=None) < 0.01
    assert any("bend the scale" in note for note in fit.notes)  # 400 persons are too few for so many splines


def test_too_coarse_a_first_guess_is_refined():
    """The guess goes by the test's length, and these four times tell slowness to within 0.05."""
    with ignoring(bs.DataWarning):
        model = small_model(lognormal_times(300, 4, residual_sd=0.05))
    guess, fit = refinement.first_guess(model._structure, model._sample).quadrature, model.fit()
    assert fit._structure.quadrature.nodes[0] >= 3 * guess.nodes[0]
    assert fit._structure.quadrature.time_points > guess.time_points
    assert max(fit.quadrature["errors"].values()) < 0.005


def test_degrees_of_freedom_against_the_dense_hessian():
    fit = small_uniform_model(read(frame_of()).only("times")).fit(starts=1)
    objective, best = fit._refit.objective(), fit._refit.start
    family, identity = fit._structure.families[0], np.eye(len(best))
    hessian = -np.array([slope(lambda x: objective(x).gradient, best, row) for row in identity])
    covariance = np.linalg.inv(hessian + np.kron(np.eye(4), family.weak_precision))
    expected = (
        (1 - np.diag(covariance @ np.kron(np.eye(4), objective.prior.gaussians[0].block)))
        .reshape(4, -1)
        .sum(axis=1)
    )
    np.testing.assert_allclose(fit.degrees_of_freedom(), expected, rtol=0.01)
    assert fit.aic == pytest.approx(2 * (expected.sum() - fit.loglik), abs=1)
    # 2,000 draws give an SD to 1.6%; four of those, and the 1% that small shares leave out.
    draws = fit.laplace(2000)._ensemble.draws
    np.testing.assert_allclose(draws.std(axis=0), np.sqrt(covariance.diagonal()), rtol=0.075)


def test_degrees_of_freedom_leave_out_active_constraints(uniform_pml):
    curvature = Curvature(uniform_pml._refit.objective(), uniform_pml._refit.start, 0)
    *_, projector = curvature.metric.projectors.values()
    face, hessian = null_space(projector.rows[projector.active]), curvature.metric._hessians.batches[-1][0]
    penalty = [*uniform_pml._refit.objective().prior.gaussians.values()][-1].block
    expected = face.shape[1] - np.trace(np.linalg.solve(face.T @ hessian @ face, face.T @ penalty @ face))
    assert curvature.degrees_of_freedom()[0][-1][0] == pytest.approx(expected)


def gains_over_neighbours(persons):
    """The automatic fit, and each new person's log-likelihood under it less that at far other weights."""
    truth, rng = Truth(6, "inverted-u"), np.random.default_rng(0)
    data = read(truth.draw(persons, rng))
    fit = bs.Model(data).fit(starts=1)
    assert fit.converged
    assert not fit.notes
    with pytest.warns(bs.DataWarning, match="range"):
        new = Sample.of_data(fit.data.read_new(truth.draw(100_000, rng)))

    def held_out(fit):
        return new.person_loglik(fit._structure, fit._ensemble.draws)[0]

    weights = [{part: factor * weight for part, weight in fit.smoothing.items()} for factor in (0.05, 20)]
    return fit, [held_out(fit) - held_out(bs.Model(data, smoothing=own).fit(starts=1)) for own in weights]


@pytest.mark.parametrize("persons", [120, 5000])
def test_auto_smoothing_predicts_as_well_as_its_neighbours(persons):
    for gain in gains_over_neighbours(persons)[1]:
        assert gain.mean() > -3 * gain.std() / np.sqrt(len(gain))


@pytest.mark.slow
def test_auto_smoothing_on_a_hundred_thousand_persons():
    """The marginal likelihood is not the risk, and at this size the gap shows: a rougher fit gains 0.001.

    The loss must stay below 0.005, the paired standard error of two models' risks on the paper's data.
    """
    fit, (rougher, smoother) = gains_over_neighbours(100_000)
    assert rougher.mean() > -0.005
    assert smoother.mean() > 3 * smoother.std() / np.sqrt(len(smoother))
    assert fit.eta2()["estimate"] == pytest.approx(Truth(6, "inverted-u").eta2, abs=0.02)


def test_cross_validation_follows_the_one_se_rule():
    fit = small_model(smoothing="cv").fit(starts=1)
    assert list(fit.risks["part"].unique()) == ["times", "responses", "copula"]
    for part, table in fit.risks.groupby("part"):
        best = table.loc[table["risk"].idxmin()]
        smoothest = table.loc[table["risk"] <= best["risk"] + best["se"], "smoothing"].max()
        assert fit.smoothing[part] == smoothest == table.loc[table["chosen"], "smoothing"].item()
        at_edge = smoothest in (GRIDS[part][0], GRIDS[part][-1])
        assert any(f"for the {part}" in note and "edge" in note for note in fit.notes) == at_edge


def test_clusters_stay_together_in_folds_and_resamples():
    fit = small_model(read(frame_of().assign(school=np.arange(300) // 10), cluster="school")).fit(starts=1)
    folds = assign_folds(sampling_units(fit.model._sample), 5, 0)
    assert np.bincount(folds).tolist() == [60] * 5
    for rows in (folds[None], fit.bootstrap(3)._draws.repeats):
        assert (np.ptp(rows.reshape(len(rows), 30, 10), axis=2) == 0).all()


def test_a_replicate_is_the_fit_to_its_resample(uniform_pml):
    boot = uniform_pml.bootstrap(2, seed=5)
    frame = frame_of()
    resample = uniform_pml.data.read_new(
        frame.loc[frame.index.repeat(boot._draws.repeats[1])]
        .drop(columns="id")
        .reset_index(drop=True)
        .assign(id=range(300))
    )
    refit = small_uniform_model(resample, monotone=["Q01"]).fit(starts=1)
    assert refit._refit.objective()(boot._ensemble.draws[1]).value == pytest.approx(
        refit.penalized_loglik, abs=0.01
    )


def test_failed_replicates_are_counted_and_reported(pml, monkeypatch):
    real, calls = resampling.maximise, count()
    monkeypatch.setattr(
        resampling,
        "maximise",
        lambda *given, **keys: replace(real(*given, **keys), converged=next(calls) % 5 > 0),
    )
    with pytest.warns(bs.ConvergenceWarning) as caught:
        assert pml.bootstrap(10, workers=1).n_draws == 8
    assert any("2 of 10 bootstrap refits" in str(warning.message) for warning in caught)


def test_flagged_times_are_dropped_and_recorded():
    frame = bs.simulate(1500, 7)
    frame["t_Q03"] *= 2.5 ** frame["y_Q03"].astype(float)
    fit = small_model(read(frame), dependent="none").drop_flagged_times(20, starts=1)
    assert fit.dropped[["round", "item", "second"]].to_numpy().tolist() == [[1, "Q03", "Q03:response"]]
    assert "Q03" not in fit.data.time_items
    assert "Q03" in fit.data.response_items
    assert not fit.residual_correlations()["flagged"].any()


@pytest.mark.parametrize("family", ["baseline", "updated", {"responses": "2pl"}], ids=str)
def test_other_families_fit_and_resample(family):
    frame = bs.simulate(1500, 6, relation="normal")
    fit = bs.Model(read(frame), family=family, monotone=["Q01"], quadrature=48).fit(starts=1)
    for other in (fit.bootstrap(10), fit.laplace(20)):
        assert_feasible(other)
    assert fit.correlation()["estimate"] == pytest.approx(0.5, abs=0.12)  # four sampling SDs
    density = fit.latent_density(np.linspace(-5, 5, 201))["estimate"]
    margin = density.integrate("ability")
    np.testing.assert_allclose(margin, np.exp(-(margin["slowness"] ** 2) / 2) / np.sqrt(2 * np.pi), atol=1e-5)


@pytest.mark.parametrize("scale", ["uniform", "normal"])
def test_rarely_answered_and_one_sided_items_still_converge(scale):
    frame = frame_of(300, 7)
    frame.loc[4:, ["y_Q03", "t_Q03"]] = np.nan
    frame.loc[:3, "y_Q03"] = [0, 1, 0, 1]
    frame["y_Q04"] = (frame.index != frame["true_ability"].idxmin()).astype(int)
    with pytest.warns(bs.DataWarning, match="Q03"):
        data = read(frame)
    fit = bs.Model(data, scale=scale).fit(starts=2)
    is_fenced = any("'Q04:response'" in note and "do not bound" in note for note in fit.notes)
    assert is_fenced == (scale == "uniform")  # on the normal scale they lean on the other items
    objective, direction = fit._refit.objective(), np.random.default_rng(0).normal(size=fit._structure.size)
    direction[fit._structure.slices[-1]] = 0
    outside = 1.2 * fit._refit.start
    expected = slope(lambda x: objective(x).value, outside, direction, 1e-4)
    assert objective(outside).gradient @ direction == pytest.approx(expected, rel=1e-5)
    assert np.isfinite(fit.bootstrap(10).scores()).all(axis=None)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"basis": 3}, "from 4 to 30, not 3"),
        ({"basis": 1000}, "not 1000"),
        ({"quadrature": "fine"}, "'auto', 'paper', not 'fine'"),
        ({"monotone": ["Q9"]}, "'Q9', which is not one of the items"),
        ({"smoothing": {"time": 1}}, "Unknown smoothing key 'time'"),
        ({"smoothing": {"times": -1}}, "positive number, not -1"),
        ({"smoothing": float("nan")}, "positive number, not nan"),
        ({"family": {"responses": "5pl"}}, "'2pl', '4pl', .* not '5pl'"),
        ({"knots": 3}, "Unknown model key 'knots'"),
    ],
)
def test_bad_settings_are_named(pml, settings, message):
    with pytest.raises(bs.InputError, match=message):
        bs.Model(pml.data, **settings)


def test_a_model_too_large_for_memory_is_refused_at_once():
    with pytest.raises(bs.InputError, match=r"basis = 30 .* GB"):
        bs.Model(read(bs.simulate(200, 400)), basis=30)


def test_a_scale_that_runs_backwards_is_noted(uniform_pml):
    """Its monotone item rules out the mirror image of a scale on which all other items fall."""
    structure = uniform_pml._structure
    turned = [f.mirrored(values, 1) for f, values in structure.split(uniform_pml._refit.start)]
    parts = [
        v if t is None else t
        for t, (_, v) in zip(turned, structure.split(uniform_pml._refit.start), strict=True)
    ]
    optimum = replace(uniform_pml._estimate.best, coefficients=np.concatenate(parts, axis=None))
    backwards = replace(uniform_pml, _estimate=replace(uniform_pml._estimate, optima=(optimum,), starts=(1,)))
    assert any("expected total score falls" in note for note in backwards.notes)
    assert not any("expected total score falls" in note for note in uniform_pml.notes)


def test_clipped_curvature_is_noted():
    """A fit that stopped at its start is far from concave."""
    with ignoring(bs.ConvergenceWarning):
        cut = small_model(read(bs.simulate(300, 4, relation="independent"))).fit(starts=1, max_iterations=1)
        structure = cut._structure
        flat = np.concatenate([np.tile(f.neutral, len(f.names)) for f in structure.families])
        optimum = replace(cut._estimate.best, coefficients=flat)
        draws = replace(cut, _estimate=replace(cut._estimate, optima=(optimum,))).laplace(10)
    assert any("curvature was clipped" in note for note in draws.notes)
