"""A response by the parameters that other programs exchange."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import expit, softmax

from bayes_spfa._basics.types import Array


class Parametric(NamedTuple):
    """A nominal or a graded item, or with two categories a 4PL."""

    #: (categories, 2): the intercept and the slope of each one's log-odds against the first, whose own are 0. For a
    #: graded item they are the log-odds of reaching it.
    lines: Array
    asymptotes: tuple[float, float] = (0.0, 1.0)
    graded: bool = False
    rmsd: float = 0.0  # of its chances from those of the fit that it stands for

    @property
    def model(self) -> str:
        """The narrowest that holds it, by mirt's name."""
        if len(self.lines) == 2:
            return "4PL" if self.asymptotes[1] < 1 else "3PL" if self.asymptotes[0] else "2PL"
        steps = np.diff(self.lines[:, 1])
        return "graded" if self.graded else "gpcm" if np.allclose(steps, steps[0], 1e-6) else "nominal"

    def chances(self, abilities: Array) -> Array:
        """(categories, abilities)."""
        logits, (lower, upper) = self.lines[:, :1] + self.lines[:, 1:] * abilities, self.asymptotes
        if self.graded:
            return -np.diff(expit(logits[1:]), axis=0, prepend=1, append=0)
        chances = softmax(logits, axis=0) * (upper - lower)
        chances[:2] += [[1 - upper], [lower]]
        return chances

    def reversed(self) -> Parametric:
        """The same item with its categories in the opposite order."""
        lines = -np.roll(self.lines[::-1], 1, axis=0) if self.graded else self.lines[::-1] - self.lines[-1]
        return self._replace(lines=lines, asymptotes=(1 - self.asymptotes[1], 1 - self.asymptotes[0]))
