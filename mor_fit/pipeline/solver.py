"""From a target to a model: at a given order, or at the lowest that meets a tolerance."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mor_fit.common.arrays import RealArray
from mor_fit.lti.state_space import Realization
from mor_fit.optimize import refinement, resonances
from mor_fit.optimize.conditioning import well_conditioned
from mor_fit.optimize.pins import least_order, pinned
from mor_fit.optimize.target import ROUNDING, Target
from mor_fit.optimize.truncation import Truncations
from mor_fit.pipeline import noise, orders
from mor_fit.pipeline.close_fit import CloseFit, CloseFitter
from mor_fit.pipeline.method_alone import fit_alone
from mor_fit.pipeline.methods import Method
from mor_fit.pipeline.references import Reference

_MARGIN = 0.99  # of a tolerance, for what a finer grid may still find
_WORST_ROUNDING = 1e-9  # a close fit no better than this has not reproduced the source
_NEAR_NOISE = 1.4  # is as good, if what is left is white
_HOPELESS = 0.5
_INVENTED = 3  # times the error seen so far: the model has a resonance between the samples


@dataclass(frozen=True)
class Solution:
    """A model of the part to reduce, on the imaginary axis, and the samples that it has seen."""

    system: Realization
    target: Target
    method: str
    hankel_values: RealArray
    at_noise: bool = False

    @cached_property
    def error(self) -> float:
        return self.target.error(self.system)


class Solver:
    """Models of any order from one close fit, whose poles are either all stable or free.

    `start` is a model found under other weights, to optimise from as well.
    """

    def __init__(
        self,
        reference: Reference,
        whole: Target,
        fitter: CloseFitter,
        refine: bool,
        stable: bool,
        start: Realization | None = None,
    ) -> None:
        self.start = start
        self.reference, self.whole, self.fitter = reference, whole, fitter
        self.refine, self.stable = refine, stable
        self.target, self.goal, self.bar = fitter.target, fitter.goal, fitter.bar
        self.lowest = least_order(whole.pins)
        self._alone_fits: dict[int, Truncations] = {}
        self._searching = False
        self._drafts: dict[int, Solution] = {}

    @cached_property
    def close(self) -> CloseFit:
        return self.fitter.fit(self.stable)

    def solve(self) -> Solution:
        order, tol = self.goal.order, self.goal.tol
        if tol is None:
            return self._exact_below(order) or self._finished(self._draft(order))
        wanted = max(tol, ROUNDING) * self.target.size
        level = self.close.floor
        settle = self.close.is_noise or self.goal.settles_for_noise
        if level is not None and settle and self.close.error > wanted / _NEAR_NOISE:
            return self._at_floor(level, wanted)
        if self._futile:
            return self._draft(order)
        reachable = wanted if self.close.error < wanted else 1.1 * self.close.error
        return self._finished(self._within(_MARGIN * reachable), _MARGIN * wanted)

    def cuts(self, order: int) -> Truncations:
        """Where the model of this order is cut from."""
        return self.close.cuts if self.refine else self._alone(order)

    @property
    def _method(self) -> Method:
        return self.close.method if self.refine else self.fitter.methods[0]

    def _alone(self, order: int) -> Truncations:
        if order not in self._alone_fits:
            self._alone_fits[order] = fit_alone(self._method, self.target, order, self.stable)
        return self._alone_fits[order]

    def _exact_below(self, order: int) -> Solution | None:
        """The model with the fewest states that reproduces the source to rounding, if one does."""
        size, cuts = self.target.size, self.cuts(order)
        reached = self.close.error if self.refine else cuts.error(order)
        if reached > _WORST_ROUNDING * size or cuts.error(order) > 1e-6 * size:
            return None
        level = min(max(ROUNDING * size, 10 * reached), _WORST_ROUNDING * size)
        if not self.refine:
            fewest = orders.fewest(lambda r: cuts.error(r) <= level, self.lowest, order)
            return self._solution(cuts.best(fewest), self.whole, cuts)
        draft = self._within(level)
        return self._finished(draft, level) if draft.error <= level else None

    def _within(self, wanted: float) -> Solution:
        """Truncation alone brackets the order cheaply; optimising then lowers it."""
        low, high = self._order_bounds(wanted)
        self._searching = True

        def meets(order: int) -> bool:
            return self._draft(order, wanted).error <= wanted

        order = orders.fewest(lambda r: self.cuts(r).error(r) <= wanted, low, high)
        if meets(order):
            order = orders.fewest_below(meets, low, order) if self.refine else order
        elif order < high:
            order = orders.fewest(meets, order + 1, high)
        return self._draft(order, wanted)

    def _order_bounds(self, wanted: float) -> tuple[int, int]:
        """No model of r states has a peak error under the Hankel value r + 1."""
        cuts, low = self.close.cuts, self.lowest
        high = max(low, min(self.goal.order, cuts.fit.order))
        if self.target.is_plain and self.target.peak and self.stable:
            weight = self.target.weighting.entries.flat[0]
            low = max(low, int(np.sum(weight * cuts.balanced.values > wanted + self.close.error)))
        return min(low, high), high

    def _at_floor(self, level: float, wanted: float) -> Solution:
        squares, self._searching = self.target.as_squares(), True

        def explains(order: int) -> bool:
            system = self._draft(order).system
            misfit = self.target.misfit(system)
            error = noise.unbiased_error(misfit, self.target, order * sum(self.target.shape))
            white = error <= _NEAR_NOISE * level and noise.is_white(misfit, self.target)
            return white or error <= level or self._draft(order).error <= wanted

        high = max(self.lowest, min(self.goal.order, self.close.cuts.fit.order))
        near = orders.fewest(
            lambda r: squares.error(self.cuts(r).best(r)) <= _NEAR_NOISE * level, self.lowest, high
        )
        if explains(near):
            order = orders.fewest_below(explains, self.lowest, near)
        else:
            order = orders.fewest(explains, near, high)
        return self._finished(self._draft(order), at_noise=self.close.is_noise and explains(order))

    def _draft(self, order: int, good_enough: float = 0.0) -> Solution:
        """A model of this order, optimised only until it is good enough."""
        if order not in self._drafts:
            cuts = self.cuts(order)
            self.bar.update(
                f"{order} states", error=cuts.error(order) / max(self.target.size, 1e-300)
            )
            system = cuts.best(order)
            if self._worth_refining(order):
                system = refinement.refine(
                    self._starts(order), self.target, 0.9 * good_enough, quick=self._searching
                )
            draft = self._checked(self._solution(system, self.whole, cuts), good_enough)
            if system is not cuts.best(order) and draft.error > _INVENTED * cuts.error(order):
                cut = self._solution(cuts.best(order), self.whole, cuts)
                draft = min(draft, self._checked(cut, good_enough), key=_error)
            self._drafts[order] = draft
        return self._drafts[order]

    @property
    def _futile(self) -> bool:
        """Whether a tolerance is so far out of reach that optimising would only take time."""
        hopeless = self.goal.tol is not None and self.close.error > _HOPELESS * self.target.size
        return hopeless and self.close.floor is None

    def _worth_refining(self, order: int) -> bool:
        return self.refine and order > 0 and not self._futile

    def _starts(self, order: int) -> list[Realization]:
        starts = self.close.cuts.starts(order)
        if not (self.target.is_plain and self.target.peak):
            starts.append(self._alone(order).best(order))
        if self.start is not None and self.start.order == order:
            starts.append(pinned(self.start, self.target.pins))
        return starts

    def _checked(self, draft: Solution, good_enough: float) -> Solution:
        """Add samples where the error peaks, and optimise on them, until they hold no surprise."""
        system, target, seen = draft.system, draft.target, self.target.error(draft.system)
        if 0 < 1.05 * good_enough < seen:
            return draft
        for _ in range(4):
            known, target = target, self.reference.around(system, target)
            found = target.error(system)
            if found <= max(1.001 * seen, good_enough) or not self._worth_refining(system.order):
                break
            if found > _INVENTED * seen:  # polishing would ruin the other modes to lower this one
                system = resonances.tamed(system, known, np.sqrt(found * seen))
                target = self.reference.around(system, known)
            system = refinement.polish(system, target)
            seen = target.error(system)
        return Solution(system, target, draft.method, draft.hankel_values)

    def _finished(self, draft: Solution, allowed: float = 0.0, at_noise: bool = False) -> Solution:
        system, target = draft.system, draft.target
        if self._worth_refining(system.order):
            if self._searching:  # the search stopped optimising as soon as it could
                better = refinement.refine([system], self.target)
                draft = min(draft, self._checked(self._like(draft, better), 0.0), key=_error)
            if len(self.target) < len(target) and not target.peak:
                draft = self._like(draft, refinement.polish(draft.system, target))
            system, target = draft.system, draft.target
            if not _covers_axis(target):
                system = resonances.tamed(system, target, allowed)
            system = well_conditioned(system, target)
        return Solution(system, target, draft.method, draft.hankel_values, at_noise)

    def _solution(self, system: Realization, target: Target, cuts: Truncations) -> Solution:
        return Solution(system, target, self._method.name, cuts.balanced.values)

    @staticmethod
    def _like(draft: Solution, system: Realization) -> Solution:
        return Solution(system, draft.target, draft.method, draft.hankel_values)


def _error(solution: Solution) -> float:
    return solution.error


def _covers_axis(target: Target) -> bool:
    return bool(target.frequencies[0] == 0 and np.isinf(target.frequencies[-1]))
