"""Mending the sharp resonances of a model whose singular E was eliminated.

Eliminating moves each pole by perhaps 1e-10 of its size. At a damping ratio of 1e-7 that changes
the peak by a thousandth. One accurate solve at the peak shows where the pole belongs.
"""

import numpy as np

from mor_fit.common.arrays import ComplexArray
from mor_fit.sources.pencil import Pencil
from mor_fit.sources.standard_form import StandardForm

_SHARP = 1e-4  # damping ratio
_UNDAMPED = 1e-11  # a peak this narrow has no height to speak of
_REACH = 0.05  # of its frequency: further from a pole, moving it changes nothing
_MOST_SHIFT = 0.5  # of its damping: a larger one is not explained by this pole alone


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
