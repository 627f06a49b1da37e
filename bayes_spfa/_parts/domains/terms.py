"""The terms that domains add to the likelihood. They read the responses in the kernel's place."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bayes_spfa._basics.types import Array, Tables
from bayes_spfa._families import ABILITY, RESPONSES
from bayes_spfa._likelihood.cells import sort_cells
from bayes_spfa._likelihood.posteriors import DomainLikelihoods
from bayes_spfa._likelihood.reading import Reading
from bayes_spfa._likelihood.slots import Slots
from bayes_spfa._likelihood.values import Back, Values
from bayes_spfa._parts.domains.kernel import from_ability, to_ability
from bayes_spfa._parts.domains.priors import DomainPriors, Lines
from bayes_spfa._structure import Structure


class DomainCells(NamedTuple):
    """The responses, sorted by block of persons, by domain and by table row; see `to_ability`."""

    edges: Array
    runs: Array
    person: Array

    @classmethod
    def of(cls, structure: Structure, responses: Reading) -> DomainCells:
        blocks, runs, person, _ = sort_cells(responses.starts, responses.rows)
        layout, count = Slots.of(structure, RESPONSES), len(structure.domains)
        domain = structure.domain_of[layout.variable].repeat(np.diff(layout.row))[runs[:, 0]]
        keys = count * np.arange(len(blocks) - 1).repeat(np.diff(blocks)) + domain
        order = np.argsort(keys, kind="stable")
        return cls(
            np.searchsorted(keys[order], np.arange(count * (len(blocks) - 1) + 1)), runs[order], person
        )


def priors(structure: Structure, values: Values) -> Back:
    """Adds ``domain priors``, for all persons."""
    tables = Tables(*(values[name] for name in Tables._fields))
    found = values["domain priors"] = DomainPriors(structure, tables, values.get("group priors"))

    def back(by: Values) -> None:
        slopes = found.backward(Lines(*(by[f"domain {name}"] for name in Lines._fields)))
        by["domain_links"], by["domain_shifts"] = slopes.links, slopes.shifts
        by["with ability"] = slopes.with_ability
        by["nodes"] = by.get("nodes", np.zeros(tables.nodes.shape)) + slopes.margin

    return back


def responses(cells: DomainCells, group: int, persons: int, covariates: Array | None, values: Values) -> Back:
    """The responses of some persons of one group become offsets along the general ability."""
    found: DomainPriors = values["domain priors"]
    table, nodes, on_ability = values["responses"], values["grid"][ABILITY].normal, f"offsets {ABILITY}"
    transitions = found.transitions(group)
    shared = {"transitions": transitions, "nodes": nodes, "tilts": found.tilts(covariates), **cells._asdict()}
    axes = range(len(values["grid"]), len(values["holds"]))  # the domains', if the scale is held
    held = np.array(values["holds"][axes.start :]) if axes else np.zeros(transitions.shape[:2])
    likelihood, logs, own, lifted = to_ability(table, held, n=persons, **shared)
    offsets = np.log(likelihood, out=likelihood)
    values[on_ability] = offsets + values[on_ability] if on_ability in values else offsets
    values["responses"], values["constants"] = table[:0], values["constants"] + logs
    shape, used = (len(transitions), -1, own.shape[1]), np.s_[:, :persons, : len(nodes)]
    values["domains"] = DomainLikelihoods(own.reshape(shape)[used], lifted.reshape(shape)[used], transitions)

    def back(by: Values) -> None:
        by_own = from_ability(by[on_ability], own, lifted, len(table), **shared)
        by["responses"] = by_own.table
        by.update({f"hold {axis}": each for axis, each in zip(axes, by_own.offsets, strict=False)})
        mass, residuals = by_own.transitions[:, : len(nodes)] * transitions, found.residuals(group)
        by_means = (mass - transitions * mass.sum(axis=1, keepdims=True)) * residuals
        by_node, slopes = by_means.sum(axis=1), Lines(*map(np.zeros_like, found.lines))
        sums = by_node.sum(axis=1), by_node @ nodes, (by_means * residuals).sum(axis=(1, 2))
        for each, own_sum in zip(slopes, sums, strict=False):
            each[group] = own_sum / found.lines.sd[group]
        if covariates is not None:
            slopes.tilts[:] = found.by_tilts(covariates, by_own.tilts)
        by.update({f"domain {name}": each for name, each in slopes._asdict().items()})

    return back
