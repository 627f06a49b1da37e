"""From a user's model to an `ExtendedTarget`, or a refusal that says why it cannot be sampled."""

from __future__ import annotations

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import NullTypeGradError
from pytensor.graph import ancestors
from pytensor.tensor.random.type import RandomType

from bayes_spfa._basics.errors import InputError
from bayes_spfa._basics.types import Array
from bayes_spfa._data.labels import listing
from bayes_spfa._pymc.inspection import Inspected
from bayes_spfa._pymc.printing import has_own_prior
from bayes_spfa._pymc.programs import Program
from bayes_spfa._pymc.target import ExtendedTarget, Places, with_gradient
from bayes_spfa._pymc.variables import variable_of


def checked_logp(inspected: Inspected) -> Any:
    model = inspected.model
    if discrete := [rv.name for rv in model.free_RVs if not rv.dtype.startswith("float")]:
        raise InputError(
            f"The sampler follows gradients, and {listing(discrete)} is discrete. Sum it out of the likelihood, as "
            "pm.math.logaddexp does for two classes, or use pm.sample and from_idata(idata, model=…)."
        )
    logp = model.logp()
    if any(isinstance(tensor.type, RandomType) for tensor in ancestors([logp])):
        raise InputError(
            "The model's log-density is random, as with a Minibatch or a .dist() that is used as a value. Give all "
            "the data at once, and make every unknown a named variable."
        )
    return logp


def placed(inspected: Inspected) -> tuple[Places, Array]:
    """With the first free vector."""
    model, posterior = inspected.model, inspected.posterior
    plain, initial = posterior.unconstrain(posterior.start), model.initial_point(random_seed=0)
    ends = np.cumsum([0, *(block.free.size for block in posterior.blocks(plain))]).tolist()
    families = tuple(map(slice, ends, ends[1:]))
    known: dict[Any, slice] = {}
    for prior, place in zip(posterior.priors, families, strict=True):
        if (rv := model.named_vars.get(prior.name)) in model.free_RVs:
            is_plain = model.rvs_to_transforms[rv] is None
            if is_plain != prior.truncated if has_own_prior(rv) else is_plain and not prior.is_mapped:
                known[rv] = place
    values = {rv: np.asarray(initial[model.rvs_to_values[rv].name], float) for rv in model.free_RVs}
    logs, added, end = posterior.hyperprior.names, [], ends[-1]
    for rv in (rv for rv in model.free_RVs if rv not in known and rv.name not in logs):
        known[rv] = slice(end, end := end + values[rv].size)
        added.append(values[rv])
    size = end + len(posterior.hyperprior.parameters)
    known |= {model[name]: slice(end, size) for name in logs if model.named_vars.get(name) in values}
    slices, shapes = zip(*((known[rv], values[rv].shape) for rv in model.free_RVs), strict=True)
    places = Places(slices, shapes, families, slice(ends[-1], end), size)
    free = np.concatenate([plain[: ends[-1]], *added, plain[ends[-1] :]], axis=None)
    free[places.stand_ins] = 0
    return places, free


def compiled_target(inspected: Inspected, places: Places, logp: Any) -> ExtendedTarget:
    posterior, variables = inspected.posterior, inspected.model.value_vars
    of_user = users_logp(inspected)
    try:
        programs = with_gradient(logp, variables), with_gradient(of_user, variables, interpreted=True)
    except (NullTypeGradError, NotImplementedError) as error:
        raise InputError(
            f"The sampler follows gradients, and a part of this model has none ({error}). Write it with PyTensor's "
            "own operations, or use pm.sample and from_idata(idata, model=…)."
        ) from None
    read = set(ancestors([of_user]))
    starts = {
        place.start for place, variable in zip(places.slices, variables, strict=True) if variable in read
    }
    return ExtendedTarget(
        posterior,
        places,
        programs[0],
        Program.of(variables, coefficient_tensors(inspected), interpreted=True),
        programs[1],
        tuple(
            batch
            for batch, prior in enumerate(posterior.priors)
            if prior.name not in inspected.replaced and places.families[batch].start not in places.stand_ins
        ),
        tuple(batch for batch, place in enumerate(places.families) if place.start in starts),
    )


def users_logp(inspected: Inspected) -> Any:
    return inspected.model.logp(inspected.users_terms) if inspected.users_terms else pt.zeros(())


def coefficient_tensors(inspected: Inspected) -> list[Any]:
    model, families = inspected.model, inspected.posterior.structure.families
    return list(model.replace_rvs_by_values([variable_of(family, model) for family in families]))


def require_finite(inspected: Inspected, target: ExtendedTarget, free: Array) -> None:
    value, gradient = target.density()(free)
    if np.isfinite(value) and np.isfinite(gradient).all():
        return
    model, terms = inspected.model, inspected.terms
    program = Program.of(model.value_vars, model.logp(terms, sum=False), interpreted=True)
    logps = dict(zip(terms, program(*target.places.split(free)), strict=True))
    culprits = [term.name for term, values in logps.items() if not np.isfinite(values).all()]
    raise InputError(
        f"The {f'log-density of {listing(culprits)}' if culprits else 'gradient'} is not finite at the start. Look for "
        "missing values in the data that you added: fill them with any number, and multiply their log-density by 0. Or "
        "give your variables an initval."
    )
