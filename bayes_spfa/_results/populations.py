"""A fit's tables on groups and covariates."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_spfa._analysis.items import curves
from bayes_spfa._analysis.populations import moments as populations
from bayes_spfa._analysis.populations.design import SurveyDesign
from bayes_spfa._analysis.populations.posterior_moments import Composition, PosteriorPopulation
from bayes_spfa._analysis.populations.survey import Influences, Linearisation, with_direct_influences
from bayes_spfa._analysis.populations.uncertainty import Estimates, Spread
from bayes_spfa._basics.errors import InputError
from bayes_spfa._basics.types import Array
from bayes_spfa._data.labels import listing
from bayes_spfa._execution.parallel import using_threads
from bayes_spfa._families import RESPONSES, TIMES
from bayes_spfa._parts import Anchors, allows_for_guesses
from bayes_spfa._pml.curvature import Curvature
from bayes_spfa._results.draws import CURVATURE_STEPS
from bayes_spfa._results.results import Results, add_note
from bayes_spfa._view.ensemble import BOUNDS, LEVEL

_DRAWS = 400
IGNORES_DESIGN = (
    "The posterior's own intervals ignore the design effect of sampling weights and clusters, so these are from the "
    "sandwich estimate, which respects it."
)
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


def _without_numbers(table: pd.DataFrame, rows: Array) -> pd.DataFrame:
    """For rows that rest on no data."""
    table.loc[rows, table.columns.intersection(["estimate", "se", "lower", "upper", "p_value", "df"])] = (
        np.nan
    )
    return with_note(table, rows, NO_DATA)


class PopulationResults(Results):
    """The errors of `groups`, `contrasts` and `regression` come from the replicate weights if there are any.

    Otherwise a bootstrap uses its draws, as does a posterior of data without weights and clusters. The other fits use a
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
        self._needs_groups("groups")
        estimates, spread = self._group_values
        shares = np.bincount(self._design.groups, self._design.weights)
        found = self._of_groups(estimates, spread, np.eye(len(shares)) - shares / shares.sum())
        errors, (lower, upper) = found.errors, found.interval(level)
        names = populations.measure_names(self._ensemble.structure)
        for k, name in enumerate(names):
            if not name.endswith("_mean"):
                lower[:, k], upper[:, k] = (
                    lower[:, k].clip(0),
                    upper[:, k].clip(None, 1 if name == "eta2" else np.inf),
                )
        inside = self._ensemble.sample.weights > 0
        columns = {
            "group": list(self.data.recipe.groups),
            "n": np.bincount(np.asarray(self.data.groups)[inside]),
        }
        columns |= dict(zip(names, estimates.T, strict=True))
        for k, name in enumerate(names):
            columns |= {
                f"{name}_se": errors[:, k],
                f"{name}_lower": lower[:, k],
                f"{name}_upper": upper[:, k],
            }
        table = self._with_source(pd.DataFrame(columns), found.freedom)
        for name, unknown in zip(names, (lacking := ~self._known_measures).T, strict=True):
            table.loc[unknown, [name + end for end in ("", "_se", "_lower", "_upper")]] = np.nan
        return with_note(table, lacking.sum(axis=1) > 0, NO_DATA)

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
        self._needs_groups("contrasts")
        (estimates, spread), labels = self._group_values, self._group_labels
        first, second = np.triu_indices(len(labels), 1)
        combinations = np.eye(len(labels))[first] - np.eye(len(labels))[second]
        found = self._of_groups(
            combinations @ estimates, spread.combined(combinations), combinations, first, second
        )
        lower, upper = found.interval(level)
        values = {"estimate": found.values, "se": found.errors, "p_value": found.p_values}
        tables, lacking = [], []
        for factor in self._ensemble.structure.factors:
            k = populations.measure_names(self._ensemble.structure).index(f"{factor.name}_mean")
            columns = {name: own[:, k] for name, own in (values | {"lower": lower, "upper": upper}).items()}
            keys = {"first": labels[first], "second": labels[second], "factor": factor.name}
            tables.append(pd.DataFrame(keys | columns | {"df": found.freedom}))
            measured = self._measured[factor.name].groups
            lacking.append(~(measured[first] & measured[second]))
        table = pd.concat(tables, ignore_index=True)
        return _without_numbers(self._with_source(table, table["df"].to_numpy()), np.concatenate(lacking))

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
        if self.data.covariates is None:
            raise InputError(
                "regression needs covariates. Name their columns with covariates when reading the data."
            )
        found = self._regression_values
        values = found.values, found.errors, *found.interval(level)
        terms = [term for term in self.data.recipe.terms if term.kind != "reference"]
        rows = [
            (factor.name, term.name, *(own[k, factor.axis] for own in values), found.freedom[k], known)
            for factor in self._ensemble.structure.factors
            for k, (term, known) in enumerate(zip(terms, self._measured[factor.name].terms, strict=True))
            if term.kind != "missing"
        ]
        table = pd.DataFrame(
            rows, columns=["factor", "term", "estimate", "se", "lower", "upper", "df", "known"]
        )
        freedom, known = table.pop("df").to_numpy(), table.pop("known").to_numpy()
        return _without_numbers(self._with_source(table, freedom), ~known)

    def group_curves(self, grid: Any = None, level: float = LEVEL) -> xr.Dataset:
        """Each group's joint density, and its regression of ability on slowness.

        Parameters
        ----------
        grid : array_like, optional
            Normal scores; 61 from −3 to 3 by default.
        level : float
            Of the pointwise band, which is NaN without draws.

        Returns
        -------
        xarray.Dataset
            ``density``, by (group, slowness, ability); and the mean ability's ``estimate``, ``lower`` and
            ``upper``, by (group, slowness).
        """
        self._needs_groups("group_curves")
        self._needs("group_curves", TIMES, RESPONSES)
        structure, points = self._ensemble.structure, curves.as_grid(grid)
        bounds = self._ensemble.thinned(_DRAWS).interval(
            partial(populations.group_regressions, structure, points=points), level
        )
        arrays: dict[str, Any] = {
            name: (("group", "slowness"), own) for name, own in zip(BOUNDS, bounds, strict=True)
        }
        arrays["density"] = (
            ("group", "slowness", "ability"),
            populations.group_densities(structure, self._ensemble.point, points),
        )
        dataset = xr.Dataset(arrays, {"group": self._group_labels, "slowness": points, "ability": points})
        known = self._known_measures[:, populations.GROUP_MEASURES.index("eta2")]
        return self._noted(dataset.where(xr.DataArray(known, dims="group")))

    @property
    def _group_eta2(self) -> Array:
        """That of `groups`, without the work of its errors."""
        measures = populations.group_measures(self._ensemble.structure, self._ensemble.point)
        return np.where(self._known_measures, measures, np.nan)[:, populations.GROUP_MEASURES.index("eta2")]

    @property
    def _known_measures(self) -> Array:
        """Whether each group has data for each of `populations.measure_names`, as far as the model has its factors."""
        structure, everyone = self._ensemble.structure, np.ones(len(self._group_labels), dtype=bool)
        by_factor = {name: measured.groups for name, measured in self._measured.items()}
        known = {
            f"{name}_{moment}": groups for name, groups in by_factor.items() for moment in ("mean", "sd")
        }
        known["eta2"] = by_factor.get("ability", everyone) & by_factor.get("slowness", everyone)
        return np.column_stack([known.get(name, everyone) for name in populations.measure_names(structure)])

    @property
    def _no_data_notes(self) -> list[str]:
        recipe, notes = self.data.recipe, []
        for factor, measured in self._measured.items():
            groups = [
                label for label, known in zip(recipe.groups, measured.groups, strict=False) if not known
            ]
            terms = [term.name for term, known in self._terms_known(factor) if not known]
            for what, names in (("groups", groups), ("terms", terms)):
                note = f"The data say next to nothing on {factor} for the {what} {listing(names)}, so those get NaN."
                notes += [note] * bool(names)
        return notes

    @cached_property
    def _posterior_population(self) -> PosteriorPopulation | None:
        """Only with domains or guesses. The other fits have the model's own values."""
        ensemble, structure = self._ensemble, self._ensemble.structure
        if not (structure.specific_factors or allows_for_guesses(structure)):
            return None
        with using_threads():
            return PosteriorPopulation(structure, ensemble.point, ensemble.sample)

    @cached_property
    def _composition(self) -> Composition:
        with using_threads():
            return Composition(self._ensemble.structure, self._ensemble.point, self._ensemble.sample)

    @property
    def _group_labels(self) -> Array:
        return pd.Index(list(self.data.recipe.groups)).to_numpy()

    @cached_property
    def _design(self) -> SurveyDesign:
        return SurveyDesign.of(self.data, self._refit)

    @cached_property
    def _linearisation(self) -> Linearisation:
        """Under anchors a mean's error includes that of the whole, which new items absorb if their curves are held."""
        refit = self._refit
        if not Anchors.of(refit.structure):
            return Linearisation(refit)
        return Linearisation(refit, Curvature(refit.objective(), refit.start, CURVATURE_STEPS))

    @cached_property
    def _group_values(self) -> tuple[Array, Spread]:
        statistic: Callable[[Array], Array] = partial(populations.group_measures, self._ensemble.structure)
        if self._posterior_population:
            statistic = self._posterior_population.of_groups(statistic)
        direct = self._composition.of_groups() if allows_for_guesses(self._ensemble.structure) else None
        return self._values(statistic, [self._design.deviations_by_group] * len(self._group_labels), direct)

    @cached_property
    def _regression_values(self) -> Estimates:
        sample = self._ensemble.sample
        assert sample.covariates is not None
        corrections = self._design.of_slopes(sample.covariates[sample.weights > 0])
        statistic = populations.regression_slopes(self._ensemble.structure, sample)
        estimates, spread = self._values(
            self._posterior_population.of_regression(statistic) if self._posterior_population else statistic,
            [own.rows.__matmul__ for own in corrections],
            self._composition.of_regression() if allows_for_guesses(self._ensemble.structure) else None,
        )
        return self._estimates(estimates, spread, np.array([own.freedom for own in corrections]))

    def _of_groups(self, estimates: Array, spread: Spread, combinations: Array, *owners: Array) -> Estimates:
        """Rows for ``combinations`` of the groups' means. Each is about its ``owners``, or else about one group.

        Any other group that lies in one cluster is taken to vary as the rest do.
        """
        design = self._design
        known, shares = design.group_freedom > 0, combinations**2 * design.group_variances
        testable = np.all([known[own] for own in owners], axis=0) if owners else known
        raised = shares.sum(axis=1) / (shares @ known + 1e-300)
        return self._estimates(estimates, spread, testable * design.combined_freedom(shares), raised)

    def _estimates(
        self, values: Array, spread: Spread, freedom: Array, raised: Array | float = 1
    ) -> Estimates:
        if self._error_source == "posterior":
            return Estimates(values, spread, np.full(len(values), np.inf), np.ones(len(values)))
        freedom = np.where(freedom > 0, freedom, np.nan)
        if self._error_source == "bootstrap":  # resampling k clusters gives (k − 1) / k of their variance
            raised = raised * (1 + 1 / freedom)
        return Estimates(values, spread, freedom, np.sqrt(raised + 0 * freedom))

    @property
    def _has_design(self) -> bool:
        return self.data.weights is not None or self.data.clusters is not None

    @property
    def _error_source(self) -> str:
        if self.data.replicate_weights is not None:
            return "replicate weights"
        if self.method == "nuts" and not self._has_design:
            return "posterior"
        return "bootstrap" if self.method == "bootstrap" else "sandwich"

    @using_threads()
    def _values(
        self,
        statistic: Callable[[Array], Array],
        deviations: list[Callable[[Array], Array]],
        direct: Influences | None,
    ) -> tuple[Array, Spread]:
        estimates, draws = statistic(self._ensemble.point), None
        if self.method in ("bootstrap", "nuts"):
            estimates, draws = self._ensemble.thinned(_DRAWS).values(statistic)
        if self._error_source in ("bootstrap", "posterior"):
            if direct and draws is not None:
                draws = with_direct_influences(draws, deviations, direct, np.random.default_rng(0))
            return estimates, Spread(draws=draws)
        return estimates, Spread(covariances=self._linearisation.covariances(statistic, deviations, direct))

    def _with_source(self, table: pd.DataFrame, freedom: Array) -> pd.DataFrame:
        table.attrs["errors"] = self._error_source
        replaced = self.method == "nuts" and self._error_source == "sandwich"
        with_note(table, np.full(len(table), replaced), IGNORES_DESIGN)
        return with_note(table, np.isnan(freedom), ONE_CLUSTER)

    def _needs_groups(self, name: str) -> None:
        if not self._ensemble.structure.n_groups:
            raise InputError(f"{name} needs groups. Name their column with group when reading the data.")
