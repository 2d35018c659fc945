"""The exact error of a closed loop in which a model takes the place of the source.

For the source G, what closes the loop K, S = (I + GK)⁻¹ and Sᵢ = (I + KG)⁻¹, a misfit E changes the
closed loop S G by exactly S E (I + Sᵢ K E)⁻¹ Sᵢ.
"""

from dataclasses import dataclass, field, fields, replace
from functools import cached_property, reduce
from typing import NamedTuple, Self

import numpy as np

from mor_fit.common.arrays import Array, ComplexArray, RealArray, ratio, stack_product
from mor_fit.lti.feedback import AMBIGUOUS_TURN, inverses_and_log_determinants, log_steps
from mor_fit.lti.state_space import Realization
from mor_fit.optimize.objective import Objective, Weighting

_SAME_START = 0.02  # two starts that differ by this share of their error reach the same minimum
_KEPT_GAIN = 0.5  # of the full loop's return difference at the lowest frequency: 6 dB


class Change(NamedTuple):
    """What a misfit does to the loop."""

    E: ComplexArray  # the misfit, with any delay put back
    inverse: ComplexArray  # of I + Sᵢ K E
    log_determinant: ComplexArray  # of the same
    error: ComplexArray  # in S G


class FullLoop:
    """The loop with the source at each sample: S, Sᵢ, Sᵢ K and S G."""

    def __init__(self, outer: Array, inner: Array, around: Array, closed: Array) -> None:
        self.outer, self.inner, self.around, self.closed = outer, inner, around, closed
        self._last: tuple[ComplexArray, Change] | None = None

    def __getitem__(self, rows: Array | slice) -> "FullLoop":
        return FullLoop(self.outer[rows], self.inner[rows], self.around[rows], self.closed[rows])

    def change(self, misfit: ComplexArray, lags: ComplexArray | None) -> Change:
        """The last one is remembered, since each view asks for it in turn."""
        if self._last is None or self._last[0] is not misfit:
            E = misfit if lags is None else lags * misfit
            with np.errstate(all="ignore"):
                difference = np.eye(E.shape[2]) + stack_product(self.around, E)
                inverse, logarithm = inverses_and_log_determinants(difference)
                error = reduce(stack_product, [self.outer, E, inverse, self.inner])
            self._last = misfit, Change(E, inverse, logarithm, error)
        return self._last[1]


@dataclass(frozen=True)
class ClosedLoopObjective(Objective):
    """The geometric mean of the closed loop's errors under each of `views`.

    A product needs no rate of exchange between its factors. `weighting` is the error to first
    order, which serves the linear fits and the balancing. A view may lack either of its sides.
    """

    loop: FullLoop = field(kw_only=True)
    views: tuple[Weighting, ...] = field(kw_only=True)

    @cached_property
    def factors(self) -> tuple[Objective, ...]:
        if len(self.views) == 1:
            return (self,)
        return tuple(replace(self, views=(view,)) for view in self.views)

    def residual(self, misfit: ComplexArray) -> ComplexArray:
        """Under the first view."""
        view, error = self.views[0], self.loop.change(misfit, self.weighting.lags).error
        return view.entries * _between(view.left, error, view.right)

    def derivative(self, misfit: ComplexArray) -> Weighting:
        """A further change acts between the sensitivities of the loop with the model."""
        view, loop, lags = self.views[0], self.loop, self.weighting.lags
        E, inverse, *_ = loop.change(misfit, lags)
        outer = loop.outer - reduce(stack_product, [loop.outer, E, inverse, loop.around])
        sides = _between(view.left, outer, None), _between(None, inverse @ loop.inner, view.right)
        return Weighting(view.entries, *sides, lags)

    def error_of(self, misfit: ComplexArray) -> float:
        with np.errstate(all="ignore"):
            errors = [self.norm(factor.residual(misfit)) for factor in self.factors]
        return float(np.prod(np.power(errors, 1 / len(errors))))

    def errors_by_sample(self, misfit: ComplexArray) -> RealArray:
        """The larger of the views' errors, each scaled so that its peak is their geometric mean."""
        gains = np.array([Objective.errors_by_sample(factor, misfit) for factor in self.factors])
        peaks = np.nanmax(gains, axis=1, keepdims=True, initial=0)
        return ratio(gains, peaks).max(axis=0) * np.prod(peaks ** (1 / len(peaks)))

    def allows_step(self, before: ComplexArray, after: ComplexArray) -> bool:
        """A stable loop must stay stable, and must keep its gain at the lowest frequency.

        Where that gain is high, neither response shows its size. Without it the loop would have a
        very slow pole, and would no longer reject disturbances.
        """
        rows = np.flatnonzero(self.loop.outer.any(axis=(1, 2)))[:1]
        loop, lags = self.loop[rows], self.weighting[rows].lags
        old, new = (loop.change(one[rows], lags).log_determinant.real for one in (before, after))
        if np.any(new < np.minimum(old, np.log(_KEPT_GAIN))):
            return False
        return self._is_stable(after) or not self._is_stable(before)

    def _is_stable(self, misfit: ComplexArray) -> bool:
        """Whether the loop stays stable: by Nyquist's criterion, det(I + Sᵢ K E) does not wind."""
        with np.errstate(all="ignore"):
            logarithms = self.loop.change(misfit, self.weighting.lags).log_determinant
            turns = log_steps(logarithms[self.loop.outer.any(axis=(1, 2))]).imag
        # An unstable pole is half a turn, and the ends of a band leave a quarter unaccounted for.
        return bool(np.all(np.abs(turns) < AMBIGUOUS_TURN) and abs(turns.sum()) < AMBIGUOUS_TURN)

    def admitted(self, systems: list[Realization]) -> list[Realization]:
        """Also without repeats: several balancings often keep the same modes."""
        distinct: list[tuple[Realization, ComplexArray]] = []
        for system in systems:
            misfit = self.misfit(system)
            near = _SAME_START * self.norm(self.weighting(misfit))
            if not any(self.norm(self.weighting(misfit - other)) < near for _, other in distinct):
                distinct.append((system, misfit))
        stable = [system for system, misfit in distinct if self._is_stable(misfit)]
        return stable or [system for system, _ in distinct]

    @cached_property
    def size(self) -> float:
        """The same mean of the full loop's own norms."""
        closed = self.loop.closed
        closed = closed - closed[-1] if np.any(self.baseline) else closed
        seen = [view.entries * _between(view.left, closed, view.right) for view in self.views]
        return float(np.prod([self.norm(one) ** (1 / len(seen)) for one in seen]))

    def __getitem__(self, rows: Array | slice) -> Self:
        views = tuple(view[rows] for view in self.views)
        return replace(super().__getitem__(rows), loop=self.loop[rows], views=views)

    def with_zeros(self, points: ComplexArray, weights: RealArray) -> Objective:
        """To first order only, since the loop is unknown at the new points."""
        plain = Objective(**{f.name: getattr(self, f.name) for f in fields(Objective)})
        return plain.with_zeros(points, weights)


def _between(left: Array | None, middle: Array, right: Array | None) -> Array:
    return reduce(stack_product, [part for part in (left, middle, right) if part is not None])
