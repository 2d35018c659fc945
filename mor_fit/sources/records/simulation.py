"""A model's outputs for the inputs of a record, from the initial state that fits best.

The DFTs obey Y = G U + T exactly, where the transient T has the poles of G. So the simulation is a
product and a least-squares fit. Unlike stepping through time, that stays bounded for an unstable
model, and takes any delay.
"""

import numpy as np
import scipy.fft
import scipy.linalg
import scipy.signal

from mor_fit.common.arrays import ComplexArray, RealArray
from mor_fit.lti.delay import lags
from mor_fit.lti.state_space import Realization, Resolvent
from mor_fit.lti.timebase import Timebase
from mor_fit.sources.records.excitation import with_rest_before

_FADED = 30  # time constants, after which a transient is under rounding
_BATCH = 2**14  # lines evaluated at once, which bounds the memory for long records
_INDEPENDENT = 1e-12  # of the largest singular value: free responses that differ by less are one


def simulate(
    system: Realization, delay: RealArray, timebase: Timebase, u: RealArray, y: RealArray, dt: float
) -> RealArray:
    """The outputs, shaped like `y`, (time, outputs), with the offsets that fit it best.

    They are NaN for as long as a delay makes them depend on inputs from before the record.
    """
    # Without that rest, an initial state could stand in for an early step and hide a wrong gain.
    inputs, outputs = with_rest_before(u, y)
    count, response = len(inputs), Resolvent(system)
    U = scipy.fft.rfft(inputs, axis=0)
    Y = np.zeros((len(U), y.shape[1]), complex)
    for lines in np.array_split(np.arange(1, len(U)), 1 + len(U) // _BATCH):
        omega = 2 * np.pi * lines / (count * dt)
        gains = response(timebase.points(omega)) * lags(omega, delay)
        Y[lines] = np.einsum("kij,kj->ki", np.where(np.isfinite(gains), gains, 0), U[lines])
    simulated = scipy.fft.irfft(Y, count, axis=0)

    poles = response.poles if timebase.discrete else _sampled(response.poles, dt)
    for i, unknown in enumerate(np.ceil(delay.max(axis=1) / dt - 1e-9).astype(int)):
        simulated[:unknown, i] = np.nan
        if unknown < count:
            simulated[unknown:, i] += _explained((outputs - simulated)[unknown:, i], poles)
    rest = count - len(y)
    return np.asarray(simulated[rest:] + y[0] - outputs[rest])


def _sampled(poles: ComplexArray, dt: float) -> ComplexArray:
    return np.exp(np.clip(poles.real * dt, -_FADED, _FADED) + 1j * poles.imag * dt)


def _explained(misses: RealArray, poles: ComplexArray) -> RealArray:
    """The part of the misses that an offset and a free response with these poles account for."""
    length, slowest = len(misses), np.abs(poles).max(initial=np.exp(-_FADED))
    if slowest < 1:  # several poles in a row fade later than one
        length = min(length, int((_FADED + 2 * len(poles)) / min(1, -np.log(slowest))))
    if not (late := len(misses) - length):  # an integrator turns an input's offset into a ramp
        poles = np.append(poles, 1)
    basis = _free_responses(poles, length)
    # The samples after the free responses have faded bear on the offset alone, as one row.
    matrix = np.block([[basis, np.ones((length, 1))], [np.zeros(len(poles)), np.sqrt(late)]])
    target = np.append(misses[:length], misses[length:].sum() / np.sqrt(max(1, late)))
    weights = scipy.linalg.lstsq(matrix, target, _INDEPENDENT)[0]
    return np.append((matrix[:-1] @ weights).real, np.full(late, weights[-1].real))


def _free_responses(poles: ComplexArray, length: int) -> ComplexArray:
    """A column for each pole. Those of unstable poles are computed backwards from the end.

    They are nearly the orthonormal functions of Takenaka and Malmquist, which stay independent
    where poles repeat.
    """
    columns, unstable = [np.zeros((length, 0), complex)], np.abs(poles) > 1 + 1 / length
    for own, direction in (poles[~unstable], 1), (1 / poles[unstable], -1):
        passed = scipy.signal.unit_impulse(length, dtype=complex)
        for pole in own:
            column = scipy.signal.lfilter([1], [1, -pole], passed)
            column /= np.linalg.norm(column)
            columns.append(column[::direction, None])
            # An all-pass zero, moved so that it cannot cancel a pole on the unit circle.
            passed = scipy.signal.lfilter([-pole.conjugate() * (1 - 1 / length), 1], [1], column)
    return np.hstack(columns)
