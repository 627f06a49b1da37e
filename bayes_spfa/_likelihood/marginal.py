"""The likelihood of every model: the families' tables pass through its `terms`, and then through the kernel."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from bayes_spfa._basics.types import Array, Tables
from bayes_spfa._likelihood.cells import Pass, SortedCells
from bayes_spfa._likelihood.posteriors import Posteriors
from bayes_spfa._likelihood.terms import Back, Derivatives, Inputs, Term, hold, through

Outcome = TypeVar("Outcome")
#: By axis, what is added to each person's log-integrand: (persons, nodes).
Offsets = Mapping[int, Array]


class Task(NamedTuple):
    """A cohort's cells and terms, the unit of threaded work."""

    places: Array  # among all the persons
    cells: SortedCells
    weights: Array
    terms: tuple[Term, ...] = ()

    def inputs(self, shared: Inputs, offsets: Offsets | None) -> Inputs:
        """For its terms to change."""
        inputs = shared.copy()
        for axis, values in (offsets or {}).items():
            inputs.add_offsets(axis, values[self.places])
        return inputs


class Evaluated(NamedTuple):
    value: float  # the weighted sum
    counts: Tables  # its derivatives by the tables
    logliks: Array  # each person's, unweighted
    pooled: list[Array]  # under holds, the weighted sum of the persons' posteriors along each axis
    by_offsets: dict[int, Array]  # the derivatives by any that were given


@dataclass(frozen=True, eq=False)
class Likelihood:
    """It works on any quadrature grid. Sums do not depend on the number of threads."""

    tasks: tuple[Task, ...]
    terms: tuple[Term, ...] = ()  # before the tasks' own
    threads: int = 1

    def in_single_precision(self) -> Likelihood:
        """About twice as fast, and a person's log-likelihood is off by some millionths."""
        tasks = (task._replace(cells=task.cells.in_single_precision()) for task in self.tasks)
        return replace(self, tasks=tuple(tasks))

    def __call__(self, tables: Tables) -> tuple[float, Tables]:
        """The weighted log-likelihood, and its derivatives by the tables."""
        return self.evaluate(tables)[:2]

    def evaluate(
        self,
        tables: Tables,
        holds: Sequence[Array] = (),
        weights: Array | None = None,
        offsets: Offsets | None = None,
    ) -> Evaluated:
        """With the ``holds`` of `Inputs`, and with other weights than the persons' own, if any are given."""
        shared, shared_back = self._shared(tables, holds)
        by_offsets = {axis: np.empty(values.shape) for axis, values in (offsets or {}).items()}

        def run(task: Task) -> tuple[Array, Derivatives]:
            task_weights = task.weights if weights is None else weights[task.places]
            with np.errstate(all="ignore"):  # a trial step may leave the range of the numbers
                back = through(task.terms + (hold,) * bool(holds), inputs := task.inputs(shared, offsets))
                wanted = {"counts": True, "posteriors": bool(inputs.offsets), "pairs": False}
                swept = task.cells.sweep(inputs, task_weights, **wanted)
                back(swept.by)
            for axis, rows in by_offsets.items():
                rows[task.places] = swept.by.offsets[axis]
            swept.by.offsets = ()  # which would keep every person's posterior alive
            return swept.loglik, swept.by

        outcomes = self._run(run)
        loglik, by = next(outcomes)
        value, logliks = float((loglik * by.constants).sum()), [loglik]
        for loglik, more in outcomes:
            value += float((loglik * more.constants).sum())
            logliks.append(loglik)
            by.add(more)
        shared_back(by)
        further = {role: by.further.get(role, np.zeros(0)) for role in tables.further}
        counts = Tables(by.times, by.responses, by.nodes, further)
        pooled = [by.holds[axis] for axis in range(len(holds))]
        return Evaluated(value, counts, self._in_order(logliks), pooled, by_offsets)

    def loglik(self, tables: Tables, offsets: Offsets | None = None) -> Array:
        """Each person's log-likelihood, unweighted."""
        passes = self._passes(tables, offsets, posteriors=False, pairs=False)
        return self._in_order([swept.loglik for swept, _ in passes])

    def posteriors(self, tables: Tables, *, joint: bool = False) -> Posteriors:
        """Draws, and the posterior of all the factors of a kind, need ``joint``."""
        passes, inputs = zip(*self._passes(tables, None, posteriors=True, pairs=joint), strict=True)
        margins = zip(*(swept.by.offsets for swept in passes), strict=True)
        if (tilted := passes[0].tilted) and joint:
            tilted = tilted._replace(pairs=self._in_order([swept.tilted.pairs for swept in passes]))
        specific = zip((task.places for task in self.tasks), (read.specific for read in inputs), strict=True)
        return Posteriors(
            tuple(map(self._in_order, margins)),
            self._in_order([swept.response_likelihood for swept in passes]),
            np.array([read.nodes for read in inputs]),
            self._in_order([np.full(len(task.places), k) for k, task in enumerate(self.tasks)]),
            tilted,
            tuple(specific) if inputs[0].specific else (),
        )

    def _shared(self, tables: Tables, holds: Sequence[Array] = ()) -> tuple[Inputs, Back]:
        inputs = Inputs.of(tables, holds)
        with np.errstate(all="ignore"):
            return inputs, through(self.terms, inputs)

    def _passes(
        self, tables: Tables, offsets: Offsets | None, **wanted: bool
    ) -> Iterator[tuple[Pass, Inputs]]:
        shared = self._shared(tables)[0]

        def run(task: Task) -> tuple[Pass, Inputs]:
            with np.errstate(all="ignore"):
                through(task.terms, inputs := task.inputs(shared, offsets))
            return task.cells.sweep(inputs, np.ones(len(task.places)), counts=False, **wanted), inputs

        return self._run(run)

    def _run(self, run: Callable[[Task], Outcome]) -> Iterator[Outcome]:
        first, *others = self.tasks
        if self.threads == 1:
            yield from map(run, self.tasks)
        elif len(others) >= self.threads:
            yield from _thread_pool(self.threads).map(run, self.tasks)
        else:  # with few tasks the caller's thread takes one, which saves waking another
            outcomes = _thread_pool(self.threads).map(run, others)
            yield run(first)
            yield from outcomes

    @cached_property
    def _order(self) -> Array | None:
        """Where each person stands among the tasks' persons, unless that is their own place."""
        places = np.concatenate([task.places for task in self.tasks])
        return np.argsort(places) if (np.diff(places) < 0).any() else None

    def _in_order(self, values: Sequence[Array]) -> Array:
        joined = values[0] if len(values) == 1 else np.concatenate(values)
        return joined if self._order is None else joined[self._order]


@cache
def _thread_pool(threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads, thread_name_prefix="bayes_spfa")
