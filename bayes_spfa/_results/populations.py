"""A fit's tables on groups and covariates."""

from __future__ import annotations

from functools import cached_property, partial
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_spfa._analysis.items.curves import as_grid
from bayes_spfa._analysis.populations import moments
from bayes_spfa._analysis.populations.statistics import PopulationStatistics
from bayes_spfa._analysis.populations.uncertainty import DRAWS, Estimates, Spread, Uncertainty
from bayes_spfa._basics.errors import InputError
from bayes_spfa._basics.types import Array
from bayes_spfa._bayes.extension import PLAIN
from bayes_spfa._data.labels import listing
from bayes_spfa._families import RESPONSES, TIMES
from bayes_spfa._results.results import Results, add_note
from bayes_spfa._view.ensemble import BOUNDS, LEVEL

#: The interval of a moment is cut off at these.
_RANGES = {"mean": (-np.inf, np.inf), "sd": (0, np.inf), "eta2": (0, 1)}
ONE_CLUSTER = (
    "Too few clusters: what rests on a single cluster or person cannot be told from chance, so it has no standard "
    "error and no test. Merge groups or levels, or name smaller clusters."
)
NO_DATA = (
    "Nothing is estimated for a group, or a covariate's level, with next to no data on a factor. The zero of that "
    "factor's scale then rests on a guess at them, but differences among the others do not."
)


def with_note(table: pd.DataFrame, rows: Array, note: str) -> pd.DataFrame:
    """Add a sentence to ``attrs["note"]``, and for those rows to a column ``note``."""
    if rows.any():
        table["note"] = (table.get("note", "") + pd.Series(np.where(rows, f" {note}", ""))).str.strip()
        add_note(table, note)
    return table


def with_source(table: pd.DataFrame, uncertainty: Uncertainty, freedom: Array) -> pd.DataFrame:
    """Say where the errors come from, and why the rows without degrees of freedom have none."""
    table.attrs["errors"] = uncertainty.source
    return with_note(table, np.isnan(freedom), ONE_CLUSTER)


class PopulationResults(Results):
    """The errors of `groups`, `contrasts` and `regression` come from the replicate weights if there are any.

    Without weights and clusters, a bootstrap and a posterior use their draws. The other fits use a
    sandwich estimate. ``attrs["errors"]`` says which. Where a value is NaN, as for a group without data on a factor, a
    column ``note`` says why.
    """

    def groups(self, level: float = LEVEL) -> pd.DataFrame:
        """Each group's latent distribution, on the scale on which the weighted whole is standard normal.

        With ``anchors`` it is on their scale, as are `contrasts` and `regression`. The errors then leave out the link
        error that `population` gives.

        Parameters
        ----------
        level : float
            Of the intervals. A penalized fit has them too.

        Returns
        -------
        pandas.DataFrame
            A row per group: ``group``; ``n``, its persons in the fit; ``ability_mean``, ``ability_sd``,
            ``slowness_mean``, ``slowness_sd`` and ``eta2``; with pacing, ``pacing_mean``; with domains,
            ``ability_<domain>_mean`` and ``_sd``; and for each its ``_se``, ``_lower`` and ``_upper``.

        Examples
        --------
        >>> import bayes_spfa as bs
        >>> frame = bs.simulate(400, 6).assign(half=["first", "second"] * 200)
        >>> data = bs.read_data(frame, responses="y_*", times="t_*", group="half")
        >>> fit = bs.Model(data, family="baseline").fit()
        >>> fit.groups()["n"].tolist()
        [200, 200]
        """
        self._needs_errors("groups")
        self._needs_groups("groups")
        estimates, measured = self._uncertainty.of_groups(self._group_spread), self._measured_by_group
        numbers = [estimates.values, estimates.errors, *estimates.interval(level)]
        values, errors, lower, upper = np.where(measured, numbers, np.nan)
        measures = moments.measures_of(self._structure)
        columns = {"group": list(self.data.recipe.groups), "n": np.bincount(self._uncertainty.design.groups)}
        columns |= {measure.name: values[:, k] for k, measure in enumerate(measures)}
        for k, measure in enumerate(measures):
            least, most = _RANGES[measure.moment]
            columns[f"{measure.name}_se"] = errors[:, k]
            columns[f"{measure.name}_lower"] = np.maximum(lower[:, k], least)
            columns[f"{measure.name}_upper"] = np.minimum(upper[:, k], most)
        table = with_source(pd.DataFrame(columns), self._uncertainty, estimates.freedom)
        return with_note(table, (~measured).sum(axis=1) > 0, NO_DATA)

    def contrasts(self, level: float = LEVEL) -> pd.DataFrame:
        """The difference in means between each pair of groups, in SDs of the whole population.

        The means of `groups` are centred on the whole and so are correlated: the standard error of a difference cannot
        be had from theirs.

        Parameters
        ----------
        level : float
            Of the intervals. A penalized fit has them too.

        Returns
        -------
        pandas.DataFrame
            A row per pair and ``factor``. ``estimate`` is the mean of ``first`` less that of ``second``, with its
            ``se``, ``lower`` and ``upper``. ``p_value`` is that of a two-sided t test on ``df`` degrees of freedom,
            and is not adjusted for the number of pairs.

        Examples
        --------
        >>> import bayes_spfa as bs
        >>> frame = bs.simulate(400, 6).assign(half=["first", "second"] * 200)
        >>> data = bs.read_data(frame, responses="y_*", times="t_*", group="half")
        >>> fit = bs.Model(data, family="baseline").fit()
        >>> fit.contrasts()["factor"].tolist()
        ['ability', 'slowness']
        """
        self._needs_errors("contrasts")
        self._needs_groups("contrasts")
        labels, names = self._group_labels, [measure.name for measure in moments.measures_of(self._structure)]
        first, second = np.triu_indices(len(labels), 1)
        differences = self._uncertainty.of_pairs(self._group_spread, first, second)
        lower, upper = differences.interval(level)
        numbers = {"estimate": differences.values, "se": differences.errors, "p_value": differences.p_values}
        numbers |= {"lower": lower, "upper": upper}
        tables = []
        for factor, measured in self._measured.items():
            columns = {"first": labels[first], "second": labels[second], "factor": factor}
            columns |= {name: array[:, names.index(f"{factor}_mean")] for name, array in numbers.items()}
            columns |= {"df": differences.freedom, "known": measured.groups[first] & measured.groups[second]}
            tables.append(pd.DataFrame(columns))
        return self._joined(tables)

    def regression(self, level: float = LEVEL) -> pd.DataFrame:
        """The latent regression of the factors on the covariates; within the groups, if there are any.

        The slopes are those of everybody. They allow for rapid guesses, but are not adjusted for the share of them.

        Parameters
        ----------
        level : float
            Of the intervals. A penalized fit has them too.

        Returns
        -------
        pandas.DataFrame
            A row per ``factor`` and ``term``: ``estimate``, ``se``, ``lower`` and ``upper``, in SDs of the whole
            population per unit of the term. A term is a numeric column, or ``column[level]`` against its first
            level. The terms that stand for a missing value are fitted, but not listed.

        Examples
        --------
        >>> import bayes_spfa as bs
        >>> frame = bs.simulate(400, 6).assign(half=["first", "second"] * 200)
        >>> data = bs.read_data(frame, responses="y_*", times="t_*", covariates="half")
        >>> fit = bs.Model(data, family="baseline").fit()
        >>> fit.regression()["term"].tolist()
        ['half[second]', 'half[second]']
        """
        self._needs_errors("regression")
        if self.data.covariates is None:
            raise InputError(
                "regression needs covariates. Name their columns with covariates when reading the data."
            )
        slopes, recipe, tables = self._slopes, self.data.recipe, []
        lower, upper = slopes.interval(level)
        numbers = {"estimate": slopes.values, "se": slopes.errors, "lower": lower, "upper": upper}
        listed = [term.kind != "missing" for term in recipe.terms if term.kind != "reference"]
        for factor in self._structure.factors:
            columns: dict[str, Any] = {"factor": factor.name, "term": recipe.term_names}
            columns |= {name: array[:, factor.axis] for name, array in numbers.items()}
            columns |= {"df": slopes.freedom, "known": self._measured[factor.name].terms}
            tables.append(pd.DataFrame(columns)[listed])
        return self._joined(tables).drop(columns="df")

    def group_curves(self, grid: Any = None, level: float = LEVEL) -> xr.Dataset:
        """Each group's joint density, and its regression of ability on slowness.

        Parameters
        ----------
        grid : array_like, optional
            Normal scores; 61 from −3 to 3 by default.
        level : float
            Of the pointwise band, which needs draws.

        Returns
        -------
        xarray.Dataset
            ``density``, by (group, slowness, ability); and the mean ability's ``estimate``, ``lower`` and
            ``upper``, by (group, slowness).
        """
        self._needs_groups("group_curves")
        self._needs("group_curves", TIMES, RESPONSES)
        structure, points = self._structure, as_grid(grid)
        regressions = partial(moments.group_regressions, structure, points=points)
        bounds = zip(BOUNDS, self._ensemble.thinned(DRAWS).interval(regressions, level), strict=True)
        arrays: dict[str, Any] = {name: (("group", "slowness"), bound) for name, bound in bounds}
        densities = moments.group_densities(structure, self._ensemble.point, points)
        arrays["density"] = ("group", "slowness", "ability"), densities
        dataset = xr.Dataset(arrays, {"group": self._group_labels, "slowness": points, "ability": points})
        measured = xr.DataArray(self._measured_by_group[:, moments.ETA2], dims="group")
        return self._noted(dataset.where(measured))

    @property
    def _group_eta2(self) -> Array:
        """That of `groups`, without the work of its errors."""
        measures = moments.group_measures(self._structure, self._ensemble.point)
        return np.where(self._measured_by_group, measures, np.nan)[:, moments.ETA2]

    @property
    def _measured_by_group(self) -> Array:
        """Whether each group has data for each of `moments.measures_of`, on those factors that the model has."""
        measures = moments.measures_of(self._structure)
        measured = np.ones((self._structure.n_groups, len(measures)), dtype=bool)
        for factor in self._structure.factors:
            is_about = [factor in measure.factors for measure in measures]
            measured[:, is_about] &= self._measured[factor.name].groups[:, None]
        return measured

    @property
    def _no_data_notes(self) -> list[str]:
        recipe, notes = self.data.recipe, []
        for factor, measured in self._measured.items():
            groups = list(compress(recipe.groups, ~measured.groups))
            terms = list(compress(recipe.term_names, ~measured.terms))
            for what, names in (("groups", groups), ("terms", terms)):
                note = f"The data say next to nothing on {factor} for the {what} {listing(names)}, so those get NaN."
                notes += [note] if names else []
        return notes

    @cached_property
    def _statistics(self) -> PopulationStatistics:
        return PopulationStatistics(self._ensemble.view, corrected=self._likelihood == PLAIN)

    @cached_property
    def _group_spread(self) -> Spread:
        return self._uncertainty.spread(self._statistics.of_groups())

    @cached_property
    def _slopes(self) -> Estimates:
        return self._uncertainty.of_slopes(self._statistics.of_regression())

    def _joined(self, by_factor: list[pd.DataFrame]) -> pd.DataFrame:
        """One table with its notes. Rows whose column ``known`` is False rest on no data, and lose their numbers."""
        table = pd.concat(by_factor, ignore_index=True)
        unknown = ~table.pop("known").to_numpy()
        with_source(table, self._uncertainty, table["df"].to_numpy())
        table.loc[unknown, "estimate":"df"] = np.nan
        return with_note(table, unknown, NO_DATA)
