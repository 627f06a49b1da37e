"""The result of every method, as far as it can be looked at. `Fit` adds what makes new fits and files."""

from __future__ import annotations

import html
from functools import cached_property
from typing import Any, Self

import pandas as pd

from bayes_spfa._basics.arguments import seed_of, whole
from bayes_spfa._basics.errors import ConvergenceWarning, InputError, warn_user
from bayes_spfa._results import idata, status
from bayes_spfa._results.estimated import Estimated
from bayes_spfa._view.ensemble import LEVEL


class Fitted(Estimated):
    """An estimate with its verdict. Plots, the report and the store need no more than this."""

    @property
    def converged(self) -> bool:
        """Whether `problems` is empty."""
        return status.converged(self)

    @property
    def problems(self) -> list[str]:
        """Why the fit does not count as converged, with advice."""
        return status.problems(self._estimate, self._draws)

    @property
    def notes(self) -> list[str]:
        """What else to know before relying on it: items that fall, an η² that the data do not bear out, and so on."""
        return status.notes(self)

    @property
    def quadrature(self) -> dict[str, Any]:
        """The numbers of nodes and, if they were chosen, the largest ``errors`` that doubling them showed."""
        return status.quadrature(self._estimate)

    @property
    def optima(self) -> pd.DataFrame:
        """The distinct optima, best first, and how many ``starts`` reached each."""
        return status.optima(self._estimate)

    @property
    def shortcuts(self) -> list[str]:
        """Where the fit saved work, a sentence each: such as by a subsample."""
        return status.shortcuts(self)

    def summary(self, level: float = LEVEL) -> pd.DataFrame:
        """The main quantities of the fit.

        Parameters
        ----------
        level : float
            Of the intervals, which are NaN without draws.

        Returns
        -------
        pandas.DataFrame
            A row for η², the correlation, each reliability and precision, the log-likelihoods and each smoothing
            parameter: ``estimate``, ``lower`` and ``upper``, and ``converged``, which repeats the fit's verdict. If
            the intervals are known not to cover, the scores are out of order or the data do not bear η² out, a column
            ``note`` says so.
        """
        return status.summary(self, level)

    @cached_property
    def idata(self) -> Any:
        """The draws in the installed ArviZ's own container, with log-likelihood, log prior and observed data.

        - ``posterior``: the variables of `Model.to_pymc`, and any ``smoothing_*``; ``eta2`` and ``correlation``;
          ``response_curve``, ``time_curve`` and ``ability_given_slowness`` at nine normal scores; and where they apply
          ``pacing_loading``, ``pacing_correlation`` (with ability), ``domain_correlation`` and ``copula_field``, the
          copula's unconstrained coefficients.
        - ``log_likelihood``: ``loglik`` of each person who has data, times their sampling weight. Above 4 GB it is left
          out, with a warning.
        - ``log_prior``, by random variable and up to a constant, and ``sample_stats``.
        - ``observed_data``: ``time`` (rescaled log) and ``response`` (the category's position) by cell, and
          ``total_score``.
        """
        return self.to_idata()

    def to_idata(self, *, predictive: int = 0, prior: int = 0, seed: int | None = 0) -> Any:
        """`idata`, with predictive draws added.

        Parameters
        ----------
        predictive : int
            The number of posterior predictive draws.
        prior : int
            The number of prior and prior predictive draws.
        seed : int or None
            The same seed gives the same result. None takes a fresh one.

        Returns
        -------
        arviz.InferenceData or xarray.DataTree
            Whichever the installed ArviZ uses.
        """
        if self._draws is None:
            raise InputError("A penalized fit has no draws. Call sample(), bootstrap() or laplace() first.")
        counts = whole("predictive", predictive, 0), whole("prior", prior, 0)
        return idata.build(self, self._draws, *counts, seed_of(seed))

    @property
    def _interval_note(self) -> str:
        return status.interval_note(self._structure, self._draws)

    def _warned(self) -> Self:
        if self.problems:
            warn_user(" ".join(self.problems), ConvergenceWarning)
        return self

    def __repr__(self) -> str:
        return "\n".join(status.lines(self))

    def _repr_html_(self) -> str:
        headline, *others = map(html.escape, status.lines(self))
        return f"<p><strong>{headline}</strong><br>{'<br>'.join(others)}</p>"
