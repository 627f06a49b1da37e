"""Who guessed and where, in words, for the data report and the fit's."""

from __future__ import annotations

import numpy as np

from bayes_spfa._data.cells import RAPID
from bayes_spfa._data.contents import Contents, effort_counts, every_time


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
