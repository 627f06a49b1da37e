"""The latent factors, and the kinds of variable that measure them."""

from __future__ import annotations

from dataclasses import dataclass

from bayes_spfa._basics.quadrature import Rule
from bayes_spfa._basics.types import Array

#: The kinds of variable.
TIMES, RESPONSES = KINDS = 0, 1
KIND_NAMES = ("time", "response")
#: The axes of the kernel's grid. The table of a kind's variables has the nodes of the axis with the same number.
#: Domains take the numbers after the model's last such axis.
SLOWNESS, ABILITY, PACING = 0, 1, 2
#: The name of each axis's factor.
FACTORS = ("slowness", "ability", "pacing")


@dataclass(frozen=True, eq=False)
class Factor:
    name: str
    axis: int
    rule: Rule  # its nodes
    kind: int  # of the variables that measure it
    variables: tuple[str, ...]
    positions: Array  # of those among their kind's
