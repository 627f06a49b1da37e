"""What a fit says about itself."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from bayes_spfa._basics.types import Array
from bayes_spfa._bayes import diagnostics
from bayes_spfa._data.labels import how_many
from bayes_spfa._families import Items
from bayes_spfa._parts import Anchors
from bayes_spfa._pml import refinement
from bayes_spfa._pml.breakdown import remedies
from bayes_spfa._pml.em import MAX_ITERATIONS
from bayes_spfa._pml.estimate import Estimate
from bayes_spfa._results.draws import Draws
from bayes_spfa._results.estimated import Estimated
from bayes_spfa._results.monotonicity import fall_notes
from bayes_spfa._structure import Structure
from bayes_spfa._view.association import eta2
from bayes_spfa._view.ensemble import BOUNDS

METHOD_NAMES = {
    "pml": "Penalized fit",
    "bootstrap": "Bootstrap",
    "laplace": "Laplace approximation",
    "nuts": "Posterior",
}
_MOST_FAILED = 0.05
_LEAST_EFFECTIVE = 0.2  # of the persons; the weights of a survey seldom leave under half
#: Gradients a draw from which the sampler is said to struggle. It seldom reaches its greatest depth even then.
_MANY_STEPS = 50


def problems(estimate: Estimate, draws: Draws | None) -> list[str]:
    found, best = [], estimate.best
    if not best.converged:
        # A density with spikes gains without bound, so its climb has no end.
        advice = "Raise max_iterations, smooth more, or leave out items that few persons answered."
        if best.stalled or estimate.leaks or best.iterations >= MAX_ITERATIONS:
            advice = remedies(estimate.structure)
        else:
            advice = " ".join([advice, *(part.REMEDY for part in estimate.structure.parts if part.REMEDY)])
        found.append(
            f"EM did not converge in {best.iterations} iterations (projected gradient {best.projected_gradient:.2g}). "
            + advice
        )
    elif (errors := estimate.quadrature_errors) and not refinement.is_fine(errors):
        found.append(
            "The quadrature is too coarse even at its limit: doubling it moves scores by "
            f"{refinement.score_error(errors):.2g} and log-densities by {errors['density']:.2g}. "
            "Look for extreme times and trim them, or smooth any splines more."
        )
    elif not errors and estimate.leaks:
        found.append(
            "A time's density has spikes between the points of its quadrature, so the likelihood and all results "
            'mean nothing. Smooth the times more, or use quadrature="auto".'
        )
    if draws is not None and draws.failed > _MOST_FAILED * (draws.failed + draws.coefficients.shape[1]):
        found.append(f"{_failures(draws)} Intervals may be too narrow; smooth more.")
    if draws is not None and draws.sampler is not None:
        found += diagnostics.problems(draws.sampler)
    return found


def converged(fit: Estimated) -> bool:
    return not problems(fit._estimate, fit._draws)


def notes(fit: Estimated) -> list[str]:
    """First those on what the factors mean."""
    misfit = list(filter(None, [fit._support_note, fit._pairs_note]))
    meaning = fit._order_warnings + fall_notes(fit._falls) + fit._domain_notes + fit._anchor_notes
    meaning += fit._no_data_notes
    return meaning + misfit + estimation_notes(fit)


def estimation_notes(fit: Estimated) -> list[str]:
    estimate, draws, found = fit._estimate, fit._draws, []
    if len(estimate.optima) > 1:
        gap = estimate.best.value - estimate.optima[1].value
        searched = "" if all(estimate.starts) else ", and a search from their optima,"
        found.append(
            f"The {sum(estimate.starts)} starts{searched} reached {len(estimate.optima)} different optima. "
            f"{estimate.starts[0] or 'The search'} reached the best, and the next is {gap:.2f} lower. "
            "More starts may find a better one."
        )
        if estimate.structure.is_joint:
            values = optima(estimate)["eta2"]
            found[-1] += f" Among them eta2 runs from {values.min():.3f} to {values.max():.3f}."
    found += filter(None, [fit._twins_note, *fit._shape_notes, fit._interval_note])
    if draws is not None and draws.retired_prior:
        found.append(
            "This posterior was sampled by release 0.1, under a prior that imitated the normal scale. Its draws are "
            "as they were saved, but new draws, of the prior too, would not match them. Fit the default model instead."
        )
    for row in estimate.risks:
        grid = [other["smoothing"] for other in estimate.risks if other["part"] == row["part"]]
        if row["chosen"] and row["smoothing"] in (grid[0], grid[-1]):
            found.append(
                f"The smoothing parameter chosen for the {row['part']}, {row['smoothing']:g}, lies at the edge "
                "of its grid. A value beyond it may do as well."
            )
    if unfinished := sum(not row["converged"] for row in estimate.risks):
        found.append(f"At {unfinished} of the cross-validated values, a fold's fit did not converge.")
    if not estimate.smoothing_settled:
        found.append("The search for the smoothing parameters ended before it had settled.")
    if fit.method == "nuts" and (fixed := _fixed_smoothing(fit)):
        found.append(
            f"The smoothing parameter of {' and '.join(fixed)} is fixed, not sampled, so the intervals "
            "leave out its uncertainty."
        )
    found += _weight_notes(fit.model._sample.weights) + ([] if draws is None else _draw_notes(draws))
    return found + _design_notes(fit)


def _design_notes(fit: Estimated) -> list[str]:
    data = fit.data
    if fit.method in ("pml", "bootstrap") or not fit._has_design:
        return []
    tables = ["the groups, the regression and DIF"] * (data.groups is not None or data.covariates is not None)
    tables += ["the domains' correlations"] * bool(data.domains)
    note = "Most intervals here ignore the design effect of sampling weights and clusters; the bootstrap includes it."
    return [note + f" The errors of {', and those of '.join(tables)} do respect the design." * bool(tables)]


def _weight_notes(weights: Array) -> list[str]:
    """By the effective sample size of Kish (1965)."""
    persons, effective = np.count_nonzero(weights), weights.sum() ** 2 / (weights @ weights)
    note = (
        f"The weights make these {persons:,} persons count as only {effective:,.0f}, and the greatest is "
        f"{weights.max() / weights.sum():.0%} of their sum. So the results hang on a few persons, and only the "
        "bootstrap's intervals show that. Check the weights, or trim them."
    )
    return [note] if effective < _LEAST_EFFECTIVE * persons else []


def _draw_notes(draws: Draws) -> list[str]:
    found = [_failures(draws)] if draws.failed else []
    if rounds := (draws.sampler or {}).get("repeated_rounds"):  # by an earlier release
        found.append(
            f"{how_many(rounds, 'round')} of draws had divergences, and {'was' if rounds == 1 else 'were'} discarded "
            f"and repeated in smaller steps (target_accept = {(draws.sampler or {})['target_accept']})."
        )
    if draws.seed is not None and (steps := np.mean(draws.statistics.get("n_steps", 0))) > _MANY_STEPS:
        found.append(
            f"A draw took {steps:.0f} gradients, where a posterior that is close to normal takes 3 to 15. The data may "
            "say little about some coefficients: smooth more, use a smaller basis, or leave out rarely answered items."
        )
    if draws.clipped:
        found.append(
            f"In {how_many(draws.clipped, 'direction')} the log-posterior is flat or convex at the estimate, so its "
            "curvature was clipped for the Laplace draws. Intervals that rest on those may be too narrow; the "
            "posterior does not need the approximation."
        )
    return found


def shortcuts(fit: Estimated) -> list[str]:
    estimate, found = fit._estimate, []
    if estimate.subsample:
        tasks = (
            "The smoothing was chosen, and the starts were tried,"
            if fit._chosen_smoothing
            else "The starts were tried"
        )
        found.append(f"{tasks} on a random {estimate.subsample:,} persons. The estimate uses all.")
    if estimate.skipped_starts:
        found.append(
            f"The first {sum(estimate.starts)} starts agreed, so {estimate.skipped_starts} more were left out."
        )
    return found


def interval_note(structure: Structure, draws: Draws | None) -> str:
    """Why the intervals of eta2 and of the curves are known not to cover, or nothing."""
    if draws is None or draws.retired_prior or structure.scale == "normal" or not structure.smoothed_roles:
        return ""
    return (
        "On the uniform scale the intervals of eta2 and of the curves repeat the smoothing's bias, and cover "
        'the truth far less often than they state. Use scale="normal" for intervals that cover.'
    )


def lines(fit: Estimated) -> list[str]:
    """The text of a fit's repr."""
    draws = f", {fit.n_draws:,} draws" if fit.n_draws else ""
    found = [f"{METHOD_NAMES[fit.method]}{draws}: {'converged' if converged(fit) else 'NOT CONVERGED'}"]
    found += [fit.model._lines(fit._structure)[0], f"Penalized log-likelihood {fit.penalized_loglik:.2f}"]
    if fit.smoothing:
        found.append(
            "Smoothing: " + ", ".join(f"{part} {value:.3g}" for part, value in fit.smoothing.items())
        )
    if fit._structure.is_joint:
        estimate, lower, upper = fit.eta2()
        found.append(
            f"eta2 {estimate:.3f}" + (f", 90% interval [{lower:.3f}, {upper:.3f}]" if fit.n_draws else "")
        )
    if Anchors.of(fit._structure):
        point, structure = fit._ensemble.point, fit._structure
        each = ((own.name, *structure.location(point, own.axis)) for own in structure.factors)
        found.append(
            "Population: " + ", ".join(f"{name} {mean:z.2f} (SD {sd:.2f})" for name, mean, sd in each)
        )
    return found + list(dict.fromkeys(problems(fit._estimate, fit._draws) + notes(fit) + shortcuts(fit)))


def summary(fit: Estimated, level: float) -> pd.DataFrame:
    rows: dict[str, Any] = {}
    if fit._structure.is_joint:
        rows |= {"eta2": fit.eta2(level), "correlation": fit.correlation(level)}
    for pair in fit.domains(level).itertuples() if fit.data.domains else ():
        rows[f"correlation_{pair.first}_{pair.second}"] = pair.estimate, pair.lower, pair.upper
    plain = {f"reliability_{name}": value for name, value in fit.reliability().items()}
    if fit.data.response_items:
        plain |= {f"precision_{name}": value for name, value in fit.precision()["mean"].items()}
    plain |= {"loglik": fit.loglik, "penalized_loglik": fit.penalized_loglik}
    plain |= {f"smoothing_{part}": value for part, value in fit.smoothing.items()}
    rows |= {name: [value, np.nan, np.nan] for name, value in plain.items()}
    table = pd.DataFrame([list(row) for row in rows.values()], list(rows), BOUNDS)
    table = table.assign(converged=converged(fit)).rename_axis("quantity")
    remarks = (
        np.where(table.index.str.startswith("reliability"), " ".join(fit._order_warnings), ""),
        np.where(table.index == "eta2", fit._support_note, ""),
        np.where(table["lower"].notna(), fit._interval_note, ""),
    )
    note = [" ".join(filter(None, own)) for own in zip(*remarks, strict=True)]
    return table.assign(note=note) if any(note) else table


def optima(estimate: Estimate) -> pd.DataFrame:
    joint = estimate.structure.is_joint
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
    nodes = {
        f"{factor.name}_nodes": len(factor.rule)
        for factor in structure.factors
        if factor not in structure.specific_factors
    }
    if structure.time_names and structure.family["times"] == "spline":
        nodes["time_points"] = len(structure.items[0].outcomes.values)
    return {**nodes, "errors": estimate.quadrature_errors}


def _fixed_smoothing(fit: Estimated) -> list[str]:
    """What keeps a fixed smoothing parameter although a hyperprior was asked for."""
    spec = fit.model._spec
    found = (
        "the copula" if family.role == "copula" else f"the monotone {family.role}"
        for family in fit._structure.families
        if spec.smoothing.get(family.role) == "bayes" and family.penalties
        if not isinstance(family, Items) or family.nonnegative.any()
    )
    return list(dict.fromkeys(found))


def _failures(draws: Draws) -> str:
    total = draws.failed + draws.coefficients.shape[1]
    return f"{draws.failed} of {total} bootstrap refits did not converge and are left out."
