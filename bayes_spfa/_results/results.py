"""An estimate with its draws, if it has any: what all of a fit's results rest on."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import pandas as pd
import xarray as xr

from bayes_spfa._analysis.populations.design import SurveyDesign
from bayes_spfa._analysis.populations.measured import Measured
from bayes_spfa._analysis.populations.uncertainty import Uncertainty
from bayes_spfa._analysis.quantities import Reported
from bayes_spfa._analysis.scores.estimates import score_table
from bayes_spfa._basics.errors import InputError
from bayes_spfa._basics.types import Array
from bayes_spfa._bayes.extension import CHANGED
from bayes_spfa._bayes.posterior import Posterior
from bayes_spfa._data import Data
from bayes_spfa._data.data import NewPersons
from bayes_spfa._execution.parallel import Executor
from bayes_spfa._families import KIND_NAMES
from bayes_spfa._parts import Anchors
from bayes_spfa._parts.anchors.matching import aligned, calibrating
from bayes_spfa._pml.curvature import CURVATURE_STEPS, Curvature
from bayes_spfa._pml.estimate import Estimate
from bayes_spfa._pml.resampling import Refit
from bayes_spfa._results.draws import Draws, labelled
from bayes_spfa._results.extended import Extended
from bayes_spfa._results.monotonicity import order_warnings
from bayes_spfa._results.shapes import by_variable
from bayes_spfa._settings.assembly import smoothing_rules
from bayes_spfa._settings.setup import Setup
from bayes_spfa._structure import Structure
from bayes_spfa._view.ensemble import BOUNDS, Ensemble


def add_note(table: Any, *sentences: str) -> Any:
    """To a table's ``attrs["note"]``."""
    if sentences:
        table.attrs["note"] = " ".join([table.attrs.get("note", ""), *sentences]).strip()
    return table


@dataclass(frozen=True, eq=False, repr=False)
class Results(Extended):
    """Each subclass labels the analyses of one topic, and `Fitted` joins them."""

    model: Setup
    _estimate: Estimate
    _seed: int
    _seconds: dict[str, float]
    _draws: Draws | None = None
    _dropped: tuple[dict[str, Any], ...] = ()

    @property
    def data(self) -> Data:
        """What the model was fitted to."""
        return self.model.data

    @property
    def method(self) -> str:
        """One of "pml", "bootstrap", "laplace" and "nuts"; or "external", for other draws from `Model.from_idata`."""
        return "pml" if self._draws is None else self._draws.method

    @property
    def n_draws(self) -> int:
        """Over all chains; 0 for a penalized fit."""
        return 0 if self._draws is None else len(self._ensemble.draws)

    @property
    def seeds(self) -> dict[str, int | None]:
        """Those of the penalized fit, and of the draws."""
        return {"pml": self._seed} | ({} if self._draws is None else {self.method: self._draws.seed})

    @property
    def seconds(self) -> dict[str, float]:
        """``fit`` is the whole estimation; the part that the draws took stands under the method's name."""
        return dict(self._seconds)

    @property
    def loglik(self) -> float:
        """At the penalized estimate, with the times on their [0, 1] scale."""
        self._needs_plain_model("loglik")
        return self._estimate.best.loglik

    @property
    def penalized_loglik(self) -> float:
        """`loglik` less the roughness penalties."""
        self._needs_plain_model("penalized_loglik")
        return self._estimate.best.value

    @property
    def smoothing(self) -> dict[str, float]:
        """The smoothing parameters λ that every method uses. Given to `Model`, they give this fit again.

        "times", "responses" and "copula" are there for each part that has splines. The normal scale has further
        ones, whose names start with their part's.
        """
        return {part: float(value) for part, value in self._estimate.smoothing.items()}

    @property
    def scale(self) -> str:
        """The scale on which the splines lie: "normal", or the paper's "uniform"."""
        return self._structure.scale

    @property
    def pacing(self) -> bool:
        """Whether the fit has the second factor of the times."""
        return self._structure.tilting is not None

    @property
    def risks(self) -> pd.DataFrame:
        """The cross-validated risk and its SE at each smoothing parameter. Empty unless the smoothing was "cv"."""
        columns = ["part", "smoothing", "risk", "se", "minimum", "chosen", "converged"]
        return pd.DataFrame(self._estimate.risks, columns=columns)

    @property
    def dropped(self) -> pd.DataFrame:
        """The times that `Model.drop_flagged_times` dropped, with the flagged pair behind each."""
        columns = ["round", "item", "first", "second", "residual", "lower", "upper"]
        return pd.DataFrame(list(self._dropped), columns=columns)

    @property
    def sampler(self) -> dict[str, Any] | None:
        """For NUTS: ``max_rhat``, ``min_ess_bulk`` and ``min_ess_tail`` of any variable, ``divergences``, and more."""
        return None if self._draws is None or self._draws.sampler is None else dict(self._draws.sampler)

    @property
    def penalized(self) -> Self:
        """This fit without its draws."""
        self._needs_plain_model("penalized")
        return self._without_draws

    @property
    def _without_draws(self) -> Self:
        spent = self._seconds["fit"] - self._seconds.get(self.method, 0.0)
        return self if self._draws is None else replace(self, _draws=None, _seconds={"fit": spent})

    @property
    def coefficients(self) -> xr.Dataset:
        """The penalized estimate, with the PyMC model's names for its variables.

        A fit with draws, a posterior too, has the same `coefficients`, `loglik` and `aic`. Its draws are in `idata`.
        """
        self._needs_plain_model("coefficients")
        return labelled(self._structure, self._estimate.best.coefficients.copy(), ())

    def degrees_of_freedom(self) -> pd.Series:
        """The effective degrees of freedom of each variable, and of the latent density, at the penalized estimate.

        Returns
        -------
        pandas.Series
            By ``variable``: ``ITEM:time``, ``ITEM:response``, and then the parts of the latent density.
        """
        self._needs_plain_model("degrees_of_freedom")
        return self._freedom.copy()

    @property
    def aic(self) -> float:
        """−2 log-likelihood + 2 × effective degrees of freedom."""
        self._needs_plain_model("aic")
        return float(2 * (self._freedom.sum() - self.loglik))

    @property
    def _structure(self) -> Structure:
        return self._estimate.structure

    @property
    def _is_posterior(self) -> bool:
        """Whether its estimates are means over the draws."""
        return self.method in ("nuts", "external")

    @cached_property
    def _reported(self) -> Reported:
        return Reported(self._structure, self.data.recipe)

    @cached_property
    def _ensemble(self) -> Ensemble:
        best, sample = self._estimate.best.coefficients, self.model._sample
        if self._draws is None:
            return Ensemble(self._structure, sample, best[None], best)
        flat = self._draws.coefficients.reshape(-1, len(best))
        estimate = None if self._is_posterior else best
        return Ensemble(self._structure, sample, flat, estimate, self._draws.repeats)

    @cached_property
    def _refit(self) -> Refit:
        best, sample = self._estimate.best, calibrating(self._structure, self.model._sample)
        return Refit(self._structure, sample, self.smoothing, best.coefficients, multipliers=best.multipliers)

    @property
    def _estimated_smoothing(self) -> tuple[str, ...]:
        """The parameters that were not given."""
        rules = smoothing_rules(self.model._spec, self._structure)
        return tuple(name for name, rule in rules.items() if isinstance(rule, str))

    @property
    def _chosen_smoothing(self) -> tuple[str, ...]:
        """Those whose uncertainty Laplace draws and the posterior include."""
        return self._estimated_smoothing if self.scale == "normal" else ()

    @cached_property
    def _posterior(self) -> Posterior:
        spec, refit = self.model._spec, self._refit
        asked = tuple(part for part, rule in spec.smoothing.items() if rule == "bayes")
        random = tuple(dict.fromkeys(self._chosen_smoothing + asked))
        return Posterior(
            refit.structure, refit.sample, refit.smoothing, refit.start, spec.prior == "paper", random
        )

    @cached_property
    def _freedom(self) -> pd.Series:
        with Executor():
            curvature = Curvature(self._refit.objective(), self._refit.start, CURVATURE_STEPS)
            return by_variable(self._structure, curvature.degrees_of_freedom()[0]).rename("edf")

    @cached_property
    def _scores(self) -> pd.DataFrame:
        return score_table(
            self._ensemble, replace(self._with_evidence(self._ensemble.sample), conditioned=False)
        )

    @cached_property
    def _measured(self) -> dict[str, Measured]:
        """By the factor's name."""
        sample, recipe = self.model._sample, self.data.recipe
        return {factor.name: Measured.of(sample, factor, recipe) for factor in self._structure.factors}

    @cached_property
    def _uncertainty(self) -> Uncertainty:
        return Uncertainty(
            self._ensemble, self._refit, self.data, "nuts" if self._is_posterior else self.method
        )

    @property
    def _design(self) -> SurveyDesign | None:
        """If the data have weights or clusters."""
        return self._uncertainty.design if self._uncertainty.has_design else None

    @property
    def _group_labels(self) -> Array:
        return pd.Index(list(self.data.recipe.groups)).to_numpy()

    def _persons(self, new: NewPersons, overrides: dict[str, Any]) -> Data:
        """Those of any method that gives a row per person."""
        if isinstance(new, Data) and (anchors := Anchors.of(self._structure)):
            new = aligned(new, anchors)
        return self.data.read_new(new, **overrides)

    def _latest(self, topic: str, key: Any, compute: Callable[[], Any]) -> Any:
        """What that gives. A topic's latest result is kept, and serves again for the same key."""
        kept = vars(self).setdefault(f"_latest_{topic}", {})  # as a cached property is kept
        if key not in kept:
            kept.clear()
            kept[key] = compute()
        return kept[key]

    def _needs_errors(self, name: str) -> None:
        """Under a survey's design they come from the plain model's likelihood."""
        if not self._uncertainty.uses_draws:
            self._needs_plain_model(f"{name}, with weights or clusters,")

    def _needs_groups(self, name: str) -> None:
        if not self._structure.n_groups:
            raise InputError(f"{name} needs groups. Name their column with group when reading the data.")

    @property
    def _relates_factors(self) -> bool:
        """Whether any person has both a response and a time."""
        sample = self._ensemble.sample
        return bool((sample.weights * sample.times.per_person * sample.responses.per_person).any())

    @cached_property
    def _order_warnings(self) -> list[str]:
        return [] if self._likelihood == CHANGED else order_warnings(self._ensemble.view)

    @property
    def _interval_note(self) -> str:
        """Why the intervals of eta2 and of the curves are known not to cover, or nothing."""
        draws = self._draws
        if draws is None or draws.note or self.scale == "normal" or not self._structure.smoothed_roles:
            return ""
        return (
            "On the uniform scale the intervals of eta2 and of the curves repeat the smoothing's bias, and cover "
            'the truth far less often than they state. Use scale="normal" for intervals that cover.'
        )

    @property
    def _caveats(self) -> str:
        """For a table or an array that stands for the whole fit: scores out of order, intervals that do not cover."""
        return " ".join(filter(None, [*self._order_warnings, self._interval_note]))

    def _table(self, bounds: Array, **labels: Any) -> pd.DataFrame:
        """Columns of labels, and then the `BOUNDS` from (3, rows)."""
        return self._noted(pd.DataFrame(labels | dict(zip(BOUNDS, bounds, strict=True))))

    def _noted(self, table: Any) -> Any:
        """A frame, series or data set that has intervals from the draws. A fit that has none leaves them out."""
        if self._draws is None:
            names = table.index if isinstance(table, pd.Series) else table
            ends = [name for name in names if name.rpartition("_")[2] in BOUNDS[1:]]
            return (
                table.drop_vars(ends)
                if isinstance(table, xr.Dataset)
                else table.drop(ends, axis=table.ndim - 1)
            )
        return add_note(table, self._interval_note) if self._interval_note else table

    def _needs(self, name: str, *kinds: int) -> None:
        for kind in kinds:
            if kind not in self._structure.kinds:
                raise InputError(f"{name} needs {KIND_NAMES[kind]}s, and this model has none.")
