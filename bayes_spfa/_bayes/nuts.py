"""One stretch of one chain: NUTS on the PyMC model, in whitened coordinates.

On the normal scale those are nearly standard normal, which ``orbits`` makes use of. Other models run in nutpie.
"""

from __future__ import annotations

import threading
from dataclasses import dataclass

import numpy as np

from bayes_spfa._basics.types import Array
from bayes_spfa._bayes import orbits
from bayes_spfa._bayes.adaptation import Adaptation
from bayes_spfa._bayes.posterior import Posterior
from bayes_spfa._bayes.whitening import Density, Whitening, whiten
from bayes_spfa._execution.checkpoint import Result, fingerprint

MAX_DEPTH = 8
#: Single precision is used if it changes the log-density by less than this.
_ROUNDING = 0.02
#: At most so many draws of a stretch are kept for later ones to learn from.
_LESSONS = 200
_STATISTICS = {
    "diverging": "diverging",
    "energy": "energy",
    "logp": "lp",
    "depth": "tree_depth",
    "maxdepth_reached": "reached_max_treedepth",
    "n_steps": "n_steps",
    "step_size": "step_size",
    "mean_tree_accept": "acceptance_rate",
}

#: A worker keeps its last compiled model. Compiled functions hold their own buffers, so threads do not share.
_kept = threading.local()
#: PyTensor's flags belong to the whole process, so the threads of a Dask worker compile in turn.
_compiling = threading.Lock()


@dataclass(frozen=True, eq=False)
class Stretch:
    seed: tuple[int, ...]
    optimum: Array  # the coefficients around which this chain is whitened
    start: Array | None  # in whitened coordinates; None for a draw from the normal approximation
    tune: int
    draws: int
    target_accept: float
    adaptation: Adaptation | None = None

    def __str__(self) -> str:
        *settings, adaptation = vars(self).values()
        return "chain-" + fingerprint(*settings, *(vars(adaptation).values() if adaptation else ()))


def run_stretch(posterior: Posterior, stretch: Stretch) -> Result:
    """Free vectors (draws, size), the last whitened position, and the sampler's statistics.

    On the normal scale there are also some whitened ``positions`` and their ``gradients``.
    """
    free_density, whitening = _prepared(posterior, stretch.optimum)
    density, rng = whitening.density(free_density), np.random.default_rng(stretch.seed)
    start = _dispersed(density, len(whitening.centre), rng) if stretch.start is None else stretch.start
    if posterior.structure.on_normal_scale:
        z, statistics = _by_orbits(density, start, stretch, rng)
    else:
        z, statistics = _by_nutpie(density, start, stretch, rng)
    return {**statistics, "free": np.array([whitening.to_free(row) for row in z]), "last": z[-1]}


def _by_orbits(
    density: Density, start: Array, stretch: Stretch, rng: np.random.Generator
) -> tuple[Array, Result]:
    """Whitened positions (draws, size), and the statistics with the lessons."""
    adaptation = stretch.adaptation or Adaptation.none(len(start))
    settings = stretch.tune, stretch.draws, stretch.target_accept, MAX_DEPTH
    y, statistics = orbits.sample(
        adaptation.density(density), adaptation.from_whitened(start), *settings, rng
    )
    z, every = np.array([adaptation.to_whitened(row) for row in y]), -(-len(y) // _LESSONS)
    gradients = [adaptation.unstretched(row) for row in statistics.pop("gradient")[::every]]
    lessons = {"positions": z[::every].astype(np.float32), "gradients": np.array(gradients, np.float32)}
    return z, statistics | lessons


def _by_nutpie(
    density: Density, start: Array, stretch: Stretch, rng: np.random.Generator
) -> tuple[Array, Result]:
    """Whitened positions (draws, size), and the statistics."""
    from bayes_spfa._bayes.compat import group_of, quiet_import

    nutpie, from_pyfunc = quiet_import("nutpie"), quiet_import("nutpie.compiled_pyfunc").from_pyfunc
    size = len(start)
    model = from_pyfunc(
        size,
        lambda: density,
        lambda *seeds: lambda z: {"z": z.copy()},
        [np.dtype(float)],
        [(size,)],
        ["z"],
        make_initial_point_fn=lambda seed: start.copy(),
    )
    settings = {
        "target_accept": stretch.target_accept,
        "maxdepth": MAX_DEPTH,
        "seed": int(rng.integers(2**62)),
    }
    trace = nutpie.sample(
        model, draws=stretch.draws, tune=stretch.tune, chains=1, cores=1, progress_bar=False, **settings
    )
    z = group_of(trace, "posterior")["z"].to_numpy()[0]
    if len(z) < stretch.draws:  # nutpie answers an interrupt with what it has
        raise KeyboardInterrupt
    statistics = group_of(trace, "sample_stats")
    return z, {ours: statistics[theirs].to_numpy()[0] for theirs, ours in _STATISTICS.items()}


def _prepared(posterior: Posterior, optimum: Array) -> tuple[Density, Whitening]:
    """Whitening differences gradients, and needs double precision. Chains can do with single."""
    if getattr(_kept, "key", None) != posterior.key:
        with _compiling:
            from bayes_spfa._bayes.density import compile_density
            from bayes_spfa._bayes.graph import build_model

            exact, single = (
                compile_density(build_model(posterior, {}, True, single=s)) for s in (False, True)
            )
        free = posterior.unconstrain(posterior.start)
        quick = single if abs(single(free)[0] - exact(free)[0]) < _ROUNDING else exact
        # In one step, so that an interrupt cannot leave one posterior's key with another's density.
        vars(_kept).update(key=posterior.key, exact=exact, quick=quick, whitenings={})
    if (key := fingerprint(optimum)) not in _kept.whitenings:
        _kept.whitenings[key] = whiten(posterior, _kept.exact, optimum)
    return _kept.quick, _kept.whitenings[key]


def _dispersed(density: Density, size: int, rng: np.random.Generator) -> Array:
    """A draw from the normal approximation, pulled in if it lands far outside the posterior's bulk."""
    start, peak = rng.standard_normal(size), density(np.zeros(size))[0]
    for _ in range(30):
        if density(start)[0] > peak - size - 20:
            break
        start *= 0.8
    return start
