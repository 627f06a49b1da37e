"""What a fit says about variables that fall, and about scores that are out of order."""

from __future__ import annotations

import numpy as np
import pandas as pd

from bayes_spfa._analysis.items import monotonicity
from bayes_spfa._data.labels import how_many, listing
from bayes_spfa._execution.parallel import using_threads
from bayes_spfa._families import RESPONSES
from bayes_spfa._pml.subsample import subsample
from bayes_spfa._view.variables import curve_factors, variable_labels
from bayes_spfa._view.view import View

_TEST_CURVES = ("mean log time", "expected total score")


@using_threads()
def fall_table(view: View) -> pd.DataFrame:
    """A row for each variable that clearly falls, the clearest first."""
    monotone, labels = view.structure.monotone, variable_labels(view.structure)
    rows = [
        (labels[variable], overall, 100 * start, 100 * end, size, z, labels[variable] in monotone)
        for variable, overall, start, end, size, z in monotonicity.falls(view.on(subsample(view.sample)))
    ]
    columns = ["variable", "overall", "from_centile", "to_centile", "fall_in_sds", "z", "monotone"]
    return pd.DataFrame(rows, columns=columns).astype({"overall": bool, "monotone": bool}).sort_values("z")


def fall_notes(table: pd.DataFrame) -> list[str]:
    """They name the variables of `fall_table`, and say what to do. A free curve that bends needs no remark."""
    is_time, notes = table["variable"].astype(str).str.endswith(":time"), []
    if keyed := [label.removesuffix(":response") for label in table["variable"][table["overall"] & ~is_time]]:
        notes.append(
            f"On {listing(keyed)}, persons who do better on the other items do worse. Check the key. If an item is "
            "worded the other way, read the data with reverse; if it is meant to fall, name it in monotone_except."
        )
    if quick := list(table["variable"][table["overall"] & is_time]):
        notes.append(
            f"On {listing(quick)}, persons who are slower on the other items are quicker. Check that the column holds "
            "the time spent. Leave it out with drop_times or, if it is meant to fall, name it in monotone_except."
        )
    if bent := list(table["variable"][~table["overall"] & table["monotone"]]):
        notes.append(
            f"In the data, {listing(bent)} {'falls' if len(bent) == 1 else 'fall'} along a part of the scale, where a "
            "rising curve can only be flat. Look at the item fit, and check the key of a response. To let a curve "
            "fall, name it in monotone_except."
        )
    return notes


@using_threads()
def order_warnings(view: View) -> list[str]:
    """Where curves that are free to fall have put the scores out of order."""
    notes = []
    for factor in curve_factors(view.structure):
        name, kind, faults = factor.name, factor.kind, []
        if view.structure.rises(kind):
            continue
        if stretch := monotonicity.falling_stretch(view, factor):
            start, end = np.round(stretch, 1) + 0.0
            faults.append(f"the {_TEST_CURVES[kind]} falls as {name} rises from {start} to {end}")
        judged = view.on(subsample(view.sample))
        if kind == RESPONSES and (count := monotonicity.above_perfect(judged, factor)):
            persons = "at least " * (judged is not view) + how_many(count, "person scores", "persons score")
            faults.append(f"{persons} above a perfect paper")
        if faults:
            notes.append(
                f"The {name} scores are out of order: {', and '.join(faults)}. Do not rank persons by them. With "
                'monotone="all", as in the default model, every curve rises.'
            )
    return notes
