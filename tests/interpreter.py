"""Any PyMC model's log-density and gradient as one plain function, for the tests.

Nearly all the work is in the package's Ops, so the rest of the graph is left to Python, and nothing is compiled.
"""

import numpy as np

from bayes_spfa._pymc.graph import pm, pytensor


def _place(variable):
    """PyMC has the pools before their items, and the random smoothing parameters before both."""
    starts = "shared_", ("pacing_", "domain_", "copula", "latent"), "smoothing_"
    return max((k for k, start in enumerate(starts, 1) if variable.name.startswith(start)), default=0)


def in_pymcs_order(model):
    """The places in the free vector of what PyMC lays out in the order of its variables."""
    sizes = {
        rv: np.prod(model.rvs_to_values[rv].type.shape, dtype=int)
        for rv in sorted(model.free_RVs, key=_place)
    }
    places = dict(
        zip(sizes, np.split(np.arange(sum(sizes.values())), np.cumsum([*sizes.values()])[:-1]), strict=True)
    )
    return np.concatenate([places[rv] for rv in model.free_RVs])


def at_chosen_smoothing(density, posterior):
    """A density of the free vector as one of the coefficients, without the smoothing parameters' own prior."""
    logs = posterior.chosen_log_sds

    def of_coefficients(coefficients):
        value, gradient = density(np.r_[coefficients, logs])
        return value - posterior.hyperprior.evaluate(logs)[0].sum(), gradient[: len(coefficients)]

    return of_coefficients


def compile_density(model):
    """Over one free vector, laid out as ``Posterior`` describes."""
    ordered = sorted(model.free_RVs, key=_place)
    variables = [model.rvs_to_values[rv] for rv in ordered]
    with pytensor.config.change_flags(cxx=""):
        logp = model.logp()
        outputs = [logp, *pytensor.grad(logp, variables)]
        function = pm.pytensorf.compile(variables, outputs, mode="FAST_COMPILE")
    shapes = [variable.type.shape for variable in variables]
    ends = np.cumsum([np.prod(shape, dtype=int) for shape in shapes])

    def density(free):
        with np.errstate(all="ignore"):
            value, *gradients = function(*map(np.reshape, np.split(free, ends[:-1]), shapes))
        return float(value), np.concatenate(gradients, axis=None)

    return density
