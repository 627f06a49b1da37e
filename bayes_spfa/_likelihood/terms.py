"""Which terms a likelihood has, and those of intervals, groups and covariates. ``values`` says what a term is."""

from __future__ import annotations

from functools import partial

import numpy as np

from bayes_spfa._basics.types import Array, Tables
from bayes_spfa._families import ABILITY, PACING, SLOWNESS, TIMES
from bayes_spfa._likelihood.intervals import Intervals
from bayes_spfa._likelihood.slots import Slots
from bayes_spfa._likelihood.values import Back, Term, Values
from bayes_spfa._parts.background.guessers import Projection
from bayes_spfa._parts.background.priors import GroupPriors
from bayes_spfa._parts.domains import terms as domains
from bayes_spfa._parts.pacing import terms as pacing
from bayes_spfa._structure import Structure


def shared_terms(structure: Structure, time_slots: Array) -> tuple[Term, ...]:
    """Those that serve all persons, who read these slots of the times."""
    terms: list[Term] = []
    if structure.pacing:
        terms.append(partial(pacing.normalisers, Slots.of(structure, TIMES), time_slots))
    if intervals := Slots.of(structure, TIMES).intervals:
        terms.append(partial(_intervals, intervals))
    if structure.groups or structure.slopes:
        terms.append(partial(_populations, structure))
    if structure.domains:
        terms.append(partial(domains.priors, structure))
    return tuple(terms)


def own_terms(
    structure: Structure,
    group: int,
    persons: int,
    covariates: Array | None,
    guessed: Array | None,
    responses: domains.DomainCells | None,
) -> tuple[Term, ...]:
    """Those of some persons of one group. Persons of none (−1) have the prior of the whole population, given
    their share of guesses if that is passed."""
    terms: list[Term] = [partial(_population, group)] if group >= 0 else []
    whitened, rows = None, np.arange(persons)
    if guessed is not None and structure.allows_for_guesses and (covariates is None or group < 0):
        guessed, rows = np.unique(guessed, return_inverse=True)  # those who guessed alike share their prior
    if group >= 0 and structure.slopes:
        whitened = structure.slopes.whitened(covariates, guessed, group)
    if whitened is not None:
        terms.append(_tilt(whitened, rows))
        whitened = whitened[rows]
    if group >= 0 and structure.shifts:
        alike = whitened is not None and not rows.any()
        terms.append(
            partial(
                pacing.shifts, structure.shifts.background(group, whitened)[: 1 if alike else None], persons
            )
        )
    if group < 0 and guessed is not None:
        projection = Projection(structure, guessed)
        terms += [projection.narrow, _tilt(projection.whitened, rows)]
        if structure.shifts:
            terms.append(
                partial(pacing.shifts, projection.background[rows, : structure.shifts.size], persons)
            )
    if responses:
        terms.append(partial(domains.responses, responses, group, persons, whitened))
    return tuple(terms)


def hold(values: Values) -> Back:
    """Every person's integrand is multiplied by the exponential of ``holds``, a vector over the nodes of each axis.

    They hold the scale (``_pml.holding``), and the derivatives by them are the persons' pooled posteriors.
    The domains' term applies those of their axes.
    """
    factors = np.outer(np.exp(values["holds"][SLOWNESS]), np.exp(values["holds"][ABILITY]))
    nodes = values["nodes"] = values["nodes"] * factors
    if paced := values["link"].size:
        on_pacing = np.exp(values["holds"][PACING])[:, None]
        link = values["link"] = values["link"] * on_pacing

    def back(by: Values) -> None:
        pooled = by["nodes"] * nodes
        by["nodes"] = by["nodes"] * factors
        by[f"hold {SLOWNESS}"], by[f"hold {ABILITY}"] = pooled.sum(axis=1), pooled.sum(axis=0)
        if paced:
            by[f"hold {PACING}"], by["link"] = (by["link"] * link).sum(axis=(0, 2)), by["link"] * on_pacing

    return back


def _intervals(intervals: Intervals, values: Values) -> Back:
    """Censored and rounded times get their rows."""
    values["times"], gathered = intervals.extended(values["times"])
    return lambda by: by.update(times=gathered(by["times"]))


def _populations(structure: Structure, values: Values) -> Back:
    """Each group gets its node masses."""
    priors = values["group priors"] = GroupPriors(
        structure, Tables(*(values[name] for name in Tables._fields))
    )
    values["group nodes"], values["group mass"] = priors.node_masses, priors.log_mass
    groups, nothing = range(len(priors.shares)), np.zeros(values["nodes"].shape)

    def back(by: Values) -> None:
        found = priors.backward(
            np.array([by.get(f"nodes {group}", nothing) for group in groups]),
            np.array([by.get(f"mass {group}", 0.0) for group in groups]),
            by.get("with ability"),
        )
        by["nodes"], by["slopes"] = found.nodes + by.get("nodes", 0), found.slopes + by.get("slopes", 0)
        by["groups"] = found.groups

    return back


def _population(group: int, values: Values) -> Back:
    """The persons take those of their group."""
    values["nodes"] = values["group nodes"][group]
    values["constants"] = values["constants"] + values["group mass"][group]
    return lambda by: by.update({f"nodes {group}": by.pop("nodes"), f"mass {group}": by["constants"].sum()})


def _tilt(covariates: Array, rows: Array) -> Term:
    """Each person has one of the ``rows`` of the whitened covariates."""
    return (
        partial(_covariates, covariates, rows)
        if len(covariates) > 1
        else partial(_same_covariates, covariates[0])
    )


def _same_covariates(covariates: Array, values: Values) -> Back:
    """The persons share their tilt, so it goes into the node masses, and the kernel needs no offsets."""
    scores = [rule.normal for rule in values["grid"]]
    tilts = covariates @ values["slopes"]
    ratios = np.outer(*(np.exp(tilts[axis] * scores[axis]) for axis in (SLOWNESS, ABILITY)))
    ratios /= (values["nodes"] * ratios).sum()
    prior = values["nodes"] = values["nodes"] * ratios

    def back(by: Values) -> None:
        surplus = by["nodes"] - (by["nodes"] * prior).sum()
        gains = surplus * prior
        by["slopes"] = np.outer(covariates, [gains.sum(axis=1) @ scores[0], gains.sum(axis=0) @ scores[1]])
        by["nodes"] = surplus * ratios

    return back


def _covariates(covariates: Array, rows: Array, values: Values) -> Back:
    """Each person's prior is tilted. It then no longer sums to 1, so their likelihood is divided by its sum.

    A tilt and the narrowed node masses offset each other by more than single precision's range. So the masses'
    fall along each axis moves into the offsets too.
    """
    prior, tilts = values["nodes"], covariates @ values["slopes"]
    scores = [rule.normal for rule in values["grid"]]
    offsets = [np.outer(tilts[:, axis], scores[axis]) for axis in (SLOWNESS, ABILITY)]
    slow, able = map(np.exp, offsets)
    able_prior = (slow @ prior) * able
    sums = able_prior.sum(axis=1)
    by_slowness = prior.max(axis=1, keepdims=True) + 1e-150
    by_ability = (prior / by_slowness).max(axis=0) + 1e-150
    values["nodes"] = prior / (by_slowness * by_ability)
    values["constants"] = values["constants"] - np.log(sums)[rows]
    values[f"offsets {SLOWNESS}"] = (offsets[SLOWNESS] + np.log(by_slowness.T))[rows]
    values[f"offsets {ABILITY}"] = (offsets[ABILITY] + np.log(by_ability))[rows]

    def back(by: Values) -> None:
        shares = np.bincount(rows, by["constants"]) / sums
        expected = (able @ prior.T) * slow, able_prior
        gains = [
            np.bincount(rows, by[f"offsets {axis}"] @ scores[axis]) - shares * (expected[axis] @ scores[axis])
            for axis in (SLOWNESS, ABILITY)
        ]
        by["slopes"] = covariates.T @ np.column_stack(gains)
        by["nodes"] = by["nodes"] / (by_slowness * by_ability) - slow.T @ (able * shares[:, None])

    return back
