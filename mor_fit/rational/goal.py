"""When a fitter stops: the degree and the tolerance that it was given."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

from mor_fit.exceptions import warn
from mor_fit.rational.arguments import check_count, check_fraction
from mor_fit.rational.capacity import degree_limit
from mor_fit.rational.fit import RationalFit
from mor_fit.rational.problem import Problem

ROUNDING = 1e-14  # a relative RMSE that no further degree improves
_EXACT = 1e-13  # one that is not worth a further degree, unless asked for
NEAR_ROUNDING = 1e-12
_DEFAULT_DEGREE_LIMIT = 150

Fit = TypeVar("Fit", bound=RationalFit)


@dataclass(frozen=True)
class Goal:
    """Fit at `degree`, or, if there is a `tol`, at the least degree up to it that reaches `tol`."""

    name: str
    degree: int
    tol: float | None

    @property
    def target(self) -> float:
        """The error at which to stop."""
        return _EXACT if self.tol is None else max(ROUNDING, self.tol)

    def choose(self, problem: Problem, tried: Sequence[tuple[float, Fit]]) -> Fit:
        """Of fits and their errors, the lowest degree that is on target, or else the best."""
        error, fit = min(tried, key=lambda pair: (max(pair[0], self.target), pair[1].degree))
        return self.conclude(problem, fit, error, [error for error, _ in tried])

    def conclude(self, problem: Problem, fit: Fit, error: float, errors: list[float]) -> Fit:
        """The fit with its record, and a warning if it misses the tolerance."""
        if self.tol is not None and error > self.target:
            warn(
                f"{self.name} did not reach tol={self.tol:.3g} within degree {self.degree}; its "
                f"best fit, of degree {fit.degree}, has a relative RMSE of {error:.3g}. Raise tol, "
                "or the degree if the samples are not noisy"
            )
        return fit._recorded(problem, errors, error)

    def search(self, reaches: Callable[[int], bool], highest: int) -> None:
        """Try degrees up to `highest`: that alone, or for a tolerance by steps and bisection."""
        if self.tol is None:
            reaches(highest)
            return
        missed = -1
        for degree in replace(self, degree=highest).rising_degrees():
            if reaches(degree):
                break
            missed = degree
        while degree - missed > 1:
            middle = (missed + degree) // 2
            missed, degree = (missed, middle) if reaches(middle) else (middle, degree)

    def rising_degrees(self) -> Iterator[int]:
        """The degrees to try in search of the tolerance, at a total cost near that of the last."""
        degree = 0
        while degree < self.degree:
            yield degree
            degree += max(2, degree // 4 * 2)
        yield self.degree


def set_goal(name: str, degree: int | None, tol: float | None, highest: int) -> Goal:
    """Check a fitter's `degree` and `tol`, given the `highest` degree that its samples support."""
    if tol is not None:
        tol = check_fraction(tol, "tol")
    if degree is None:
        return Goal(
            name, min(highest, _DEFAULT_DEGREE_LIMIT), NEAR_ROUNDING if tol is None else tol
        )
    degree = check_count(degree, "degree")
    if degree > highest:
        raise ValueError(
            f"degree={degree} is more than these samples determine: the highest that they support "
            f"with {name} is {highest}. Lower the degree or give more samples"
        )
    return Goal(name, degree, tol)


def goal_for(name: str, problem: Problem, degree: int | None, tol: float | None) -> Goal:
    """`set_goal`, for the fitter called `name` on this problem."""
    return set_goal(
        name, degree, tol, degree_limit(name, problem.points, problem.shape, problem.real)
    )
