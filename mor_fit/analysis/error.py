"""A model's error at any frequency, from the response that its `Reduction` keeps."""

import numpy as np
import scipy.interpolate
import xarray as xr

from mor_fit.common.arrays import ComplexArray, RealArray, largest_gain
from mor_fit.lti.delay import lags

# The error is the difference of two stored responses. Beside an integrator or an undamped pole they
# are so large that a difference under this fraction of them is only their rounding.
_ROUNDING = 1e-13


class StoredError:
    """The source less the model, with the model's delay taken out of both so that it is smooth.

    Attributes
    ----------
    omega : (N,) array
        The positive frequencies at which it is known.
    reference : (N, p, m) array
        The source there, without the delay.
    sampled : bool
        Whether the source was fixed samples.
    """

    def __init__(self, response: xr.Dataset, delay: RealArray) -> None:
        omega = response["omega"].values
        reference, reduced = (
            response[name].transpose("omega", "output", "input").values * lags(omega, -delay)
            for name in ("reference", "reduced")
        )
        with np.errstate(invalid="ignore"):
            error = reference - reduced
        sizes, rounding = largest_gain(error), _ROUNDING * largest_gain(reference)
        rows = (omega > 0) & np.isfinite(sizes)
        resolved = rows & (sizes > rounding)
        # If the error is all rounding, it is as well known at one frequency as at another.
        rows = resolved if resolved.sum() > rows.sum() / 2 else rows
        if rows.sum() < 2:
            raise ValueError(
                "The error is known at fewer than two positive frequencies. Reduce from more "
                "samples."
            )
        self.omega, self.reference = omega[rows], reference[rows]
        self.sampled = bool(response.attrs.get("sampled"))
        x, distinct = np.unique(np.log(self.omega), return_index=True)
        self._spline = scipy.interpolate.CubicSpline(x, error[rows][distinct])

    def __call__(self, omega: RealArray) -> ComplexArray:
        """Interpolated, (N, p, m). Beyond the known frequencies it keeps the last value."""
        return self._spline(np.log(np.clip(omega, self.omega[0], self.omega[-1])))
