"""Whether the chains can be trusted, and what to do if not."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from bayes_spfa._basics.types import Array
from bayes_spfa._bayes.compat import quiet_import
from bayes_spfa._execution.parallel import Executor

MOST_RHAT = 1.01
LEAST_ESS = 400
_COLUMNS = 256  # at a time, to bound the memory of the rank transforms
_APART = 1.1
_SLOWEST = 64
#: Chains that would need more draws than this, each, are not worth going on with.
_HOPELESS_DRAWS = 24_000


def diagnose(values: Array, statistics: Mapping[str, Array], executor: Executor) -> dict[str, Any]:
    """Over all columns of (chains, draws, quantities)."""
    chains, draws, size = values.shape
    pieces = [values[:, :, first : first + _COLUMNS] for first in range(0, size, _COLUMNS)]
    rhat, bulk, tail = zip(
        *executor.map(_rhat_and_ess, None, pieces, stage="Checking the chains"), strict=True
    )
    rhats = np.nan_to_num(np.concatenate(rhat), nan=1e6, posinf=1e6)  # a chain that never moved has none
    worst = values[:, :, rhats.argmax()]
    return {
        "max_rhat": float(rhats.max()),
        "min_ess_bulk": float(np.nan_to_num(np.concatenate(bulk)).min()),
        "min_ess_tail": float(np.nan_to_num(np.concatenate(tail)).min()),
        "divergences": int(np.sum(statistics.get("diverging", 0))),
        "max_depth_hits": int(np.sum(statistics.get("reached_max_treedepth", 0))),
        "chains": chains,
        "draws": draws,
        "modes": _modes(worst) if rhats.max() > _APART else [list(range(chains))],
    }


def slowest(values: Array) -> Array:
    """The columns in which the half chains differ the most, in their means or in their spreads."""
    half, scores = values.shape[1] // 2, []
    for first in range(0, values.shape[2], _COLUMNS):
        halves = values[:, : 2 * half, first : first + _COLUMNS].reshape(2 * len(values), half, -1)
        both = np.stack([halves, np.abs(halves - halves.mean(axis=(0, 1)))])
        scores.append((both.mean(axis=2).var(axis=1) / (both.var(axis=(1, 2)) + 1e-300)).max(axis=0))
    return values[:, :, np.argsort(np.concatenate(scores))[-_SLOWEST:]]


def has_mixed(summary: Mapping[str, Any]) -> bool:
    return summary["max_rhat"] <= MOST_RHAT and min(_sizes(summary).values()) >= LEAST_ESS


def shortfall(summary: Mapping[str, Any]) -> float:
    """About how many times as long the chains must be. R-hat − 1 falls as 1 / draws, and the effective size rises."""
    return max((summary["max_rhat"] - 1) / (MOST_RHAT - 1), LEAST_ESS / max(min(_sizes(summary).values()), 1))


def is_hopeless(summary: Mapping[str, Any]) -> bool:
    return not has_mixed(summary) and summary["draws"] * shortfall(summary) > _HOPELESS_DRAWS


def problems(summary: Mapping[str, Any]) -> list[str]:
    """A sentence, with advice, for each failed check."""
    sentences, total = [], summary["chains"] * summary["draws"]
    if len(summary["modes"]) > 1:
        groups = " and ".join(str(group) for group in summary["modes"])
        sentences.append(
            f"The chains sit in different modes: {groups}. Pooled intervals do not weigh the modes rightly. "
            'Make well-behaved items monotone (or monotone="all"), or smooth more.'
        )
    advice = "" if is_hopeless(summary) else " Take more draws."
    if summary["max_rhat"] > MOST_RHAT:
        sentences.append(f"The largest R-hat is {summary['max_rhat']:.3f}, above {MOST_RHAT}.{advice}")
    for where, size in _sizes(summary).items():
        if size < LEAST_ESS:
            sentences.append(f"The least {where} effective size is {size:.0f}, below {LEAST_ESS}.{advice}")
    if is_hopeless(summary):
        sentences.append(
            f"At this rate a chain would need over {_HOPELESS_DRAWS:,} draws, as when it seldom passes between "
            "modes. For intervals around the best optimum use laplace() or the bootstrap. For a posterior, smooth "
            "more, until all starts reach one optimum."
        )
    if summary["divergences"]:
        sentences.append(
            f"{summary['divergences']} of {total} draws diverged. Raise target_accept, or smooth more."
        )
    if summary["max_depth_hits"] > 0.1 * total:
        sentences.append(
            f"{summary['max_depth_hits']} of {total} draws reached the greatest tree depth: the data say little "
            "about some coefficients. Smooth more, use a smaller basis, or leave out rarely answered items."
        )
    return sentences


def _sizes(summary: Mapping[str, Any]) -> dict[str, float]:
    """A fit of an earlier release has only the bulk's."""
    return {where: summary[key] for where in ("bulk", "tail") if (key := f"min_ess_{where}") in summary}


def _rhat_and_ess(shared: None, values: Array) -> tuple[Array, Array, Array]:
    """Those of Vehtari et al. (2021), whose tails are the 5% and the 95% quantile."""
    arrays, columns = quiet_import("arviz_stats.base").array_stats, values.transpose(2, 0, 1).copy()
    with np.errstate(all="ignore"):
        rhat = arrays.rhat(columns if len(values) > 1 else _halves(columns), chain_axis=1, draw_axis=2)
        ess = partial(arrays.ess, columns, chain_axis=1, draw_axis=2)
        return rhat, ess(method="bulk"), ess(method="tail", prob=(0.05, 0.95))


def _halves(columns: Array) -> Array:
    return columns[:, 0, : columns.shape[2] // 2 * 2].reshape(len(columns), 2, -1)


def _modes(values: Array) -> list[list[int]]:
    """Chains grouped by their means on one quantity, where each has settled and a gap lies between groups."""
    means, half = values.mean(axis=1), values.shape[1] // 2
    drift = np.abs(values[:, :half].mean(axis=1) - values[:, half:].mean(axis=1)).max()
    order = np.argsort(means)
    gaps = np.diff(means[order]) > max(np.median(values.std(axis=1)), 2 * drift)
    return sorted(sorted(group.tolist()) for group in np.split(order, np.flatnonzero(gaps) + 1))
