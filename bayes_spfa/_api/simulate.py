"""A simulated test that resembles PISA's, with a known truth. No part of it is a spline."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cache, cached_property
from string import ascii_uppercase

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr, ndtri

from bayes_spfa._basics.arguments import choice, seed_of, whole
from bayes_spfa._basics.errors import InputError
from bayes_spfa._basics.quadrature import normal_rule
from bayes_spfa._basics.types import Array

RELATIONS = ("inverted-u", "normal", "independent")
#: The SD of the loadings of `simulate`, which is about that of real tests.
USUAL_PACING = 0.07
_CORRELATION = 0.5
_PEAK, _FALL = 0.3, 2.0  # of the inverted U: where it turns, and how steeply it falls
WITH_ABILITY = 0.7  # the correlation of pacing
_DOMAIN_LOADINGS = 0.75, 0.95  # the least and the greatest correlation of a domain with the general ability


@dataclass(frozen=True, eq=False)
class Truth:
    """Logistic responses with some guessing, and log times that are skewed and bend at the fast end."""

    items: int
    relation: str
    pacing: float = field(default=0.0, kw_only=True)  # the SD of its loadings on the log10 times
    domains: int = field(default=1, kw_only=True)

    @cached_property
    def names(self) -> list[str]:
        return [f"Q{k + 1:0{max(2, len(str(self.items)))}}" for k in range(self.items)]

    def spread(self, low: float, high: float, step: float) -> Array:
        """An item parameter: values that fill the range evenly whatever the number of items."""
        return low + (high - low) * ((0.5 + step * np.arange(self.items)) % 1)

    @cached_property
    def domain_of(self) -> Array:
        return np.arange(self.items) * self.domains // self.items

    @cached_property
    def with_general(self) -> Array:
        """Each domain's correlation with the general ability."""
        if self.domains > 2:
            return np.linspace(*_DOMAIN_LOADINGS, self.domains)
        return np.full(2, np.mean(_DOMAIN_LOADINGS))

    def by_domain(self, ability: Array, rng: np.random.Generator) -> tuple[dict[str, Array], Array]:
        """The columns of the domains' true abilities, if there are several, and what `chances` takes."""
        if self.domains == 1:
            return {}, ability
        noise = rng.standard_normal((len(ability), self.domains))
        abilities = self.with_general * ability[:, None] + np.sqrt(1 - self.with_general**2) * noise
        columns = {f"true_ability_{ascii_uppercase[k]}": abilities[:, k] for k in range(self.domains)}
        return columns, abilities[:, self.domain_of]

    def chances(self, ability: Array) -> Array:
        """Of a right answer, (persons, items), from an ability for each person, or for each person and item."""
        slope, difficulty = self.spread(1.0, 2.2, 0.414), self.spread(-1.3, 1.3, 0.618)
        guessing = self.spread(0, 0.12, 0.732)
        return guessing + (1 - guessing) * expit(slope * (ability.reshape(len(ability), -1) - difficulty))

    def mean_log_seconds(self, slowness: Array) -> Array:
        """The mean log10 time, (persons, items)."""
        bent = slowness - 0.5 * np.logaddexp(0, -2 * (slowness + 1))
        return self.spread(1.5, 2.1, 0.236) + self.spread(0.09, 0.16, 0.646) * bent[:, None]

    @cached_property
    def loadings(self) -> Array:
        """On pacing. They have a mean of 0, and mostly rise with the items' difficulty."""
        values = self.spread(-1.3, 1.3, 0.618) + self.spread(-0.8, 0.8, 0.845)
        return self.pacing * (values - values.mean()) / (values.std() or 1)

    def paced(self, ability: Array, rng: np.random.Generator) -> tuple[dict[str, Array], Array | float]:
        """The column of the true pacing, if there is any, and what it adds to the log10 times."""
        if not self.pacing:
            return {}, 0.0
        pacing = WITH_ABILITY * ability + np.sqrt(1 - WITH_ABILITY**2) * rng.standard_normal(len(ability))
        return {"true_pacing": pacing}, np.outer(pacing, self.loadings)

    def ability(self, slowness: Array, noise: Array) -> Array:
        """Standard normal, from independent standard normal slowness and noise."""
        if self.relation != "inverted-u":
            link = _CORRELATION if self.relation == "normal" else 0.0
            return link * slowness + np.sqrt(1 - link**2) * noise
        return np.interp(_arch(slowness) + noise, *_normal_scores())

    @cached_property
    def eta2(self) -> float:
        rule = normal_rule(201, 6.0)
        means = self.ability(rule.normal[:, None], rule.normal) @ rule.masses
        return round(float(rule.masses @ means**2), 6)

    def draw(self, persons: int, rng: np.random.Generator, missing: float = 0.0) -> pd.DataFrame:
        slowness, noise = rng.standard_normal((2, persons))
        ability = self.ability(slowness, noise)
        shape = (persons, self.items)
        domains, by_item = self.by_domain(ability, rng)
        right = rng.random(shape) < self.chances(by_item)
        skewed = (16 - rng.gamma(16, size=shape)) / 4
        seen = np.where(rng.random(shape) < missing, np.nan, 1.0)
        pacing, shifts = self.paced(ability, rng)
        log_seconds = self.mean_log_seconds(slowness) + self.spread(0.13, 0.2, 0.317) * skewed + shifts
        seconds = np.round(10**log_seconds, 3)
        columns = {"id": np.arange(1, persons + 1), "true_ability": ability, "true_slowness": slowness}
        columns |= pacing | domains
        columns |= {f"y_{name}": right[:, k] * seen[:, k] for k, name in enumerate(self.names)}
        columns |= {f"t_{name}": seconds[:, k] * seen[:, k] for k, name in enumerate(self.names)}
        frame = pd.DataFrame(columns).astype({f"y_{name}": "Int8" for name in self.names})
        frame.attrs["eta2"] = self.eta2
        if domains:
            members = (np.array(self.names)[self.domain_of == k].tolist() for k in range(self.domains))
            frame.attrs["domains"] = dict(zip(ascii_uppercase, members, strict=False))
        return frame


def _arch(slowness: Array) -> Array:
    return -_FALL * np.hypot(0.5, slowness - _PEAK)


@cache
def _normal_scores() -> tuple[Array, Array]:
    """Values of the arch plus standard normal noise, and their normal scores."""
    rule, raw = normal_rule(401, 8.0), np.linspace(-16, 6, 2201)
    below = ndtr(raw[:, None] - _arch(rule.normal)) @ rule.masses
    return raw, ndtri(np.clip(below, 1e-15, 1 - 1e-15))


def simulate(
    persons: int = 2000,
    items: int = 12,
    *,
    relation: str = "inverted-u",
    pacing: bool = False,
    domains: int = 1,
    seed: int | None = 0,
) -> pd.DataFrame:
    """Simulate a test with right-or-wrong answers and response times.

    Parameters
    ----------
    persons : int
        The number of rows.
    items : int
        Each has a response and a time.
    relation : {"inverted-u", "normal", "independent"}
        How ability depends on slowness. "normal" has a correlation of 0.5.
    pacing : bool
        Whether the times have a second factor. It correlates 0.7 with ability: the able are quick on easy items, and
        dwell on hard ones.
    domains : int
        The number of abilities. The items are dealt into so many runs, A, B and so on, whose abilities correlate from
        0.75 to 0.95 with the general one.
    seed : int or None
        The same seed gives the same result. None takes a fresh one.

    Returns
    -------
    pandas.DataFrame
        Columns ``id``, ``true_ability``, ``true_slowness``, any ``true_pacing`` and ``true_ability_<domain>``, the
        responses ``y_*`` and the times ``t_*`` in seconds. ``attrs["eta2"]`` is the true η², and with several domains
        ``attrs["domains"]`` has their items.

    Examples
    --------
    >>> simulate(100, 5).shape
    (100, 13)
    """
    if not isinstance(pacing, bool | np.bool_):
        raise InputError(f"pacing must be True or False, not {pacing!r}.")
    items, relation = whole("items", items, 1, 2000), choice("relation", relation, RELATIONS)
    domains = whole("domains", domains, 1, min(items, len(ascii_uppercase)))
    persons, rng = whole("persons", persons, 1, 200_000_000 // items), np.random.default_rng(seed_of(seed))
    return Truth(items, relation, pacing=USUAL_PACING * pacing, domains=domains).draw(persons, rng)
