"""The terms that lead from the families' tables to what the kernel reads.

A term changes some named arrays in place, and returns its way back. That takes the derivatives by the arrays as the
term left them, and changes them in place into those by the arrays as it found them. So a chain of terms is
reverse-mode differentiation by hand (Griewank & Walther, 2008).

Besides the fields of `Tables`, the kernel reads ``offsets 0`` and so on, which are added to each person's
log-likelihood at the nodes of an axis, and ``constants``, which are added after the integration.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from bayes_spfa._basics.types import Array, Tables
from bayes_spfa._families import ABILITY, SLOWNESS, TIMES, Structure
from bayes_spfa._likelihood.priors import GroupPriors
from bayes_spfa._likelihood.slots import Slots, Survival

Values = dict[str, Any]
Back = Callable[[Values], None]
Term = Callable[[Values], Back]


def through(terms: tuple[Term, ...], values: Values) -> Back:
    """The terms in turn, as one."""
    backs = [term(values) for term in terms]

    def back(by: Values) -> None:
        for each in reversed(backs):
            each(by)

    return back


def shared_terms(structure: Structure) -> tuple[Term, ...]:
    """Those that serve all persons."""
    terms: list[Term] = []
    if survival := Slots.of(structure, TIMES).survival:
        terms.append(partial(_limits, survival))
    if structure.groups or structure.slopes:
        terms.append(partial(_populations, structure))
    return tuple(terms)


def own_terms(structure: Structure, group: int, covariates: Array | None) -> tuple[Term, ...]:
    """Those of some persons of one group. Persons of none (−1) have the prior of the whole population."""
    if group < 0:
        return ()
    terms: list[Term] = [partial(_population, group)]
    if structure.slopes and covariates is not None:
        terms.append(partial(_covariates, structure.slopes.whitened(covariates, group)))
    return tuple(terms)


def tilt(values: Values) -> Back:
    """Every person's integrand is multiplied by the exponential of ``tilts``, a vector over the nodes of each axis.

    The derivatives by those are the persons' pooled posteriors.
    """
    factors = np.outer(np.exp(values["tilts"][SLOWNESS]), np.exp(values["tilts"][ABILITY]))
    nodes = values["nodes"] = values["nodes"] * factors

    def back(by: Values) -> None:
        pooled = by["nodes"] * nodes
        by["nodes"] = by["nodes"] * factors
        by[f"tilt {SLOWNESS}"], by[f"tilt {ABILITY}"] = pooled.sum(axis=1), pooled.sum(axis=0)

    return back


def _limits(survival: Survival, values: Values) -> Back:
    """Censored times get their rows."""
    values["times"], gathered = survival.extended(values["times"])
    return lambda by: by.update(times=gathered(by["times"]))


def _populations(structure: Structure, values: Values) -> Back:
    """Each group gets its node weights."""
    priors = GroupPriors(structure, Tables(*(values[name] for name in Tables._fields)))
    values["group nodes"], values["group mass"] = priors.node_weights, priors.log_mass
    groups, nothing = range(len(priors.shares)), np.zeros(values["nodes"].shape)

    def back(by: Values) -> None:
        nodes, by["groups"], slopes = priors.backward(
            np.array([by.get(f"nodes {group}", nothing) for group in groups]),
            np.array([by.get(f"mass {group}", 0.0) for group in groups]),
        )
        by["nodes"], by["slopes"] = nodes + by.get("nodes", 0), slopes + by.get("slopes", 0)

    return back


def _population(group: int, values: Values) -> Back:
    """The persons take those of their group."""
    values["nodes"] = values["group nodes"][group]
    values["constants"] = values["constants"] + values["group mass"][group]
    return lambda by: by.update({f"nodes {group}": by.pop("nodes"), f"mass {group}": by["constants"].sum()})


def _covariates(covariates: Array, values: Values) -> Back:
    """Each person's prior is tilted. It then no longer sums to 1, so their likelihood is divided by its sum.

    A tilt and the narrowed node weights offset each other by more than single precision's range. So the weights'
    fall along each axis moves into the offsets too.
    """
    prior, tilts = values["nodes"], covariates @ values["slopes"]
    scores = [rule.normal for rule in values["grid"]]
    offsets = [np.outer(tilts[:, axis], scores[axis]) for axis in (SLOWNESS, ABILITY)]
    slow, able = map(np.exp, offsets)
    able_prior = (slow @ prior) * able
    sums = able_prior.sum(axis=1)
    rows = prior.max(axis=1, keepdims=True) + 1e-150
    columns = (prior / rows).max(axis=0) + 1e-150
    values["nodes"], values["constants"] = prior / (rows * columns), values["constants"] - np.log(sums)
    values[f"offsets {SLOWNESS}"] = offsets[SLOWNESS] + np.log(rows.T)
    values[f"offsets {ABILITY}"] = offsets[ABILITY] + np.log(columns)

    def back(by: Values) -> None:
        shares = (by["constants"] / sums)[:, None]
        gains = (
            by[f"offsets {SLOWNESS}"] - (able @ prior.T) * slow * shares,
            by[f"offsets {ABILITY}"] - able_prior * shares,
        )
        by["slopes"] = covariates.T @ np.column_stack([gains[0] @ scores[0], gains[1] @ scores[1]])
        by["nodes"] = by["nodes"] / (rows * columns) - slow.T @ (able * shares)

    return back
