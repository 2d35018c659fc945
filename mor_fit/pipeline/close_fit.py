"""A fit much closer than the reduced model will be: the degree rises until it is close enough."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from mor_fit.arrays import ComplexArray
from mor_fit.methods import Method
from mor_fit.pipeline import noise
from mor_fit.pipeline.options import Goal
from mor_fit.progress import Progress
from mor_fit.realization.balancing import compact
from mor_fit.realization.residues import CommonPoleModel, fit_residues
from mor_fit.realization.stability import admissible
from mor_fit.realization.target import ROUNDING, Target
from mor_fit.realization.truncation import Truncations

_GROWTH = 1.6
_CLOSE = 0.1  # of the error that the reduced model will have
_STALLED = 0.85  # a higher degree that leaves this much of the error has found little
_NOISY_CORRELATION = 0.5
_ANCHOR = 30  # how far outside the samples the pole sits that lets a fit turn towards a pin


@dataclass(frozen=True)
class CloseFit:
    """`noise` is the least-squares error that no model can get under, where the fit met one."""

    method: Method
    cuts: Truncations
    error: float
    noise: float | None
    sufficient: bool


@dataclass(frozen=True)
class _Rung:
    model: CommonPoleModel
    error: float
    unbiased: float
    correlation: float


class CloseFitter:
    """Close fits of one target. The method's poles are shared by the stable and the free fit."""

    def __init__(self, target: Target, methods: list[Method], goal: Goal, bar: Progress) -> None:
        self.target, self.methods, self.goal, self.bar = target, methods, goal, bar
        self._poles: dict[tuple[str, int], ComplexArray] = {}

    @property
    def found_unstable_poles(self) -> bool:
        return any(np.any(poles.real > 0) for poles in self._poles.values())

    def fit(self, stable: bool) -> CloseFit:
        """The first method's fit; the others are tried only while none has come close enough."""
        best = self._climb(self.methods[0], stable)
        for method in self.methods[1:]:
            if best.sufficient or best.error > 0.3 * self.target.size:
                break
            other = self._climb(method, stable)
            best = other if other.error < 0.7 * best.error else best
        return best

    def _climb(self, method: Method, stable: bool) -> CloseFit:
        best, noise_level, stalls = None, None, 0
        for degree in self._degrees(method):
            rung = self._rung(method, degree, stable)
            self.bar.update("fitting", error=rung.error / max(self.target.size, 1e-300))
            stalled = best is not None and rung.unbiased > _STALLED * best.unbiased
            stalls = stalls + 1 if stalled else 0
            if best is not None and stalled and best.correlation < _NOISY_CORRELATION:
                noise_level = min(best.unbiased, rung.unbiased)
            if best is None or rung.unbiased < best.unbiased:
                best, cuts = rung, self._cuts(rung.model, stable)
            sufficient = noise_level is not None or self._close_enough(best.error, cuts)
            if (
                sufficient
                or stalls > (self.goal.tol is not None and best.error > 1e-6 * self.target.size) * 2
            ):
                break
        assert best is not None
        return CloseFit(method, cuts, best.error, noise_level, sufficient)

    def _close_enough(self, error: float, cuts: Truncations) -> bool:
        if error <= 0.1 * ROUNDING * self.target.size:
            return True
        if self.goal.tol is not None:
            return error <= _CLOSE * self.goal.tol * self.target.size
        return error <= _CLOSE * cuts.error(self.goal.order)

    def _degrees(self, method: Method) -> Iterator[int]:
        order = self.goal.order
        poles = min(2 * order + 10, order + 100) if self.goal.tol is None else 8
        most = max(poles, min(6 * order + 40, order + 150, 3 * order + 100))
        # Some samples must be left over, or a fit of noise would look exact.
        supported = len(self.target) * 2 - 2 if self.target.values[0].size > 1 else len(self.target)
        most = min(most, max(1, 3 * supported // 4, min(order, supported - 1)))
        last = None
        while last is None or poles < most * _GROWTH:
            degree = method.degree_for(min(round(poles), most), self.target)
            if degree == last:
                return
            yield degree
            last, poles = degree, round(poles * _GROWTH)

    def _rung(self, method: Method, degree: int, stable: bool) -> _Rung:
        target = self.target
        if (method.name, degree) not in self._poles:
            self._poles[method.name, degree] = method.poles(target, degree)
        poles = admissible(self._poles[method.name, degree], target.reach, stable)
        model, misfit = fit_common_poles(poles, target)
        parameters = len(poles) + (len(poles) + 1) * model.D.size
        unbiased = noise.unbiased_error(misfit, target, parameters)
        return _Rung(model, target.norm(misfit), unbiased, noise.correlation(misfit, target))

    def _cuts(self, model: CommonPoleModel, stable: bool) -> Truncations:
        states = max(len(model.b), 2 * self.goal.order + 100)
        return Truncations(compact(model, states), self.target, stable)


def fit_common_poles(poles: ComplexArray, target: Target) -> tuple[CommonPoleModel, ComplexArray]:
    """The methods know no pins, so a pin outside the samples gets a pole of its own to reach it."""
    target, anchors = replace(target, pins=target.pins[:1]), []
    for pin in target.pins:
        sampled = target.frequencies == pin.point
        if pin.point != 1 and not (sampled.any() and np.all(target.values[sampled] == pin.value)):
            anchors.append(-target.reach[1] * _ANCHOR if pin.point else -target.reach[0] / _ANCHOR)
    return fit_residues(np.append(poles, anchors), target)
