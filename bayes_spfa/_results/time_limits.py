"""A fit's table of the total time on a form."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayes_spfa._analysis.programme.testing_time import FIFTHS, Form, Totals
from bayes_spfa._basics.arguments import number, seed_of
from bayes_spfa._basics.errors import InputError
from bayes_spfa._basics.types import Array
from bayes_spfa._data.labels import how_many, listing
from bayes_spfa._execution.parallel import using_threads
from bayes_spfa._families import TIMES
from bayes_spfa._results.results import Results
from bayes_spfa._settings.selection import chosen_variables
from bayes_spfa._view.ensemble import LEVEL, central_interval

SHARES = (0.05, 0.5, 0.95)
#: An interval takes so many draws, each with this share of the simulated persons.
_DRAWS, _DRAW_EFFORT = 39, 0.05
_OUT_OF_TIME = 2  # its place among `Totals.measures`


class TimeLimitResults(Results):
    def testing_time(
        self,
        items: Any = None,
        limit: float | None = None,
        *,
        shares: float | Iterable[float] = SHARES,
        level: float = LEVEL,
        seed: int | None = 0,
    ) -> pd.DataFrame:
        """The total time that the population would spend on a form, and who would run out at a limit.

        Persons are taken to work as they did in the data. Times that were given under a tight limit cannot tell how
        long they would take without one. A stray time, far beyond its item's others and longer than a usual total,
        counts only in the observed values, and ``attrs["note"]`` then says so.

        Parameters
        ----------
        items : str, list or path, optional
            The form, as in `score_table`. By default each person's own items, as they were given.
        limit : float, optional
            In seconds.
        shares : float or list of float
            For each, the table gives the limit that this share of the persons would meet.
        level : float
            Of the intervals, which are NaN without draws.
        seed : int or None
            The persons are simulated. The same seed gives the same result; None takes a fresh one.

        Returns
        -------
        pandas.DataFrame
            A row for all, for each fifth of true ability from the lowest, and for each group, named by ``by`` and
            ``level``. In seconds: the ``mean``, the ``sd``, and for a share of 0.95 the column ``time_95``. With a
            limit, the share ``out_of_time``. The last two kinds have a ``_lower``, an ``_upper``, and the value
            ``_observed`` among the persons who have all the times.

        Examples
        --------
        >>> import bayes_spfa as bs
        >>> data = bs.read_data(bs.simulate(300, 6), id="id", responses="y_*", times="t_*")
        >>> everyone = bs.Model(data, family="baseline").fit().testing_time("Q01..Q04", limit=600).iloc[0]
        >>> bool(everyone["time_50"] < 600 and everyone["out_of_time"] < 0.5)
        True
        """
        return self._time_table(self._timed_form(items), limit, shares, level, seed_of(seed))

    def _timed_form(self, items: Any) -> Form:
        self._needs("testing_time", TIMES)
        ensemble = self._ensemble
        times = chosen_variables("items", items, self.data.recipe, ensemble.structure)[TIMES]
        if not times.any():
            raise InputError("testing_time needs times, and none of these items has one. Name others.")
        return Form(ensemble.structure, ensemble.sample, self.data.recipe, None if items is None else times)

    @using_threads()
    def _predicted_totals(self, form: Form, seed: int) -> Totals:
        """The latest are kept, as a table and its plot ask for the same."""
        key = seed, None if form.times is None else form.times.tobytes()
        if key not in self._latest_totals:
            self._latest_totals.clear()
            self._latest_totals[key] = form.predicted(self._ensemble.point, seed)
        return self._latest_totals[key]

    @cached_property
    def _latest_totals(self) -> dict[Any, Totals]:
        return {}

    @using_threads()
    def _time_table(self, form: Form, limit: Any, shares: Any, level: float, seed: int) -> pd.DataFrame:
        ensemble, groups = self._ensemble, list(self.data.recipe.groups)
        shares = list(dict.fromkeys(shares)) if isinstance(shares, Iterable) else [shares]
        shares = np.array([number("shares", own, 0, 1) for own in shares])
        arguments = np.inf if limit is None else number("limit (in seconds)", limit, 0), shares, len(groups)
        estimate = self._predicted_totals(form, seed).measures(*arguments)
        ends = central_interval(estimate[None], level)
        if ensemble.has_draws:
            drawn = [form.of_model(own, seed, _DRAW_EFFORT) for own in ensemble.thinned(_DRAWS).draws]
            values = np.array([own.measures(*arguments) for own in drawn])
            ends = _ends(estimate, values, level)
        table = pd.DataFrame(
            {
                "by": ["all", *["ability"] * FIFTHS, *["group"] * len(groups)],
                "level": ["all", *(f"fifth {k + 1}" for k in range(FIFTHS)), *groups],
                "mean": estimate[:, 0],
                "sd": estimate[:, 1],
            }
        )
        kinds = {
            "": estimate,
            "_lower": ends[0],
            "_upper": ends[1],
            "_observed": form.observed().measures(*arguments),
        }
        names = {_OUT_OF_TIME: "out_of_time"} if limit is not None else {}
        names |= {k: f"time_{100 * share:g}" for k, share in enumerate(shares, _OUT_OF_TIME + 1)}
        table = table.assign(
            **{name + end: own[:, k] for k, name in names.items() for end, own in kinds.items()}
        )
        table = self._noted(table.dropna(subset="mean").reset_index(drop=True))
        if strays := self._note_on_strays(form):
            table.attrs["note"] = f"{strays} {table.attrs.get('note', '')}".strip()
        return table

    def _note_on_strays(self, form: Form) -> str:
        cells = form.sample.times.select(form.strays)
        variables = cells.variable if form.times is None else cells.variable[form.times[cells.variable]]
        if not len(variables):
            return ""
        names = listing(form.recipe.times[k].name for k in np.unique(variables))
        return (
            f"{how_many(len(variables), 'time')} of {names}, far beyond the item's others and longer than a usual "
            f"total, {'counts' if len(variables) == 1 else 'count'} only in the observed values."
        )


def _ends(estimate: Array, values: Array, level: float) -> Array:
    """The draws' spread about their own mean, around the estimate: of the seconds' logs, and of the share's arcsine."""

    def steadied(own: Array) -> Array:
        return np.where(is_share, np.arcsin(np.sqrt(own.clip(0, 1))), np.log(own + 1e-300))

    is_share = np.arange(estimate.shape[1]) == _OUT_OF_TIME
    ends = steadied(estimate) + central_interval(steadied(values) - steadied(values).mean(axis=0), level)
    return np.where(is_share, np.sin(ends.clip(0, np.pi / 2)) ** 2, np.exp(ends))
