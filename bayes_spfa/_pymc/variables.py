"""Finding the coefficients in a PyMC model, and deriving tensors from them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayes_spfa._analysis.quantities import Quantities, Reported
from bayes_spfa._basics.errors import InputError
from bayes_spfa._basics.types import Array
from bayes_spfa._families import Family
from bayes_spfa._pymc.ops import Call

PERSON = "person"


class Derived(Call):
    """The Op of the package's own quantities."""


def variable_of(family: Family, model: Any) -> Any:
    if family.label not in getattr(model, "named_vars", ()):
        raise InputError(
            f"The PyMC model has no variable {family.label!r}. Make it with this model's to_pymc(), in which a "
            "replaced prior must keep its name."
        )
    variable, shape = model[family.label], family.labelled_shape
    sizes = zip(variable.type.shape, shape, strict=False)
    if variable.ndim != len(shape) or any(size not in (None, wanted) for size, wanted in sizes):
        raise InputError(
            f"{family.label!r} must have the shape {shape}, not {variable.type.shape}. Give a replaced prior its dims."
        )
    return pt.specify_shape(variable, shape)


def tensors_of(quantities: Quantities, reported: Reported, estimate: Array, model: Any) -> list[Any]:
    """Differentiable, and computed by the same code as in a fit."""
    structure, reads = reported.structure, quantities.reads

    def vector(batches: Sequence[Array]) -> Array:
        coefficients = estimate.copy()
        for family, batch in zip(reads, batches, strict=False):
            coefficients[structure.place(family)] = batch.ravel()
        return coefficients

    def derived(*batches: Array) -> Sequence[Array]:
        return quantities.compute(vector(batches))

    def backward(*arrays: Array) -> list[Array]:
        values, by_values = arrays[len(reads) : -len(shapes)], arrays[-len(shapes) :]
        gradient = reported.gradient(quantities, vector(arrays), values, by_values)
        return [gradient[structure.place(family)] for family in reads]

    shapes = tuple(map(np.shape, quantities.compute(estimate)))
    return (
        Derived(derived, shapes, backward)
        .make_node(*(variable_of(family, model) for family in reads))
        .outputs
    )
