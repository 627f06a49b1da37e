"""What the package's own low-level code gains over the plain way. Code that gains under 15% should go."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from unittest import mock

import numpy as np
from numba import njit

import bayes_spfa as bs
from bayes_spfa._basics.types import Array
from bayes_spfa._bayes import nuts, orbits
from bayes_spfa._bayes.compat import group_of, quiet_import
from bayes_spfa._bayes.posterior_target import PosteriorTarget
from bayes_spfa._bayes.target import Density
from bayes_spfa._execution.parallel import using_threads
from bayes_spfa._likelihood import Reading
from bayes_spfa._pml.constraints import Projector
from benchmarks.common import best_seconds
from benchmarks.paper_speed import papers_model
from benchmarks.timing import Files, Row, Timer, simulated

_BLOCK = 128


@njit(fastmath=True, error_model="numpy")
def _likelihoods(table: Array, starts: Array, rows: Array, multipliers: Array) -> tuple[Array, float]:
    """At the nodes, each person's over its largest, and the sum of the logs of those."""
    result, shifts = np.zeros((len(starts) - 1, table.shape[1])), 0.0
    for person, own in enumerate(result):
        for cell in range(starts[person], starts[person + 1]):
            for k in range(multipliers.shape[1]):
                row, multiplier = table[rows[cell] + k], multipliers[cell, k]
                for node in range(len(own)):
                    own[node] += multiplier * row[node]
        top = own.max()
        for node in range(len(own)):
            own[node] = np.exp(own[node] - top)
        shifts += top
    return result, shifts


@njit(fastmath=True, error_model="numpy")
def _count(counts: Array, posteriors: Array, starts: Array, rows: Array, multipliers: Array) -> None:
    for person, own in enumerate(posteriors):
        for cell in range(starts[person], starts[person + 1]):
            for k in range(multipliers.shape[1]):
                row, multiplier = counts[rows[cell] + k], multipliers[cell, k]
                for node in range(len(own)):
                    row[node] += multiplier * own[node]


@njit(fastmath=True, error_model="numpy")
def plain_pass(times: Array, responses: Array, nodes: Array, slow_cells: tuple, able_cells: tuple) -> tuple:
    """The kernel's unweighted pass in ordinary loops, with BLAS for the products."""
    loglik, counts = 0.0, (np.zeros_like(times), np.zeros_like(responses), np.zeros_like(nodes))
    for first in range(0, len(slow_cells[0]) - 1, _BLOCK):
        slow_starts, able_starts = (
            slow_cells[0][first : first + _BLOCK + 1],
            able_cells[0][first : first + _BLOCK + 1],
        )
        slow, slow_shift = _likelihoods(times, slow_starts, *slow_cells[1:])
        able, able_shift = _likelihoods(responses, able_starts, *able_cells[1:])
        joint = np.dot(slow, nodes) * able
        shares = 1 / np.dot(joint, np.ones(joint.shape[1])).reshape(-1, 1)
        loglik += slow_shift + able_shift - np.log(shares).sum()
        slow *= shares
        _count(counts[0], np.dot(able, nodes.T) * slow, slow_starts, *slow_cells[1:])
        _count(counts[1], joint * shares, able_starts, *able_cells[1:])
        counts[2][:] += np.dot(slow.T, able)
    return loglik, counts


def by_nutpie(density: Density, start: Array) -> tuple[Array, dict[str, Array]]:
    """As `orbits.sample`, with 100 steps of warm-up and 750 draws."""
    model = quiet_import("nutpie.compiled_pyfunc").from_pyfunc(
        len(start),
        lambda: density,
        lambda *seeds: lambda z: {"z": z.copy()},
        [np.dtype(float)],
        [start.shape],
        ["z"],
        make_initial_point_fn=lambda seed: start.copy(),
    )
    settings = {"target_accept": 0.78, "maxdepth": 8, "seed": 0, "progress_bar": False}
    trace = quiet_import("nutpie").sample(model, draws=750, tune=100, chains=1, cores=1, **settings)
    steps = group_of(trace, "sample_stats")["n_steps"].to_numpy()
    return group_of(trace, "posterior")["z"].to_numpy()[0], {"n_steps": steps}


class OwnCode:
    NAMES = ("lanes", "active_set", "orbits")

    def __init__(self, files: Files, timer: Timer) -> None:
        self.files = files

    def lanes(self) -> Iterator[Row]:
        label, data = self.files.read("data")
        model = bs.Model(data, quadrature=48)
        structure, sample = model._structure, model._sample
        tables = structure.tables(0.1 * np.random.default_rng(0).random(structure.size))
        readings = [Reading.of(structure, factor, sample.cells(factor)) for factor in range(2)]
        cells = [(own.starts, own.rows, np.array(own.multipliers)) for own in readings]
        ours, plain = partial(sample.likelihood(structure), tables), partial(plain_pass, *tables[:3], *cells)
        np.testing.assert_allclose(plain()[0] + readings[0].constants.sum(), ours()[0], rtol=1e-9)
        for theirs, own in zip(plain()[1], ours()[1][:3], strict=True):
            np.testing.assert_allclose(theirs, own, rtol=1e-7, atol=1e-9)
        with using_threads():
            gain = best_seconds(plain, 50) / best_seconds(ours, 50)
        yield f"The kernel against plain Numba loops and BLAS, {label}, 48 nodes", "≥ 1.15 ×", f"{gain:.1f} ×"

    def active_set(self) -> Iterator[Row]:
        fit = partial(papers_model(self.files).fit, starts=1, workers=1)
        ours, optimum = best_seconds(fit, 3), fit().penalized_loglik
        with mock.patch.object(Projector, "__call__", lambda self, wanted: self._tidy(self._by_daqp(wanted))):
            alone = best_seconds(fit, 3)
            np.testing.assert_allclose(fit().penalized_loglik, optimum, atol=0.01)
        yield (
            "One start of the paper's model, with the active-set code against DAQP alone",
            "≥ 1.15 ×",
            f"{alone / ours:.2f} ×",
        )

    def orbits(self) -> Iterator[Row]:
        """R-hat also compares the draws' distances from the median, and those mix the slowest."""
        posterior, ess = (
            bs.Model(simulated(3000, 8)).fit()._posterior,
            quiet_import("arviz_stats.base").array_stats.ess,
        )
        with using_threads():
            target = PosteriorTarget(posterior)
            whitening, shortcut = nuts.prepare(target, posterior.unconstrain(posterior.start))
            density, rng = (
                whitening.density(target.chain_density(shortcut)),
                np.random.default_rng(0),
            )
            start, costs = nuts._dispersed(density, len(whitening.centre), rng), []
            runs = (
                orbits.sample(density, start, orbits.FIRST_STEP, 100, 750, 0.72, rng),
                by_nutpie(density, start),
            )
        for z, statistics in runs:
            draws = np.array([whitening.to_free(row) for row in z]).T[:, None]
            both = draws, np.abs(draws - np.median(draws, axis=2, keepdims=True))
            sizes = np.minimum(*(ess(each.copy(), chain_axis=1, draw_axis=2) for each in both))
            costs.append(statistics["n_steps"].sum() / np.quantile(sizes, 0.05))
        found = f"{costs[1] / costs[0]:.1f} × fewer ({costs[0]:.0f} against {costs[1]:.0f})"
        yield (
            "Gradients per effective draw of the demo's slowest 5% of coefficients, against nutpie",
            "≥ 1.15 ×",
            found,
        )
