import numpy as np
import pytest

import bayes_spfa as bs
from bayes_spfa._pml.resampling import assign_folds
from tests.helpers import frame_of, read, small_model


def test_risk_is_the_held_out_loglik_on_shared_folds():
    fit = small_model(family="baseline").fit(starts=1)
    folds, loglik = assign_folds(np.arange(300), 3, 4), np.empty(300)
    for fold in range(3):
        part = small_model(
            read(frame_of().assign(w=1.0 * (folds != fold)), weight="w"), family="baseline"
        ).fit(starts=1)
        loglik[folds == fold] = fit.model._sample.person_loglik(part._structure, part._ensemble.draws)[
            0, folds == fold
        ]
    table = bs.compare({"one": fit, "same": fit}, folds=3, seed=4)
    assert table["risk"].to_numpy() == pytest.approx(-loglik.mean(), abs=2e-3)
    assert (table[["difference", "difference_se"]] == 0).all(axis=None)


def test_the_true_shape_wins():
    data = read(bs.simulate(1500, 6))
    fits = {
        name: small_model(data, family=name, smoothing="auto", basis=9).fit(starts=1)
        for name in ("baseline", "spline")
    }
    table = bs.compare(fits)
    assert list(table.index) == ["spline", "baseline"]
    assert table.loc["baseline", "difference"] > 3 * table.loc["baseline", "difference_se"] > 0


def test_units_and_column_order_do_not_make_data_different(pml):
    frame = frame_of().iloc[:, ::-1].copy()
    frame[frame.filter(like="t_Q").columns] *= 1000
    other = small_model(read(frame, time_unit="ms"), monotone=["Q01"]).fit(starts=2)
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
