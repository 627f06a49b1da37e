"""What a fit says about itself."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_spfa._analysis.association import eta2
from bayes_spfa._analysis.residuals import variable_labels
from bayes_spfa._bayes import diagnostics
from bayes_spfa._data.labels import listing
from bayes_spfa._draws import Draws
from bayes_spfa._families import FACTORS, Items, Structure
from bayes_spfa._pml import refinement
from bayes_spfa._pml.estimate import Estimate
from bayes_spfa._pml.resampling import GRIDS, Refit
from bayes_spfa._types import Array

if TYPE_CHECKING:
    from bayes_spfa._fit.fit import Fit

METHOD_NAMES = {
    "pml": "Penalized fit",
    "bootstrap": "Bootstrap",
    "laplace": "Laplace approximation",
    "nuts": "Posterior",
}
_MOST_FAILED = 0.05
_MOST_BENT = 0.15


def problems(estimate: Estimate, draws: Draws | None) -> list[str]:
    found, best = [], estimate.best
    if not best.converged:
        found.append(
            f"EM did not converge in {best.iterations} iterations (projected gradient {best.projected_gradient:.2g}). "
            "Raise max_iterations, smooth more, or leave out items that few persons answered."
        )
    elif (errors := estimate.quadrature_errors) and not refinement.is_fine(errors):
        found.append(
            "The quadrature is too coarse even at its limit: doubling it moves scores by "
            f"{max(errors['slowness'], errors['ability']):.2g} and log-densities by {errors['density']:.2g}. "
            "Smooth more, or trim extreme times."
        )
    if draws is not None and draws.failed > _MOST_FAILED * (draws.failed + draws.coefficients.shape[1]):
        found.append(f"{_failures(draws)} Intervals may be too narrow; smooth more.")
    if draws is not None and draws.sampler is not None:
        found += diagnostics.problems(draws.sampler)
    return found


def notes(fit: Fit) -> list[str]:
    estimate, draws, data, found = fit._estimate, fit._draws, fit.data, []
    if len(estimate.optima) > 1:
        gap = estimate.best.value - estimate.optima[1].value
        found.append(
            f"The {sum(estimate.starts)} starts reached {len(estimate.optima)} different optima. {estimate.starts[0]} "
            f"reached the best, and the next is {gap:.2f} lower. More starts may find a better one."
        )
    found += fit._shape_notes
    for row in estimate.risks:
        if row["chosen"] and row["smoothing"] in GRIDS[row["part"]][[0, -1]]:
            found.append(
                f"The weight chosen for the {row['part']}, {row['smoothing']:g}, lies at the edge of its grid. "
                "A weight beyond it may do as well."
            )
    if unfinished := sum(not row["converged"] for row in estimate.risks):
        found.append(f"At {unfinished} of the cross-validated weights, a fold's fit did not converge.")
    if not estimate.smoothing_settled:
        found.append(
            "The search for the smoothing weights had not settled when it reached its limit of rounds."
        )
    if fit.method == "nuts" and (fixed := _fixed_weights(fit)):
        found.append(
            f"The smoothing weight of {' and '.join(fixed)} is fixed, not sampled, so the intervals "
            "leave out its uncertainty."
        )
    if draws is not None and draws.failed:
        found.append(_failures(draws))
    if (
        draws is not None
        and draws.method != "bootstrap"
        and (data.weights is not None or data.clusters is not None)
    ):
        found.append(
            "These intervals ignore the design effect of weights and clusters. The bootstrap includes it."
        )
    return found


def shape_notes(refit: Refit, posterior_mean: Array | None) -> list[str]:
    """Curves that the data do not bound, and factors whose scale the penalties or priors have bent."""
    structure, objective, found = refit.structure, refit.objective(), []
    point = objective(refit.start)
    held = by_variable(structure, objective.fenced(point))
    if held.any():
        found.append(
            f"The data do not bound the coefficients of {listing(held.index[held])}: too few persons, or a perfect "
            "separation. They are held at a fence; do not interpret those curves."
        )
    where, cause, advice = "penalized estimate", "penalties", "Smooth less, or use a parametric family."
    if posterior_mean is not None:
        where, cause, advice = (
            "posterior mean",
            "priors",
            "Compare with the penalized fit and a parametric family.",
        )
        point = objective(posterior_mean)
    persons = point.counts.nodes * structure.node_weights(point.coefficients) / objective.n
    for factor in structure.factors:
        scores = np.array(structure.node_scores(point.coefficients, factor))
        mean, square = scores @ persons.sum(axis=1 - factor)
        sd = np.sqrt(abs(square - mean**2))
        if max(abs(mean), abs(sd - 1)) > _MOST_BENT:
            found.append(
                f"At the {where} {FACTORS[factor]} has mean {mean:.2f} and SD {sd:.2f} in this sample, not 0 "
                f"and 1: with many items for so few persons, the {cause} bend the scale. Ranks hold, but "
                f"distrust the scores' spacing and eta2. {advice}"
            )
    return found


def lines(fit: Fit) -> list[str]:
    """The text of a fit's repr."""
    draws = f", {fit.n_draws:,} draws" if fit.n_draws else ""
    found = [f"{METHOD_NAMES[fit.method]}{draws}: {'converged' if fit.converged else 'NOT CONVERGED'}"]
    found += [fit.model._lines()[0], f"Penalized log-likelihood {fit.penalized_loglik:.2f}"]
    if fit.smoothing:
        found.append(
            "Smoothing: " + ", ".join(f"{part} {weight:g}" for part, weight in fit.smoothing.items())
        )
    if len(fit._structure.factors) == 2:
        estimate, lower, upper = fit.eta2()
        found.append(
            f"eta2 {estimate:.3f}" + (f", 90% interval [{lower:.3f}, {upper:.3f}]" if fit.n_draws else "")
        )
    return found + list(dict.fromkeys(fit.problems + fit.notes))


def optima(estimate: Estimate) -> pd.DataFrame:
    joint = len(estimate.structure.factors) == 2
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


def quadrature(estimate: Estimate) -> dict[str, Any]:
    structure = estimate.structure
    nodes = {f"{FACTORS[factor]}_nodes": len(structure.grid[factor]) for factor in structure.factors}
    if structure.time_names and structure.family["times"] == "spline":
        nodes["time_points"] = len(structure.items[0].outcomes[0])
    return {**nodes, "errors": estimate.quadrature_errors}


def by_variable(structure: Structure, batches: list[Array]) -> pd.Series:
    """A value per variable from an array per family: times, responses, and then the latent density."""
    found: dict[str, Any] = {}
    for family, values in zip(structure.families, batches, strict=True):
        suffix = f":{family.part[:-1]}" if isinstance(family, Items) else ""
        found |= {name + suffix: value for name, value in zip(family.names, values, strict=True)}
    order = [*variable_labels(structure), *(structure.latent.names if structure.latent.size else ())]
    return pd.Series(found)[order].rename_axis("variable")


def _fixed_weights(fit: Fit) -> list[str]:
    """What keeps a fixed weight although a hyperprior was asked for."""
    spec = fit.model._spec
    found = (
        "the copula" if family.part == "copula" else f"the monotone {family.part}"
        for family in fit._structure.families
        if spec.smoothing[family.part] == "bayes" and family.penalties
        if not isinstance(family, Items) or family.monotone
    )
    return list(dict.fromkeys(found))


def _failures(draws: Draws) -> str:
    total = draws.failed + draws.coefficients.shape[1]
    return f"{draws.failed} of {total} bootstrap refits did not converge and are left out."
