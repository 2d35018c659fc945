"""The problem as the caller posed it, from which a `Target` is made for any set of samples."""

from dataclasses import dataclass, replace

import numpy as np

from mor_fit.common.arrays import ComplexArray, RealArray
from mor_fit.lti.timebase import Timebase, on_axis
from mor_fit.optimize.target import Pin, Target
from mor_fit.optimize.weighting import Weighting
from mor_fit.pipeline.plant import Plant
from mor_fit.pipeline.weights import Weights


@dataclass(frozen=True)
class Problem:
    """`band` is in rad/s. `nu`, here and below, is the frequency that `Timebase.warp` gives.

    `guessed_feedthrough` marks a D of zero that a discrete source may yet prove wrong.
    """

    plant: Plant
    band: tuple[float, float]
    weights: Weights
    norm: str
    fixed: bool
    feedthrough: RealArray | None = None
    dc_gain: RealArray | None = None
    guessed_feedthrough: bool = False

    @property
    def timebase(self) -> Timebase:
        return self.plant.source.timebase

    @property
    def warped_band(self) -> tuple[float, float]:
        low, high = self.timebase.warp(np.array(self.band, float))
        return float(low), float(high)

    @property
    def pins(self) -> tuple[Pin, ...]:
        infinity = 1.0 if self.timebase.discrete else np.inf
        values = ((infinity, self.feedthrough), (0.0, self.dc_gain))
        return tuple(Pin(point, value) for point, value in values if value is not None)

    def omega(self, nu: RealArray) -> RealArray:
        return self.timebase.unwarp(nu)

    def weighting(self, nu: RealArray, values: ComplexArray) -> Weighting:
        omega = self.omega(nu)
        with np.errstate(invalid="ignore"):
            return self.weights.at(omega, values, values + self.plant.kept_response(omega))

    def target(self, nu: RealArray, values: ComplexArray) -> Target:
        """Samples of the part to reduce, less those that are not finite."""
        finite = np.isfinite(values).all(axis=(1, 2))
        if not finite.all():
            nu, values = nu[finite], values[finite]
        weighting = self.weighting(nu, values)
        if values.any() and not weighting.envelope().any():
            raise ValueError("weight is zero throughout the band, so there is nothing to match.")
        shares = self._h2_shares(nu) if self.norm == "h2" else np.full(len(nu), 1 / len(nu))
        target = Target(on_axis(nu), values, weighting, shares, self.norm == "hinf", self.pins)
        own = self.plant.source.feedthrough
        own = self.feedthrough if own is None else own
        return replace(target, baseline=own) if self.norm == "h2" and own is not None else target

    def _h2_shares(self, nu: RealArray) -> RealArray:
        """A rule for ∫ f dω / π: trapezoids in log ν, and f's asymptotes out to 0 and infinity."""
        inner = np.flatnonzero((nu > 0) & np.isfinite(nu))
        x = nu[inner]
        lengths = np.diff(np.log(x))
        shares = np.zeros(len(nu))
        shares[inner] = x * (np.append(lengths, 0) + np.append(0, lengths)) / 2
        shares[inner[0]] += x[0] * (nu[0] == 0)
        shares[inner[-1]] += x[-1] * np.isinf(nu[-1])
        if self.timebase.discrete:
            shares[inner] *= 2 / (1 + x**2)
        return shares / np.pi
