"""The PyMC model."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt

from bayes_spfa._basics.errors import InputError
from bayes_spfa._basics.types import Array
from bayes_spfa._bayes.compat import quiet_import
from bayes_spfa._bayes.ops import Compiled, FamilyTable, MarginalLoglik
from bayes_spfa._bayes.posterior import HYPERPRIOR_SD, NO_FOLDS, Posterior
from bayes_spfa._families import Family
from bayes_spfa._families.priors import Prior
from bayes_spfa._structure.batches import ROLES

pm = quiet_import("pymc")

PriorMaker = Callable[[str, tuple[str, ...]], Any]


def build_model(posterior: Posterior, priors: Mapping[str, PriorMaker], with_likelihood: bool) -> Any:
    """A random variable per family, and the marginal likelihood as the Potential ``loglik``."""
    structure = posterior.structure
    labels = [family.label for family in structure.families]
    if unknown := sorted(set(priors) - set(labels)):
        raise InputError(f"No prior is called {unknown[0]!r}. This model has: {', '.join(labels)}.")
    named = [family.coordinates for family in structure.families] + [p.coordinates for p in posterior.priors]
    coords = {dim: labels for own in named for dim, labels in own.items()}
    with pm.Model(coords=coords) as model:
        factors = {}
        for part in posterior.random_roles:
            centre = posterior.smoothing[part]
            parameter = pm.LogNormal(
                f"smoothing_{part}", _data(np.log(centre), f"log_centre_{part}"), HYPERPRIOR_SD
            )
            factors[part] = parameter / _data(centre, f"centre_{part}")
        for prior, (family, values) in zip(posterior.priors, structure.split(posterior.start), strict=True):
            if family.label in priors:
                priors[family.label](family.label, tuple(family.coordinates))
            else:
                _random_walk(
                    prior, values, factors[family.role] if posterior.has_random_smoothing(prior) else None
                )
        tables = [_table(family, model, structure.grid_of(family), "") for family in structure.of_rows]
        if structure.held_axes:
            pm.Potential(NO_FOLDS, pt.zeros(()))
        if with_likelihood:
            persons = np.flatnonzero(posterior.sample.weights)
            pm.Potential("loglik", _loglik(posterior, model, tables, persons)[0])
    return model


def person_loglik(posterior: Posterior, model: Any) -> Any:
    """Every person's unweighted log-likelihood, as a differentiable tensor."""
    structure, persons = posterior.structure, np.arange(len(posterior.sample.weights))
    tables = [_table(family, model, structure.grid_of(family), "person_") for family in structure.of_rows]
    return _loglik(posterior, model, tables, persons, "person_")[1]


def _data(value: Any, name: str, *, fixed_shape: bool = False) -> Any:
    """Shared, because large constants defeat Numba's cache."""
    array = np.array(value, order="C")
    return pytensor.shared(array, name=f"_{name}", shape=array.shape if fixed_shape else (None,) * array.ndim)


def _loglik(
    posterior: Posterior,
    model: Any,
    item_tables: list[Any],
    persons: Array,
    prefix: str = "",
) -> list[Any]:
    structure = posterior.structure
    tables = {"nodes": _table(structure.latent, model, structure.grid, prefix)}
    for kind in structure.kinds:
        own = [table for table, f in zip(item_tables, structure.of_rows, strict=True) if f.kind == kind]
        tables[ROLES[kind]] = pt.concatenate(own)
    tables |= {
        family.role: _table(family, model, structure.grid_of(family), prefix) for family in structure.further
    }
    likelihood = posterior.sample.likelihood(structure, persons=persons)
    op = MarginalLoglik(likelihood, structure.tables(posterior.start), tuple(tables))
    return op.make_node(
        *tables.values(), _data(posterior.sample.weights[persons], f"{prefix}weights")
    ).outputs


class _Backend:
    """See ``_families.base.Backend``. Constants are named after the family and numbered."""

    xp = pt

    def __init__(self, name: str) -> None:
        self._names = (f"{name}_{number}" for number in itertools.count())

    def constant(self, value: Array) -> Any:
        return _data(value, next(self._names))

    def call(self, function: str, shapes: list[tuple[int | None, ...]], values: Any, *constants: Any) -> Any:
        return Compiled(function, *shapes).outputs(values, *map(self.constant, constants))[0]

    def evaluated(self, family: Family, values: Any, grid: Any, shape: tuple[int, int]) -> Any:
        return FamilyTable(family, grid, shape)(values)


def _table(family: Any, model: Any, grid: Any, prefix: str) -> Any:
    """A family's table as a matrix, with the nodes of its (last) factor as columns."""
    if not family.size:
        return _data(family.table(np.zeros((1, 0)), grid)[0], f"{prefix}node_weights")
    if family.label not in model.named_vars:
        raise InputError(
            f"The PyMC model has no variable {family.label!r}. A replaced prior must keep that name."
        )
    values, name = pt.specify_shape(model[family.label], family.labelled_shape), prefix + family.label
    table = family.symbolic(_Backend(name), values, grid)
    if family.role not in ROLES:
        return table
    nodes = len(grid[-1] if isinstance(grid, tuple) else grid)
    return table if table.type.shape[1:] == (nodes,) else table.reshape((-1, nodes))


def _random_walk(prior: Prior, estimate: Array, factor: Any) -> None:
    """One variable for the whole batch. ``factor`` multiplies the smoothing parameter, if that is random."""
    family, label, shape = prior.family, prior.name, prior.shape
    start = prior.variable(prior.free(estimate))
    scales, *arrays = prior.constants
    constants = [_data(array, f"{label}_prior_{k}") for k, array in enumerate(arrays)]

    def logp(value: Any, start: Any, factor: Any, scales: Any) -> Any:
        return Compiled("random_walk", (), value.type.shape, ()).outputs(value, factor, scales, *constants)[0]

    def random(
        start: Array, factor: Array, scales: Array, rng: np.random.Generator, size: Any = None
    ) -> Array:
        factors = np.broadcast_to(factor, size or ())
        return np.reshape(
            [prior.draw(rng, float(value)) for value in factors.ravel()], (*factors.shape, *shape)
        )

    axes = ",".join(f"d{k}" for k in range(len(shape)))
    variable = pm.CustomDist(
        label,
        _data(start.reshape(shape), f"{label}_start", fixed_shape=True),
        pt.constant(1.0, dtype="float64") if factor is None else factor,
        _data(scales, f"{label}_scales"),
        logp=logp,
        random=random,
        support_point=lambda rv, size, start, factor, scales: start,
        signature=f"({axes}),(),(j,p)->({axes})",
        class_name="RandomWalk",
        dims=tuple(prior.coordinates),
        default_transform=_Unconstrain(prior) if prior.truncated else None,
    )
    if not prior.is_of_coefficients:
        fixed = _data(prior.map.scales, "copula_scales"), *prior.map.constants[1:]
        copula = Compiled("margins", family.shape, ()).outputs(variable, *fixed)[0]
        pm.Deterministic(family.label, copula, dims=tuple(family.coordinates))


class _Unconstrain(pm.logprob.transforms.Transform):  # type: ignore[name-defined]
    def __init__(self, prior: Prior) -> None:
        self.name, self._map, self._shape = prior.map.name, prior.map, prior.family.labelled_shape

    def forward(self, value: Any, *inputs: Any) -> Any:
        free = self._map.inverse(pt.as_tensor_variable(value).reshape(self._map.scales.shape), pt)
        shape = self._map.free_shape(self._shape)
        return pt.specify_shape(free.reshape(shape), shape)

    def backward(self, value: Any, *inputs: Any) -> Any:
        return self._apply(value, inputs)[0]

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return self._apply(value, inputs)[1]

    def _apply(self, value: Any, inputs: Any) -> list[Any]:
        """The scales differ from fit to fit, so they come as the variable's last, shared, parameter."""
        return Compiled(self.name, self._shape, ()).outputs(value, inputs[-1], *self._map.constants[1:])
