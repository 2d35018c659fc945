"""A factored model's response, as accurate at each point as a direct solve would be.

The modal sum is fast, but loses digits where the modes cancel, as in a steep roll-off, and in a
stiff model. Each point therefore gets the cheapest of three treatments that is good enough: the
sum itself, iterative refinement with the factors as the solver, or a direct solve.
"""

from functools import cached_property

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph

from mor_fit.common.arrays import Array, ComplexArray, RealArray
from mor_fit.lti.state_space import Resolvent
from mor_fit.sources.factorisation import EPS
from mor_fit.sources.pencil import Pencil, densified

# An entry is recomputed if its estimated relative error is above the tolerance. The estimates are
# ten to a hundred times too high. Refinement costs O(n²) a point, so a small model gets the tighter
# tolerance.
_SMALL_STATES = 100
_SMALL_TOLERANCE, _LARGE_TOLERANCE = 1e-11, 1e-8
# The tolerance is this much tighter where E was divided out, since the estimates omit that error.
_MASS_MARGIN = 10
# The last correction is multiplied by this to make it as pessimistic as those estimates.
_CORRECTION_MARGIN = 100
_BACKWARD_ERROR = 8 * EPS  # a direct solve leaves about this much, so refinement stops there
_REFINEMENTS = 3  # a point that needs more steps is converging slowly, and is solved directly
_STATE_ENTRIES = 2**18  # states × inputs × points refined at once: 4 MB of complex numbers
# A sparse solve takes as long as refining with this many entries of n × n × m for each nonzero.
_SPARSE_SOLVE_COST = 500
# A point this near a computed pole, relative to its size, may be on it: ε times the largest
# eigenvector condition that the modal form allows.
_ON_POLE = 1e-12


class FactoredResponse:
    """The response of `resolvent`'s system at finite points, and NaN at a pole.

    If that system is the model `original` with its E divided out, refinement uses the residual of
    `original`, and so removes the error of that division too.
    """

    def __init__(self, resolvent: Resolvent, original: Pencil | None = None) -> None:
        self._resolvent, self._original = resolvent, original
        self._system = resolvent.system
        small = self._system.order <= _SMALL_STATES
        self._tolerance = _SMALL_TOLERANCE if small else _LARGE_TOLERANCE
        if original is not None:
            self._tolerance /= _MASS_MARGIN

    def __call__(self, points: ComplexArray) -> ComplexArray:
        with np.errstate(all="ignore"):
            values = self._resolvent(points)
            inaccurate = self._inaccurate(values, self._resolvent.rounding(points))
            if inaccurate.any():
                values[inaccurate] = self._recomputed(points[inaccurate])
        return values

    def _inaccurate(self, values: ComplexArray, errors: RealArray) -> Array:
        """At which points some entry may miss the tolerance.

        An entry of `values` that no path through the states feeds is set to D, which is exact.
        """
        inaccurate = ~(np.isfinite(values) & (errors <= self._tolerance * np.abs(values)))
        if inaccurate.size and inaccurate.all(axis=0).any() and not self._connected.all():
            values[:, ~self._connected] = self._system.D[~self._connected]
            inaccurate &= self._connected
        return np.asarray(inaccurate.any(axis=(1, 2)))

    def _recomputed(self, points: ComplexArray) -> ComplexArray:
        values = np.empty((len(points), *self._system.D.shape), complex)
        converged = np.zeros(len(points), bool)
        size = max(1, _STATE_ENTRIES // self._system.B.size)
        for start in range(0, len(points) if self._refining_is_cheaper else 0, size):
            rows = np.arange(start, min(start + size, len(points)))
            rows = rows[~self._may_be_pole(points[rows])]
            if rows.size:
                values[rows], converged[rows] = self._refined(points[rows])
        if not converged.all():
            values[~converged] = (self._original or self._pencil)(points[~converged])
        return values

    @cached_property
    def _refining_is_cheaper(self) -> bool:
        """Whether the dense products of refinement cost less than a direct solve."""
        pencil = self._original or self._pencil
        if not pencil.sparse:
            return True
        return bool(self._system.order * self._system.B.size < _SPARSE_SOLVE_COST * pencil.A.nnz)

    def _may_be_pole(self, points: ComplexArray) -> Array:
        """Which points need a direct solve to tell whether they are poles.

        All real points do, since rounding moves a multiple pole at 0 or ±1 far from its place.
        """
        gaps = np.abs(points[:, None] - self._resolvent.poles).min(axis=1)
        return (points.imag == 0) | (gaps <= _ON_POLE * np.abs(points))

    def _refined(self, points: ComplexArray) -> tuple[ComplexArray, Array]:
        """The response after iterative refinement, and at which points it converged."""
        _, B, C, D = self._system
        values = np.empty((len(points), *D.shape), complex)
        rows = np.arange(len(points))
        states = self._resolvent.solve(points, B[:, :, None])
        for _ in range(_REFINEMENTS):
            s = points[rows]
            residual = self._residual(s, states)
            correction = self._resolvent.solve(s, residual)
            latest = _times(C, states + correction).transpose(2, 0, 1) + D
            unfinished = self._inaccurate(latest, self._change(correction))
            values[rows] = latest
            unfinished[unfinished] = ~self._backward_stable(
                s[unfinished], states[..., unfinished], residual[..., unfinished]
            )
            rows, states = rows[unfinished], (states + correction)[..., unfinished]
            if not rows.size:
                break
        return values, ~np.isin(np.arange(len(points)), rows)

    def _residual(self, points: ComplexArray, states: ComplexArray) -> ComplexArray:
        if self._original is not None:
            return self._original.standard_residual(points, states)
        return self._system.B[:, :, None] + _times(self._pencil.A, states) - points * states

    def _change(self, correction: ComplexArray) -> RealArray:
        """How far a correction moved the response, and how much of it is lost to rounding."""
        C = self._system.C
        lost = EPS * np.abs(C).sum(axis=1)[:, None, None] * np.abs(correction).max(axis=0)
        return _CORRECTION_MARGIN * (np.abs(_times(C, correction)) + lost).transpose(2, 0, 1)

    def _backward_stable(self, points: Array, states: Array, residual: Array) -> Array:
        """Whether `states` solve equations within rounding of these, entry by entry."""
        sizes = np.abs(states)
        scale = _times(abs(self._pencil.A), sizes) + np.abs(points) * sizes
        scale += np.abs(self._system.B)[:, :, None]
        return np.all(np.abs(residual) <= _BACKWARD_ERROR * scale, axis=(0, 1))

    @cached_property
    def _pencil(self) -> Pencil:
        return Pencil.of(*self._system)

    @cached_property
    def _connected(self) -> Array:
        """For each output and input, whether any path through the states joins them."""
        _, B, C, _ = self._system
        graph = scipy.sparse.csr_array(densified(self._pencil.A).T != 0)
        connected = np.zeros(self._system.D.shape, bool)
        for column, entries in enumerate(B.T):
            if entries.any():
                steps = scipy.sparse.csgraph.dijkstra(
                    graph, indices=np.flatnonzero(entries), unweighted=True, min_only=True
                )
                connected[:, column] = C[:, np.isfinite(steps)].any(axis=1)
        return connected


def _times(matrix: RealArray, stack: Array) -> Array:
    """A real `matrix` times each column of (n, columns, N) `stack`, in real arithmetic."""
    flat = np.ascontiguousarray(stack).reshape(len(stack), stack[0].size).view(float)
    product = np.ascontiguousarray(matrix @ flat).view(stack.dtype)
    return product.reshape(matrix.shape[0], *stack.shape[1:])
