"""The derivative of a modal model's response, used through its structure and never formed."""

import numpy as np

from mor_fit.common.arrays import Array, ComplexArray, RealArray
from mor_fit.optimize.constraints import Pin
from mor_fit.optimize.modal import Modal
from mor_fit.optimize.objective import Weighting, stacked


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

    def gram(self, weighting: Weighting) -> RealArray:
        """JᵀWᴴWJ."""
        if weighting.mixes_channels:
            return self._mixed_gram(weighting)
        if weighting.entries[0].size == 1:
            return self._shared_gram(self._basis_gram(weighting.entries[:, 0, 0]))
        total = np.zeros((self.size, self.size))
        for a, b in np.ndindex(self.model.D.shape):
            where, mix = self._entry(a, b)
            inner = self._basis_gram(weighting.entries[:, a, b])
            total[where[:, None], where] += mix.T @ inner @ mix
        return total

    def leverages(self, weights: RealArray, free: Array) -> RealArray:
        """For each sample and entry, the share of its own noise that a least-squares fit follows.

        `weights` is (N, p, m), and `free` says which parameters the fit moves.
        """
        norms = self.column_norms(weights)
        scale = np.divide(free, norms, out=np.zeros(self.size), where=norms > 0)
        gram = self.gram(Weighting(weights)) * scale * scale[:, None]
        # The ridge settles how each residue is shared between b and c, which changes nothing.
        covariance = np.linalg.inv(gram + 1e-11 * np.eye(self.size)) * scale * scale[:, None]
        shares = np.empty(weights.shape)
        for a, b in np.ndindex(self.model.D.shape):
            where, mix = self._entry(a, b)
            inner = mix @ covariance[np.ix_(where, where)] @ mix.T
            shares[:, a, b] = np.sum((self.basis @ inner) * self.basis.conj(), axis=1).real
        return weights**2 * shares / 2  # the mean of the real and the imaginary part's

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

    def _entry(self, a: int, b: int) -> tuple[Array, RealArray]:
        """The parameters that move this entry, and its derivatives by them, in the basis."""
        model, r = self.model, self.model.order
        p, m = model.D.shape
        mix = np.zeros((2 * r + 1, 3 * r + 1))
        mix[:r, :r] = model.multiplier(model.b[b])
        mix[:r, r : 2 * r] = model.multiplier(model.c[a])
        mix[r:-1, 2 * r : -1] = model.multiplier(model.c[a] * model.b[b])
        mix[-1, -1] = 1
        blocks = r * np.array([[a], [p + b], [p + m]]) + np.arange(r)
        return np.append(blocks, (p + m + 1) * r + a * m + b), mix

    def _mixed_gram(self, weighting: Weighting) -> RealArray:
        """A weighting that mixes channels couples each pair of entries."""
        p, m = self.model.D.shape
        entries = [self._entry(a, b) for a, b in np.ndindex(p, m)]
        plain = np.ascontiguousarray(self.basis.T).view(float)
        half = np.zeros((self.size, self.size))
        for k, (where, mix) in enumerate(entries):
            unit = np.eye(1, p * m, k).reshape(1, p, m)
            couplings = weighting.adjoint(weighting(unit)).reshape(-1, p * m)
            couplings[:, k] /= 2
            columns = np.zeros((self.size, len(plain)))
            for coupling, (rows, other) in zip(couplings.T[k:], entries[k:], strict=True):
                weighted = (plain.view(complex) * coupling).view(float)
                columns[rows] += other.T @ (plain @ weighted.T)
            half[:, where] += columns @ mix
        return half + half.T

    def _shared_gram(self, inner: RealArray) -> RealArray:
        """With one weight for all entries, the sums over outputs and over inputs separate."""
        model, r = self.model, self.model.order
        p, m = model.D.shape
        if r == 0:
            return np.asarray(inner[-1, -1] * np.eye(p * m))
        by_c, by_b = (np.stack([model.multiplier(z) for z in side]) for side in (model.b, model.c))
        first, cross, second = inner[:r, :r], inner[:r, r:-1], inner[r:-1, r:-1]

        def summed(multipliers: RealArray, block: RealArray) -> RealArray:
            return multipliers.reshape(-1, r).T @ (block @ multipliers).reshape(-1, r)

        total = np.zeros((self.size, self.size))
        c, b = slice(0, p * r), slice(p * r, (p + m) * r)
        poles, D = slice(b.stop, b.stop + r), slice(b.stop + r, None)
        both = (by_c.mT @ first).reshape(-1, r) @ by_b.transpose(1, 0, 2).reshape(r, -1)
        total[c, b] = both.reshape(m, r, p, r).transpose(2, 1, 0, 3).reshape(p * r, m * r)
        total[c, poles] = (summed(by_c, cross) @ by_b).reshape(-1, r)
        total[b, poles] = (summed(by_b, cross) @ by_c).reshape(-1, r)
        total[c, D] = np.kron(np.eye(p), (inner[-1, :r] @ by_c).T)
        total[b, D] = np.einsum("ak,bd->bkad", inner[-1, :r] @ by_b, np.eye(m)).reshape(m * r, -1)
        total[poles, D] = ((inner[-1, r:-1] @ by_c) @ by_b).reshape(-1, r).T
        total += total.T
        for side, multipliers in ((c, by_c), (b, by_b)):
            block = summed(multipliers, first)
            for start in range(side.start, side.stop, r):
                total[start : start + r, start : start + r] = block
        total[poles, poles] = summed(by_b, summed(by_c, second))
        total[D, D] = inner[-1, -1] * np.eye(p * m)
        return total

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
