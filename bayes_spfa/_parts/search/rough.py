"""A rough fit with one factor of the times, whose residuals tell what else they hold. It decides on dependence here,
and a part may then look for a further factor.

Its smoothing parameters are fixed, so the outcome depends on the data and the families alone.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from bayes_spfa._basics.types import Array
from bayes_spfa._execution.checkpoint import Checkpoint, Result, kept
from bayes_spfa._execution.progress import advance
from bayes_spfa._families import RESPONSES
from bayes_spfa._likelihood import Sample
from bayes_spfa._parts.search.dependence import shows_dependence
from bayes_spfa._parts.search.dimensions import Residuals
from bayes_spfa._pml import refinement
from bayes_spfa._pml.em import Ascent
from bayes_spfa._pml.marginal import FIRST_STRENGTH
from bayes_spfa._pml.objective import Objective
from bayes_spfa._pml.resuming import for_fit
from bayes_spfa._pml.starts import begun
from bayes_spfa._pml.subsample import subsample, without_outliers
from bayes_spfa._structure import Structure

#: The tolerance and the most iterations.
_ROUGH = 0.1, 100


@dataclass(frozen=True, eq=False)
class RoughFit:
    """It is made only when its coefficients are asked for."""

    model: Structure
    sample: Sample  # without outliers, and of a large file only a part
    auto_quadrature: bool = True
    checkpoint: Checkpoint | None = None
    simpler: RoughFit | None = None  # where it starts

    @classmethod
    def of(
        cls,
        model: Structure,
        sample: Sample,
        auto_quadrature: bool = True,
        checkpoint: Checkpoint | None = None,
    ) -> RoughFit:
        return cls(model, without_outliers(subsample(sample), model), auto_quadrature, checkpoint)

    @cached_property
    def structure(self) -> Structure:
        """That of the coefficients. Domains hardly change what the times leave, and are left out."""
        plain = self.model.with_one_factor(RESPONSES)
        return refinement.first_guess(plain, self.sample) if self.auto_quadrature else plain

    @cached_property
    def coefficients(self) -> Array:
        objective = at_one_strength(self.structure, self.sample, FIRST_STRENGTH)
        if (simpler := self.simpler) is None:
            ascent = begun(objective, self.sample, None)
        else:
            ascent = Ascent(objective, self.structure.carried_over(simpler.structure, simpler.coefficients))
        return ascent.climb(*_ROUGH).point.coefficients

    @cached_property
    def residuals(self) -> Residuals:
        return Residuals.of(self.structure, self.coefficients, self.sample)

    def looked_for(self, what: str, search: Callable[[], Result], *settings: Any) -> Result:
        """The result of a search, which shows its progress and is kept in the checkpoint."""
        advance(f"Looking for {what}", 0, 1)
        checkpoint = for_fit(self.checkpoint, self.model, self.sample, *settings, self.auto_quadrature)
        result = kept(checkpoint, what, search)
        advance(f"Looking for {what}", 1, 1)
        return result

    def with_dependence_if_shown(self, dependent: tuple[tuple[str, int], ...]) -> RoughFit:
        """That of the model with these as its `Structure.dependent`, if the further ones among them show the need."""
        if not (items := [name for name, _ in dependent if name not in dict(self.model.dependent)]):
            return self

        def test() -> Result:
            return {
                "shown": np.array(shows_dependence(self.structure, self.residuals.within_groups(), items))
            }

        is_shown = self.looked_for("dependence", test)["shown"]
        return (
            replace(self, model=replace(self.model, dependent=dependent), simpler=self) if is_shown else self
        )


def at_one_strength(structure: Structure, sample: Sample, strength: float) -> Objective:
    """With that n λ for every penalty."""
    return Objective.of(structure, sample, dict.fromkeys(structure.smoothing_names, strength / sample.n))
