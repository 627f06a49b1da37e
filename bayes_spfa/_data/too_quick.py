"""What ``rapid`` sets aside: a table by item, and the lines of the data report."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pandas as pd

from bayes_spfa._data.cells import RAPID, SHORT, UNANSWERED, Cells
from bayes_spfa._data.contents import Contents, every_response
from bayes_spfa._data.guess_places import where_guessed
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
    recipe, answers = data.recipe, every_response(data)
    guessed, accuracies = answers.marked(RAPID), np.full((len(recipe.responses), 4), np.nan)
    for row, response, cells in zip(accuracies, recipe.responses, answers.places(), strict=True):
        shares = (np.array(response.scores) - min(response.scores)) / (np.ptp(response.scores) or 1)
        scores, is_guess = shares[answers.value[cells].astype(int)], guessed[cells]
        row[:2] = [part.mean() if len(part) else np.nan for part in (scores[is_guess], scores[~is_guess])]
        row[2:] = is_guess.sum(), len(cells)
    names, timed = [response.name for response in recipe.responses], [time.name for time in recipe.times]
    table = pd.DataFrame(accuracies, names, ["accuracy_rapid", "accuracy_others", "n_rapid", "n"])
    table = table.reindex(pd.Index(dict.fromkeys(names + timed), name="item"))
    screens = {item.name: item.screen for item in recipe.items}
    table["threshold_seconds"] = [
        recipe.rapid_seconds.get(screens.get(name) or name, np.nan) for name in table.index
    ]
    columns = ["threshold_seconds", "n_rapid", "accuracy_rapid", "accuracy_others", "n"]
    for kind, times in zip(("short", "skip"), _unfitted(data), strict=True):
        thresholds = getattr(recipe.thresholds, kind)
        if thresholds or len(times.value):
            table[f"{kind}_seconds"] = pd.Series(thresholds, dtype=float)
            table[f"n_{kind}"] = pd.Series(np.bincount(times.variable, minlength=len(timed)), timed)
            columns += [f"{kind}_seconds", f"n_{kind}"]
    counts = [column for column in ("n_rapid", "n", "n_short", "n_skip") if column in columns]
    return table[columns].fillna(dict.fromkeys(counts, 0)).astype(dict.fromkeys(counts, "int64"))


def _unfitted(data: Contents) -> tuple[Cells, Cells]:
    """The times set aside that are no guesses: those whose answer stays, and those that had none."""
    times = data._short_times or data.times.select(np.zeros(len(data.times.value), dtype=bool))
    skipped = times.marked(UNANSWERED)
    return times.select(times.marked(SHORT) & ~skipped), times.select(skipped)


def notes_on_rapid(data: Contents, *, fitting: bool, warning: bool = False) -> Notes:
    """A line for guesses and one for other times, of which the first may warn. Given thresholds are judged."""
    recipe, notes = data.recipe, Notes()
    if not recipe.thresholds.exist or recipe.thresholds.only_mark:
        return notes
    advice = _KEEP * (fitting and recipe.spec.rapid == "auto")
    _note_guesses(data, notes, advice, judged=fitting and recipe.spec.rapid != "auto", warning=warning)
    short, skipped = _unfitted(data)
    total = len(data.times.value) + (len(data._short_times.value) if data._short_times else 0)

    def counted(times: Cells) -> str:
        count = len(times.value)
        return f"{how_many(count, 'time')} ({count / max(total, 1):.1%}) {'is' if count == 1 else 'are'} set aside"

    seconds = {**recipe.rapid_seconds, **recipe.thresholds.short, **recipe.thresholds.skip}
    short_text = (
        f"{counted(short)} as too short, under {_span(recipe.thresholds.short.values())}: such times are often "
        "skips, or are far more than the others account for, as when a clock holds a last visit. Their answers are "
        "kept."
    )
    skip_text = (
        f"{counted(skipped)} as quick skips, under {_span(seconds.values())} and with no answer. An omission that is "
        "scored as wrong stays wrong."
    )
    message = " ".join(
        text for text, times in ((short_text, short), (skip_text, skipped)) if len(times.value)
    )
    count = len(short.value) + len(skipped.value)
    notes.add("short_times", "", count, message + advice, warning=warning and not notes)
    return notes


def _note_guesses(data: Contents, notes: Notes, advice: str, *, judged: bool, warning: bool) -> None:
    recipe, answers, table = data.recipe, every_response(data), describe_rapid(data)
    if not (count := int(table["n_rapid"].sum())):
        quick = data._short_times.marked(RAPID).sum() if data._short_times and not recipe.responses else 0
        notes.add("rapid", "", quick, f"Set aside as rapid: {how_many(quick, 'time')}.")
        notes.add(
            "rapid", "", judged and not quick, "No answer is fast enough to be marked as a rapid guess."
        )
        return
    table = table.dropna(subset=["accuracy_rapid", "accuracy_others"])
    persons = len(np.unique(answers.person[answers.marked(RAPID)]))
    message = (
        f"{how_many(count, 'answer')} ({count / len(answers.value):.1%}) of {how_many(persons, 'person')} "
        f"{'is' if count == 1 else 'are'} set aside as rapid, under {_span(recipe.rapid_seconds.values())}. "
        f"{_accuracies(table)}"
    )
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


def _span(thresholds: Iterable[float]) -> str:
    ends = dict.fromkeys(f"{end:.3g}" for end in np.quantile([*thresholds] or [0], [0, 1]))
    return f"{' to '.join(ends)} s{' by item' * (len(ends) > 1)}"
