"""An estimate and its draws, if it has any."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import pandas as pd
import xarray as xr

from bayes_spfa._bayes.posterior import Posterior
from bayes_spfa._data import Data
from bayes_spfa._execution.parallel import Executor
from bayes_spfa._families.base import PARTIAL_CREDIT
from bayes_spfa._parts.pacing.choice import note_on_twins
from bayes_spfa._pml.curvature import Curvature
from bayes_spfa._pml.estimate import Estimate
from bayes_spfa._pml.resampling import Refit
from bayes_spfa._results import draws as drawing
from bayes_spfa._results import shapes
from bayes_spfa._results.conduct import ConductResults
from bayes_spfa._results.curves import CurveResults
from bayes_spfa._results.decisions import DecisionResults
from bayes_spfa._results.dif import DifResults
from bayes_spfa._results.domains import DomainResults
from bayes_spfa._results.draws import Draws
from bayes_spfa._results.items import ItemResults
from bayes_spfa._results.observed import ObservedResults
from bayes_spfa._results.scale import ScaleResults
from bayes_spfa._results.time_limits import TimeLimitResults
from bayes_spfa._settings.setup import Setup
from bayes_spfa._structure import Structure
from bayes_spfa._view.ensemble import Ensemble


@dataclass(frozen=True, eq=False, repr=False)
class Estimated(
    CurveResults,
    ItemResults,
    DecisionResults,
    ConductResults,
    TimeLimitResults,
    ObservedResults,
    DifResults,
    DomainResults,
    ScaleResults,
):
    """With all its tables and curves."""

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
        """One of "pml", "bootstrap", "laplace" and "nuts"."""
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
        return self._estimate.best.loglik

    @property
    def penalized_loglik(self) -> float:
        """`loglik` less the roughness penalties."""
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
        """For NUTS: ``max_rhat`` and ``min_ess_bulk`` over all coefficients, ``divergences``, and more."""
        return None if self._draws is None or self._draws.sampler is None else dict(self._draws.sampler)

    @property
    def penalized(self) -> Self:
        """This fit without its draws."""
        spent = self._seconds["fit"] - self._seconds.get(self.method, 0.0)
        return self if self._draws is None else replace(self, _draws=None, _seconds={"fit": spent})

    @property
    def coefficients(self) -> xr.Dataset:
        """The penalized estimate, named as in the PyMC model.

        A fit with draws, a posterior too, has the same `coefficients`, `loglik` and `aic`. Its draws are in `idata`.
        """
        return drawing.labelled(self._structure, self._estimate.best.coefficients.copy(), ())

    def degrees_of_freedom(self) -> pd.Series:
        """The effective degrees of freedom of each variable, and of the latent density, at the penalized estimate.

        Returns
        -------
        pandas.Series
            By ``variable``: ``ITEM:time``, ``ITEM:response``, and then the parts of the latent density.
        """
        return self._freedom.copy()

    @property
    def aic(self) -> float:
        """−2 log-likelihood + 2 × effective degrees of freedom."""
        return float(2 * (self._freedom.sum() - self.loglik))

    @property
    def _structure(self) -> Structure:
        return self._estimate.structure

    @cached_property
    def _ensemble(self) -> Ensemble:
        best, sample = self._estimate.best.coefficients, self.model._sample
        if self._draws is None:
            return Ensemble(self._structure, sample, best[None], best)
        flat = self._draws.coefficients.reshape(-1, len(best))
        return Ensemble(
            self._structure, sample, flat, None if self.method == "nuts" else best, self._draws.repeats
        )

    @property
    def _refit(self) -> Refit:
        best = self._estimate.best
        return Refit(
            self._structure,
            self.model._sample,
            self.smoothing,
            best.coefficients,
            multipliers=best.multipliers,
        )

    @property
    def _chosen_smoothing(self) -> tuple[str, ...]:
        """Those whose uncertainty Laplace draws include."""
        rules = self.model._spec.rules(self._structure) if self.scale == "normal" else {}
        return tuple(name for name, rule in rules.items() if isinstance(rule, str) and name != PARTIAL_CREDIT)

    @cached_property
    def _posterior(self) -> Posterior:
        spec, refit = self.model._spec, self._refit
        random = tuple(part for part, rule in spec.smoothing.items() if rule == "bayes")
        return Posterior(
            refit.structure, refit.sample, refit.smoothing, refit.start, spec.prior == "paper", random
        )

    @cached_property
    def _freedom(self) -> pd.Series:
        with Executor():
            curvature = Curvature(self._refit.objective(), self._refit.start, drawing.CURVATURE_STEPS)
            return shapes.by_variable(self._structure, curvature.degrees_of_freedom()[0]).rename("edf")

    @cached_property
    def _shape_notes(self) -> list[str]:
        return shapes.shape_notes(self._refit, self._ensemble.point if self.method == "nuts" else None)

    @cached_property
    def _twins_note(self) -> str:
        looked = self.model._spec.looks_for_pacing(self._structure)
        return note_on_twins(self._structure, self.model._sample) if looked else ""

    @property
    def _caveats(self) -> str:
        """For a table or an array that stands for the whole fit: scores out of order, intervals that do not cover."""
        return " ".join(filter(None, [*self._order_warnings, self._interval_note]))
