"""What a model is fitted to and judged against: fixed samples, a model, or a checked surrogate."""

from typing import Protocol

import numpy as np

from mor_fit.common.arrays import ComplexArray, RealArray, largest_gain
from mor_fit.lti import grids
from mor_fit.lti.state_space import Realization
from mor_fit.optimize.target import Target
from mor_fit.pipeline.problem import Problem
from mor_fit.sources import adaptive

_STEP = {"hinf": 0.5, "rms": 0.5, "h2": 0.3}
_WEIGHT_JUMP = 1.6  # between neighbouring samples, past which a weight is not resolved
_CONTENDING = 0.85  # of the highest sample: a lower local peak cannot turn out the highest
_MOST_PEAKS = 400
_SPOT_CHECKS = {"sparse": 4, "callable": 30}


class Reference(Protocol):
    def target(self) -> Target:
        """The samples to fit."""

    def around(self, system: Realization, target: Target) -> Target:
        """The target with the frequencies added where this model's error peaks."""

    def audit(self, system: Realization, target: Target) -> tuple[Target, bool]:
        """The samples to judge this model on, and whether they bore out those it was fitted to."""


class Fixed:
    """Samples that cannot be added to."""

    def __init__(self, problem: Problem, nu: RealArray, values: ComplexArray) -> None:
        self._target = problem.target(nu, values)

    def target(self) -> Target:
        return self._target

    def around(self, system: Realization, target: Target) -> Target:
        return target

    def audit(self, system: Realization, target: Target) -> tuple[Target, bool]:
        return target, True


class Dense:
    """A model whose poles are known, so that a grid can resolve every resonance."""

    def __init__(self, problem: Problem, poles: ComplexArray) -> None:
        self.problem = problem
        weights = problem.timebase.warp_poles(np.array(problem.weights.poles, complex))
        self.poles = np.concatenate([poles, weights])

    def target(self) -> Target:
        target = self._at(self._first_grid())
        for _ in range(8):
            jumps = _weight_jumps(target)
            if not jumps.any():
                break
            nu = target.frequencies
            target = self._at(np.union1d(nu, grids.between(nu)[jumps]))
        return target

    def around(self, system: Realization, target: Target) -> Target:
        target = self._at(self._resolving(system, target))
        if not target.peak:
            return target
        nu = target.frequencies
        return self._at(np.union1d(nu, _error_peaks(system, self._at(_doubled(nu)))))

    def audit(self, system: Realization, target: Target) -> tuple[Target, bool]:
        fine = self._at(self._resolving(system, target))
        for _ in range(4):
            seen, fine = fine.error(system), self._at(_doubled(fine.frequencies))
            if fine.error(system) <= 1.03 * seen:
                break
        for _ in range(2 if fine.peak else 0):
            fine = self._at(np.union1d(fine.frequencies, _error_peaks(system, fine)))
        return fine, True

    def _first_grid(self) -> RealArray:
        return grids.band_grid(self.poles, self.problem.warped_band, _STEP[self.problem.norm])

    def _resolving(self, system: Realization, target: Target) -> RealArray:
        poles = np.linalg.eigvals(system.A).astype(complex)
        reach = grids.band_grid(poles, self.problem.warped_band)
        beyond = (reach < target.reach[0] / 2) | (reach > 2 * target.reach[1])
        return grids.refined(np.union1d(target.frequencies, reach[beyond]), poles)

    def _values(self, nu: RealArray) -> ComplexArray:
        return adaptive.sample(self.problem.plant.rest, nu)

    def _at(self, nu: RealArray) -> Target:
        return self.problem.target(nu, self._values(nu))


class Explored(Dense):
    """A costly source, seen through a fit that new samples have confirmed."""

    def __init__(self, problem: Problem, surrogate: adaptive.Surrogate) -> None:
        super().__init__(problem, surrogate.resonances())
        self.surrogate = surrogate

    def audit(self, system: Realization, target: Target) -> tuple[Target, bool]:
        """Evaluate the source itself where the surrogate puts the largest errors."""
        fine, source = super().audit(system, target)[0], self.problem.plant.rest
        nu, errors = fine.frequencies, largest_gain(fine.weighting(fine.misfit(system)))
        unseen = np.flatnonzero(~np.isin(nu, self.surrogate.nu))
        tops = unseen[_local_maxima(errors[unseen])]
        rows = tops[np.argsort(-errors[tops])][: _SPOT_CHECKS.get(source.kind, 30)]
        values = fine.values.copy()
        values[rows] = adaptive.sample(source, nu[rows])
        surprise = largest_gain(fine.weighting[rows](values[rows] - fine.values[rows]))
        allowed = max(0.1 * errors.max(), 10 * self.surrogate.accuracy)
        return self.problem.target(nu, values), not np.any(surprise > allowed)

    def _first_grid(self) -> RealArray:
        nu = self.surrogate.nu
        if nu[0] == 0:
            nu = np.union1d(nu, [nu[1] / 100])
        return grids.refined(nu, self.poles, _STEP[self.problem.norm])

    def _values(self, nu: RealArray) -> ComplexArray:
        known = self.surrogate.nu
        values = self.surrogate(nu)
        top = known[np.isfinite(known)][-1]
        values[(nu < known[0]) | ((nu > top) & np.isfinite(nu))] = np.nan  # no extrapolation
        return values


class Unsettled(Fixed):
    """A source whose samples no fit could predict. It is judged on further ones."""

    def __init__(self, problem: Problem, surrogate: adaptive.Surrogate) -> None:
        super().__init__(problem, surrogate.nu, surrogate.values)
        self.problem = problem

    def audit(self, system: Realization, target: Target) -> tuple[Target, bool]:
        source, (low, high) = self.problem.plant.rest, target.reach
        peaks = np.abs(np.linalg.eigvals(system.A).imag)
        middles = grids.between(target.frequencies)
        spread = middles[:: max(1, len(middles) // 80)]
        adaptive.sample(source, np.union1d(spread, peaks[(peaks > low) & (peaks < high)]))
        return self.problem.target(*adaptive.known_samples(source, self.problem.warped_band)), True


def _doubled(nu: RealArray) -> RealArray:
    return np.union1d(nu, grids.between(nu))


def _local_maxima(heights: RealArray) -> RealArray:
    padded = np.concatenate([[-np.inf], heights, [-np.inf]])
    return np.flatnonzero((heights >= padded[:-2]) & (heights > padded[2:]))


def _error_peaks(system: Realization, target: Target) -> RealArray:
    """The vertices of the parabolas through the highest local maxima of the error."""
    target = target[np.isfinite(target.points)]
    errors = largest_gain(target.weighting(target.misfit(system)))
    tops = _local_maxima(errors)
    tops = tops[(tops > 0) & (tops < len(errors) - 1) & (errors[tops] > _CONTENDING * errors.max())]
    tops = tops[np.argsort(-errors[tops])][:_MOST_PEAKS]
    nu = target.frequencies
    before, after = nu[tops] - nu[tops - 1], nu[tops + 1] - nu[tops]
    rise, fall = errors[tops] - errors[tops - 1], errors[tops] - errors[tops + 1]
    return nu[tops] + (after**2 * rise - before**2 * fall) / (2 * (after * rise + before * fall))


def _weight_jumps(target: Target) -> RealArray:
    """The gaps across which a weight changes too much to be resolved."""
    nu, weights = target.frequencies, np.linalg.norm(target.weighting.envelope(), axis=(1, 2))
    with np.errstate(all="ignore"):
        jumps = np.abs(np.diff(np.log(weights)))
        steep = jumps > np.log(_WEIGHT_JUMP)
    return steep & np.isfinite(jumps) & (nu[:-1] > 0) & np.isfinite(nu[1:])
