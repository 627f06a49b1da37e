"""Types that every layer shares."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from numpy.typing import NDArray

Array = NDArray[Any]


class Tables(NamedTuple):
    """A model on its quadrature grid, or derivatives by such tables."""

    times: Array  # (time rows, slowness nodes): log-densities as B-spline coefficients
    responses: Array  # (response rows, ability nodes): log-probabilities
    nodes: Array  # (slowness nodes, ability nodes): probabilities
    further: Mapping[str, Array] = {}  # the tables of the parts' families, by their roles
    grid: tuple[Any, ...] = ()  # the rules of the kernel's axes
