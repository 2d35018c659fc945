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
        return self.kept.plus(self.free)

    @cached_property
    def free_poles(self) -> ComplexArray:
        return np.linalg.eigvals(self.free.A).astype(complex)

    @cached_property
    def _resolvent(self) -> Resolvent:
        A, _, C, _ = self.system
        return Resolvent(Realization(A, np.eye(len(A)), C, np.zeros(C.shape)))

    def responses(self, points: ComplexArray) -> tuple[ComplexArray, ComplexArray]:
        """K and Φ at these points."""
        _, B, _, D = self.system
        shape = (len(points), len(D))
        from_states = self._resolvent(points) if self.order else np.zeros((*shape, 0), complex)
        identity = np.broadcast_to(np.eye(len(D)), (*shape, len(D)))
        return np.tensordot(from_states, B, 1) + D, np.concatenate([from_states, identity], axis=2)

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
