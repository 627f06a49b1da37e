"""Turn shares, and other scores on a fine scale, into a few ordered categories.

A response's category is the number of cut points that it reaches: with cuts at 0.5 and 0.8, the share 0.5 is a 1.
"""

from __future__ import annotations

import math
import re
from dataclasses import replace

import numpy as np

from bayes_spfa._basics.errors import InputError
from bayes_spfa._basics.types import Array
from bayes_spfa._data.cleaning.observations import Observations, Observed
from bayes_spfa._data.cleaning.suspects import note_response_codes
from bayes_spfa._data.keys import for_item
from bayes_spfa._data.labels import Label, listing
from bayes_spfa._data.report import Notes
from bayes_spfa._data.spec import DataSpec

_CODE = re.compile(r"-\d+|9*[5-9]|7+|8+")


def learn_cuts(observed: Observations, spec: DataSpec, counted: Array, notes: Notes) -> DataSpec:
    """The settings with each binned item's cut points, by which new persons are then binned too.

    A number of bins leaves alone the items that have no more categories than that.
    """
    cuts: dict[str, int | tuple[float, ...]] = {}
    for name, answers in observed.responses.items():
        if not (wanted := for_item(spec.bins, name)):
            continue
        counts = answers.among(counted).counts()
        if isinstance(wanted, int) and len(counts) <= wanted:
            continue
        if words := [label for label in counts if isinstance(label, str)]:
            raise InputError(
                f"bins needs numbers, but item {name!r} has the responses {listing(words)}. Turn them into numbers "
                'with recode, or name only the other items, as in bins = { "Q1..Q5" = 5 }.'
            )
        _note_codes(name, counts, notes)
        cuts[name] = _even_cuts(counts, wanted) if isinstance(wanted, int) else wanted
    return replace(spec, bins=cuts)


def apply_cuts(observed: Observations, spec: DataSpec, notes: Notes) -> None:
    for name, cuts in spec.bins.items():
        if name in observed.responses and isinstance(cuts, tuple):
            observed.responses[name] = _binned(observed.responses[name], cuts)
            message = (
                f"The responses are binned at {listing(cuts, len(cuts))}. Each scores the number of those that it "
                f"reaches, 0 to {len(cuts)}, in totals too."
            )
            notes.add("binned", name, len(observed.responses[name]), message)


def _even_cuts(counts: dict[Label, int], n_bins: int) -> tuple[float, ...]:
    """Observed values that part the persons as evenly as ties allow.

    Each bin takes its share of those who are left, so that a pile at either end costs no category.
    """
    values = sorted(counts, key=float)
    sizes = np.array([counts[value] for value in values])
    below = np.append(0, np.cumsum(sizes))  # below[k]: the persons under values[k]
    start, end, cuts = 0, len(values), []
    if sizes[-1] * n_bins > below[-1]:
        end, n_bins, cuts = end - 1, n_bins - 1, [values[-1]]
    for bins_left in range(n_bins, 1, -1):
        target = below[start] + (below[end] - below[start]) / bins_left
        candidates = np.arange(start + 1, end - bins_left + 2)  # each later bin keeps a value
        start = candidates[np.abs(below[candidates] - target).argmin()]
        cuts.append(values[start])
    return tuple(sorted(map(float, cuts)))


def _binned(answers: Observed, cuts: tuple[float, ...]) -> Observed:
    """What is no number, as new persons may have, stays as it is, and is reported as an unknown category."""
    categories = [
        label if isinstance(label, str) or not math.isfinite(label) else sum(label >= cut for cut in cuts)
        for label in answers.labels
    ]
    return answers.coded_as(categories)


def _note_codes(name: str, counts: dict[Label, int], notes: Notes) -> None:
    """A bin would hide a code for no answer. One shows by lying half the range of the other values beyond them."""
    values = sorted(counts, key=float)
    plain = [float(value) for value in values if not _CODE.fullmatch(str(value))]
    if len(plain) < 2:
        return
    middle, spread = (plain[0] + plain[-1]) / 2, plain[-1] - plain[0]
    # A score below zero is odd as soon as all the others are above it.
    codes = [value for value in values if abs(float(value) - middle) > spread or float(value) < 0 <= plain[0]]
    note_response_codes(name, codes, counts, "binned as a score", notes)
