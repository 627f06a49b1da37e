"""What ``rapid`` sets aside: a table by item, and the words for the data report and the fit's."""

from __future__ import annotations

import numpy as np
import pandas as pd

from bayes_spfa._data.cells import RAPID, SHORT, UNANSWERED
from bayes_spfa._data.contents import Contents, effort_counts, every_response, every_time
from bayes_spfa._data.labels import how_many, listing
from bayes_spfa._data.report import Notes

#: Guessing between two options is right half the time, where attempts are right about two times in three.
_GUESSING_SHARE = 0.75
#: By so many SEs the marked answers must be better than that to be doubted.
_ERRORS_OF_ALL, _ERRORS_OF_ONE = 2, 3
_USUAL_CAP = 10  # seconds
_KEEP = ' To fit every cell, set rapid = "none".'


def describe_rapid(data: Contents) -> pd.DataFrame:
    """A row for each response, and for each time without one. An accuracy is the mean share of the top score."""
    recipe, answers, rows = data.recipe, every_response(data), []
    guessed = answers.marked(RAPID)
    for response, cells in zip(recipe.responses, answers.places(), strict=True):
        shares = (np.array(response.scores) - min(response.scores)) / (np.ptp(response.scores) or 1)
        scores, is_guess = shares[answers.value[cells].astype(int)], guessed[cells]
        accuracies = [part.mean() if len(part) else np.nan for part in (scores[is_guess], scores[~is_guess])]
        rows.append([is_guess.sum(), *accuracies, len(cells)])
    names, timed = [response.name for response in recipe.responses], [time.name for time in recipe.times]
    table = pd.DataFrame(rows, names, ["n_rapid", "accuracy_rapid", "accuracy_others", "n"], dtype=float)
    table = table.reindex(pd.Index(dict.fromkeys(names + timed), name="item"))
    screens = {item.name: item.screen for item in recipe.items}
    seconds = [recipe.rapid_seconds.get(screens.get(name) or name, np.nan) for name in table.index]
    table.insert(0, "threshold_seconds", seconds)
    # The times set aside that are no guesses: those whose answer stays, and those that had none.
    times = data._short_times or data.times.select(np.zeros(len(data.times.value), dtype=bool))
    skipped = times.marked(UNANSWERED)
    for kind, marked in (("short", times.marked(SHORT) & ~skipped), ("skip", skipped)):
        if (thresholds := getattr(recipe.thresholds, kind)) or marked.any():
            table[f"{kind}_seconds"] = pd.Series(thresholds, dtype=float)
            table[f"n_{kind}"] = pd.Series(np.bincount(times.variable[marked], minlength=len(timed)), timed)
    counts = table.columns.intersection(["n_rapid", "n", "n_short", "n_skip"])
    return table.fillna(dict.fromkeys(counts, 0)).astype(dict.fromkeys(counts, "int64"))


def notes_on_rapid(data: Contents, *, fitting: bool, warning: bool = False) -> Notes:
    """A line for guesses and one for other times, of which the first may warn. Given thresholds are judged."""
    thresholds, is_auto, notes = data.recipe.thresholds, data.recipe.spec.rapid == "auto", Notes()
    if not thresholds.exist or thresholds.only_mark:
        return notes
    table, advice = describe_rapid(data), _KEEP * (fitting and is_auto)
    _note_guesses(data, table, notes, advice, judged=fitting and not is_auto, warning=warning)
    short, skipped = (np.sum(table.get(column, 0)) for column in ("n_short", "n_skip"))
    total = len(data.times.value) + (len(data._short_times.value) if data._short_times else 0)
    sentences = []
    if short:
        sentences.append(
            f"{_set_aside(short, total, 'time')} as too short, under {_span(thresholds.short)}: such times are often "
            "skips, or are far more than the others account for, as when a clock holds a last visit. Their answers are "
            "kept."
        )
    if skipped:
        span = _span(thresholds.rapid | thresholds.short | thresholds.skip)
        sentences.append(
            f"{_set_aside(skipped, total, 'time')} as quick skips, under {span} and with no answer. An omission that "
            "is scored as wrong stays wrong."
        )
    notes.add("short_times", "", short + skipped, " ".join(sentences) + advice, warning=warning and not notes)
    return notes


def _note_guesses(
    data: Contents, table: pd.DataFrame, notes: Notes, advice: str, *, judged: bool, warning: bool
) -> None:
    recipe, answers = data.recipe, every_response(data)
    if not (count := int(table["n_rapid"].sum())):
        quick = data._short_times.marked(RAPID).sum() if data._short_times and not recipe.responses else 0
        notes.add("rapid", "", quick, f"Set aside as rapid: {how_many(quick, 'time')}.")
        if judged and not quick:
            notes.add("rapid", "", 1, "No answer is fast enough to be marked as a rapid guess.")
        return
    table = table.dropna(subset=["accuracy_rapid", "accuracy_others"])
    persons = how_many(len(np.unique(answers.person[answers.marked(RAPID)])), "person")
    message = _set_aside(count, len(answers.value), "answer", f" of {persons}")
    message += f" as rapid, under {_span(recipe.rapid_seconds)}. {_accuracies(table)}"
    if advice:
        message += " They say nothing of the person's other answers, and so are taken for guesses."
    message += f" They still count in totals, in decisions and in ability_responses_only.{advice}"
    message += "".join(f" {sentence}" for sentence in where_guessed(data))
    if isinstance(recipe.spec.rapid, str) and judged and not recipe.spec.rapid_cap:
        longer = sum(seconds > _USUAL_CAP for seconds in recipe.rapid_seconds.values())
        cap = f" Wise and Ma's cap, rapid_cap = {_USUAL_CAP}, would shorten {how_many(longer, 'threshold')}."
        message += cap * bool(longer)
    doubts = _doubts(table) if judged else ""
    kind = "rapid_not_guesses" if doubts else "rapid"
    notes.add(kind, "", count, message + doubts, warning=warning or bool(doubts))


def where_guessed(data: Contents) -> list[str]:
    """A sentence on the groups, if several have times, and one on the items' positions. The shares are unweighted."""
    sentences = []
    if data.groups is not None:
        known = data.groups >= 0
        rapid, timed = (np.bincount(data.groups[known], counts[known]) for counts in effort_counts(data).T)
        groups = np.flatnonzero(timed)
        shares = sorted(zip(rapid[groups] / timed[groups], groups, strict=True))
        if len(shares) > 1:
            texts = [f"{share:.1%} ({data.recipe.groups[group]})" for share, group in shares]
            sentences.append(f"By group the share of rapid times runs from {texts[0]} to {texts[-1]}.")
    times = every_time(data)
    third = times.n_variables // 3
    rapid = times.marked(RAPID)
    ends = rapid[times.variable < third], rapid[times.variable >= times.n_variables - third]
    if all(map(len, ends)):
        sentences.append(
            f"In the order of the columns, {ends[0].mean():.1%} of the times are rapid on the first third of the "
            f"items, and {ends[1].mean():.1%} on the last."
        )
    return sentences


def _doubts(table: pd.DataFrame) -> str:
    """Guesses are right far less often than the other answers to the same items. One item does not speak for all."""
    marked = table["n_rapid"]
    surplus = marked * (table["accuracy_rapid"] - _GUESSING_SHARE * table["accuracy_others"])
    doubted = surplus > _ERRORS_OF_ONE * np.sqrt(marked / 4)
    rest_doubted = surplus[~doubted].sum() > _ERRORS_OF_ALL * np.sqrt(marked[~doubted].sum() / 4)
    cause = 'The times may be those of a last visit, or the thresholds too long: try rapid = "auto".'
    if rest_doubted or (doubted.any() and doubted.all()):
        return f" But the answers are not guesses. {cause}"
    if not doubted.any():
        return ""
    return (
        f" But the {marked[doubted].sum():,} on {listing(table.index[doubted])} are not guesses. {cause} The other "
        f"{marked[~doubted].sum():,} may well be. {_accuracies(table[~doubted])}"
    )


def _accuracies(table: pd.DataFrame) -> str:
    if table.empty:
        return ""
    counts = table["n_rapid"]
    marked, others = table[["accuracy_rapid", "accuracy_others"]].T @ counts / counts.sum()
    return f"Of them {marked:.0%} are right, against {others:.0%} of the other answers to the same items."


def _set_aside(count: int, total: int, noun: str, whose: str = "") -> str:
    return f"{how_many(count, noun)} ({count / total:.1%}){whose} {'is' if count == 1 else 'are'} set aside"


def _span(thresholds: dict[str, float]) -> str:
    ends = dict.fromkeys(f"{end:.3g}" for end in np.quantile([*thresholds.values()] or [0], [0, 1]))
    return f"{' to '.join(ends)} s{' by item' * (len(ends) > 1)}"
