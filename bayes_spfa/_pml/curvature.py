"""The full Hessian as the M-step's blocks less a low-rank term, and what follows from it.

The difference between the two is the information lost by not observing the factors. It is large in few
directions, which the iterations of Lanczos (1950) find from gradients alone, so no coefficients² matrix is formed.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from bayes_spfa._basics.types import Array
from bayes_spfa._pml.breakdown import explaining_breakdown
from bayes_spfa._pml.metric import Blocks, LowRank, Metric
from bayes_spfa._pml.noise import NoisePlacement
from bayes_spfa._pml.objective import NO_MULTIPLIERS, Objective
from bayes_spfa._pml.prior import JointPrior

#: Lanczos steps for Laplace draws, degrees of freedom and errors under anchors.
CURVATURE_STEPS = 300
#: A direction's share of lost information is held below this, as 1 would make its variance infinite.
_MOST_LOST = 0.998
_LEAST_LOST = 0.02
#: The length of the steps that measure the curvature, in SDs: as a rule, and on a rough grid.
_NUDGE, _ROUGH_NUDGE = 1e-5, 0.03
#: The length of the steps that measure third derivatives, as a share of a draw's.
_SHORT = 0.1


def leading_eigenpairs(
    operator: Callable[[Array], Array],
    size: int,
    steps: int,
    confine: Callable[[Array], Array] = np.asarray,
    place: Callable[[Array], Array] = np.asarray,
) -> tuple[Array, Array]:
    """Ritz values and vectors (as rows) of a symmetric operator, within the range of ``confine``.

    Its random starts pass through ``place``.

    This is the Lanczos method with full reorthogonalisation (Golub & Van Loan, 2013):

    1. Make the last image orthogonal to the vectors so far, twice, and add it to them.
    2. Apply the operator to it, and repeat.
    3. Diagonalise the operator within the vectors' span. Its extreme eigenvalues converge first.
    """
    rng = np.random.default_rng(0)
    vectors, images = np.empty((2, min(steps, size), size))
    count, candidate = 0, np.zeros(size)
    while count < len(vectors):
        for attempt in (candidate, None):  # start anew when a subspace is exhausted
            vector = place(rng.standard_normal(size)) if attempt is None else attempt
            for _ in range(2):
                vector = confine(vector - (vectors[:count] @ vector) @ vectors[:count])
            if (length := np.linalg.norm(vector)) > 1e-4:
                break
        else:
            break
        vectors[count] = vector / length
        images[count] = candidate = operator(vectors[count])
        count += 1
    small = vectors[:count] @ images[:count].T
    values, rotation = np.linalg.eigh((small + small.T) / 2)
    return values, rotation.T @ vectors[:count]


class Curvature(LowRank):
    """The curvature at an optimum, among the directions that its active constraints leave free.

    With a third axis, ``single`` precision halves the work, and errs by a few percent in a trace.
    """

    def __init__(self, objective: Objective, coefficients: Array, steps: int, *, single: bool = True) -> None:
        structure = objective.structure
        self.objective, self.point = objective, objective(coefficients)
        self.rough = objective.roughly(single=single)
        self._rough_slope = (self.point if self.rough is objective else self.rough(coefficients)).gradient
        self._nudge = _ROUGH_NUDGE if structure.tilting else _NUDGE
        self.metric = metric = Metric(structure, coefficients)
        with explaining_breakdown(structure):
            metric.refresh(objective.information(self.point), objective.prior)
        self._normals = {}  # of the active constraints: orthonormal rows, where the M-step's metric is I
        for (batch, variable), projector in metric.projectors.items():
            rows = projector.rows[projector.active] @ metric.roots[batch][variable].T
            self._normals[batch, variable] = np.linalg.qr(rows.T)[0].T
        self._damping = Blocks.repeating(objective.dampings, structure.families)
        self._placed = NoisePlacement(structure, coefficients, metric.roots)
        # Where the steps span all directions, their start has no say.
        place = self._placed if steps < structure.size else np.asarray
        with explaining_breakdown(structure):
            shares, vectors = leading_eigenpairs(self._lost, structure.size, steps, self._confine, place)
        kept = np.abs(shares) > _LEAST_LOST
        self._vectors = vectors[kept]
        self.solved = metric.unwhitened(self._vectors)
        self.shares = np.minimum(shares[kept], self._most_lost())
        #: The directions whose variance that limit cut to less than half.
        self.clipped = int((2 * (1 - shares[kept]) < 1 - self.shares).sum())
        self._inflation = self.shares / (1 - self.shares)  # what each direction's variance gains
        self.directions = metric.multiply(self.solved)
        self.gram, self.core = np.eye(len(self.shares)), np.diag(1 / self.shares)

    def solve(self, vectors: Array) -> Array:
        """Rows times the inverse Hessian."""
        return self.metric.solve(vectors) + ((vectors @ self.solved.T) * self._inflation) @ self.solved

    def solve_within(self, vectors: Array) -> Array:
        """The same, among the directions that the active constraints leave free."""
        if not self._normals:
            return self.solve(vectors)
        confined = self.metric.unwhitened(self._confine(self.metric.whitened(vectors)))
        return confined + ((vectors @ self.solved.T) * self._inflation) @ self.solved

    def within(self, moves: Array) -> Array:
        """The parts of these rows that lie in those directions."""
        return self.metric.unwhitened(self._confine(self.metric.whitened(self.metric.multiply(moves))))

    def of_prior(self, moves: Array) -> Array:
        """Rows times the part of the Hessian that is not from the data."""
        return self.objective.prior(moves) + self._damping(moves)

    def traces(self, matrices: list[JointPrior], probes: int) -> Array:
        """tr(H⁻¹ S) for each S.

        The information that is lost outside the leading directions is small in each but adds up. Random probes
        estimate its share (Hutchinson, 1990), by the first two terms of its power series.
        """

        def outside(rows: Array) -> Array:
            return self._confine(rows - (rows @ self._vectors.T) @ self._vectors)

        signs = np.random.default_rng(1).choice([-1.0, 1.0], (probes, len(self.point.coefficients)))
        noise = outside(self._placed(signs))
        once = self.metric.unwhitened(outside(np.array([self._lost(row) for row in noise])))
        both = self.metric.unwhitened(noise) + once

        def trace(matrix: JointPrior) -> float:
            leading = self._inflation @ (matrix(self.solved) * self.solved).sum(axis=1)
            return matrix.trace_with(self.metric.covariances) + leading + np.vdot(matrix(once), both) / probes

        return np.array([trace(matrix) for matrix in matrices])

    def degrees_of_freedom(self) -> tuple[list[Array], list[Array]]:
        """For each family, its variables' effective degrees of freedom, and how many of those are unpenalized."""
        effective, unpenalized, joint = [], [], self.objective.prior
        for batch, (family, moves) in enumerate(
            joint.structure.split(joint.structure.deviations(self.solved))
        ):
            prior = joint.gaussians[batch]
            freedom = family.size - prior.traces(self.metric.covariances[batch])
            freedom -= self._inflation @ (prior.times(moves) * moves).sum(axis=2)
            penalties = np.broadcast_to(prior.blocks, self.metric.roots[batch].shape)
            free = np.full(len(family.names), float(family.unpenalized.shape[1]))
            for variable in range(len(family.names)):
                if (projector := self.metric.projectors.get((batch, variable))) and projector.active.any():
                    held = self._normals[batch, variable] @ self.metric.roots[batch][variable]
                    freedom[variable] -= len(held) - np.vdot(held @ penalties[variable], held)
                    bound_directions = projector.rows[projector.active] @ family.unpenalized
                    free[variable] -= np.linalg.matrix_rank(bound_directions, 1e-8)
            effective.append(freedom)
            unpenalized.append(free)
        return effective, unpenalized

    def draws(self, noise: Array, pushes: Array) -> Array:
        """Constrained optima of the quadratic approximation, after its gradient is perturbed.

        Each row of standard normal ``noise`` gives one, and its row of ``pushes`` is added to the gradient. Where no
        bound is met they are draws from N(estimate, inverse Hessian).
        """
        noise = self._placed(noise)
        noise = noise + ((np.sqrt(1 - self.shares) - 1) * (noise @ self._vectors.T)) @ self._vectors
        start, metric = self.point.coefficients, self.metric
        free_steps = metric.solve(self.point.gradient + pushes) + metric.unwhitened(noise)
        if not metric.projectors:
            return start + free_steps + ((free_steps @ self.directions.T) * self._inflation) @ self.solved
        pairs = ((free, metric.feasible_step(start, free)) for free in free_steps)
        return start + np.array([metric.corrected_step(start, free, step, self, 12) for free, step in pairs])

    def skew_push(self, probes: int) -> Array:
        """The push that moves `draws` from the estimate to the posterior's mean, to first order (Lindley, 1980).

        A posterior's mean gradient is 0. Under the normal approximation it is the gradient at the estimate, without
        the multipliers, plus half of the third derivatives times the covariance. Second differences along short random
        steps give that term. Variables with bounds are left out, as a step could cross those.
        """
        start, slope = self.point.coefficients, self.point.gradient
        noise = np.random.default_rng(2).standard_normal((probes, len(start)))
        unbounded = np.ones(len(start))
        for projector in self.metric.projectors.values():
            unbounded[projector.place] = 0
        steps = unbounded * (self.draws(noise, np.zeros(len(start))) - start)
        ends = sum(self.rough(start + side * _SHORT * step).gradient for step in steps for side in (1, -1))
        unheld = self.objective.with_multipliers(NO_MULTIPLIERS)(start).gradient
        return unbounded * (unheld - slope + (ends / (2 * probes) - self._rough_slope) / _SHORT**2)

    def _most_lost(self) -> Array | float:
        """For each direction. The likelihood can be convex along a bend in the tail of a scale, but the variance of
        a normal approximation should not exceed the prior's: the data lose no more information than they have."""
        if not self.objective.structure.on_normal_scale:
            return _MOST_LOST
        of_prior = (self.objective.prior(self.solved) * self.solved).sum(axis=1)
        return np.clip(1 - of_prior, _LEAST_LOST, _MOST_LOST)

    def _lost(self, vector: Array) -> Array:
        """The vector times the share of information that is lost, where the M-step's metric is I."""
        move = self.metric.unwhitened(vector)
        nudged = self.rough(self.point.coefficients + self._nudge * move)
        fall = (self._rough_slope - nudged.gradient) / self._nudge
        return vector - self.metric.whitened(fall + self._damping(move))

    def _confine(self, vector: Array) -> Array:
        vector = vector.copy()
        for key, normals in self._normals.items():
            piece = vector[..., self.metric.projectors[key].place]
            piece -= (piece @ normals.T) @ normals
        return vector
