from dataclasses import replace

import numpy as np
import pytest

import bayes_spfa as bs
from bayes_spfa._bayes.compat import quiet_import
from bayes_spfa._pml.resampling import assign_folds
from tests.helpers import frame_of, ignoring, optimism_error, read, small_model


def test_risk_is_the_held_out_loglik_on_shared_folds():
    fit = small_model(family="baseline").fit(starts=1)
    folds, loglik = assign_folds(np.arange(300), 3, 4), np.empty(300)
    for fold in range(3):
        others = replace(fit.data, weights=1.0 * (folds != fold))  # on the same ranges of the times
        part, held = small_model(others, family="baseline").fit(starts=1), folds == fold
        loglik[held] = fit.model._sample.person_loglik(part._structure, part._ensemble.draws)[0, held]
    table = bs.compare({"one": fit, "same": fit}, folds=3, seed=4)
    assert table["risk"].to_numpy() == pytest.approx(-loglik.mean(), abs=2e-3)
    assert (table[["difference", "difference_se"]] == 0).all(axis=None)


def test_the_true_shape_wins():
    data = read(bs.simulate(1500, 6))
    fits = {name: small_model(data, family=name, basis=9).fit(starts=1) for name in ("baseline", "spline")}
    table = bs.compare(fits)
    assert list(table.index) == ["spline", "baseline"]
    assert table.loc["baseline", "difference"] > 3 * table.loc["baseline", "difference_se"] > 0


def test_units_and_column_order_do_not_make_data_different(pml):
    frame = frame_of().iloc[:, ::-1].copy()
    frame[frame.filter(like="t_Q").columns] *= 1000
    other = small_model(read(frame, time_unit="ms")).fit()
    assert bs.compare({"s": pml, "ms": other})["difference"].max() < 1e-4


@pytest.mark.parametrize(
    ("data", "reason"),
    [
        (lambda: read(frame_of()[:200]), "300 and 200 persons"),
        (lambda: read(frame_of(), drop_times=["Q03"]), "only one has the times of 'Q03'"),
        (lambda: read(frame_of(), trim=0.02), "their times differ"),
        (lambda: read(frame_of().assign(w=np.arange(300) + 1), weight="w"), "weights differ"),
    ],
)
def test_fits_to_different_data_are_refused(pml, data, reason):
    with pytest.raises(bs.InputError, match=reason):
        bs.compare({"a": pml, "b": small_model(data(), family="baseline").fit(starts=1)})


@pytest.fixture(scope="module")
def weighted_and_repeated():
    """Posteriors of persons with the weights 1 and 2, and of the same persons with the second kind listed twice."""
    frame = frame_of(400).assign(w=1 + np.arange(400) % 2)
    repeated = frame.loc[frame.index.repeat(frame["w"])].assign(id=range(600))
    with ignoring(bs.ConvergenceWarning, bs.DataWarning):
        return [
            small_model(data, family="baseline").sample(400, chains=1, target_accept=0.8)
            for data in (read(frame, weight="w"), read(repeated))
        ]


@pytest.mark.filterwarnings("ignore::bayes_spfa.ConvergenceWarning")
def test_weighted_loo_is_that_of_repeated_rows_but_for_its_optimism(weighted_and_repeated):
    weighted, repeated = (bs.compare({"fit": fit}).iloc[0] for fit in weighted_and_repeated)
    assert weighted["criterion"] == "loo"
    assert weighted["risk"] == pytest.approx(-weighted["elpd_loo"] / 400)
    # The risk is the in-sample one plus the optimism: the parameters per person, times the weights' design effect.
    fit = weighted_and_repeated[0]
    optimism, size = weighted["risk"] + fit.loglik / 400, fit._structure.size
    assert optimism == pytest.approx((10 / 9) * size / 400, rel=3 * optimism_error(fit))
    assert repeated["risk"] + fit.loglik / 400 == pytest.approx(size / 600, rel=3 * optimism_error(fit))


@pytest.mark.filterwarnings("ignore::bayes_spfa.ConvergenceWarning")
def test_loo_is_arvizs(weighted_and_repeated):
    fit = weighted_and_repeated[0]
    with ignoring(UserWarning):
        theirs = quiet_import("arviz").loo(fit.idata)
    elpd = theirs.elpd if hasattr(theirs, "elpd") else theirs.elpd_loo
    assert bs.compare({"fit": fit})["elpd_loo"].item() == pytest.approx(elpd, abs=0.02)


def test_weighted_checks_observe_what_repeated_rows_do(weighted_and_repeated):
    weighted, repeated = (fit.checks() for fit in weighted_and_repeated)
    for name in ("residuals", "categories", "total_score"):
        np.testing.assert_allclose(weighted[name]["observed"], repeated[name]["observed"], atol=1e-9)
        spread = (weighted[name]["upper"] - weighted[name]["lower"]) / 3.29
        assert ((weighted[name]["expected"] - repeated[name]["expected"]).abs() < spread / 2 + 1e-3).all()
    moments = [own["times"].query("statistic in ['mean', 'sd']")["observed"] for own in (weighted, repeated)]
    assert len(moments[0]) == 8
    np.testing.assert_allclose(*moments, atol=1e-9)
