"""A model's modes: their frequency, their damping, and how much each adds to the response."""

import numpy as np
import scipy.sparse.csgraph
import xarray as xr

from mor_fit.common.arrays import ComplexArray, RealArray, largest_gain, ratio
from mor_fit.lti import peaks
from mor_fit.lti.feedback import clearance
from mor_fit.lti.minimal import additive_parts
from mor_fit.lti.schur import diagonal_poles, schur_form
from mor_fit.lti.split import UNDAMPED
from mor_fit.lti.state_space import Realization, Resolvent
from mor_fit.lti.timebase import Timebase
from mor_fit.sources.source import Source

_PEAK_ACCURACY = 1e-6
# Rounding, or a fit, scatters a repeated pole into several whose huge partial fractions cancel.
# Poles within this fraction of their distance from the boundary therefore share one fraction.
_REPEATED = 0.02


def modes(model: Source) -> xr.Dataset:
    """The table of `Reduction.modes`, for a dense model."""
    timebase, split = model.timebase, model.split
    rows = _with_peaks(split.stable, timebase)
    for pole, size in _with_peaks(split.kept, timebase):
        # The split knows an integrator that a conversion has moved a little.
        place = split.kept_poles[np.abs(split.kept_poles - pole).argmin()]
        rows.append((place, np.inf) if place == timebase.discrete else (pole, size))
    rows += [(pole, 0.0) for pole in split.hidden]
    poles, sizes = np.array([row[0] for row in rows], complex), np.array([row[1] for row in rows])
    poles, sizes = poles[poles.imag >= 0], sizes[poles.imag >= 0]
    frequency, damping = _frequency_and_damping(poles, timebase)
    variables = {
        "pole": (poles, {"long_name": "pole"}),
        "frequency": (frequency, {"long_name": "natural frequency", "units": "rad/s"}),
        "damping": (damping, {"long_name": "damping ratio", "units": "1"}),
        "peak": (sizes, {"long_name": "peak gain of the mode alone"}),
    }
    rising = np.argsort(frequency, kind="stable")
    return xr.Dataset(
        {name: ("mode", values[rising], attrs) for name, (values, attrs) in variables.items()},
        {"mode": np.arange(len(poles))},
    )


def _frequency_and_damping(poles: ComplexArray, timebase: Timebase) -> tuple[RealArray, RealArray]:
    deadbeat = (poles == 0) & timebase.discrete  # as fast as a pole can be
    rates = peaks.in_rad_per_s(np.where(deadbeat, 1, poles), timebase)
    frequency = np.abs(rates)
    damping = ratio(-rates.real, frequency)
    return np.where(deadbeat, np.inf, frequency), np.where(deadbeat, 1.0, damping)


def _with_peaks(system: Realization, timebase: Timebase) -> list[tuple[complex, float]]:
    """Each pole, with the peak gain of its partial fraction and its conjugate's together."""
    if not system.order:
        return []
    origin, identity = float(timebase.discrete), np.eye(system.order)
    schur = schur_form(system._replace(A=system.A - origin * identity, D=0 * system.D))
    poles = diagonal_poles(schur.A) + origin
    upper = poles.real + 1j * np.abs(poles.imag)
    linked = np.abs(upper[:, None] - upper) <= _REPEATED * np.abs(clearance(poles, bool(origin)))
    labels = scipy.sparse.csgraph.connected_components(linked, directed=False)[1]
    rows = []
    for part, own in additive_parts(schur, np.arange(len(poles)), labels):
        size = _peak(part._replace(A=part.A + origin * np.eye(part.order)), upper[own[0]], timebase)
        rows += [(pole, size) for pole in poles[own]]
    return rows


def _peak(part: Realization, pole: complex, timebase: Timebase) -> float:
    poles = np.array([pole])
    if abs(_frequency_and_damping(poles, timebase)[1][0]) <= UNDAMPED:
        return np.inf
    response = Resolvent(part)

    def gain(omega: RealArray) -> RealArray:
        return largest_gain(response(timebase.points(omega)))

    omega = peaks.whole_axis(peaks.in_rad_per_s(poles, timebase), timebase)
    return float(peaks.polished(gain, omega, _PEAK_ACCURACY)[1].max())
