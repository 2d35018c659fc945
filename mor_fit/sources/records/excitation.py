"""What the inputs reveal about an experiment: a step from rest, a period, too little movement."""

from collections.abc import Sequence

import numpy as np
import scipy.fft

from mor_fit.common.arrays import Array, RealArray

# An input is a step or a pulse near the start if, after this share of the record, it stays within
# this share of its range. Later than that, its effect can be told from that of an initial state.
_EARLY, _STILL = 0.2, 0.2
_REST = 0.25  # of the record's length: the rest put before it, which makes the step a later one
# Signals have settled if, in this last share of the record and at least so many samples, they drift
# by under so many deviations of chance, and scatter by little more than their noise.
_SETTLING, _FEWEST_SETTLED, _CHANCE, _WHITE = 0.3, 20, 4, 1.3
# A shifted input repeats if the difference has this share of the power of two unrelated inputs.
# That allows for 3% of noise on a measured input.
_REPEATS = 1e-3
_ROUNDING = 1e-9  # of that share, from computing it by FFT
# Inputs are dependent if a combination of them has under this share of their power, as is left
# by single precision or by printing five digits.
_DEPENDENT = 1e-9


class ExcitationError(ValueError):
    """No frequency response follows from the record. It can still validate a model."""


def samples_at_rest(u: RealArray) -> int:
    """How many samples come before `u` moves, if it only steps or pulses near its start. Else 0.

    The response to such an input looks like that to an initial state. So the plant is taken to
    have been at rest, at the levels that the signals have before.
    """
    ranges = np.ptp(u, axis=0)
    moving = ranges > _STILL * ranges.max()
    late = np.ptp(u[int(_EARLY * len(u)) + 1 :], axis=0)
    if not ranges.any() or np.any(late[moving] > _STILL * ranges[moving]):
        return 0
    return int(np.any(np.abs(u - u[0])[:, moving] > _STILL * ranges[moving] / 2, axis=1).argmax())


def with_rest_before(u: RealArray, *others: RealArray) -> tuple[RealArray, ...]:
    """The signals, led by a rest at 0 if they have `samples_at_rest`."""
    if not (before := samples_at_rest(u)):
        return u, *others
    rest = [(int(_REST * len(u)), 0), (0, 0)]
    return tuple(np.pad(signal - signal[:before].mean(axis=0), rest) for signal in (u, *others))


def as_one_period(signals: RealArray, inputs: int) -> RealArray | None:
    """A step test that has settled within its noise, less a ramp that makes its ends meet.

    Its differences are then one period of a steady state, which has no leakage. A transient that
    need not be fitted leaves the lowest frequencies sharper, and their errors independent.
    """
    before, tail = samples_at_rest(signals[:, :inputs]), signals[-int(_SETTLING * len(signals)) :]
    if not before or len(tail) < _FEWEST_SETTLED:
        return None
    noise = np.diff(tail, axis=0).std(axis=0) / np.sqrt(2)
    halves = [half.mean(axis=0) for half in np.array_split(tail, 2)]
    drifts = np.abs(halves[1] - halves[0]) * np.sqrt(len(tail)) / 2
    if np.any(drifts > _CHANCE * noise) or np.any(tail.std(axis=0) > _WHITE * noise + _ROUNDING):
        return None
    rise = halves[1] - signals[:before].mean(axis=0)
    return np.asarray(signals - np.arange(len(signals))[:, None] / len(signals) * rise)


def are_commands(inputs: Sequence[RealArray]) -> Array:
    """Which inputs mostly keep their value exactly, as steps do. They have no sensor's noise."""
    return np.asarray(np.concatenate([np.diff(u, axis=0) == 0 for u in inputs]).mean(axis=0) > 0.5)


def mismatch(u: RealArray, lags: int) -> RealArray:
    """For each shift under `lags`: 0 if `u` repeats, and about 1 if it is unrelated to itself."""
    u = u - u.mean(axis=0)
    size = scipy.fft.next_fast_len(len(u) + lags, real=True)
    power = sum(np.abs(scipy.fft.rfft(channel, size)) ** 2 for channel in u.T)
    products = scipy.fft.irfft(power, size)[:lags]
    energy = np.concatenate([[0], np.cumsum(np.sum(u**2, axis=1))])
    shifts = np.arange(lags)
    both = energy[len(u) - shifts] + energy[-1] - energy[shifts]
    return np.asarray(1 - 2 * products / np.maximum(both, np.finfo(float).tiny))


def find_period(inputs: Sequence[RealArray]) -> int | None:
    """The period of inputs that repeat at least twice in every experiment, or None.

    Such inputs leave most frequencies unexcited, which a local fit could not bridge.
    """
    lags = min(map(len, inputs)) // 2 + 1
    misses = np.max([mismatch(u, lags) for u in inputs], axis=0)
    # A smooth input also resembles itself after a small shift, before it has ever differed.
    misses[~np.logical_or.accumulate(misses > 0.5)] = np.inf
    if misses.min() > _REPEATS:
        return None
    # Multiples of the period match as well, but for chance.
    first = int(np.argmax(misses <= 2 * abs(misses.min()) + _ROUNDING))
    return first + int(misses[first : first + first // 2 + 1].argmin())


def check_inputs(inputs: Sequence[RealArray], names: Sequence[str]) -> None:
    """Refuse inputs that never move, or that move together."""
    moves = np.any([np.ptp(u, axis=0) > 0 for u in inputs], axis=0)
    if not moves.all():
        raise ExcitationError(
            f"{names[moves.argmin()]!a} is constant, so it excites nothing. Leave that signal "
            "out, or vary it. For a step, include at least one sample from before it."
        )
    gram = sum(np.atleast_2d(np.cov(u.T)) * len(u) for u in inputs)
    sizes = np.sqrt(np.diag(gram))
    powers, combinations = np.linalg.eigh(gram / np.outer(sizes, sizes))
    if powers[0] < _DEPENDENT:
        shares = np.abs(combinations[:, 0])
        raise ExcitationError(
            not_told_apart([n for n, share in zip(names, shares, strict=True) if share > 1e-3])
        )


def not_told_apart(names: Sequence[str]) -> str:
    """The message for inputs that move together."""
    return (
        f"the inputs {', '.join(map(ascii, names))} move together, so their effects cannot be told "
        "apart. Excite them with independent signals, add experiments that move one at a time, or "
        "leave one out."
    )
