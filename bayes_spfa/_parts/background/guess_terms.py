"""The terms by which a person's share of rapid guesses enters the latent regression.

Guesses are not fitted, but those who guess are seldom a random sample. Without these terms a guesser's few real
answers would be filled up from the persons who did not guess, which flatters a group whose weak members guess.

A single quick answer may mean little or much, so the regression on the share is a broken line. It is level beyond its
last bend, where persons have too few real answers to show their ability. A group with many guessers has a line of its
own, since the weak may guess in one group and the bored in another.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bayes_spfa._basics.types import Array

_BENDS = 0.1, 0.3, 0.7
#: It takes so many persons who guessed to estimate everybody's terms, and so many for a group's own.
_FEWEST_GUESSERS, _FEWEST_IN_GROUP = 20, 50
#: Where no group guessed this share of its items, no mean could move by a hundredth of an SD.
_LEAST_SHARE = 0.002
#: A term must rest on so many persons. Fewer would each get a prior that repeats their own answers.
_FEWEST_PER_TERM = 10


class GuessTerm(NamedTuple):
    name: str
    most: float  # the share from which it is level
    group: int | None = None  # to which it is confined

    def values(self, shares: Array, groups: Array | int) -> Array:
        """NaN for a person without times."""
        return np.minimum(shares, self.most) * (self.group is None or groups == self.group)


def guess_terms(
    shares: Array, covariates: Array, groups: Array, labels: tuple[str, ...]
) -> tuple[GuessTerm, ...]:
    """Those that the persons of a fit can estimate, and that the groups and the covariates do not hold already."""
    measured = shares < 1  # those who guessed everything say nothing on how guessing goes with ability
    shares, covariates, groups = shares[measured], covariates[measured], groups[measured]
    ones, guessers = np.ones(len(shares)), np.bincount(groups, shares > 0, len(labels))
    if guessers.sum() < _FEWEST_GUESSERS or group_means(shares[:, None], groups, ones).max() < _LEAST_SHARE:
        return ()
    owners: list[tuple[int | None, str, Array]] = [(None, "", shares)]
    owners += [
        (group, f" in {label}", shares[groups == group])
        for group, label in enumerate(labels)
        if guessers[group] >= _FEWEST_IN_GROUP and guessers.sum() - guessers[group] >= _FEWEST_GUESSERS
    ]
    candidates = [
        GuessTerm(
            f"share guessed up to {bend}{whose}", min(bend, np.sort(their_shares)[-_FEWEST_PER_TERM]), group
        )
        for group, whose, their_shares in owners
        for bend in _BENDS
    ]
    values = np.column_stack([covariates, *(term.values(shares, groups) for term in candidates)])
    left, kept = (values - group_means(values, groups, ones)[groups]).T.copy(), []
    # Gram and Schmidt's method leaves of each column what the earlier ones do not explain.
    for k, term in enumerate([None] * covariates.shape[1] + candidates):
        square = left[k] @ left[k]
        if square < 1e-10 * (values[:, k] @ values[:, k]) or not square:
            continue
        if term and square**2 / (left[k] ** 4).sum() < _FEWEST_PER_TERM:  # Kish's effective number of persons
            continue
        left[k + 1 :] -= np.outer(left[k + 1 :] @ left[k] / square, left[k])
        kept += [term] if term else []
    return tuple(kept)


def group_means(values: Array, groups: Array, weights: Array) -> Array:
    """Of the values that are not NaN, (groups, columns); 0 where a group has none."""
    sums, totals = (
        np.column_stack([np.bincount(groups, weights * column) for column in table.T])
        for table in (np.nan_to_num(values), ~np.isnan(values))
    )
    return sums / np.where(totals > 0, totals, 1)
