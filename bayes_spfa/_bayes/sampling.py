"""Chains that tune themselves: they run in rounds until they have mixed, and learn from the rounds before.

Only the warm-up is left out. To discard a later round for what it held, such as a divergence, would steer the sample
away from the places that are hard to reach.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from bayes_spfa._basics.types import Array
from bayes_spfa._bayes import diagnostics
from bayes_spfa._bayes.adaptation import adapted
from bayes_spfa._bayes.nuts import Stretch, checked_shortcut, prepare, run_stretch
from bayes_spfa._bayes.orbits import FIRST_STEP, LONGEST_STEP
from bayes_spfa._bayes.posterior import Posterior
from bayes_spfa._execution.checkpoint import Checkpoint, Result
from bayes_spfa._execution.parallel import Executor
from bayes_spfa._execution.progress import advance
from bayes_spfa._pml.em import Optimum

FIRST_DRAWS = 750
MOST_DRAWS = 6000
#: The draws of a chain in the first round, and the most in any other. A round is what a checkpoint keeps.
_FIRST_ROUND, _LONGEST_ROUND = 250, 500
#: The target acceptance, and those that follow it whenever a draw has diverged.
_TARGETS = (0.72, 0.9, 0.97)
#: An optimum whose penalized log-likelihood is further below the best than this holds no posterior mass.
_WITHIN_REACH = 10.0
#: The whitening learns from at most so many of the latest draws, with so many numbers.
_MOST_LESSONS, _MOST_NUMBERS = 2400, 12_000_000
#: The rounds of the warm-up; and those, these included, after which the whitening stays as it is.
_WARM_UPS, _LEARNING_ROUNDS = 2, 4


@dataclass(frozen=True, eq=False)
class Settings:
    optima: Sequence[Optimum]
    chains: int
    draws: int | None  # None: as many as the checks ask for
    tune: int
    target_accept: float | None  # None: raised for as long as draws diverge
    seed: int


@dataclass(frozen=True, eq=False)
class Chains:
    coefficients: Array  # (chains, draws, coefficients)
    log_smoothing: Array  # (chains, draws, random parts)
    statistics: dict[str, Array]
    summary: dict[str, Any]


def expected_gradients(settings: Settings) -> tuple[int, int]:
    """Per chain: if the posterior is close to normal, and if it takes long orbits or further rounds."""
    draws = _WARM_UPS * settings.tune + (settings.draws or FIRST_DRAWS)
    return 3 * draws, (15 if settings.draws else 40) * draws


def run_chains(
    posterior: Posterior, settings: Settings, executor: Executor, checkpoint: Checkpoint | None
) -> Chains:
    runner, tune = _Runner(posterior, settings, executor, checkpoint), settings.tune
    for number in range(1, _WARM_UPS + 1):
        runner.run(f"Warm-up ({number} of {_WARM_UPS})", tune - tune // 4, tune // 4)
    joined: dict[str, Array] = {}
    have, wanted, summary = 0, settings.draws or FIRST_DRAWS, {}
    while have < wanted:
        draws = min(wanted - have, _LONGEST_ROUND if have else _FIRST_ROUND)
        results = runner.run(f"Draws {have + 1:,} to {have + draws:,} of each chain", draws)
        for name in list(results[0]):
            new = np.array([result.pop(name) for result in results])
            joined[name] = np.concatenate([joined[name], new], axis=1) if have else new
        have += draws
        if have < wanted:
            continue
        # The slowest quantities are enough to show that another round is needed.
        if not settings.draws:
            wanted += _more_draws(
                diagnostics.diagnose(diagnostics.slowest(joined["values"]), joined, executor)
            )
        if have == wanted:
            summary = diagnostics.diagnose(joined["values"], joined, executor)
            wanted += 0 if settings.draws else _more_draws(summary)
    summary |= {"target_accept": runner.last_target}
    del runner
    values, size = joined.pop("values"), posterior.structure.size
    coefficients = np.ascontiguousarray(values[..., :size], dtype=float)
    return Chains(coefficients, values[..., size:].astype(float), joined, summary)


class _Home:
    """What the chains around one optimum share. They learn from each other's draws."""

    def __init__(self, posterior: Posterior, optimum: Optimum) -> None:
        self._first, self.shortcut = prepare(posterior, optimum.coefficients)
        self._posterior, self.whitening, self.step = posterior, self._first, FIRST_STEP
        self._lessons = np.zeros((2, 0, len(self._first.centre)), np.float32)  # positions and gradients

    def learn(self, results: list[Result], *, last: bool) -> None:
        most = min(_MOST_LESSONS, _MOST_NUMBERS // self._lessons.shape[2])
        new = [np.array([result["positions"], result["gradients"]]) for result in results]
        self._lessons = np.concatenate([self._lessons, *new], axis=1)[:, -most:]
        self.whitening = adapted(self._first, *self._lessons)
        if last:
            del self._lessons

    def check_shortcut(self, results: list[Result]) -> None:
        """Anew, as real draws lie further from the optimum than those of its normal approximation."""
        positions = np.concatenate([result["positions"] for result in results])
        self.shortcut = checked_shortcut(self._posterior, self.whitening, positions)

    def tune(self, results: list[Result], target: float) -> None:
        """What the acceptance lacks of 1 grows with about the square of the step."""
        step, acceptance = (
            np.mean([own[name] for own in results]) for name in ("step_size", "acceptance_rate")
        )
        change = np.sqrt((1 - target) / (1 - acceptance + 1e-9))
        self.step = min(float(step * min(change, 2)), LONGEST_STEP)


class _Runner:
    """Runs all chains on from where they stopped."""

    def __init__(
        self, posterior: Posterior, settings: Settings, executor: Executor, checkpoint: Checkpoint | None
    ) -> None:
        best, *others = settings.optima
        near = [best, *(o for o in others if o.converged and o.value > best.value - _WITHIN_REACH)]
        advance("Preparing the chains", 0, 1)
        homes = [_Home(posterior, optimum) for optimum in near[: settings.chains]]
        advance("Preparing the chains", 1, 1)
        self._homes = [homes[chain % len(homes)] for chain in range(settings.chains)]
        self._map = partial(executor.map, _constrained_stretch, posterior, checkpoint=checkpoint, long=True)
        self._targets = list(_TARGETS) if settings.target_accept is None else [settings.target_accept]
        self._seed, self._rounds = settings.seed, 0
        self._latest: list[Result] = []

    @property
    def last_target(self) -> float:
        return self._targets[0]

    def run(self, stage: str, draws: int, tune: int = 0) -> list[Result]:
        """Each chain's values and statistics."""
        if self._latest:
            self._learn()
        starts: list[Any] = [result["last"] for result in self._latest] or [None for _ in self._homes]
        stretches = [
            Stretch(
                (self._seed, chain, self._rounds),
                home.whitening,
                home.shortcut,
                start,
                home.step,
                tune,
                draws,
                self.last_target,
            )
            for chain, (home, start) in enumerate(zip(self._homes, starts, strict=True))
        ]
        results, self._rounds = self._map(stretches, stage=stage), self._rounds + 1
        self._latest = [
            {name: own.pop(name) for name in ("last", "positions", "gradients")}
            | {name: own[name] for name in ("step_size", "acceptance_rate", "diverging")}
            for own in results
        ]
        return results

    def _learn(self) -> None:
        # The first warm-up begins anywhere, and its divergences say little about the posterior.
        if (
            self._rounds > 1
            and len(self._targets) > 1
            and any(own["diverging"].any() for own in self._latest)
        ):
            del self._targets[0]
        for home in dict.fromkeys(self._homes):
            results = [own for own, at in zip(self._latest, self._homes, strict=True) if at is home]
            home.tune(results, self.last_target)
            if self._rounds <= _LEARNING_ROUNDS:
                home.learn(results, last=self._rounds == _LEARNING_ROUNDS)
            if self._rounds == _WARM_UPS:
                home.check_shortcut(results)


def _constrained_stretch(posterior: Posterior, stretch: Stretch) -> Result:
    """The ``values`` are the oriented coefficients, followed by the random smoothing parameters' logs."""
    result, structure = run_stretch(posterior, stretch), posterior.structure
    free = result.pop("free")
    values: Array = np.empty(
        (len(free), structure.size + len(posterior.hyperprior.roles)), structure.stored_type
    )
    for row, own in zip(values, free, strict=True):
        row[: structure.size] = structure.oriented(posterior.constrain(own))
        row[structure.size :] = own[len(own) - len(posterior.hyperprior.roles) :]
    return result | {"values": values}


def _more_draws(summary: dict[str, Any]) -> int:
    """Per chain; 0 if the chains have mixed, or if no number within the limit would make them.

    The estimate is rough, so they are checked again after one round.
    """
    if diagnostics.has_mixed(summary) or len(summary["modes"]) > 1 or diagnostics.is_hopeless(summary):
        return 0
    have = summary["draws"]
    wanted = _FIRST_ROUND * int(np.ceil(have * (diagnostics.shortfall(summary) - 1) / _FIRST_ROUND))
    return min(wanted, _LONGEST_ROUND, MOST_DRAWS - have)
