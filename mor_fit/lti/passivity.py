"""Whether a stable continuous system is passive, on the whole axis.

Both kinds of passivity say that a Hermitian matrix, which is affine in the response G, has no
negative eigenvalue at any frequency. That matrix is called the form here, and its least eigenvalue
the slack.
"""

from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
import scipy.linalg

from mor_fit.common.arrays import Array, ComplexArray, RealArray
from mor_fit.lti import grids
from mor_fit.lti.state_space import Realization, Resolvent
from mor_fit.lti.timebase import on_axis

Kind: TypeAlias = Literal["positive_real", "bounded_real"]

PRINTED = 3e-5  # a file's samples may be off by this share, by their few digits alone
_DEPTH = 1e-6  # of its peak: a smaller response has fewer correct digits
_DEVIATIONS = 3  # of the noise in all entries together, which moves a slack further only rarely
_BEYOND = np.geomspace(2, 1e3, 10)  # times beyond the poles: from there on, one power of ω rules
_ROUNDING = 2e-14  # of the terms of the response: a slack that is no further under 0 counts as 0
_CANCELLING = 50  # times the peak gain: the most that those terms count for
_REFINEMENTS = 6  # halvings round each least slack, which locate it to a thousandth of its depth


@dataclass(frozen=True)
class Passivity:
    """Positive real: G + Gᴴ has no negative eigenvalue. Bounded real: no singular value exceeds 1.

    `offset` is a constant that is added to G first.
    """

    kind: Kind
    offset: RealArray | float = 0.0

    def form(self, values: Array) -> ComplexArray:
        """(G + Gᴴ) / 2, or I − [[0, G], [Gᴴ, 0]], whose eigenvalues are 1 ± each singular value."""
        G = values + self.offset + 0j
        if self.kind == "positive_real":
            return np.asarray((G + G.conj().mT) / 2)
        count, p, m = G.shape
        form = np.tile(np.eye(p + m, dtype=complex), (count, 1, 1))
        form[:, :p, p:], form[:, p:, :p] = -G, -G.conj().mT
        return form

    def adjoint(self, directions: ComplexArray, outputs: int) -> ComplexArray:
        """For Hermitian Z, the probe of G whose inner product changes as trace(Z form) does."""
        if self.kind == "positive_real":
            return directions
        return -2 * directions[:, :outputs, outputs:]

    def slack(self, values: Array) -> RealArray:
        """Negative where the response is not passive."""
        return np.asarray(np.linalg.eigvalsh(self.form(values))[:, 0])

    def is_violated(self, values: Array, noise: RealArray | None, rounding: float) -> Array:
        """Which samples are further from passive than their noise, or this share of their size."""
        scales = np.ones((len(values), 1, 1))
        if self.kind == "positive_real":  # each port counts in its own size at each frequency
            sizes = np.abs(np.diagonal(values, axis1=1, axis2=2))
            sizes += _DEPTH * sizes.max(axis=0) + np.finfo(float).tiny ** 0.25
            scales = 1 / np.sqrt(sizes[:, :, None] * sizes[:, None, :])
        slack = np.linalg.eigvalsh(scales * self.form(values))[:, 0]
        if noise is None:
            return np.asarray(slack < -rounding)
        active = slack < -rounding - _DEVIATIONS * np.linalg.norm(scales * noise, 2, axis=(1, 2))
        # An estimate of the noise can be too low at one sample.
        return np.asarray(active & (np.convolve(active, np.ones(3))[1:-1] > 1))

    def nearest(self, value: RealArray) -> RealArray:
        """The passive real matrix that is nearest to this one."""
        if self.kind == "positive_real":
            levels, vectors = np.linalg.eigh(self.form(value[None])[0].real)
            return np.asarray(value - (vectors * np.minimum(levels, 0)) @ vectors.T)
        U, gains, Vh = np.linalg.svd(value, full_matrices=False)
        return np.asarray((U * np.minimum(gains, 1)) @ Vh)

    def violations(self, system: Realization) -> tuple[RealArray, RealArray]:
        """The frequencies at which the slack has a negative minimum, and its values there.

        An eigenvalue of the form changes sign only at an imaginary eigenvalue of the Hamiltonian.
        So it is enough to look between each two of those. Rounding moves them off the axis, and
        therefore the frequencies of all its eigenvalues are taken.
        """
        response = Resolvent(system)
        crossings = np.abs(self._hamiltonian_eigenvalues(system).imag)
        nu = np.union1d(watching_grid(response.poles), crossings)
        nu = np.union1d(nu, grids.between(nu))

        def slack_at(nu: RealArray) -> RealArray:
            return self.slack(response(on_axis(nu)))

        slack = slack_at(nu)
        for step in range(_REFINEMENTS + 1):
            padded = np.concatenate([[np.inf], slack, [np.inf]])
            lows = np.flatnonzero((slack <= padded[:-2]) & (slack < padded[2:]) & (slack < 0))
            if step < _REFINEMENTS:
                gaps = np.unique(np.clip([lows - 1, lows], 0, len(nu) - 2))
                new = np.setdiff1d(grids.between(nu)[gaps], nu)
                nu, rows = np.unique(np.append(nu, new), return_index=True)
                slack = np.append(slack, slack_at(new))[rows]
        # Terms that cancel must not excuse a violation that other coordinates would show.
        peak = np.abs(response(on_axis(nu))).max()
        sizes = np.minimum(self._size_of_terms(system, nu[lows]), _CANCELLING * peak)
        lows = lows[slack[lows] < -_ROUNDING * sizes]
        return nu[lows], slack[lows]

    def _hamiltonian_eigenvalues(self, system: Realization) -> ComplexArray:
        """As a pencil that inverts no part of D, so that it holds for a D on the boundary too."""
        if system.order == 0:
            return np.zeros(0, complex)
        A, B, C, D = system.scaled()
        rate, D = np.linalg.norm(A, 1), D + self.offset
        A, B, C, (p, m), n = A / rate, B / np.sqrt(rate), C / np.sqrt(rate), D.shape, len(A)
        if self.kind == "positive_real":
            size = np.linalg.norm(B) * np.linalg.norm(C) + np.linalg.norm(D) or 1
            B, C = B / np.sqrt(size), C / np.sqrt(size)
            right, below, corner = np.vstack([B, -C.T]), np.hstack([C, B.T]), (D + D.T) / size
        else:
            right, below = scipy.linalg.block_diag(B, -C.T), scipy.linalg.block_diag(C, B.T)
            corner = np.block([[D, -np.eye(p)], [-np.eye(m), D.T]])
        pencil = np.block([[scipy.linalg.block_diag(A, -A.T), right], [below, corner]])
        mass = np.diag(1.0 * (np.arange(len(pencil)) < 2 * n))
        above, under = scipy.linalg.eigvals(pencil, mass, homogeneous_eigvals=True)
        finite = np.abs(under) > np.finfo(float).eps * np.abs(above)
        return np.asarray(rate * above[finite] / under[finite])

    def _size_of_terms(self, system: Realization, nu: RealArray) -> RealArray:
        A, B, C, D = system
        sizes = np.full(len(nu), np.linalg.norm(D + self.offset))
        for k in np.flatnonzero(np.isfinite(nu)):
            states = np.linalg.solve(1j * nu[k] * np.eye(len(A)) - A, B)
            sizes[k] += np.linalg.norm(np.abs(C) @ np.abs(states))
        return sizes


def watching_grid(poles: ComplexArray) -> RealArray:
    """Frequencies from 0 to infinity that resolve these poles, and show both asymptotes."""
    rates = np.abs(poles) if poles.size else np.ones(1)
    low, high = rates.min(), rates.max()
    inner = grids.resolving_grid(poles, low / _BEYOND[0], high * _BEYOND[0])
    return np.unique(np.concatenate([[0, np.inf], low / _BEYOND, inner, high * _BEYOND]))
