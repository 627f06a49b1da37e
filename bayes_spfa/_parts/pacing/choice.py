"""Whether a model gets the factor pacing, and which dimension of the times that takes.

1. Take the `RoughFit`, which has any dependence of the times on their answers. Go on if its residuals show a further
   dimension.
2. Fit it roughly from the residuals' relation to the score or, if that is too weak to point the way, from their
   largest dimension.
3. The loadings are centred over all times, but need not be within each booklet. So pacing can become the speed, with
   a sign that changes from booklet to booklet. If slowness has lost the mean time so, centre them in every booklet.
4. A test may have larger dimensions that have little to do with ability, such as the speed in one cluster of items.
   If pacing took one, or a blend, slowness would go on absorbing the rest, and η² with it. So if the residuals are
   still related to the score, or slowness follows the mean time less well than before, set those rivals aside and fit
   again. Keep that fit if it mends either.

The rough fits have fixed smoothing parameters, so the outcome depends on the data and the families alone.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from bayes_spfa._basics.errors import InputError
from bayes_spfa._basics.types import Array
from bayes_spfa._execution.checkpoint import Result
from bayes_spfa._families import SLOWNESS, TIMES
from bayes_spfa._families.base import DEPENDENCE
from bayes_spfa._likelihood import Sample
from bayes_spfa._parts.pacing.families import PACING, Learnt
from bayes_spfa._parts.pacing.part import Pacing, pacing_of
from bayes_spfa._parts.search.dimensions import Relation, Residuals, booklet_contrasts, twins
from bayes_spfa._parts.search.rough import RoughFit, at_one_strength
from bayes_spfa._pml import refinement
from bayes_spfa._pml.em import Ascent
from bayes_spfa._pml.estimate import Estimate
from bayes_spfa._pml.marginal import FIRST_STRENGTH
from bayes_spfa._pml.subsample import subsample, without_outliers
from bayes_spfa._structure import Structure

#: The tolerance and the most iterations of a rough fit with pacing, which can pause at a saddle between dimensions.
_ROUGH_PACED = 1e-3, 200
#: Its n λ, which is about what gets chosen, so that the final fit keeps its dimension.
_PACED_STRENGTH = 0.3
#: Rivals are set aside if at most this share of the residuals' relation to the score is then left, and slowness loses
#: at most so much of its correlation with the mean time; or if no more is left, and that correlation rises by so much.
_MOST_LEFT, _SLACK, _LEAST_RISE = 0.5, 0.03, 0.01
#: Slowness has lost the mean time if it keeps less than this share of the correlation that it has without pacing.
_LEAST_KEPT = 0.8
#: At the start, the least that the squared loadings sum to, and atanh ρ.
_LEAST_START, _LINK = 0.5, 0.8
_FOR_TWINS = "Leave one out with drop_times, or join the items with testlets."


class _PacedFit(NamedTuple):
    left: float  # `Relation.excess`
    agreement: float  # `Residuals.agreement`
    learnt: Learnt

    def improves_on(self, other: _PacedFit) -> bool:
        leaves_less = self.left < _MOST_LEFT * other.left and self.agreement > other.agreement - _SLACK
        return leaves_less or (self.left <= other.left and self.agreement > other.agreement + _LEAST_RISE)


def with_pacing(rough: RoughFit, *, always: bool) -> Structure:
    """The model with pacing, if the times show it or ``always``; otherwise the model as it is."""
    structure = rough.model
    if (same := twins(structure, rough.sample)) and always:
        raise InputError(
            f"The times of {same[0]!r} and {same[1]!r} are nearly the same, and pacing would be just that pair. "
            f"{_FOR_TWINS}"
        )
    state = {} if same else rough.looked_for("pacing", partial(_search, rough, always), always)
    return structure.with_part(Pacing.restored(state, structure)) if state else structure


def with_anchored_pacing(rough: RoughFit) -> Structure:
    """The anchors tell which dimension it is. The other times start without a loading."""
    structure, plain, coefficients, sample = rough.model, rough.structure, rough.coefficients, rough.sample
    nothing = np.zeros((1, len(structure.time_names)))
    learnt = _learnt(plain, coefficients, sample, nothing[0], _LINK, nothing[:0])
    anchors = plain.anchored(TIMES)
    for name, place in zip(structure.time_names, structure.sorted_times, strict=True):
        if name in anchors:
            learnt.loadings[place], learnt.mean[place], learnt.sd[place] = anchors[name].pacing
    return structure.with_part(Pacing(learnt))


def _search(rough: RoughFit, always: bool) -> Result:
    """The fields of `Learnt`, or nothing."""
    plain, sample, residuals = rough.structure, rough.sample, rough.residuals  # 1
    if not ((dimension := residuals.within_groups().dimension()).is_shown or always):
        return {}
    relation = residuals.relation()
    start, levels = _start(dimension.loadings, relation), np.zeros((0, len(plain.time_names)))
    best = _paced_fit(rough, start, levels)  # 2
    if best.agreement < _LEAST_KEPT * residuals.agreement and len(blocks := booklet_contrasts(sample)):  # 3
        known = _learnt(plain, rough.coefficients, sample, start, _LINK, levels)
        levels = blocks * (known.share * known.effect * known.sd)[plain.sorted_times]
        best = _paced_fit(rough, start, levels)
    may_improve = best.left or best.agreement < residuals.agreement - _LEAST_RISE  # 4
    if may_improve and relation.points_the_way and len(rivals := residuals.rivals_of(relation.correlations)):
        other = _paced_fit(rough, start, np.vstack([levels, rivals]))
        best = other if other.improves_on(best) else best
    return {name: np.asarray(values) for name, values in best.learnt._asdict().items()}


def note_on_twins(structure: Structure, sample: Sample) -> str:
    """Why `with_pacing` did not look for it, if that is so."""
    if structure.tilting or not (same := twins(structure, without_outliers(subsample(sample), structure))):
        return ""
    return (
        f"The times of {same[0]!r} and {same[1]!r} are nearly the same, so the fit has no pacing, and its eta2 may be "
        f"too high. {_FOR_TWINS}"
    )


def _paced_fit(rough: RoughFit, loadings: Array, avoided: Array) -> _PacedFit:
    plain, coefficients, sample = rough.structure, rough.coefficients, rough.sample
    paced = plain.with_part(Pacing(_learnt(plain, coefficients, sample, loadings, _LINK, avoided)))
    paced = refinement.rough(refinement.first_guess(paced, sample)) if rough.auto_quadrature else paced
    objective = at_one_strength(paced, sample, _PACED_STRENGTH)
    objective = objective.with_smoothing(dict.fromkeys(DEPENDENCE, FIRST_STRENGTH / sample.n))
    ascent = Ascent(objective, paced.carried_over(plain, coefficients))
    fitted = ascent.climb(*_ROUGH_PACED).point.coefficients
    link, residuals = pacing_of(paced).atanh_correlation(fitted), Residuals.of(paced, fitted, sample)
    loadings = (
        np.copysign(1, link) * paced.of_family(pacing_of(paced).loadings, fitted)[0, paced.sorted_times]
    )
    learnt = _learnt(paced, fitted, sample, loadings, abs(link), avoided)
    return _PacedFit(residuals.relation().excess, residuals.agreement, learnt)


def rising_with_ability(estimate: Estimate) -> Estimate:
    """The same fit, with pacing reversed if it has come to fall with ability."""
    structure, factor = estimate.structure, pacing_of(estimate.structure)
    if not factor or factor.is_anchored or factor.atanh_correlation(estimate.best.coefficients) >= 0:
        return estimate
    optima = []
    for optimum in estimate.optima:
        multipliers = tuple(-value if k == PACING else value for k, value in enumerate(optimum.multipliers))
        optima.append(
            replace(optimum, coefficients=factor.reversed(optimum.coefficients), multipliers=multipliers)
        )
    learnt = factor.loadings.learnt
    reversed_part = Pacing(learnt._replace(loadings=-learnt.loadings, link=-learnt.link))
    return replace(estimate, structure=structure.with_part(reversed_part), optima=tuple(optima))


def _start(largest: Array, relation: Relation) -> Array:
    """Loadings that rise with ability; or without one, with the time that has the largest loading."""
    related = relation.correlations
    if relation.points_the_way:
        return related / np.tanh(_LINK)
    if not largest.any():
        largest = np.cos(np.pi * np.arange(len(largest)))
    sign = np.copysign(1, largest @ related if related.any() else largest[np.abs(largest).argmax()])
    return sign * largest * max(1, _LEAST_START**0.5 / np.linalg.norm(largest))


def _learnt(
    structure: Structure, coefficients: Array, sample: Sample, loadings: Array, link: float, avoided: Array
) -> Learnt:
    """The times' moments under a fit, at pacing 0. The loadings and the avoided dimensions are in the data's order."""
    rule, moments = structure.grid[SLOWNESS], np.empty((3, len(structure.time_names)))
    for family, values in structure.items_of(coefficients, TIMES):
        chances, places = family.probabilities(values, rule), family.outcomes.values
        means = places @ chances
        apart = chances * (places[:, None] - means[:, None]) @ rule.masses
        with_logs = (apart * structure.outcome_scores(family)).sum(axis=1)
        moments[:, structure.positions(family)] = means @ rule.masses, np.sqrt(apart @ places), with_logs
    mean, sd, with_logs = moments
    share = np.bincount(sample.times.variable, sample.weights[sample.times.person], len(mean)) / sample.n
    effect = np.log(10) * np.array(structure.decades) * with_logs / sd
    order = np.argsort(structure.sorted_times)
    return Learnt(
        mean[order], sd[order], share[order], effect[order], loadings[order], link, avoided[:, order]
    )
