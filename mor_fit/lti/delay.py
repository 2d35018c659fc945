"""Dead time: its phase, its signs in a response, and a state-space model that contains it.

A delay is a (p, m) array of seconds. It multiplies each entry of a response by exp(−jωτ).
"""

import math
from functools import reduce

import numpy as np
import scipy.linalg
import scipy.signal
import scipy.sparse.csgraph

from mor_fit.common.arrays import Array, ComplexArray, RealArray, largest_gain
from mor_fit.lti import grids
from mor_fit.lti.minimal import block_diagonal
from mor_fit.lti.state_space import Realization, Resolvent
from mor_fit.lti.timebase import Timebase

_SAME = 1e-9  # relative difference under which two delays, or a delay and whole periods, are equal
_UNREACHED = 1e-7  # of an input's largest entry in B: a mode with less has it from a fit's error
_FADED = 1e-3  # of the peak gain: under this, a model's phase is of no use
_SPARE_ORDER, _HIGHEST_ORDER = 6, 60  # of an approximant: the last follows 17 turns
_TURNS = 10  # of the phase: more than poles alone are likely to give
_ROUGH = 0.5  # radians or nepers: a mean second difference this large is noise
_STEADY_LAG = 0.3  # radians in each quarter of an octave. A real pole gives under 0.09.
_STEP = 0.4  # radians of lag between frequencies, at which a curve looks smooth
_MOST_STEPS = 5000  # of that size: 300 turns, beyond which a plot is a solid band


def lags(omega: RealArray, delay: RealArray) -> ComplexArray:
    """exp(−jωτ), shaped (N, p, m). At infinite frequency, where it has no value, it is 1."""
    return np.exp(-1j * np.where(np.isfinite(omega), omega, 0)[:, None, None] * delay)


def turning_grid(delay: RealArray, low: float, high: float) -> RealArray:
    """Evenly spaced frequencies between these limits, which follow the longest delay's phase."""
    if not (longest := np.abs(delay).max()):
        return np.zeros(0)
    return np.arange(low, min(high, low + _MOST_STEPS * _STEP / longest), _STEP / longest)[1:]


def looks_delayed(omega: RealArray, values: ComplexArray) -> bool:
    """Whether the phase of some entry falls in a way that its magnitude does not account for."""
    usable = (omega > 0) & np.isfinite(omega) & np.isfinite(values).all(axis=(1, 2))
    entries = values[usable].reshape(-1, values[0].size).T
    entries = entries[entries.all(axis=1) & (entries.shape[1] > 2)]
    if not entries.size:
        return False
    steps = np.log(entries[:, 1:] / entries[:, :-1])
    # Samples too sparse to follow the phase still turn much, with no ripple as noise would have.
    turning, ripple = (np.abs(part).sum(axis=1) for part in (steps.imag, steps.real))
    if np.any((turning > 2 * np.pi * _TURNS) & (turning > 4 * ripple)):
        return True
    return any(_lags_steadily(omega[usable], own) for own in steps)


def _lags_steadily(omega: RealArray, steps: ComplexArray) -> bool:
    """Whether the phase falls faster than the magnitude changes, all through the top octave.

    Lower down, a row of poles would do the same. An octave that is mere noise is passed over.
    """
    quarters = np.floor(4 * np.log2(omega[-1] / omega[1:])).astype(int)
    bends = np.diff(steps, prepend=steps[0])
    parts = -steps.imag, abs(steps.real), abs(bends.real), abs(bends) - _ROUGH
    lag, ripple, jitter, roughness = (np.bincount(quarters, part, 4) for part in parts)
    # White noise has first differences of 0.58 times its second ones.
    steady = (lag > _STEADY_LAG) & (lag > 1.5 * (ripple - 0.58 * jitter))
    clear = np.flatnonzero(np.convolve(roughness < 0, np.ones(4), "valid") == 4)
    return bool(clear.size and steady[clear[0] : clear[0] + 4].all())


def is_whole_periods(delay: RealArray, timebase: Timebase) -> bool:
    periods = delay / float(timebase.dt or np.inf)
    return timebase.discrete and np.allclose(periods, np.round(periods), rtol=_SAME, atol=_SAME)


def with_delay(
    system: Realization, delay: RealArray, timebase: Timebase, order: int | Array
) -> Realization:
    """The system with approximations of its delays in it. `order` may be given for each entry.

    Delays that belong to outputs and inputs need the system only once. Any others need a copy of
    it for each input.
    """
    orders = np.broadcast_to(order, delay.shape)

    def lines(delays: RealArray, orders: Array) -> Realization:
        parts = [_line(tau, timebase, int(n)) for tau, n in zip(delays, orders, strict=True)]
        return Realization(*(scipy.linalg.block_diag(*m) for m in zip(*parts, strict=True)))

    outputs = delay.min(axis=1)
    inputs = (delay - outputs[:, None]).min(axis=0)
    if np.ptp(delay, axis=0).max() <= _SAME * delay.max() and len(outputs) > len(inputs):
        outputs, inputs = 0 * outputs, delay[0]
    inputs[inputs <= _SAME * delay.max()] = 0
    if np.allclose(outputs[:, None] + inputs, delay, rtol=_SAME, atol=0):
        before, after = lines(inputs, orders.max(axis=0)), lines(outputs, orders.max(axis=1))
        return series(series(before, system), after)
    columns, system = [], block_diagonal(system)
    for j, unit in enumerate(np.eye(len(inputs))):
        own = series(_column(system, j), lines(delay[:, j], orders[:, j]))
        columns.append(own._replace(B=own.B * unit, D=own.D * unit))
    return reduce(Realization.plus, columns)


def with_close_delay(system: Realization, delay: RealArray, timebase: Timebase) -> Realization:
    """`with_delay`, at orders that follow the phase for as long as the system has gain."""
    top = fading_frequency(system, timebase)
    # An approximant of order n holds up to a lag of nearly 2n radians.
    orders = np.minimum(np.ceil(0.6 * top * delay) + _SPARE_ORDER, _HIGHEST_ORDER)
    return with_delay(system, delay, timebase, _SPARE_ORDER if timebase.discrete else orders)


def fading_frequency(system: Realization, timebase: Timebase) -> float:
    """Where the gain has fallen for good, or infinity if it never does."""
    if timebase.discrete or system.order == 0:
        return timebase.top
    response = Resolvent(system)
    rates = np.abs(response.poles)
    rates = rates[rates > 1e-9 * rates.max()] if rates.any() else np.ones(1)
    omega = grids.resolving_grid(response.poles, rates.min(), rates.max() / _FADED**2)
    gains = np.nan_to_num(largest_gain(response(timebase.points(omega))), posinf=0)
    last = np.flatnonzero(gains >= _FADED * gains.max())[-1]
    return np.inf if last == len(omega) - 1 else float(omega[last + 1])


def _line(delay: float, timebase: Timebase, order: int) -> Realization:
    """One signal's delay."""
    if delay == 0:
        return Realization.static(np.eye(1))
    if not timebase.discrete:
        return _pade(delay, order)
    periods = delay / float(timebase.dt)
    if is_whole_periods(np.array(delay), timebase):
        return _shift_register(round(periods))
    # Thiran's filter is stable, and most accurate, for a delay just under its order.
    order = min(order, math.ceil(periods))
    whole = math.ceil(periods) - order
    return series(_shift_register(whole), _thiran(periods - whole, order))


def _pade(delay: float, order: int) -> Realization:
    """The diagonal Padé approximant, as a ladder. Its polynomials would lose all digits by 20.

    With x = sτ/2, exp(−2x) = (1 − tanh x) / (1 + tanh x). Cutting off the continued fraction of
    tanh x gives eᵀ (I/x − J)⁻¹ e, where J is skew and tridiagonal and e is the first unit vector.
    """
    k = np.arange(1, order)
    couplings = 1 / np.sqrt(4 * k**2 - 1)
    first = np.eye(order, 1)
    inverse = np.linalg.inv(np.diag(couplings, 1) - np.diag(couplings, -1) - first @ first.T)
    root = 2 / np.sqrt(delay)
    D = np.array([[(-1.0) ** order]])
    return Realization(2 / delay * inverse, root * inverse[:, :1], root * inverse[:1], D)


def _shift_register(periods: int) -> Realization:
    A = np.eye(periods, k=-1)
    C = np.eye(1, periods, periods - 1)
    return Realization(A, np.eye(periods, 1), C, np.full((1, 1), float(periods == 0)))


def _thiran(periods: float, order: int) -> Realization:
    """The all-pass filter whose delay is flattest at 0 (Thiran, 1971)."""
    k = np.arange(order)
    ratios = (order - k) * (order - k - periods) / ((k + 1) * (k + 1 + periods))
    denominator = np.cumprod(np.append(1, ratios))
    return Realization(*scipy.signal.tf2ss(denominator[::-1], denominator))


def _column(system: Realization, j: int) -> Realization:
    """The system from one input, without the blocks of A that this input does not reach."""
    A, B, C, D = system
    blocks = scipy.sparse.csgraph.connected_components(A != 0, directed=False)[1]
    shares = np.abs(B) / np.maximum(np.abs(B).max(axis=0, initial=0), np.finfo(float).tiny)
    reached = shares[:, j] > _UNREACHED * shares.max(axis=1)
    keep = np.isin(blocks, blocks[reached])
    return Realization(A[np.ix_(keep, keep)], B[keep, j : j + 1], C[:, keep], D[:, j : j + 1])


def series(first: Realization, second: Realization) -> Realization:
    A = scipy.linalg.block_diag(first.A, second.A)
    A[first.order :, : first.order] = second.B @ first.C
    B, C = np.vstack([first.B, second.B @ first.D]), np.hstack([second.D @ first.C, second.C])
    return Realization(A, B, C, second.D @ first.D)
