"""NUTS for a posterior that is close to a standard normal.

It is the multinomial No-U-Turn sampler (Hoffman & Gelman, 2014; Betancourt, 2017), with three changes.

1. A step follows the standard normal exactly, as a rotation, and only the rest of the log-density by kicks
   (Shahbaba et al., 2014). Leapfrog errs in each of thousands of coordinates; this errs only where the posterior
   is not normal.
2. A step whose energy error is large is halved until it is small, and counts only if the way back would be halved as
   often (Bou-Rabee et al., 2025). So a rare steep slope does not force small steps everywhere.
3. An orbit stops growing once it spans about a third of a period. A much longer one tends to end opposite its start,
   at the same distance from the centre, so that variances and tails mix slowly.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bayes_spfa._basics.types import Array
from bayes_spfa._bayes.target import Density

#: An orbit is not doubled again once its steps add up to this angle.
_LONG_ENOUGH = 1.85
#: The first step; the longest; and the longest of an orbit of seven or more, which would gain nothing by going further.
FIRST_STEP, LONGEST_STEP, _LONGEST_OF_MANY = 0.25, 0.75, 0.37
_JITTER = 0.1
_MOST_DEPTH = 8
#: A step is halved if it changes the energy by more than this. It diverges if so many halvings do not help.
_ENERGY_ERROR, _HALVINGS = 3.0, 6


class _State(NamedTuple):
    position: Array
    momentum: Array
    logp: float
    force: Array  # the gradient, less that of the standard normal

    @property
    def energy(self) -> float:
        return float(self.momentum @ self.momentum) / 2 - self.logp


class _Tree(NamedTuple):
    """A stretch of an orbit, in the order in which it was built."""

    first: _State
    last: _State
    chosen: _State
    log_mass: float


def sample(
    density: Density,
    start: Array,
    step: float,
    tune: int,
    draws: int,
    target_accept: float,
    rng: np.random.Generator,
) -> tuple[Array, dict[str, Array]]:
    """Positions (draws, size), and ArviZ's statistics with the ``gradient`` at each position.

    So many transitions as ``tune`` first move the step size towards ``target_accept``.
    """
    logp, gradient = density(start)
    state, logs = _State(start, start, logp, gradient + start), [np.log(step)]
    for done in range(tune):
        state, facts = _Orbit(density, np.exp(logs[-1]), rng).transition(state)
        change = (facts["acceptance_rate"] - target_accept) * 2 / np.sqrt(done + 10)  # Robbins & Monro (1951)
        logs.append(min(logs[-1] + change, np.log(LONGEST_STEP)))
    step, rows = np.exp(np.mean(logs[tune // 2 :])), []
    positions, gradients = np.empty((2, draws, len(start)), np.float32)
    for draw in range(draws):
        state, facts = _Orbit(density, step, rng).transition(state)
        positions[draw], gradients[draw] = state.position, state.force - state.position
        rows.append(facts)
    statistics = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    return positions, statistics | {"gradient": gradients}


class _Orbit:
    """One transition."""

    def __init__(self, density: Density, step: float, rng: np.random.Generator) -> None:
        self._density, self._rng = density, rng
        self._depth = int(np.ceil(np.log2(_LONG_ENOUGH / step + 1)))
        longest = _LONGEST_OF_MANY if self._depth > 2 else np.inf
        self._step = min(step, longest) * rng.uniform(1 - _JITTER, 1 + _JITTER)
        self._gradients, self._diverged = 0, False
        self._acceptances: list[float] = []

    def transition(self, state: _State) -> tuple[_State, dict[str, float]]:
        chosen = state._replace(momentum=self._rng.standard_normal(len(state.position)))
        self._energy, ends, log_mass = chosen.energy, {-1: chosen, 1: chosen}, 0.0
        depth, ended = 0, False
        while not ended and depth < _MOST_DEPTH:
            direction = 1 if self._rng.random() < 0.5 else -1
            tree, depth = self._grown(ends[direction], direction, depth), depth + 1
            if tree is None:
                ended = True
                break
            if np.log(self._rng.random()) < tree.log_mass - log_mass:  # favours the new half
                chosen = tree.chosen
            ends[direction], log_mass = tree.last, np.logaddexp(log_mass, tree.log_mass)
            ended = depth == self._depth or _turned(ends[-1], ends[1], 1)
        return chosen, {
            "diverging": self._diverged,
            "energy": chosen.energy,
            "lp": chosen.logp,
            "tree_depth": depth,
            "reached_max_treedepth": not ended,
            "n_steps": self._gradients,
            "step_size": self._step,
            "acceptance_rate": float(np.mean(self._acceptances)),
        }

    def _grown(self, end: _State, direction: int, depth: int) -> _Tree | None:
        """2^depth further steps, or None if they turn back or one of them does not count."""
        if not depth:
            state = self._stepped(end, direction * self._step)
            log_mass = -np.inf if state is None else self._energy - state.energy
            self._acceptances.append(np.exp(min(log_mass, 0)))
            return state and _Tree(state, state, state, log_mass)
        near = self._grown(end, direction, depth - 1)
        far = near and self._grown(near.last, direction, depth - 1)
        if near is None or far is None or _turned(near.first, far.last, direction):
            return None
        log_mass = np.logaddexp(near.log_mass, far.log_mass)
        chosen = far.chosen if np.log(self._rng.random()) < far.log_mass - log_mass else near.chosen
        return _Tree(near.first, far.last, chosen, log_mass)

    def _stepped(self, state: _State, angle: float) -> _State | None:
        for halvings in range(_HALVINGS + 1):
            if end := self._followed(state, angle, 2**halvings):
                coarser = (self._followed(end, -angle, 2**fewer) for fewer in range(halvings))
                return None if any(coarser) else end
        self._diverged = True
        return None

    def _followed(self, state: _State, angle: float, pieces: int) -> _State | None:
        """The end of a step taken in so many pieces, unless the energy on the way spans more than is allowed."""
        cos, sin, kick = np.cos(angle / pieces), np.sin(angle / pieces), angle / pieces / 2
        energies = [state.energy]
        for _ in range(pieces):
            momentum = state.momentum + kick * state.force
            position = cos * state.position + sin * momentum
            logp, gradient = self._density(position)
            force = gradient + position
            state = _State(position, cos * momentum - sin * state.position + kick * force, logp, force)
            self._gradients += 1
            energies.append(state.energy)
            if not (np.isfinite(energies[-1]) and max(energies) - min(energies) <= _ENERGY_ERROR):
                return None
        return state


def _turned(first: _State, last: _State, direction: int) -> bool:
    span = direction * (last.position - first.position)
    return bool(span @ first.momentum < 0 or span @ last.momentum < 0)
