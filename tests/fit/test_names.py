"""One thing has one name, in every call and table."""

import inspect
from functools import partial

import pytest
import xarray as xr
from numpy.testing import assert_allclose

import bayes_spfa as bs
from tests.helpers import frame_of


def test_no_signature_has_a_second_name_for_a_factor_or_for_draws():
    calls = [getattr(bs.plots, name) for name in bs.plots.__all__]
    for kind in (bs.Data, bs.Model, bs.Fit):
        calls += [call for name, call in inspect.getmembers(kind, inspect.isfunction) if name[0] != "_"]
    names = {name for call in calls for name in inspect.signature(call).parameters}
    assert {"factor", "draws"} <= names
    assert not names & {"given", "replicates", "count", "n"}


def test_plausible_values_take_the_persons_and_then_the_draws(pml):
    new = frame_of()[:5]
    values = pml.plausible_values(new, 3)
    assert values.shape == (5, 6)
    assert values.equals(pml.plausible_values(new=new, draws=3))
    with pytest.raises(bs.InputError, match="draws must be a whole number of at least 1, not 0"):
        pml.plausible_values(draws=0)
    with pytest.raises(bs.InputError, match=r"not 3\. Give a number by its keyword"):
        pml.plausible_values(3, new)


@pytest.mark.parametrize(
    ("method", "arguments"),
    [
        *((name, {}) for name in ("scores", "log_likelihood", "plausible_values", "effort")),
        *((name, {}) for name in ("person_fit", "residuals", "rushing")),
        ("preknowledge", {"items": "Q01"}),
        ("classify", {"cut": 0.0}),
    ],
)
def test_new_persons_are_passed_the_same_way(pml, method, arguments, tmp_path):
    call, frame = partial(getattr(pml, method), **arguments), frame_of()[:5]
    frame.to_parquet(path := tmp_path / "new.parquet")
    expected, data = call(new=frame), pml.data.read_new(new=frame)
    assert list(expected.index) == list(frame["id"])
    for same in (call(new=path), call(new=data), call(new=frame.rename(columns={"id": "who"}), id="who")):
        assert same.equals(expected)
    with pytest.raises(bs.InputError, match="Pass the file or DataFrame itself"):
        call(new=data, id="who")


def test_persons_are_counted_as_n(pml):
    for table in (pml.residual_correlations(), pml.observed_proportions()):
        assert 10 < table["n"].max() <= pml.data.n_persons


def test_time_curves_in_seconds(fits):
    for fit in fits.values():
        rescaled, seconds = fit.time_curves(), fit.time_curves(scale="seconds")
        expected = 10 ** (rescaled["low"] + rescaled * (rescaled["high"] - rescaled["low"]))
        xr.testing.assert_allclose(seconds, expected.transpose("item", "slowness"))
        assert seconds.attrs == rescaled.attrs
    fit = fits["pml"]
    medians = fit.data.describe()["times"]["median_seconds"]
    assert_allclose(fit.time_curves([0], scale="seconds")["estimate"].squeeze(), medians, rtol=0.15)
    with pytest.raises(bs.InputError, match="scale must be one of 'rescaled', 'seconds', not 'ms'"):
        fit.time_curves(scale="ms")


def test_coefficients_are_the_penalized_estimate_of_a_posterior_too(pml, posterior):
    xr.testing.assert_identical(posterior.coefficients, pml.coefficients)
