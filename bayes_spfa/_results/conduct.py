"""A fit's tests of persons: of their whole pattern, and of some items against what their other items predict."""

from __future__ import annotations

from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from bayes_spfa._analysis.conduct.person_fit import flag_counts, flag_note
from bayes_spfa._analysis.conduct.predictions import Predictions, Surprise, joint_p_value, with_all_cells
from bayes_spfa._analysis.conduct.speededness import FLAG_LEVEL, Rushing, rushing
from bayes_spfa._basics.arguments import number
from bayes_spfa._basics.errors import InputError
from bayes_spfa._data import Data
from bayes_spfa._data.data import NewPersons
from bayes_spfa._families import KINDS
from bayes_spfa._likelihood import Sample
from bayes_spfa._results.results import Results, add_note
from bayes_spfa._settings.selection import chosen_variables, named_items, ranks_of
from bayes_spfa._view.variables import variable_labels

LATE = 0.2
_FALSE_DISCOVERY_RATE = 0.05


class ConductResults(Results):
    """They are made at the estimate, and a person's group and covariates never count.

    Guesses and very short times do count, though they were not fitted.
    """

    def person_fit(self, new: NewPersons = None, **overrides: Any) -> pd.DataFrame:
        """Whether each person's responses, and their times, are unlikely at their own level.

        Persons differ in how evenly they work, and the tests allow for as much of that as the fitted persons show.
        Times are flagged if a part of them is far shorter or longer than the rest, or if they scatter beyond that.
        Guesses and very short times count, though they were not fitted.

        Parameters
        ----------
        new : path, DataFrame or Data, optional
            Other persons, read by the fitted data's recipe. By default those of the fit.
        **overrides
            How ``new`` differs from the fitted source; see `Data.read_new`.

        Returns
        -------
        pandas.DataFrame
            By id: the one-sided ``responses_p_value`` and ``times_p_value``; ``responses_z``, a standardised
            log-likelihood like l_z; ``times_z``, the normal score of its p-value; and ``time_spread``, the SD of the
            person's residual log times as a multiple of the median person's, shrunk towards 1. Those of the times
            need two times that are no time-outs.
            ``attrs["spread_log_sd"]`` is the SD of the log spread among the fitted persons, and ``attrs["note"]``
            says how many persons are flagged, and how many chance would flag.

        Examples
        --------
        >>> import bayes_spfa as bs
        >>> data = bs.read_data(bs.simulate(300, 6), id="id", responses="y_*", times="t_*")
        >>> list(bs.Model(data, family="baseline").fit().person_fit())
        ['responses_z', 'responses_p_value', 'times_z', 'times_p_value', 'time_spread']
        """
        self._needs_plain_likelihood("person_fit")
        data = self._persons(new, overrides)
        table = pd.DataFrame(self._predictions.person_fit(with_all_cells(data)), data.ids)
        add_note(table, flag_note(flag_counts(table)))
        if "time_spread" in table and table["time_spread"].count():
            table.attrs["spread_log_sd"] = log_sd = self._predictions.time_fit.spreads.log_sd
            low, high = np.exp(log_sd * stats.norm.ppf([0.05, 0.95]))
            add_note(
                table,
                f"The test allows for uneven work: the times of 90% of the fitted persons spread {low:.2f} to "
                f"{high:.2f} times as widely as the median person's (a log SD of {log_sd:.2f}).",
            )
        return table

    def residuals(self, new: NewPersons = None, **overrides: Any) -> pd.DataFrame:
        """Each score and log time, less what all the person's other responses and times predict, in SDs.

        Parameters
        ----------
        new : path, DataFrame or Data, optional
            Other persons, read by the fitted data's recipe. By default those of the fit.
        **overrides
            How ``new`` differs from the fitted source; see `Data.read_new`.

        Returns
        -------
        pandas.DataFrame
            By id, a column for each ``ITEM:time`` and ``ITEM:response``, with mean 0 and SD 1 under the model. Below 0
            is faster, or worse. A time's SD is the person's own, as their other times show it. A missing cell is NaN.

        Examples
        --------
        >>> import bayes_spfa as bs
        >>> data = bs.read_data(bs.simulate(300, 6), id="id", responses="y_*", times="t_*")
        >>> bs.Model(data, family="baseline").fit().residuals().shape
        (300, 12)
        """
        self._needs_plain_likelihood("residuals")
        data, labels = self._persons(new, overrides), variable_labels(self._structure)
        return pd.DataFrame(self._predictions.residuals(with_all_cells(data)), data.ids, labels)

    def preknowledge(self, items: Any, new: NewPersons = None, **overrides: Any) -> pd.DataFrame:
        """Whether each person did better, and went faster, on suspected items than their other items predict.

        A small p-value is a reason to look into a case. It is no proof. Times are judged by the person's own spread,
        as their other items show it.

        Parameters
        ----------
        items : str, list or path
            The suspected ones, as in `score_table`.
        new : path, DataFrame or Data, optional
            Other persons, read by the fitted data's recipe. By default those of the fit.
        **overrides
            How ``new`` differs from the fitted source; see `Data.read_new`.

        Returns
        -------
        pandas.DataFrame
            By id: the one-sided ``responses_p_value`` and ``times_p_value``; ``p_value``, of both together (Sinharay &
            Johnson, 2020); and ``q_value``, the least false discovery rate at which the person is flagged among these
            persons. ``responses_z`` and ``times_z`` are the tests' normal scores, ``extra_points`` the score over the
            predicted one, and ``time_ratio`` the times over the predicted ones. They are NaN for a person who lacks
            suspected items or others. ``attrs["note"]`` counts the flags.

        Examples
        --------
        >>> import bayes_spfa as bs
        >>> data = bs.read_data(bs.simulate(300, 8), id="id", responses="y_*", times="t_*")
        >>> list(bs.Model(data, family="baseline").fit().preknowledge("Q01..Q03").columns[:4])
        ['responses_p_value', 'times_p_value', 'p_value', 'q_value']
        """
        self._needs_plain_likelihood("preknowledge")
        if items is None:
            raise InputError("preknowledge needs the suspected items. Name them with items.")
        suspected = chosen_variables("items", items, self.data.recipe, self._structure)
        if all(map(np.all, suspected)):
            raise InputError("items names all the items, which leaves none to predict them from. Name fewer.")
        data = self._persons(new, overrides)
        return _by_person(self._predictions.of_items(with_all_cells(data), suspected), 1, data)

    def speededness(self, order: Any = None, late: Any = LATE) -> pd.DataFrame:
        """Whether the late items went faster and worse than the early ones predict, and for whom.

        What all persons share is a part of the late items' curves, unless those are anchored from a test with enough
        time. So this finds persons who rushed more than others did. An item that was not reached does not count.

        Parameters
        ----------
        order : str, list or path, optional
            The items as they were given, as in `score_table`. By default the order of the columns, except in
            a booklet design.
        late : float, or str, list or path
            The share of each person's items that counts as late; or those items.

        Returns
        -------
        pandas.DataFrame
            A row for all; for each fifth of the time spent on the early items, and of ability by them, from the
            lowest; and for each group: named by ``by`` and ``level``. Of its ``n`` persons, the share ``rushed`` have a
            p-value of at most 0.01 in `rushing`. The share ``expected`` is 0.01, or that of earlier stretches of the
            test if it is more. ``p_value`` tests the excess, unadjusted for the number of rows, and allows for
            clusters. ``extra_points`` and ``time_ratio`` are their means, unweighted.

        Examples
        --------
        >>> import bayes_spfa as bs
        >>> data = bs.read_data(bs.simulate(300, 10), id="id", responses="y_*", times="t_*")
        >>> bool(bs.Model(data).fit().speededness()["p_value"][0] > 0.01)
        True
        """
        self._needs_plain_likelihood("speededness")
        rushed = self._rushing(self._predictions.fitted, order, late)
        table = rushed.table(self._ensemble.view, self.data.recipe)
        if order is None and isinstance(late, Real):
            note = "This takes the order of the columns as that of the items; if it is not, give order."
            add_note(table, note)
        return table

    def rushing(
        self, order: Any = None, late: Any = LATE, new: NewPersons = None, **overrides: Any
    ) -> pd.DataFrame:
        """Whether each person did worse, and went faster, on the late items than their early ones predict.

        Parameters
        ----------
        order : str, list or path, optional
            The items as they were given, as in `speededness`.
        late : float, or str, list or path
            The share of each person's items that counts as late; or those items.
        new : path, DataFrame or Data, optional
            Other persons, read by the fitted data's recipe. By default those of the fit.
        **overrides
            How ``new`` differs from the fitted source; see `Data.read_new`.

        Returns
        -------
        pandas.DataFrame
            By id, the columns of `preknowledge`. Here a low score is the suspicious one.
        """
        self._needs_plain_likelihood("rushing")
        data = self._persons(new, overrides)
        return _by_person(self._rushing(with_all_cells(data), order, late).late, -1, data)

    @property
    def _has_booklets(self) -> bool:
        sample = self._ensemble.sample
        seen = (sample.times.per_person + sample.responses.per_person)[sample.weights > 0]
        return bool(2 * np.median(seen) < sample.times.n_variables + sample.responses.n_variables)

    @cached_property
    def _predictions(self) -> Predictions:
        return Predictions(self._ensemble.view, with_all_cells(self.data))

    def _rushing(self, persons: Sample, order: Any, late: Any) -> Rushing:
        structure, recipe = self._structure, self.data.recipe
        ranks = [np.arange(len(structure.names(kind))) for kind in KINDS]
        if order is not None:
            ranks = ranks_of(named_items("order", order, recipe), recipe, structure)
        elif isinstance(late, Real) and self._has_booklets:
            raise InputError(
                "Most persons have under half of the items, so the columns hardly tell the order in which those were "
                'given. Give order, or the late items; order="*" takes that of the columns.'
            )
        if isinstance(late, Real):
            late = number("late (unless a list of items)", late, 0, 1)
        else:
            late = chosen_variables("late", late, recipe, structure)
            ranks = [np.where(late[kind], np.maximum(ranks[kind], 0), ranks[kind]) for kind in KINDS]
        return rushing(self._predictions, persons, ranks, late)


def _by_person(surprises: list[Surprise], sign: int, data: Data) -> pd.DataFrame:
    """``sign`` is that of a suspicious score. A suspicious time is always short."""
    times, responses = surprises
    p_value = joint_p_value(sign * responses.z, -times.z)
    tested, q_value = ~np.isnan(p_value), p_value.copy()
    q_value[tested] = stats.false_discovery_control(p_value[tested])
    columns = {
        "responses_p_value": stats.norm.sf(sign * responses.z),
        "times_p_value": stats.norm.cdf(times.z),
        "p_value": p_value,
        "q_value": q_value,
        "responses_z": responses.z,
        "times_z": times.z,
        "extra_points": responses.excess,
        "time_ratio": np.exp(times.excess),
    }
    table = pd.DataFrame(columns, data.ids)
    table.attrs["note"] = (
        f"At the {FLAG_LEVEL:.0%} level the joint test flags {(p_value <= FLAG_LEVEL).sum():,} of {tested.sum():,} "
        f"persons, where chance would flag {FLAG_LEVEL * tested.sum():,.0f}. At a false discovery rate of "
        f"{_FALSE_DISCOVERY_RATE:.0%} it flags {(q_value <= _FALSE_DISCOVERY_RATE).sum():,}. A flag is no proof."
    )
    return table
