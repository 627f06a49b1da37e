"""A cheaper log-density for the chains, checked against the exact one.

A fit's quadrature is fine enough for the score of every single person. In the sum over persons those errors cancel,
so a coarser grid will do. What it changes to first order is added back, as a linear term. Each coarser rule, and
single precision, is taken only if the error that is left varies little between draws.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol

import numpy as np

from bayes_spfa._basics.lanes import WIDTH
from bayes_spfa._basics.types import Array
from bayes_spfa._bayes.target import Density
from bayes_spfa._structure import Quadrature, Structure

#: The greatest SD of the error in the log-density. The divergence of the two posteriors is half its square, over all
#: coefficients together.
MOST_ERROR = 0.15


class OnGrid(Protocol):
    """A log-density that integrates by its structure's quadrature."""

    @property
    def structure(self) -> Structure: ...

    def on(self, quadrature: Quadrature, single: bool) -> Density: ...

    def __call__(self, free: Array) -> tuple[float, Array]: ...


@dataclass(frozen=True, eq=False)
class Shortcut:
    quadrature: Quadrature
    single: bool  # precision
    constant: float
    slope: Array

    def density(self, exact: OnGrid) -> Density:
        quick = exact.on(self.quadrature, self.single)

        def corrected(free: Array) -> tuple[float, Array]:
            value, gradient = quick(free)
            return value + self.constant + float(self.slope @ free), gradient + self.slope

        return corrected


def shortcut_for(exact: OnGrid, centre: Array, probes: list[Array]) -> Shortcut:
    """The probes are free vectors like the posterior's draws, and lie around the centre."""
    size = len(centre)
    (value, gradient), values = exact(centre), np.array([exact(probe)[0] for probe in probes])

    def if_close(quadrature: Quadrature) -> Shortcut | None:
        plain = Shortcut(quadrature, True, 0.0, np.zeros(size))
        quick_value, quick_gradient = plain.density(exact)(centre)
        slope = gradient - quick_gradient
        corrected = replace(plain, constant=value - quick_value - slope @ centre, slope=slope)
        density = corrected.density(exact)
        errors = values - [density(probe)[0] for probe in probes]
        return corrected if errors.std(ddof=1) < MOST_ERROR else None

    if (cheapest := if_close(exact.structure.quadrature)) is None:
        return Shortcut(exact.structure.quadrature, False, 0.0, np.zeros(size))
    for rule in () if cheapest.quadrature.paper else ("slowness", "ability", "tilt", "time"):
        for quadrature in _coarser(cheapest.quadrature, rule, bool(exact.structure.tilting)):
            if (cheaper := if_close(quadrature)) is None:
                break
            cheapest = cheaper
    return cheapest


def _coarser(quadrature: Quadrature, rule: str, is_tilted: bool) -> Iterator[Quadrature]:
    """Ever fewer nodes or points of one rule."""
    changed, (slow, able) = partial(replace, quadrature), quadrature.nodes
    if rule == "slowness":
        yield from (changed(nodes=(count, able)) for count in _fewer_lanes(slow))
    elif rule == "ability":
        yield from (changed(nodes=(slow, count)) for count in _fewer_lanes(able))
    elif rule == "tilt" and is_tilted:
        counts = {round(quadrature.tilt_nodes * share) for share in (0.8, 0.7, 0.6)}
        yield from (changed(tilt_nodes=count) for count in sorted(counts, reverse=True))
    elif rule == "time":
        yield changed(time_points=-(-3 * quadrature.time_points // 4))


def _fewer_lanes(nodes: int) -> Iterator[int]:
    while nodes > WIDTH:
        yield (nodes := max(1, 2 * nodes // (3 * WIDTH)) * WIDTH)
