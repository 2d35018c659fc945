"""A fit much closer than the reduced model will be: the degree rises until it is close enough."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mor_fit.common.arrays import ComplexArray
from mor_fit.common.progress import Progress
from mor_fit.optimize.balancing import compact
from mor_fit.optimize.residues import CommonPoleModel, fit_residues
from mor_fit.optimize.stability import admissible
from mor_fit.optimize.target import ROUNDING, Target
from mor_fit.optimize.truncation import Truncations
from mor_fit.pipeline import noise
from mor_fit.pipeline.methods import Method, poles_of
from mor_fit.pipeline.options import Goal

_GROWTH = 1.6
_CLOSE = 0.1  # of the error that the reduced model will have
_STALLED = 0.85  # a higher degree that leaves this much of the error has found little
_NOISY_CORRELATION = 0.5
_PURE_NOISE = 0.15  # a correlation that leaves no room for missing dynamics
_UNEXPLAINED = 0.1  # a remainder this large may be resonances too narrow to look correlated
_SPARE_STATES = 100
_ROUNDING_PLATEAU = 1e-6  # a fit that stalls below this relative error has met rounding
_MUCH_BETTER = 1 / 3
_HOPELESS = 0.5
_DRIFT = 0.01  # a smooth remainder under this is an instrument's systematic error
_DIMINISHING = 1.5  # on a smooth plateau, the last third of the error takes most of the states
_ANCHOR = 30  # how far outside the samples the pole sits that lets a fit turn towards a pin


@dataclass(frozen=True)
class Rung:
    """The fit at one degree. `unbiased` and `correlation` are as in `noise`."""

    degree: int
    model: CommonPoleModel
    misfit: ComplexArray
    error: float
    unbiased: float
    correlation: float
    target: Target
    stable: bool
    order: int

    @cached_property
    def cuts(self) -> Truncations:
        states = max(len(self.model.b), 2 * self.order + _SPARE_STATES)
        return Truncations(compact(self.model, states), self.target, self.stable)


@dataclass(frozen=True)
class CloseFit:
    """A fit, and why its degree stopped rising.

    Where it met a plateau, `floor` is the least-squares error that it is not worth going under,
    and `is_noise` says whether what is left looks like the error of a measurement.
    """

    method: Method
    rung: Rung
    sufficient: bool
    floor: float | None = None
    is_noise: bool = False

    @property
    def error(self) -> float:
        return self.rung.error

    @property
    def cuts(self) -> Truncations:
        return self.rung.cuts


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
        """The first method's fit. If that falls short, another takes over that does much better."""
        best = self._climb(self.methods[0], stable)
        for method in self.methods[1:]:
            if best.sufficient or best.error > 0.3 * self.target.size:
                break
            trial = self._rung(method, method.degree_for(best.rung.degree, self.target), stable)
            if trial.error < _MUCH_BETTER * best.error:
                best = min(best, self._climb(method, stable), key=lambda fit: fit.error)
        return best

    def _climb(self, method: Method, stable: bool) -> CloseFit:
        rungs = (self._rung(method, degree, stable) for degree in self._degrees(method))
        best, stalls = next(rungs), 0
        while not (sufficient := self._close_enough(best)):
            rung = next(rungs, None) if stalls <= self._patience(best) else None
            if rung is None:
                break
            # Once the parameters absorb more than they explain, no higher degree can help.
            stalled, overfit = (rung.unbiased > k * best.unbiased for k in (_STALLED, 1.05))
            stalls = stalls + 1 + overfit if stalled else 0
            if rung.unbiased < best.unbiased:
                best = rung
        fit = CloseFit(method, best, sufficient)
        return self._on_plateau(fit, best) if stalls and not sufficient else fit

    def _patience(self, best: Rung) -> float:
        """How many fruitless rungs to sit out. A delay, or a forest of modes, yields late."""
        if self.goal.tol is None or best.error < _ROUNDING_PLATEAU * self.target.size:
            return 0
        if self._is_white(best):
            return 1
        return np.inf if best.unbiased > _UNEXPLAINED * self._rms else 2

    def _is_white(self, best: Rung) -> bool:
        """On too few samples a delay's phase looks like noise, but its magnitude does not."""
        delay = self._delayed and best.unbiased > _UNEXPLAINED * self._rms
        return best.correlation < _NOISY_CORRELATION and not delay

    def _on_plateau(self, fit: CloseFit, best: Rung) -> CloseFit:
        if self._is_white(best):
            ceiling = noise.noise_ceiling(best.misfit, self.target, best.unbiased)
            return replace(fit, sufficient=True, floor=ceiling, is_noise=True)
        if best.unbiased > _HOPELESS * self._rms:
            return fit
        drift = best.unbiased < _DRIFT * self._rms
        return replace(fit, floor=_DIMINISHING * best.unbiased, is_noise=drift)

    def _close_enough(self, rung: Rung) -> bool:
        if rung.error <= 0.1 * ROUNDING * self.target.size:
            return True
        if self.goal.tol is not None:
            return rung.error <= _CLOSE * self.goal.tol * self.target.size
        if rung.correlation < _PURE_NOISE and rung.unbiased < _UNEXPLAINED * self._rms:
            return True
        return rung.error <= _CLOSE * rung.cuts.error(self.goal.order)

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

    def _rung(self, method: Method, degree: int, stable: bool) -> Rung:
        target = self.target
        if (method.name, degree) not in self._poles:
            self._poles[method.name, degree] = poles_of(method.fit(target, degree), target)
        poles = admissible(self._poles[method.name, degree], target.reach, stable)
        model, misfit = fit_common_poles(poles, target)
        parameters = len(poles) + (len(poles) + 1) * model.D.size
        unbiased = noise.unbiased_error(misfit, target, parameters)
        error = target.norm(misfit)
        self.bar.update("fitting", error=error / max(target.size, 1e-300))
        alike = noise.correlation(misfit, target)
        return Rung(degree, model, misfit, error, unbiased, alike, target, stable, self.goal.order)


def fit_common_poles(poles: ComplexArray, target: Target) -> tuple[CommonPoleModel, ComplexArray]:
    """The methods know no pins, so a pin outside the samples gets a pole of its own to reach it."""
    target, anchors = replace(target, pins=target.pins[:1]), []
    for pin in target.pins:
        sampled = target.frequencies == pin.point
        if pin.point != 1 and not (sampled.any() and np.all(target.values[sampled] == pin.value)):
            anchors.append(-target.reach[1] * _ANCHOR if pin.point else -target.reach[0] / _ANCHOR)
    return fit_residues(np.append(poles, anchors), target)
