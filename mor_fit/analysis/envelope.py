"""A stable, minimum-phase system whose gain lies just above a curve.

It is a gain times sections of first and second order, each with as many zeros as poles. The gain is
whatever makes it touch the curve from above. The sections minimise the area between the two on a
Bode plot. They are added one at a time, so a higher order never has more area.

The parameters are logarithms: (frequency, damping) of the zeros and then of the poles of each
second-order section, and last, if the order is odd, the frequencies of a zero and of a pole.
"""

import itertools
from functools import reduce
from typing import NamedTuple

import numpy as np
import scipy.optimize

from mor_fit.common.arrays import Array, ComplexArray, RealArray, pooled
from mor_fit.lti import grids
from mor_fit.lti.delay import series
from mor_fit.lti.peaks import highest_maxima
from mor_fit.lti.state_space import Realization

# A sharper section would gain little area, and a design would lean on its exact frequency. At the
# upper limit a section is two real roots, eight decades apart.
_DAMPING = 0.05, 1e4
_REACH = np.log(3)  # how far a section's frequency may lie outside the band
_LONE_REACH = np.log(30)  # and how much further, for a section of first order
# Against the band's 1, each side beyond it counts this much in the area, fading by e in a decade.
# So do the gains at 0 and infinity. Else a spare section would make a hump there, to gain a little.
_SIDE_SHARE, _END_SHARE = 0.15, 0.05
_GRID_STEP = 0.1  # of the distance to the nearest zero, which misses a dip by 0.1%
_BINS = 200  # the optimiser sees the highest point in each, and then those that it crossed
_EXCHANGES = 3  # how often those are added
_PLACES, _STARTS = 40, 3  # frequencies at which a new section is tried, and how many are optimised
_RATIOS = np.log([1.3, 3, 30])  # tried between a new section's zeros and its poles, either way


def envelope(
    omega: RealArray, sizes: RealArray, band: tuple[float, float], order: int
) -> Realization:
    """A continuous system above `sizes`, and beyond `omega` above the first or the last of them.

    `band` is where it matters most to be tight.
    """
    x, (low, high) = np.log(omega), np.log(band)
    limits = low - _REACH, high + _REACH
    # At this distance every section has reached its asymptote.
    beyond = np.geomspace(_GRID_STEP, 2 * np.log(_DAMPING[1]), _PLACES)
    x = np.concatenate([x[0] - beyond[::-1], x, x[-1] + beyond])
    shares = np.gradient(x) * np.exp(-np.abs(x - np.clip(x, low, high)) / np.log(10))
    for part, total in (
        (x < low, _SIDE_SHARE),
        ((x >= low) & (x <= high), 1),
        (x > high, _SIDE_SHARE),
    ):
        shares[part] *= total / (shares[part].sum() or 1)
    shares[[0, -1]] = _END_SHARE
    curve = _Curve(x, np.pad(np.log(sizes), _PLACES, "edge"), shares / shares.sum())
    best = [np.zeros(0)]
    for states in range(1, order + 1):
        best.append(_fitted(curve, _starts(best, states, curve.thinned(), limits), limits))
    # Its own dips may lie between the frequencies, so the gain is found on a finer grid.
    fine = np.log(grids.refined(np.exp(x), _zeros(best[-1]), _GRID_STEP))
    gain = np.exp(np.max(np.interp(fine, x, curve.logs) - _log_gain(best[-1], fine)[0]))
    return _realised(best[-1], gain)


class _Curve(NamedTuple):
    """The logarithm of the curve over that of the frequency."""

    x: RealArray
    logs: RealArray
    shares: RealArray

    def area(self, parameters: RealArray) -> float:
        """The mean height, as a logarithm, of the weight that touches the curve from above."""
        gains = _log_gain(parameters, self.x)[0]
        return float(self.shares @ gains + np.max(self.logs - gains))

    def thinned(self, also: Array | None = None) -> "_Curve":
        """The highest point in each bin, and those in `also`."""
        length = np.cumsum(self.shares) + np.linspace(0, 1, len(self.x))
        bins = (_BINS / 2 * length).astype(int)
        ranked = np.lexsort([self.logs, bins])
        rows = ranked[np.append(np.diff(bins[ranked]) > 0, True)]
        rows = np.union1d(rows, [0, len(bins) - 1] if also is None else [0, len(bins) - 1, *also])
        return _Curve(self.x[rows], self.logs[rows], pooled(self.shares, rows))


def _log_gain(parameters: RealArray, x: RealArray) -> tuple[RealArray, RealArray]:
    """log |W(j exp x)|, with W(∞) = 1, and its derivative by each parameter."""
    paired = len(parameters) // 4 * 4
    slopes, signs = np.empty((len(x), len(parameters))), np.resize([1, -1], len(parameters))
    r = np.exp(2 * (parameters[:paired:2] - x[:, None]))
    friction = 4 * np.exp(2 * parameters[1:paired:2]) * r
    squares, sign = (r - 1) ** 2 + friction, signs[: paired // 2]
    slopes[:, :paired:2] = sign * (2 * r * (r - 1) + friction) / squares
    slopes[:, 1:paired:2] = sign * friction / squares
    r = np.exp(2 * (parameters[paired:] - x[:, None]))
    slopes[:, paired:] = signs[paired:] * r / (1 + r)
    return (np.log(squares) @ sign + np.log1p(r) @ signs[paired:]) / 2, slopes


def _starts(
    best: list[RealArray], states: int, curve: _Curve, limits: tuple[float, float]
) -> list[RealArray]:
    """The best weights of lower orders, each with a section added. The first changes nothing."""
    places, ratios = np.linspace(*limits, _PLACES), np.append(_RATIOS, -_RATIOS)
    sharp = np.log(_DAMPING[0])
    excess = curve.logs - _log_gain(best[max(states - 2, 0)], curve.x)[0]
    # Where the smaller weight touches the curve, a resonance may let the rest of it down.
    spots = np.clip(np.append(places, curve.x[np.argsort(excess)[-_STARTS:]]), *limits)
    steps = [(place + ratio / 2, place - ratio / 2) for place in places for ratio in ratios]
    families = [[_with_step(best[-1], *step) for step in steps]]
    if states > 1:
        bumps = [(spot, d + r, spot, d) for spot in spots for r in _RATIOS for d in (sharp, -1)]
        slopes = [(zero, d, pole, d) for zero, pole in steps for d in (-1.5, 0)]
        families += [[np.append(new, best[-2]) for new in family] for family in (bumps, slopes)]
    chosen = [sorted(family, key=curve.area)[:_STARTS] for family in families]
    return [_with_step(best[-1], limits[0], limits[0]), *itertools.chain(*chosen)]


def _with_step(parameters: RealArray, zero: float, pole: float) -> RealArray:
    """One more first-order section. Two of them become one of second order."""
    if len(parameters) % 4 == 0:
        return np.append(parameters, [zero, pole])
    roots = np.array([parameters[-2:], [zero, pole]])
    half = np.diff(roots, axis=0)[0] / 2
    joined = np.transpose([roots.mean(axis=0), np.logaddexp(half, -half) - np.log(2)])
    return np.append(parameters[:-2], joined)


def _fitted(curve: _Curve, starts: list[RealArray], limits: tuple[float, float]) -> RealArray:
    thinned, crossed = curve.thinned(), np.zeros(0, int)
    found = [starts[0], *(_optimised(thinned, start, limits) for start in starts[1:])]
    latest = min(found[1:], key=curve.area)
    for _ in range(_EXCHANGES):
        excess = curve.logs - _log_gain(latest, curve.x)[0]
        crossed = np.union1d(crossed, highest_maxima(excess, _PLACES))
        found.append(latest := _optimised(curve.thinned(crossed), latest, limits))
    return min(found, key=curve.area)


def _optimised(curve: _Curve, start: RealArray, limits: tuple[float, float]) -> RealArray:
    """The least area with the weight above every point. The last unknown is the log of its gain."""
    bounds = np.tile(limits, (len(start), 1))
    bounds[1 : len(start) // 4 * 4 : 2] = np.log(_DAMPING)
    bounds[len(start) // 4 * 4 :] += [-_LONE_REACH, _LONE_REACH]
    start, ones = np.clip(start, *bounds.T), np.ones((len(curve.x), 1))

    def area(z: RealArray) -> tuple[float, RealArray]:
        gains, slopes = _log_gain(z[:-1], curve.x)
        return curve.shares @ gains + z[-1], np.append(curve.shares @ slopes, 1)

    above = {
        "type": "ineq",
        "fun": lambda z: _log_gain(z[:-1], curve.x)[0] + z[-1] - curve.logs,
        "jac": lambda z: np.hstack([_log_gain(z[:-1], curve.x)[1], ones]),
    }
    first = np.append(start, np.max(curve.logs - _log_gain(start, curve.x)[0]))
    found = scipy.optimize.minimize(
        area, first, jac=True, method="SLSQP", bounds=[*bounds, (None, None)], constraints=above
    ).x[:-1]
    return found if np.isfinite(found).all() else start


def _zeros(parameters: RealArray) -> ComplexArray:
    frequency, damping = np.exp(parameters[: len(parameters) // 4 * 4].reshape(-1, 4).T[:2])
    return frequency * (np.sqrt(damping**2 - 1 + 0j) - damping)


def _realised(parameters: RealArray, gain: float) -> Realization:
    values, one = np.exp(parameters), np.eye(1)
    sections = [Realization.static(gain * one)]
    for wz, dz, wp, dp in values[: len(values) // 4 * 4].reshape(-1, 4):
        A, B = wp * np.array([[0, 1], [-1, -2 * dp]]), np.array([[0], [wp]])
        sections.append(
            Realization(A, B, np.array([[(wz / wp) ** 2 - 1, 2 * (dz * wz / wp - dp)]]), one)
        )
    if len(values) % 4:
        zero, pole = values[-2:]
        sections.append(Realization(-pole * one, pole * one, (zero / pole - 1) * one, one))
    return reduce(series, sections)
