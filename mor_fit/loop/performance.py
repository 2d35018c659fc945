"""The margins and peaks of a loop, from the frequency responses of its plant and controller.

python-control finds the margins of a model from its polynomials, which overflow for a plant of a
few dozen states. So it is given the loop gain on a grid that resolves it.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import control
import numpy as np
import scipy.interpolate
import slycot
import xarray as xr

from mor_fit.common.arrays import ComplexArray, RealArray, largest_gain
from mor_fit.loop.nu_gap import plant_factors
from mor_fit.lti import peaks
from mor_fit.sources.conversion import Source

Response = Callable[[RealArray], ComplexArray]

_ACCURACY = 1e-5  # of a peak
# The largest change of the logarithm of det(I + L) across a gap. A closed-loop pole makes it change
# fast, so this resolves the peaks of S and T.
_LARGEST_STEP = 0.1
_MOST_FREQUENCIES = 50_000  # at which halving stops, since it would follow noise for ever
_DESCRIPTIONS = {
    "gain_margin": ("gain margin", "1"),
    "phase_margin": ("phase margin", "deg"),
    "crossover": ("gain crossover frequency", "rad/s"),
    "disk_margin": ("disk margin", "1"),
    "peak_S": ("peak of the sensitivity", "1"),
    "peak_T": ("peak of the complementary sensitivity", "1"),
}


class Loops(NamedTuple):
    """What `LoopCheck.performance` is computed from, when it is asked for."""

    plant: Source | None  # if it is a dense model
    model: Source
    controller: Source
    scales: RealArray  # that even out the signals, as in `scaling`
    poles: ComplexArray  # of the reduced loop, in rad/s
    omega: RealArray  # the frequencies that were checked
    error: ComplexArray  # plant − model there
    unstable: tuple[bool, bool]  # whether the full and the reduced loop are known not to be stable

    def performance(self) -> xr.Dataset:
        """The table, over the full and the reduced loop."""
        own = self._resolving(self.model)
        full: tuple[Response, RealArray]
        if self.plant is not None:
            full = self.plant.evaluate, self._resolving(self.plant)
        else:
            inside = (own > self.omega[0]) & (own < self.omega[np.isfinite(self.omega)][-1])
            full = self._interpolated_plant(), np.union1d(self.omega, own[inside])
        rows = [
            _figures(plant, self.controller, self.scales, omega, unstable)
            for (plant, omega), unstable in zip(
                (full, (self.model.evaluate, own)), self.unstable, strict=True
            )
        ]
        variables = {
            name: ("loop", [row[name] for row in rows], {"long_name": text, "units": units})
            for name, (text, units) in _DESCRIPTIONS.items()
        }
        return xr.Dataset(variables, {"loop": ["full", "reduced"]})

    def _resolving(self, plant: Source) -> RealArray:
        assert plant.poles is not None
        assert self.controller.poles is not None
        poles = peaks.in_rad_per_s(np.append(plant.poles, self.controller.poles), plant.timebase)
        return peaks.whole_axis(np.append(poles, self.poles), plant.timebase)

    def _interpolated_plant(self) -> Response:
        """The model plus its interpolated error, so that the plant is not evaluated again."""
        inner = (self.omega > 0) & np.isfinite(self.omega)
        x, known = np.log(self.omega[inner]), self.omega[inner]
        spline = scipy.interpolate.CubicSpline(x, self.error[inner]) if len(x) > 1 else None

        def plant(omega: RealArray) -> ComplexArray:
            error = self.error[np.searchsorted(self.omega, omega)]
            if spline is not None:
                between = (omega > known[0]) & (omega < known[-1])
                error[between] = spline(np.log(omega[between]))
            return self.model.evaluate(omega) + error

        return plant


@np.errstate(all="ignore")
def _figures(
    plant: Response, controller: Source, scales: RealArray, omega: RealArray, unstable: bool
) -> dict[str, float]:
    """The loop is broken on the plant's side with fewer signals, or on both if it is square."""
    m, p = controller.shape
    factors = plant_factors(scales, p)

    def loop_gain(at_outputs: bool, factors: RealArray, omega: RealArray) -> ComplexArray:
        P, K = plant(omega) * factors, controller.evaluate(omega) / factors.T
        return P @ K if at_outputs else K @ P

    # The margins have no units, but SLICOT's bound on μ is poor unless the signals are scaled.
    sides = [
        partial(loop_gain, side, factors) for side in ([True, False] if p == m > 1 else [p <= m])
    ]
    unscaled = partial(loop_gain, p <= m, np.ones((p, m)))
    omega = _resolved(sides[0], omega)
    if not omega.size:
        return dict.fromkeys(_DESCRIPTIONS, np.nan)
    margins = [
        _margins(loop, omega, controller.timebase.top)
        for side in sides
        for loop in _one_at_a_time(side, min(p, m))
    ]
    gains, phases, crossovers = np.array(margins).T
    figures = {
        "gain_margin": gains[np.abs(np.log(gains)).argmin()],
        "phase_margin": phases[np.abs(phases).argmin()],
        "crossover": crossovers[np.abs(phases).argmin()],
    }
    if unstable:
        return figures | {"disk_margin": 0, "peak_S": np.inf, "peak_T": np.inf}

    def shifted(side: Response, shift: float) -> Response:
        return lambda omega: np.nan_to_num(_sensitivity(side(omega)) - shift * np.eye(min(p, m)))

    return figures | {
        "disk_margin": np.reciprocal(max(_peak_mu(shifted(side, 0.5), omega) for side in sides)),
        "peak_S": _peak(shifted(unscaled, 0), omega),
        "peak_T": _peak(shifted(unscaled, 1), omega),
    }


def _resolved(loop_gain: Response, omega: RealArray) -> RealArray:
    """`omega` without the loop gain's poles, and with the gaps halved in which S varies fast."""
    for _ in range(peaks.MOST_ROUNDS):
        gains = loop_gain(omega)
        finite = np.isfinite(gains).all(axis=(1, 2))
        omega, difference = omega[finite], np.linalg.det(np.eye(gains.shape[1]) + gains[finite])
        fast = np.abs(np.log(difference[1:] / difference[:-1])) > _LARGEST_STEP
        # The gain margin is interpolated where the loop gain crosses the negative real axis.
        first = gains[finite, 0, 0]
        crossing = np.diff(first.imag > 0) & (first.real[1:] < 0)
        fast |= crossing & (np.abs(np.log(first[1:] / first[:-1])) > _LARGEST_STEP / 10)
        new = peaks.halves(omega, fast)
        if not new.size or len(omega) + len(new) > _MOST_FREQUENCIES:
            break
        omega = np.union1d(omega, new)
    return omega[np.isfinite(loop_gain(omega)).all(axis=(1, 2))]


def _sensitivity(gains: ComplexArray) -> ComplexArray:
    difference = np.eye(gains.shape[1]) + gains
    regular = np.abs(np.linalg.det(difference)) > 0
    values = np.full(gains.shape, np.nan, complex)
    values[regular] = np.linalg.inv(difference[regular])
    return values


def _one_at_a_time(loop_gain: Response, count: int) -> list[Response]:
    """The gain of each loop while the others are closed."""

    def one(k: int, omega: RealArray) -> ComplexArray:
        gains, own = loop_gain(omega), slice(k, k + 1)
        column = _sensitivity(gains)[:, :, own]
        # T / S, and not 1 / S − 1, which would lose a small gain in rounding.
        return gains[:, own] @ column / column[:, own]

    return [loop_gain] if count == 1 else [partial(one, k) for k in range(count)]


def _margins(loop_gain: Response, omega: RealArray, top: float) -> tuple[float, float, float]:
    """The gain margin, the phase margin and its frequency, of one loop."""
    omega = _resolved(loop_gain, omega)
    gain, inner = loop_gain(omega)[:, 0, 0], (omega > 0) & (omega < top)
    factors, phase, crossover = [np.inf], np.inf, np.nan
    if inner.sum() > 3 and gain[inner].any():  # what its spline needs
        factor, phase, _, _, crossover, _ = control.stability_margins(
            control.frd(gain[inner], omega[inner])
        )
        factors.append(factor)
    # It looks only between frequencies, but at the ends of the axis the gain is real anyway.
    factors += [-1 / end for end in gain[~inner].real if end < 0]
    return min(factors, key=lambda factor: abs(np.log(factor))), phase, crossover


def _peak(response: Response, omega: RealArray) -> float:
    return float(peaks.polished(lambda w: largest_gain(response(w)), omega, _ACCURACY)[1].max())


def _peak_mu(response: Response, omega: RealArray) -> float:
    """The peak bound on μ for a complex change in each loop, as in `control.disk_margins`."""
    values = response(omega)
    if (count := values.shape[1]) == 1:
        return _peak(response, omega)

    def mu(values: ComplexArray) -> RealArray:
        blocks = np.ones(count, int), np.full(count, 2)
        return np.array([slycot.ab13md(matrix, *blocks)[0] for matrix in values])

    # The bound is costly. It is at most the norm, so only the frequencies of high norm need it.
    norms, highest, top = largest_gain(values), 0.0, 0
    for row in np.argsort(-norms):
        if norms[row] <= highest * (1 + _ACCURACY):
            break
        highest, top = max((highest, top), (mu(values[row : row + 1])[0], int(row)))
    around = omega[max(top - 1, 0) : top + 2]
    return float(peaks.polished(lambda w: mu(response(w)), around, _ACCURACY)[1].max())
