"""The loop of the reduced model and the controller, and its stability margin."""

import numpy as np
import scipy.linalg

from mor_fit import peaks
from mor_fit.arrays import ComplexArray, RealArray
from mor_fit.gains import largest_gain
from mor_fit.rational.state_space import Realization, Resolvent
from mor_fit.realization.feedback import clearance, close_loop, closed_loop_poles, is_surely_stable
from mor_fit.sampling.factored import FactoredResponse
from mor_fit.sampling.timebase import Timebase

_TOLERANCE = 1e-8
_HYSTERESIS = 0.05  # a loop gain that only hovers about 1 does not cross over


class ReducedLoop:
    """T = [P; I] (I + K P)⁻¹ [K, I]. The margin at a frequency is 1 / σ̄(T) there.

    Attributes
    ----------
    well_posed, stable : bool
    borderline : bool
        Not `stable`, although no pole was found beyond the stability boundary.
    poles : array
        Of the closed loop, in rad/s.
    omega : array
        The whole axis, with the frequency of the least margin.
    margin : float
        The generalised stability margin: the least at any frequency, or 0 if not stable.
    """

    def __init__(self, model: Realization, controller: Realization, timebase: Timebase) -> None:
        model, controller = model.scaled(), controller.scaled()
        closed = close_loop(model, controller)
        self.well_posed = closed is not None
        self._timebase, self._outputs = timebase, len(model.D)
        # With no loop to speak of, a margin of 1 lets the distance be measured all the same.
        closed = closed or Realization.static(np.eye(sum(model.D.shape)))
        poles = closed_loop_poles(closed.A, discrete=timebase.discrete)
        self.stable = self.well_posed and is_surely_stable(
            closed.A,
            poles,
            scipy.linalg.block_diag(model.A, controller.A),
            discrete=timebase.discrete,
        )
        self.borderline = not self.stable and bool(np.all(clearance(poles, timebase.discrete) >= 0))
        self.poles = peaks.in_rad_per_s(poles, timebase)
        self._resolvent = Resolvent(closed)
        self._refined = FactoredResponse(self._resolvent)
        self.omega, self._margins = self._sweep()
        self.margin = float(self._margins.min()) if self.stable else 0.0

    def at(self, omega: RealArray) -> tuple[RealArray, ComplexArray]:
        """The local margin, whether or not the loop is stable, and (I + K P)⁻¹ K."""
        closed = self._closed(omega)
        margins = np.nan_to_num(1 / largest_gain(closed))
        return margins, closed[:, self._outputs :, : self._outputs].copy()

    def least_margins(self, omega: RealArray, margins: RealArray) -> RealArray:
        """The least margin below, between and above the N frequencies `omega`: N + 1 values."""
        padded = np.pad(margins, 1, mode="edge")
        least = np.minimum(padded[:-1], padded[1:])
        np.minimum.at(least, np.searchsorted(omega, self.omega), self._margins)
        return least

    def crosses_over(self, low: float, high: float) -> bool:
        """Whether an eigenvalue of the loop gain K P passes through size 1 in this range."""
        omega = np.union1d(self.omega[(self.omega > low) & (self.omega < high)], [low, high])
        sensitivity = self._closed(omega)[:, self._outputs :, self._outputs :]
        sensitivity = sensitivity[np.isfinite(sensitivity).all(axis=(1, 2))]  # not at a pole
        # |λ| > 1 exactly where the real part of 1 / (1 + λ) is under a half.
        parts = np.linalg.eigvals(sensitivity).real
        surely, perhaps = (np.sum(parts < 0.5 + k * _HYSTERESIS, axis=1) for k in (-1, 1))
        return bool(surely.max(initial=0) > perhaps.min(initial=parts.shape[1]))

    def _closed(self, omega: RealArray) -> ComplexArray:
        """T, refined where the modal sum is short of digits, as in a stiff loop."""
        points = self._timebase.points(omega)
        values, rows = self._resolvent(points), np.flatnonzero(np.isfinite(omega))
        errors = self._resolvent.rounding(points[rows]).max(axis=(1, 2))
        rows = rows[errors > _TOLERANCE * np.abs(values[rows]).max(axis=(1, 2))]
        if rows.size:
            values[rows] = self._refined(points[rows])
        return values

    def _sweep(self) -> tuple[RealArray, RealArray]:
        omega = peaks.whole_axis(self.poles, self._timebase)
        if not self.stable:
            return omega, self.at(omega)[0]
        omega, gains = peaks.polished(lambda w: largest_gain(self._closed(w)), omega, _TOLERANCE)
        return omega, 1 / gains
