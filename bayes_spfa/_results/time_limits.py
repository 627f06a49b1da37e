"""A fit's table of the total time on a form."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from bayes_spfa._analysis.programme.testing_time import TimedForm, Totals
from bayes_spfa._basics.arguments import number, seed_of
from bayes_spfa._basics.errors import InputError
from bayes_spfa._data.labels import how_many, listing
from bayes_spfa._families import TIMES
from bayes_spfa._results.results import Results, add_note
from bayes_spfa._settings.selection import chosen_variables
from bayes_spfa._view.ensemble import LEVEL

SHARES = (0.05, 0.5, 0.95)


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
            Of the intervals, which need draws.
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
        form, seed = self._timed_form(items), seed_of(seed)
        given = shares if isinstance(shares, Iterable) else [shares]
        checked = [number("shares", share, 0, 1) for share in given]
        seconds = np.inf if limit is None else number("limit (in seconds)", limit, 0)

        def measures(totals: Totals) -> pd.DataFrame:
            return totals.measures(seconds, checked, self.data.recipe.groups)

        estimate = measures(self._predicted_totals(form, seed))
        observed = measures(form.observed()).to_numpy()
        lower, upper = form.interval(estimate, measures, seed, level)
        versions = {"": estimate.to_numpy(), "_lower": lower, "_upper": upper, "_observed": observed}
        table = estimate[["mean", "sd"]].reset_index()
        for k, name in enumerate(estimate.columns[2:], 2):
            if name != "out_of_time" or limit is not None:
                table = table.assign(**{name + ending: array[:, k] for ending, array in versions.items()})
        table = table.dropna(subset="mean").reset_index(drop=True)
        if len(strays := form.stray_variables()):
            names = listing(self.data.time_items[k] for k in np.unique(strays))
            add_note(
                table,
                f"{how_many(len(strays), 'time')} of {names}, far beyond the item's others and longer than a usual "
                f"total, {'counts' if len(strays) == 1 else 'count'} only in the observed values.",
            )
        return self._noted(table)

    def _timed_form(self, items: Any) -> TimedForm:
        self._needs_plain_likelihood("testing_time")
        self._needs("testing_time", TIMES)
        times = chosen_variables("items", items, self.data.recipe, self._structure)[TIMES]
        if not times.any():
            raise InputError("testing_time needs times, and none of these items has one. Name others.")
        return TimedForm(self._ensemble, self.data.recipe, None if items is None else times)

    def _predicted_totals(self, form: TimedForm, seed: int) -> Totals:
        """A table and its plot ask for the same."""
        key = seed, None if form.times is None else form.times.tobytes()
        return self._latest("totals", key, lambda: form.predicted(seed))
