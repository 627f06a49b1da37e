"""The PyMC model."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt

from bayes_spfa._analysis.quantities import Reported
from bayes_spfa._basics.errors import InputError
from bayes_spfa._basics.types import Array
from bayes_spfa._bayes.extension import POTENTIAL
from bayes_spfa._bayes.posterior import Posterior
from bayes_spfa._families.hierarchy import Layer
from bayes_spfa._families.hyperprior import LEAST_SD, PARAMETER, SDS
from bayes_spfa._families.priors import Prior
from bayes_spfa._pymc import pm
from bayes_spfa._pymc.likelihood import person_loglik, weighted_sum
from bayes_spfa._pymc.ops import Call, scalar
from bayes_spfa._pymc.printing import ReadableModel, named
from bayes_spfa._pymc.variables import PERSON, tensors_of, variable_of

PriorMaker = Callable[[str, tuple[str, ...]], Any]


def build_model(
    posterior: Posterior,
    reported: Reported,
    persons: Array,
    priors: Mapping[str, PriorMaker],
    with_likelihood: bool,
) -> Any:
    """A random variable per family, the quantities derived from them, and the marginal likelihood as a Potential."""
    structure = posterior.structure
    labels = [family.label for family in structure.families]
    if unknown := sorted(set(priors) - set(labels)):
        raise InputError(f"No prior is called {unknown[0]!r}. This model has: {', '.join(labels)}.")
    coords = {PERSON: persons} | reported.coords
    for prior in posterior.priors:
        listed = prior.family.coordinates | prior.coordinates
        coords |= dict(zip(reported.dims(listed), listed.values(), strict=True))
    with ReadableModel(coords=coords) as model:
        model.describe_by(posterior, reported)
        log_factors = _log_factors(posterior, model)
        for prior in posterior.pools_first:
            family, dims = prior.family, reported.dims(prior.family.coordinates)
            if family.label in priors:
                priors[family.label](family.label, dims)
                continue
            factors = log_factors[np.append(posterior.hyperparameters[prior], -1)]
            pool, layer = structure.layers.get(family, (None, None))
            shared, estimate = pool and variable_of(pool, model), structure.of_family(family, posterior.start)
            variable = _random_walk(prior, estimate, factors, layer, shared, reported.dims(prior.coordinates))
            if not prior.OF_COEFFICIENTS:
                pm.Deterministic(family.label, _Unconstrain(prior).backward(variable), dims=dims)
        for quantities in reported.differentiable():
            tensors = tensors_of(quantities, reported, posterior.start, model)
            for (name, dims), tensor in zip(quantities.dims.items(), tensors, strict=True):
                if name not in model.named_vars:  # a replaced prior may have taken it
                    pm.Deterministic(name, tensor, dims=dims)
        if with_likelihood:
            loglik = person_loglik(posterior, reported, model, {})
            pm.Potential(POTENTIAL, weighted_sum(loglik, posterior.sample.weights))
    return model


def _log_factors(posterior: Posterior, model: Any) -> Any:
    """Makes the variable of the random σ. Returns the logs of the factors by which they multiply their λ, and a 0."""
    if not (hyperprior := posterior.hyperprior).parameters:
        return pt.zeros(1, "float64")
    model.add_coord(PARAMETER, hyperprior.parameters)
    chosen = np.exp(posterior.chosen_log_sds)
    sds = pm.Gamma(SDS, hyperprior.shapes, 1 / hyperprior.scales, shape=len(chosen), dims=PARAMETER)
    return pt.concatenate([pt.log((chosen**2 + LEAST_SD**2) / (sds**2 + LEAST_SD**2)), np.zeros(1)])


def _random_walk(
    prior: Prior, estimate: Array, factors: Any, layer: Layer | None, shared: Any, dims: tuple[str, ...]
) -> Any:
    """One variable for the whole batch. ``factors`` are the prior's log factors and a spare 0, so that they are never
    empty. ``shared`` is the variable of the pool on which a ``layer`` hangs."""
    shape, count = prior.shape, len(prior.random) + 1
    start = prior.variable(prior.free(estimate)).reshape(shape)
    shared = shared if layer else pt.constant(np.zeros(1))
    shared_shape = shared.type.shape

    def means(shared: Array) -> Array | float:
        return layer.means(shared).reshape(len(estimate), -1) if layer else 0.0

    def log_prior(values: Array, factors: Array, shared: Array) -> tuple[float, Array, Array, Array]:
        values = values.reshape(len(estimate), -1)
        log_density, gradient, by_factors = prior.evaluate(values - means(shared), factors[:-1])
        by_shared = -layer.gathered(gradient.ravel()) if layer else np.zeros(1)
        return log_density if prior.admits(values) else -np.inf, gradient, np.append(by_factors, 0), by_shared

    def logp(values: Any, start: Any, factors: Any, shared: Any) -> Any:
        return scalar(
            log_prior, *map(pt.specify_shape, (values, factors, shared), (shape, (count,), shared_shape))
        )

    def random(
        start: Array, factors: Array, shared: Array, rng: np.random.Generator, size: Any = None
    ) -> Array:
        size = np.broadcast_shapes(size or (), factors.shape[:-1], shared.shape[:-1])
        rows = (np.broadcast_to(a, (*size, a.shape[-1])).reshape(-1, a.shape[-1]) for a in (factors, shared))
        draws = [prior.draw(rng, factors[:-1], means(shared)) for factors, shared in zip(*rows, strict=True)]
        return np.reshape(draws, (*size, *shape))

    axes = ",".join(f"d{k}" for k in range(len(shape)))
    shared_start = pytensor.shared(start, f"_{prior.name}_start", shape=shape)  # a constant would be printed
    variable = pm.CustomDist(
        prior.name,
        shared_start,
        factors,
        shared,
        logp=logp,
        random=random,
        support_point=lambda rv, size, start, factors, shared: start,
        signature=f"({axes}),(factors),(shared)->({axes})",
        class_name=named(prior.family)[0],
        dims=dims,
        default_transform=_Unconstrain(prior) if prior.truncated else None,
    )
    type(variable.owner.op).is_bayes_spfa_prior = True  # the class is this variable's own
    return variable


class _Unconstrain(pm.logprob.transforms.Transform):  # type: ignore[name-defined]
    """A prior's map. PyMC's forward direction is the map's inverse."""

    def __init__(self, prior: Prior) -> None:
        bounds, shape, count = prior.map, prior.family.labelled_shape, len(prior.family.names)

        def constrain(free: Array) -> tuple[Array, float]:
            return bounds.forward(free.reshape(count, -1))

        def backward(*arrays: Array) -> list[Array]:
            _, values, _, by_values, by_jacobian = arrays
            values, by_values = values.reshape(count, -1), by_values.reshape(count, -1)
            return [bounds.backward(values, by_values, float(by_jacobian))]

        def unconstrain(values: Array) -> list[Array]:
            return [bounds.inverse(values.reshape(count, -1))]

        self.name, self._free_shape = bounds.name, bounds.free_shape(shape)
        self._constrain: Any = Call(constrain, (shape, ()), backward)
        self._unconstrain = Call(unconstrain, (self._free_shape,))

    def forward(self, value: Any, *inputs: Any) -> Any:
        return self._unconstrain(value)

    def backward(self, value: Any, *inputs: Any) -> Any:
        return self._constrain(pt.specify_shape(value, self._free_shape))[0]

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return self._constrain(pt.specify_shape(value, self._free_shape))[1]
