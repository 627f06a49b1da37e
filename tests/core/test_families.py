import numpy as np
import pytest

from bayes_spfa._basics.quadrature import gauss_legendre
from bayes_spfa._basics.splines import basis, centred_cumulator, cumulator
from bayes_spfa._families import ABILITY, SLOWNESS
from bayes_spfa._pml.objective import NO_MULTIPLIERS, Objective
from bayes_spfa._view.association import eta2
from tests.helpers import UNIFORM_SMOOTHING, frame_of, read, slope, small_model, small_uniform_model

FAMILIES = ["spline", "baseline", "updated", {"responses": "2pl"}, {"times": "lognormal", "latent": "normal"}]
FAMILIES += [{"responses": name} for name in ("rasch", "3pl", "gpcm", "graded")]


def somewhere(structure, seed):
    """Random feasible coefficients."""
    rng, parts = np.random.default_rng(seed), []
    for family in structure.families:
        size = 0.3 if family.penalties else 1e-4 if family.role == "times" else 0.01
        values = family.neutral + size * rng.uniform(-1, 1, (len(family.names), family.size))
        rows, targets = family.equalities
        if len(rows):
            values -= np.linalg.lstsq(rows, rows @ values[0] - targets)[0]
        parts.append(np.where(family.nonnegative, np.abs(values), values))
    return np.concatenate(parts, axis=None)


@pytest.mark.parametrize("scale", ["uniform", "normal"])
@pytest.mark.parametrize("family", FAMILIES, ids=str)
def test_gradient_of_every_family(family, scale):
    model = small_model(family=family, monotone=["Q01", "Q02"], scale=scale)
    weights = dict.fromkeys(model._structure.smoothing_names, 0.01) | UNIFORM_SMOOTHING
    objective = Objective.of(
        model._structure, model._sample, weights, (0.1, 0.02, 0, -0.05, -0.1, 0, 0.03, -0.02, 0)
    )
    rng = np.random.default_rng(0)
    point = somewhere(model._structure, 0)
    for place in model._structure.slices:
        direction = np.zeros(len(point))
        direction[place] = rng.normal(size=place.stop - place.start)
        expected = slope(lambda x: objective(x).value, point, direction, 1e-7)
        assert objective(point).gradient @ direction == pytest.approx(expected, rel=1e-5, abs=2e-5)


@pytest.mark.parametrize(
    ("name", "scale", "trim"),
    [("spline", "uniform", 0), ("spline", "normal", 0)]
    + [(name, "auto", trim) for name in ("baseline", "updated") for trim in (0, 0.02)],
)
def test_information_is_the_m_step_hessian_at_expected_counts(name, scale, trim):
    data = read(frame_of(), trim=trim, category_scores={"Q02": [1, 0, 1]})
    structure = small_model(data, family=name, monotone=["Q01", "Q02"], scale=scale)._structure
    rng = np.random.default_rng(1)
    for family, values in structure.split(somewhere(structure, 1)):
        grid = structure.grid_of(family)
        if family is structure.latent and scale == "uniform":
            continue  # its information is floored on purpose
        if family in structure.further:
            continue  # a pool has no table
        if family is structure.latent:
            weights = family.table(values, grid)
            counts = np.ones(weights.shape)

            def gradient(x, family=family, grid=grid, weights=weights):
                return family.evaluate(x, grid).gradient(weights / family.table(x, grid))
        else:
            counts = family.outcomes.features.T @ family.probabilities(values, grid) * grid.masses

            def gradient(x, family=family, grid=grid, counts=counts):
                return family.evaluate(x, grid).gradient(counts)

        direction = rng.normal(size=values.shape)
        found = (family.information(values, grid, counts) @ direction[..., None])[..., 0]
        np.testing.assert_allclose(found, -slope(gradient, values, direction), rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("family", FAMILIES[:3])
def test_densities_integrate_to_one(family, seed):
    structure = small_model(family=family, quadrature=96, scale="uniform")._structure
    point, (nodes, weights) = somewhere(structure, seed), gauss_legendre(8, 90)
    for items, values in structure.items_of(point, SLOWNESS):
        low, high = items.support
        density = np.exp(
            basis(low + (high - low) * nodes, 6) @ items.table(values, structure.grid[0])[..., 30:66]
        )
        np.testing.assert_allclose((high - low) * weights @ density, 1, atol=1e-6)
    for items, values in structure.items_of(point, ABILITY):
        np.testing.assert_allclose(np.exp(items.table(values, structure.grid[1])).sum(axis=1), 1, atol=1e-12)
    assert structure.node_masses(point).sum() == pytest.approx(1, abs=1e-7)


@pytest.mark.parametrize("penalty", ["software", "printed"])
def test_roughness_and_side_conditions_in_the_papers_coordinates(penalty):
    structure = small_uniform_model(penalty=penalty)._structure
    for family, values in structure.split(somewhere(structure, 2)):
        own = values[0].reshape(family.shape)
        if family.role == "copula":
            expected = (np.diff(own, 2, 0) ** 2).sum() + (np.diff(own, 2, 1) ** 2).sum()
        else:
            rows = (centred_cumulator if family.role == "times" else cumulator)(family.rows) @ own
            alpha, b, middle = rows[:, 0], rows[:, 1:] @ centred_cumulator(6).T, basis(np.array([0.5]), 6)[0]
            np.testing.assert_allclose(b @ middle, 0, atol=1e-14)
            expected = (np.diff(b, 2, 1) ** 2).sum()
            if family.role == "times":
                np.testing.assert_allclose([middle @ alpha, *(middle @ b)], 0, atol=1e-14)
                down, across = np.diff(b, 2, 0), np.diff(b, 2, 1)
                if penalty == "software":
                    down, across = np.diff(down, 1, 1), np.diff(across, 1, 0)
                expected = (np.diff(alpha, 2) ** 2).sum() + (down**2).sum() + (across**2).sum()
        assert values[0] @ family.penalties[family.role] @ values[0] == pytest.approx(expected)


@pytest.mark.parametrize("factor", [SLOWNESS, ABILITY])
@pytest.mark.parametrize(
    ("model", "settings"),
    [
        (small_model, {"monotone": "none", "basis": 5}),
        (small_model, {"family": "baseline"}),
        (small_uniform_model, {}),
    ],
    ids=["normal", "baseline", "uniform"],
)
def test_a_mirror_image_fits_as_well_and_is_turned_back(model, settings, factor):
    fit = model(**settings).fit(starts=1)
    structure, best = fit._structure, fit._refit.start
    image = np.concatenate([f.mirrored(values, factor) for f, values in structure.split(best)], axis=None)
    assert np.abs(image - best).max() > 0.1
    # The multiplier that holds a factor's mean would have to change its sign too.
    objective = fit._refit.objective().with_multipliers(NO_MULTIPLIERS)
    assert objective(image).value == pytest.approx(fit.penalized_loglik, abs=1e-8)
    np.testing.assert_allclose(structure.oriented(image), best, atol=1e-12)


def test_normal_eta2_is_the_squared_correlation():
    structure = small_model(family="baseline", quadrature=48)._structure
    point = somewhere(structure, 0)
    point[-1] = np.arctanh(0.6)
    assert eta2(structure, point) == pytest.approx(0.36, abs=1e-4)


@pytest.mark.parametrize("scale", ["uniform", "normal"])
@pytest.mark.parametrize("family", FAMILIES[:3])
def test_monotone_variables_never_fall(family, scale):
    structure = small_model(family=family, monotone="all", scale=scale)._structure
    point = somewhere(structure, 3)
    for factor in (SLOWNESS, ABILITY):
        means = structure.moments(point, factor, structure.grid[factor])[0][:, 4:-4]
        assert (np.diff(means) > -1e-12).all()
