"""Types that every layer shares."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


class Tables(NamedTuple):
    """A model on its quadrature grid, or derivatives by such tables."""

    times: Array  # (time rows, slowness nodes): log-densities as B-spline coefficients
    responses: Array  # (response rows, ability nodes): log-probabilities
    nodes: Array  # (slowness nodes, ability nodes): probabilities
    groups: Array = np.zeros(0)  # (groups, slowness nodes, ability nodes): log-probabilities, if any
    slopes: Array = np.zeros(0)  # (terms, 2): the tilt of each factor by the covariates, if there are any
    grid: tuple[Any, ...] = ()  # the factors' rules

    @property
    def margins(self) -> list[Array]:
        """The whole population's distribution along each axis."""
        return [self.nodes.sum(axis=1), self.nodes.sum(axis=0)]
