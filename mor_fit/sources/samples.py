"""`Samples`, the package's type for a sampled response, and the cleaning of raw samples."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mor_fit.common import limits
from mor_fit.common.arrays import Array, ComplexArray, RealArray, disagreeing_runs, run_means
from mor_fit.exceptions import warn
from mor_fit.lti.timebase import Timebase
from mor_fit.sources.arguments import below_nyquist, frequency_vector, numeric_array

SAME_FREQUENCY = 1e-14  # relative: two grids that differ by rounding alone
# A mean below this fraction of the peak counts as that large, since it may be mostly noise.
_NOISE_FLOOR = 1e-2
# A sample at 0 rad/s this many times larger than all others is an integrator's infinite gain, made
# finite by rounding. A true pole would have to lie six decades below the next sample.
_ON_POLE = 1e6
_FEWEST_TO_JUDGE = 8  # with fewer samples, such a gap may come from a coarse grid
_COHERENCE_SLACK = 1e-3  # single precision, or few printed digits, can pass 0 or 1 by this much


@dataclass(frozen=True)
class Samples:
    """A response, frequency first.

    `omega` is (N,) in rad/s, ascending, distinct and not negative. `values` is (N, p, m), finite.

    `noise`, the root of E|n|² for each complex entry, and `coherence`, from 0 to 1, are None unless
    the user gave them. They are shaped like `values`, with NaN where they are unknown.
    """

    omega: RealArray
    values: ComplexArray
    noise: RealArray | None = None
    coherence: RealArray | None = None

    def take(self, rows: Array | slice) -> "Samples":
        """The samples that an index array, a mask or a slice selects."""
        noise, coherence = (None if a is None else a[rows] for a in (self.noise, self.coherence))
        return Samples(self.omega[rows], self.values[rows], noise, coherence)


def clean_samples(
    omega: Any,
    values: Any,
    timebase: Timebase,
    argument: str,
    *,
    noise: Array | None = None,
    coherence: Array | None = None,
) -> Samples:
    """Samples in any order, (N, p, m) or (N,), made into `Samples`.

    Negative frequencies are folded by conjugation, repeats are averaged, and samples that are not
    finite are left out with a warning. `noise` and `coherence` must broadcast to (N, p, m).
    """
    omega = frequency_vector(omega, f"{argument}'s omega")
    values = _response_array(values, len(omega), argument)
    omega = below_nyquist(omega, timebase, argument)
    usable = np.flatnonzero(_finite_rows(values, argument))
    rows = usable[np.argsort(np.abs(omega[usable]), kind="stable")]
    if noise is not None:
        noise = _checked_noise(np.broadcast_to(noise, values.shape)[rows], argument)
    if coherence is not None:
        coherence = _checked_coherence(np.broadcast_to(coherence, values.shape)[rows], argument)
    omega, values = omega[rows], values[rows].astype(complex, copy=False)
    values[omega < 0] = values[omega < 0].conj()
    samples = _averaged(Samples(np.abs(omega), values, noise, coherence), argument)
    if not starts_on_pole(samples.omega, samples.values):
        return samples
    warn(
        f"The sample of {argument} at 0 rad/s dwarfs all others, so it was left out. It is "
        "probably an integrator's infinite gain, made finite by rounding."
    )
    return samples.take(slice(1, None))


def starts_on_pole(omega: RealArray, values: ComplexArray) -> bool:
    """Whether the first sample is at 0, and infinite but for rounding."""
    if len(omega) < _FEWEST_TO_JUDGE or omega[0] != 0:
        return False
    return bool(np.abs(values[0]).max() > _ON_POLE * np.abs(values[1:]).max() > 0)


def _response_array(values: Any, count: int, argument: str) -> Array:
    array = numeric_array(values, argument)
    if array.shape == (count,):
        return array[:, None, None]
    if array.ndim != 3 or len(array) != count or array.size == 0:
        raise ValueError(
            f"{argument} has {count} frequencies but values of shape {array.shape}. Give one "
            "value, or one matrix of outputs by inputs, for each frequency."
        )
    limits.check_values(count, array[0].size, argument)
    return array


def _finite_rows(values: Array, argument: str) -> Array:
    finite = np.asarray(np.isfinite(values).all(axis=(1, 2)))
    if not finite.any():
        raise ValueError(
            f"{argument} has no usable samples: all {len(finite)} hold NaN or Inf. If one channel "
            "is missing throughout, leave that channel out."
        )
    if not finite.all():
        warn(
            f"{np.count_nonzero(~finite)} of the {len(finite)} samples of {argument} hold NaN or "
            "Inf, and were left out."
        )
    return finite


def is_noise(values: Array) -> bool:
    """Whether every value is NaN or could be a standard deviation."""
    return not (np.iscomplexobj(values) or np.any(values < 0) or np.isinf(values).any())


def is_coherence(values: Array) -> bool:
    """Whether every value is NaN or lies from 0 to 1, but for rounding."""
    return not (np.iscomplexobj(values) or np.any(np.abs(values - 0.5) > 0.5 + _COHERENCE_SLACK))


def _checked_noise(noise: Array, argument: str) -> RealArray:
    if not is_noise(noise):
        raise ValueError(
            f"The noise of {argument} must be real, finite and not negative. Give the standard "
            "deviation of each complex sample in the response's own units, not in dB, and NaN "
            "where it is unknown."
        )
    return noise.astype(float)


def _checked_coherence(coherence: Array, argument: str) -> RealArray:
    if not is_coherence(coherence):
        raise ValueError(
            f"The coherence of {argument} must be real and lie from 0 to 1. Give the "
            "magnitude-squared coherence, not in percent or dB, and NaN where it is unknown."
        )
    return np.clip(coherence.astype(float), 0, 1)


def _averaged(samples: Samples, argument: str) -> Samples:
    omega, values = samples.omega, samples.values
    noise, coherence = samples.noise, samples.coherence
    starts = np.flatnonzero(np.diff(omega, prepend=-np.inf) > SAME_FREQUENCY * omega)
    if len(starts) == len(omega):
        return samples
    means = run_means(values, starts)
    floor = _NOISE_FLOOR * np.abs(means).max()
    clashes = omega[starts][disagreeing_runs(values, starts, means, floor)]
    if clashes.size:
        warn(
            f"Repeated samples of {argument} disagree grossly at {clashes.size} of its "
            f"frequencies, first at {clashes[0]:.6g} rad/s, and were averaged. Check for mixed "
            "runs; a sample at -omega counts as the conjugate of one at omega."
        )
    if noise is not None:
        # The mean of k independent repeats has 1/k of their mean variance.
        repeats = np.diff(starts, append=len(omega))[:, None, None]
        noise = np.sqrt(_known_means(noise**2, starts) / repeats)
    if coherence is not None:
        coherence = _known_means(coherence, starts)
    return Samples(omega[starts], means, noise, coherence)


def _known_means(values: RealArray, starts: Array) -> RealArray:
    """The mean of each run's values that are not NaN, or NaN if it has none."""
    with np.errstate(invalid="ignore"):
        return run_means(np.nan_to_num(values), starts) / run_means(1.0 - np.isnan(values), starts)
