"""The `Extension` of a model's draws: the added variables, the log priors and the true pointwise likelihood."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from pytensor.graph import clone_replace

from bayes_spfa._basics.types import Array
from bayes_spfa._bayes.compat import SAMPLE_DIMS
from bayes_spfa._bayes.extension import MOST_LOGLIK_BYTES, PLAIN, POINTWISE, WITH_TERMS, Extension
from bayes_spfa._execution.parallel import using_threads
from bayes_spfa._execution.progress import advance
from bayes_spfa._pymc import pm
from bayes_spfa._pymc.inspection import Inspected
from bayes_spfa._pymc.likelihood import Marginal, doubled, marginal_of
from bayes_spfa._pymc.programs import Program
from bayes_spfa._pymc.variables import PERSON
from bayes_spfa._structure import Structure

#: The terms are averaged over so many draws.
_EVIDENCE_DRAWS = 100


def extension_of(
    inspected: Inspected, values: list[Array], doublings: int
) -> tuple[Extension | None, Structure]:
    """From each free variable's draws. And the structure with the nodes that the terms need."""
    model, structure = inspected.model, inspected.posterior.structure
    if not (inspected.added or inspected.replaced or inspected.likelihood != PLAIN):
        return None, structure
    arguments = {rv: rv.type() for rv in model.free_RVs}
    given = arguments | {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
    recorded = _recorded(inspected, given, values[0].shape[0] * values[0].shape[1])
    tensors = [*recorded.values(), inspected.of_the_data[0]]
    tensors = doubled(tensors, doublings, model, as_values=False)
    *outputs, potential = clone_replace(tensors, given)
    dims = {dim for label in recorded for dim in label.dims}
    coords = {dim: _plain(model.coords[dim]) for dim in dims if model.coords.get(dim) is not None}
    marginal = marginal_of(potential.owner) if inspected.likelihood == WITH_TERMS else None
    inputs = Program.of(arguments.values(), potential.owner.inputs, interpreted=True) if marginal else None
    program = Program.of(arguments.values(), outputs, interpreted=not marginal)
    recording = _Recording(values, program, list(recorded), coords, marginal, inputs)
    extension = Extension(inspected.added, inspected.replaced, inspected.likelihood, recording)
    return extension, marginal.structure if marginal else structure


class _Label(NamedTuple):
    group: str  # of `Extension.arrays`
    name: str
    dims: tuple[str, ...] = ()


def _recorded(inspected: Inspected, given: dict[Any, Any], draws: int) -> dict[_Label, Any]:
    """The tensors to evaluate at each draw. ``given`` has the random variables' values."""
    recorded = {_Label("posterior", v.name, _dims(inspected.model, v)): v for v in inspected.added_variables}
    for term in (term for term in inspected.terms if term not in inspected.of_the_data):
        recorded[_Label("log_prior", term.name)] = (
            pm.logp(term, given[term]) if term in given else term
        ).sum()
    size = 8 * draws * np.count_nonzero(inspected.posterior.sample.weights)
    if inspected.pointwise is not None and size <= MOST_LOGLIK_BYTES:
        recorded[_Label("pointwise", POINTWISE, (PERSON,))] = inspected.pointwise
    return recorded


@dataclass(frozen=True, eq=False)
class _Recording:
    """It takes a pass over the persons for each draw, and so waits until it is needed."""

    values: list[Array]
    program: Program
    labels: list[_Label]  # of its outputs
    coords: dict[str, Array]
    marginal: Marginal | None  # if it has terms
    inputs: Program | None  # of that

    @using_threads()
    def __call__(self) -> dict[str, xr.Dataset]:
        shape = self.values[0].shape[:2]
        arrays: list[Array] = []
        draws = [[np.array(values[place]) for values in self.values] for place in np.ndindex(shape)]
        for number, draw in enumerate(draws):
            outputs = self.program(*draw)
            arrays = arrays or [np.empty((len(draws), *output.shape), output.dtype) for output in outputs]
            for array, output in zip(arrays, outputs, strict=True):
                array[number] = output
            advance("Added quantities", number + 1, len(draws))
        groups: dict[str, dict[str, Any]] = {"posterior": {}, "log_prior": {}, "pointwise": {}}
        for (group, name, dims), array in zip(self.labels, arrays, strict=True):
            coords = {dim: self.coords[dim] for dim in dims if dim in self.coords}
            groups[group][name] = xr.DataArray(
                array.reshape(*shape, *array.shape[1:]), coords, (*SAMPLE_DIMS, *dims)
            )
        groups["evidence"] = self._evidence(draws[:: -(-len(draws) // _EVIDENCE_DRAWS)])
        return {group: xr.Dataset(arrays) for group, arrays in groups.items()}

    def _evidence(self, draws: list[list[Array]]) -> dict[str, xr.DataArray]:
        """Each term multiplies a person's posterior by some ratio. The evidence is the log of that ratio's mean."""
        if not (self.marginal and self.inputs):
            return {}
        structure, axes = self.marginal.structure, self.marginal.axes
        logs: list[Any] = [-np.inf] * len(axes)
        for draw in draws:
            arrays = self.inputs(*draw)
            batches, terms = arrays[: -len(axes)], arrays[-len(axes) :]
            (plain,) = self.marginal.logliks(*batches, *map(np.zeros_like, terms))
            for k, term in enumerate(terms):
                (loglik,) = self.marginal.logliks(
                    *batches, *(t if t is term else np.zeros_like(t) for t in terms)
                )
                logs[k] = np.logaddexp(logs[k], term - (loglik - plain)[:, None])
        evidence = {}
        for axis, values in zip(axes, logs, strict=True):
            name, nodes = structure.axes[axis].name, structure.rules[axis].normal
            values = np.maximum(
                values - np.log(len(draws)), np.log(np.finfo(float).tiny)
            )  # finite, to be interpolated
            evidence[name] = xr.DataArray(values, {f"{name}_node": nodes}, (PERSON, f"{name}_node"))
        return evidence


def _dims(model: Any, variable: Any) -> tuple[str, ...]:
    """As ArviZ names them."""
    named = dict(enumerate(model.named_vars_to_dims.get(variable.name, ())))
    return tuple(named.get(k) or f"{variable.name}_dim_{k}" for k in range(variable.ndim))


def _plain(labels: Any) -> Array:
    """Numbers, dates or text, which a saved fit can hold."""
    array = xr.Variable(
        "labels", list(labels) if not isinstance(labels[0], tuple) else list(map(str, labels))
    ).to_numpy()
    return array.astype(str) if array.dtype == object else array
