"""What each written response becomes: by the missing codes, then ``recode`` or the preset, then the key."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection
from dataclasses import replace

from bayes_spfa._basics.errors import InputError
from bayes_spfa._basics.types import Array
from bayes_spfa._data.cleaning.parsing import distinct_labels
from bayes_spfa._data.cleaning.source import Source
from bayes_spfa._data.columns.presets import PRESETS
from bayes_spfa._data.columns.surveys import REASONS
from bayes_spfa._data.keys import EVERY_ITEM, NOT_REACHED, OMITTED, for_item
from bayes_spfa._data.labels import NA_SPELLINGS, Label, caseless, how_many, listing, to_label
from bayes_spfa._data.recipe import Item
from bayes_spfa._data.report import Notes
from bayes_spfa._data.spec import DataSpec

_VERBS = {"missing_response": "read as missing", "recoded": "recoded", "answer_key": "scored by the key"}
#: For a response that is missing by design or by the user's word, and so under no rule.
NO_RULE = "no rule"
_LIST_OF_ONE = re.compile(r"\[([-\d.\s]*|'[^']*')\]")  # or of none
_RULES = {9: OMITTED, 6: NOT_REACHED}
_SPELT_REASONS: dict[Label, int] = {
    "valid skip": 5,
    "not reached": 6,
    "not applicable": 7,
    "invalid": 8,
    "not administered": 8,
    "technical issue": 8,
    "no response": 9,
    "omitted or invalid": 9,
}


def learn_codes(source: Source, spec: DataSpec, notes: Notes) -> list[Item]:
    """The items with the coding that the preset finds in their values and labels, less those it cannot score."""
    items: list[Item] = []
    left: dict[str, list[str]] = {}
    for item in source.items:
        learnt: Item | str = item
        if name := item.response_column:
            _, codes = distinct_labels(source.cells(item, name), source.table, name)
            key = for_item(spec.key, item.name) or ()
            learnt = PRESETS[spec.preset].learn(item, codes, source.table.codebook(name), key)
        if isinstance(learnt, Item) or item.name in spec.recode:
            items.append(learnt if isinstance(learnt, Item) else item)
        else:
            left.setdefault(learnt, []).append(item.name)
    for reason, names in left.items():
        message = f"{reason}: {how_many(len(names), 'item')}, {listing(names)}."
        notes.add("item_left_out", "", len(names), message, warning=True)
        if not any(item.response_column for item in items):
            raise InputError(f"{source.table.name} has no item that can be scored. {message}")
    return items


def with_key_column(source: Source, spec: DataSpec, name: str | None) -> DataSpec:
    """The settings with each item's key taken from a column of long data."""
    if name is None:
        return spec
    key = {}
    for item in source.items:
        _, labels = distinct_labels(source.cells(item, name), source.table, name)
        answers = {caseless(label): label for label in labels if caseless(label) not in NA_SPELLINGS}
        if len(answers) != 1:
            raise InputError(
                f"{source.table.name}, column {name!r}: item {item.name!r} has the keys {listing(answers.values())}. "
                "Give each item one key, or let responses name a column of scores."
            )
        key[item.name] = tuple(answers.values())
    return replace(spec, key=key)


class Coder:
    """One item's rules. ``absent`` are the codes that the file declares missing, and ``scored`` the labels
    that have a score, so that they are answers even if spelt like a missing value."""

    def __init__(self, item: Item, spec: DataSpec, absent: Collection[Label], scored: set[Label]) -> None:
        self._item, self._preset = item, PRESETS.get(spec.preset)
        self._credit = {caseless(code): score for code, score in item.credit}
        shared, special = spec.recode.get(EVERY_ITEM, {}), spec.recode.get(item.name, {})
        # A code that has credit here is an answer, such as option 6, and not a reason for having none.
        applying = {old: new for old, new in shared.items() if not (old in REASONS and old in self._credit)}
        self._recode = {caseless(old): new for old, new in (applying | special).items()}
        self._by_reason = {
            REASONS[caseless(old)]: new for old, new in (shared | special).items() if caseless(old) in REASONS
        }
        self._answers = for_item(spec.key, item.name) or ()
        self._keyed_by_preset = bool(self._answers) and spec.preset == "timss" and bool(item.credit)
        self._right = set() if self._keyed_by_preset else set(map(caseless, self._answers))
        self._missing = set(map(caseless, spec.missing.get("responses", ())))
        self._coded_rules = {
            caseless(code): rule for rule in _RULES.values() for code in spec.missing.get(rule, ())
        }
        self._absent = set(map(caseless, absent))
        self._scored = scored | self._right
        self.scores_empty = "" in self._recode or "" in self._scored
        self.used: set[Label] = set()  # the entries of recode and missing that have met a response

    def rule(self, label: Label) -> str | None:
        """The rule for a value that `code` made missing; None if it says no more than an empty cell."""
        code = caseless(label)
        if code in self._coded_rules:
            return self._coded_rules[code]
        if code in self._recode or (self._preset and code in self._missing):
            return NO_RULE
        if self._preset and (reason := REASONS.get(code, _SPELT_REASONS.get(code))):
            return NO_RULE if reason in self._by_reason else _RULES.get(reason, NO_RULE)
        if self._preset and code in self._absent:  # the surveys code omissions, so another code is not one
            return NO_RULE
        return None

    def _recoded(self, label: Label) -> Label | None:
        code = caseless(label)
        if code in self._missing or code in self._coded_rules:
            self.used.add(code)
            return None
        if code in self._absent and code not in self._recode and str(code).removeprefix(".") in self._recode:
            code = str(code).removeprefix(".")  # a special missing value, named without its dot
        if code in self._recode:
            self.used.add(code)
            return self._recode[code]
        if self._preset and code in self._credit and code not in self._absent:
            return self._credit[code]
        if self._preset and (reason := REASONS.get(code, _SPELT_REASONS.get(code))):
            self.used.update(spelling for spelling, digit in REASONS.items() if digit == reason)
            return self._by_reason.get(reason)
        if code in self._absent or (code in NA_SPELLINGS and code not in self._scored):
            return None
        if self._preset and self._item.two_digit and isinstance(label, int):
            return self._preset.credit(label)
        if isinstance(label, str) and code not in self._scored and _LIST_OF_ONE.fullmatch(label):
            return self._recoded(to_label(label[1:-1].strip("'")))
        return label

    def code(self, written: list[Label], counts: Array, notes: Notes, *, learn: bool) -> list[Label | None]:
        """What each distinct value becomes, with a report of the changes."""
        changes: dict[str, Counter[str]] = {kind: Counter() for kind in _VERBS}
        coded: list[Label | None] = []
        recoded = list(map(self._recoded, written))
        for label, new, count in zip(written, recoded, counts, strict=True):
            kind = "answer_key" if self._keyed_by_preset else "recoded"
            if new is not None and self._right:
                new, kind = int(caseless(new) in self._right), "answer_key"
            coded.append(new)
            reported = new is None and caseless(label) in self._absent  # when the file was read
            if (new != label or kind == "answer_key") and (label != "" or new is not None) and not reported:
                line = repr(label) if new is None else f"{label!r} to {new!r}"
                changes["missing_response" if new is None else kind][line] += count
        for kind, lines in changes.items():
            message = f"{_VERBS[kind]}: {', '.join(sorted(lines)[:40])}."
            notes.tally(kind, self._item.name, lines.total(), "response", message)
        given = {caseless(label) for label in recoded if label is not None}
        unmet = [
            answer for answer in self._answers if 1 not in coded or caseless(answer) in self._right - given
        ]
        message = f"Nobody gave the keyed answer {listing(unmet)}. Check the key."
        count, is_idle = bool(unmet) * counts.sum(), learn and 1 not in coded
        notes.add("key_unmatched", self._item.name, count, message, warning=is_idle)
        return coded


def note_unmatched(spec: DataSpec, used: dict[str, set[Label]], notes: Notes, *, warning: bool) -> None:
    """Report the entries of recode and missing that met no response. It warns if a whole table did nothing."""
    anywhere = set().union(*used.values())
    for item, rule in spec.recode.items():
        met = anywhere if item == EVERY_ITEM else used.get(item, set())
        idle = [old for old in rule if caseless(old) not in met]
        message = f"No response is {listing(idle)}, so recode does nothing with that."
        if any(caseless(old) in NA_SPELLINGS for old in idle):
            message += ' An empty cell or a NaN is named "", and a text such as NA as it is written.'
        whole = warning and len(idle) == len(rule)
        notes.add("recode_unmatched", "" if item == EVERY_ITEM else item, len(idle), message, warning=whole)
    for key in ("responses", OMITTED, NOT_REACHED):
        idle = [code for code in spec.missing.get(key, ()) if caseless(code) not in anywhere]
        message = f"No response is {listing(idle)}, which missing.{key} lists."
        notes.add("missing_unmatched", "", len(idle), message)
