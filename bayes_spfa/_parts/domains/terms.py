"""The terms that domains add to the likelihood. They read the responses in the kernel's place."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bayes_spfa._basics.types import Array
from bayes_spfa._families import ABILITY, RESPONSES
from bayes_spfa._likelihood import Reading, Slots
from bayes_spfa._likelihood.cells import sort_cells
from bayes_spfa._likelihood.posteriors import SpecificLikelihoods
from bayes_spfa._likelihood.terms import Back, Derivatives, Inputs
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
        layout, count = Slots.of(structure, RESPONSES), len(structure.specific_factors)
        domain = structure.specific_of[layout.variable].repeat(np.diff(layout.row))[runs[:, 0]]
        keys = count * np.arange(len(blocks) - 1).repeat(np.diff(blocks)) + domain
        order = np.argsort(keys, kind="stable")
        return cls(
            np.searchsorted(keys[order], np.arange(count * (len(blocks) - 1) + 1)), runs[order], person
        )


def priors(structure: Structure, inputs: Inputs) -> Back:
    """Adds ``domain priors``, for all persons."""
    domain_priors = DomainPriors(structure, inputs.tables, inputs.further.get("group priors"))
    inputs.further["domain priors"] = domain_priors

    def back(by: Derivatives) -> None:
        by_lines = Lines(*(by.further["domain lines", field] for field in Lines._fields))
        by_sources, by_margin = domain_priors.backward(by_lines)
        by.further["domain_links"], by.further["with ability"] = by_sources.links, by_sources.with_ability
        by.further["domain_shifts"] = by_sources.shifts.reshape(-1, len(by_sources.links))
        by.nodes = by.nodes + by_margin

    return back


def responses(cells: DomainCells, group: int, persons: int, covariates: Array | None, inputs: Inputs) -> Back:
    """The responses of some persons of one group become offsets along the general ability.

    1. Each domain's responses give a likelihood over its own nodes, with any hold on its scale.
    2. The group's transitions, tilted by the covariates, lift that to the general ability, where the domains multiply.
    """
    domain_priors: DomainPriors = inputs.further["domain priors"]
    table, nodes = inputs.responses, inputs.tables.grid[ABILITY].normal
    transitions = domain_priors.transitions(group)
    design = transitions, nodes, domain_priors.tilts(covariates), *cells
    held_axes = range(len(inputs.tables.grid), len(inputs.holds))
    holds = np.array(inputs.holds[held_axes.start :]) if held_axes else np.zeros(transitions.shape[:2])
    likelihood, log_scales, specific, lifted = to_ability(table, holds, *design, persons)
    inputs.add_offsets(ABILITY, np.log(likelihood, out=likelihood))
    inputs.responses, inputs.constants = table[:0], inputs.constants + log_scales
    shape = len(transitions), -1, specific.shape[1]
    used = np.s_[:, :persons, : len(nodes)]  # without the padding
    inputs.specific = SpecificLikelihoods(
        specific.reshape(shape)[used], lifted.reshape(shape)[used], transitions
    )

    def back(by: Derivatives) -> None:
        by_kernel = from_ability(by.offsets[ABILITY], specific, lifted, len(table), *design)
        by.responses = by_kernel.table
        by.holds |= dict(zip(held_axes, by_kernel.offsets, strict=False))
        # A transition is a softmax of −residual² / 2, and a residual is (node − intercept − slope · ability) / SD.
        mass, residuals = by_kernel.transitions[:, : len(nodes)] * transitions, domain_priors.residuals(group)
        by_means = (mass - transitions * mass.sum(axis=1, keepdims=True)) * residuals
        by_node, sd = by_means.sum(axis=1), domain_priors.lines.sd[group]
        by_lines = Lines(*map(np.zeros_like, domain_priors.lines))
        by_lines.intercept[group], by_lines.slope[group] = by_node.sum(axis=1) / sd, by_node @ nodes / sd
        by_lines.sd[group] = (by_means * residuals).sum(axis=(1, 2)) / sd
        if covariates is not None:
            by_lines.tilts[:] = domain_priors.by_tilts(covariates, by_kernel.tilts)
        by.further |= {("domain lines", field): values for field, values in by_lines._asdict().items()}

    return back
