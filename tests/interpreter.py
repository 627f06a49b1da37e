"""Any PyMC model's log-density and gradient as one plain function, for the tests.

Nearly all the work is in the package's Ops, so the rest of the graph is left to Python, and nothing is compiled.
"""

import numpy as np

from bayes_spfa._bayes.graph import pm, pytensor


def compile_density(model):
    """Over one free vector, laid out as ``Posterior`` describes."""
    ordered = sorted(model.free_RVs, key=lambda rv: rv.name.startswith("smoothing_"))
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
