"""The derivative of a modal model's response, used through its structure and never formed."""

import numpy as np

from mor_fit.arrays import Array, ComplexArray, RealArray
from mor_fit.realization.modal import Modal
from mor_fit.realization.target import Pin, stacked


def centred_fractions(
    model: Modal, points: ComplexArray, pins: tuple[Pin, ...], derivatives: bool = False
) -> ComplexArray:
    """`Modal.fractions`, made to vanish at the first pin, whose value `model.D` then is."""
    fractions = model.fractions(points, derivatives)
    if pins and np.isfinite(pins[0].point):
        fractions -= model.fractions(np.array([pins[0].point], complex), derivatives)
    return fractions


def response(model: Modal, fractions: ComplexArray) -> ComplexArray:
    return _combine(fractions, model.split(model.residues)) + model.D


class Jacobian:
    """Every entry's derivatives are combinations of the same 2r + 1 functions, the `basis`.

    So JᵀJ follows from that basis's Gram matrix, at a cost that does not grow with N × p × m.
    """

    def __init__(self, model: Modal, points: ComplexArray, pins: tuple[Pin, ...]) -> None:
        self.model = model
        fractions = centred_fractions(model, points, pins, derivatives=True)
        self.basis = np.hstack([fractions, np.ones((len(points), 1))])
        p, m = model.D.shape
        self.size = (p + m + 1) * model.order + p * m

    def apply(self, step: RealArray) -> ComplexArray:
        """J step: the change in the response, to first order."""
        model, d = self.model, self.model.unpacked(step)
        residues = d.c[:, None] * model.b + model.c[:, None] * d.b
        parts = [model.split(residues), model.split(model.residues * d.poles), d.D[..., None]]
        return _combine(self.basis, np.concatenate(parts, axis=-1))

    def gradient(self, slopes: ComplexArray) -> RealArray:
        """Jᵀ slopes, for slopes shaped like the response."""
        model, r = self.model, self.model.order
        sums = np.tensordot(slopes.conj(), self.basis, (0, 0)).real
        by_residue, by_pole = model.joined(sums[..., :r]), model.joined(sums[..., r:-1])
        return self._packed(
            (by_residue * model.b.conj()).sum(axis=1),
            (by_residue * model.c.conj()[:, None]).sum(axis=0),
            (by_pole * model.residues.conj()).sum(axis=(0, 1)),
            sums[..., -1],
        )

    def rows(self, samples: Array, probes: ComplexArray) -> RealArray:
        """For each probe Z, (p, m), the gradient of Re⟨Z, response⟩ at that probe's sample."""
        model, r = self.model, self.model.order
        basis = self.basis[samples]
        by_c, by_b, by_pole = (np.zeros((), complex),) * 3
        for part in (np.real, np.imag):
            Z = np.ascontiguousarray(part(probes))
            first, second = model.joined(part(basis[:, :r])), model.joined(part(basis[:, r:-1]))
            through_b = np.tensordot(Z, model.b.conj(), 1)
            by_c = by_c + through_b * first[:, None]
            by_b = by_b + np.tensordot(Z.mT, model.c.conj(), 1) * first[:, None]
            by_pole = by_pole + np.einsum("iaj,aj->ij", through_b, model.c.conj()) * second
        return self._packed(by_c, by_b, by_pole, probes.real)

    def gram(self, weights: RealArray) -> RealArray:
        """JᵀW²J for entrywise weights, (N, p, m) or (N, 1, 1)."""
        model, r = self.model, self.model.order
        (p, m), states = model.D.shape, np.arange(r)
        total = np.zeros((self.size, self.size))
        mix = np.zeros((2 * r + 1, 3 * r + 1))
        mix[-1, -1] = 1
        shared = self._basis_gram(weights[:, 0, 0])
        for a, b in np.ndindex(p, m):
            inner = shared if weights[0].size == 1 else self._basis_gram(weights[:, a, b])
            mix[:r, :r] = model.multiplier(model.b[b])
            mix[:r, r : 2 * r] = model.multiplier(model.c[a])
            mix[r:-1, 2 * r : -1] = model.multiplier(model.c[a] * model.b[b])
            blocks = r * np.array([[a], [p + b], [p + m]]) + states
            where = np.append(blocks, (p + m + 1) * r + a * m + b)
            total[where[:, None], where] += mix.T @ inner @ mix
        return total

    def column_norms(self, weights: RealArray) -> RealArray:
        """How much each parameter moves the weighted response; alike within a complex one."""
        model, r = self.model, self.model.order
        energy = np.tensordot(weights**2, self.basis.real**2 + self.basis.imag**2, (0, 0))
        energy = np.broadcast_to(energy, (*model.D.shape, 2 * r + 1))
        first, second = (
            np.abs(model.joined(energy[..., :r])),
            np.abs(model.joined(energy[..., r:-1])),
        )
        squares = self._packed(
            (1 + 1j) * (first * np.abs(model.b) ** 2).sum(axis=1),
            (1 + 1j) * (first * np.abs(model.c[:, None]) ** 2).sum(axis=0),
            (1 + 1j) * (second * np.abs(model.residues) ** 2).sum(axis=(0, 1)),
            energy[..., -1],
        )
        return np.sqrt(squares)

    def _basis_gram(self, weights: RealArray) -> RealArray:
        weighted = stacked(weights[:, None] * self.basis)
        return weighted.T @ weighted

    def _packed(self, c: Array, b: Array, poles: Array, D: RealArray) -> RealArray:
        rows = self.model.split(np.concatenate([c, b, poles[..., None, :]], axis=-2))
        lead = D.shape[:-2]
        return np.concatenate([rows.reshape(*lead, -1), D.reshape(*lead, -1)], axis=-1)


def _combine(basis: ComplexArray, coefficients: RealArray) -> ComplexArray:
    p, m, _ = coefficients.shape
    return (basis @ coefficients.reshape(p * m, -1).T).reshape(-1, p, m)
