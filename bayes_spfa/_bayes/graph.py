"""The PyMC model."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt

from bayes_spfa._basics.errors import InputError
from bayes_spfa._basics.types import Array, Tables
from bayes_spfa._bayes.compat import quiet_import
from bayes_spfa._bayes.ops import Call, scalar
from bayes_spfa._bayes.posterior import Posterior
from bayes_spfa._families import Family
from bayes_spfa._families.hierarchy import Layer
from bayes_spfa._families.priors import Prior
from bayes_spfa._structure import Structure

pm = quiet_import("pymc")

PriorMaker = Callable[[str, tuple[str, ...]], Any]


def build_model(posterior: Posterior, priors: Mapping[str, PriorMaker], with_likelihood: bool) -> Any:
    """A random variable per family, and the marginal likelihood as the Potential ``loglik``."""
    structure = posterior.structure
    labels = [family.label for family in structure.families]
    if unknown := sorted(set(priors) - set(labels)):
        raise InputError(f"No prior is called {unknown[0]!r}. This model has: {', '.join(labels)}.")
    coords: dict[str, Any] = {}
    for prior in posterior.priors:
        coords |= prior.family.coordinates | prior.coordinates
    with pm.Model(coords=coords) as model:
        hyperprior = posterior.hyperprior
        factors = {
            role: pm.LogNormal(name, mean, hyperprior.sd) / np.exp(mean)
            for role, name, mean in zip(hyperprior.roles, hyperprior.names, hyperprior.mean, strict=True)
        }
        for prior in posterior.pools_first:
            family = prior.family
            if family.label in priors:
                priors[family.label](family.label, tuple(family.coordinates))
                continue
            factor = factors[family.role] if posterior.has_random_smoothing(prior) else None
            pool, layer = structure.layers.get(family, (None, None))
            shared = pool and _variable(pool, model)
            _random_walk(prior, structure.of_family(family, posterior.start), factor, layer, shared)
        if with_likelihood:
            pm.Potential("loglik", _weighted_loglik(posterior, model))
    return model


def person_loglik(posterior: Posterior, model: Any) -> Any:
    """Every person's unweighted log-likelihood, as a differentiable tensor."""
    structure, count = posterior.structure, len(posterior.sample.weights)
    likelihood = posterior.sample.likelihood(structure, persons=np.arange(count), shareable=False)

    def logliks(*batches: Array) -> list[Array]:
        return [likelihood.loglik(_evaluate(structure, batches)[0])]

    def backward(*arrays: Array) -> list[Array]:
        """The derivatives of any weighted sum over persons are one more pass."""
        *batches, _, weights = arrays
        tables, gradients = _evaluate(structure, batches)
        return gradients(likelihood.evaluate(tables, weights=weights).counts)

    return Call(logliks, ((count,),), backward)(*_coefficients(structure, model))


def _weighted_loglik(posterior: Posterior, model: Any) -> Any:
    structure = posterior.structure
    likelihood = posterior.sample.likelihood(structure, shareable=False)

    def loglik(*batches: Array) -> list[Any]:
        tables, gradients = _evaluate(structure, batches)
        total, counts = likelihood(tables)
        return [total, *gradients(counts)]

    return scalar(loglik, *_coefficients(structure, model))


def _evaluate(
    structure: Structure, batches: Iterable[Array]
) -> tuple[Tables, Callable[[Tables], list[Array]]]:
    """`Structure.evaluate`, of arrays in the shapes of the variables."""
    pairs = zip(structure.families, batches, strict=True)
    return structure.evaluate(batch.reshape(-1, family.size) for family, batch in pairs)


def _coefficients(structure: Structure, model: Any) -> list[Any]:
    """Each family's variable."""
    return [_variable(family, model) for family in structure.families]


def _variable(family: Family, model: Any) -> Any:
    if family.label not in model.named_vars:
        raise InputError(
            f"The PyMC model has no variable {family.label!r}. A replaced prior must keep that name."
        )
    return pt.specify_shape(model[family.label], family.labelled_shape)


def _random_walk(prior: Prior, estimate: Array, factor: Any, layer: Layer | None, shared: Any) -> None:
    """One variable for the whole batch. ``factor`` multiplies the smoothing parameter, if that is random, and
    ``shared`` is the variable of the pool on which a ``layer`` hangs."""
    family, shape, is_random = prior.family, prior.shape, factor is not None
    start = prior.variable(prior.free(estimate)).reshape(shape)
    shared = shared if layer else pt.constant(np.zeros(1))
    shared_shape = shared.type.shape

    def means(shared: Array) -> Array | float:
        return layer.means(shared).reshape(len(estimate), -1) if layer else 0.0

    def log_prior(values: Array, factor: Array, shared: Array) -> tuple[float, Array, float, Array]:
        values = values.reshape(len(estimate), -1)
        log_density, gradient, by_factor = prior.evaluate(
            values - means(shared), float(factor) if is_random else None
        )
        by_shared = -layer.gathered(gradient.ravel()) if layer else np.zeros(1)
        return log_density if prior.admits(values) else -np.inf, gradient, by_factor, by_shared

    def logp(values: Any, start: Any, factor: Any, shared: Any) -> Any:
        return scalar(
            log_prior, pt.specify_shape(values, shape), factor, pt.specify_shape(shared, shared_shape)
        )

    def random(
        start: Array, factor: Array, shared: Array, rng: np.random.Generator, size: Any = None
    ) -> Array:
        factors = np.broadcast_to(factor, size or ())
        pairs = zip(
            factors.ravel(),
            np.broadcast_to(shared, (*factors.shape, *shared_shape)).reshape(factors.size, -1),
            strict=True,
        )
        draws = [
            prior.draw(rng, float(factor) if is_random else None, means(shared)) for factor, shared in pairs
        ]
        return np.reshape(draws, (*factors.shape, *shape))

    axes = ",".join(f"d{k}" for k in range(len(shape)))
    shared_start = pytensor.shared(start, f"_{prior.name}_start", shape=shape)  # a constant would be printed
    variable = pm.CustomDist(
        prior.name,
        shared_start,
        factor if is_random else pt.constant(1.0, dtype="float64"),
        shared,
        logp=logp,
        random=random,
        support_point=lambda rv, size, start, factor, shared: start,
        signature=f"({axes}),(),(shared)->({axes})",
        class_name="RandomWalk",
        dims=tuple(prior.coordinates),
        default_transform=_Unconstrain(prior) if prior.truncated else None,
    )
    if not prior.OF_COEFFICIENTS:
        pm.Deterministic(family.label, _Unconstrain(prior).backward(variable), dims=tuple(family.coordinates))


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
