"""The M-step's metric, which is block-diagonal but for the pools, and constrained steps under low-rank changes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from bayes_spfa._basics.types import Array
from bayes_spfa._families import Family
from bayes_spfa._families.gaussian import Gaussian
from bayes_spfa._pml.constraints import Projector
from bayes_spfa._pml.prior import JointPrior
from bayes_spfa._structure import Structure

#: Keeps a direction that neither data nor penalty determine from making a step infinite.
_RIDGE = 1e-6


class Blocks:
    """A block-diagonal matrix, given as batches (variables, rows, columns). It multiplies rows."""

    def __init__(self, batches: Sequence[Array]) -> None:
        self.batches = list(batches)
        self._columns = sum(len(batch) * batch.shape[2] for batch in self.batches)

    @classmethod
    def repeating(cls, matrices: Sequence[Array], families: Sequence[Family]) -> Blocks:
        """One matrix for all the variables of each family."""
        pairs = zip(matrices, families, strict=True)
        return cls([np.broadcast_to(matrix, (len(family.names), *matrix.shape)) for matrix, family in pairs])

    def __call__(self, vectors: Array) -> Array:
        """vectors @ matrix, for one vector or for rows of them."""
        rows, start, end = vectors.reshape(-1, vectors.shape[-1]), 0, 0
        product = np.empty((len(rows), self._columns), np.result_type(vectors, *self.batches[:1]))
        for batch in self.batches:
            count, size, columns = batch.shape
            piece = rows[:, start : start + count * size].reshape(len(rows), count, size)
            out = product[:, end : end + count * columns].reshape(len(rows), count, columns)
            np.matmul(piece.transpose(1, 0, 2), batch, out=out.transpose(1, 0, 2))
            start, end = start + count * size, end + count * columns
        return product[0] if vectors.ndim == 1 else product

    @property
    def T(self) -> Blocks:
        return Blocks([batch.transpose(0, 2, 1) for batch in self.batches])


def inverse_roots(hessians: Array) -> Array:
    """For each H, a triangular R with RᵀR = H⁻¹. A ridge is added to ``hessians`` in place."""
    if not np.isfinite(hessians.sum()):
        raise np.linalg.LinAlgError("an M-step Hessian is not finite")
    roots = np.empty_like(hessians)
    for hessian, root in zip(hessians, roots, strict=True):
        diagonal = hessian.diagonal().copy()
        for share in (1e-12, 1e-8, 1e-4, 1.0):
            np.fill_diagonal(hessian, diagonal + _RIDGE + share * diagonal.max())
            factor, failed = lapack.dpotrf(hessian.T, lower=True)
            if not failed:
                break
        root[:] = lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]
    return roots


class Shear:
    """Lets the items follow a move of their pool, each as far as its own data allow.

    That eliminates the items from the pool's equations (Golub & Van Loan, 2013): in the coordinates before the shear
    the Hessian is block-diagonal, and the pool's block is the Schur complement. It multiplies rows.
    """

    def __init__(self, responses: Sequence[tuple[slice, slice, Array]] = ()) -> None:
        #: The places of a pool and of a batch, and the batch's move for a step in each of the pool's coefficients.
        self.responses = list(responses)

    @classmethod
    def eliminating(
        cls, structure: Structure, priors: Mapping[int, Gaussian], hessians: list[Array], roots: list[Array]
    ) -> Shear:
        """It completes the pools' ``hessians`` and ``roots`` in place. A batch with bounds stays where it is, so that
        each of its variables can still be made feasible alone. So does one that lacks a prior, or whose pool does."""
        responses, pools = [], set()
        for family, (pool, layer) in structure.layers.items():
            batch, shared = structure.families.index(family), structure.families.index(pool)
            if not {batch, shared} <= priors.keys():
                continue
            means = layer.design.T.toarray()
            pulls = priors[batch].times(means.reshape(len(means), -1, family.size)).reshape(means.shape)
            if not family.nonnegative.any():
                root = Blocks([roots[batch]])
                responses.append((structure.place(pool), structure.place(family), root(root.T(pulls))))
                means -= responses[-1][2]
            complement = pulls @ means.T
            hessians[shared] = hessians[shared] + (complement + complement.T) / 2
            pools.add(shared)
        for shared in pools:
            roots[shared] = inverse_roots(hessians[shared])
        return cls(responses)

    def __call__(self, moves: Array, sign: int = 1) -> Array:
        """A ``sign`` of −1 undoes it."""
        moved = moves.copy() if self.responses else moves
        for shared, place, response in self.responses:
            moved[..., place] += (sign * moves[..., shared]) @ response
        return moved

    def back(self, gradients: Array, sign: int = 1) -> Array:
        """Its transpose."""
        gathered = gradients.copy() if self.responses else gradients
        for shared, place, response in self.responses:
            gathered[..., shared] += sign * (gradients[..., place] @ response.T)
        return gathered

    def astype(self, dtype: type) -> Shear:
        return Shear([(shared, place, response.astype(dtype)) for shared, place, response in self.responses])


class Metric:
    """The M-step Hessians H of all variables, with their constraints. Its methods take a vector, or rows."""

    def __init__(self, structure: Structure, start: Array) -> None:
        self.projectors: dict[tuple[int, int], Projector] = {}
        for batch, (family, place) in enumerate(zip(structure.families, structure.slices, strict=True)):
            if family.nonnegative.any():
                for variable, first in enumerate(range(place.start, place.stop, family.size)):
                    piece = slice(first, first + family.size)
                    self.projectors[batch, variable] = Projector(family, piece, start[piece])

    def refresh(self, hessians: list[Array], prior: JointPrior) -> None:
        """With the prior that is part of them."""
        self.roots, self._prior = [inverse_roots(batch) for batch in hessians], prior
        self._shear = Shear.eliminating(prior.structure, prior.gaussians, hessians, self.roots)
        self._root, self._hessians = Blocks(self.roots), Blocks(hessians)
        self._inverses = Blocks([root.transpose(0, 2, 1) @ root for root in self.roots])
        vars(self).pop("covariances", None)
        for (batch, variable), projector in self.projectors.items():
            projector.set_metric(hessians[batch][variable], self._inverses.batches[batch][variable])

    def multiply(self, moves: Array) -> Array:
        return self._shear.back(self._hessians(self._shear(moves, -1)), -1)

    def solve(self, gradients: Array) -> Array:
        return self._shear(self._inverses(self._shear.back(gradients)))

    def unwhitened(self, moves: Array) -> Array:
        """From the coordinates in which H is the identity."""
        return self._shear(self._root(moves))

    def whitened(self, gradients: Array) -> Array:
        """The transpose of that."""
        return self._root.T(self._shear.back(gradients))

    @cached_property
    def covariances(self) -> list[Array]:
        """Under H⁻¹, of each variable's deviation from its prior's mean: (variables, size, size) for each family."""
        structure, covariances = self._prior.structure, list(self._inverses.batches)
        responses = {place.start: response for _, place, response in self._shear.responses}
        for family, (pool, layer) in structure.layers.items():
            batch, shared = structure.families.index(family), structure.families.index(pool)
            lags = self.roots[shared][0] @ (
                responses.get(structure.slices[batch].start, 0) - layer.design.T.toarray()
            )
            lags = lags.reshape(pool.size, -1, family.size).transpose(1, 0, 2)
            covariances[batch] = covariances[batch] + lags.transpose(0, 2, 1) @ lags
        return covariances

    def feasible_step(self, start: Array, step: Array) -> Array:
        """The step nearest to ``step``, in this metric, that ends at feasible coefficients."""
        step = step.copy()
        for projector in self.projectors.values():
            place = projector.place
            step[place] = projector(start[place] + step[place]) - start[place]
        return step

    def corrected_step(
        self, start: Array, free_step: Array, step: Array, low_rank: LowRank, rounds: int
    ) -> Array:
        """Maximise gᵀd − dᵀ(H − WᵀM W)d / 2 over feasible steps d.

        ``free_step`` is H⁻¹g and ``step`` its feasible version. The answer is the feasible version of
        H⁻¹(g + Wᵀz) at z = M W d. That equation is piecewise linear in z, and each of at most ``rounds``
        Newton steps solves it for the constraints that are active so far.
        """
        shift = np.zeros(len(low_rank.gram))
        for _ in range(rounds):
            faces = [projector.active for projector in self.projectors.values()]
            gram = low_rank.gram
            for projector in self.projectors.values():
                held = projector.held_back(low_rank.solved[:, projector.place])
                gram = gram - held @ held.T
            shift = low_rank.balanced(gram, low_rank.directions @ step - gram @ shift)
            step = self.feasible_step(start, free_step + shift @ low_rank.solved)
            now = (projector.active for projector in self.projectors.values())
            if all(map(np.array_equal, faces, now)):
                break
        return step


class LowRank:
    """The change −WᵀM W of a metric H."""

    directions: Array  # W, (rank, coefficients)
    solved: Array  # W H⁻¹
    gram: Array  # W H⁻¹ Wᵀ
    core: Array  # M⁻¹

    def balanced(self, gram: Array, unshifted: Array) -> Array:
        """The z with z = M W d, where W d = unshifted + gram z."""
        return np.linalg.solve(self.core - gram, unshifted)
