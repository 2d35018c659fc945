"""Frequency grids that resolve a given set of poles."""

import numpy as np

from mor_fit.common.arrays import ComplexArray, RealArray

_BEYOND_POLES = 1e3  # a response this far past its outermost pole has reached its asymptote
_FEWEST = 60  # samples however narrow the band, which is enough to draw a smooth curve
# The limit on the phase change across a gap is relaxed in proportion above this many poles, so that
# it adds no more points for a larger model.
_MOST_TURNING_POLES = 300
# An undamped pole is treated as having this damping ratio, so that halving stops while the distance
# to the pole still has seven digits.
_LEAST_DAMPING = 1e-9


def span(poles: ComplexArray) -> tuple[float, float]:
    """The finite, positive frequencies outside which the response follows its asymptotes."""
    sizes = np.abs(poles[np.isfinite(poles)])
    sizes = sizes[sizes > 0]
    if sizes.size == 0:
        sizes = np.ones(1)
    return float(sizes.min() / _BEYOND_POLES), float(sizes.max() * _BEYOND_POLES)


def resolving_grid(poles: ComplexArray, low: float, high: float, step: float = 0.5) -> RealArray:
    """Ascending frequencies from `low` to `high`, both finite and positive, that miss no peak."""
    return refined(np.geomspace(low, high, _FEWEST), poles, step)


def band_grid(poles: ComplexArray, band: tuple[float, float], step: float = 0.5) -> RealArray:
    """A resolving grid with the band's ends, which may be 0 and infinity."""
    (low, high), (slow, fast) = band, span(poles)
    first = low if low > 0 else min(slow, high / _BEYOND_POLES)
    last = high if np.isfinite(high) else max(fast, first * _BEYOND_POLES)
    return np.union1d(resolving_grid(poles, first, last, step), band)


def refined(omega: RealArray, poles: ComplexArray, step: float = 0.5) -> RealArray:
    """`omega` with points added until no gap is over `step` × the distance to the nearest pole.

    A rational function varies on the scale of that distance, so such a grid misses the top of a
    resonance by at most step² / 8. The origin counts as a pole, which makes the grid logarithmic
    elsewhere. Many poles together, as in a delay, turn the phase faster than the nearest one does,
    so that is limited too. Gaps that reach 0 or infinity are left as they are.
    """
    poles = poles[np.isfinite(poles)]
    widths = np.maximum(np.abs(poles.real), _LEAST_DAMPING * np.abs(poles.imag))
    turn = 2 * step * max(1, len(poles) / _MOST_TURNING_POLES)
    upper = poles.imag > 0
    inner = omega[(omega > 0) & np.isfinite(omega)]
    left, right, added = inner[:-1], inner[1:], [omega]
    while left.size:
        middle = np.sqrt(left) * np.sqrt(right)
        distances = np.hypot(middle[:, None] - poles.imag, widths)
        nearest = np.minimum(distances[:, upper].min(axis=1, initial=np.inf), middle)
        phase_rate = np.sum(widths / distances / distances, axis=1)
        wide = (right - left > step * nearest) | ((right - left) * phase_rate > turn)
        left, middle, right = left[wide], middle[wide], right[wide]
        added.append(middle)
        left, right = np.concatenate([left, middle]), np.concatenate([middle, right])
    return np.unique(np.concatenate(added))


def between(omega: RealArray) -> RealArray:
    """A new frequency inside each gap of an ascending grid, which may reach 0 and infinity.

    It is the geometric mean of the gap's ends, or a decade from the other end if one is 0 or ∞.
    """
    left, right = omega[:-1], omega[1:]
    with np.errstate(invalid="ignore"):
        middle = np.where(left == 0, right / 10, np.sqrt(left) * np.sqrt(right))
    return np.where(np.isinf(right), 10 * left, middle)
