"""Step responses: the model's by simulation, and the source's from the error's spectrum.

A `Reduction` does not keep its source, which may have been only a sweep. But the source's step
response is the model's plus that of the error E, which is

    e(t) = constant + (1/π) ∫ Im(E(jω) exp(jωt)) / ω dω,  over ω > 0.

This holds for negative t too, where a stable and causal E gives 0. That fixes the constant, and
shows whether the result can be trusted.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg
import xarray as xr

from mor_fit.analysis.error import StoredError
from mor_fit.common.arrays import Array, RealArray
from mor_fit.lti import grids
from mor_fit.lti.split import UNDAMPED
from mor_fit.lti.state_space import Realization, Resolvent
from mor_fit.lti.timebase import Timebase

# The time shown.
_VISIBLE = 0.01  # of the largest mode's amplitude in the step response: a smaller mode is ignored
_TO_SETTLE, _TO_GROW = 6, 3  # time constants: to a quarter of a percent, and to twenty times
_MOST_PERIODS, _UNDAMPED_PERIODS = 40, 10  # of an oscillation. More would be a solid band.
_NO_TIME_SCALE = 10  # seconds, or samples, for a model with no pole but integrators
_POINTS_A_PERIOD, _FEWEST_POINTS, _MOST_POINTS = 12, 500, 3000

# The source's step response.
_WIDEST_GAP = 0.02  # in log frequency. Taking E / ω as constant across it changes e by under 0.1%.
_EARLIER_TIMES = 100  # at which e must be 0
# The source is drawn if e stays within this fraction of the response's range before the step. The
# error after the step is about as large, and is then hardly wider than the line.
_ACAUSAL = 0.02
# Outside the band the source is taken to follow the model. That says little unless, at each edge,
# the source has come within this fraction of the step response's range of its limit.
_UNSETTLED = 0.1
_BLOCK_ENTRIES = 2**20  # times × frequencies at once: 16 MB


class Steps(NamedTuple):
    """Step responses shaped (p, m, T), each over its own `times`, which its delay shifts."""

    times: RealArray
    model: RealArray
    source: RealArray | None  # NaN in a channel where it cannot be had, and None if in all
    why_no_source: str | None


def default_duration(modes: xr.Dataset, delay: RealArray, timebase: Timebase) -> float:
    """How long the modes that show in the step response take to settle, or to grow."""
    frequency, damping = _visible_modes(modes)
    rates = damping * frequency
    longest = np.where(np.abs(damping) > UNDAMPED, _MOST_PERIODS, _UNDAMPED_PERIODS)
    with np.errstate(divide="ignore"):
        durations = np.where(rates < 0, _TO_GROW, _TO_SETTLE) / np.abs(rates)
    durations, growing = np.minimum(durations, longest * 2 * np.pi / frequency), damping < -UNDAMPED
    if not durations.size:
        return max(_NO_TIME_SCALE * float(timebase.dt or 1), 0 if timebase.dt else 3 * delay.max())
    duration = durations[growing].min() if growing.any() else durations.max()
    return float(max(duration, _NO_TIME_SCALE * timebase.dt) + delay.max())


def _visible_modes(modes: xr.Dataset) -> tuple[RealArray, RealArray]:
    frequency, damping, peak = (modes[name].values for name in ("frequency", "damping", "peak"))
    timed = (frequency > 0) & np.isfinite(frequency)
    frequency, damping, peak = frequency[timed], damping[timed], peak[timed]
    lasting = np.isinf(peak) | (damping <= 0)
    amplitudes = np.where(lasting, 0, peak) * np.clip(2 * damping, 0, 1)
    visible = lasting | (amplitudes >= _VISIBLE * amplitudes.max(initial=0))
    return frequency[visible], damping[visible]


def step_responses(
    system: Realization,
    delay: RealArray,
    response: xr.Dataset,
    modes: xr.Dataset,
    timebase: Timebase,
    duration: float,
) -> Steps:
    """From the step until `duration` after it, at least."""
    frequency, damping = _visible_modes(modes)
    periods = duration * frequency[np.abs(damping) < 1].max(initial=0) / (2 * np.pi)
    interval = duration / np.clip(_POINTS_A_PERIOD * periods, _FEWEST_POINTS, _MOST_POINTS)
    if timebase.discrete:
        interval = float(timebase.dt) * max(1, interval // float(timebase.dt))
    before, after = (int(np.ceil(time / interval)) for time in (delay.max(), duration))
    before = min(before, _MOST_POINTS)
    own = interval * np.arange(-before, after + 1)  # the time since each entry's delay ended
    model = np.pad(_simulated(system, timebase, interval, after + 1), [(0, 0), (0, 0), (before, 0)])
    times = own + delay[:, :, None]
    if not np.isfinite(model).all():
        raise ValueError(f"The step response overflows before T = {duration:g}. Give a shorter T.")
    if np.sum(response["omega"].values > 0) < 2:
        return Steps(times, model, None, "too few frequencies are known")

    error = StoredError(response, delay)
    earlier = -delay.max() - np.linspace(interval, duration + interval, _EARLIER_TIMES)
    if timebase.discrete:
        earlier = np.floor(earlier / timebase.dt) * timebase.dt
    zero, added = np.split(
        _transformed(error, timebase, np.append(earlier, own)), [len(earlier)], 2
    )
    source = model + added - zero.mean(axis=2, keepdims=True)
    sizes = np.maximum(np.abs(source), np.abs(model)).max(axis=2)
    rough = "its frequency response is too rough or sparse, or has other unstable poles"
    faults = [
        *_outside_band(error, system, timebase, duration, sizes),
        (np.ptp(zero, axis=2) > _ACAUSAL * sizes, rough),
    ]
    for channels, _ in faults:
        source[channels] = np.nan
    reason = next((text for channels, text in faults if channels.any()), None)
    return Steps(times, model, None if np.isnan(source).all() else source, reason)


@np.errstate(over="ignore", invalid="ignore")
def _simulated(system: Realization, timebase: Timebase, interval: float, count: int) -> RealArray:
    """Exact at `count` times. python-control would visit every sample of a discrete model."""
    A, B, C, D = system.scaled()
    n, m = B.shape
    held = np.block([[A, B], [np.zeros((m, n)), timebase.discrete * np.eye(m)]])
    if timebase.discrete:
        advance = np.linalg.matrix_power(held, round(interval / timebase.dt))
    else:
        advance = scipy.linalg.expm(held * interval)
    outputs, values = np.hstack([C, D]), np.empty((*D.shape, count))
    for k in range(count):
        values[:, :, k], outputs = outputs[:, n:], outputs @ advance
    return values


def _transformed(error: StoredError, timebase: Timebase, times: RealArray) -> RealArray:
    """The integral for e(t), with E / ω constant across each gap and exp(jωt) integrated exactly.

    In discrete time the sum over samples puts t + dt / 2 for t, and 2 sin(ω dt / 2) / dt for ω.
    """
    dt = float(timebase.dt)
    edges = grids.refined(error.omega, np.zeros(0, complex), _WIDEST_GAP)
    edges = np.union1d(edges, grids.between(edges))
    # Below the band E keeps its real part, and its imaginary part falls in proportion to ω.
    edges = np.append(np.linspace(0, edges[0], _EARLIER_TIMES, endpoint=False), edges)
    omega, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
    values = error(omega)
    values.imag *= np.minimum(1, omega / error.omega[0])[:, None, None]
    values *= (widths / (np.pi * omega * np.sinc(omega * dt / (2 * np.pi))))[:, None, None]
    parts = []
    for t in np.array_split(times[:, None] + dt / 2, 1 + times.size * omega.size // _BLOCK_ENTRIES):
        kernel = np.exp(1j * omega * t) * np.sinc(widths * t / (2 * np.pi))
        parts.append(np.tensordot(values, kernel, (0, 1)).imag)
    return np.concatenate(parts, axis=2)


def _outside_band(
    error: StoredError, system: Realization, timebase: Timebase, duration: float, sizes: RealArray
) -> Iterator[tuple[Array, str]]:
    """The channels in which frequencies that are not known shape the step response, and why."""
    (low, high), (first, last) = error.omega[[0, -1]], error.reference[[0, -1]]
    if low * duration > 1:
        steady = Resolvent(system)(timebase.points(np.zeros(1)))[0]
        yield (
            ~(np.abs(first - steady) <= _UNSETTLED * sizes),
            f"it is not known below {low:.3g} rad/s",
        )
    if high < (1 - _UNSETTLED) * timebase.top:
        left = np.minimum(np.abs(last), np.abs(last - system.D))
        yield left > _UNSETTLED * sizes, f"it is not known above {high:.3g} rad/s"
