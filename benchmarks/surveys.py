"""Simulated samples with groups, covariates, schools and weights."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import hadamard
from scipy.stats import norm

from bayes_spfa._api.simulate import Truth
from benchmarks.truths import TwoParameter

ITEMS, SCHOOL = 10, 20
#: In SDs of the whole: the second group's lead in ability and in slowness, and the slopes on a standard covariate.
DIFFERENCES, SLOPES = (0.8, -0.3), (0.3, 0.15)
RESPONSE_SHIFT, TIME_RATIO = 0.6, 1.3
#: The schools' share of the factors' variance within a group, and the SD of their own effects on each item: in SDs of
#: ability for a response, and in natural logs for a time.
BETWEEN, ON_RESPONSES, ON_TIMES = 0.2, 0.2, 0.05


def survey(
    persons: int, rng: np.random.Generator, *, clustered: bool = False, dif: bool = False
) -> pd.DataFrame:
    """Two equal groups and a covariate ``x``. With clusters, schools lie within groups, and hold a fifth of the
    variance of ``x`` and of the factors' residuals. With DIF, the second group finds Q02 harder and Q07 longer."""
    truth, school = Truth(ITEMS, "normal"), np.arange(persons) // SCHOOL
    between = 0.2 * clustered
    noise = np.sqrt(between) * rng.normal(size=(3, school.max() + 1))[:, school]
    x, first, second = noise + np.sqrt(1 - between) * rng.normal(size=(3, persons))
    group = school % 2
    ability, slowness = (
        difference * (group - 0.5) + slope * x + np.sqrt(1 - difference**2 / 4 - slope**2) * own
        for difference, slope, own in zip(
            DIFFERENCES, SLOPES, (first, 0.4 * first + np.sqrt(0.84) * second), strict=True
        )
    )
    chances = truth.chances(ability)
    logs = truth.mean_log_seconds(slowness) + truth.spread(0.13, 0.2, 0.317) * rng.normal(size=chances.shape)
    if dif:
        chances[:, 1] = truth.chances(ability - RESPONSE_SHIFT * group)[:, 1]
        logs[:, 6] += np.log10(TIME_RATIO) * group
    columns = {"id": np.arange(persons), "school": school, "group": group, "x": x, "true_ability": ability}
    columns |= {
        f"y_{name}": 1 * (rng.random(persons) < own) for name, own in zip(truth.names, chances.T, strict=True)
    }
    return pd.DataFrame(
        columns | {f"t_{name}": 10**own for name, own in zip(truth.names, logs.T, strict=True)}
    )


class FewSchools(NamedTuple):
    groups: int
    schools: tuple[int, ...]  # the pupils in each school of a group
    spread: float = 0.4  # the SD of the groups' means
    design: str = "clusters"


FEW_SCHOOLS = {
    "10 groups of 2 schools": FewSchools(10, (30, 30)),
    "10 groups of 3 schools": FewSchools(10, (20, 20, 20)),
    "The same, by a jackknife": FewSchools(10, (20, 20, 20), design="jackknife"),
    "10 groups of 4 unequal schools": FewSchools(10, (5, 10, 20, 45)),
    "4 groups of 3 large schools": FewSchools(4, (80, 80, 80)),
    "2 equal groups of 5 schools": FewSchools(2, (40,) * 5, spread=0),
    "2 close groups, without schools": FewSchools(2, (1,) * 400, spread=0.05, design="persons"),
}


def group_means(case: FewSchools) -> np.ndarray:
    """Of ability. Those of slowness are their opposites."""
    steps = np.linspace(-1, 1, case.groups)
    return case.spread * steps / steps.std()


def few_schools(case: FewSchools, rng: np.random.Generator) -> pd.DataFrame:
    """There is no DIF, and the covariate ``x``, which is one of the school, has no effect."""
    truth, count = Truth(8, "normal"), case.groups * len(case.schools)
    school = np.repeat(np.arange(count), case.schools * case.groups)
    group, shared = school // len(case.schools), case.design != "persons"
    first, second = np.sqrt(1 - case.spread**2) * (
        np.sqrt(BETWEEN) * rng.normal(size=(2, count))[:, school]
        + np.sqrt(1 - BETWEEN) * rng.normal(size=(2, len(school)))
    )
    means = group_means(case)[group]
    ability, slowness = means + first, 0.4 * first + np.sqrt(0.84) * second - means
    columns = {"id": np.arange(len(school)), "school": school, "group": group, "w": 1.0}
    columns["x"] = rng.normal(size=count)[school]
    logs = truth.mean_log_seconds(slowness)
    logs += truth.spread(0.13, 0.2, 0.317) * rng.normal(size=logs.shape)
    for k, name in enumerate(truth.names):
        easier, longer = shared * rng.normal(size=(2, count))[:, school]
        chances = truth.chances(ability + ON_RESPONSES * easier)[:, k]
        columns[f"y_{name}"] = 1 * (rng.random(len(school)) < chances)
        columns[f"t_{name}"] = 10 ** logs[:, k] * np.exp(ON_TIMES * longer)
    if case.design == "jackknife":
        columns |= {f"r{k}": (school != k) * count / (count - 1) for k in range(count)}
    return pd.DataFrame(columns)


#: How each kind of `FewSchools` is read.
DESIGN_KEYS = {
    "clusters": {"cluster": "school"},
    "jackknife": {"weight": "w", "replicate_weights": "r*", "replication": "jk1"},
    "persons": {},
}


def weighted_schools(
    truth: TwoParameter, schools: int, pupils: int, rng: np.random.Generator
) -> pd.DataFrame:
    """Abler schools are sampled more often, and the weights ``w`` undo that.

    A school has its own effects on each item. Pairs of schools also give Fay's replicates, ``r0`` and so on, and ``x``
    is a covariate of the school that goes with ability.
    """
    school, lean = np.arange(schools).repeat(pupils), 0.4
    of_schools = rng.normal([[lean], [0]], size=(2, schools))[:, school]
    noise, slowness = np.sqrt(BETWEEN) * of_schools + np.sqrt(1 - BETWEEN) * rng.normal(size=of_schools.shape)
    ability = truth.ability(slowness, noise)
    easier, longer = rng.normal(size=(2, schools, truth.items))[:, school]
    frame = truth.sitting(slowness, ability, rng)
    chances = truth.categories(ability[:, None] + ON_RESPONSES * easier)[:, :, 1]
    frame[[f"y_{name}" for name in truth.names]] = 1 * (rng.random(chances.shape) < chances)
    frame[[f"t_{name}" for name in truth.names]] *= np.exp(ON_TIMES * longer)
    weights = np.exp(-lean * of_schools[0]) * rng.lognormal(0, 0.3, len(school))
    signs = hadamard(2 ** (schools // 2).bit_length())[:, 1 + school // 2] * (-1) ** school
    replicates = pd.DataFrame((weights * (1 + signs / 2)).T).add_prefix("r")
    covariate = of_schools[0] + rng.normal(0, 0.5, schools)[school]
    return frame.assign(school=school, w=weights, x=covariate).join(replicates)


def two_groups(
    truth: TwoParameter, gap: float, rng: np.random.Generator, *, skewed: bool = False
) -> pd.DataFrame:
    """Of 300 persons each, which differ in ability alone. In a ``skewed`` sample the weaker are 150, and vary more.

    ``attrs["gap"]`` is the gap on the scale on which the whole is standard normal.
    """
    shares, sds = (np.array([0.25, 0.75]), np.array([1.25, 0.8])) if skewed else (np.full(2, 0.5), np.ones(2))
    sds = sds * np.sqrt((1 - gap**2 * shares.prod()) / (shares @ sds**2))
    means, group = gap * (np.arange(2) - shares[1]), np.arange(2).repeat((600 * shares).astype(int))
    slowness, noise = rng.standard_normal((2, len(group)))
    frame = truth.sitting(slowness, means[group] + sds[group] * truth.ability(slowness, noise), rng)
    quantiles = means + sds * norm.ppf((np.arange(4000)[:, None] + 0.5) / 4000)
    frame.attrs["gap"] = np.diff(norm.ppf(norm.cdf(quantiles[..., None], means, sds) @ shares).mean(axis=0))[
        0
    ]
    return frame.assign(group=group)
