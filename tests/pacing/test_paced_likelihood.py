"""The kernel and the terms of pacing, against a plain sum over the whole grid."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import logsumexp

import bayes_spfa as bs
from bayes_spfa._basics.splines import basis
from bayes_spfa._bayes.density import LogDensity
from bayes_spfa._data.cells import CENSORED
from bayes_spfa._families import ABILITY, RESPONSES, SLOWNESS, TIMES
from bayes_spfa._likelihood import Slots
from bayes_spfa._parts.pacing.families import PACING
from tests.helpers import everything, frame_of, ignoring, read, slope
from tests.interpreter import at_chosen_smoothing, compile_density

pytestmark = pytest.mark.filterwarnings("ignore:PyTensor could not link to a BLAS")


def plain_joints(structure, coefficients, sample):
    """Each person's log-integrand, (persons, pacing, slowness, ability), with a fine rule for every time."""
    tables, points = structure.tables(coefficients), (np.arange(4000) + 0.5) / 4000
    logs = np.log(tables.further["link"][0, :, None] * tables.nodes) + np.zeros(
        (len(sample.weights), 1, 1, 1)
    )
    logs += (sample.reading(structure, RESPONSES).matrix(len(tables.responses)) @ tables.responses)[
        :, None, None
    ]
    cells, size = sample.times, structure.basis_size
    places, jacobians = structure.to_spline_axis(cells.variable, cells.value)
    layout, slots = Slots.of(structure, TIMES), sample.slots(structure, TIMES)
    for slot, row in enumerate(structure.tilting.slopes(coefficients)[layout.variable]):
        first = layout.row[slot]
        table = (
            tables.times[first : first + size]
            + np.multiply.outer(structure.rules[PACING].normal, row)[..., None]
        )
        fine = np.exp(basis(points, size) @ table)
        for cell in np.flatnonzero(slots == slot):
            if cells.marked(CENSORED)[cell]:
                own = np.log(np.clip((points - places[cell]) * len(points) + 0.5, 0, 1) @ fine / len(points))
            else:
                own = basis(places[[cell]], size)[0] @ table + jacobians[cell]
            logs[cells.person[cell]] += (own - np.log(fine.mean(axis=1)))[..., None]
    return logs


@pytest.mark.parametrize(("limit", "dependent"), [(None, "none"), (90, "none"), (90, "all")])
def test_the_kernel_is_the_triple_integral(limit, dependent):
    """The last persons are as quick as can be on some items and as slow on the others, and answer all or none."""
    frame = bs.simulate(300, 6, pacing=True).filter(regex="^(id|[yt]_)").astype(float)
    times = frame.filter(like="t_Q")
    frame.loc[298:, times.columns] = np.where([0, 1, 0, 1, 1, 0], times.min(), times.max())
    frame.loc[298:, frame.filter(like="y_").columns] = np.outer([0, 1], np.ones(6))
    gaps = np.random.default_rng(1).random(times.shape) < [0.1, 0.1, 0.1, 0.1, 0.1, 0.6]
    frame[times.columns] = frame[times.columns].clip(upper=limit).mask(gaps)
    frame.loc[150:199, "y_Q01"] = np.nan
    with ignoring(bs.DataWarning):
        fit = bs.Model(read(frame, time_limit=limit), basis=6, pacing=True, dependent=dependent).fit()
    structure = fit._structure.with_quadrature(nodes=(53, 29), tilt_nodes=11, time_points=32)
    sample, coefficients = fit.model._sample.take(np.arange(160, 300)), fit._refit.start
    joints, tables = plain_joints(structure, coefficients, sample), structure.tables(coefficients)
    expected, likelihood = logsumexp(joints, axis=(1, 2, 3)), sample.likelihood(structure)
    np.testing.assert_allclose(likelihood.loglik(tables), expected, rtol=0, atol=2e-5)
    np.testing.assert_allclose(
        likelihood.in_single_precision().loglik(tables), likelihood.loglik(tables), atol=1e-4
    )
    posterior, found = (
        np.exp(joints - expected[:, None, None, None]),
        likelihood.posteriors(tables, joint=True),
    )
    for axis, others in ((PACING, (2, 3)), (SLOWNESS, (1, 3)), (ABILITY, (1, 2))):
        np.testing.assert_allclose(found.margins[axis], posterior.sum(axis=others), atol=2e-6)
    np.testing.assert_allclose(found.tilted.pairs, posterior.sum(axis=3).reshape(140, -1), atol=2e-6)
    rng = np.random.default_rng(0)
    slowness, ability, pacing = np.hstack([found.draw(rng.random((3, 140))) for _ in range(200)])
    chances = posterior[np.tile(np.arange(140), 200), pacing, slowness, ability]
    error = np.sqrt(chances.reshape(200, 140).var(axis=0).mean() / chances.size)
    # Only draws from the joint posterior give this.
    assert chances.mean() == pytest.approx((posterior**2).sum() / 140, abs=3 * error)


def test_the_gradient_under_the_multipliers_that_hold_the_scale(paced):
    refit, rng = paced._refit, np.random.default_rng(0)
    objective, direction = (
        refit.objective().with_multipliers(tuple(0.05 * rng.normal(size=9))),
        rng.normal(size=len(refit.start)),
    )
    found = objective(refit.start)
    assert found.gradient @ direction == pytest.approx(
        slope(lambda x: objective(x).value, refit.start, direction), 1e-4
    )
    for own, nudge in zip(found.surplus, np.eye(9), strict=True):
        expected = slope(
            lambda multipliers: objective.with_multipliers(tuple(multipliers))(refit.start).value,
            np.array(found.multipliers),
            nudge,
        )
        assert own == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("kinds", ["everything", "times"])
def test_the_pymc_model_is_the_penalized_likelihood(kinds):
    alone = bs.Model(read(frame_of()).only("times"), basis=5, pacing=True)
    fit = (alone if kinds == "times" else everything(pacing=True)).fit()
    pymc_model = fit.model.to_pymc()
    names = [rv.name for rv in pymc_model.free_RVs if rv.name.startswith("pacing")]
    assert names == ["pacing_coefficients", "pacing_link", "pacing_shifts"][: 1 if kinds == "times" else 3]
    density, objective = (
        at_chosen_smoothing(compile_density(pymc_model), fit._posterior),
        fit._posterior.objective(),
    )
    for point in fit._refit.start + 0.05 * np.random.default_rng(0).normal(size=(3, fit._structure.size)):
        (value, gradient), expected = density(point), objective(point)
        assert value == pytest.approx(expected.value, rel=1e-9)
        np.testing.assert_allclose(gradient, expected.gradient, atol=1e-9)
        sampled = at_chosen_smoothing(LogDensity.of(fit._posterior), fit._posterior)(point)
        assert sampled[0] == pytest.approx(value, rel=1e-9)
        np.testing.assert_allclose(sampled[1], gradient, atol=1e-9)


def test_without_loadings_pacing_changes_nothing(paced):
    structure, sample, coefficients = paced._structure, paced.model._sample, paced._refit.start.copy()
    structure.of_family(structure.of_parts["loadings"], coefficients)[:] = 0
    plain = structure.with_one_factor(TIMES)
    expected = sample.person_loglik(plain, plain.carried_over(structure, coefficients)[None])
    np.testing.assert_allclose(
        sample.person_loglik(structure, coefficients[None]), expected, rtol=0, atol=1e-7
    )


def test_threads_change_no_bit(paced):
    likelihood, tables = (
        paced.model._sample.likelihood(paced._structure),
        paced._structure.tables(paced._refit.start),
    )
    (one, counts_one), (two, counts_two) = (
        replace(likelihood, threads=threads)(tables) for threads in (1, 2)
    )
    assert (len(likelihood.tasks), one) == (2, two)
    np.testing.assert_equal(tuple(counts_one), tuple(counts_two))
