"""The equalities that a passive model keeps exactly: reciprocity, and the slope at a pin.

A reciprocal model has a symmetric D, and each residue c bᵀ has c parallel to b.

Where a pinned value has no slack, as a D of zero has none, the form grows in proportion to ω or
1/ω away from it, with eigenvalues of both signs. So that term must vanish.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from mor_fit.common.arrays import Array, ComplexArray, RealArray
from mor_fit.lti.passivity import Passivity
from mor_fit.optimize.constraints import Pin
from mor_fit.optimize.jacobian import Jacobian, centred_fractions, response
from mor_fit.optimize.modal import Modal

_NO_SLACK = 1e-9  # of the form's largest eigenvalue, or of the model's gain
_NEAR_PIN = 1e-8  # of the nearest pole: the imaginary part there is the slope, to all digits
_NEWTON_STEPS = 8  # from a point that one step of the descent has left
_MET = 1e-12  # of the parameters: after a Newton step this short, the next is rounding
_DEPENDENT = 1e-10  # an equality that differs from the others by less follows from them


@dataclass(frozen=True)
class PassiveStructure:
    """A `constraints.Structure`."""

    passivity: Passivity
    pins: tuple[Pin, ...]
    symmetric: bool

    def nearest(self, model: Modal) -> Modal:
        """Newton's method, with steps of least norm in the residues."""
        model = _symmetrised(model) if self.symmetric else model.evened()
        for _ in range(_NEWTON_STEPS):
            rows, gaps = self._equalities(model, with_pins=True)
            if not (gaps.size and np.isfinite(rows).all()):
                break
            ties, free = self.ties(model)
            free[sum(model.D.shape) * model.order :] = False
            # Each mode moves in proportion to its size, so that a weak one is not swamped.
            sizes = model.repeated(np.linalg.norm(model.b, axis=0))
            scale = np.resize(sizes, len(free))[free]
            moves = ties[:, free] * scale
            norms = np.linalg.norm(rows @ moves, axis=1) + np.finfo(float).tiny
            step = np.linalg.lstsq(rows @ moves / norms[:, None], -gaps / norms, _DEPENDENT)[0]
            model = model.moved(moves @ step)
            if np.abs(step).max(initial=0) < _MET:
                break
        return model

    def ties(self, model: Modal) -> tuple[RealArray, Array]:
        """The matrix that gives all parameters from the free ones, and which those are."""
        (p, m), r = model.D.shape, model.order
        ties = np.eye((p + m + 1) * r + p * m)
        free = np.ones(len(ties), bool)
        if self.symmetric:
            free[: p * r] = False
            ties[: p * r, p * r : 2 * p * r] = np.kron(np.eye(p), model.multiplier(_ratios(model)))
            places = len(ties) - p * m + np.arange(p * m).reshape(p, m)
            lower = np.tril_indices(p, -1)
            free[places[lower]], ties[places[lower], places.T[lower]] = False, 1
        return ties, free

    def held(self, model: Modal) -> RealArray:
        """The derivatives of the slopes that must stay zero."""
        return self._equalities(model, with_pins=False)[0]

    def _equalities(self, model: Modal, with_pins: bool) -> tuple[RealArray, RealArray]:
        """The derivative of each, as a row, and by how much it is missed."""
        (p, m), rates = model.D.shape, np.abs(model.poles)
        held: list[tuple[complex, ComplexArray, float]] = []  # a point, a probe, and its value
        for pin in self.pins if model.order else ():
            if pin.point in (0, np.inf):
                point = 1j * (rates.max() / _NEAR_PIN if pin.point else rates.min() * _NEAR_PIN)
                held += [(point, probe, 0) for probe in self._turns(pin, model)]
        if with_pins and len(self.pins) > 1 and model.order:
            point, value = self.pins[1]
            entries = np.eye(p * m, dtype=complex).reshape(-1, p, m)
            held += zip([point] * (p * m), entries, value.ravel(), strict=True)
        if not held:
            return np.zeros((0, (p + m + 1) * model.order + p * m)), np.zeros(0)
        points, probes, wanted = map(np.array, zip(*held, strict=True))
        points = points.astype(complex)
        values = response(model, centred_fractions(model, points, self.pins))
        gaps = np.sum(probes.conj() * values, axis=(1, 2)).real - wanted
        rows = Jacobian(model, points, self.pins).rows(np.arange(len(points)), probes)
        norms = np.linalg.norm(rows, axis=1) + np.finfo(float).tiny
        return rows / norms[:, None], gaps / norms

    def _turns(self, pin: Pin, model: Modal) -> list[ComplexArray]:
        """Probes of the imaginary part of the form, among the directions that have no slack."""
        form = self.passivity.form(pin.value[None])[0].real
        levels, vectors = scipy.linalg.eigh(form)
        peaks = np.abs(model.residues / model.poles.real).max(initial=0)
        size = peaks if self.passivity.kind == "positive_real" else 1
        tight = vectors[:, levels <= _NO_SLACK * size].T
        turns = [
            1j * (np.outer(a, b) - np.outer(b, a)) for k, a in enumerate(tight) for b in tight[:k]
        ]
        probes = [self.passivity.adjoint(turn[None], len(model.D))[0] for turn in turns]
        if not self.symmetric:
            return probes
        return [z + z.T for z in probes if np.abs(z + z.T).max() > np.sqrt(_NO_SLACK)]


def with_real_shapes(model: Modal) -> Modal:
    """A symmetric model with each residue replaced by a number times a real v vᵀ."""
    phases = np.exp(0.5j * np.angle(np.sum(model.b**2, axis=0)))
    b = (model.b / phases).real * phases
    return replace(model, b=b, c=b * _ratios(model))


def _symmetrised(model: Modal) -> Modal:
    """The model with each residue replaced by a symmetric one of rank one that is near it."""
    model = model.evened()
    ratios = _ratios(model)
    mean = (model.b + model.c / ratios) / 2
    return replace(model, b=mean, c=mean * ratios, D=(model.D + model.D.T) / 2)


def _ratios(model: Modal) -> ComplexArray:
    """For each pole, the number of size 1 that takes b nearest to c."""
    products = np.sum(model.b.conj() * model.c, axis=0)
    return np.divide(products, np.abs(products), out=np.ones_like(products), where=products != 0)
