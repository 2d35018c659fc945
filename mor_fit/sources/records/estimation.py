"""From a `Record` to samples of its frequency response, with their noise."""

from collections.abc import Sequence

import numpy as np
import scipy.fft
import scipy.ndimage

from mor_fit.common.arrays import Array, ComplexArray, RealArray
from mor_fit.common.threads import one_blas_thread
from mor_fit.exceptions import warn
from mor_fit.sources.labelled import RawResponse
from mor_fit.sources.records import excitation
from mor_fit.sources.records.bands import STEADY, WITH_TRANSIENT, Bands, Spectrum, estimate_bands
from mor_fit.sources.records.closed_loop import plant_in_loop
from mor_fit.sources.records.excitation import ExcitationError
from mor_fit.sources.records.local_fit import Degrees, Estimate
from mor_fit.sources.records.periodic import periodic_response
from mor_fit.sources.records.record import Record

# Where an input has under this share of its greatest power, it may be only its sensor's noise. It
# then counts as excited only if an output follows it: with a squared gain of so many variances.
_WEAK, _CLEAR = 1e-2, 4
# Bands that are clear by chance would all be too large. So that is judged by the median of more
# bands than share a window, unless one is clear beyond any chance.
_NEIGHBOURS, _CLEAR_ALONE = 61, 100
# A command has no sensor's noise, so a band without a clear response shows that the gain is small.
# That is worth a sample where the noise is under this share of the peak gain.
_SMALL = 0.03
_USABLE = 0.1  # of the peak gain: a weak band with more noise lies in a null of the excitation
_ABSENT = 1e-12  # of its greatest power: an input is then the rounding of its own leakage
# The typical factor by which the other inputs may raise a variance, before a warning and an error.
_OVERLAPPING, _INSEPARABLE = 1e3, 1e6
_NO_WEIGHT = 1e3  # times an entry's peak: the noise where only other inputs were excited


def estimate_response(record: Record, argument: str) -> RawResponse:
    """The record's response at the frequencies that it excites."""
    try:
        with one_blas_thread():
            angles, gains, variances = _response(record)
    except ExcitationError as error:
        raise ExcitationError(f"{argument} gives no frequency response: {error}") from None
    dt = 0 if record.continuous else record.dt
    noise = np.sqrt(variances).mT
    names, exposure = (record.inputs, record.outputs), _exposure(record, angles)
    return RawResponse(angles / record.dt, gains.mT, *names, dt, record.name, noise, None, exposure)


def _exposure(record: Record, angles: RealArray) -> RealArray:
    """Each input's amplitude round each angle, over each output's deviation: (N, p, m)."""
    edges = np.concatenate([[0], (angles[1:] + angles[:-1]) / 2, [np.pi]])
    power = np.zeros((len(angles), len(record.inputs)))
    for u in record.u:
        lines = np.abs(scipy.fft.rfft(u - u.mean(axis=1, keepdims=True), norm="ortho")) ** 2
        own = np.searchsorted(edges[1:-1], 2 * np.pi * np.arange(lines.shape[1]) / u.shape[1])
        power += np.transpose([np.bincount(own, each, len(angles)) for each in lines])
    energy = sum(y.shape[1] * y.var(axis=1) for y in record.y)
    return np.sqrt(power[:, None] / np.where(energy > 0, energy, np.inf)[:, None])


def _response(record: Record) -> tuple[RealArray, ComplexArray, RealArray]:
    """The angles, and the gains and their variances, (N, m, p)."""
    m, p = len(record.inputs), len(record.outputs)
    closed_loop = record.reference is not None
    groups, names = [record.u, record.y], record.inputs
    if record.reference is not None:
        groups, names = [record.reference, *groups], _reference_names(len(record.reference[0]), m)
    experiments, scales = _normalised(
        [np.concatenate(each).T for each in zip(*groups, strict=True)]
    )
    excitation.check_inputs([signals[:, -m - p : -p] for signals in experiments], record.inputs)
    drivers = [signals[:, : len(names)] for signals in experiments]
    if closed_loop:
        excitation.check_inputs(drivers, names)

    if period := record.period or excitation.find_period(drivers):
        found = periodic_response(experiments, len(names), period, closed_loop=closed_loop)
    else:
        spectra, choices = _spectra(experiments, len(names))
        found = estimate_bands(spectra, choices, periodic=False, closed_loop=closed_loop)
    angles, estimate = found[0], found[1]
    smooth, excited = estimate, np.ones((len(angles), len(names)), bool)
    if isinstance(found, Bands):
        smooth = Estimate(found.findings.smooth, found.findings.smooth_spread, estimate.noise)
        excited = _excited(found, names, excitation.are_commands(drivers))

    if closed_loop:
        gains, variances, rows = plant_in_loop(estimate, smooth, m)
        rows &= excited.sum(axis=1) >= m
    else:
        gains, variances = _without_weight(estimate, excited)
        rows = np.asarray(excited.any(axis=1))
    _check_enough(rows)
    units = scales[-p:] / scales[-m - p : -p, None]
    return angles[rows], gains[rows] * units, variances[rows] * units**2


def _reference_names(count: int, inputs: int) -> list[str]:
    if count < inputs:
        raise ExcitationError(
            f"its reference has {count} channels, too few to tell {inputs} inputs apart. Give an "
            "independent external signal for each input."
        )
    return ["reference"] if count == 1 else [f"reference[{k}]" for k in range(count)]


def _normalised(experiments: Sequence[RealArray]) -> tuple[list[RealArray], RealArray]:
    """The signals without offsets and with deviations of up to 1, and what they were divided by."""
    # Taking off the first sample first leaves a constant signal exactly zero.
    experiments = [signals - signals[0] for signals in experiments]
    scales = np.max([signals.std(axis=0) for signals in experiments], axis=0)
    scales = np.where(scales > 0, scales, 1)
    return [(signals - signals.mean(axis=0)) / scales for signals in experiments], scales


def _spectra(
    experiments: Sequence[RealArray], inputs: int
) -> tuple[list[Spectrum], Sequence[Degrees]]:
    """Those of experiments that do not repeat, and the local fits that suit them."""
    periods = [excitation.as_one_period(signals, inputs) for signals in experiments]
    steady = [np.hsplit(signals, [inputs]) for signals in periods if signals is not None]
    if len(steady) == len(experiments):
        return [_spectrum(*pair) for pair in steady], STEADY
    pairs = [excitation.with_rest_before(*np.hsplit(signals, [inputs])) for signals in experiments]
    return [_spectrum(*pair) for pair in pairs], WITH_TRANSIENT


def _spectrum(u: RealArray, y: RealArray) -> Spectrum:
    """The DFT without the line at 0, which holds the offsets, or the real one at Nyquist's."""
    lines = np.arange(1, (len(u) + 1) // 2)
    U, Y = (scipy.fft.rfft(each, axis=0, norm="ortho")[lines] for each in (u, y))
    return Spectrum(2 * np.pi * lines / len(u), U, Y)


def _excited(bands: Bands, names: Sequence[str], commands: Array) -> Array:
    """Which inputs each band has, (N, m). Inputs that the bands cannot tell apart are refused."""
    power, clarity, overlap = bands.findings[:3]
    shares = power / np.maximum(power.max(axis=0), np.finfo(float).tiny)
    strong = shares > _WEAK
    typical = [np.median(overlap[rows, k]) if rows.any() else 1 for k, rows in enumerate(strong.T)]
    together = [name for name, own in zip(names, typical, strict=True) if own > _OVERLAPPING]
    if max(typical) > _INSEPARABLE:
        raise ExcitationError(excitation.not_told_apart(together))
    if together:
        warn(f"The response is very noisy: {excitation.not_told_apart(together)}")
    usual = scipy.ndimage.median_filter(clarity, _NEIGHBOURS, mode="mirror", axes=(0,))
    clear = strong | (((usual > _CLEAR) | (clarity > _CLEAR_ALONE)) & (shares > _ABSENT))
    peaks = np.abs(bands.estimate.gains * clear[..., None]).max(axis=0)
    small, usable = (
        np.any(bands.estimate.variances < (share * peaks) ** 2, axis=2) & (shares > _ABSENT)
        for share in (_SMALL, _USABLE)
    )
    return np.asarray(strong | (clear & usable) | (commands & small))


def _without_weight(estimate: Estimate, excited: Array) -> tuple[ComplexArray, RealArray]:
    """The gains and their variances, with zeros of no weight where an input was not excited."""
    gains = np.where(excited[..., None], estimate.gains, 0)
    unknown = (_NO_WEIGHT * np.abs(gains).max(axis=0)) ** 2
    return gains, np.where(excited[..., None], estimate.variances, unknown)


def _check_enough(rows: Array) -> None:
    if not rows.any():
        raise ExcitationError(
            "at no frequency is the excitation clear of the noise. Excite the plant more strongly, "
            "or for longer."
        )
