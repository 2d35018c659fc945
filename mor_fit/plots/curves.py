"""What to draw of a response: its phases, its readable range, and enough of its points."""

import numpy as np

from mor_fit.common.arrays import Array, ComplexArray, RealArray

_DEPTH = 1e-11  # below this share of its peak a curve is mostly rounding
_LEAST_DEPTH = 1e-4  # a curve is always shown this far below its peak: 80 dB, a usual Bode range
_BENDING = 0.04  # a slope this far from its asymptote: about a decade from the outermost pole
_COLUMNS = 1_000  # more than a panel has pixels across
_FIRST_PHASE = -np.pi / 4  # so that a double integrator starts at −180° and a zero at +90°
_NEAR = 0.3  # a relative error within which two curves look alike: 3 dB, or 17°
# How far two curves must run together, in nepers, radians and log frequency combined. Following
# one resonance is enough, or an octave of a slope.
_LEAST_STRETCH = 1.0
_HALF_TURN = np.pi - 1e-6  # a phase step above this is 180° but for rounding
_NEAR_PEAK = 0.8  # of a peak, or 2 dB below it: showing a point this high shows the peak's level
_POINTS_PER_COLUMN = 4  # kept evenly spaced, besides the two extremes, so that dots look as dense


def drawable(omega: RealArray) -> Array:
    """The positions, by rising frequency, that a logarithmic axis can show."""
    rows = np.flatnonzero(np.isfinite(omega) & (omega > 0))
    if rows.size == 0:
        raise ValueError(
            "response has no frequency above 0, so a logarithmic axis has nothing to show. "
            "Evaluate it at positive frequencies."
        )
    return rows[np.argsort(omega[rows], kind="stable")]


def peak(sizes: RealArray) -> float:
    """The largest finite size, or 0."""
    return float(np.max(sizes, initial=0, where=np.isfinite(sizes)))


def phases(
    omega: RealArray, traces: ComplexArray, delay: float, *, sampled: bool, wrap: bool | float
) -> RealArray:
    """The phases of (reference, *models), each (N,), in radians.

    `wrap` is python-control's `wrap_phase`, with a number in radians.
    """
    if wrap is True:
        return _wrapped(np.array([_angle(trace) for trace in traces]))
    if delay:
        traces = traces * np.exp(1j * omega * delay)
    angles = np.array([_angle(trace) for trace in traces])
    k = _guide(traces, angles) if sampled else 0
    guide = _unwrapped(angles[k], np.abs(traces[k]))
    lines = guide + _wrapped(angles - guide)
    for model in set(range(1, len(traces))) - {k}:
        lines[model] = _phase_on_branch(
            guide, traces[model], _follows(omega, traces[model], traces[k])
        )
    lines -= omega * delay
    if wrap is not False:
        lines += 2 * np.pi * np.maximum(0, np.ceil((wrap - lines) / (2 * np.pi)))
    return lines


def _phase_on_branch(guide: RealArray, trace: ComplexArray, follows: Array) -> RealArray:
    """A model's own continuous phase, on the branch of `guide` wherever it follows the guide.

    Where it rejoins the guide whole turns apart, as after a mode that it leaves out, the line has
    a gap, since a vertical stroke would show a jump that the model does not make.
    """
    angles = _angle(trace)
    known = np.isfinite(angles)
    phase = np.where(known, _unwrapped(angles, np.abs(trace)), np.nan)
    anchors = np.flatnonzero(follows & known)
    if anchors.size == 0:
        anchors = np.array([known.argmax()])
    latest = anchors[np.maximum(0, np.searchsorted(anchors, np.arange(len(phase)), "right") - 1)]
    turns = np.round((guide - phase)[latest] / (2 * np.pi))
    phase[:-1][(np.diff(turns) != 0) & ~follows[:-1]] = np.nan
    return phase + 2 * np.pi * turns


def _follows(omega: RealArray, trace: ComplexArray, guide: ComplexArray) -> Array:
    """Where `trace` stays near `guide` for longer than two curves do that merely cross."""
    with np.errstate(all="ignore"):
        near = np.abs(trace - guide) < _NEAR * np.abs(guide)
        steps = np.abs(np.log(trace[1:] / trace[:-1])) + np.diff(np.log(omega))
    stretch = np.cumsum(~near)  # the same number all along a stretch of near points
    lengths = np.bincount(stretch, np.append(0, np.where(near[1:] & near[:-1], steps, 0)))
    return near & (lengths[stretch] >= _LEAST_STRETCH)


def _angle(trace: ComplexArray) -> RealArray:
    sizes = np.abs(trace)
    return np.where(np.isfinite(sizes) & (sizes > _DEPTH * peak(sizes)), np.angle(trace), np.nan)


def _wrapped(angles: RealArray) -> RealArray:
    return (angles + np.pi) % (2 * np.pi) - np.pi


def _unwrapped(angles: RealArray, sizes: RealArray) -> RealArray:
    """A continuous phase, carried across the frequencies where there is none."""
    known = np.flatnonzero(np.isfinite(angles))
    if known.size == 0:
        return np.zeros(len(angles))
    steps = _wrapped(np.diff(angles[known]))
    # A half turn is an undamped pole or zero. Draw it as the least damping would: poles lag.
    rising = np.diff(sizes[known], prepend=0)[:-1] > 0
    steps = np.where(np.abs(steps) > _HALF_TURN, np.where(rising, -np.pi, np.pi), steps)
    phase = np.cumsum(np.append(angles[known[0]], steps))
    phase -= 2 * np.pi * np.round((phase[0] - _FIRST_PHASE) / (2 * np.pi))
    return np.interp(np.arange(len(angles)), known, phase)


def _guide(traces: ComplexArray, angles: RealArray) -> int:
    """The index of the trace whose unwrapped phase sets the branch for all.

    It is the reference, unless its phase jumps by over 90° more than twice as often as the closest
    model's. The jumps are then noise, which unwraps into a random walk, so that model is used.
    """
    if len(traces) == 1:
        return 0
    closest = 1 + int(np.nansum(np.abs(traces[1:] - traces[0]), axis=1).argmin())
    jumps = np.sum(np.abs(_wrapped(np.diff(angles[[0, closest]]))) > np.pi / 2, axis=1)
    return closest if jumps[0] > 2 * jumps[1] + 2 else 0


def active_band(omega: RealArray, curves: Array, marks: RealArray) -> tuple[float, float]:
    """The range of `omega` without the long straight asymptotes of `curves`, which is (k, N).

    Each of `marks`, which is (l, N), keeps a point near its peak in view.
    """
    bends = np.flatnonzero(np.any([_bends(omega, curve) for curve in curves], axis=0))
    if bends.size == 0:
        return full_band(omega)
    first, last = bends[0], bends[-1] + 1
    for mark in marks:
        high = np.flatnonzero(mark >= _NEAR_PEAK * peak(mark))
        if high.size:
            first, last = min(first, high[-1]), max(last, high[0])
    # Less than a decade is not worth cutting, and may be the very range that was asked for.
    low = omega[first] if omega[first] > 10 * omega[0] else omega[0]
    top = omega[last] if omega[last] < omega[-1] / 10 else omega[-1]
    return float(low), float(top)


def full_band(omega: RealArray) -> tuple[float, float]:
    """The whole range of `omega`, widened if it is a single frequency."""
    low, high = float(omega[0]), float(omega[-1])
    return (low, high) if low < high else (low / 2, high * 2)


def _bends(omega: RealArray, curve: Array) -> Array:
    """Which gaps have a log–log slope unlike those at both ends of the curve."""
    sizes = np.abs(curve)
    curve = np.where(np.isfinite(sizes) & (sizes > _DEPTH * peak(sizes)), curve, np.nan)
    with np.errstate(divide="ignore", invalid="ignore"):
        slopes = np.log(curve[1:] / curve[:-1]) / np.log(omega[1:] / omega[:-1])
    known = slopes[np.isfinite(slopes)]
    if known.size == 0:
        return np.zeros(len(slopes), bool)
    begun = np.logical_or.accumulate(np.abs(slopes - known[0]) > _BENDING)
    unfinished = np.logical_or.accumulate(np.abs(slopes - known[-1])[::-1] > _BENDING)[::-1]
    return begun & unfinished


def gain_range(leading: RealArray, others: RealArray | None = None) -> tuple[float, float] | None:
    """Limits for the gains `leading`; `others` may add their peaks and a decade below.

    A roll-off is followed to two decades below all `others`, or to `_LEAST_DEPTH` if lower.
    """
    leading = leading[np.isfinite(leading) & (leading > 0)]
    if leading.size == 0:
        return None if others is None else gain_range(others)
    low, high = max(leading.min(), _DEPTH * leading.max()), leading.max()
    if others is not None and (more := gain_range(others)):
        low = max(low, min(more[0] / 100, _LEAST_DEPTH * high))
        low, high = np.clip(more[0], low / 10, low), max(high, more[1])
    return float(low), float(high)


def thinned(omega: RealArray, curve: RealArray) -> Array:
    """The positions worth drawing: the extremes and a few more in each pixel column."""
    if len(omega) <= (_POINTS_PER_COLUMN + 2) * _COLUMNS:
        return np.arange(len(omega))
    edges = np.geomspace(omega[0], omega[-1], _COLUMNS + 1)[:-1]
    starts = np.unique(np.searchsorted(omega, edges))
    counts = np.diff(starts, append=len(omega))
    kept = [starts + k * counts // _POINTS_PER_COLUMN for k in range(_POINTS_PER_COLUMN)]
    kept.append(np.array([len(omega) - 1]))
    for extreme in (np.fmin, np.fmax):
        hits = np.flatnonzero(curve == np.repeat(extreme.reduceat(curve, starts), counts))
        firsts = np.searchsorted(hits, starts)
        kept.append(hits[firsts[firsts < len(hits)]])
    return np.unique(np.concatenate(kept))
