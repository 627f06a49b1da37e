"""Every method's intervals under a design.

Four copies of a person say no more than the person. So with the copies as a cluster, an interval must be as long as
that of the persons alone, and twice as long as that of independent copies.
"""

import numpy as np
import pytest
from scipy.linalg import hadamard

import bayes_spfa as bs
from bayes_spfa._analysis.populations.design import SurveyDesign, _indicators
from bayes_spfa._analysis.populations.sandwich import design_ratios
from bayes_spfa._pymc import pm
from tests.helpers import ignoring

PERSONS = bs.simulate(252, 6, relation="normal")
COPIES = PERSONS.loc[PERSONS.index.repeat(4)].reset_index(drop=True).assign(w=1.0)
METHODS = {
    "laplace": lambda fit: fit.laplace(),
    "bootstrap": lambda fit: fit.bootstrap(80, workers=1),
    "nuts": lambda fit: fit.sample(200, chains=2, tune=40, workers=1),
}


def model_of(frame, family="baseline", **keys):
    with ignoring(bs.DataWarning):  # of the copies
        return bs.Model(bs.read_data(frame, responses="y_*", times="t_*", **keys), family=family)


def drawn(fit, method):
    with ignoring(bs.ConvergenceWarning):
        return METHODS[method](fit)


def length_ratio(fit, other, names=("difficulty", "typical_time", "time_discrimination")):
    first, second = (
        [table[f"{name}_upper"] - table[f"{name}_lower"] for name in names]
        for table in (fit.items(), other.items())
    )
    return np.median(np.divide(first, second))


@pytest.fixture(scope="module")
def alone():
    return model_of(PERSONS).fit().laplace()


@pytest.fixture(scope="module")
def clustered():
    return model_of(COPIES, cluster="id").fit()


@pytest.mark.parametrize("method", METHODS)
def test_copies_in_a_cluster_count_once(alone, clustered, method):
    assert length_ratio(drawn(clustered, method), alone) == pytest.approx(1, abs=0.15)


def test_independent_copies_count_four_times(alone):
    assert length_ratio(model_of(COPIES).fit().laplace(), alone) == pytest.approx(0.5, abs=0.07)


@pytest.mark.parametrize("method", ["laplace", "bootstrap"])
@pytest.mark.parametrize("replication", ["fay", "jk2"])
def test_replicates_alone_tell_the_design(alone, replication, method):
    pairs, sides = np.divmod(COPIES["id"].to_numpy() - 1, 2)
    changes = hadamard(128)[:, 1 + pairs] / 2 if replication == "fay" else np.eye(126)[:, pairs]
    frame = COPIES.join(
        COPIES[[]].reindex(columns=[f"r{k}" for k in range(len(changes))]).fillna(0)
        + 1
        + (changes * (-1) ** sides).T
    )
    fit = model_of(frame, weight="w", replicate_weights="r[0-9]*", replication=replication).fit()
    assert len(np.unique(fit.model._sample.clusters)) == len(PERSONS)
    assert length_ratio(drawn(fit, method), alone) == pytest.approx(1, abs=0.15)


def test_a_weight_is_no_frequency():
    """Weights of 1 and 7 leave 64% of the persons' information."""
    frame = bs.simulate(1000, 6).assign(w=[1, 7] * 500)
    ratio = length_ratio(model_of(frame, weight="w").fit().laplace(), model_of(frame).fit().laplace())
    assert ratio == pytest.approx(1 / 0.8, abs=0.1)


def test_bounded_curves_stay_feasible():
    data = model_of(COPIES.assign(school=COPIES["id"] % 20), cluster="school").data
    fit = bs.Model(data, scale="uniform", basis=5, monotone="all").fit(starts=1)
    for method in (fit.laplace(40), fit.bootstrap(4, workers=1)):
        for prior in fit._posterior.priors[:2]:
            assert all(
                prior.admits(fit._structure.of_family(prior.family, draw)) for draw in method._ensemble.draws
            )
        masses = np.array([fit._structure.node_masses(draw) for draw in method._ensemble.draws])
        assert masses.min() > -1e-9
        np.testing.assert_allclose(masses.sum(axis=(1, 2)), 1, atol=1e-6)


def test_the_link_error_has_the_design(alone, clustered):
    later = model_of(bs.simulate(500, 6, seed=1)).data
    first, second = (
        bs.Model(later, anchors=fit).fit().population()["mean_link_se"] for fit in (clustered, alone)
    )
    np.testing.assert_allclose(first, second, rtol=0.2)


def test_the_test_of_a_relation_counts_a_cluster_once():
    frame = bs.simulate(252, 6, relation="independent")
    copies = frame.loc[frame.index.repeat(4)]
    once, by_cluster = (
        model.fit().eta2()["p_value"] for model in (model_of(frame), model_of(copies, cluster="id"))
    )
    assert by_cluster == pytest.approx(once, abs=0.02)


def test_loo_is_of_the_chains_own_draws_also_when_saved(clustered, tmp_path):
    fit = drawn(clustered, "nuts")
    fit.save(tmp_path)
    loaded, plain = bs.load(tmp_path), drawn(model_of(COPIES).fit(), "nuts")
    assert loaded.items().equals(fit.items())
    with ignoring(bs.ConvergenceWarning):
        assert length_ratio(fit.model.from_idata(fit.idata), fit) == pytest.approx(1)
    np.testing.assert_allclose(
        *(posterior.idata["log_likelihood"]["loglik"] for posterior in (loaded, plain))
    )


def test_the_ratio_of_a_mean_is_the_root_of_its_design_effect():
    rng = np.random.default_rng(0)
    values = rng.normal(size=200)
    values = ((values - values.mean()) / values.std()).repeat(4)
    draws = rng.normal(0, len(values) ** -0.5, (4000, 1))
    design = SurveyDesign(
        _indicators(np.arange(800) // 4), np.ones(800), np.zeros(800, int), np.ones(800, bool)
    )
    assert design_ratios(draws, -((values - draws) ** 2) / 2, design) == pytest.approx(2, abs=0.1)


@pytest.mark.slow
def test_an_added_slope_counts_a_cluster_once():
    noise, sds = np.random.default_rng(5).normal(0, 0.8, len(PERSONS)), []
    for frame, keys in ((PERSONS, {}), (COPIES, {"cluster": "id"})):
        model, outcome = (
            model_of(frame, **keys),
            (0.6 * frame["true_ability"] + noise[frame["id"] - 1]).to_numpy(),
        )
        with model.to_pymc(likelihood=False) as extended:
            slope, sd = pm.Normal("slope", 0, 2), pm.HalfNormal("sd", 2)

            def term(nodes, slope=slope, sd=sd, outcome=outcome):
                return pm.logp(pm.Normal.dist(slope * nodes, sd), outcome[:, None])

            model.observe(model.person_loglik(extended, {"ability": term}))
        with ignoring(bs.ConvergenceWarning):
            fit = model.sample(500, model=extended, chains=2, workers=1)
        sds.append(fit._extension.arrays["posterior"]["slope"].std().item())
    assert sds[1] / sds[0] == pytest.approx(1, abs=0.2)
    assert any("plain model's would be" in note for note in fit.notes)
