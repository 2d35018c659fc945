"""A model's error as it is read off a Bode plot: in dB and degrees, entry by entry."""

from typing import Any

import numpy as np
import xarray as xr

from mor_fit.common.arrays import Array, ComplexArray, RealArray
from mor_fit.comparison import channel_peaks, zero_channels
from mor_fit.plots.curves import active_band

# Complex noise passes this many deviations in one sample of 8,000. Anything smaller, be it a
# response or an error, cannot be told from noise.
_DEVIATIONS = 3
# A model's response is judged to 120 dB under its peak, which is about what an analyser resolves.
# A roll-off goes on for ever, and would otherwise decide every figure.
_MODEL_DEPTH = 1e-6
# Under this share of its channel's peak, a value is a zero that rounding has disturbed.
_ROUNDING = 1e-12
# The share of the frequencies that a good model follows. The rest may be notches, where any error
# looks large. A model's range also ends in a decade of roll-off, which fewer states cannot follow.
_FOLLOWED_SAMPLES, _FOLLOWED_RANGE = 0.9, 0.75


class BodeErrors:
    """The errors in `Reduction.response`, whose grid is limited to `band` if that is not None.

    Fixed samples all count alike. A model's grid counts by log frequency, without the straight
    asymptotes that the default plot leaves out. Neither counts where the source is zero, or where
    both the source and the error are lost in the noise.
    """

    def __init__(self, response: xr.Dataset, band: list[float] | None) -> None:
        self._omega = omega = response["omega"].values
        self._reference = reference = _frequency_first(response["reference"])
        self._reduced = _frequency_first(response["reduced"])
        self._noise = _frequency_first(response["noise"]) if "noise" in response else None
        with np.errstate(invalid="ignore"):
            self._sizes, self._errors = np.abs(reference), np.abs(reference - self._reduced)
        self._errors[np.isnan(self._errors)] = np.inf  # the model has a pole there
        live = ~zero_channels(reference, self._errors)

        sampled = bool(response.attrs.get("sampled"))
        self._share = _FOLLOWED_SAMPLES if sampled else _FOLLOWED_RANGE
        spans = np.ones(len(omega)) if sampled else _log_spans(omega, reference[:, live], band)
        self._weights = np.broadcast_to(spans[:, None, None], reference.shape)
        self._peaks = channel_peaks(reference[spans > 0])
        floor = 0 if self._noise is None else _DEVIATIONS * np.nan_to_num(self._noise)
        self._excess = np.where(self._errors > floor, self._errors, 0)
        self._nonzero = live & (self._sizes > _ROUNDING * self._peaks)
        self._resolved = self._nonzero & (np.maximum(self._sizes, self._errors) > floor)
        self._counted = self._resolved & (self._weights > 0)
        if not sampled:
            self._counted &= self._sizes > _MODEL_DEPTH * self._peaks

    def in_db_and_degrees(self) -> dict[str, Any]:
        """The median and the worst error, and the range judged; None if nothing can be judged."""
        counted = self._counted
        if not counted.any():
            return dict.fromkeys(["typical_error", "worst_error", "judged_band"])
        omega, weights = self._omega[np.nonzero(counted)[0]], self._weights[counted]
        with np.errstate(all="ignore"):
            ratios = self._reduced[counted] / self._reference[counted]
            decibels = np.abs(20 * np.log10(np.abs(ratios)))
        # A model that is zero or infinite has no phase, and counts as wrong as can be.
        has_phase = np.isfinite(decibels)
        errors = {
            "db": np.where(has_phase, decibels, np.inf),
            "degrees": np.where(has_phase, np.abs(np.angle(ratios, deg=True)), 180),
        }
        return {
            "typical_error": {unit: _quantile(e, 0.5, weights) for unit, e in errors.items()},
            "worst_error": {unit: float(e.max()) for unit, e in errors.items()}
            | {f"{unit}_omega": float(omega[e.argmax()]) for unit, e in errors.items()},
            "judged_band": [float(omega[0]), float(omega[-1])],
        }

    def noise_level(self) -> float | None:
        """The median of the noise over the response's size, or None if it is unknown."""
        if self._noise is None or not (known := self._nonzero & np.isfinite(self._noise)).any():
            return None
        return float(np.median(self._noise[known] / self._sizes[known]))

    def at_dc(self) -> dict[str, Any] | None:
        """The DC gain's largest error, or None if there is no sample at 0.

        The relative `error` is None if the source's DC gain is zero in every channel.
        """
        if self._omega[0] != 0:
            return None
        resolved = self._resolved[0]
        relative = self._errors[0][resolved] / self._sizes[0][resolved]
        return {
            "error": float(relative.max()) if relative.size else None,
            "absolute_error": float(self._errors[0].max()),
        }

    def excess_at_dc(self) -> float:
        """The DC gain's relative error where it stands out of the noise, or else 0."""
        resolved = self._resolved[0] & (self._omega[0] == 0)
        return float(np.max(self._excess[0][resolved] / self._sizes[0][resolved], initial=0))

    def excess_by_channel(self) -> RealArray:
        """Each channel's largest error that stands out of the noise, over its own peak."""
        errors = self._excess.max(axis=0, initial=0, where=self._counted)
        return errors / np.where(self._peaks > 0, self._peaks, 1)

    def excess_nearly_everywhere(self, channels: Array) -> float:
        """A bound on most relative errors in these channels, with 0 for what noise explains."""
        counted = self._counted & channels
        if not counted.any():
            return 0.0
        return _quantile(
            self._excess[counted] / self._sizes[counted], self._share, self._weights[counted]
        )


def _frequency_first(array: xr.DataArray) -> Array:
    return array.transpose("omega", "output", "input").values


def _log_spans(omega: RealArray, channels: ComplexArray, band: list[float] | None) -> RealArray:
    """The stretch of log frequency that each point stands for, or 0 beyond the dynamics."""
    positive = omega > 0
    if np.count_nonzero(positive) < 2 or not channels.size:
        return np.ones(len(omega))
    low, high = active_band(omega[positive], channels[positive].T, np.empty((0, 0)))
    if band is not None:  # the caller's own limits hold, where they are limits
        low, high = band[0] or low, band[1] if np.isfinite(band[1]) else high
    inside = (omega >= low) & (omega <= high)
    if np.count_nonzero(inside) < 2:
        inside = positive
    logs = np.log(omega[inside])
    spans = np.zeros(len(omega))
    spans[inside] = np.diff(np.concatenate([logs[:1], (logs[:-1] + logs[1:]) / 2, logs[-1:]]))
    return spans


def _quantile(values: RealArray, share: float, weights: RealArray) -> float:
    return float(np.quantile(values, share, weights=weights, method="inverted_cdf"))
