"""The latent factors, and the kinds of variable that measure them."""

from __future__ import annotations

from dataclasses import dataclass

from bayes_spfa._basics.quadrature import Rule

#: The kinds of variable.
TIMES, RESPONSES = KINDS = 0, 1
KIND_NAMES = ("time", "response")
#: The axes of the quadrature grid. The table of a kind's variables lies along the axis with the same number.
SLOWNESS, ABILITY, PACING = 0, 1, 2
#: The name of each axis's factor.
FACTORS = ("slowness", "ability", "pacing")


@dataclass(frozen=True, eq=False)
class Factor:
    axis: int
    rule: Rule  # its nodes
    kind: int  # of the variables that measure it
    variables: tuple[str, ...]

    @property
    def name(self) -> str:
        return FACTORS[self.axis]
