"""What a fit says about variables that fall, and about scores that are out of order."""

from __future__ import annotations

import numpy as np
import pandas as pd

from bayes_spfa._analysis.items import monotonicity
from bayes_spfa._data.labels import how_many, listing
from bayes_spfa._execution.parallel import using_threads
from bayes_spfa._families import RESPONSES
from bayes_spfa._pml.subsample import subsample
from bayes_spfa._view.ensemble import Ensemble
from bayes_spfa._view.variables import variable_labels

_TEST_CURVES = ("mean log time", "expected total score")


@using_threads()
def fall_table(ensemble: Ensemble) -> pd.DataFrame:
    """A row for each variable that clearly falls, the clearest first."""
    structure, labels = ensemble.structure, variable_labels(ensemble.structure)
    rows = [
        (labels[variable], overall, 100 * start, 100 * end, size, z, labels[variable] in structure.monotone)
        for variable, overall, start, end, size, z in monotonicity.falls(
            structure, ensemble.point, subsample(ensemble.sample)
        )
    ]
    columns = ["variable", "overall", "from_centile", "to_centile", "fall_in_sds", "z", "monotone"]
    return pd.DataFrame(rows, columns=columns).astype({"overall": bool, "monotone": bool}).sort_values("z")


def fall_notes(table: pd.DataFrame) -> list[str]:
    """They name the variables of `fall_table`, and say what to do. A free curve that bends needs no remark."""
    is_time, found = table["variable"].astype(str).str.endswith(":time"), []
    if keyed := [label.removesuffix(":response") for label in table["variable"][table["overall"] & ~is_time]]:
        found.append(
            f"On {listing(keyed)}, persons who do better on the other items do worse. Check the key. If an item is "
            "worded the other way, read the data with reverse; if it is meant to fall, name it in monotone_except."
        )
    if quick := list(table["variable"][table["overall"] & is_time]):
        found.append(
            f"On {listing(quick)}, persons who are slower on the other items are quicker. Check that the column holds "
            "the time spent. Leave it out with drop_times or, if it is meant to fall, name it in monotone_except."
        )
    if bent := list(table["variable"][~table["overall"] & table["monotone"]]):
        found.append(
            f"In the data, {listing(bent)} {'falls' if len(bent) == 1 else 'fall'} along a part of the scale, where a "
            "rising curve can only be flat. Look at the item fit, and check the key of a response. To let a curve "
            "fall, name it in monotone_except."
        )
    return found


@using_threads()
def order_warnings(ensemble: Ensemble) -> list[str]:
    """Where curves that are free to fall have put the scores out of order."""
    structure, point, sample, found = ensemble.structure, ensemble.point, subsample(ensemble.sample), []
    for factor in (factor for kind in structure.kinds for factor in structure.curve_factors(kind)):
        name, kind, faults = factor.name, factor.kind, []
        if structure.rises(kind):
            continue
        if stretch := monotonicity.falling_stretch(structure, point, factor):
            start, end = np.round(stretch, 1) + 0.0
            faults.append(f"the {_TEST_CURVES[kind]} falls as {name} rises from {start} to {end}")
        if kind == RESPONSES and (count := monotonicity.above_perfect(structure, point, sample, factor)):
            persons = "at least " * (sample is not ensemble.sample) + how_many(
                count, "person scores", "persons score"
            )
            faults.append(f"{persons} above a perfect paper")
        if faults:
            found.append(
                f"The {name} scores are out of order: {', and '.join(faults)}. Do not rank persons by them. With "
                'monotone="all", as in the default model, every curve rises.'
            )
    return found
