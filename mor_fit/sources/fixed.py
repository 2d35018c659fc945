"""Fixed samples as a source."""

import numpy as np

from mor_fit.common.arrays import ComplexArray, RealArray
from mor_fit.common.labels import valid_name
from mor_fit.lti.timebase import Timebase
from mor_fit.sources.labelled import RawResponse
from mor_fit.sources.samples import Samples
from mor_fit.sources.source import Source

# A requested frequency matches a sample's within this relative distance, which allows for
# conversion to hertz and back, and for printing to ten digits.
_MATCH = 1e-9


class FixedSource(Source):
    """A measured or tabulated response. It has values at its own frequencies, and no others."""

    samples: Samples
    given_omega: RealArray

    def __init__(self, raw: RawResponse, timebase: Timebase, argument: str) -> None:
        super().__init__(timebase, argument, raw.inputs, raw.outputs, valid_name(raw.name))
        self.samples = raw.cleaned(timebase, argument)
        self.given_omega = np.clip(np.array(raw.omega, float), -timebase.top, timebase.top)
        self.exposure = None if raw.exposure is None else (raw.omega, raw.exposure)
        self.network = raw.network

    @property
    def kind(self) -> str:
        return "samples"

    @property
    def shape(self) -> tuple[int, int]:
        return self.samples.values.shape[1], self.samples.values.shape[2]

    @property
    def evaluations(self) -> int:
        return len(self.samples.omega)

    def evaluated(self) -> Samples:
        return self.samples

    def estimate_band(self) -> tuple[float, float]:
        positive = self.samples.omega[self.samples.omega > 0]
        return (float(positive[0]), float(positive[-1])) if positive.size else (1.0, 1.0)

    def _compute(self, omega: RealArray) -> ComplexArray:
        """The samples at `omega`, with NaN for those that were left out as not finite."""
        rows, found = _nearest(self.samples.omega, omega)
        _, given = _nearest(np.sort(np.abs(self.given_omega)), omega)
        if not given.all():
            raise ValueError(
                f"{self.argument} is fixed samples, and has none at {omega[~given][0]:.9g} rad/s. "
                "Leave omega out, or choose among its own frequencies."
            )
        return np.where(found[:, None, None], self.samples.values[rows], np.nan)


def _nearest(grid: RealArray, omega: RealArray) -> tuple[RealArray, RealArray]:
    """The index in `grid` nearest to each frequency, and whether it is the same frequency."""
    rows = np.searchsorted((grid[:-1] + grid[1:]) / 2, omega)
    return rows, np.abs(grid[rows] - omega) <= _MATCH * omega
