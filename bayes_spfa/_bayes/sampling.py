"""Chains that tune themselves: they run in rounds until they have mixed, and learn from the rounds before.

Only the warm-up is left out. To discard a later round for what it held, such as a divergence, would steer the sample
away from the places that are hard to reach.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from bayes_spfa._basics.types import Array
from bayes_spfa._bayes import diagnostics
from bayes_spfa._bayes.adaptation import adapted
from bayes_spfa._bayes.nuts import Stretch, checked_shortcut, prepare, run_stretch
from bayes_spfa._bayes.orbits import FIRST_STEP, LONGEST_STEP
from bayes_spfa._bayes.target import Target
from bayes_spfa._execution.checkpoint import Checkpoint, Result
from bayes_spfa._execution.parallel import Executor
from bayes_spfa._execution.progress import advance

FIRST_DRAWS = 750
MOST_DRAWS = 6000
#: The draws of a chain in the first round, and the most in any other. A round is what a checkpoint keeps.
_FIRST_ROUND, _LONGEST_ROUND = 250, 500
#: The target acceptance, and those that follow it whenever a draw has diverged.
_ACCEPTANCES = (0.72, 0.9, 0.97)
#: The whitening learns from at most so many of the latest draws, with so many numbers.
_MOST_LESSONS, _MOST_NUMBERS = 2400, 12_000_000
#: The rounds of the warm-up; and those, these included, after which the whitening stays as it is.
_WARM_UPS, _LEARNING_ROUNDS = 2, 4


@dataclass(frozen=True, eq=False)
class Settings:
    chains: int
    draws: int | None  # None: as many as the checks ask for
    tune: int
    target_accept: float | None  # None: raised for as long as draws diverge
    seed: int


class Chains(NamedTuple):
    values: Array  # (chains, draws, quantities), as the target records them
    statistics: dict[str, Array]
    summary: dict[str, Any]


def expected_gradients(settings: Settings) -> tuple[int, int]:
    """Per chain: if the posterior is close to normal, and if it takes long orbits or further rounds."""
    draws = _WARM_UPS * settings.tune + (settings.draws or FIRST_DRAWS)
    return 3 * draws, (15 if settings.draws else 40) * draws


def run_chains(
    target: Target,
    starts: Sequence[Array],
    settings: Settings,
    executor: Executor,
    checkpoint: Checkpoint | None,
) -> Chains:
    """The chains are dealt out among the ``starts``, which are free vectors near different modes, the best first.

    The checkpoint's key must tell this target from any other.
    """
    advance("Preparing the chains", 0, 1)
    homes = [_Home(target, start) for start in starts[: settings.chains]]
    advance("Preparing the chains", 1, 1)
    run_all = partial(executor.map, run_stretch, target, checkpoint=checkpoint, long=True)
    runner, tune = _Runner(homes, settings, run_all), settings.tune
    for number in range(1, _WARM_UPS + 1):
        runner.run(f"Warm-up ({number} of {_WARM_UPS})", tune - tune // 4, tune // 4)
    joined: dict[str, Array] = {}
    have, wanted, summary = 0, settings.draws or FIRST_DRAWS, {}
    while have < wanted:
        draws = min(wanted - have, _LONGEST_ROUND if have else _FIRST_ROUND)
        chains = runner.run(f"Draws {have + 1:,} to {have + draws:,} of each chain", draws)
        for name in list(chains[0]):
            new = np.array([chain.pop(name) for chain in chains])
            joined[name] = np.concatenate([joined[name], new], axis=1) if have else new
        have += draws
        if have < wanted:
            continue
        # The slowest quantities are enough to show that another round is needed.
        if not settings.draws:
            slowest = diagnostics.slowest(joined["values"])
            wanted += _more_draws(diagnostics.diagnose(slowest, joined, executor))
        if have == wanted:
            summary = diagnostics.diagnose(joined["values"], joined, executor)
            wanted += 0 if settings.draws else _more_draws(summary)
    return Chains(joined.pop("values"), joined, summary | {"target_accept": runner.target_accept})


class _Home:
    """What the chains around one start share. They learn from each other's latest stretches."""

    def __init__(self, target: Target, start: Array) -> None:
        self._first, self.shortcut = prepare(target, start)
        self._target, self.whitening, self.step = target, self._first, FIRST_STEP
        self._lessons = np.zeros((2, 0, len(start)), np.float32)  # positions and gradients

    def learn(self, chains: list[Result], *, last: bool) -> None:
        most = min(_MOST_LESSONS, _MOST_NUMBERS // self._lessons.shape[2])
        new = [np.array([chain["positions"], chain["gradients"]]) for chain in chains]
        self._lessons = np.concatenate([self._lessons, *new], axis=1)[:, -most:]
        self.whitening = adapted(self._first, *self._lessons)
        if last:
            del self._lessons

    def check_shortcut(self, chains: list[Result]) -> None:
        """Anew, as real draws lie further from the start than those of its normal approximation."""
        positions = np.concatenate([chain["positions"] for chain in chains])
        self.shortcut = checked_shortcut(self._target, self.whitening, positions)

    def tune(self, chains: list[Result], target_accept: float) -> None:
        """What the acceptance lacks of 1 grows with about the square of the step."""
        step = np.mean([chain["step_size"] for chain in chains])
        acceptance = np.mean([chain["acceptance_rate"] for chain in chains])
        change = np.sqrt((1 - target_accept) / (1 - acceptance + 1e-9))
        self.step = min(float(step * min(change, 2)), LONGEST_STEP)


class _Runner:
    """Runs all chains on from where they stopped."""

    def __init__(self, homes: list[_Home], settings: Settings, run_all: Callable[..., list[Result]]) -> None:
        self._homes, self._map = [homes[chain % len(homes)] for chain in range(settings.chains)], run_all
        self._acceptances = list(_ACCEPTANCES) if settings.target_accept is None else [settings.target_accept]
        self._seed, self._rounds = settings.seed, 0
        self._latest: list[Result] = []

    @property
    def target_accept(self) -> float:
        return self._acceptances[0]

    def run(self, stage: str, draws: int, tune: int = 0) -> list[Result]:
        """Each chain's values and statistics."""
        if self._latest:
            self._learn()
        stretches = []
        for number, home in enumerate(self._homes):
            start = self._latest[number]["last"] if self._latest else None
            seed, lengths = (self._seed, number, self._rounds), (home.step, tune, draws, self.target_accept)
            stretches.append(Stretch(seed, home.whitening, home.shortcut, start, *lengths))
        chains, self._rounds = self._map(stretches, stage=stage), self._rounds + 1
        self._latest = [
            {name: chain.pop(name) for name in ("last", "positions", "gradients")}
            | {name: chain[name] for name in ("step_size", "acceptance_rate", "diverging")}
            for chain in chains
        ]
        return chains

    def _learn(self) -> None:
        # The first warm-up begins anywhere, and its divergences say little about the target.
        has_diverged = self._rounds > 1 and any(chain["diverging"].any() for chain in self._latest)
        if has_diverged and len(self._acceptances) > 1:
            del self._acceptances[0]
        for home in dict.fromkeys(self._homes):
            chains = [chain for chain, at in zip(self._latest, self._homes, strict=True) if at is home]
            home.tune(chains, self.target_accept)
            if self._rounds <= _LEARNING_ROUNDS:
                home.learn(chains, last=self._rounds == _LEARNING_ROUNDS)
            if self._rounds == _WARM_UPS:
                home.check_shortcut(chains)


def _more_draws(summary: dict[str, Any]) -> int:
    """Per chain; 0 if the chains have mixed, or if no number within the limit would make them.

    The estimate is rough, so they are checked again after one round.
    """
    if diagnostics.has_mixed(summary) or len(summary["modes"]) > 1 or diagnostics.is_hopeless(summary):
        return 0
    have = summary["draws"]
    wanted = _FIRST_ROUND * int(np.ceil(have * (diagnostics.shortfall(summary) - 1) / _FIRST_ROUND))
    return min(wanted, _LONGEST_ROUND, MOST_DRAWS - have)
