"""A model as a standard state-space model plus a polynomial, checked against direct solves."""

from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property

import numpy as np

from mor_fit.common.arrays import Array, ComplexArray, RealArray
from mor_fit.common.threads import one_blas_thread
from mor_fit.lti.state_space import Realization, Resolvent, state_scales
from mor_fit.lti.timebase import Timebase
from mor_fit.sources.factored import FactoredResponse
from mor_fit.sources.factorisation import Factorisation
from mor_fit.sources.pencil import Pencil, densified
from mor_fit.sources.staircase import eliminate

THREADED_STATES = 600  # an eigendecomposition of fewer states is too short to gain from threads
# The relative errors to assume in the entries when deciding ranks, in the order tried. Too low a
# guess gives huge false poles, which no check can see. Too high a guess changes the response, which
# the check does see. So a generous guess comes first, then one for exact and one for rough data.
_NOISE_GUESSES = (1e-13, 1e-15, 1e-10)
_CHECKS = 10  # points across the dynamics at which a form is checked; each costs a factorisation
# Poles below this fraction of the fastest are integrators moved by rounding, and are not covered.
_INTEGRATOR = 1e-14
# A form must match direct solves to this fraction of the response at each point, which is three
# decades below the default tolerance of a reduction.
_AGREEMENT = 1e-6
# Failing that, it must match to this fraction of the peak. The misfit then matters only deep in a
# stop band, where direct solves are used instead.
_STOP_BAND_AGREEMENT = 1e-10
_ROUNDING_MARGIN = 100  # times a direct solve's error bound, which is only of first order

# Poles with a damping ratio between these are corrected. Above, the conversion changes a peak by
# less than `_AGREEMENT`. Below, the damping is itself smaller than the conversion's error.
_UNDAMPED, _SHARP = 1e-11, 1e-4
# A correction applies within this fraction of the pole's frequency. It falls with the square of the
# distance, and is negligible further out.
_REACH = 0.05
# A shift above this fraction of the pole's damping is not applied: the misfit has another cause.
_MOST_SHIFT = 0.5


class StandardForm:
    """`proper` + Σ `polynomial`[k − 1] sᵏ, for k from 1."""

    def __init__(self, proper: Realization, polynomial: RealArray | None = None) -> None:
        self.proper = proper
        self.polynomial = np.zeros((0, *proper.D.shape)) if polynomial is None else polynomial
        self.floor = 0.0  # a response smaller than this is inaccurate, because of the conversion
        # The model before E was divided out, if it has the same states and may be ill-conditioned.
        self.original: Pencil | None = None

    @property
    def improper(self) -> bool:
        return bool(self.polynomial.any())

    @cached_property
    def resolvent(self) -> Resolvent:
        with one_blas_thread(self.proper.order < THREADED_STATES):
            return Resolvent(self.proper)

    @cached_property
    def _proper_response(self) -> FactoredResponse:
        if self.original is None or self.resolvent.system is self.proper:
            return FactoredResponse(self.resolvent, self.original)
        scales = state_scales(*self.proper[:3])  # as the resolvent has applied them
        return FactoredResponse(self.resolvent, self.original.with_states_scaled(scales))

    def __call__(self, points: ComplexArray) -> ComplexArray:
        """The whole response at finite `points`, and NaN at a pole."""
        with one_blas_thread(self.proper.order < THREADED_STATES):
            values = self._proper_response(points)
        for power, coefficient in enumerate(self.polynomial, 1):
            values += points[:, None, None] ** power * coefficient
        return values


def standard_form(pencil: Pencil, timebase: Timebase) -> StandardForm | None:
    """The standard form of a regular pencil, or None if none agrees with direct solves."""
    with one_blas_thread(pencil.states < THREADED_STATES), np.errstate(all="ignore"):
        for form in _candidates(pencil):
            if not all(np.isfinite(matrix).all() for matrix in (*form.proper, form.polynomial)):
                continue
            floor = _floor(form, pencil, _check_points(form, pencil, timebase))
            if floor is not None:
                form.floor = floor
                return form
    return None


def _candidates(pencil: Pencil) -> Iterator[StandardForm]:
    """Conversions to E = I, the most likely to be right first."""
    A, B, C, E = map(densified, (pencil.A, pencil.B, pencil.C, pencil.mass))
    if pencil.dominant_mass:
        solve = Factorisation(E).solve
        yield StandardForm(Realization(solve(A), solve(B), C, pencil.D))
        return
    for noise in _NOISE_GUESSES:
        with suppress(np.linalg.LinAlgError):
            form = StandardForm(*eliminate(Realization(A, B, C, pencil.D), E, noise))
            form.original = pencil if form.proper.order == pencil.states else None
            yield form


def _check_points(form: StandardForm, pencil: Pencil, timebase: Timebase) -> ComplexArray:
    """Points across the dynamics, and far beyond them, where a wrong polynomial would show."""
    rates = np.abs(form.resolvent.poles)
    fastest = rates.max(initial=0) or pencil.typical_rate
    slowest = rates[rates > _INTEGRATOR * fastest].min(initial=fastest)
    # The odd factors keep the points off undamped poles at round frequencies.
    beyond = 1j * fastest * np.array([13.7, 1.37e3, 1.37e6])
    if timebase.discrete:
        return np.append(np.exp(1j * np.geomspace(1.37e-4, 3.07, _CHECKS)), beyond + 2j)
    return np.append(1j * np.geomspace(0.137 * slowest, 1.37 * fastest, _CHECKS), beyond)


def _floor(form: StandardForm, pencil: Pencil, points: ComplexArray) -> float | None:
    """The level down to which `form` is as good as direct solves, or None if it is wrong."""
    solves = [pencil.response_and_bound(point, pencil.factorise(point)) for point in points]
    direct, rounding = map(np.array, zip(*solves, strict=True))
    known = _ROUNDING_MARGIN * _largest(rounding) <= _largest(direct)
    if not known.any():
        return None
    direct, rounding = direct[known], rounding[known]
    errors = np.abs(form(points[known]) - direct)
    # Judging an entry against both its row and its column makes the units of signals irrelevant.
    sizes = np.abs(direct)
    sizes = np.minimum(sizes.max(axis=1, keepdims=True), sizes.max(axis=2, keepdims=True))
    lost = ~(errors <= _AGREEMENT * sizes + _ROUNDING_MARGIN * rounding)
    if not lost.any():
        return 0.0
    peak = _largest(direct)[: _CHECKS - np.count_nonzero(~known[:_CHECKS])].max(initial=0)
    worst = errors[lost].max()
    return float(worst / _AGREEMENT) if worst <= _STOP_BAND_AGREEMENT * peak else None


def _largest(values: Array) -> RealArray:
    return np.abs(values).max(axis=(1, 2))


class SharpPoles:
    """The correction to the lightly damped resonances of `form`, converted from `pencil`.

    Eliminating a singular E moves each pole by about 1e-10 of its size. At a damping ratio of 1e-7
    that changes the peak by a thousandth. One accurate solve at the peak gives the true pole.
    A pole costs one factorisation, when the first point comes near it.
    """

    def __init__(self, form: StandardForm, pencil: Pencil, discrete: bool) -> None:
        self._form, self._pencil = form, pencil
        poles = form.resolvent.poles[form.resolvent.poles.imag > 0]
        peaks = poles / np.abs(poles) if discrete else 1j * poles.imag
        damping = np.abs(peaks - poles) / np.abs(poles)
        sharp = (damping > _UNDAMPED) & (damping < _SHARP)
        self._poles, self._peaks = poles[sharp], peaks[sharp]
        self._corrections: dict[complex, tuple[complex, ComplexArray]] = {}

    def correction(self, points: ComplexArray) -> ComplexArray:
        """What to add to the form's response: Σ R / (s − λ − shift) − R / (s − λ)."""
        change = np.zeros((len(points), *self._pencil.D.shape), complex)
        for pole, peak in zip(self._poles, self._peaks, strict=True):
            near = np.abs(points - pole) < _REACH * abs(pole)
            if near.any():
                if pole not in self._corrections:
                    self._corrections[pole] = self._shift_and_residue(pole, peak)
                shift, residue = self._corrections[pole]
                gaps = points[near, None, None] - pole
                change[near] += residue * (shift / (gaps * (gaps - shift)))
        return change

    def _shift_and_residue(self, pole: complex, peak: complex) -> tuple[complex, ComplexArray]:
        gap = peak - pole
        ahead, behind = self._form.resolvent(np.array([peak, pole - gap]))
        residue = gap * (ahead - behind) / 2
        misfit = self._pencil.response_near_pole(peak) - self._form(np.array([peak]))[0]
        with np.errstate(all="ignore"):
            excess = np.vdot(residue, misfit) / np.vdot(residue, residue)
            shift = gap - 1 / (1 / gap + excess)
        return (shift if abs(shift) < _MOST_SHIFT * abs(gap) else 0.0), residue
