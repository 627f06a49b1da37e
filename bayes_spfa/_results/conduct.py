"""A fit's tests of persons: of their whole pattern, and of some items against what their other items predict."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from bayes_spfa._analysis.conduct.person_fit import excess_variance, flag_counts, flag_note, response_fit
from bayes_spfa._analysis.conduct.predictions import (
    Predictions,
    Surprise,
    cells_of,
    joint_p_value,
    some_with,
    within_range,
)
from bayes_spfa._analysis.conduct.speededness import Rushing, rushing
from bayes_spfa._analysis.scores.estimates import score_table
from bayes_spfa._basics.arguments import number
from bayes_spfa._basics.errors import InputError
from bayes_spfa._basics.types import Array
from bayes_spfa._data import Data
from bayes_spfa._data.contents import with_guesses
from bayes_spfa._execution.parallel import using_threads
from bayes_spfa._families import KINDS, RESPONSES, TIMES
from bayes_spfa._likelihood import Sample
from bayes_spfa._results.persons import PersonResults
from bayes_spfa._results.results import add_note
from bayes_spfa._settings.selection import chosen_variables, named_items, ranks_of
from bayes_spfa._view.variables import variable_labels

LATE = 0.2
#: Flags are counted at this level, and at this false discovery rate.
FLAG_LEVEL, FALSE_DISCOVERY_RATE = 0.01, 0.05
_FIFTHS = 5


class ConductResults(PersonResults):
    """They are made at the estimate, and a person's group and covariates never count.

    Guesses and very short times do count, though they were not fitted.
    """

    def person_fit(self, new: Any = None, **overrides: Any) -> pd.DataFrame:
        """Whether each person's responses, and their times, are unlikely at their own level.

        Persons differ in how evenly they work, and the tests allow for as much of that as the fitted persons show.
        Times are flagged if a part of them is far shorter or longer than the rest, or if they scatter beyond that.
        Guesses and very short times count, though they were not fitted.

        Parameters
        ----------
        new : path or DataFrame, optional
            Other persons, read by the fitted data's recipe.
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
        data, persons = self._with_all_cells(new, overrides)
        structure, table = self._ensemble.structure, pd.DataFrame(index=data.ids)
        if RESPONSES in structure.kinds:
            found = response_fit(structure, self._ensemble.point, persons, self._excess_variance)
            table[["responses_z", "responses_p_value"]] = found.T
        if TIMES in structure.kinds:
            with using_threads():
                test = self._predictions.time_fit
                chunks = [test.columns(chunk) for chunk in self._predictions.time_residuals(persons)]
            table[["times_z", "times_p_value", "time_spread"]] = np.hstack(chunks).T
        add_note(table, flag_note(flag_counts(table)))
        if "time_spread" in table and table["time_spread"].count():
            table.attrs["spread_log_sd"] = log_sd = self._predictions.spreads.log_sd
            low, high = np.exp(log_sd * stats.norm.ppf([0.05, 0.95]))
            add_note(
                table,
                f"The test allows for uneven work: the times of 90% of the fitted persons spread {low:.2f} to "
                f"{high:.2f} times as widely as the median person's (a log SD of {log_sd:.2f}).",
            )
        return table

    def residuals(self, new: Any = None, **overrides: Any) -> pd.DataFrame:
        """Each score and log time, less what all the person's other responses and times predict, in SDs.

        Parameters
        ----------
        new : path or DataFrame, optional
            Other persons, read by the fitted data's recipe.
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
        data, persons = self._with_all_cells(new, overrides)
        with using_threads():
            found = self._predictions.residuals(persons)
        return pd.DataFrame(found, data.ids, variable_labels(self._ensemble.structure))

    def preknowledge(self, items: Any, new: Any = None, **overrides: Any) -> pd.DataFrame:
        """Whether each person did better, and went faster, on suspected items than their other items predict.

        A small p-value is a reason to look into a case. It is no proof. Times are judged by the person's own spread,
        as their other items show it.

        Parameters
        ----------
        items : str, list or path
            The suspected ones, as in `score_table`.
        new : path or DataFrame, optional
            Other persons, read by the fitted data's recipe.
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
        if items is None:
            raise InputError("preknowledge needs the suspected items. Name them with items.")
        suspected = chosen_variables("items", items, self.data.recipe, self._ensemble.structure)
        if all(own.all() for own in suspected):
            raise InputError("items names all the items, which leaves none to predict them from. Name fewer.")
        data, persons = self._with_all_cells(new, overrides)
        with using_threads():
            found = self._predictions.surprises(persons, cells_of(persons, suspected))
            z = self._predictions.calibrated(found[RESPONSES].z, suspected[RESPONSES])
        return _by_person([found[TIMES], found[RESPONSES]._replace(z=z)], 1, data)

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
            test if it is more. ``p_value`` tests the excess, unadjusted for the number of rows, and takes persons as
            independent. ``extra_points`` and ``time_ratio`` are their means, unweighted.

        Examples
        --------
        >>> import bayes_spfa as bs
        >>> data = bs.read_data(bs.simulate(300, 10), id="id", responses="y_*", times="t_*")
        >>> bool(bs.Model(data).fit().speededness()["p_value"][0] > 0.01)
        True
        """
        ensemble = self._ensemble
        found = self._rushing(self._fitted_in_full, order, late)
        tested = (ensemble.sample.weights > 0) & ~np.isnan(found.p_value)
        labels: list[tuple[str, Any]] = [("all", "all")]
        if not tested.any():
            raise InputError("No person has both early and late items. Check order and late.")
        members = [tested]
        for by, values in self._early_levels(found.early).items():
            known = tested & ~np.isnan(values)
            fifths = np.searchsorted(np.quantile(values[known], np.arange(1, _FIFTHS) / _FIFTHS), values)
            members += [known & (fifths == k) for k in range(_FIFTHS)]
            labels += [(by, f"fifth {k + 1}") for k in range(_FIFTHS)]
        members += [tested & (self.data.groups == k) for k in range(len(self.data.recipe.groups))]
        labels += [("group", label) for label in self.data.recipe.groups]
        points, logs = (pd.Series(found.late[kind].excess) for kind in (RESPONSES, TIMES))
        rows = [
            (*label, own.sum(), *found.tested(own), points[own].mean(), np.exp(logs[own].mean()))
            for label, own in zip(labels, members, strict=True)
            if own.any()
        ]
        columns = ["by", "level", "n", "rushed", "expected", "p_value", "extra_points", "time_ratio"]
        table = pd.DataFrame(rows, columns=columns)
        if order is None and isinstance(late, Real):
            table.attrs["note"] = (
                "This takes the order of the columns as that of the items; if it is not, give order."
            )
        return table

    def rushing(self, order: Any = None, late: Any = LATE, new: Any = None, **overrides: Any) -> pd.DataFrame:
        """Whether each person did worse, and went faster, on the late items than their early ones predict.

        Parameters
        ----------
        order : str, list or path, optional
            The items as they were given, as in `speededness`.
        late : float, or str, list or path
            The share of each person's items that counts as late; or those items.
        new : path or DataFrame, optional
            Other persons, read by the fitted data's recipe.
        **overrides
            How ``new`` differs from the fitted source; see `Data.read_new`.

        Returns
        -------
        pandas.DataFrame
            By id, the columns of `preknowledge`. Here a low score is the suspicious one.
        """
        data, persons = self._with_all_cells(new, overrides)
        return _by_person(self._rushing(persons, order, late).late, -1, data)

    @property
    def _has_booklets(self) -> bool:
        cells, inside = (
            [self._ensemble.sample.cells(kind) for kind in KINDS],
            self._ensemble.sample.weights > 0,
        )
        return bool(
            2 * np.median(sum(own.per_person[inside] for own in cells))
            < sum(own.n_variables for own in cells)
        )

    def _with_all_cells(self, new: Any, overrides: dict[str, Any]) -> tuple[Data, Sample]:
        """A time that was too short to be fitted lies below its range, by at most the range's length."""
        data, persons = self._persons(new, overrides)
        if (short := data._short_times) is not None:
            ranges = [(own.low, own.high, own.clock.zero if own.clock else 0) for own in data.recipe.times]
            low, high, zero = np.reshape(ranges, (-1, 3))[short.variable].T
            logs = np.log10(np.maximum(np.where(short.value > 0, short.value, zero), 10 ** (2 * low - high)))
            short = replace(short, value=np.minimum((logs - low) / (high - low), 1))
        return data, replace(persons, times=data.times.joined(short), responses=with_guesses(data))

    @cached_property
    def _fitted_in_full(self) -> Sample:
        return replace(self._with_all_cells(None, {})[1], weights=self._ensemble.sample.weights)

    @cached_property
    def _predictions(self) -> Predictions:
        return Predictions(self._ensemble.structure, self._ensemble.point, self._fitted_in_full)

    @cached_property
    def _excess_variance(self) -> float:
        fitted = some_with(self._fitted_in_full, RESPONSES)
        return excess_variance(self._ensemble.structure, self._ensemble.point, fitted)

    @using_threads()
    def _rushing(self, persons: Sample, order: Any, late: Any) -> Rushing:
        structure, recipe = self._ensemble.structure, self.data.recipe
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
            ranks = [np.where(marks, np.maximum(own, 0), own) for own, marks in zip(ranks, late, strict=True)]
        return rushing(self._predictions, persons, ranks, late)

    def _early_levels(self, early: Sample) -> dict[str, Array]:
        """Each person's seconds on the early items, and their ability by those responses."""
        ensemble, found = self._ensemble, {}
        if early.times.n_variables:
            found["time"] = self.data.recipe.total_seconds(early.times)
        if early.responses.n_variables:
            found["ability"] = score_table(ensemble.at_point, within_range(early))[
                "ability_responses_only"
            ].to_numpy()
        return found


def _by_person(found: list[Surprise], sign: int, data: Data) -> pd.DataFrame:
    """``sign`` is that of a suspicious score. A suspicious time is always short."""
    times, responses = found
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
        f"{FALSE_DISCOVERY_RATE:.0%} it flags {(q_value <= FALSE_DISCOVERY_RATE).sum():,}. A flag is no proof."
    )
    return table
