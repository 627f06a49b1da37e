"""The diagnostics that several parts of the report draw on, each computed once."""

from __future__ import annotations

from dataclasses import dataclass

import pandas as pd

from bayes_spfa._execution.parallel import Executor
from bayes_spfa._results import Fitted

#: A check counts as failed once it flags over this share of its tests: five times what chance gives.
MANY_FLAGS = 0.05
#: The checks' cost grows as variables × (persons + _PAIR_COST × variables). The limit is half a minute's
#: work, and far below the size that `Fit.checks` refuses.
_MOST_CHECK_WORK, _PAIR_COST = 600_000, 7


@dataclass(frozen=True, eq=False)
class Evidence:
    fit: Fitted
    pairs: pd.DataFrame  # the residual correlations that exist, largest first
    untested_pairs: int
    checks: dict[str, pd.DataFrame]
    why_no_checks: str

    @classmethod
    def of(cls, fit: Fitted) -> Evidence:
        with Executor() as executor:  # the fit keeps its scores and its summary for the parts that show them
            checks, table, *_ = executor.together(
                lambda: _checks(fit), fit.residual_correlations, fit.scores, fit.summary
            )
        pairs = table.dropna(subset="residual").sort_values("residual", key=abs, ascending=False)
        return cls(fit, pairs, len(table) - len(pairs), *checks)

    @property
    def joint(self) -> bool:
        return self.fit._relates_factors

    @property
    def flagged(self) -> pd.DataFrame:
        return self.pairs[self.pairs["flagged"]]

    @property
    def failed_checks(self) -> pd.DataFrame:
        counts = self.check_counts
        return counts[counts["flagged"] > MANY_FLAGS * counts["tests"]]

    @property
    def check_counts(self) -> pd.DataFrame:
        """The tests and flags of each check. Rows that share one p-value count once."""
        pooled_by, rows = {"nonlinear": ["first", "second"], "item_fit": ["item"]}, {}
        for name, table in self.checks.items():
            tests = table.drop_duplicates(pooled_by[name]) if name in pooled_by else table
            rows[name] = len(tests), int(tests["flagged"].sum())
        return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="check"), ["tests", "flagged"])


def _checks(fit: Fitted) -> tuple[dict[str, pd.DataFrame], str]:
    data = fit.data
    if not fit.n_draws:
        return {}, "Predictive checks are left out, as a penalized fit has no draws."
    persons, variables = int(data.has_data.sum()), len(data.time_items) + len(data.response_items)
    if variables * (persons + _PAIR_COST * variables) > _MOST_CHECK_WORK:
        return {}, (
            f"Predictive checks are left out, as they are slow for {persons:,} persons and {variables} "
            "variables. Run fit.checks() yourself, for very large data on a fit to a part of the persons."
        )
    return fit.checks(), ""
