"""The three questions, answered in plain sentences."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bayes_spfa._fit import Fit
from bayes_spfa._report.evidence import REACH, THRESHOLD, Evidence

NO_INTERVALS = "A penalized fit has no intervals and so flags nothing"
#: Words for η², by its least value. They are the usual ones for correlations of 0.5, 0.3 and 0.1.
_STRENGTHS = ((0.25, "Strongly"), (0.09, "Moderately"), (0.01, "Weakly"), (-1.0, "Hardly at all"))
#: In SDs of ability: a rise or fall of its mean below this is not described.
_NOTICEABLE = 0.2


@dataclass(frozen=True)
class Answer:
    question: str
    verdict: str
    details: list[str]


def answers(evidence: Evidence) -> list[Answer]:
    fit = evidence.fit
    lacking = "responses" if fit.data.time_items else "times"
    unknown = f"This fit cannot say: it has no {lacking}."
    association = _association(fit) if evidence.joint else [unknown]
    precision = _precision(fit) if evidence.joint else [unknown, _lone_reliability(fit)]
    found = {
        "Does a simple structure hold?": _structure(evidence),
        "How strongly are ability and slowness related?": association,
        "How much do the times add to precision?": precision,
    }
    return [Answer(question, verdict, details) for question, (verdict, *details) in found.items()]


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _structure(evidence: Evidence) -> list[str]:
    pairs, flagged, fit = evidence.pairs, len(evidence.flagged), evidence.fit
    if pairs.empty:
        return ["This fit cannot say: no two variables have enough persons in common."]
    large, worst = int((pairs["residual"].abs() > THRESHOLD).sum()), pairs.iloc[0]
    among = f"Of {counted(len(pairs), 'pair')} of variables,"
    if not fit.n_draws:
        found = [
            "It looks so, but this is untested." if not large else "This is untested.",
            f"{NO_INTERVALS}. {among} {large or 'none'} left a residual correlation beyond ±{THRESHOLD}.",
        ]
    elif flagged:
        found = [
            "Not entirely.",
            f"{among} {flagged:,} {'is' if flagged == 1 else 'are'} flagged: the 90% interval of the residual "
            f"correlation lies wholly beyond ±{THRESHOLD}.",
        ]
    elif large:
        found = [
            "No pair of variables clearly contradicts it.",
            f"{among} none is flagged. {large:,} left a residual correlation beyond ±{THRESHOLD}, but with a "
            "90% interval that reaches back inside.",
        ]
    else:
        found = [
            "Yes, as far as correlations can tell.",
            f"{among} none is flagged or leaves a residual correlation beyond ±{THRESHOLD}.",
        ]
    found.append(
        f"The largest residual is {worst['residual']:+.2f}, for {worst['first']} with {worst['second']} "
        f"({worst['persons']:,} persons)."
    )
    if evidence.untested_pairs:
        found.append(
            f"Too little data is shared to judge a further {counted(evidence.untested_pairs, 'pair')}."
        )
    if "nonlinear" in evidence.checks:
        tests, flags = evidence.check_counts.loc["nonlinear"]
        found.append(
            f"The check for nonlinear dependence flags {flags:,} of {counted(tests, 'pair')}, where chance alone "
            f"would flag about {tests / 100:.0f}."
        )
    return found


def _association(fit: Fit) -> list[str]:
    (eta2, lower, upper), correlation = fit.eta2(), fit.correlation()["estimate"]
    strength = next(word for least, word in _STRENGTHS if eta2 >= least)
    interval = f", 90% interval {lower:.3f} to {upper:.3f}" if fit.n_draws else ""
    found = [
        f"{strength}: slowness explains {eta2:.0%} of the variance of ability.",
        f"That is η² = {eta2:.3f}{interval}.",
    ]
    if fit.model.settings["family"]["latent"] == "normal":
        return [*found, f"This model allows only a straight line, with a correlation of {correlation:+.2f}."]
    line = f"A straight line (correlation {correlation:+.2f}) would explain {correlation**2:.0%}."
    return [*found, line, _shape(fit)]


def _shape(fit: Fit) -> str:
    grid = np.linspace(-REACH, REACH, 41)
    means = fit.ability_given_slowness(grid)["estimate"].to_numpy()
    fast, slow, top, bottom = means[0], means[-1], means.argmax(), means.argmin()
    ends = f"{fast:+.1f} among the fast (slowness −{REACH:g}) and {slow:+.1f} among the slow (+{REACH:g})"
    if means[top] - max(fast, slow) > _NOTICEABLE:
        return f"Mean ability peaks at {means[top]:+.1f} near slowness {grid[top]:+.1f}; it is {ends}."
    if min(fast, slow) - means[bottom] > _NOTICEABLE:
        return f"Mean ability dips to {means[bottom]:+.1f} near slowness {grid[bottom]:+.1f}; it is {ends}."
    return f"Mean ability is {ends}."


def _precision(fit: Fit) -> list[str]:
    alone, both = fit.precision().loc[["responses_only", "with_times"], "mean"]
    reliability, gain = fit.reliability(), round(100 * (both / alone - 1))
    gains = fit.precision_by_quintile().loc["slowness", "gain_percent"]
    fifths = {1: "fastest", 2: "second fastest", 3: "middle", 4: "second slowest", 5: "slowest"}
    found = [
        f"They raise the mean precision of ability scores by {gain}%."
        if gain > 0
        else "Nothing, on average.",
        f"Mean precision (1 / variance) goes from {alone:.2f} with responses alone to {both:.2f} with times, and "
        f"reliability from {reliability['ability_responses_only']:.2f} to {reliability['ability']:.2f}.",
    ]
    if round(gains.min()) != round(gains.max()):
        found.append(
            f"The change runs from {round(gains.min()):+}% in the {fifths[gains.idxmin()]} fifth of persons to "
            f"{round(gains.max()):+}% in the {fifths[gains.idxmax()]} fifth."
        )
    return found


def _lone_reliability(fit: Fit) -> str:
    factor = "slowness" if fit.data.time_items else "ability"
    return f"Its {factor} scores have a reliability of {fit.reliability()[factor]:.2f}."
