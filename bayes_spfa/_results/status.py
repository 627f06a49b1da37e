"""What a fit says about its estimation."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayes_spfa._basics.types import Array
from bayes_spfa._bayes import diagnostics
from bayes_spfa._bayes.extension import PLAIN, POINTWISE
from bayes_spfa._data.labels import how_many
from bayes_spfa._parts.pacing.choice import note_on_twins
from bayes_spfa._pml import refinement
from bayes_spfa._pml.breakdown import remedies
from bayes_spfa._pml.em import MAX_ITERATIONS
from bayes_spfa._results.draws import Draws
from bayes_spfa._results.populations import PopulationResults
from bayes_spfa._results.shapes import shape_notes
from bayes_spfa._settings.assembly import looks_for_pacing
from bayes_spfa._view.association import eta2

METHOD_NAMES = {
    "pml": "Penalized fit",
    "bootstrap": "Bootstrap",
    "laplace": "Laplace approximation",
    "nuts": "Posterior",
    "external": "Draws",
}
_MOST_FAILED = 0.05
_LEAST_EFFECTIVE = 0.2  # of the persons; the weights of a survey seldom leave under half
#: Gradients a draw from which the sampler is said to struggle. It seldom reaches its greatest depth even then.
_MANY_STEPS = 50


class StatusResults(PopulationResults):
    @property
    def converged(self) -> bool:
        """Whether `problems` is empty."""
        return not self.problems

    @property
    def _method_name(self) -> str:
        """With what made the draws, if that was not the package."""
        library = self._draws.library if self._draws else ""
        return METHOD_NAMES[self.method] + f" from {library}" * bool(library)

    @property
    def problems(self) -> list[str]:
        """Why the fit does not count as converged, with advice."""
        estimate, draws = self._estimate, self._draws
        best, problems = estimate.best, []
        if not best.converged:
            # A density with spikes gains without bound, so its climb has no end.
            advice = "Raise max_iterations, smooth more, or leave out items that few persons answered."
            if best.stalled or estimate.leaks or best.iterations >= MAX_ITERATIONS:
                advice = remedies(estimate.structure)
            else:
                advice += "".join(f" {part.REMEDY}" for part in estimate.structure.parts if part.REMEDY)
            problems.append(
                f"EM did not converge in {best.iterations} iterations "
                f"(projected gradient {best.projected_gradient:.2g}). {advice}"
            )
        elif (errors := estimate.quadrature_errors) and not refinement.is_fine(errors):
            problems.append(
                "The quadrature is too coarse even at its limit: doubling it moves scores by "
                f"{refinement.score_error(errors):.2g} and log-densities by {errors['density']:.2g}. "
                "Look for extreme times and trim them, or smooth any splines more."
            )
        elif not errors and estimate.leaks:
            problems.append(
                "A time's density has spikes between the points of its quadrature, so the likelihood and all results "
                'mean nothing. Smooth the times more, or use quadrature="auto".'
            )
        if draws is not None and draws.failed > _MOST_FAILED * (draws.failed + draws.coefficients.shape[1]):
            problems.append(f"{_failures(draws)} Intervals may be too narrow; smooth more.")
        if draws is not None and draws.library and not draws.statistics:
            problems.append(
                "These draws come without a Markov chain's statistics, as those of a variational approximation do. So "
                "nothing shows that they follow the posterior, and R-hat cannot. Compare them with those of sample()."
            )
        elif draws is not None and draws.sampler is not None:
            problems += diagnostics.problems(draws.sampler)
        return problems

    @property
    def quadrature(self) -> dict[str, Any]:
        """The numbers of nodes and, if they were chosen, the largest ``errors`` that doubling them showed."""
        structure = self._structure
        general = (factor for factor in structure.factors if factor not in structure.specific_factors)
        nodes = {f"{factor.name}_nodes": len(factor.rule) for factor in general}
        if structure.time_names and structure.family["times"] == "spline":
            nodes["time_points"] = len(structure.items[0].outcomes.values)
        return {**nodes, "errors": self._estimate.quadrature_errors}

    @property
    def optima(self) -> pd.DataFrame:
        """The distinct optima, best first, and how many ``starts`` reached each."""
        self._needs_plain_model("optima")
        estimate, joint = self._estimate, self._structure.is_joint
        rows = [
            {
                "penalized_loglik": optimum.value,
                "starts": starts,
                "eta2": eta2(estimate.structure, optimum.coefficients) if joint else np.nan,
                "iterations": optimum.iterations,
                "converged": optimum.converged,
            }
            for optimum, starts in zip(estimate.optima, estimate.starts, strict=True)
        ]
        return pd.DataFrame(rows)

    @property
    def shortcuts(self) -> list[str]:
        """Where the fit saved work, a sentence each: such as by a subsample."""
        estimate, sentences = self._estimate, []
        if estimate.subsample:
            tasks = "The starts were tried"
            if self._chosen_smoothing:
                tasks = "The smoothing was chosen, and the starts were tried,"
            sentences.append(f"{tasks} on a random {estimate.subsample:,} persons. The estimate uses all.")
        return [*sentences, *estimate.shortcuts]

    @cached_property
    def _estimation_notes(self) -> list[str]:
        estimate, draws, notes = self._estimate, self._draws, []
        if len(estimate.optima) > 1 and not self._extension:
            gap = estimate.best.value - estimate.optima[1].value
            searched = "" if all(estimate.starts) else ", and a search from their optima,"
            notes.append(
                f"The {sum(estimate.starts)} starts{searched} reached {len(estimate.optima)} different optima. "
                f"{estimate.starts[0] or 'The search'} reached the best, and the next is {gap:.2f} lower. "
                "More starts may find a better one."
            )
            if estimate.structure.is_joint:
                values = self.optima["eta2"]
                notes[-1] += f" Among them eta2 runs from {values.min():.3f} to {values.max():.3f}."
        if looks_for_pacing(self.model._spec, self._structure):
            notes += filter(None, [note_on_twins(self._structure, self.model._sample)])
        if self._likelihood == PLAIN:
            notes += shape_notes(self._refit, self._ensemble.point if self._is_posterior else None)
        notes += filter(None, [self._interval_note])
        if draws is not None and draws.note:
            notes.append(draws.note)
        for row in estimate.risks:
            grid = [other["smoothing"] for other in estimate.risks if other["part"] == row["part"]]
            if row["chosen"] and row["smoothing"] in (grid[0], grid[-1]):
                notes.append(
                    f"The smoothing parameter chosen for the {row['part']}, {row['smoothing']:g}, lies at the edge "
                    "of its grid. A value beyond it may do as well."
                )
        if unfinished := sum(not row["converged"] for row in estimate.risks):
            notes.append(f"At {unfinished} of the cross-validated values, a fold's fit did not converge.")
        if not estimate.smoothing_settled:
            notes.append("The search for the smoothing parameters ended before it had settled.")
        if self._is_posterior and (fixed := _fixed_smoothing(self)):
            notes.append(
                f"The smoothing parameter of {' and '.join(fixed)} is fixed, not sampled, so the intervals "
                "leave out its uncertainty."
            )
        notes += _weight_notes(self.model._sample.weights) + ([] if draws is None else _draw_notes(draws))
        return notes + _design_notes(self)


def _design_notes(fit: PopulationResults) -> list[str]:
    if not (fit._design and (extension := fit._extension) and fit.method == "nuts"):
        return []
    note = (
        "The intervals of the items and the curves are widened for the design as the plain model's would be. So a "
        "prior that you put on them narrows them less than it should."
    )
    unadjusted = (
        " Those of the added variables ignore the design, as each person's likelihood is not known: end the model with "
        "model.observe(…)."
    )
    return [
        note + unadjusted * (extension.likelihood != PLAIN and POINTWISE not in extension.arrays["pointwise"])
    ]


def _weight_notes(weights: Array) -> list[str]:
    """By the effective sample size of Kish (1965)."""
    persons, effective = np.count_nonzero(weights), weights.sum() ** 2 / (weights @ weights)
    note = (
        f"The weights make these {persons:,} persons count as only {effective:,.0f}, and the greatest is "
        f"{weights.max() / weights.sum():.0%} of their sum. So the results hang on a few persons. Check "
        "the weights, or trim them."
    )
    return [note] if effective < _LEAST_EFFECTIVE * persons else []


def _draw_notes(draws: Draws) -> list[str]:
    notes = [_failures(draws)] if draws.failed else []
    if draws.seed is not None and (steps := np.mean(draws.statistics.get("n_steps", 0))) > _MANY_STEPS:
        notes.append(
            f"A draw took {steps:.0f} gradients, where a posterior that is close to normal takes 3 to 15. The data may "
            "say little about some coefficients: smooth more, use a smaller basis, or leave out rarely answered items."
        )
    if draws.clipped:
        notes.append(
            f"In {how_many(draws.clipped, 'direction')} the log-posterior is flat or convex at the estimate, so its "
            "curvature was clipped for the Laplace draws. Intervals that rest on those may be too narrow; the "
            "posterior does not need the approximation."
        )
    return notes


def _fixed_smoothing(fit: PopulationResults) -> list[str]:
    """What keeps a fixed smoothing parameter although a hyperprior was asked for."""
    spec = fit.model._spec
    names = (
        "the copula" if family.role == "copula" else f"the monotone {family.role}"
        for family in fit._structure.families
        if spec.smoothing.get(family.role) == "bayes" and family.penalties and family.nonnegative.any()
    )
    return list(dict.fromkeys(names))


def _failures(draws: Draws) -> str:
    total = draws.failed + draws.coefficients.shape[1]
    return f"{draws.failed} of {total} bootstrap refits did not converge and are left out."
