"""A fit's regression of its items' parameters on their features, and its predictions of new items."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayes_spfa._analysis.items import unseen
from bayes_spfa._analysis.items.regression import Design, with_intercept
from bayes_spfa._basics.errors import InputError
from bayes_spfa._basics.types import Array
from bayes_spfa._data.item_features import ItemFeatures
from bayes_spfa._execution.parallel import using_threads
from bayes_spfa._families import RESPONSES, TIMES
from bayes_spfa._results.draws import laplace
from bayes_spfa._results.items import ENDS, PARAMETERS, ItemResults
from bayes_spfa._results.populations import with_note
from bayes_spfa._results.results import add_note
from bayes_spfa._results.status import StatusResults
from bayes_spfa._view.ensemble import LEVEL, central_interval, checked_level

#: Those that `item_regression` lists, and the unit of their effects.
REGRESSED = {
    "difficulty": "SDs of ability",
    "discrimination": "logits per SD of ability",
    "typical_time": "log seconds",
    "time_discrimination": "log seconds per SD of slowness",
}
INTERCEPT = "intercept"
UNDETERMINED = (
    "The fitted items do not determine what is NaN: too few of them have a response or a time, or the features of "
    "those do not vary in that way. Use fewer features, or fit more items."
)
_LAPLACE_DRAWS = 200
_COLUMNS = [
    *("parameter", "term", "estimate", "se", "lower", "upper"),
    *(name + end for name in ("explained", "seconds") for end in ENDS),
    *("residual_sd", "family_sd"),
]


class ItemRegressionResults(ItemResults, StatusResults):
    @using_threads()
    def item_regression(self, level: float = LEVEL) -> pd.DataFrame:
        """The regression of the items' parameters on their features, with a residual for each item.

        This is the linear logistic test model with error (De Boeck, 2008; Klein Entink et al., 2009). The levels of a
        family have random effects, which are shrunk towards 0. The errors include those of the items' parameters:
        a penalized fit or a bootstrap makes Laplace draws for them. A difficulty counts for less the flatter its item
        is, as far as the data show that such difficulties scatter more.

        Parameters
        ----------
        level : float
            Of the intervals. A penalized fit has them too.

        Returns
        -------
        pandas.DataFrame
            A row per ``parameter`` of `items` ("difficulty", "discrimination", "typical_time", "time_discrimination")
            and ``term``: "intercept", a numeric column, ``column[level]`` against its first level, or a family's
            level against the average family. Rasch items have no rows for their one discrimination.

            ``estimate``, ``se``, ``lower`` and ``upper`` are in the parameter's units per unit of the term, but **for
            "typical_time" in natural logs of the seconds**: 0.1 is about 10% longer. ``seconds``, with its ``_lower``
            and ``_upper``, is that effect times the items' mean typical time.

            ``explained``, with its ``_lower`` and ``_upper``, is the share of the parameter's variance among items that
            features and families have, adjusted for their number. ``residual_sd`` is the SD of the rest; for
            difficulty, at the median discrimination. ``family_sd`` is the SD among the levels of the row's family.

        Examples
        --------
        >>> import bayes_spfa as bs
        >>> import pandas as pd
        >>> features = pd.DataFrame({"item": [f"Q0{k}" for k in range(1, 9)], "words": range(10, 90, 10)})
        >>> data = bs.read_data(bs.simulate(300, 8), responses="y_*", times="t_*", item_data=features)
        >>> table = bs.Model(data, family="baseline").fit().item_regression()
        >>> table.loc[table["parameter"] == "difficulty", "term"].tolist()
        ['intercept', 'words']
        """
        self._needs_own_priors("item_regression")
        self._features("item_regression")
        level, is_rasch = checked_level(level), self._structure.family.get("responses") == "rasch"
        names = [name for name in REGRESSED if name in self._parameters]
        tables = [self._effects(name, level) for name in names if not (is_rasch and name == "discrimination")]
        table = pd.concat(tables, ignore_index=True).reindex(columns=_COLUMNS)
        return self._marked(with_note(table, table["estimate"].isna().to_numpy(), UNDETERMINED))

    @using_threads()
    def predict_items(self, table: Any, level: float = LEVEL) -> pd.DataFrame:
        """The parameters of items that nobody has taken, from their features alone.

        The intervals are for the new item itself. They include the residual of `item_regression`, the errors of its
        effects and, for a family that the fit has not seen, the variance among families. They assume that the new
        items are like the fitted ones. An item that was fitted is predicted as a new one with its features would be.

        Parameters
        ----------
        table : DataFrame or path
            A column ``item``, and the features that the fit has.
        level : float
            Of the predictive intervals. A penalized fit has them too.

        Returns
        -------
        pandas.DataFrame
            A row per ``item``, in the table's order, with the parameters of `items` in its units: the predictive
            median, and its ``_lower`` and ``_upper``. Times and SDs are regressed as logs, and asymptotes as logits
            or within 0 and 1. Discriminations are positive, unless a fitted item falls.

        Examples
        --------
        >>> import bayes_spfa as bs
        >>> import pandas as pd
        >>> features = pd.DataFrame({"item": [f"Q0{k}" for k in range(1, 9)], "words": range(10, 90, 10)})
        >>> data = bs.read_data(bs.simulate(300, 8), responses="y_*", times="t_*", item_data=features)
        >>> fit = bs.Model(data, family="baseline").fit()
        >>> fit.predict_items(pd.DataFrame({"item": ["long", "short"], "words": [75, 15]}))["item"].tolist()
        ['long', 'short']
        """
        self._needs_own_priors("predict_items")
        names, features = self._features("predict_items").encode(table)
        level, rows = checked_level(level), with_intercept(features[:, self._term_order])
        columns: dict[str, Array] = {}
        for name, parameter in self._parameters.items():
            columns |= dict(zip((name + end for end in ENDS), parameter.predicted(rows, level), strict=True))
        predictions = pd.DataFrame({"item": pd.Series(names, dtype=object), **columns})
        return self._marked(with_note(predictions, predictions.isna().any(axis=1).to_numpy(), UNDETERMINED))

    def _features(self, method: str) -> ItemFeatures:
        if self.data.item_features is None:
            raise InputError(
                f"{method} needs the items' features. When reading the data, give a table of them as item_data, or "
                "name columns of long data with item_covariates."
            )
        return self.data.item_features

    def _marked(self, table: pd.DataFrame) -> pd.DataFrame:
        return add_note(table, *filter(None, [self._interval_note]), *self.problems)

    @cached_property
    def _term_order(self) -> Array:
        """Terms and items go by their names, so that the order of a file's columns and rows changes no draw."""
        return np.argsort(self._features("item_regression").terms, kind="stable")

    @cached_property
    def _parameters(self) -> dict[str, unseen.Parameter]:
        """By the column of `items`, and in its order."""
        structure, features, order = self._structure, self._features("item_regression"), self._term_order
        drawn = self
        if self.method in ("pml", "bootstrap"):  # a bootstrap's replicates are no posterior draws
            drawn = replace(
                self, _draws=laplace(self._refit, self._chosen_smoothing, self._design, _LAPLACE_DRAWS, 0)
            )
        parameters: dict[str, unseen.Parameter] = {}
        for kind in (kind for kind in PARAMETERS if kind in structure.kinds):
            names = structure.names(kind)
            by_name, columns = np.argsort(names), np.array(features.columns)[order]
            design = Design.of(features.of(sorted(names))[:, order], columns, features.is_family[order])
            values = dict(zip(PARAMETERS[kind], np.moveaxis(drawn._item_values[kind][1], 2, 0), strict=True))
            if kind == TIMES and structure.tilting:
                values[f"{structure.tilting.name}_loading"] = drawn._loadings[1]
            for name, draws in values.items():
                divisor = parameters["discrimination"] if name == "difficulty" else None
                link = self._link(name, kind, draws)
                parameters[name] = unseen.Parameter(design, draws[:, by_name], link, len(parameters), divisor)
        return parameters

    def _link(self, name: str, kind: int, draws: Array) -> unseen.Link:
        if name in ("discrimination", "time_discrimination"):
            rises = self._structure.rises(kind) or (draws.mean(axis=0) > 0).all()
            return unseen.POSITIVE if rises else unseen.LINEAR
        if kind == RESPONSES and name != "difficulty":
            return unseen.share_link(draws)
        return unseen.LOG if name in ("typical_time", "time_residual_sd") else unseen.LINEAR

    def _effects(self, name: str, level: float) -> pd.DataFrame:
        """One parameter's rows."""
        parameter, terms = self._parameters[name], self._features("item_regression").terms
        table = pd.DataFrame(
            {"parameter": name, "term": [INTERCEPT, *np.array(terms)[self._term_order].tolist()]}
        )
        known = parameter.design.determines(np.eye(len(table)))
        if known.any() and not parameter.is_shared:
            regression = parameter.regression
            effects, explained = np.where(known, regression.effects, np.nan), regression.explained
            bounds = np.array([effects.mean(axis=0), *central_interval(effects, level)])
            table[["estimate", "lower", "upper"]], table["se"] = bounds.T, effects.std(axis=0)
            table[["explained" + end for end in ENDS]] = [
                np.median(explained),
                *central_interval(explained, level),
            ]
            if name == "typical_time":
                seconds = bounds.T * parameter.draws.mean()
                seconds[0] = np.nan  # the intercept is no effect
                table[["seconds" + end for end in ENDS]] = seconds
            table["residual_sd"] = np.sqrt(np.median(regression.usual_variance))
            for levels, variances in zip(
                parameter.design.families, regression.family_variances.T, strict=True
            ):
                table.loc[levels, "family_sd"] = np.sqrt(np.median(variances))
        return table.iloc[[0, *1 + np.argsort(self._term_order)]]
