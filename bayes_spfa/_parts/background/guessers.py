"""The prior of a person of whom only the share of guesses counts, and neither the group nor the covariates.

The model's regression on the whole background is projected on everybody's terms for guessing. Like the narrowing in
``priors``, that is exact for a normal density. Domains follow the general ability. Nothing is fitted under this prior,
so the term has no way back.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.linalg import block_diag

from bayes_spfa._families import ABILITY, SLOWNESS
from bayes_spfa._likelihood.terms import Back, Derivatives, Inputs
from bayes_spfa._parts.background.priors import GroupPriors, group_shares
from bayes_spfa._structure import Structure


class Projection:
    """The background is the groups' indicators less their shares, if there are groups, and the whitened covariates."""

    def __init__(self, structure: Structure, covariates: Any, shares: Any) -> None:
        """From the part `Covariates`, and the persons' shares of guesses."""
        common = {
            k: term for k, term in enumerate(covariates.guess_terms, covariates.stated) if term.group is None
        }
        sizes = group_shares(structure)
        centres = covariates.centres[:, list(common)]
        # The centred terms are the background times this.
        from_background = np.linalg.inv(covariates.whitening)[:, list(common)]
        covariance = np.eye(len(from_background))
        if structure.n_groups:
            from_background = np.vstack([centres, from_background])
            covariance = block_diag(np.diag(sizes) - np.outer(sizes, sizes), covariance)
        whitening = np.linalg.inv(np.linalg.cholesky(from_background.T @ covariance @ from_background)).T
        self._from_background = from_background @ whitening
        values = np.reshape([term.values(shares, 0) for term in common.values()], (-1, len(shares))).T
        #: The persons' terms, whitened in the whole population.
        self.whitened = (values - sizes @ centres) @ whitening
        #: The background that those predict.
        self.background = self.whitened @ (covariance @ self._from_background).T
        self._absent = np.diag([axis not in structure.kinds for axis in (SLOWNESS, ABILITY)])

    def narrow(self, inputs: Inputs) -> Back:
        """A term. It leaves the node masses and the slopes by which `whitened` acts as covariates do."""
        priors: GroupPriors = inputs.further["group priors"]
        with_background = np.column_stack([priors.with_background(axis) for axis in (SLOWNESS, ABILITY)])
        with_terms, masses = self._from_background.T @ with_background, inputs.nodes.ravel()
        points = priors.points - masses @ priors.points
        whole = (points.T * masses) @ points + self._absent
        precision = np.linalg.inv(whole - with_terms.T @ with_terms)
        squares = ((points @ (precision - np.linalg.inv(whole))) * points).sum(axis=1)
        inputs.nodes = (masses * np.exp(-squares / 2)).reshape(inputs.nodes.shape)
        inputs.further["slopes"] = with_terms @ precision
        return _no_way_back


def _no_way_back(by: Derivatives) -> None:
    raise NotImplementedError("No model is fitted to persons who lack its background.")
