"""Statistics of plausible values, with the errors of a survey."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from bayes_spfa._basics.errors import InputError
from bayes_spfa._basics.types import Array
from bayes_spfa._data.contents import Contents

#: Without replicate weights, the clusters or persons are dealt into at most so many parts for a jackknife.
_MOST_PARTS = 200


def pool(
    data: Contents, values: Any, statistic: Callable[[Any, Array], Any] | None
) -> pd.Series | pd.DataFrame:
    """See `Data.pool`."""
    table = np.asarray(values, dtype=float)
    if table.ndim not in (1, 2) or len(table) != len(data.ids):
        raise InputError(
            f"values must have a row for each of the {len(data.ids):,} persons, not the shape {table.shape}."
        )
    labels = getattr(values, "index", None)
    if isinstance(labels, pd.Index) and data.ids.is_unique and data.ids.isin(labels).all():
        table = table[labels.get_indexer(data.ids)]
    table = table.reshape(len(table), -1)
    known = np.isfinite(table).all(axis=1)
    table = np.nan_to_num(table)
    function = statistic or (lambda value, weights: np.average(value, weights=weights))
    full = known * (1.0 if data.weights is None else data.weights)

    def per_value(weights: Array) -> Array:
        return np.array([function(value, weights) for value in table.T], dtype=float)

    estimates, count = per_value(full), table.shape[1]
    sampling = sum(
        factor * (per_value(known * weights) - estimates) ** 2 for factor, weights in _replicates(data, full)
    )
    imputation = (1 + 1 / count) * estimates.var(axis=0, ddof=1) if count > 1 else 0.0
    pooled = {"estimate": estimates.mean(axis=0), "se": np.sqrt(np.mean(sampling, axis=0) + imputation)}
    if estimates.ndim == 1:
        return pd.Series(pooled)
    return pd.DataFrame(pooled, index=getattr(function(table[:, 0], full), "index", None))


def _replicates(data: Contents, full: Array) -> Iterator[tuple[float, Array]]:
    """Each replicate's factor and weights. The delete-a-group jackknife is that of Kott (2001)."""
    if data.replicate_weights is not None:
        yield from ((data.recipe.replicate_factor, weights) for weights in data.replicate_weights.T)
        return
    units = np.arange(len(full)) if data.clusters is None else data.clusters
    parts = np.random.default_rng(0).permutation(units.max() + 1)[units] % _MOST_PARTS
    count = parts.max() + 1
    yield from (((count - 1) / count, full * (parts != part) * count / (count - 1)) for part in range(count))
