"""The outer iteration of vector fitting and RKFIT: fit with fixed poles, then move them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mor_fit.common.arrays import ComplexArray
from mor_fit.rational.common_poles import CommonPoles, fit_numerators
from mor_fit.rational.entries import Family, essential_families
from mor_fit.rational.goal import NEAR_ROUNDING, ROUNDING, Goal, goal_for
from mor_fit.rational.linalg import unflat
from mor_fit.rational.problem import Problem
from mor_fit.rational.search_space import Space
from mor_fit.rational.starting_poles import check_poles, spread_poles, strongest_poles
from mor_fit.rational.thinning import stand_in

_PATIENCE = 3
_HEAD_START = 3
_ROUGH = 1e-6  # an error beside which a digit or two of rounding do not matter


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
        return self.goal.conclude(self.problem, fit, error, self.errors)

    @cached_property
    def _part(self) -> Problem:
        return stand_in(self.problem, self.goal.degree)

    @cached_property
    def _essentials(self) -> tuple[list[Family], float]:
        return essential_families(self._part, self.goal.degree)

    def _iterate(self, poles: ComplexArray, most: int | None = None) -> Iterate:
        """The best iterate at one degree."""
        steps = min(self.iterations, most or self.iterations) if len(poles) else 0
        run = self._run(poles, steps)
        if steps > _HEAD_START and np.isinf(poles).all():
            history = self._with_rival(
                run, self._run(spread_poles(self.problem, len(poles)), steps)
            )
        else:
            history = list(run)
        self.errors += [iterate.error for iterate in history]
        return _best(history)

    def _with_rival(self, run: Iterator[Iterate], rival: Iterator[Iterate]) -> list[Iterate]:
        """The better of a run from infinity and one from poles along the samples.

        From infinity, poles come in only a few at a time if the samples span many decades, and
        rounding decides which local minimum they reach. That run is given up if it falls behind.
        """
        history = list(islice(run, _HEAD_START + 1))
        if _best(history).error <= self.goal.target:
            return history + list(run)
        other = list(islice(rival, 2))
        if _best(history).error < _best(other).error:
            history += run
            if _best(history).error <= self.goal.target:
                return history
        return min(history, other + list(rival), key=lambda iterates: _best(iterates).error)

    def _run(self, poles: ComplexArray, steps: int) -> Iterator[Iterate]:
        errors: list[float] = []
        for step in range(steps + 1):
            space = self._space(poles, rough=min(errors, default=1) > _ROUGH)
            errors.append(self._error(space))
            yield Iterate(errors[-1], space.basis.poles)
            if step == steps or self._has_converged(errors):
                return
            poles = self.relocate(space)

    def _space(self, poles: ComplexArray, rough: bool = False) -> Space:
        return Space(self._part, self._essentials[0], self.place(poles), rough)

    def _error(self, space: Space) -> float:
        error = float(np.hypot(space.residual, self._essentials[1])) / self._part.norm
        if self._part is not self.problem and error <= (self.goal.tol or 0):
            # A part of the samples cannot vouch for the tolerance.
            fit = fit_numerators(self.problem, space.basis.poles)
            return self.problem.error(fit(self.problem.points))
        return error

    def _has_converged(self, errors: list[float]) -> bool:
        if errors[-1] <= max(ROUNDING, self.goal.tol or 0):
            return True
        if not self.stagnation or len(errors) < 3:
            return False
        if min(errors) < NEAR_ROUNDING:  # Here errors wander, so only a large gain is progress.
            return errors[-1] > min(errors[:-1]) / 2
        settled = abs(errors[-1] - errors[-2]) < self.stagnation * errors[-1]
        earlier = min(errors[:-_PATIENCE], default=np.inf)
        return settled or min(errors[-_PATIENCE:]) > (1 - self.stagnation) * earlier

    def _grow(self) -> Iterate:
        """Raise the degree until the tolerance is reached."""
        tried: list[Iterate] = []
        for degree in self.goal.rising_degrees():
            tried.append(self._iterate(self.start(degree)))
            if tried[-1].error <= self.goal.target:
                break
        return _best(tried)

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
                strongest_poles(self._part, best.poles, degree), most=3 if exact else None
            )
            if trial.error <= target:
                best = trial
            else:
                missed = degree
            if exact and best is trial:
                break
            # The numerical degree is seldom far too low.
            degree = missed + max(2, missed // 4) if exact else (missed + len(best.poles)) // 2
        return best

    def _numerical_degree(self, best: Iterate, target: float) -> int:
        """Each spare pole gives one more σ for which σ F is still in the space."""
        space = self._space(best.poles)
        multipliers = unflat(space.orthonormal[0], space.real)
        s = np.linalg.svd(space.misfit(multipliers), compute_uv=False)
        level = 10 * target * self._part.norm / np.sqrt(len(self._part.points))
        return min(int(np.count_nonzero(s > level)), max(len(best.poles) - bool(self.goal.tol), 0))


def _best(iterates: list[Iterate]) -> Iterate:
    return min(iterates, key=lambda iterate: iterate.error)


def goal_and_poles(
    name: str, problem: Problem, degree: int | None, tol: float | None, poles: ArrayLike | None
) -> tuple[Goal, ComplexArray | None]:
    """Check the degree, the tolerance and the starting poles against each other."""
    start = None if poles is None else check_poles(poles, degree, problem.real, "poles")
    return goal_for(name, problem, degree if start is None else len(start), tol), start
