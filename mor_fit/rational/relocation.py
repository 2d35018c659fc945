"""The outer iteration of vector fitting and RKFIT: fit with fixed poles, then move them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mor_fit.arrays import Array, ComplexArray
from mor_fit.rational.common_poles import CommonPoles, fit_numerators, unexplained
from mor_fit.rational.entries import Family, essential_families
from mor_fit.rational.goal import NEAR_ROUNDING, Goal, goal_for
from mor_fit.rational.linalg import adjoint, flat, orthonormalize, triangle, unflat
from mor_fit.rational.pole_basis import PoleBasis
from mor_fit.rational.problem import Problem
from mor_fit.rational.starting_poles import check_poles, strongest_poles

_PATIENCE = 3


class Space:
    """The rational functions with the current poles, seen through each family's weights."""

    def __init__(self, problem: Problem, families: list[Family], poles: ComplexArray) -> None:
        self.real, self._families = problem.real, families
        self.basis, self.rows = PoleBasis.on(problem.points, poles, problem.real)
        self._weighted: dict[int, Array] = {}

    @cached_property
    def orthonormal(self) -> tuple[Array, Array]:
        """Q and L with flat(rows) = L Q."""
        return orthonormalize(flat(self.rows, self.real))

    def residual(self) -> float:
        """The norm of what the best numerators leave of the weighted functions."""
        total = 0.0
        for k, (functions, weights) in enumerate(self._families):
            Q, targets = self._target_space(k), flat(functions * weights, self.real)
            total += float(np.linalg.norm(targets - (targets @ adjoint(Q)) @ Q)) ** 2
        return np.sqrt(total)

    def misfit(self, multipliers: ComplexArray) -> Array:
        """R such that ‖R c‖ is the `residual` of the functions times σ = c @ multipliers."""
        return triangle(
            piece
            for k, (functions, weights) in enumerate(self._families)
            for piece in unexplained(
                functions * weights, multipliers, self._target_space(k), self.real
            )
        )

    def _target_space(self, k: int) -> Array:
        weights = self._families[k].weights
        if k in self._weighted:
            return self._weighted[k]
        if (weights == 1).all():
            return self.orthonormal[0]
        Q = orthonormalize(flat(self.rows * weights, self.real))[0]
        if (len(self._weighted) + 1) * Q.size < 2**24:
            self._weighted[k] = Q
        return Q


class Iterate(NamedTuple):
    """A set of poles, and the error of the best fit that has them."""

    error: float
    poles: ComplexArray


@dataclass
class Relocation:
    """One run of a method that moves poles."""

    problem: Problem
    goal: Goal
    start: Callable[[int], ComplexArray]  # the default poles of a degree
    relocate: Callable[[Space], ComplexArray]
    iterations: int
    stagnation: float
    place: Callable[[ComplexArray], ComplexArray] = np.asarray  # keeps poles where they may be
    errors: list[float] = field(default_factory=list)

    def fit(self, poles: ComplexArray | None, *, lower: bool, symmetric: bool) -> CommonPoles:
        """Reach the goal from these poles, or from the default ones."""
        if poles is None and self.goal.tol is not None:
            best = self._grow()
        else:
            best = self._iterate(self.start(self.goal.degree) if poles is None else poles)
        if lower and self.iterations:
            best = self._lower(best)
        fit = fit_numerators(self.problem, best.poles, symmetric)
        error = self.problem.error(fit(self.problem.points))
        self.goal.warn_if_missed(error, fit.degree)
        return fit._recorded(self.problem, self.errors, error)

    @cached_property
    def _essentials(self) -> tuple[list[Family], float]:
        return essential_families(self.problem, self.goal.degree)

    def _iterate(self, poles: ComplexArray, most: int | None = None) -> Iterate:
        """The best iterate at one degree."""
        families, left_out = self._essentials
        steps = min(self.iterations, most or self.iterations) if len(poles) else 0
        best, idle = Iterate(np.inf, poles), 0
        for step in range(steps + 1):
            space = Space(self.problem, families, self.place(poles))
            error = float(np.hypot(space.residual(), left_out)) / self.problem.norm
            self.errors.append(error)
            # Near rounding, errors wander, so only a large gain is progress.
            gain = self.stagnation if error > NEAR_ROUNDING else 0.5
            idle = 0 if error < (1 - gain) * best.error else idle + 1
            settled = step > 0 and abs(error - self.errors[-2]) < gain * error
            if error < best.error:
                best = Iterate(error, space.basis.poles)
            stagnant = self.stagnation > 0 and (idle >= _PATIENCE or (settled and step > 1))
            if step == steps or stagnant or error <= self.goal.target:
                break
            poles = self.relocate(space)
        return best

    def _grow(self) -> Iterate:
        """Raise the degree until the tolerance is reached."""
        tried: list[Iterate] = []
        for degree in self.goal.rising_degrees():
            tried.append(self._iterate(self.start(degree)))
            if tried[-1].error <= self.goal.target:
                break
        return min(tried, key=lambda iterate: iterate.error)

    def _lower(self, best: Iterate) -> Iterate:
        """Drop the poles that the tolerance, or rounding, leaves no need for."""
        exact = self.goal.tol is None
        if best.error > (NEAR_ROUNDING if exact else self.goal.target):
            return best
        target = max(self.goal.target, 2 * best.error if exact else 0)
        missed = -1
        degree = self._numerical_degree(best, target)
        while missed < degree < len(best.poles):
            trial = self._iterate(
                strongest_poles(self.problem, best.poles, degree), most=3 if exact else None
            )
            if trial.error <= target:
                best = trial
            else:
                missed = degree
            if exact:
                break
            degree = (missed + len(best.poles)) // 2
        return best

    def _numerical_degree(self, best: Iterate, target: float) -> int:
        """Each spare pole adds a dimension to the multipliers σ that leave the data in the space."""
        space = Space(self.problem, self._essentials[0], best.poles)
        multipliers = unflat(space.orthonormal[0], space.real)
        s = np.linalg.svd(space.misfit(multipliers), compute_uv=False)
        level = 10 * target * self.problem.norm / np.sqrt(len(self.problem.points))
        return min(int(np.count_nonzero(s > level)), max(len(best.poles) - bool(self.goal.tol), 0))


def goal_and_poles(
    name: str, problem: Problem, degree: int | None, tol: float | None, poles: ArrayLike | None
) -> tuple[Goal, ComplexArray | None]:
    """Check the degree, the tolerance and the starting poles against each other."""
    start = None if poles is None else check_poles(poles, degree, problem.real, "poles")
    return goal_for(name, problem, degree if start is None else len(start), tol), start
