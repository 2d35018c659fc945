"""`delay="auto"`: the dead time of each entry of a response.

A delay and a string of poles and zeros can give the same phase, so the phase alone does not tell
the delay. It is the one that leaves the simplest rational function. So each entry is fitted at
rising degrees, each time with the best delay, and the degree is chosen as an order is. A
right-half-plane zero stays a zero, because a delay in its place would fit worse.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mor_fit import rational
from mor_fit.common.arrays import Array, ComplexArray, RealArray
from mor_fit.common.progress import Progress
from mor_fit.exceptions import muted
from mor_fit.lti.delay import lags
from mor_fit.lti.state_space import Realization
from mor_fit.lti.timebase import Timebase, on_axis
from mor_fit.optimize.constraints import Pin
from mor_fit.optimize.delay import advanced, fit_polynomials, fold_far_zeros, refine_delay
from mor_fit.optimize.objective import EXACT, Objective, Weighting
from mor_fit.optimize.residues import fit_residues
from mor_fit.pipeline import prediction
from mor_fit.pipeline.noise import noise_of
from mor_fit.pipeline.optimization import Candidate
from mor_fit.sources.samples import Samples
from mor_fit.sources.source import Source

_DEGREES = (0, 1, 2, 3, 4, 5, 6, 8, 10, 12, 16, 20, 26, 32)
_STALLS = 3  # degrees in a row that bring nothing, after which the fit has reached its floor
_MOST_IF_UNSTABLE = 8  # degrees: with more, unstable poles would fit a delay that is too long
_MOST_AS_POLYNOMIAL = 12  # degrees: with more, its coefficients lose too many digits
_UNEXPLAINED = 0.1  # of the response: with more error than this, a stall is no floor
_MOST_SAMPLES = 600  # in these many small fits. More hardly sharpen the delay.
_OWN_SAMPLES, _SPAN = 120, 1e-5  # of each kind, and their range in a band that starts at 0
_RELOCATIONS = 4  # of vector fitting: enough to tell a good delay from a bad one
_DEPTH = 1e-4  # of the peak. A delay shows best far down the roll-off.
_CLEAR = 3  # times its noise: a smaller sample has no phase to speak of
_MOST_TURNS = 3000  # of the phase across the band, up to which a delay is looked for
_STARTS = 7  # delays tried at each degree
# A delay must lower the squared error by this many variances. Five deviations leave room for its
# having been chosen among many.
_BEYOND_CHANCE = 25
_PER_PARAMETER = 4  # variances: what a needless parameter gains by chance once in twenty times
_MOST_LAGS = 3  # of a process model; noise hides any more
_SHARES_OF_SLOPE = (0.5, 0.75, 1)  # the delays that such a model starts from
_COST_OF_STABILITY = 3  # times the error, for which unstable poles are believed


class _Fit(NamedTuple):
    error: float
    delay: float
    system: Realization


@dataclass(frozen=True)
class _Entry:
    """One entry's samples at `omega`, with their delay in them.

    `floor` is the error that noise or rounding leaves. `slope` is the delay that the phase would
    show if there were no poles, and `top` the highest frequency at which there is a phase.
    """

    objective: Objective
    omega: RealArray
    floor: float
    slope: float
    top: float
    period: float


def samples_for_delay(source: Source, band: tuple[float, float]) -> Samples:
    """Samples of a source that can be evaluated: half spaced logarithmically, and half evenly."""
    low, high = band
    omega = np.union1d(
        np.geomspace(low or _SPAN * high, high, _OWN_SAMPLES),
        np.linspace(low, high, _OWN_SAMPLES)[1:-1],
    )
    values = source.evaluate(omega)
    return Samples(omega, values).take(np.flatnonzero(np.isfinite(values).all(axis=(1, 2))))


def estimate_delay(
    samples: Samples, timebase: Timebase, order: int | None, stable: bool | None, bar: Progress
) -> RealArray:
    """The (p, m) delays that leave a model of at most `order` states in each entry."""
    delay = np.zeros(samples.values.shape[1:])
    for i, j in np.ndindex(delay.shape):
        bar.update("finding the delay")
        parts = (samples.values, samples.noise, samples.coherence)
        values, *quality = (None if a is None else a[:, i : i + 1, j : j + 1] for a in parts)
        assert values is not None
        if np.count_nonzero(values) > 2:
            own = Samples(samples.omega, values, *quality)
            with muted(), np.errstate(all="ignore"):
                delay[i, j] = _delay_of(own, timebase, order, stable)
    return delay


def better_delay(candidate: Candidate) -> RealArray | None:
    """The delays that suit this continuous model best, if they gain more than chance would."""
    problem = candidate.problem
    assert problem.delay is not None
    objective = candidate.objective.as_squares().thinned(4 * _MOST_SAMPLES)
    if objective.error(candidate.system) <= EXACT * objective.size:
        return None
    # Weights that mix channels are replaced by their effect on each entry alone.
    objective = replace(objective, weighting=Weighting(objective.weighting.envelope()))
    omega, error = objective.frequencies, objective.error(candidate.system)
    delayed, free = advanced(objective, omega, -problem.delay), problem.delay > 0
    _, delay, reached = refine_delay(candidate.system, problem.delay, free, delayed, omega)
    by_chance = (_BEYOND_CHANCE + free.sum()) / (2 * objective.values.size)
    return delay if reached**2 < (1 - by_chance) * error**2 else None


def _delay_of(
    samples: Samples, timebase: Timebase, order: int | None, stable: bool | None
) -> float:
    entry = _entry(samples, timebase, _DEPTH)
    most = min(_DEGREES[-1], len(entry.omega) // 3)
    best = _simplest(entry, most)
    if stable is not True and best.error > _COST_OF_STABILITY * entry.floor:
        unstable = replace(entry, objective=replace(entry.objective, stable=False))
        free = _simplest(unstable, min(most, best.system.order + 2, _MOST_IF_UNSTABLE))
        if _COST_OF_STABILITY * free.error < best.error:
            entry, best = unstable, free
    if order is not None and order < best.system.order:
        # So few states cannot follow the low gains, and the delay may stand in for some lags.
        coarse = _entry(samples, timebase, depth=1)
        entry = replace(coarse, objective=replace(coarse.objective, stable=entry.objective.stable))
        best = _best_at(entry, order, best.delay)

    degree = best.system.order
    if entry.floor > EXACT and degree:
        if entry.period:
            plain = _delay_under_hold(samples, best, entry, order, stable)
        else:
            plain = _delay_of_lags(best, entry)
        if plain is not None:
            return plain
    if best.delay * entry.top < np.sqrt(EXACT):  # a zero can stand in for so little, to rounding
        return 0.0
    # A delay that one more pole and zero would replace may be just that: a lag beyond the band.
    degrees = {degree} if entry.period or degree == order else {degree, degree + 1}
    if not all(_is_better(best, _refined(entry, _fit(entry, n, 0)), entry) for n in degrees):
        return 0.0
    return _least_periods(best, entry) if entry.period else best.delay


def _delay_of_lags(best: _Fit, entry: _Entry) -> float | None:
    """The delay of a few lags without zeros, if they explain noisy samples as well as `best` does.

    In noise, free zeros stand in for part of a delay. Without them it is sharp, and it is believed
    if it fits better than one zero or one more lag in its place.
    """
    objective, none = entry.objective, np.zeros(0, complex)
    variance = max(best.error, entry.floor) ** 2 / (2 * len(entry.omega))
    starts = {best.delay, *(max(0.0, entry.slope) * np.array(_SHARES_OF_SLOPE))}
    for count in range(1, min(best.system.order, _MOST_LAGS) + 1):
        fits = (
            fit_polynomials(
                none, np.linalg.eigvals(_fit(entry, count, tau).system.A), tau, objective
            )
            for tau in starts
        )
        error, delay, poles = min(fits, key=lambda fit: fit[0])
        saved = 2 * best.system.order - count
        if error**2 > best.error**2 + _PER_PARAMETER * saved * variance:
            continue
        if delay <= 0:
            return None
        rivals = (
            (none, poles),
            (none, np.append(poles, -1 / delay)),
            (np.full(1, 1 / delay, complex), poles),
        )
        margins = _BEYOND_CHANCE, _PER_PARAMETER, _PER_PARAMETER
        gains = [fit_polynomials(*roots, None, objective)[0] ** 2 - error**2 for roots in rivals]
        return delay if np.all(np.array(gains) > variance * np.array(margins)) else None
    return None


def _delay_under_hold(
    samples: Samples, best: _Fit, entry: _Entry, order: int | None, stable: bool | None
) -> float | None:
    """The delay of a continuous plant behind a hold, if that explains noisy samples as well.

    Where the response is lost in noise far under the Nyquist frequency, zeros can stand in for many
    periods. In continuous time they are folded into the delay. The hold adds half a period to it.
    """
    lag = _delay_of(samples, Timebase(0), order, stable)
    if lag == 0:
        return None
    delay = max(0, np.floor(lag / entry.period)) * entry.period
    no_feedthrough = (Pin(1.0, np.zeros((1, 1))),)  # the image of z = ∞ is s = 1
    proper = replace(entry, objective=replace(entry.objective, pins=no_feedthrough))
    fit = _refined(proper, _fit(proper, best.system.order, delay))
    return None if _is_better(best, fit, entry) else delay


def _least_periods(best: _Fit, entry: _Entry) -> float:
    """Zeros at z = 0 trade with whole periods. The least delay that is as good has none of them."""
    for periods in range(round(best.delay / entry.period), 0, -1):
        shorter = _refined(entry, _fit(entry, best.system.order, (periods - 1) * entry.period))
        if _is_better(best, shorter, entry):
            return periods * entry.period
    return 0.0


def _without_far_zeros(best: _Fit, entry: _Entry) -> _Fit:
    """A zero far above the band trades with the delay. Without such zeros, the delay is sharp."""
    if not 0 < best.system.order <= _MOST_AS_POLYNOMIAL:
        return best
    for error, delay in fold_far_zeros(best.system, best.delay, entry.objective, entry.top):
        folded = _Fit(error, max(0.0, delay), best.system)
        if (
            np.isfinite(error)
            and delay * entry.top > -EXACT
            and not _is_better(best, folded, entry)
        ):
            best = folded._replace(error=min(error, best.error))
    return best


def _simplest(entry: _Entry, most: int) -> _Fit:
    """The fit that is best once each of its states is charged for."""
    charge = prediction.charge_for_state(entry.objective) + 2

    def score(error: float, degree: int) -> float:
        return 2 * len(entry.omega) * np.log(max(error, entry.floor / 2)) + charge * degree

    best = last = _best_at(entry, 0, entry.slope)
    stalls = 0
    for degree in sorted({min(n, most) for n in _DEGREES} - {0}):
        last = _best_at(entry, degree, last.delay)
        stalls += best.error < _UNEXPLAINED * entry.objective.size or best.error < 2 * entry.floor
        if score(last.error, degree) < score(best.error, best.system.order):
            best, stalls = last, 0
        if stalls == _STALLS or best.error <= entry.floor / 2:
            break
    return best


def _best_at(entry: _Entry, degree: int, guess: float) -> _Fit:
    """The best fit of this degree, from delays round the phase's slope.

    Each pole, and each zero with it, can add a quarter turn to the lag at the top of the band.
    """
    offsets = np.pi / entry.top * np.linspace(-(degree + 1), 1 + degree / 4, _STARTS)
    starts = np.append(entry.slope + offsets, guess)
    fits = [_fit(entry, degree, delay) for delay in np.unique(np.maximum(0, starts))]
    fits.sort(key=lambda fit: fit.error)
    best = min((_refined(entry, fit, free=True) for fit in fits[:2]), key=lambda fit: fit.error)
    if not entry.period:
        return _without_far_zeros(best, entry)
    periods = np.floor(best.delay / entry.period) + np.arange(2)
    whole = (_refined(entry, _fit(entry, degree, k * entry.period)) for k in periods)
    return min(whole, key=lambda fit: fit.error)


def _fit(entry: _Entry, degree: int, delay: float) -> _Fit:
    objective = advanced(entry.objective, entry.omega, np.full((1, 1), delay))
    poles, finite = np.zeros(0, complex), objective[np.isfinite(objective.points)]
    if degree:
        poles = rational.vector_fit(
            finite.points,
            finite.values,
            degree,
            real=True,
            weights=finite.fit_weights[:, 0, 0],
            iterations=_RELOCATIONS,
        ).poles()
    model, misfit = fit_residues(objective.allowed_poles(poles[np.isfinite(poles)]), objective)
    return _Fit(objective.error_of(misfit), delay, model.realize())


def _refined(entry: _Entry, fit: _Fit, free: bool = False) -> _Fit:
    delay, moves = np.full((1, 1), fit.delay), np.full((1, 1), free)
    system, delay, error = refine_delay(fit.system, delay, moves, entry.objective, entry.omega)
    return _Fit(error, delay.item(), system) if error < fit.error else fit


def _is_better(fit: _Fit, rival: _Fit, entry: _Entry) -> bool:
    """Whether the gain is beyond chance, and as large as what is left above the noise."""
    squares = max(fit.error, entry.floor / 2) ** 2
    by_chance = _BEYOND_CHANCE * squares / (2 * len(entry.omega))
    return bool(rival.error**2 - squares > by_chance + max(0, squares - entry.floor**2))


def _entry(samples: Samples, timebase: Timebase, depth: float) -> _Entry:
    """Exact samples count by their relative error, down to this share of their peak."""
    omega, values = samples.omega, samples.values
    points = on_axis(timebase.warp(omega))
    # A fast-turning phase looks like noise, so most of the delay must go before that is judged.
    rough = _coherent_slope(omega, values[:, 0, 0], _given_clarity(samples))
    smooth = replace(samples, values=values * lags(omega, np.full((1, 1), -rough)))
    noise, sizes = noise_of(smooth, points), np.abs(values)
    if noise is None:
        weights = 1 / np.maximum(sizes, depth * sizes.max())
        floor, clear = EXACT, sizes > 0.1 * depth * sizes.max()
    else:
        weights = 1 / (noise.scale * noise.outliers)
        floor = float(np.sqrt(np.mean((noise.level / noise.scale) ** 2)))
        clear = (noise.sizes > _CLEAR * noise.level) & (noise.outliers == 1)
    rows = np.flatnonzero(clear) if np.count_nonzero(clear) > 2 else np.arange(len(omega))
    # Noise passes the mark now and then, so the last few clear samples do not count.
    rows = rows[: len(rows) - len(rows) // 50]
    upper = rows[omega[rows] >= min(omega[rows[-1]] / 2, omega[rows[-3]])]
    phase = np.unwrap(np.angle(smooth.values[upper, 0, 0]))
    slope = rough - np.polyfit(omega[upper] / omega[-1], phase, 1)[0] / omega[-1]

    shares = np.full(len(omega), 1 / len(omega))
    objective = Objective(points, smooth.values, Weighting(weights), shares, peak=False)
    kept = np.searchsorted(
        objective.frequencies, (thin := objective.thinned(_MOST_SAMPLES)).frequencies
    )
    objective = replace(thin, values=values[kept])
    return _Entry(objective, omega[kept], floor, slope, omega[rows[-1]], float(timebase.dt))


def _given_clarity(samples: Samples) -> RealArray:
    """From 0 for a sample that is known to be noise, to 1."""
    if samples.noise is None:
        return np.ones(len(samples.omega))
    return np.nan_to_num(1 / (1 + np.abs(samples.noise / samples.values).ravel() ** 2), nan=1)


def _coherent_slope(omega: RealArray, values: ComplexArray, clarity: Array) -> float:
    """The delay that best explains the steps in phase from each sample to the next.

    It needs no unwrapping. Where the gaps differ, as on a logarithmic grid, the narrow ones tell
    how many whole turns the wide ones hide. Even gaps cannot, and the least such delay is taken.
    """
    gaps = np.diff(omega)
    steps = np.exp(1j * np.diff(np.angle(values))) * clarity[1:] * clarity[:-1]
    rows = np.unique(np.linspace(0, len(gaps) - 1, 4 * _MOST_SAMPLES).astype(int))
    # Narrow gaps count for less, since the poles' own lag is steep at low frequencies.
    gaps, steps = gaps[rows], steps[rows] * np.sqrt(gaps[rows])
    longest = 2 * np.pi * min(_MOST_TURNS / omega[-1], 1 / gaps.min())
    spacing = max(0.1 / gaps.max(), longest / (4 * _MOST_TURNS))
    # Noise can make a short delay look negative, which must not pass for one of nearly `longest`.
    lead = 0.25 * np.pi / np.median(gaps)
    delays = np.arange(-lead, longest - min(lead, longest / 8), spacing)
    blocks = np.array_split(delays, 1 + len(delays) // 256)
    scores = np.concatenate([(np.exp(1j * np.outer(block, gaps)) @ steps).real for block in blocks])
    delay = delays[scores.argmax()]
    # One Newton step finds the top between the delays that were tried.
    left = steps * np.exp(1j * gaps * delay)
    bend = left.real @ gaps**2
    return float(delay - np.clip(left.imag @ gaps / bend, -spacing, spacing) if bend > 0 else delay)
