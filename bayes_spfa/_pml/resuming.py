"""The finished steps of a penalized fit on disk, so that one that was stopped goes on from there."""

from __future__ import annotations

import json
import time
from dataclasses import replace
from typing import Any

import numpy as np

from bayes_spfa._basics.types import Array
from bayes_spfa._execution.checkpoint import Checkpoint, Result, fingerprint
from bayes_spfa._likelihood import Sample
from bayes_spfa._pml.em import Ascent, Optimum
from bayes_spfa._pml.objective import Objective
from bayes_spfa._pml.resampling import Refit
from bayes_spfa._structure import Quadrature, Structure

#: A climb keeps its place this often, in seconds.
_INTERVAL = 10.0


def for_fit(
    parent: Checkpoint | None, structure: Structure, sample: Sample, *settings: Any
) -> Checkpoint | None:
    """For the steps that depend on this model, these data and these settings alone."""
    if parent is None:
        return None
    model = Refit(structure, sample, {}, np.zeros(0)).key, structure.category_scores, structure.decades
    return Checkpoint(parent.folder, fingerprint(parent.key, *model, *settings))


def packed(coefficients: Array, **facts: Any) -> Result:
    """The facts must be such as JSON holds."""
    text = json.dumps(facts, default=lambda array: array.tolist())
    return {"coefficients": coefficients, "facts": np.array(text)}


def unpacked(stored: Result) -> dict[str, Any]:
    """The arguments of `packed`."""
    return {"coefficients": stored["coefficients"], **json.loads(stored["facts"].item())}


def optimum_of(facts: dict[str, Any]) -> Optimum:
    """From its unpacked fields."""
    return replace(Optimum(**facts), multipliers=tuple(facts["multipliers"]))


def on_grid(structure: Structure, stored: dict[str, Any]) -> Structure:
    """With the quadrature whose fields were stored."""
    quadrature = Quadrature(**{**stored, "nodes": tuple(stored["nodes"])})
    return structure if quadrature == structure.quadrature else structure.with_quadrature(**vars(quadrature))


def resumed(objective: Objective, start: Optimum, checkpoint: Checkpoint | None) -> Ascent:
    """A climb from the start, or from where one from that start was stopped. It then ends within its tolerance of
    where it would have, as what it had learnt of the curvature is lost."""
    name = f"climb-{fingerprint(start.coefficients)}"
    coefficients, multipliers, saved_at = start.coefficients, start.multipliers, time.monotonic()
    if stored := checkpoint and checkpoint.load(name):
        coefficients, multipliers = stored["at"], tuple(stored["multipliers"])
    ascent = Ascent(objective.with_multipliers(multipliers), coefficients)

    def save_if_due() -> None:
        nonlocal saved_at
        if checkpoint and time.monotonic() - saved_at >= _INTERVAL:
            point = ascent.point
            checkpoint.save(name, {"at": point.coefficients, "multipliers": np.array(point.multipliers)})
            saved_at = time.monotonic()

    ascent.after_step = save_if_due
    return ascent
