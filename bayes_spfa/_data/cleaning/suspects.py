"""Look for values of single items that are probably not what they seem. Nothing here changes one."""

from __future__ import annotations

import itertools
import json
import re
from collections import Counter
from typing import Any

import numpy as np

from bayes_spfa._basics.types import Array
from bayes_spfa._data.cleaning.observations import BINS_ADVICE, LOGARITHM_ADVICE, Observations
from bayes_spfa._data.labels import Label, listing
from bayes_spfa._data.report import Notes
from bayes_spfa._data.spec import DataSpec

_RESPONSE_CODE = re.compile(r"-\d+|[6-9]|9+[5-9]|7{2,}|8{2,}|6{2,}")
_TIME_CODE = re.compile(r"9+[5-9]|10{3,}|7{3,}|8{3,}")
_LOG_NAME = re.compile(r"(?<![a-z])(log|ln|lg)(10|e)?(?![a-z])|(?<![a-z])(log|ln)(rt|t|time)(?![a-z])", re.I)
_LARGEST_LOG = 18.0  # the natural logarithm of a day in milliseconds
_RARE = 0.25  # of what the neighbouring categories suggest


def note_items(observed: Observations, spec: DataSpec, notes: Notes) -> None:
    """Check the items as they were read, before testlets and trimming."""
    _note_columns(observed, spec, notes)
    counts = {name: answers.counts() for name, answers in observed.responses.items()}
    usual = Counter(frozenset(chosen) for chosen in counts.values() if chosen).most_common(1)
    pooled: Counter[Label] = sum(map(Counter, counts.values()), Counter())
    seven_is_wrong = _note_seven(observed, pooled, notes)
    for name, chosen in counts.items():
        if not seven_is_wrong and not _note_credit_codes(name, chosen, notes):
            _note_categories(name, chosen, usual[0][0] if usual else frozenset(), pooled, notes)
        _note_roundings(name, chosen, notes)
    _note_rare_zero(counts, notes)
    if not spec.time_scale[0]:
        _note_logarithms(observed, notes)
    times = {name: cells.values for name, cells in observed.times.items() if len(cells)}
    for name, values in times.items():
        _note_times(name, values, notes)
    if medians := [np.median(values) / observed.per_second for values in times.values()]:
        _note_unit(float(np.median(medians)), len(medians), spec, notes)


def _note_unit(median: float, count: int, spec: DataSpec, notes: Notes) -> None:
    """Logarithms do not show their unit, so the typical time is always given for them."""
    logarithm, odd = spec.time_scale[0], not 0.05 <= median <= 1800
    message = (
        f"The typical time is {median:,.4g} s when read with time_unit = {spec.time_unit!r}. Check "
        "the unit: it does not change the fit, but every time shown in seconds depends on it."
    )
    units = f' Logarithms of minutes are "{logarithm}_min", and those of milliseconds "{logarithm}_ms".'
    message += units if logarithm else ""
    notes.add("time_unit", "", count * (odd or bool(logarithm)), message, warning=odd)


def _note_seven(observed: Observations, pooled: Counter[Label], notes: Notes) -> bool:
    """PIAAC and the IEA write 7 for a wrong answer. As a code for no answer it would be rarer, or lack a time."""
    others = {label for label in pooled if label not in (0, 1, 2, 7)}
    if not pooled[1] or pooled[7] <= pooled[0] or not others <= {6, 8, 9}:
        return False
    timed = [
        np.isin(answers.persons[answers.values == answers.labels.index(7)], observed.times[name].persons)
        for name, answers in observed.responses.items()
        if 7 in answers.labels and name in observed.times
    ]
    if timed and np.concatenate(timed).mean() < 0.5:
        return False
    rules = ", ".join(["7 = 0", *(f'{code} = "missing"' for code in sorted(others))])
    message = (
        "7, which ranks above a right answer but looks like the code for a wrong one, as in PIAAC. If it is, add "
        f"recode = {{ {rules} }}."
    )
    notes.tally("wrong_answer_code", "", pooled[7], "response is", message, warning=True)
    return True


def _note_columns(observed: Observations, spec: DataSpec, notes: Notes) -> None:
    if not (observed.responses and observed.times):
        return
    if not any(item.response_column and item.time_column for item in observed.items) and not spec.preset:
        names = [item.response_column for item in observed.items if item.response_column]
        message = (
            "No response pairs with a time by its name. Lists pair by position: if the columns stand in the same "
            f"order, set responses = {json.dumps(names, ensure_ascii=False)}."
        )
        notes.add("unpaired_columns", "", len(names), message, warning=True)
    for item in (item for item in observed.items if not item.shared_time):
        if not item.time_column and len(observed.responses[item.name]):
            message = f"Column {item.response_column!r} has no time column; the response is used alone."
            notes.add("no_time_column", item.name, 1, message)
        elif not item.response_column:
            message = f"Column {item.time_column!r} has no response column; the time is used alone."
            notes.add("no_response_column", item.name, 1, message, warning=True)


def _note_categories(
    name: str, counts: dict[Label, int], usual: frozenset[Label], pooled: Counter[Label], notes: Notes
) -> None:
    if len(counts) > 12:
        message = (
            f"It has {len(counts)} different responses, and each is fitted as a category. Check that the "
            f"column holds neither times nor totals. {BINS_ADVICE}"
        )
        notes.add("many_categories", name, len(counts), message, warning=True)
        return
    whole = sorted(label for label in counts if isinstance(label, int))
    if not whole or len(whole) < len(counts):
        return
    codes = _suspect_codes(whole, pooled)
    note_response_codes(name, codes, counts, "fitted as a category", notes)
    rest = [label for label in whole if label not in codes]
    expected: set[Label] = set(range(rest[0], rest[-1] + 1)) if rest[-1] - rest[0] < 10 else set()
    if len(rest) > 2 and usual > set(rest):
        expected |= {label for label in usual if not _RESPONSE_CODE.fullmatch(str(label))}
    unused = sorted(expected - set(whole), key=str)
    notes.add("unused_category", name, len(unused), f"Nobody chose {listing(unused)}; it is not modelled.")


def note_response_codes(
    name: str, codes: list[Any], counts: dict[Label, int], fate: str, notes: Notes
) -> None:
    count = sum(counts[code] for code in codes)
    advice = f"If it is one, add missing = {{ responses = {codes} }}."
    message = f"{listing(codes)}, which looks like a code for no answer but is {fate}. {advice}"
    notes.tally("suspect_response_code", name, count, "response is", message, warning=True, advice=codes)


def _suspect_codes(whole: list[int], pooled: Counter[Label]) -> list[int]:
    """The categories that look like codes for no answer: those that stand apart from the scale."""
    if len(set(np.diff(whole))) <= 1 and whole[0] != -1:  # in equal steps
        return []
    # the scale is the run of categories around the lowest one that is not below zero
    run = [min(whole, key=lambda label: (label < 0, abs(label)))]
    while run[-1] + 1 in whole:
        run.append(run[-1] + 1)
    marked_down = -2 in pooled or pooled[-1] > _RARE * pooled[run[0]]  # wrong answers cost points
    while marked_down and (run[0] - 1 in whole or (run[0] == 1 and -1 in whole and whole[-1] == 1)):
        run.insert(0, run[0] - 1 if run[0] - 1 in whole else -1)
    rest = [label for label in whole if label in run or not _RESPONSE_CODE.fullmatch(str(label))]
    if marked_down:
        penalties = [label for label in whole if label < 0 and all(k in pooled for k in range(label, 0))]
        rest = sorted({*rest, *penalties})
    others = [label for label in whole if label not in rest]
    codes = [label for label in others if label < 0 or label > rest[-1] + 1 + (label < 9)]
    return codes if len(whole) - len(codes) > 1 else []  # one category left would be no item


def _note_credit_codes(name: str, counts: dict[Label, int], notes: Notes) -> bool:
    """The two-digit codes of TIMSS, PIRLS and PISA, whose order is not that of their credit."""
    codes = sorted(label for label in counts if isinstance(label, int) and label < 90)
    tens = {code // 10 for code in codes}
    iea = 7 in tens and len(tens) > 1 and tens <= {1, 2, 3, 7}
    oecd = 0 in tens and tens <= {0, 1, 2} and {11, 21} & set(codes) and not {5, 6, 7, 8, 10, 20} & set(codes)
    if not (iea or oecd) or len(codes) < len([label for label in counts if label not in range(90, 100)]):
        return False
    recode = ", ".join(f"{code} = {code // 10 % 7}" for code in codes if code != code // 10 % 7)
    message = (
        f"The responses {listing(codes)} look like two-digit codes whose first digit tells the credit, but are "
        f'ranked as numbers. Use preset = "{"timss" if iea else "pisa"}", or recode = {{ {recode} }}.'
    )
    notes.add("credit_codes", name, sum(counts.values()), message, warning=True, advice=recode)
    return True


def _note_roundings(name: str, counts: dict[Label, int], notes: Notes) -> None:
    """One score written with two precisions, such as 0.33 and 0.3333."""
    numbers = sorted(label for label in counts if not isinstance(label, str))
    for pair in itertools.pairwise(numbers):
        short, long = sorted(pair, key=_decimals)
        gap = pair[1] - pair[0]
        rounded = _decimals(long) > 3 and _decimals(short) > 0 and gap < 10.0 ** -_decimals(short)
        if rounded or gap < 0.011 * min(numbers[-1] - numbers[0], 1):
            message = (
                f"{short} and {long} are fitted as two categories, but look like one score rounded in two "
                f'ways. If so, add recode = {{ "{long}" = {short} }}.'
            )
            notes.add("rounded_twice", name, counts[short] + counts[long], message, warning=True, advice=pair)


def _decimals(number: float) -> int:
    return len(f"{number:.15f}".rstrip("0").partition(".")[2])


def _note_rare_zero(counts: dict[str, dict[Label, int]], notes: Notes) -> None:
    """A rating scale from 1 on which 0 stands for no answer: 0 is far rarer than 1 and 2 lead one to expect."""
    scales = {
        name: chosen for name, chosen in counts.items() if {1, 2, 3, 4} <= chosen.keys() and -1 not in chosen
    }
    zeros, ones, twos = (sum(chosen.get(label, 0) for chosen in scales.values()) for label in (0, 1, 2))
    if ones >= 20 and zeros < _RARE * ones * min(ones / twos, 1):
        names = [name for name, chosen in scales.items() if 0 in chosen]
        message = (
            f"0, far fewer than are 1, in items {listing(names)}. It is fitted as the lowest category. If the scale "
            "starts at 1, add missing = { responses = [0] }."
        )
        notes.tally("suspect_zero", "", zeros, "response is", message, warning=True)


def _note_logarithms(observed: Observations, notes: Notes) -> None:
    """Times are skewed to the right. Their logarithms are small numbers, and are not."""
    columns = {item.name: str(item.time_column) for item in observed.items}
    times = {columns[name]: cells.values[:5000] for name, cells in observed.times.items() if len(cells) > 1}
    if not times or np.median([values.max() for values in times.values()]) > _LARGEST_LOG:
        return
    standard = np.concatenate([(values - values.mean()) / (values.std() or 1) for values in times.values()])
    at_a_limit = np.mean([np.mean(values == values.max()) for values in times.values()]) > 0.02
    whole = all((values == np.rint(values)).all() for values in times.values())
    symmetric = len(standard) >= 200 and np.mean(standard**3) < 0.25 and not (at_a_limit or whole)
    named = all(_LOG_NAME.search(re.sub(r"(?<=[a-z])(?=[A-Z])", "_", column)) for column in times)
    sign = "are named like logarithms" if named else "are small and not skewed, as logarithms are"
    message = f"The times {sign}, but are read as times. {LOGARITHM_ADVICE}"
    notes.add("logged_times", "", (named or symmetric) * len(times), message, warning=True)


def _note_times(name: str, times: Array, notes: Notes) -> None:
    while (top := times.max()).is_integer() and _TIME_CODE.fullmatch(f"{top:.0f}"):
        rest = times[times < top]
        stands_apart = len(rest) and (rest.max() * 2 <= top or _TIME_CODE.fullmatch(f"{rest.max():.0f}"))
        if top < 99 or not stands_apart:
            break
        count, advice = len(times) - len(rest), f"If it is one, add missing = {{ times = [{top:.0f}] }}."
        message = f"{top:.0f}, which looks like a code for no time but is read as a time. {advice}"
        notes.tally("suspect_time_code", name, count, "time is", message, warning=True, advice=top)
        times = rest
