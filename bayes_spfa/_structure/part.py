"""What a part of a model may provide. ``ARCHITECTURE.md`` has a worked example.

Every method has a default that adds nothing. The core calls them for each of `Structure.parts`, and knows no part by
name. It lies below them, so their arguments from higher layers are annotated in the parts themselves.
"""

from __future__ import annotations

from typing import Any, ClassVar, Self

import numpy as np

from bayes_spfa._basics.quadrature import Rule
from bayes_spfa._basics.types import Array, Tables
from bayes_spfa._data import Data
from bayes_spfa._families.base import Further
from bayes_spfa._families.borrowing import Anchored
from bayes_spfa._structure.factors import Factor


class Part:
    """Something that only some models have."""

    #: Its key in a saved fit.
    NAME: ClassVar[str]
    #: The smoothing parameters of its families.
    SMOOTHING: ClassVar[tuple[str, ...]] = ()
    #: The kind of variable that measures its factors, if it has any.
    FACTOR_KIND: ClassVar[int | None] = None
    #: Whether it makes the prior of the general factors differ between persons.
    SETS_PRIORS: ClassVar[bool] = False
    #: Whether it makes the prior hierarchical.
    POOLS_ITEMS: ClassVar[bool] = False
    #: What to try if a fit breaks down.
    REMEDY: ClassVar[str] = ""

    @classmethod
    def of(cls, structure: Any) -> Self | None:
        """The structure's part of this class."""
        return next((part for part in structure.parts if isinstance(part, cls)), None)

    # Making it, and saving it.

    @classmethod
    def for_data(cls, data: Data, sample: Any) -> Self | None:
        """The part, if the data alone give it to a model."""
        return None

    def state(self) -> dict[str, Any] | None:
        """What a saved fit must keep, in values that JSON holds. None if data and settings give the part again."""
        return None

    @classmethod
    def restored(cls, state: dict[str, Any], structure: Any) -> Self:
        """From its `state`."""
        return cls(**state)

    @property
    def identity(self) -> tuple[Any, ...]:
        """What tells it from another of its class for the same persons, in a checkpoint's fingerprint."""
        return (self.state(),)

    def describe(self) -> list[str]:
        """Phrases for a model's summary."""
        return [self.NAME]

    def only(self, kind: int) -> Self | None:
        """What is left of it in a model of that kind of variable alone."""
        return self if self.FACTOR_KIND in (None, kind) else None

    # What it adds to the structure.

    def families(self, structure: Any) -> tuple[Further, ...]:
        """Its coefficients. Each family's table reaches the terms under the family's role."""
        return ()

    def factors(self, structure: Any, first_axis: int) -> tuple[Factor, ...]:
        return ()

    @property
    def n_groups(self) -> int:
        """Into how many it sorts the persons. A free item has a version for each."""
        return 0

    def subtests(self) -> tuple[tuple[str, tuple[str, ...]], ...]:
        """The names of the sets of responses that have a factor of their own, each with its responses."""
        return ()

    def anchored(self, structure: Any, kind: int) -> dict[str, Any]:
        """The variables whose curves it fixes, by name."""
        return {}

    def anchored_batches(self, structure: Any, kind: int) -> list[Anchored]:
        """The same as batches."""
        return []

    def oriented(self, structure: Any, coefficients: Array) -> Array:
        """The coefficients, with any of its factors that runs backwards reversed."""
        return coefficients

    # What it adds to the likelihood.

    def divide(self, structure: Any, persons: Any, divisions: list[Any]) -> list[Any]:
        """Split or sort the persons further, so that those of a `Division` can share their terms."""
        return divisions

    def shared_terms(self, structure: Any, persons: Any) -> list[Any]:
        """The terms whose work serves all the persons."""
        return []

    def extend(self, structure: Any, cohort: Any) -> None:
        """Append its terms to those of a `Cohort`, and change what the kernel is to read."""

    def threads_of_work(self, persons: int) -> float:
        """How many threads its terms would keep busy."""
        return 0.0

    # The distribution of its factors, which a part with a `FACTOR_KIND` must give.

    def draw_nodes(
        self, structure: Any, tables: Tables, persons: Any, ability: Array, rng: np.random.Generator
    ) -> Array:
        """From their prior, given each person's node of ability: (factors, persons)."""
        raise NotImplementedError

    def given_ability(self, structure: Any, coefficients: Array, ability: Rule) -> Array:
        """At any nodes of ability, for a person of unknown background: (factors, their nodes, those nodes)."""
        raise NotImplementedError

    def group_moments(self, structure: Any, coefficients: Array, tables: Tables) -> Array:
        """(groups, the `Factor.GROUP_MOMENTS` of each in turn)."""
        raise NotImplementedError

    def prior_means(
        self, structure: Any, coefficients: Array, tables: Tables, persons: Any, ability: Array
    ) -> Array:
        """(persons, factors), up to a constant in each group, from the persons' priors over the nodes of ability."""
        raise NotImplementedError
