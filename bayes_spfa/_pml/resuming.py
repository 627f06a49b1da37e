"""The finished steps of a penalized fit on disk, so that one that was stopped goes on from there."""

from __future__ import annotations

import json
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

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


def packed(optima: Sequence[Optimum] = (), **facts: Any) -> Result:
    """The facts must be such as JSON holds."""
    own = [{name: value for name, value in vars(each).items() if name != "coefficients"} for each in optima]
    text = json.dumps([own, facts], default=lambda value: value.tolist())
    return {"coefficients": np.array([each.coefficients for each in optima]), "facts": np.array(text)}


def unpacked(result: Result) -> tuple[list[Optimum], dict[str, Any]]:
    own, facts = json.loads(result["facts"].item())
    pairs = zip(result["coefficients"], own, strict=True)
    return [Optimum(row, **{**each, "multipliers": tuple(each["multipliers"])}) for row, each in pairs], facts


def on_grid(structure: Structure, stored: dict[str, Any]) -> Structure:
    """With the quadrature whose fields were stored."""
    quadrature = Quadrature(**{**stored, "nodes": tuple(stored["nodes"])})
    return structure if quadrature == structure.quadrature else structure.with_quadrature(**vars(quadrature))


def resumed(objective: Objective, start: Optimum, checkpoint: Checkpoint | None) -> Ascent:
    """A climb from the start, or from where one from that start was stopped. It then ends within its tolerance of
    where it would have, as what it had learnt of the curvature is lost."""
    name = f"climb-{fingerprint(start.coefficients)}"
    stored = checkpoint and checkpoint.load(name)
    coefficients, multipliers = (
        (stored["at"], tuple(stored["multipliers"])) if stored else (start.coefficients, start.multipliers)
    )
    ascent = Ascent(objective.with_multipliers(multipliers), coefficients)
    if checkpoint:
        ascent.after_step = _now_and_then(
            lambda: checkpoint.save(
                name, {"at": ascent.point.coefficients, "multipliers": np.array(ascent.point.multipliers)}
            )
        )
    return ascent


def _now_and_then(action: Callable[[], None]) -> Callable[[], None]:
    last = time.monotonic()

    def if_due() -> None:
        nonlocal last
        if time.monotonic() - last >= _INTERVAL:
            action()
            last = time.monotonic()

    return if_due
