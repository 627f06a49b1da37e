"""The result of every method, as far as it can be looked at. `Fit` adds what makes new fits and files."""

from __future__ import annotations

import html
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.stats import norm

from bayes_spfa._analysis.scores.estimates import reliability
from bayes_spfa._basics.arguments import seed_of, whole
from bayes_spfa._basics.errors import ConvergenceWarning, InputError, warn_user
from bayes_spfa._bayes.extension import CHANGED, PLAIN
from bayes_spfa._execution.parallel import Executor
from bayes_spfa._families.hyperprior import leader, log_factors, log_sds_of, sd_key
from bayes_spfa._parts import Anchors
from bayes_spfa._pml.marginal import smoothing_errors
from bayes_spfa._results import idata
from bayes_spfa._results.association import AssociationResults
from bayes_spfa._results.conduct import ConductResults
from bayes_spfa._results.curves import CurveResults
from bayes_spfa._results.decisions import DecisionResults
from bayes_spfa._results.dif import DifResults
from bayes_spfa._results.domains import DomainResults
from bayes_spfa._results.item_regression import ItemRegressionResults
from bayes_spfa._results.items import ENDS
from bayes_spfa._results.monotonicity import fall_notes
from bayes_spfa._results.persons import PersonResults
from bayes_spfa._results.populations import PopulationResults
from bayes_spfa._results.quality import QualityResults
from bayes_spfa._results.scale import ScaleResults
from bayes_spfa._results.status import StatusResults
from bayes_spfa._results.time_limits import TimeLimitResults
from bayes_spfa._view.ensemble import BOUNDS, LEVEL, central_interval, checked_level


class Fitted(
    ItemRegressionResults,
    StatusResults,
    AssociationResults,
    QualityResults,
    CurveResults,
    PersonResults,
    DecisionResults,
    ConductResults,
    TimeLimitResults,
    PopulationResults,
    DifResults,
    DomainResults,
    ScaleResults,
):
    """All topics, and what draws on several of them. Plots, the report and the store need no more than this."""

    @property
    def notes(self) -> list[str]:
        """What else to know before relying on it: items that fall, an η² that the data do not bear out, and so on."""
        meaning, misfit = self._order_warnings + self._anchor_notes, []
        if self._likelihood == PLAIN:
            misfit = list(filter(None, [self._support_note, self._pairs_note]))
            meaning = self._order_warnings + fall_notes(self._falls) + self._domain_notes + self._anchor_notes
        return meaning + self._no_data_notes + misfit + self._estimation_notes

    def summary(self, level: float = LEVEL) -> pd.DataFrame:
        """The main quantities of the fit.

        Parameters
        ----------
        level : float
            Of the intervals, which need draws. A log-likelihood has none, and a given smoothing parameter's is a point.

        Returns
        -------
        pandas.DataFrame
            A row for η², the correlation, each reliability and precision, the log-likelihoods and each smoothing
            parameter: ``estimate``, ``lower`` and ``upper``, and ``converged``, which repeats the fit's verdict. If
            the intervals are known not to cover, the scores are out of order or the data do not bear η² out, a column
            ``note`` says so.
        """
        rows: dict[str, Any] = {}
        if self._structure.is_joint:
            rows |= {"eta2": self.eta2(level), "correlation": self.correlation(level)}
        for _, pair in self.domains(level).iterrows() if self.data.domains else ():
            rows[f"correlation_{pair['first']}_{pair['second']}"] = pair
        if self._likelihood != CHANGED:
            shares = self._of_scores(lambda *scored: reliability(*scored).to_frame("mean"), level).clip(0, 1)
            precisions = (
                self.precision(level).add_prefix("precision_", axis=0) if self.data.response_items else None
            )
            scored = pd.concat([shares.add_prefix("reliability_", axis=0), precisions])
            rows |= dict(
                scored.rename(
                    columns=dict(zip((f"mean{end}" for end in ENDS), BOUNDS, strict=True))
                ).iterrows()
            )
        if not self._extension:
            rows |= {
                name: pd.Series({"estimate": getattr(self, name)}) for name in ("loglik", "penalized_loglik")
            }
        rows |= dict(self._smoothing_table(level).add_prefix("smoothing_", axis=0).iterrows())
        columns = BOUNDS if self.n_draws else BOUNDS[:1]
        table = pd.DataFrame(
            [row.reindex(columns).to_numpy(float) for row in rows.values()], list(rows), columns
        )
        table = table.assign(converged=self.converged).rename_axis("quantity")
        remarks = (
            np.where(table.index.str.startswith("reliability_"), " ".join(self._order_warnings), ""),
            np.where(table.index == "eta2", self._support_note, ""),
            np.where(table.index.isin(["eta2", "correlation"]), self._interval_note, ""),
        )
        note = [" ".join(filter(None, sentences)) for sentences in zip(*remarks, strict=True)]
        return table.assign(note=note) if any(note) else table

    @cached_property
    def idata(self) -> Any:
        """The draws in the installed ArviZ's own container, with log-likelihood, log prior and observed data.

        - ``posterior``: the variables of `Model.to_pymc`, its derived quantities, and any that you added. Besides:

            - along ``item``, ``pacing_loading`` and `dependence`'s ``time_ratio``. What an item lacks is NaN.
            - ``reliability`` by ``score``, and ``variance_explained`` by ``source``. Their changes from draw to draw
              are measured on 500 persons.
            - for a posterior, ``smoothing_sd``: the SD (n λ)^−½ of each ``smoothing_parameter`` that it samples.
            - ``pacing_correlation`` (with ability) and ``domain_correlation``.
            - along ``group``, the columns of `groups`, such as ``ability_mean``, and ``group_eta2``; along
              ``covariate``, those of `regression`, such as ``ability_slope``.

        - ``log_likelihood``: ``loglik`` of each person who has data, times their sampling weight. Above 4 GB, or if
          an extended model did not record it, it is left out with a warning.
        - ``log_prior``, by random variable and up to a constant, and ``sample_stats``.
        - ``observed_data``: ``time`` (rescaled log) and ``response`` (the category's position) by cell, and
          each person's ``total_score``.

        Under weights or clusters a posterior's draws are adjusted for the design. The other groups, and so LOO, are of
        the draws as the chains made them.
        """
        return self.to_idata()

    def to_idata(
        self, *, predictive: int | bool = 0, prior: int = 0, persons: bool = False, seed: int | None = 0
    ) -> Any:
        """`idata`, with predictive draws added: the job of ``pm.sample_posterior_predictive``.

        Parameters
        ----------
        predictive : int or bool
            The number of posterior predictive draws. True is one for each draw, which LOO-PIT needs.
        prior : int
            The number of prior and prior predictive draws.
        persons : bool
            Adds a draw of each factor for each ``person``, as in `plausible_values`. The curves' dimensions are then
            called ``ability_grid`` and ``slowness_grid``.
        seed : int or None
            The same seed gives the same result. None takes a fresh one.

        Returns
        -------
        arviz.InferenceData or xarray.DataTree
            Whichever the installed ArviZ uses.
        """
        if self._draws is None:
            raise InputError("A penalized fit has no draws. Call sample(), bootstrap() or laplace() first.")
        predictive = (
            predictive * self.n_draws if isinstance(predictive, bool) else whole("predictive", predictive, 0)
        )
        if predictive:
            self._needs_plain_likelihood("predictive")
        if whole("prior", prior, 0) and self._extension:
            raise InputError(
                "prior knows only the plain model. Give the extended one to pm.sample_prior_predictive."
            )
        if persons:
            self._needs_posteriors("persons")
        return idata.build(self, self._draws, predictive, prior, bool(persons), seed_of(seed))

    def _smoothing_table(self, level: float) -> pd.DataFrame:
        """The chosen parameters. Their intervals are a posterior's own, or else from the normal approximation."""
        table = pd.DataFrame(dict.fromkeys(BOUNDS, self.smoothing), dtype=float)
        if self._draws is None:
            return table
        share, variables = (1 + checked_level(level)) / 2, self._draws.variables
        for name in (name for name in self._estimated_smoothing if name in table.index):
            if (sds := variables.get(sd_key(leader(name)))) is not None:
                chosen = log_sds_of(self.smoothing, [leader(name)], self.model._sample.n)
                factors = np.exp(central_interval(log_factors(chosen, np.log(sds.ravel()))[0], level))
            else:
                factors = np.exp(norm.ppf([1 - share, share]) * self._smoothing_errors[name])
            table.loc[name, ["lower", "upper"]] *= factors
        return table

    @cached_property
    def _smoothing_errors(self) -> dict[str, float]:
        """Of the logs."""
        names = self._estimated_smoothing
        with Executor():
            return dict(
                zip(names, smoothing_errors(self._refit.objective(), self._refit.start, names), strict=True)
            )

    def _lines(self) -> list[str]:
        """The text of the repr."""
        structure, draws = self._structure, f", {self.n_draws:,} draws" if self.n_draws else ""
        lines = [f"{self._method_name}{draws}: {'converged' if self.converged else 'NOT CONVERGED'}"]
        lines.append(self.model._lines(structure)[0])
        if self._extension:
            lines.append(f"Extended: the model {self._extension}")
        else:
            lines.append(f"Penalized log-likelihood {self.penalized_loglik:.2f}")
        if self.smoothing:
            values = (f"{part} {value:.3g}" for part, value in self.smoothing.items())
            lines.append(f"Smoothing: {', '.join(values)}")
        if structure.is_joint:
            estimate, lower, upper = self.eta2().reindex(BOUNDS)
            interval = f", 90% interval [{lower:.3f}, {upper:.3f}]" if self.n_draws else ""
            lines.append(f"eta2 {estimate:.3f}{interval}")
        if Anchors.of(structure):
            point = self._ensemble.point
            locations = ((f.name, *structure.location(point, f.axis)) for f in structure.factors)
            values = (f"{name} {mean:z.2f} (SD {sd:.2f})" for name, mean, sd in locations)
            lines.append(f"Population: {', '.join(values)}")
        return lines + list(dict.fromkeys(self.problems + self.notes + self.shortcuts))

    def _warned(self) -> Self:
        if self.problems:
            warn_user(" ".join(self.problems), ConvergenceWarning)
        return self

    def __repr__(self) -> str:
        return "\n".join(self._lines())

    def _repr_html_(self) -> str:
        headline, *others = map(html.escape, self._lines())
        return f"<p><strong>{headline}</strong><br>{'<br>'.join(others)}</p>"
