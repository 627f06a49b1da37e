"""Draws of the coefficients, labelled, with draws of all that is derived from them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from bayes_spfa._analysis.quantities import Quantities
from bayes_spfa._analysis.scores import estimates
from bayes_spfa._basics.types import Array
from bayes_spfa._bayes.compat import SAMPLE_DIMS
from bayes_spfa._bayes.extension import CHANGED
from bayes_spfa._execution.parallel import Executor
from bayes_spfa._families.hyperprior import PARAMETER, SDS, sd_key
from bayes_spfa._likelihood import Sample
from bayes_spfa._parts.pacing.summaries import with_ability
from bayes_spfa._results.draws import labelled
from bayes_spfa._results.status import StatusResults
from bayes_spfa._view.association import eta2

Statistic = Callable[[Array], dict[str, float]]
_DRAWS_AT_ONCE = 100
#: How a statistic of all the persons moves from draw to draw is taken from about so many.
_FEW_PERSONS = 500


def sampled(arrays: dict[str, tuple[tuple[str, ...], Array]], **coords: Any) -> xr.Dataset:
    """From arrays (chains, draws, …) and the names of their other dimensions."""
    variables = {name: ((*SAMPLE_DIMS, *dims), values) for name, (dims, values) in arrays.items()}
    dataset = xr.Dataset(variables, coords)
    return dataset.assign_coords({dim: np.arange(dataset.sizes[dim]) for dim in SAMPLE_DIMS})


def with_derived(
    fit: StatusResults,
    coefficients: Array,
    variables: dict[str, Array],
    executor: Executor,
    *,
    of_persons: bool = False,
) -> xr.Dataset:
    """The coefficients (chains, draws, size), the other random variables, and all that is derived from them."""
    structure, reported = fit._structure, fit._reported
    quantities = [*reported.differentiable(), *reported.of_parts(fit._statistics)]
    quantities += _of_persons(fit) if of_persons and fit._likelihood != CHANGED else []
    coords = reported.coords | {dim: labels for batch in quantities for dim, labels in batch.coords.items()}
    flat = coefficients.reshape(-1, structure.size)
    pieces = np.array_split(flat, -(-len(flat) // _DRAWS_AT_ONCE))
    computed = zip(
        *executor.map(_computed, quantities, pieces, stage="Derived quantities", threads=True), strict=True
    )
    arrays: dict[str, tuple[tuple[str, ...], Array]] = {}
    for (name, dims), values in zip(
        (pair for batch in quantities for pair in batch.dims.items()), computed, strict=True
    ):
        arrays[name] = dims, np.concatenate(values).reshape(*coefficients.shape[:2], *values[0].shape[1:])
    variables, prefix = dict(variables), sd_key("")
    if keys := [key for key in variables if key.startswith(prefix)]:
        arrays[SDS] = (PARAMETER,), np.dstack([*map(variables.pop, keys)])
        coords[PARAMETER] = [key.removeprefix(prefix) for key in keys]
    for name, drawn in variables.items():
        dims = ("slowness_contrast", "ability_contrast")[: drawn.ndim - 2]
        arrays[name] = dims, drawn
        coords |= {dim: np.arange(1, drawn.shape[-1] + 1) for dim in dims}
    named = labelled(structure, coefficients, SAMPLE_DIMS, reported.dims)
    return sampled(arrays, **coords).merge(named, compat="equals", join="exact")


def _computed(quantities: list[Quantities], draws: Array) -> list[Array]:
    """Each quantity's values, (draws, …)."""
    by_draw = ([value for batch in quantities for value in batch.compute(draw)] for draw in draws)
    with np.errstate(all="ignore"):  # a prior's draw may be a flat curve, which has no difficulty
        return [np.array(values) for values in zip(*by_draw, strict=True)]


def _of_persons(fit: StatusResults) -> Iterator[Quantities]:
    """The reliabilities and the shares of variance, which take a pass over the persons."""
    structure, view = fit._structure, fit._ensemble.view

    def reliability_of(persons: Sample) -> Statistic:
        of_view = estimates.reliabilities(structure, persons)
        return lambda draw: of_view(view.at(draw))

    def explained_in(persons: Sample) -> Statistic:
        by_times = estimates.predicted_by_times(structure, persons)
        shares: dict[str, Callable[[Array], float]] = {"slowness": partial(eta2, structure)}
        if structure.tilting:
            shares[structure.tilting.name] = lambda draw: with_ability(structure, draw) ** 2
        return lambda draw: {source: share(draw) for source, share in (shares | {"times": by_times}).items()}

    def from_few(
        name: str, dim: str, statistic_of: Callable[[Sample], Statistic], persons: Sample
    ) -> Quantities:
        """A statistic of all the persons at the point, plus its change from there among a few."""
        rows = np.random.default_rng(0).permutation(np.flatnonzero(persons.weights))[:_FEW_PERSONS]
        of_few, whole = statistic_of(persons.take(np.sort(rows))), statistic_of(persons)(view.coefficients)
        offsets = np.subtract(list(whole.values()), list(of_few(view.coefficients).values()))
        return Quantities(
            {name: (dim,)}, lambda draw: [offsets + list(of_few(draw).values())], coords={dim: list(whole)}
        )

    scored = replace(fit._with_evidence(view.sample), conditioned=False)
    yield from_few("reliability", "score", reliability_of, scored)
    if fit._relates_factors:
        timed = view.sample.take(np.flatnonzero(view.sample.times.per_person))
        yield from_few("variance_explained", "source", explained_in, timed)
