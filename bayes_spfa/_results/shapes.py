"""What a fit says about the shapes of its curves and scales."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from bayes_spfa._basics.types import Array
from bayes_spfa._data.labels import listing
from bayes_spfa._execution.parallel import using_threads
from bayes_spfa._pml.resampling import Refit
from bayes_spfa._structure import Structure
from bayes_spfa._view.variables import variable_labels

_MOST_BENT = 0.15


@using_threads()
def shape_notes(refit: Refit, posterior_mean: Array | None) -> list[str]:
    """Curves that the data do not bound, and factors whose scale is bent."""
    return _unbounded(refit) + _bends(refit, posterior_mean)


def by_variable(structure: Structure, batches: list[Array]) -> pd.Series:
    """A value per variable from an array per family: times, responses, and then the latent density.

    An anchor has no coefficients, and gets 0.
    """
    by_label: dict[str, Any] = {}
    for family, values in zip(structure.families, batches, strict=True):
        suffix = f":{family.role[:-1]}" if family in structure.items else ""
        by_label |= {name + suffix: value for name, value in zip(family.names, values, strict=True)}
    others = [family.names[0] for family in structure.families if family not in structure.items]
    order = [*variable_labels(structure), *others]
    return pd.Series(by_label).reindex(order, fill_value=values.dtype.type(0)).rename_axis("variable")


def _unbounded(refit: Refit) -> list[str]:
    objective = refit.objective()
    held = by_variable(refit.structure, objective.unbounded(objective(refit.start)))
    note = (
        f"The data do not bound the coefficients of {listing(held.index[held])}: too few persons, or a perfect "
        "separation. They are held at a fixed bound; do not interpret those curves."
    )
    return [note] if held.any() else []


def _bends(refit: Refit, posterior_mean: Array | None) -> list[str]:
    structure, objective, notes = refit.structure, refit.objective(), []
    where, cause = "penalized estimate", "penalties"
    advice = "Use " + 'scale="normal", or ' * (structure.scale == "uniform") + "a parametric family."
    if posterior_mean is not None:
        where, cause = "posterior mean", "priors"
        advice = "Compare with the penalized fit and a parametric family."
    point = refit.start if posterior_mean is None else posterior_mean
    level = [np.zeros(len(factor.rule)) for factor in structure.axes]
    pooled = objective.likelihood.evaluate(structure.tables(point), level).pooled
    for factor in (factor for kind in reversed(structure.kinds) for factor in structure.curve_factors(kind)):
        mean, square = structure.node_scores(point, factor.axis) @ pooled[factor.axis] / objective.n
        centre, unit = structure.location(point, factor.axis)
        mean, sd = (mean - centre) / unit, np.sqrt(abs(square - mean**2)) / unit
        if max(abs(mean), abs(sd - 1)) > _MOST_BENT:
            notes.append(
                f"At the {where} {factor.name} has mean {mean:.2f} and SD {sd:.2f} in this sample, not 0 "
                f"and 1: with many items for so few persons, the {cause} bend the scale. Ranks hold, but "
                f"distrust the scores' distances and eta2. {advice}"
            )
    return notes
