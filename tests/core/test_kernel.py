import numpy as np
import pytest
from scipy.interpolate import BSpline
from scipy.special import logsumexp

from bayes_spfa._basics.quadrature import uniform_rule
from bayes_spfa._basics.splines import basis, integrals, monomials
from bayes_spfa._basics.types import Tables
from bayes_spfa._data import Cells
from bayes_spfa._likelihood import Likelihood, Sample
from bayes_spfa._settings.spec import NAMED_FAMILIES
from bayes_spfa._structure import Quadrature, Structure
from tests.helpers import slope

SIZE = 7


def scipy_basis(x):
    return BSpline.design_matrix(x, (np.arange(SIZE + 4) - 3) / (SIZE - 3), 3).toarray()


def problem(persons, items, nodes, seed=0, spread=1.0):
    rng = np.random.default_rng(seed)
    times, responses = rng.random((persons, items)), rng.integers(3, size=(persons, items)).astype(float)
    times[0, :2] = 0, 1
    for table in (times, responses):
        table[1:][rng.random((persons - 1, items)) < 0.3] = np.nan
        table[-1] = np.nan
    weights = rng.random(nodes)
    tables = Tables(
        spread * rng.normal(-1, size=(items * SIZE, nodes[0])),
        spread * rng.normal(-1, size=(items * 3, nodes[1])),
        weights / weights.sum(),
    )
    cells = Cells.from_dense(times), Cells.from_dense(responses)
    names = tuple(map(str, range(items)))
    structure = Structure(
        names, names, ((0, 1, 2),) * items, frozenset(), NAMED_FAMILIES["spline"], SIZE, False, Quadrature()
    )
    return times, responses, tables, Sample(*cells, rng.random(persons)).likelihood(structure)


def plain_joint(times, responses, tables):
    """The kernel's twin: one person's log-integrand at every pair of nodes."""
    joint = np.log(tables.nodes)
    for item in np.flatnonzero(~np.isnan(times)):
        joint = joint + (scipy_basis(times[[item]]) @ tables.times[item * SIZE : (item + 1) * SIZE]).T
    for item in np.flatnonzero(~np.isnan(responses)):
        joint = joint + tables.responses[3 * item + int(responses[item])]
    return joint


@pytest.mark.parametrize(
    ("persons", "nodes"), [(3, (1, 5)), (131, (21, 21)), (257, (49, 24)), (128, (7, 30))]
)
def test_kernel_is_the_double_integral(persons, nodes):
    times, responses, tables, likelihood = problem(persons, 4, nodes)
    joints = np.array([plain_joint(*person, tables) for person in zip(times, responses, strict=True)])
    expected = logsumexp(joints, axis=(1, 2))
    np.testing.assert_allclose(likelihood.loglik(tables), expected, rtol=0, atol=1e-12)
    posterior = np.exp(joints - expected[:, None, None])
    found = likelihood.posteriors(tables)
    np.testing.assert_allclose(found.margins[0], posterior.sum(axis=2), atol=1e-13)
    np.testing.assert_allclose(found.margins[1], posterior.sum(axis=1), atol=1e-13)


@pytest.mark.parametrize("which", Tables._fields[:3])
def test_counts_are_the_derivatives(which):
    *_, tables, likelihood = problem(200, 4, (26, 9))
    table = getattr(tables, which)
    direction = np.random.default_rng(1).normal(size=table.shape) * np.abs(table).mean()
    expected = slope(lambda values: likelihood(tables._replace(**{which: values}))[0], table, direction)
    assert np.vdot(getattr(likelihood(tables)[1], which), direction) == pytest.approx(expected, rel=1e-6)


def test_a_thousand_items_do_not_underflow():
    times, responses, tables, likelihood = problem(4, 1000, (24, 24), spread=5)
    expected = [logsumexp(plain_joint(*person, tables)) for person in zip(times, responses, strict=True)]
    assert min(expected) < -5000
    np.testing.assert_allclose(likelihood.loglik(tables), expected, rtol=1e-12, atol=1e-12)
    assert all(np.isfinite(counts).all() for counts in likelihood(tables)[1][:3])


def test_single_precision_agrees_to_its_rounding():
    *_, tables, likelihood = problem(300, 12, (21, 30))
    single = likelihood.in_single_precision()
    np.testing.assert_allclose(single.loglik(tables), likelihood.loglik(tables), rtol=0, atol=2e-5)
    rounded, exact = single(tables)[1], likelihood(tables)[1]
    for name in ("times", "responses", "nodes"):
        np.testing.assert_allclose(getattr(rounded, name), getattr(exact, name), rtol=2e-5, atol=1e-9)


def test_a_pass_leaves_the_callers_subnormal_numbers_alone():
    *_, tables, likelihood = problem(5, 4, (9, 9))
    likelihood.in_single_precision().loglik(tables)
    assert np.finfo(float).tiny / 4 * 4 == np.finfo(float).tiny > 0


def test_nan_in_a_table_is_not_swallowed():
    *_, tables, likelihood = problem(5, 4, (9, 9))
    tables.times[:, 3] = np.nan
    assert np.isnan(likelihood.loglik(tables)[0])


@pytest.mark.parametrize("chunks", [2, 5])
def test_threads_change_no_bit(chunks):
    tables = problem(9, 4, (24, 24))[2]
    parts = tuple(problem(150, 4, (24, 24), seed)[3].tasks[0] for seed in range(chunks))
    (one, counts_one), (two, counts_two) = (Likelihood(parts, (), threads)(tables) for threads in (1, 2))
    assert one == two
    np.testing.assert_equal(tuple(counts_one), tuple(counts_two))


def test_basis_integrals_and_monomials():
    x = np.linspace(0, 1, 2001)
    np.testing.assert_allclose(basis(x, SIZE), scipy_basis(x), atol=1e-14)
    np.testing.assert_allclose(np.trapezoid(basis(x, SIZE), x, axis=0), integrals(SIZE), atol=1e-6)
    outside = np.array([-0.7, 0.3, 1.9])
    np.testing.assert_allclose(
        basis(outside, SIZE) @ monomials(SIZE).T, np.vander(outside, 3, True), atol=1e-12
    )


def test_projected_scores_give_exact_normal_moments():
    rule = uniform_rule(24)
    assert rule.masses @ rule.square == pytest.approx(1, abs=1e-10)
    assert rule.masses @ (rule.uniform * rule.score) == pytest.approx(1 / (2 * np.sqrt(np.pi)), abs=1e-10)
