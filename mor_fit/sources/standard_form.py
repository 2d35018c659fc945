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

THREADED_STATES = 600
# Rounding mistaken for rank gives huge false poles, which no check can see. Rank mistaken for
# rounding changes the response, which the check does see. So the generous guess comes first.
_NOISE_GUESSES = (1e-13, 1e-15, 1e-10)
_CHECKS = 10
_AGREEMENT = 1e-6  # at a point, against the response there
_STOP_BAND_AGREEMENT = 1e-10  # failing that, against the peak
_NOISE_MARGIN = 100  # over the estimate of a direct solve's own error

_SHARP = 1e-4  # damping ratio
_UNDAMPED = 1e-11  # a peak this narrow has no height to speak of
_REACH = 0.05  # of its frequency: further from a pole, moving it changes nothing
_MOST_SHIFT = 0.5  # of its damping: a larger one is not explained by this pole alone


class StandardForm:
    """`proper` + Σ `polynomial`[k − 1] sᵏ, for k from 1."""

    def __init__(self, proper: Realization, polynomial: RealArray | None = None) -> None:
        self.proper = proper
        self.polynomial = np.zeros((0, *proper.D.shape)) if polynomial is None else polynomial
        self.floor = 0.0  # a response under this is lost in the error of the conversion
        self.origin: Pencil | None = None  # a model with the same states, and an awkward E

    @property
    def improper(self) -> bool:
        return bool(self.polynomial.any())

    @cached_property
    def resolvent(self) -> Resolvent:
        with one_blas_thread(self.proper.order < THREADED_STATES):
            return Resolvent(self.proper)

    @cached_property
    def _proper_response(self) -> FactoredResponse:
        if self.origin is None or self.resolvent.system is self.proper:
            return FactoredResponse(self.resolvent, self.origin)
        scales = state_scales(*self.proper[:3])  # as the resolvent has applied them
        return FactoredResponse(self.resolvent, self.origin.with_states_scaled(scales))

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
    A, B, C, E = map(densified, (pencil.A, pencil.B, pencil.C, pencil.mass))
    if pencil.plainly_nonsingular_mass:
        solve = Factorisation(E).solve
        yield StandardForm(Realization(solve(A), solve(B), C, pencil.D))
        return
    for noise in _NOISE_GUESSES:
        with suppress(np.linalg.LinAlgError):
            form = StandardForm(*eliminate(Realization(A, B, C, pencil.D), E, noise))
            form.origin = pencil if form.proper.order == pencil.states else None
            yield form


def _check_points(form: StandardForm, pencil: Pencil, timebase: Timebase) -> ComplexArray:
    """Points across the dynamics, and far beyond them, where a wrong polynomial would show."""
    rates = np.abs(form.resolvent.poles)
    fastest = rates.max(initial=0) or pencil.typical_rate
    slowest = rates[rates > 1e-14 * fastest].min(initial=fastest)
    # The odd factors keep the points off undamped poles at round frequencies.
    beyond = 1j * fastest * np.array([13.7, 1.37e3, 1.37e6])
    if timebase.discrete:
        return np.append(np.exp(1j * np.geomspace(1.37e-4, 3.07, _CHECKS)), beyond + 2j)
    return np.append(1j * np.geomspace(0.137 * slowest, 1.37 * fastest, _CHECKS), beyond)


def _floor(form: StandardForm, pencil: Pencil, points: ComplexArray) -> float | None:
    """The level down to which `form` is as good as direct solves, or None if it is wrong."""
    direct, noise = map(np.array, zip(*map(pencil.response_and_noise, points), strict=True))
    known = _NOISE_MARGIN * _largest(noise) <= _largest(direct)
    if not known.any():
        return None
    direct, noise = direct[known], noise[known]
    errors = np.abs(form(points[known]) - direct)
    # An entry is judged beside its row and its column, which makes the units of either irrelevant.
    sizes = np.abs(direct)
    sizes = np.minimum(sizes.max(axis=1, keepdims=True), sizes.max(axis=2, keepdims=True))
    lost = ~(errors <= _AGREEMENT * sizes + _NOISE_MARGIN * noise)
    if not lost.any():
        return 0.0
    peak = _largest(direct)[: _CHECKS - np.count_nonzero(~known[:_CHECKS])].max(initial=0)
    worst = errors[lost].max()
    return float(worst / _AGREEMENT) if worst <= _STOP_BAND_AGREEMENT * peak else None


def _largest(values: Array) -> RealArray:
    return np.abs(values).max(axis=(1, 2))


class SharpPoles:
    """What to add to the response of `form`, which was converted from `pencil`.

    A pole costs one factorisation, when the first point comes near it.
    """

    def __init__(self, form: StandardForm, pencil: Pencil, discrete: bool) -> None:
        self._form, self._pencil = form, pencil
        poles = form.resolvent.poles[form.resolvent.poles.imag > 0]
        peaks = poles / np.abs(poles) if discrete else 1j * poles.imag
        damping = np.abs(peaks - poles) / np.abs(poles)
        sharp = (damping > _UNDAMPED) & (damping < _SHARP)
        self._poles, self._peaks = poles[sharp], peaks[sharp]
        self._mended: dict[complex, tuple[complex, ComplexArray]] = {}

    def correction(self, points: ComplexArray) -> ComplexArray:
        change = np.zeros((len(points), *self._pencil.D.shape), complex)
        for pole, peak in zip(self._poles, self._peaks, strict=True):
            near = np.abs(points - pole) < _REACH * abs(pole)
            if near.any():
                if pole not in self._mended:
                    self._mended[pole] = self._shift_and_residue(pole, peak)
                shift, residue = self._mended[pole]
                gaps = points[near, None, None] - pole
                change[near] += residue * (shift / (gaps * (gaps - shift)))
        return change

    def _shift_and_residue(self, pole: complex, peak: complex) -> tuple[complex, ComplexArray]:
        gap = peak - pole
        ahead, behind = self._form.resolvent(np.array([peak, pole - gap]))
        residue = gap * (ahead - behind) / 2
        misfit = self._pencil.refined_response(peak) - self._form(np.array([peak]))[0]
        with np.errstate(all="ignore"):
            excess = np.vdot(residue, misfit) / np.vdot(residue, residue)
            shift = gap - 1 / (1 / gap + excess)
        return (shift if abs(shift) < _MOST_SHIFT * abs(gap) else 0.0), residue
