"""Simulated tests to judge the model on. All have times with heavy tails, and no part of any is a spline."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr, ndtri, softmax

from bayes_spfa._api.simulate import Truth
from bayes_spfa._basics.quadrature import normal_rule


@dataclass(frozen=True, eq=False)
class Graded(Truth):
    """Graded responses in four categories, log times with t(4) errors, and ability that rises and levels off."""

    def categories(self, ability: np.ndarray) -> np.ndarray:
        """The chances, (persons, items, categories)."""
        slope, middle = self.spread(0.9, 2.0, 0.271), self.spread(-0.9, 0.9, 0.577)
        above = expit(
            slope[:, None] * (ability[:, None, None] - middle[:, None] - np.array([-1.1, 0.0, 0.9]))
        )
        return -np.diff(above, axis=2, prepend=1.0, append=0.0)

    def mean_log_seconds(self, slowness: np.ndarray) -> np.ndarray:
        return self.spread(1.2, 1.9, 0.381) + self.spread(0.10, 0.18, 0.693) * slowness[:, None]

    def errors(self, slowness: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Of the log10 times, with mean 0."""
        return self.spread(0.11, 0.16, 0.447) * rng.standard_t(4, (len(slowness), self.items))

    def trend(self, slowness: np.ndarray) -> np.ndarray:
        """Ability before its noise is added, and before it is made standard normal."""
        return 1.1 * np.tanh(slowness + 0.6)

    def ability(self, slowness: np.ndarray, noise: np.ndarray) -> np.ndarray:
        rule, raw = normal_rule(401, 8.0), np.linspace(-14, 14, 2801)
        below = ndtr(raw[:, None] - self.trend(rule.normal)) @ rule.masses
        return np.interp(self.trend(slowness) + noise, raw, ndtri(np.clip(below, 1e-15, 1 - 1e-15)))

    def draw(self, persons: int, rng: np.random.Generator, missing: float = 0.0) -> pd.DataFrame:
        slowness, noise = rng.standard_normal((2, persons))
        return self.sitting(slowness, self.ability(slowness, noise), rng)

    def sitting(self, slowness: np.ndarray, ability: np.ndarray, rng: np.random.Generator) -> pd.DataFrame:
        chances = self.categories(ability)
        answers = (chances.cumsum(axis=2) < rng.random((len(ability), self.items, 1))).sum(axis=2)
        seconds = 10 ** (self.mean_log_seconds(slowness) + self.errors(slowness, rng))
        pacing, shifts = self.paced(ability, rng)
        seconds *= 10**shifts
        columns = {"true_ability": ability, "true_slowness": slowness, **pacing}
        columns |= {f"y_{name}": answers[:, k] for k, name in enumerate(self.names)}
        return pd.DataFrame(columns | {f"t_{name}": seconds[:, k] for k, name in enumerate(self.names)})


@dataclass(frozen=True, eq=False)
class PartialCredit(Graded):
    """Three categories whose log-odds bend, Laplace errors that widen among the fast, and a lopsided hump."""

    def categories(self, ability: np.ndarray) -> np.ndarray:
        bent = ability[:, None] + self.spread(-0.25, 0.25, 0.823) * np.hypot(1, ability[:, None])
        steps = self.spread(0.7, 1.5, 0.359)[:, None] * (
            bent[:, :, None] - self.spread(-1.0, 1.0, 0.143)[:, None] - np.array([-0.5, 0.5])
        )
        return softmax(np.concatenate([np.zeros_like(steps[:, :, :1]), steps.cumsum(axis=2)], axis=2), axis=2)

    def mean_log_seconds(self, slowness: np.ndarray) -> np.ndarray:
        bent = slowness[:, None] + self.spread(-0.35, 0.15, 0.529) * np.hypot(1, slowness[:, None])
        return self.spread(1.4, 2.0, 0.381) + self.spread(0.11, 0.17, 0.693) * bent

    def errors(self, slowness: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        widths = self.spread(0.10, 0.14, 0.447) * (0.8 + 0.5 * expit(-1.5 * slowness[:, None]))
        return widths * rng.laplace(size=widths.shape)

    def trend(self, slowness: np.ndarray) -> np.ndarray:
        return 0.4 * slowness - 0.9 * np.hypot(0.8, slowness + 0.2)


@dataclass(frozen=True, eq=False)
class FourParameter(Graded):
    """Right or wrong answers with guessing and slipping, log times with heavy tails, and one of the `TRENDS`."""

    tails: float = 4  # the degrees of freedom of the errors' t distribution

    def categories(self, ability: np.ndarray) -> np.ndarray:
        slope, difficulty = self.spread(1.0, 2.4, 0.271), self.spread(-1.4, 1.4, 0.577)
        lower, upper = self.spread(0.05, 0.25, 0.382), self.spread(0.9, 1.0, 0.763)
        right = lower + (upper - lower) * expit(slope * (ability[:, None] - difficulty))
        return np.stack([1 - right, right], axis=2)

    def errors(self, slowness: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return self.spread(0.12, 0.2, 0.447) * rng.standard_t(self.tails, (len(slowness), self.items))

    def trend(self, slowness: np.ndarray) -> np.ndarray:
        return (TRENDS | HELD_BACK | {"none": np.zeros_like})[self.relation](slowness)


@dataclass(frozen=True, eq=False)
class TwoParameter(FourParameter):
    """2PL items and straight mean log times, whose parameters are therefore those of `Fit.items`."""

    tails: float = 8

    @property
    def parameters(self) -> dict[str, np.ndarray]:
        at_0, at_1 = np.log(10) * self.mean_log_seconds(np.array([0.0, 1.0]))
        return {
            "difficulty": self.spread(-1.3, 1.3, 0.577),
            "discrimination": self.spread(0.9, 2.0, 0.271),
            "typical_time": np.exp(at_0),
            "time_discrimination": at_1 - at_0,
        }

    def categories(self, ability: np.ndarray) -> np.ndarray:
        """From an ability for each person, or for each person and item."""
        above = ability.reshape(len(ability), -1) - self.parameters["difficulty"]
        right = expit(self.parameters["discrimination"] * above)
        return np.stack([1 - right, right], axis=2)


TRENDS = {
    "step": lambda slowness: np.tanh(2.5 * slowness),
    "wave": lambda slowness: 0.9 * np.sin(1.7 * slowness),
    "bump": lambda slowness: 1.8 * np.exp(-((slowness - 0.3) ** 2)),
    "valley": lambda slowness: 0.45 * slowness**2 - 0.2 * slowness,
    "cliff": lambda slowness: 2.5 * expit(4 * (slowness + 1)),
    "line": lambda slowness: -0.5 * slowness,
    "peak": lambda slowness: -1.1 * np.abs(slowness - 0.4),
    "plateau": lambda slowness: 1.1 * np.minimum(slowness, 0.2),
    "hook": lambda slowness: -1.3 * np.logaddexp(0, -2 * (slowness + 0.7)) - 0.25 * slowness,
    "trough": lambda slowness: -1.7 * np.exp(-0.8 * (slowness + 0.4) ** 2),
    "stairs": lambda slowness: 0.7 * (np.tanh(3 * slowness + 2.4) + np.tanh(3 * slowness - 2.4)),
    "ramp": lambda slowness: -0.9 * np.clip(slowness, -0.5, 1.2),
    "slight arch": lambda slowness: 0.15 * slowness - 0.18 * slowness**2,
    "slight line": lambda slowness: 0.25 * slowness,
}
#: These had no part in the choice of any prior or method.
HELD_BACK = {
    "shoulder": lambda slowness: -1.6 * expit(3 * (slowness - 0.5)),
    "dome": lambda slowness: 1.5 * np.cos(1.1 * slowness.clip(-2.5, 3) - 0.3),
    "elbow": lambda slowness: 0.8 * np.maximum(-slowness, 0.1),
    "steep line": lambda slowness: 0.8 * slowness,
    "mild bowl": lambda slowness: 0.35 * np.hypot(1, slowness - 0.3),
    "mild bend": lambda slowness: 0.45 * np.tanh(slowness + 0.3),
}


def in_booklets(frame: pd.DataFrame, clusters: int) -> pd.DataFrame:
    """Each person keeps two neighbouring clusters of the items, in a ring. With no clusters they keep all."""
    for prefix in ("y_", "t_") if clusters else ():
        columns = frame.filter(regex=f"^{prefix}").columns
        apart = (
            np.arange(len(columns)) * clusters // len(columns) - np.arange(len(frame))[:, None]
        ) % clusters
        frame[columns] = frame[columns].astype(float).mask(apart > 1)
    return frame
