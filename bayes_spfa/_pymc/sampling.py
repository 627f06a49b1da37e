"""The package's sampler on a user's PyMC model."""

from __future__ import annotations

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bayes_spfa._basics.types import Array
from bayes_spfa._bayes.sampling import Chains, Settings, run_chains
from bayes_spfa._execution.checkpoint import Checkpoint
from bayes_spfa._execution.parallel import Executor
from bayes_spfa._execution.progress import advance
from bayes_spfa._pymc.inspection import Inspected
from bayes_spfa._pymc.programs import Program
from bayes_spfa._pymc.starting import target_and_start


class Sampled(NamedTuple):
    chains: Chains
    coefficients: Array  # (chains, draws, coefficients)
    values: list[Array]  # of each free variable
    doublings: int  # of the terms' nodes


def sample(
    inspected: Inspected, settings: Settings, executor: Executor, folder: str | Path | None
) -> Sampled:
    model, posterior = inspected.model, inspected.posterior
    advance("Compiling the model", 0, 1)
    target, start, doublings = target_and_start(inspected)
    advance("Compiling the model", 1, 1)
    # A graph has no lasting name, but two that differ have other gradients.
    probe = start + np.random.default_rng(0).normal(0, 0.01, len(start))
    checkpoint = Checkpoint.of(folder, "nuts", posterior.key, start, *target.density()(probe))
    chains = run_chains(target, [start], settings, executor, checkpoint)
    head = chains.values[..., : target.places.added.start]
    head[:] = posterior.structure.as_stored(head)
    variables: Any = model.replace_rvs_by_values(model.free_RVs)
    program, shape = Program.of(model.value_vars, variables, interpreted=True), chains.values.shape[:2]
    draws = chains.values.reshape(-1, len(start))
    by_variable = zip(*(program(*target.places.split(draw)) for draw in draws), strict=True)
    values = [np.reshape(arrays, (*shape, *arrays[0].shape)) for arrays in by_variable]
    return Sampled(chains, np.array([*map(target.constrain, draws)]).reshape(*shape, -1), values, doublings)
