"""One stretch of one chain: NUTS in whitened coordinates, which are nearly standard normal."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_spfa._basics.types import Array
from bayes_spfa._bayes import orbits
from bayes_spfa._bayes.target import Density, Target
from bayes_spfa._bayes.whitening import Whitening, whiten
from bayes_spfa._execution.checkpoint import Result, fingerprint

#: At most so many draws of a stretch are kept for later ones to learn from.
_LESSONS = 250
#: A shortcut is judged at so many draws.
_PROBES = 16


@dataclass(frozen=True, eq=False)
class Stretch:
    seed: tuple[int, ...]
    whitening: Whitening
    shortcut: Any  # from `Target.shortcut`
    start: Array | None  # before the funnel; None for a draw from the normal approximation
    step: float
    tune: int  # transitions before the draws, which move the step towards the target acceptance
    draws: int
    target_accept: float

    def __str__(self) -> str:
        """Among the stretches of one target. The centre changes whenever the rest of the whitening does."""
        lengths = self.step, self.tune, self.draws, self.target_accept
        return "chain-" + fingerprint(self.seed, self.whitening.centre, self.start, lengths)


def prepare(target: Target, start: Array) -> tuple[Whitening, Any]:
    """The whitening and the shortcut for the chains that begin around a free vector."""
    whitening = whiten(target, start)
    noise = np.random.default_rng(0).standard_normal((_PROBES, len(start)))
    positions = whitening.centre + np.array([*map(whitening.move, noise)])
    return whitening, checked_shortcut(target, whitening, positions)


def checked_shortcut(target: Target, whitening: Whitening, positions: Array) -> Any:
    """At some of the given draws, which are before the funnel."""
    chosen = positions[np.linspace(0, len(positions) - 1, _PROBES).astype(int)].astype(float)
    centre, *probes = map(whitening.past_funnel, (whitening.centre, *chosen))
    return target.shortcut(centre, probes)


def run_stretch(target: Target, stretch: Stretch) -> Result:
    """The target's recorded ``values``, (draws, quantities), and the sampler's statistics.

    There are also, before the funnel, the ``last`` position, and some ``positions`` with their ``gradients``.
    """
    whitening, rng = stretch.whitening, np.random.default_rng(stretch.seed)
    density = whitening.density(target.chain_density(stretch.shortcut))
    if stretch.start is None:
        start = _dispersed(density, len(whitening.centre), rng)
    else:
        start = whitening.coordinates(stretch.start)
    z, statistics = orbits.sample(
        density, start, stretch.step, stretch.tune, stretch.draws, stretch.target_accept, rng
    )
    every = -(-len(z) // _LESSONS)
    moves, gradients = whitening.unwhitened(z[::every], statistics.pop("gradient")[::every])
    return statistics | {
        "values": target.recorded(np.array([whitening.to_free(row) for row in z])),
        "last": whitening.centre + whitening.move(z[-1]),
        "positions": (whitening.centre + moves).astype(np.float32),
        "gradients": gradients,
    }


def _dispersed(density: Density, size: int, rng: np.random.Generator) -> Array:
    """A draw from the normal approximation, pulled in if it lands far outside the bulk."""
    start, peak = rng.standard_normal(size), density(np.zeros(size))[0]
    for _ in range(30):
        if density(start)[0] > peak - size - 20:
            break
        start *= 0.8
    return start
