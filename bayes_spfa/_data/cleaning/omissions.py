"""Score the items that a person omitted or did not reach as wrong, or leave them missing.

A code says which of the two a cell is, if it has one. Otherwise an item is *omitted* if it has a time and no answer,
and *not reached* if it comes after the last item that the person worked on. Where an item's times are not recorded,
an empty cell before that point is omitted too. The order says nothing in booklets, and so under a preset.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from bayes_spfa._basics.errors import InputError
from bayes_spfa._basics.types import Array
from bayes_spfa._data.cells import UNANSWERED
from bayes_spfa._data.cleaning.categories import levels
from bayes_spfa._data.cleaning.observations import NOTHING, Observations, Observed
from bayes_spfa._data.cleaning.source import Source
from bayes_spfa._data.keys import NOT_REACHED, OMITTED
from bayes_spfa._data.labels import Label, caseless, how_many
from bayes_spfa._data.recipe import Item
from bayes_spfa._data.report import Note, Notes
from bayes_spfa._data.spec import DataSpec

#: A test has one form if, of the persons who worked on its last item, this share worked on each other one.
_MOST = 0.6
#: Wrong answers without a time are taken for a filling if there are so many, and they are that share.
_FEWEST_FILLED, _ALL_WRONG = 10, 0.95
_WORDS = {OMITTED: "omitted", NOT_REACHED: "not reached"}


def with_preset_rules(spec: DataSpec) -> DataSpec:
    """Both surveys calibrate their items with omissions as wrong, and items not reached as not given."""
    if not spec.preset:
        return spec
    return replace(spec, omitted=spec.omitted or "wrong", not_reached=spec.not_reached or "missing")


def learn_rules(observed: Observations, source: Source, spec: DataSpec) -> None:
    """Find what the rules need to know of the whole sample."""
    observed.wrong = _wrong_responses(observed, spec)
    test = _Test(observed, source)
    observed.one_form = not spec.preset and test.has_one_form()
    if not (observed.one_form or spec.preset):
        _refuse_guessing(test, spec)


def _wrong_responses(observed: Observations, spec: DataSpec) -> dict[str, Label]:
    """Each item's lowest score; or 0, if the test has that score and only this item's answers lack it."""
    has_zero = any(0 in column.labels for column in observed.responses.values())
    spec, wrong = replace(spec, category_scores={**observed.ordered, **spec.category_scores}), {}
    for name, answers in observed.responses.items():
        if len(answers):
            labels, scores = levels(name, answers, spec, member=False)
            plain = labels == scores and (has_zero or labels == [1])
            wrong[name] = min(0, *labels) if plain else labels[int(np.argmin(scores))]
    return wrong


def scored_wrong(answers: Observed, persons: Array, wrong: Label) -> Observed:
    """With that response for those persons, in the place of any other."""
    if not len(persons):
        return answers
    labels = answers.labels + (wrong,) * (caseless(wrong) not in map(caseless, answers.labels))
    everyone = np.union1d(answers.persons, persons).astype(np.int32)
    values = np.empty(len(everyone), dtype=np.int32)
    values[np.searchsorted(everyone, answers.persons)] = answers.values
    values[np.searchsorted(everyone, persons)] = list(map(caseless, labels)).index(caseless(wrong))
    ruled = np.isin(everyone, np.r_[persons, answers.persons[answers.marked(UNANSWERED)]], kind="table")
    return Observed(everyone, values, labels).with_mark(UNANSWERED, ruled)


def apply_rules(observed: Observations, source: Source, spec: DataSpec, notes: Notes) -> None:
    test = _Test(observed, source)
    counts, filled = dict.fromkeys(_WORDS, 0), np.zeros(2, dtype=int)
    for item, persons, untimed in test.unanswered():
        answers, wrong = observed.responses[item.name], observed.wrong[item.name]
        stored = untimed[test.is_wrong(item.name)[np.searchsorted(answers.persons, untimed)]]
        filled += len(stored), len(untimed)
        if spec.not_reached:
            persons[NOT_REACHED] = np.union1d(persons[NOT_REACHED], np.intersect1d(stored, test.after(item)))
            answers = answers.select(~np.isin(answers.persons, persons[NOT_REACHED], kind="table"))
        for rule, ruled in persons.items():
            counts[rule] += len(ruled)
            answers = scored_wrong(answers, ruled, wrong) if getattr(spec, rule) == "wrong" else answers
        observed.responses[item.name] = answers
    for rule, count in counts.items():
        coded = sum(len(by_rule.get(rule, ())) for by_rule in observed.unanswered.values())
        _note_rule(rule, count, coded, getattr(spec, rule), notes)
    if not spec.not_reached and _is_filling(*filled):
        message = (
            f"{filled[0]:,} of the {filled[1]:,} responses that trail a person's last time are wrong, as if items not "
            'reached were stored so. They count against ability. To leave them out, set not_reached = "missing"; to '
            'keep them, "wrong".'
        )
        notes.add("not_reached_as_wrong", "", filled[0], message, warning=True)
    elif "wrong" not in (spec.omitted, spec.not_reached, spec.timeout_response):
        _note_untimed(test, notes)


def _is_filling(wrong: int, total: int) -> bool:
    return bool(wrong >= max(_FEWEST_FILLED, _ALL_WRONG * total))


def _note_untimed(test: _Test, notes: Notes) -> None:
    """The same filling elsewhere than at the end, as for the items of other booklets."""
    wrong = total = 0
    for item in (item for item in test.items if item.name in test.observed.times):
        untimed = ~test.saw(item)[test.observed.responses[item.name].persons]
        wrong, total = wrong + int(test.is_wrong(item.name)[untimed].sum()), total + int(untimed.sum())
    message = (
        f"{wrong:,} of the {total:,} responses that have no time are wrong, as if items that were never seen were "
        "stored so. They count against ability. If they were not given, empty those cells in the file."
    )
    notes.add("untimed_as_wrong", "", wrong * _is_filling(wrong, total), message, warning=True)


def _note_rule(rule: str, count: int, coded: int, choice: str | None, notes: Notes) -> None:
    done, other = ("scored as wrong", "missing") if choice == "wrong" else ("left missing", "wrong")
    message = f"{how_many(count, 'response was')} {_WORDS[rule]}, and {done}."
    message += f" For {count - coded:,} that is inferred, as no code says so." * (count > coded)
    message += f' The other rule is {rule} = "{other}".'
    if count or choice:
        notes.append(Note(rule, "", count, message))


def _refuse_guessing(test: _Test, spec: DataSpec) -> None:
    coded = {rule for by_rule in test.observed.unanswered.values() for rule in by_rule}
    guessed = {OMITTED: not any(map(test.is_timed, test.items)), NOT_REACHED: True}
    for rule in _WORDS:
        if getattr(spec, rule) == "wrong" and guessed[rule] and rule not in coded:
            raise InputError(
                f"The persons in {test.source.table.name} have different items, as in booklets, so an item that was "
                f"{_WORDS[rule]} cannot be told from one that was not given. Name its code, as in missing = "
                f'{{ {rule} = [9] }}; or leave out {rule}, and score every empty cell with recode = {{ "" = 0 }}.'
            )


class _Test:
    """How far each person got. An item's place is its column's or, in long data, its row's."""

    def __init__(self, observed: Observations, source: Source) -> None:
        self.observed, self.source = observed, source
        scored = observed.responses.keys() & observed.wrong.keys()
        self.items = [item for item in observed.items if item.name in scored]
        self._n = len(source.ids)
        self._order = {item.name: k for k, item in enumerate(observed.items)}

    def is_timed(self, item: Item) -> bool:
        return bool(item.time_column or item.screen)

    def is_wrong(self, name: str) -> Array:
        answers, wrong = self.observed.responses[name], caseless(self.observed.wrong[name])
        return np.array([caseless(label) == wrong for label in answers.labels], dtype=bool)[answers.values]

    def saw(self, item: Item) -> Array:
        timed_out = self.observed.timed_out.get(item.timed_as, NOTHING.persons)
        return self._mask(self.observed.times.get(item.timed_as, NOTHING).persons, timed_out)

    def has_one_form(self) -> bool:
        worked = (self._filled(item) | self.saw(item) for item in reversed(self.items))
        finishers = np.flatnonzero(next(worked, NOTHING.persons))
        return all(mask[finishers].mean() >= _MOST for mask in worked)

    def unanswered(self) -> Iterator[tuple[Item, dict[str, Array], Array]]:
        """For each item the persons under each rule, and those whose response comes after their last time."""
        if self.observed.one_form:
            self._find_ends()
        for item in self.items:
            answers, coded = self.observed.responses[item.name], self.observed.unanswered[item.name]
            empty, seen = ~self._filled(item), self.saw(item)
            persons = {OMITTED: empty & seen, NOT_REACHED: np.zeros(self._n, dtype=bool)}
            untimed = NOTHING.persons
            if self.observed.one_form:
                places, began = self._places(item), self._last_work >= 0
                persons[NOT_REACHED] = empty & began & (places > self._last_work)
                if not self.is_timed(item):
                    persons[OMITTED] = empty & (places < self._last_work)
                elif item.name in self.observed.times:
                    late = (places > self._last_time) & (self._last_time >= 0)
                    untimed = answers.persons[late[answers.persons]]
            for rule, mask in persons.items():
                mask[coded.get(rule, NOTHING.persons)] = True
            yield item, {rule: np.flatnonzero(mask) for rule, mask in persons.items()}, untimed

    def after(self, item: Item) -> Array:
        """The persons whose work ended before the item."""
        if not self.observed.one_form:
            return NOTHING.persons
        return np.flatnonzero(self._places(item) > self._last_work)

    def _find_ends(self) -> None:
        """Work shows in a time or an answer; but not in a wrong answer that alone lacks its time."""
        self._last_time, self._last_work = np.full((2, self._n), -1.0)
        for item in self.observed.items:
            np.maximum(self._last_time, self._places(item), out=self._last_time, where=self.saw(item))
        self._last_work[:] = self._last_time
        for item in self.items:
            persons = self.observed.responses[item.name].persons
            is_timed = item.name in self.observed.times
            doubtful = self.is_wrong(item.name) & (self._last_time[persons] >= 0) & is_timed
            omitted = self.observed.unanswered[item.name].get(OMITTED, NOTHING.persons)
            worked = self._mask(persons[~doubtful], omitted)
            np.maximum(self._last_work, self._places(item), out=self._last_work, where=worked)

    def _places(self, item: Item) -> Array:
        if not self.source.long:
            return np.broadcast_to(float(self._order[item.name]), self._n)
        places, rows = np.full(self._n, np.inf), self.observed.rows[item.name]
        places[self.source.person[rows]] = rows
        return places

    def _filled(self, item: Item) -> Array:
        """Who has an answer, or a code for none."""
        coded = self.observed.unanswered[item.name].values()
        return self._mask(self.observed.responses[item.name].persons, *coded)

    def _mask(self, *persons: Array) -> Array:
        mask = np.zeros(self._n, dtype=bool)
        for listed in persons:
            mask[listed] = True
        return mask
