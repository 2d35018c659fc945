"""A controller on the imaginary axis, and the coordinates in which it is optimised."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg

from mor_fit.common.arrays import ComplexArray, RealArray
from mor_fit.lti.state_space import Realization, Resolvent
from mor_fit.optimize.modal import Modal


@dataclass(frozen=True, eq=False)
class Controller:
    """K = `kept` + `free`, from m measurements y to p controls u.

    The poles of `kept`, such as integrators, stay exactly where they are. Its residues may move.
    Its D is zero.

    A step is a real matrix X, (r + p, p + m), which changes u = K y into

        u = K y + Φ X [u; y],   with Φ = [C (sI − A)⁻¹, I].

    That is linear in the numerator and the denominator of K, as in vector fitting. So poles can
    meet, turn complex or cross the axis, none of which poles and residues allow as coordinates.
    """

    kept: Realization
    free: Realization

    @property
    def order(self) -> int:
        return self.kept.order + self.free.order

    @cached_property
    def system(self) -> Realization:
        return self.kept.plus(self.free) if self.kept.order else self.free

    @cached_property
    def free_poles(self) -> ComplexArray:
        return np.linalg.eigvals(self.free.A).astype(complex)

    def responses(self, points: ComplexArray) -> tuple[ComplexArray, ComplexArray]:
        """K and Φ at these points."""
        (A, B, C, D), r = self.system, self.order
        basis = np.empty((len(points), len(D), r + len(D)), complex)
        basis[:, :, :r], basis[:, :, r:] = _from_states(A, C, points), np.eye(len(D))
        K = basis.reshape(-1, r + len(D)) @ np.vstack([B, D])
        return K.reshape(len(points), *D.shape), basis

    @property
    def movable(self) -> RealArray:
        """Which entries of a step may be other than zero: those that move no kept pole."""
        p, m = self.free.D.shape
        mask = np.ones((self.order + p, p + m), bool)
        mask[: self.kept.order, :p] = False
        return mask

    def moved(self, step: RealArray) -> "Controller":
        """The controller after this step."""
        (A, B, C, D), r, k = self.system, self.order, self.kept.order
        p = len(D)
        solved = np.linalg.solve(np.eye(p) - step[r:, :p], np.hstack([C, D + step[r:, p:]]))
        C, D = solved[:, :r], solved[:, r:]
        A, B = A + step[:r, :p] @ C, B + step[:r, p:] + step[:r, :p] @ D
        if 0 < k < r:  # the kept states now drive the others, and a change of basis undoes that
            shift = scipy.linalg.solve_sylvester(A[k:, k:], -A[:k, :k], -A[k:, :k])
            B[k:] -= shift @ B[:k]
            C[:, :k] += C[:, k:] @ shift
        kept = self.kept._replace(B=B[:k], C=C[:, :k])
        return Controller(kept, in_modal_form(Realization(A[k:, k:], B[k:], C[:, k:], D)))

    def transposed(self) -> "Controller":
        return Controller(self.kept.transposed(), self.free.transposed())

    def times(self, gain: float) -> "Controller":
        kept, free = (s._replace(B=gain * s.B, D=gain * s.D) for s in (self.kept, self.free))
        return Controller(kept, free)

    def shifted(self, by: float) -> "Controller":
        """K(s + `by`), whose poles lie that much further left."""
        kept, free = (s._replace(A=s.A - by * np.eye(s.order)) for s in (self.kept, self.free))
        return Controller(kept, free)


def in_modal_form(system: Realization) -> Realization:
    """The system with a block for each pole, or as it is if poles are too nearly repeated."""
    modal = Modal.of(system) if system.order else None
    return system if modal is None else modal.realize()


def _from_states(A: RealArray, C: RealArray, points: ComplexArray) -> ComplexArray:
    """C (sI − A)⁻¹. Nearly always no state is coupled to more than one other, as in a modal form.

    Cramer's rule is then several times faster than a factorisation.
    """
    coupling = A - np.diag(own := np.diag(A))
    linked = (coupling != 0) | (coupling.T != 0)
    if linked.sum(axis=1).max(initial=0) > 1:
        return Resolvent(Realization(A, np.eye(len(A)), C, np.zeros(C.shape)))(points)
    states = np.arange(len(A))
    partners = np.where(linked.any(axis=1), linked @ states, states)
    below, above = coupling[partners, states], coupling[states, partners]
    gaps = points[:, None] - own
    others = gaps[:, partners]
    return (C * others[:, None] + C[:, partners] * below) / (gaps * others - above * below)[:, None]
