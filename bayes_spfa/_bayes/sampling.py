"""Chains that tune themselves: they run in rounds until they have mixed, in smaller steps if they diverge."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from bayes_spfa._basics.types import Array
from bayes_spfa._bayes import diagnostics
from bayes_spfa._bayes.adaptation import Adaptation
from bayes_spfa._bayes.nuts import Stretch, run_stretch
from bayes_spfa._bayes.posterior import Posterior
from bayes_spfa._execution.checkpoint import Checkpoint, Result
from bayes_spfa._execution.parallel import Executor
from bayes_spfa._execution.progress import logger
from bayes_spfa._pml.em import Optimum

FIRST_DRAWS = 1000
MOST_DRAWS = 6000
_TARGETS = (0.78, 0.95, 0.99)
#: On the normal scale a draw tells more about the tails, and steps shorten by themselves where they must.
_FIRST_DRAWS_NORMAL, _TARGETS_NORMAL = 750, (0.72, 0.9, 0.97)
#: With fewer times per variable than this, the tails of the time densities are far from normal.
_WELL_OBSERVED = 5000
#: An optimum whose penalized log-likelihood is further below the best than this holds no posterior mass.
_WITHIN_REACH = 10.0
#: The whitening is adapted to so many of the latest draws.
_MOST_LESSONS = 1200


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
    draws = settings.tune + (settings.draws or _FIRST_DRAWS_NORMAL)
    return 7 * draws, (31 if settings.draws else 63) * draws


def run_chains(
    posterior: Posterior, settings: Settings, executor: Executor, checkpoint: Checkpoint | None
) -> Chains:
    normal, runner = posterior.structure.on_normal_scale, _Runner(posterior, settings, executor, checkpoint)
    targets = list(_TARGETS_NORMAL if normal else _TARGETS[_is_small(posterior) :])
    if settings.target_accept is not None:
        targets = [settings.target_accept]
    tune, draws = settings.tune, settings.draws or (_FIRST_DRAWS_NORMAL if normal else FIRST_DRAWS)
    if normal:  # the warm-up's own draws are the first to be learnt from
        runner.run("Warm-up", tune // 4, tune - tune // 4, targets[0])
        tune //= 2
    rounds: list[list[Result]] = []
    attempt = 0
    while True:
        attempt += 1
        stage = f"Chains of {draws} {'more ' * bool(rounds)}draws (round {attempt})"
        results = runner.run(stage, tune, draws, targets[0])
        if len(targets) > 1 and any(result["diverging"].any() for result in results):
            del targets[0]
            logger.info("Some draws diverged; repeating the round with target_accept = %s.", targets[0])
            continue
        rounds.append(results)
        joined = {
            name: np.array(
                [np.concatenate([part[name] for part in chain]) for chain in zip(*rounds, strict=True)]
            )
            for name in results[0]
        }
        values = joined.pop("values")
        # The slowest quantities are enough to show that another round is needed.
        draws = 0
        if normal and not settings.draws:
            draws = _more_draws(diagnostics.diagnose(diagnostics.slowest(values), joined, executor))
        if not draws:
            summary = diagnostics.diagnose(values, joined, executor)
            summary |= {"target_accept": targets[0], "repeated_rounds": attempt - len(rounds)}
            draws = 0 if settings.draws else _more_draws(summary)
        if not draws:
            size = posterior.structure.size
            return Chains(values[..., :size], values[..., size:], joined, summary)


class _Runner:
    """Runs all chains on from where they stopped. Those around one optimum learn from each other's draws."""

    def __init__(
        self, posterior: Posterior, settings: Settings, executor: Executor, checkpoint: Checkpoint | None
    ) -> None:
        best, *others = settings.optima
        near = [best, *(o for o in others if o.converged and o.value > best.value - _WITHIN_REACH)]
        self._homes = [near[chain % len(near)] for chain in range(settings.chains)]
        self._map = partial(executor.map, _constrained_stretch, posterior, checkpoint=checkpoint, long=True)
        self._seed, self._runs = settings.seed, 0
        self._starts: list[Array | None] = [None] * settings.chains
        self._lessons: dict[Optimum, list[Array]] = {}  # each (2, draws, size): positions and gradients

    def run(self, stage: str, tune: int, draws: int, target_accept: float) -> list[Result]:
        """Each chain's values and statistics."""
        learnt = {
            home: Adaptation.learn(*np.concatenate(lessons, axis=1)[:, -_MOST_LESSONS:])
            for home, lessons in self._lessons.items()
        }
        lengths = tune, draws, target_accept
        stretches = [
            Stretch((self._seed, chain, self._runs), home.coefficients, start, *lengths, learnt.get(home))
            for chain, (home, start) in enumerate(zip(self._homes, self._starts, strict=True))
        ]
        results = self._map(stretches, stage=stage)
        self._starts, self._runs = [result.pop("last") for result in results], self._runs + 1
        for home, result in zip(self._homes, results, strict=True):
            if "positions" in result:
                lesson = np.array([result.pop("positions"), result.pop("gradients")])
                self._lessons.setdefault(home, []).append(lesson)
        return results


def _constrained_stretch(posterior: Posterior, stretch: Stretch) -> Result:
    """Oriented coefficients, followed by the random weights' logs."""
    result, structure = run_stretch(posterior, stretch), posterior.structure
    free = result.pop("free")
    coefficients = np.array([structure.oriented(posterior.constrain(row)) for row in free])
    coefficients = structure.as_stored(coefficients)
    return {
        **result,
        "values": np.hstack([coefficients, free[:, free.shape[1] - len(posterior.random_parts) :]]),
    }


def _is_small(posterior: Posterior) -> bool:
    cells = posterior.sample.times
    return (
        "times" in posterior.structure.smoothed_parts
        and len(cells.value) < _WELL_OBSERVED * cells.n_variables
    )


def _more_draws(summary: dict[str, Any]) -> int:
    """Per chain; 0 if the chains have mixed, or if no number within the limit would make them.

    A round at most doubles the draws, as the estimate is rough and the next round has a better whitening.
    """
    if diagnostics.has_mixed(summary) or len(summary["modes"]) > 1 or diagnostics.is_hopeless(summary):
        return 0
    have = summary["draws"]
    wanted = 250 * int(np.ceil(have * min(1.1 * diagnostics.shortfall(summary) - 1, 1) / 250))
    return min(wanted, MOST_DRAWS - have)
