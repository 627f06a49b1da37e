"""The main questions, answered in plain sentences."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.stats import pearsonr

from bayes_spfa._analysis.checks.residuals import THRESHOLD
from bayes_spfa._data.labels import how_many, listing
from bayes_spfa._families import SLOWNESS
from bayes_spfa._report.evidence import Evidence
from bayes_spfa._results import Fitted
from bayes_spfa._view.ensemble import BOUNDS, LEVEL

#: Words for η², by its least value. They are the usual ones for correlations of 0.5, 0.3 and 0.1.
_STRENGTHS = ((0.25, "Strongly"), (0.09, "Moderately"), (0.01, "Weakly"), (-1.0, "Hardly at all"))
#: In SDs of ability: a rise or fall of its mean below this is not described.
_NOTICEABLE = 0.2
#: The mean is described within so many SDs of slowness.
REACH = 2.0
#: What it means if the loadings on pacing rise, or fall, with a property of the items. It is said at this level.
_PATTERNS = {
    "difficulty": (
        "be quick on easy items and dwell on hard ones",
        "dwell on easy items and be quick on hard ones",
    ),
    "position": (
        "spend more time on the later columns' items",
        "spend more time on the earlier columns' items",
    ),
}
_PATTERN_LEVEL = 0.05


@dataclass(frozen=True)
class Answer:
    question: str
    verdict: str
    details: list[str]


def answers(evidence: Evidence) -> list[Answer]:
    fit = evidence.fit
    lacking = "responses" if fit.data.time_items else "times"
    lacking = "person with both responses and times" if fit._structure.is_joint else lacking
    unknown = f"This fit cannot say: it has no {lacking}."
    association = _association(fit) if evidence.joint else [unknown]
    precision = _precision(fit) if evidence.joint else [unknown, _lone_reliability(fit)]
    by_question = {
        "Does a simple structure hold?": _structure(evidence),
        "How strongly are ability and slowness related?": association,
        "How much do the times add to precision?": precision,
    }
    if fit.data.domains:
        by_question = {
            "How closely do the domains go together?": _domains(fit),
            "Do the subscores add anything to the general score?": _subscores(fit),
        } | by_question
    if fit.data.item_features is not None:
        by_question["How much do the items' features explain?"] = _features(fit)
    if fit.pacing:
        by_question["Do persons differ in where they spend their time?"] = _pacing(evidence)
    return [Answer(question, verdict, details) for question, (verdict, *details) in by_question.items()]


def _features(fit: Fitted) -> list[str]:
    table = fit.item_regression().dropna(subset="explained").drop_duplicates("parameter")
    if table.empty:
        return ["This fit cannot say: it has too few items."]
    shares = [
        f"{row.explained:.0%} for {row.parameter.replace('_', ' ')} ({row.explained_lower:.0%} to "
        f"{row.explained_upper:.0%})"
        for row in table.itertuples()
    ]
    return [
        f"Of the variance among items, {', '.join(shares)}.",
        f"The brackets hold {LEVEL:.0%} intervals. The rest is each item's own, and only answers to it can show it. "
        "fit.predict_items(table) predicts items that nobody has taken.",
    ]


def _domains(fit: Fitted) -> list[str]:
    if (table := fit.domains().dropna(subset="estimate")).empty:
        return ["This fit cannot say: nobody took two domains."]
    low, high = (table.loc[row] for row in (table["estimate"].idxmin(), table["estimate"].idxmax()))
    if len(table) == 1:
        sentences = [
            f"The abilities in {low['first']} and {low['second']} correlate {low['estimate']:.2f}.",
            f"That is free of measurement error; its 90% interval is {low['lower']:.3f} to {low['upper']:.3f}."
            if np.isfinite(low["lower"])
            else "That is free of measurement error.",
        ]
    else:
        sentences = [
            f"Their abilities correlate from {low['estimate']:.2f} to {high['estimate']:.2f}.",
            f"The lowest is {low['first']} with {low['second']}, and the highest {high['first']} with "
            f"{high['second']}. These are free of measurement error.",
        ]
    if not (gaps := (table["pairwise"] - table["estimate"]).abs().dropna()).size:
        return [*sentences, "But too few persons took two domains for the responses to show that."]
    worst = table.loc[gaps.idxmax()]
    verdict = (
        f"One general ability does not fit the correlations of {how_many(int(table['flagged'].sum()), 'pair')}."
        if table["flagged"].any()
        else "One general ability fits the pairs' correlations"
        + (", as it nearly must with fewer than four domains." if len(fit.data.domains) < 4 else ".")
    )
    return [
        *sentences,
        verdict,
        f"By themselves {worst['first']} and {worst['second']} give {_signed(worst['pairwise'], 2)}, where the "
        f"model has {_signed(worst['estimate'], 2)}"
        + ("." if len(table) == 1 else "; no pair differs more."),
    ]


def _subscores(fit: Fitted) -> list[str]:
    table = fit.subscores()
    worth = list(table["domain"][table["adds_value"]])
    verdict = (
        "Yes, all do." if len(worth) == len(table) else f"Only for {listing(worth)}." if worth else "No."
    )
    shares = (
        f"{row.domain} {row.prmse_own:.1%} against {row.prmse_general:.1%}" for row in table.itertuples()
    )
    return [
        verdict,
        "By Haberman's (2008) rule a subscore adds value if the domain's own responses predict more of its ability's "
        f"variance than the general score does: {'; '.join(shares)}.",
        "The domains' scores in this fit use all responses, and predict "
        f"{' to '.join(dict.fromkeys(map(_share, table['prmse_all'].agg(['min', 'max']))))}.",
        "Below, ability is the general one, except along the responses' curves.",
    ]


def _structure(evidence: Evidence) -> list[str]:
    if evidence.pairs.empty:
        return ["This fit cannot say: no two variables have enough persons in common."]
    (verdict, reason), worst = _correlations(evidence), evidence.pairs.iloc[0]
    if evidence.flagged.empty and "nonlinear" in evidence.failed_checks.index:
        verdict = "For linear correlations, yes; but some nonlinear dependence remains."
    sentences = [
        verdict,
        reason,
        f"The largest residual is {_signed(worst['residual'], 2)}, for {worst['first']} with "
        f"{worst['second']} ({worst['n']:,} persons).",
    ]
    if evidence.untested_pairs:
        sentences.append(
            f"Too little data is shared to judge {how_many(evidence.untested_pairs, 'other pair')}."
        )
    if bare := int(evidence.pairs["lower"].isna().sum()):
        sentences.append(f"No interval could be sentences for {how_many(bare, 'pair')}, so no flag either.")
    if "nonlinear" in evidence.checks:
        tests, flags = evidence.check_counts.loc["nonlinear"]
        sentences.append(
            f"The check for nonlinear dependence flags {flags:,} of {how_many(tests, 'pair')}; chance alone "
            "flags up to one in a hundred."
        )
    return sentences


def _correlations(evidence: Evidence) -> tuple[str, str]:
    """What the residual correlations say, and why."""
    flagged, large = len(evidence.flagged), int((evidence.pairs["residual"].abs() > THRESHOLD).sum())
    among, beyond = f"Of {how_many(len(evidence.pairs), 'pair')} of variables,", f"beyond ±{THRESHOLD}"
    leave = f"{large or 'none'} {'leave' if large > 1 else 'leaves'} a residual correlation {beyond}"
    if flagged:
        return "Not entirely.", (
            f"{among} {flagged:,} {'is' if flagged == 1 else 'are'} flagged: the 90% interval of the "
            f"residual correlation lies wholly {beyond}."
        )
    if large:
        return "No pair of variables clearly contradicts it.", (
            f"{among} {leave}, but none is flagged: no 90% interval lies wholly beyond that."
        )
    return "Yes, as far as correlations can tell.", f"{among} {leave}, and none is flagged."


def _association(fit: Fitted) -> list[str]:
    eta2, lower, upper, p_value = fit.eta2().reindex([*BOUNDS, "p_value"])
    correlation = fit.correlation()["estimate"]
    interval = f", 90% interval {lower:.3f} to {upper:.3f}" if fit.n_draws else ""
    support = fit._support
    verdict = (
        f"Far less than the model says: its η² is {eta2:.2f}, but the observed mean log time supports only about "
        f"{support.supported:.2f}."
        if support.falls_short and not p_value > 1 - LEVEL
        else _strength(eta2, lower, upper, p_value)
    )
    test = f"; against no relation, p {'< 0.001' if p_value < 0.001 else f'= {p_value:.3f}'}" * bool(
        p_value >= 0
    )
    sentences = [verdict, f"The model gives η² = {eta2:.3f}{interval}{test}."]
    sentences += [fit._interval_note] * bool(fit._interval_note)
    if np.isfinite(support.observed):
        sentences.append(
            f"In the data, mean log time explains {_share(support.observed)} of the variance of the score; "
            f"allowing for the errors in both, the model expects {_share(support.expected)}."
        )
    if support.falls_short:
        sentences.append("So slowness stands for more than speed here, and what follows is the model's view.")
    if fit.model.settings["family"]["latent"] == "normal":
        return [
            *sentences,
            f"This model allows only a straight line (correlation {_signed(correlation, 2)}).",
        ]
    line = f"A straight line (correlation {_signed(correlation, 2)}) would explain {_share(correlation**2)}."
    return sentences if p_value > 1 - LEVEL else [*sentences, line, _shape(fit)]


def _strength(eta2: float, lower: float, upper: float, p_value: float) -> str:
    """The words span the interval. Without one there are none."""
    if p_value > 1 - LEVEL:
        most = f", though slowness may explain up to {_share(upper)} of the variance of ability" * bool(
            upper >= 0.01
        )
        return f"The data show no relation{most}."
    share = f"slowness explains {_share(eta2)} of the variance of ability."
    if np.isnan(lower):
        return f"They are related: {share} A fit with draws says how sure that figure is."
    words = dict.fromkeys(next(word for least, word in _STRENGTHS if end >= least) for end in (lower, upper))
    return f"{' to '.join(words).capitalize()}: {share}"


def _shape(fit: Fitted) -> str:
    grid = np.linspace(*fit._span(REACH, SLOWNESS), 41)
    means = fit.ability_given_slowness(grid)["estimate"].to_numpy()
    fast, slow, top, low = means[0], means[-1], means.argmax(), means.argmin()
    ends = f"{_signed(fast)} among the fast (slowness {_short(grid[0])}) and {_signed(slow)} among the slow"
    ends += f" ({_short(grid[-1])})"
    if means[top] - max(fast, slow) > _NOTICEABLE:
        return (
            f"Mean ability peaks at {_signed(means[top])} near slowness {_signed(grid[top])}; it is {ends}."
        )
    if min(fast, slow) - means[low] > _NOTICEABLE:
        return f"Mean ability dips to {_signed(means[low])} near slowness {_signed(grid[low])}; it is {ends}."
    return f"Mean ability is {ends}."


def _short(value: float) -> str:
    return f"{value:+.2g}".replace("-", "−")


def _pacing(evidence: Evidence) -> list[str]:
    fit = evidence.fit
    table = fit._loading_table(LEVEL)
    loadings = table["estimate"]
    sentences = [
        "Yes: besides slowness, the times have a second factor, pacing."
        if fit.model.settings["pacing"] == "auto"
        else "The model was told to assume so: besides slowness, its times have a second factor, pacing.",
        f"At the same overall speed, a person who is one SD higher in pacing spends {np.expm1(loadings.max()):.0%} "
        f"more time on item {loadings.idxmax()}, and {-np.expm1(loadings.min()):.0%} less on item "
        f"{loadings.idxmin()}.",
    ]
    for column, (positive, negative) in _PATTERNS.items():
        known = table[["estimate", column]].dropna()
        if len(known) > 3 and np.ptp(known[column]) > 0:
            correlation, p_value = pearsonr(known["estimate"], known[column])
            if p_value < _PATTERN_LEVEL:
                pattern = positive if correlation > 0 else negative
                sentences.append(
                    f"Such a person tends to {pattern} (correlation over items {_signed(correlation, 2)})."
                )
    if evidence.joint:
        shares = fit.variance_explained().set_index("source")["estimate"]
        sentences += [
            f"Pacing explains {_share(shares['pacing'])} of the variance of ability, and slowness "
            f"{_share(shares['slowness'])}; the two overlap. Neither is measured exactly, and a person's own times "
            f"predict {_share(shares['times'])}.",
            "So the score ability depends on a person's times. Decisions on persons should use "
            "ability_responses_only, which does not.",
        ]
    return sentences


def _precision(fit: Fitted) -> list[str]:
    alone, both = fit.precision().loc[["responses_only", "with_times"], "mean"]
    before, after = fit.reliability()[["ability_responses_only", "ability"]]
    gain = round(100 * (both / alone - 1))
    gains = fit.precision_by_quintile().loc["slowness", "gain_percent"]
    fifths = {1: "fastest", 2: "second fastest", 3: "middle", 4: "second slowest", 5: "slowest"}
    sentences = [
        f"They raise the mean precision of ability scores by {gain}%."
        if gain > 0
        else "Next to nothing, on average.",
        f"Mean precision (1 / variance) goes from {alone:.2f} with responses alone to {both:.2f} with "
        f"times, and reliability from {before:.3f} to {after:.3f}.",
    ]
    if round(gains.min()) != round(gains.max()):
        sentences.append(
            f"The change runs from {_signed(gains.min(), 0)}% in the {fifths[gains.idxmin()]} fifth "
            f"of persons to {_signed(gains.max(), 0)}% in the {fifths[gains.idxmax()]} fifth."
        )
    return sentences


def _lone_reliability(fit: Fitted) -> str:
    factor = "slowness" if fit.data.time_items else "ability"
    return f"Its {factor} scores have a reliability of {fit.reliability()[factor]:.2f}."


def _share(value: float) -> str:
    return f"{value:.0%}" if value >= 0.01 else "under 1%"


def _signed(value: float, digits: int = 1) -> str:
    return f"{value:+z.{digits}f}".replace("-", "−")
