"""The iteration that vector fitting and RKFIT share: fit with fixed poles, then move the poles.

`PoleRelocation._run` is the loop at one degree. The two methods differ in the `relocate` step,
which is in each method's own file. The rest of `PoleRelocation` chooses the degree, and
`SearchSpace` does the linear algebra of a step.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mor_fit.common.arrays import Array, ComplexArray
from mor_fit.rational._common_poles import (
    CommonPoles,
    PartialFractions,
    PoleBasis,
    fit_numerators,
    spread_poles,
)
from mor_fit.rational._fit import NEAR_ROUNDING, ROUNDING, StoppingRule, stopping_rule
from mor_fit.rational._linalg import (
    adjoint,
    as_complex,
    as_real,
    blocks,
    cholesky,
    cholesky_qr,
    gram_matrix,
    least_squares,
    orthonormalize_basis,
    squared_norms,
    triangular_factor,
)
from mor_fit.rational._samples import (
    EntryGroup,
    WeightedSamples,
    check_poles,
    compress_entries,
    thin_samples,
)

# Stop after this many iterations without a new least error. The error is not monotonic, and one
# or two worse iterations are often followed by a better one.
_PATIENCE = 3
# A run from poles at infinity gets this many iterations before it is compared with a second
# start. Its first iterations only bring the poles near the samples.
_TRIAL_ITERATIONS = 3
# Above this error, use partial fractions. They are faster, and the two digits that they may lose
# are then far below the error.
_FAST_BASIS_ERROR = 1e-6
# Partial fractions also need their Gram matrix to have no eigenvalue below this. It means a
# condition number of 100, or those two digits.
_INDEPENDENT_FRACTIONS = 1e-4
# The normal equations replace QR only if their eigenvalues are above this, about 500 ε, which
# leaves two or three digits of the smallest.
_LEAST_EIGENVALUE = 1e-13
# At rounding level, a trial with fewer poles gets this many iterations. If they are enough poles,
# one iteration finds them in exact arithmetic.
_EXACT_FIT_ITERATIONS = 3
# The most numbers (256 MB) kept in orthonormal bases, when each entry has weights of its own.
_CACHED_ENTRIES = 2**24


class PoleSet(NamedTuple):
    """A set of poles, and the error of the best fit that has them."""

    error: float
    poles: ComplexArray


@dataclass
class PoleRelocation:
    """One run of a method that moves poles."""

    samples: WeightedSamples
    stop: StoppingRule
    start: Callable[[int], ComplexArray]  # the default poles of a degree
    relocate: Callable[["SearchSpace"], ComplexArray]
    iterations: int
    stagnation: float
    place: Callable[[ComplexArray], ComplexArray] = np.asarray  # applies constraints to poles
    errors: list[float] = field(default_factory=list)

    def fit(self, poles: ComplexArray | None, *, lower: bool, symmetric: bool) -> CommonPoles:
        """Iterate from these poles, or from the default ones, and fit the numerators."""
        if poles is None and self.stop.tol is not None:
            best = self._grow()
        else:
            best = self._iterate(self.start(self.stop.degree) if poles is None else poles)
        if lower and self.iterations:
            best = self._lower(best)
        fit = fit_numerators(self.samples, best.poles, symmetric)
        error = self.samples.error(fit(self.samples.points))
        return self.stop.finish(self.samples, fit, error, self.errors)

    @cached_property
    def _thinned(self) -> WeightedSamples:
        return thin_samples(self.samples, self.stop.degree)

    @cached_property
    def _compressed(self) -> tuple[list[EntryGroup], float]:
        return compress_entries(self._thinned, self.stop.degree)

    def _iterate(self, poles: ComplexArray, most: int | None = None) -> PoleSet:
        """The best iterate at one degree."""
        steps = min(self.iterations, most or self.iterations) if len(poles) else 0
        run = self._run(poles, steps)
        if steps > _TRIAL_ITERATIONS and np.isinf(poles).all():
            history = self._better_of_two_runs(
                run, self._run(spread_poles(self.samples, len(poles)), steps)
            )
        else:
            history = list(run)
        self.errors += [iterate.error for iterate in history]
        return _best(history)

    def _better_of_two_runs(
        self, run: Iterator[PoleSet], other: Iterator[PoleSet]
    ) -> list[PoleSet]:
        """The better of a run from infinity and one from poles along the samples.

        If the samples span many decades, only a few poles leave infinity at each iteration, and
        rounding decides which local minimum they reach. That run is stopped early if its error is
        above that of the other run after one iteration.
        """
        history = list(islice(run, _TRIAL_ITERATIONS + 1))
        if _best(history).error <= self.stop.target:
            return history + list(run)
        begun = list(islice(other, 2))
        if _best(history).error < _best(begun).error:
            history += run
            if _best(history).error <= self.stop.target:
                return history
        return min(history, begun + list(other), key=lambda iterates: _best(iterates).error)

    def _run(self, poles: ComplexArray, steps: int) -> Iterator[PoleSet]:
        """Fit the numerators, yield the error, and move the poles, up to `steps` times."""
        errors: list[float] = []
        for step in range(steps + 1):
            space = self._space(poles, fast=min(errors, default=1) > _FAST_BASIS_ERROR)
            errors.append(self._error(space))
            yield PoleSet(errors[-1], space.basis.poles)
            if step == steps or self._has_converged(errors):
                return
            poles = self.relocate(space)

    def _space(self, poles: ComplexArray, fast: bool = False) -> "SearchSpace":
        return SearchSpace(self._thinned, self._compressed[0], self.place(poles), fast)

    def _error(self, space: "SearchSpace") -> float:
        error = float(np.hypot(space.residual, self._compressed[1])) / self._thinned.norm
        if self._thinned is not self.samples and error <= (self.stop.tol or 0):
            # The tolerance refers to all the samples, so check it on all of them.
            fit = fit_numerators(self.samples, space.basis.poles)
            return self.samples.error(fit(self.samples.points))
        return error

    def _has_converged(self, errors: list[float]) -> bool:
        if errors[-1] <= max(ROUNDING, self.stop.tol or 0):
            return True
        if not self.stagnation or len(errors) < 3:
            return False
        if min(errors) < NEAR_ROUNDING:  # Rounding dominates, so demand a halving.
            return errors[-1] > min(errors[:-1]) / 2
        settled = abs(errors[-1] - errors[-2]) < self.stagnation * errors[-1]
        earlier = min(errors[:-_PATIENCE], default=np.inf)
        return settled or min(errors[-_PATIENCE:]) > (1 - self.stagnation) * earlier

    def _grow(self) -> PoleSet:
        """Raise the degree until the tolerance is reached."""
        tried: list[PoleSet] = []
        for degree in self.stop.rising_degrees():
            tried.append(self._iterate(self.start(degree)))
            if tried[-1].error <= self.stop.target:
                break
        return _best(tried)

    def _lower(self, best: PoleSet) -> PoleSet:
        """Remove poles while the error stays within the tolerance, or at rounding level."""
        exact = self.stop.tol is None
        if best.error > (NEAR_ROUNDING if exact else self.stop.target):
            return best
        target = max(self.stop.target, 2 * best.error if exact else 0)
        missed = -1
        degree = self._numerical_degree(best, target)
        while missed < degree < len(best.poles):
            poles = _dominant_poles(self._thinned, best.poles, degree)
            trial = self._iterate(poles, most=_EXACT_FIT_ITERATIONS if exact else None)
            if trial.error <= target:
                best = trial
            else:
                missed = degree
            if exact and best is trial:
                break
            # At rounding level the estimate is usually close, so go up in small steps.
            degree = missed + max(2, missed // 4) if exact else (missed + len(best.poles)) // 2
        return best

    def _numerical_degree(self, best: PoleSet, target: float) -> int:
        """Estimate the degree that reaches `target`, as a numerical rank.

        Each unneeded pole gives one more function σ for which σ F is still in the space.
        """
        space = self._space(best.poles)
        multipliers = as_complex(space.orthonormal[0], space.real)
        s = np.linalg.svd(space.misfit(multipliers), compute_uv=False)
        # The factor 10 makes the estimate err low. `_lower` raises it again if it misses.
        level = 10 * target * self._thinned.norm / np.sqrt(len(self._thinned.points))
        return min(int(np.count_nonzero(s > level)), max(len(best.poles) - bool(self.stop.tol), 0))


def _best(iterates: list[PoleSet]) -> PoleSet:
    return min(iterates, key=lambda iterate: iterate.error)


def rule_and_poles(
    name: str,
    samples: WeightedSamples,
    degree: int | None,
    tol: float | None,
    poles: ArrayLike | None,
) -> tuple[StoppingRule, ComplexArray | None]:
    """Check the degree, the tolerance and the starting poles against each other."""
    start = None if poles is None else check_poles(poles, degree, samples.real, "poles")
    return stopping_rule(name, samples, degree if start is None else len(start), tol), start


def _dominant_poles(samples: WeightedSamples, poles: ComplexArray, count: int) -> ComplexArray:
    """The `count` poles whose terms in the least-squares fit are largest at the samples."""
    fit = fit_numerators(samples, poles)
    candidates = poles[poles.imag >= 0] if samples.real else poles
    strength = np.zeros(len(candidates))
    for k in np.flatnonzero(np.isfinite(candidates)):
        distances = np.abs(samples.points - candidates[k])
        strength[k] = distances.min()
    # A residue is the mean of (z − a) R(z) round a circle, here far smaller than the distance
    # from a to the nearest sample.
    circle = 1e-3 * np.array([1, 1j, -1, -1j])
    values = fit(np.where(strength > 0, candidates, 0)[:, None] + strength[:, None] * circle)
    with np.errstate(all="ignore"):
        terms = np.tensordot(values, circle, (1, 0)).reshape(len(candidates), -1)
        strength = np.where(strength > 0, np.nan_to_num(squared_norms(terms.T), nan=np.inf), 0)
    chosen: list[complex] = []
    for pole in candidates[np.argsort(-strength)]:
        if len(chosen) == count:
            break
        if not samples.real or pole.imag == 0:
            chosen.append(pole)
        elif len(chosen) + 2 <= count:
            chosen += [pole, pole.conjugate()]
        else:
            chosen.append(pole.real - pole.imag)
    return np.array(chosen, complex)


class SearchSpace:
    """The rational functions with the current poles, under the weights of each group of entries.

    `fast` allows partial fractions, which are faster but may cost a digit or two.
    """

    basis: PartialFractions | PoleBasis

    def __init__(
        self,
        samples: WeightedSamples,
        groups: list[EntryGroup],
        poles: ComplexArray,
        fast: bool = False,
    ) -> None:
        self.real, self._groups = samples.real, groups
        self._weighted: dict[int, Array] = {}
        if fast and np.isfinite(poles).all():
            self.basis = PartialFractions(poles, self.real)
            with np.errstate(all="ignore"):
                self.rows = self.basis(samples.points)
                factors = cholesky_qr(as_real(self.rows, self.real), _INDEPENDENT_FRACTIONS)
            if factors is not None:
                self.orthonormal = factors
                return
        self.basis, self.rows = PoleBasis.on(samples.points, poles, self.real)

    @cached_property
    def orthonormal(self) -> tuple[Array, Array]:
        """Q and L with flat(rows) = L Q."""
        return orthonormalize_basis(as_real(self.rows, self.real))

    @cached_property
    def constant(self) -> Array:
        """The coordinates of the function 1 in the orthonormal basis."""
        sums = self.orthonormal[0][:, :: 2 if self.real else 1].sum(axis=1)
        return sums.conj()

    @property
    def one(self) -> Array:
        """The coefficients in `basis` of the function 1."""
        if isinstance(self.basis, PartialFractions):
            return np.arange(len(self.rows)) == len(self.rows) - 1
        return self.in_basis(self.constant)

    def in_basis(self, coordinates: Array) -> Array:
        """The coefficients in `basis` of a function with these orthonormal coordinates."""
        return least_squares(self.orthonormal[1].T, coordinates)

    @cached_property
    def residual(self) -> float:
        """The norm of the weighted error of the least-squares fit with these poles."""
        total = 0.0
        for k, group in enumerate(self._groups):
            Q, targets = self._target_space(k), as_real(group.weighted, self.real)
            misses = (targets @ adjoint(Q)) @ Q
            misses -= targets
            total += np.vdot(misses, misses).real
        return np.sqrt(total)

    def misfit(self, multipliers: ComplexArray, negligible: float = 0) -> Array:
        """R such that ‖R c‖ is the `residual` of the functions times σ = c @ multipliers.

        Functions whose joint norm is under `negligible` times the residual are left out.
        """
        functions = [group.leading(negligible * self.residual) for group in self._groups]
        R = self._misfit_by_cholesky(functions, multipliers)
        if R is not None:
            return R
        return triangular_factor(
            piece
            for k, rows in enumerate(functions)
            for piece in projection_residuals(rows, multipliers, self._target_space(k), self.real)
        )

    def _misfit_by_cholesky(
        self, functions: list[Array], multipliers: ComplexArray
    ) -> Array | None:
        """Several times faster than QR, or None where squaring would lose too many digits."""
        energy = sum(
            group.energies[len(rows) - 1]
            for group, rows in zip(self._groups, functions, strict=True)
        )
        if self.residual**2 <= 100 * _LEAST_EIGENVALUE * np.sum(energy):
            return None
        gram = gram_matrix(as_real(multipliers * np.sqrt(energy), self.real))
        scale = np.sqrt(gram.diagonal().real)
        for k, rows in enumerate(functions):
            Qh = adjoint(self._target_space(k))
            parts = [
                _products(rows[block], multipliers, self.real) @ Qh
                for block in blocks(len(rows), multipliers.size)
            ]
            gram -= gram_matrix(np.hstack([part.reshape(len(gram), -1) for part in parts]))
        if not scale.all():
            return None
        R, least = cholesky(gram.conj() / (scale[:, None] * scale))
        return None if least < _LEAST_EIGENVALUE else R * scale

    def _target_space(self, k: int) -> Array:
        group = self._groups[k]
        if k in self._weighted:
            return self._weighted[k]
        if group.is_unweighted:
            return self.orthonormal[0]
        Q = orthonormalize_basis(as_real(self.rows * group.weights, self.real))[0]
        if (len(self._weighted) + 1) * Q.size < _CACHED_ENTRIES:
            self._weighted[k] = Q
        return Q


def projection_residuals(
    functions: ComplexArray, multipliers: ComplexArray, Q: Array, real: bool
) -> Iterator[Array]:
    """Each multiplier times the functions, less its projection on the orthonormal rows Q."""
    Qh = adjoint(Q)
    for block in blocks(len(functions), multipliers.size):
        products = _products(functions[block], multipliers, real)
        products -= (products @ Qh) @ Q
        yield products.reshape(len(multipliers), -1)


def _products(functions: ComplexArray, multipliers: ComplexArray, real: bool) -> Array:
    """Each multiplier times each function, as the rows of one matrix."""
    return as_real((multipliers[:, None] * functions).reshape(-1, functions.shape[1]), real)
