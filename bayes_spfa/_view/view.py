"""One set of coefficients, evaluated on some persons. The analyses are functions of this."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayes_spfa._basics.types import Array, Tables
from bayes_spfa._likelihood import Posteriors, Sample
from bayes_spfa._structure import Structure
from bayes_spfa._view.outcomes import Outcomes
from bayes_spfa._view.simulation import limit_table


class Chunk(NamedTuple):
    """As many persons as have room for their posteriors."""

    rows: Array  # among the view's persons
    persons: Sample
    posteriors: Posteriors


@dataclass(frozen=True, eq=False)
class View:
    """What does not depend on the persons' cells is computed once, when it is first asked for."""

    structure: Structure
    coefficients: Array
    sample: Sample  # the fitted persons, whose times also tell the limits

    @cached_property
    def tables(self) -> Tables:
        return self.structure.tables(self.coefficients)

    @cached_property
    def limits(self) -> Array:
        return limit_table(self.structure, self.sample)

    @cached_property
    def outcomes(self) -> Outcomes:
        """What each variable is expected to show at each node."""
        return Outcomes(self.structure, self.coefficients, self.limits)

    def margin(self, axis: int) -> Array:
        """The whole population's distribution over a factor's nodes."""
        return self.structure.margin(self.tables, axis)

    def node_scores(self, axis: int) -> tuple[Array, Array]:
        """What those count as in a mean, and in a mean square, on the reported scale."""
        return self.structure.node_scores(self.coefficients, axis)

    def chunks(self, persons: Sample | None = None, *, joint: bool = False) -> Iterator[Chunk]:
        """The posteriors of the fitted persons, or of others, in order."""
        persons = self.sample if persons is None else persons
        rows = np.arange(len(persons.weights))
        for place, posteriors in persons.posteriors(self.structure, self.tables, joint=joint):
            yield Chunk(rows[place], persons.take(rows[place]), posteriors)
