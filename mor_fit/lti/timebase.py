"""The mapping between discrete and continuous time.

Reduction works on the imaginary axis alone. A discrete system is carried there by
z = (1 + s) / (1 − s), which keeps the order, stability, peak error and Hankel singular values,
takes the Nyquist frequency to infinity, and takes z = ∞ to s = 1.
"""

from dataclasses import dataclass

import numpy as np

from mor_fit.common.arrays import ComplexArray, RealArray
from mor_fit.lti.state_space import Realization


def on_axis(nu: RealArray) -> ComplexArray:
    """The points jν. Multiplying by 1j would turn an infinite ν into NaN."""
    points = np.zeros(np.shape(nu), complex)
    points.imag = nu
    return points


@dataclass(frozen=True)
class Timebase:
    """python-control's `dt`: 0 if continuous, the period, or True if that is not given."""

    dt: float | bool = 0

    @property
    def discrete(self) -> bool:
        return bool(self.dt)

    @property
    def top(self) -> float:
        """The highest frequency: Nyquist's, or infinity."""
        return np.pi / float(self.dt) if self.dt else np.inf

    def points(self, omega: RealArray) -> ComplexArray:
        """Where the transfer function is evaluated: s = jω, or z = exp(jω dt)."""
        if not self.dt:
            return on_axis(omega)
        return np.where(omega == self.top, -1, np.exp(1j * omega * float(self.dt)))

    def warp(self, omega: RealArray) -> RealArray:
        """The frequency ν on the imaginary axis that stands for ω."""
        if not self.dt:
            return omega
        return np.where(omega >= self.top, np.inf, np.tan(omega * float(self.dt) / 2))

    def unwarp(self, nu: RealArray) -> RealArray:
        """The inverse of `warp`."""
        return 2 * np.arctan(nu) / float(self.dt) if self.dt else nu

    def warp_poles(self, poles: ComplexArray) -> ComplexArray:
        """The poles' images in the s-plane. One at z = −1 has none, and is left out."""
        if not self.dt:
            return poles
        poles = poles[poles != -1]
        return (poles - 1) / (poles + 1)

    def from_continuous(self, system: Realization) -> Realization:
        """The system in this timebase whose response at ω is that of `system` at jν."""
        if not self.dt or system.order == 0:
            return system
        A, B, C, D = system
        inverse = np.linalg.inv(np.eye(len(A)) - A)
        root = np.sqrt(2)
        A = 2 * inverse - np.eye(len(A))
        return Realization(A, root * inverse @ B, root * C @ inverse, D + C @ inverse @ B)

    def to_continuous(self, system: Realization) -> Realization:
        """The inverse of `from_continuous`. The system must have no pole at z = −1."""
        if not self.dt or system.order == 0:
            return system
        A, B, C, D = system
        inverse, root = np.linalg.inv(np.eye(len(A)) + A), np.sqrt(2)
        A = inverse @ (A - np.eye(len(A)))
        return Realization(A, root * inverse @ B, root * C @ inverse, D - C @ inverse @ B)
