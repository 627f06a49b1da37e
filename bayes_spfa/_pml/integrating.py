"""Laplace draws that are averaged over the copula's smoothing parameters.

Those rest on one surface with few degrees of freedom, so their posterior is wide and skewed, and η² is not linear in
them. Following them to first order, as serves for the items', leaves its intervals too short above. So only the
likelihood is taken as normal in the copula's coefficients (cf. Rue, Martino & Chopin, 2009):

1. That gives the parameters' posterior in closed form. It is drawn from by importance resampling (Rubin, 1988).
2. Each draw's copula is moved and scaled to its distribution under one set of parameters.
3. The other coefficients follow it, by their regression on it.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import cholesky, eigh, solve_triangular
from scipy.special import softmax

from bayes_spfa._basics.types import Array
from bayes_spfa._families.hyperprior import Hyperprior, log_factors, log_sds_of
from bayes_spfa._families.spectrum import Spectrum
from bayes_spfa._pml.curvature import Curvature
from bayes_spfa._pml.marginal import smoothing_precision

#: The proposals, and how much wider they are than the normal approximation.
_PROPOSALS, _WIDER = 300, 1.5
#: The data say nothing on a direction in which their information is below this share of the prior's.
_LEAST_INFORMATION = 1e-3


def over_copula_smoothing(
    draws: Array, curvature: Curvature, names: tuple[str, ...], rng: np.random.Generator
) -> Array:
    """From rows of coefficients that were drawn at the chosen values of the named parameters."""
    objective, hyperprior = curvature.objective, Hyperprior(names)
    structure = objective.structure
    place = structure.place(structure.latent)
    prior = objective.prior.gaussians[structure.families.index(structure.latent)]
    covariances = curvature.solve(np.eye(place.stop - place.start, structure.size, place.start))
    # In these coordinates the prior's precision is the identity, and the data's is diagonal.
    precisions, axes = eigh(np.linalg.inv(covariances[:, place]), prior.block)
    to_coordinates, spectrum = prior.block @ axes, Spectrum.of(prior, names)
    penalties = np.array([axes.T @ prior.penalties[name] @ axes for name in names])
    is_informed = precisions > 1 + _LEAST_INFORMATION
    mode = is_informed * (curvature.point.coefficients[place] @ to_coordinates)
    chosen, precisions = log_sds_of(objective.smoothing, names, objective.n), precisions.clip(1)

    def conditional(logs: Array) -> tuple[Array, Array, float]:
        """A root of the precision, the mean times that root, and the log marginal likelihood."""
        changes = log_factors(chosen, logs)[0]
        root = cholesky(
            np.diag(precisions) + np.tensordot(np.expm1(changes), penalties, 1), check_finite=False
        )
        scaled = solve_triangular(root, precisions * mode, "T", check_finite=False)
        of_prior = spectrum.evaluate(prior.mean, changes)[0]
        return root, scaled, of_prior - np.log(root.diagonal()).sum() + scaled @ scaled / 2

    centre = hyperprior.to_normal(chosen)
    spreads = _WIDER * np.linalg.inv(smoothing_precision(curvature, names)).diagonal() ** 0.5 / 2
    noise = rng.standard_normal((_PROPOSALS, len(names)))
    normals = centre + noise * (spreads / hyperprior.from_normal(centre)[1]).clip(0, _WIDER)
    proposals = hyperprior.from_normal(normals)[0]
    log_ratios = [conditional(logs)[2] for logs in proposals] + (noise**2 - normals**2).sum(axis=1) / 2
    taken = rng.choice(_PROPOSALS, len(draws), p=softmax(log_ratios))
    coordinates = draws[:, place] @ to_coordinates
    standard, moved = (coordinates - mode) * np.sqrt(precisions), np.empty(coordinates.shape)
    for number in np.unique(taken):
        root, scaled, _ = conditional(proposals[number])
        moved[taken == number] = solve_triangular(root, (scaled + standard[taken == number]).T).T
    return draws + np.linalg.solve(covariances[:, place], axes @ (moved - coordinates).T).T @ covariances
