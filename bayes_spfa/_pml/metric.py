"""The block-diagonal metric of the M-step, and constrained steps under low-rank changes of it."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.linalg import lapack

from bayes_spfa._basics.types import Array
from bayes_spfa._families import Family
from bayes_spfa._pml.constraints import Projector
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

    def trace_with(self, repeating: Blocks) -> float:
        """The trace of the product with a symmetric matrix made by `repeating`."""
        pairs = zip(self.batches, repeating.batches, strict=True)
        return sum(float(np.vdot(batch.sum(axis=0), repeated[0])) for batch, repeated in pairs)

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


class Metric:
    """The M-step Hessians H of all variables, with their constraints."""

    def __init__(self, structure: Structure, start: Array) -> None:
        self.projectors: dict[tuple[int, int], Projector] = {}
        for batch, (family, place) in enumerate(zip(structure.families, structure.slices, strict=True)):
            if family.nonnegative.any():
                for variable, first in enumerate(range(place.start, place.stop, family.size)):
                    piece = slice(first, first + family.size)
                    self.projectors[batch, variable] = Projector(family, piece, start[piece])

    def refresh(self, hessians: list[Array]) -> None:
        self.root = Blocks([inverse_roots(batch) for batch in hessians])
        self.multiply = Blocks(hessians)
        self.solve = Blocks([root.transpose(0, 2, 1) @ root for root in self.root.batches])
        for (batch, variable), projector in self.projectors.items():
            projector.set_metric(hessians[batch][variable], self.solve.batches[batch][variable])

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
