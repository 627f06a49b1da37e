"""The marginal likelihood in a PyMC graph, with a user's terms in the factors."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import ancestors, graph_replace

from bayes_spfa._analysis.quantities import Quantities, Reported
from bayes_spfa._basics.errors import InputError, suggestion
from bayes_spfa._basics.types import Array, Tables
from bayes_spfa._bayes.extension import POINTWISE, POTENTIAL
from bayes_spfa._bayes.posterior import Posterior
from bayes_spfa._families import KINDS
from bayes_spfa._likelihood import Likelihood
from bayes_spfa._pml.refinement import MOST_NODES
from bayes_spfa._pymc import pm
from bayes_spfa._pymc.ops import Call, scalar
from bayes_spfa._pymc.variables import PERSON, tensors_of, variable_of
from bayes_spfa._structure import Factor, Quadrature, Structure

Term = Callable[[Any], Any]

#: A sharp term needs more nodes than the items do. The sampler may double them so often, and once more to check that.
DOUBLINGS = 2
#: It first tries half of them, as errors cancel in the sum over persons, but no fewer than these.
_FEWEST_NODES = 24


class Manner(NamedTuple):
    """In which the sampler has the likelihood evaluated."""

    quadrature: Quadrature
    single: bool = False  # precision
    threads: int | None = None  # None for work that never has a second one, as in `LogDensity`


class Marginal:
    """The functions behind the likelihood's Ops. They take each family's coefficients, and then the terms' values."""

    def __init__(self, posterior: Posterior, structure: Structure, axes: tuple[int, ...]) -> None:
        self.posterior, self.structure, self.axes = posterior, structure, axes
        #: The same with other nodes on those axes, and the terms' tensors there, by how often the nodes are doubled.
        self.ladder: dict[int, tuple[Marginal, list[Any]]] = {}
        self._manner = Manner(structure.quadrature)
        self._prepared: dict[Manner, tuple[Structure, Likelihood]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"ladder": {}, "_prepared": {}}

    def use(self, manner: Manner) -> None:
        """From now on. An axis with a term keeps its nodes."""
        self._manner = manner

    def logliks(self, *arrays: Array) -> list[Array]:
        likelihood, tables, _, offsets = self._evaluated(arrays)
        return [likelihood.loglik(tables, offsets)]

    def by_logliks(self, *arrays: Array) -> list[Array]:
        """The derivatives of any weighted sum over the persons are one more pass."""
        return self._with_gradients(arrays[:-2], arrays[-1])[1:]

    def total(self, *arrays: Array) -> list[Any]:
        """The sum with the sampling weights, and its derivatives."""
        return self._with_gradients(arrays, None)

    def pointwise(self, inputs: Sequence[Any]) -> Any:
        return Call(self.logliks, (self.posterior.sample.weights.shape,), self.by_logliks)(*inputs)

    def _with_gradients(self, arrays: Sequence[Array], weights: Array | None) -> list[Any]:
        likelihood, tables, gradients, offsets = self._evaluated(arrays)
        evaluated = likelihood.evaluate(tables, (), weights, offsets)
        return [evaluated.value, *gradients(evaluated.counts), *evaluated.by_offsets.values()]

    def _evaluated(self, arrays: Sequence[Array]) -> tuple[Likelihood, Tables, Any, dict[int, Array]]:
        if self._manner not in self._prepared:
            self._prepared = {self._manner: self._prepare(*self._manner)}
        structure, likelihood = self._prepared[self._manner]
        batches = (
            batch.reshape(-1, family.size) for family, batch in zip(structure.families, arrays, strict=False)
        )
        offsets = dict(zip(self.axes, arrays[len(structure.families) :], strict=True))
        return likelihood, *structure.evaluate(batches), offsets

    def _prepare(
        self, quadrature: Quadrature, single: bool, threads: int | None
    ) -> tuple[Structure, Likelihood]:
        structure, sample = self.structure, self.posterior.sample
        likelihood = sample.likelihood(
            structure, threads or 1, np.arange(len(sample.weights)), shareable=bool(threads)
        )
        if not quadrature.paper:
            counts = {axis: len(structure.rules[axis]) for axis in self.axes}
            structure = _with_nodes(replace(structure, quadrature=quadrature), counts)
        return structure, likelihood.in_single_precision() if single else likelihood


def person_loglik(posterior: Posterior, reported: Reported, model: Any, terms: Mapping[str, Term]) -> Any:
    """Every person's unweighted log-likelihood, as a differentiable tensor."""
    structure = posterior.structure
    factors, rungs = [_factor(structure, name) for name in terms], {}
    for doublings in range(-1, DOUBLINGS + 2) if terms else (0,):
        counts = {factor.axis: _doubled_count(len(factor.rule), doublings) for factor in factors}
        is_plain = doublings == 0 or (doublings < 0 and structure.quadrature.paper)
        grid = structure if is_plain else _with_nodes(structure.with_quadrature(paper=False), counts)
        values = [
            _term(terms[f.name], f, _nodes(posterior, reported, grid, f, model), posterior, model)
            for f in factors
        ]
        rungs[doublings] = Marginal(posterior, grid, tuple(counts)), values
    marginal, values = rungs[0]
    marginal.ladder = rungs if terms else {}
    return marginal.pointwise([*(variable_of(family, model) for family in structure.families), *values])


def weighted_sum(loglik: Any, weights: Array) -> Any:
    """That of the likelihood itself takes one pass with its gradient, and any other function of it two."""
    if marginal := marginal_of(loglik.owner):
        return scalar(marginal.total, *loglik.owner.inputs)
    inside = np.flatnonzero(weights)
    return ((loglik if weights.all() else loglik[inside]) * weights[inside]).sum()


def observe(loglik: Any, weights: Array) -> Any:
    if (model := pm.Model.get_context(error_if_none=False)) is None:
        raise InputError("Call observe inside the model: with model.to_pymc(likelihood=False) as extended: …")
    if POTENTIAL in model.named_vars:
        raise InputError(
            "This PyMC model has its likelihood already, and the data would count twice. Make it with "
            "to_pymc(likelihood=False), and call observe once."
        )
    loglik = pt.as_tensor_variable(loglik)
    if loglik.type.shape not in (weights.shape, (None,)):
        raise InputError(
            f"observe takes a value for each of the {len(weights):,} persons, not the shape {loglik.type.shape}. It "
            "weights and sums them itself."
        )
    pm.Deterministic(POINTWISE, loglik, dims=PERSON)
    return pm.Potential(POTENTIAL, weighted_sum(pt.specify_shape(loglik, weights.shape), weights))


def marginal_of(node: Any) -> Marginal | None:
    """If that node of a graph is one of its Ops."""
    owner = getattr(getattr(getattr(node, "op", None), "function", None), "__self__", None)
    return owner if isinstance(owner, Marginal) else None


def marginal_nodes(outputs: Iterable[Any]) -> list[Any]:
    return list(dict.fromkeys(tensor.owner for tensor in ancestors(outputs) if marginal_of(tensor.owner)))


def doubled(outputs: list[Any], doublings: int, model: Any, as_values: bool) -> list[Any]:
    """With every term's nodes doubled so often. The outputs are of the random variables, or ``as_values`` of theirs."""
    replacements = {}
    for node in marginal_nodes(outputs):
        marginal: Any = marginal_of(node)
        if doublings and marginal.ladder:
            other, terms = marginal.ladder[doublings]
            # A copy of a model, as ``pm.do`` makes, has other variables of the same names.
            named = (tensor for tensor in ancestors(terms) if tensor.name in model.named_vars)
            terms = graph_replace(
                terms, {t: model[t.name] for t in named if t is not model[t.name]}, strict=False
            )
            terms = model.replace_rvs_by_values(terms) if as_values else terms
            inputs = [*node.inputs[: -len(terms)], *terms]
            is_total = node.op.function == marginal.total
            replacements[node.outputs[0]] = (
                scalar(other.total, *inputs) if is_total else other.pointwise(inputs)
            )
    return graph_replace(outputs, replacements) if replacements else outputs


def _doubled_count(nodes: int, doublings: int) -> int:
    return min(max(int(nodes * 2.0**doublings), min(nodes, _FEWEST_NODES)), MOST_NODES)


def _with_nodes(structure: Structure, counts: Mapping[int, int]) -> Structure:
    quadrature = structure.quadrature
    nodes = tuple(counts.get(axis, quadrature.nodes[axis]) for axis in KINDS)
    return structure.with_quadrature(nodes=nodes, tilt_nodes=counts.get(len(KINDS), quadrature.tilt_nodes))


def _factor(structure: Structure, name: str) -> Factor:
    factors = {f.name: f for f in structure.factors if f not in structure.specific_factors}
    if name not in factors:
        raise InputError(
            f"A term cannot be in {name!r}.{suggestion(str(name), factors)} "
            f"This model takes them in: {', '.join(factors)}."
        )
    return factors[name]


def _nodes(posterior: Posterior, reported: Reported, grid: Structure, factor: Factor, model: Any) -> Any:
    """On the reported scale: an array, or a tensor if they move with some coefficients, as they do under anchors."""
    structure, start = posterior.structure, posterior.start

    def nodes(coefficients: Array) -> list[Array]:
        return [grid.node_points(coefficients, factor.axis)]

    def moves_them(place: slice) -> bool:
        nudged = start.copy()
        nudged[place] += 0.01
        return not np.array_equal(nodes(nudged), nodes(start))

    reads = [family for family in structure.families if moves_them(structure.place(family))]
    if not reads:
        return nodes(start)[0].copy()
    return tensors_of(Quantities({"nodes": ()}, nodes, reads), reported, start, model)[0]


def _term(function: Term, factor: Factor, nodes: Any, posterior: Posterior, model: Any) -> Any:
    shape, known = (
        (len(posterior.sample.weights), getattr(nodes, "type", nodes).shape[0]),
        len(model.named_vars),
    )
    if not callable(function):
        raise InputError(
            f"The term in {factor.name} must be a function of its nodes, not a {type(function).__name__}."
        )
    values = pt.as_tensor_variable(function(nodes))
    if len(model.named_vars) > known:
        raise InputError(
            f"The term in {factor.name} makes the variable {list(model.named_vars)[known]!r}. It is called for several "
            "grids, so make variables before it. Within it, use pm.Normal.dist and the like."
        )
    if values.ndim != 2 or any(
        size not in (None, 1, wanted) for size, wanted in zip(values.type.shape, shape, strict=True)
    ):
        raise InputError(
            f"The term in {factor.name} must give a log-density for each person and node, {shape}, not the shape "
            f"{values.type.shape}. Turn a value for each person into a column, as in outcome[:, None]."
        )
    values = pt.broadcast_to(values, shape) if 1 in values.type.shape else values
    return pt.specify_shape(values.astype("float64"), shape)
