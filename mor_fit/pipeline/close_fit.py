"""A fit much closer than the reduced model will be: the degree rises until it is close enough."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from mor_fit.arrays import ComplexArray
from mor_fit.methods import Method, poles_of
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
_ROUNDING_PLATEAU = 1e-6  # a fit that stalls below this relative error has met rounding
_ANCHOR = 30  # how far outside the samples the pole sits that lets a fit turn towards a pin


@dataclass(frozen=True)
class CloseFit:
    """`noise` is the most least-squares error that noise explains, where the fit met noise."""

    method: Method
    cuts: Truncations
    error: float
    noise: float | None
    sufficient: bool


@dataclass(frozen=True)
class _Rung:
    model: CommonPoleModel
    misfit: ComplexArray
    error: float
    unbiased: float
    correlation: float


class CloseFitter:
    """Close fits of one target. The method's poles are shared by the stable and the free fit."""

    def __init__(self, target: Target, methods: list[Method], goal: Goal, bar: Progress) -> None:
        self.target, self.methods, self.goal, self.bar = target, methods, goal, bar
        self._poles: dict[tuple[str, int], ComplexArray] = {}
        self._delayed, self._rms = noise.looks_delayed(target.values), target.as_squares().size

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
        rungs = (self._rung(method, degree, stable) for degree in self._degrees(method))
        best, stalls = next(rungs), 0
        cuts = self._cuts(best.model, stable)
        while not self._close_enough(best.error, cuts):
            rung = next(rungs, None) if stalls <= self._patience(best) else None
            if rung is None:
                return CloseFit(method, cuts, best.error, None, sufficient=False)
            stalls = stalls + 1 if rung.unbiased > _STALLED * best.unbiased else 0
            noisy = stalls and best.correlation < _NOISY_CORRELATION and not self._hopeless(best)
            if rung.unbiased < best.unbiased:
                best, cuts = rung, self._cuts(rung.model, stable)
            if noisy:
                ceiling = noise.noise_ceiling(best.misfit, self.target, best.unbiased)
                return CloseFit(method, cuts, best.error, ceiling, sufficient=True)
        return CloseFit(method, cuts, best.error, None, sufficient=True)

    def _patience(self, best: _Rung) -> float:
        """How many fruitless rungs to sit out. A delay, or a forest of modes, yields late."""
        if self.goal.tol is None or best.error < _ROUNDING_PLATEAU * self.target.size:
            return 0
        return np.inf if best.unbiased > 0.1 * self._rms else 2

    def _hopeless(self, best: _Rung) -> bool:
        """Whether what is left is a delay's phase, which looks like noise on too few samples."""
        return self._delayed and best.unbiased > 0.1 * self._rms

    def _close_enough(self, error: float, cuts: Truncations) -> bool:
        if error <= 0.1 * ROUNDING * self.target.size:
            return True
        if self.goal.tol is not None:
            return error <= _CLOSE * self.goal.tol * self.target.size
        return error <= _CLOSE * cuts.error(self.goal.order)

    def _degrees(self, method: Method) -> Iterator[int]:
        order = self.goal.order
        poles = min(2 * order + 10, order + 100) if self.goal.tol is None else 8
        most = max(poles, min(6 * order + 40, order + 150))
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
            self._poles[method.name, degree] = poles_of(method.fit(target, degree), target)
        poles = admissible(self._poles[method.name, degree], target.reach, stable)
        model, misfit = fit_common_poles(poles, target)
        parameters = len(poles) + (len(poles) + 1) * model.D.size
        unbiased = noise.unbiased_error(misfit, target, parameters)
        error = target.norm(misfit)
        self.bar.update("fitting", error=error / max(target.size, 1e-300))
        return _Rung(model, misfit, error, unbiased, noise.correlation(misfit, target))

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
