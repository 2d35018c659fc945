"""What a model must satisfy exactly, whatever its error: pinned values, and other constraints."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from mor_fit.common.arrays import Array, ComplexArray, RealArray
from mor_fit.lti.state_space import Realization
from mor_fit.optimize.modal import Modal

# Newton's method needs a few steps, and more where a residue must first grow from nearly nothing.
_MOST_NEWTON_STEPS = 50
_MET = 1e-13  # a relative gap this small is the rounding of the product that closes it


class Pin(NamedTuple):
    """A value that the model takes exactly, at a real point or at infinity."""

    point: float
    value: RealArray


class Constraint(Protocol):
    """A condition that the optimiser keeps at every step."""

    def enforce(self, system: Realization) -> Realization:
        """A nearby system that meets the condition, with the same A."""

    def held(
        self, response: Callable[[ComplexArray], ComplexArray]
    ) -> tuple[ComplexArray, ComplexArray]:
        """What a step must not change, to first order, given the model's present `response`.

        That is k points s and k matrices Z, shaped (k, p, m), which hold Re trace(Zᴴ G(s)). An
        inequality gives those at which it is active.
        """


class Structure(Protocol):
    """Equalities among a modal model's parameters, which the descent keeps at every step."""

    def nearest(self, model: Modal) -> Modal:
        """A nearby model that has the structure, with the same poles."""

    def ties(self, model: Modal) -> tuple[RealArray, Array]:
        """The matrix that gives a step in all parameters from the free ones, and which are free."""

    def held(self, model: Modal) -> RealArray:
        """Further combinations of the parameters that a step must not change, a row for each."""


@dataclass(frozen=True)
class TwoPins:
    """The feedthrough and the DC gain together. One pin alone needs no constraint: D meets it."""

    pins: tuple[Pin, ...]

    def enforce(self, system: Realization) -> Realization:
        return pinned(system, self.pins)

    def held(
        self, response: Callable[[ComplexArray], ComplexArray]
    ) -> tuple[ComplexArray, ComplexArray]:
        point, value = self.pins[1]
        each_entry = np.eye(value.size, dtype=complex).reshape(-1, *value.shape)
        return np.full(value.size, point, complex), each_entry


def resolvent_at(A: RealArray, point: float) -> RealArray:
    """(point I − A)⁻¹, which is zero at infinity."""
    if np.isinf(point):
        return np.zeros_like(A)
    return np.linalg.inv(point * np.eye(len(A)) - A)


def pinned(system: Realization, pins: tuple[Pin, ...]) -> Realization:
    """The system with D set by the first pin, and B and C nudged to meet the second."""
    if not pins:
        return system
    A, B, C, _ = system
    first = resolvent_at(A, pins[0].point)
    if len(pins) > 1:
        middle = resolvent_at(A, pins[1].point) - first
        wanted = pins[1].value - pins[0].value
        B, C = _solve_product(B, C, middle, wanted)
        if not _is_solved(B, C, middle, wanted, _MET):
            B, C = _solve_product(*_reconnected(B, C, middle, wanted), middle, wanted)
    return Realization(A, B, C, pins[0].value - C @ first @ B)


def least_order(pins: tuple[Pin, ...]) -> int:
    """Two values of a model with r states differ by a matrix of rank r at most."""
    if len(pins) < 2:
        return 0
    sizes = np.linalg.svd(pins[1].value - pins[0].value, compute_uv=False)
    return int(np.sum(sizes > 10 * _MET * max(np.abs(pin.value).max() for pin in pins)))


def _solve_product(
    B: RealArray, C: RealArray, middle: RealArray, wanted: RealArray
) -> tuple[RealArray, RealArray]:
    """Newton's method, with steps of least norm, for C middle B = wanted."""
    for _ in range(_MOST_NEWTON_STEPS):
        if _is_solved(B, C, middle, wanted, 1e-15):
            break
        X, Y = middle @ B, C @ middle
        gap = wanted - C @ X
        (left, U), (right, V) = np.linalg.eigh(Y @ Y.T), np.linalg.eigh(X.T @ X)
        sums = left[:, None] + right
        sums[sums <= 1e-15 * sums.max()] = np.inf
        multiplier = U @ (U.T @ gap @ V / sums) @ V.T
        B, C = B + Y.T @ multiplier, C + multiplier @ X.T
    return B, C


def _is_solved(B: RealArray, C: RealArray, middle: RealArray, wanted: RealArray, to: float) -> bool:
    X = middle @ B
    return not np.abs(wanted - C @ X).max() > to * (np.abs(C) @ np.abs(X)).max()


def _reconnected(
    B: RealArray, C: RealArray, middle: RealArray, wanted: RealArray
) -> tuple[RealArray, RealArray]:
    """B and C with the least used directions of the state given to what is still missing.

    Newton's method cannot start in a channel that has no state, as a decoupled plant's may have.
    """
    X = middle @ B
    U, sizes, Vh = np.linalg.svd(wanted - C @ X)
    count = min(len(B), int(np.sum(sizes > _MET * np.abs(wanted).max())))
    idle = np.linalg.svd(np.hstack([X, C.T]))[0][:, ::-1][:, :count] * np.sqrt(sizes[:count])
    return B + np.linalg.lstsq(middle, idle @ Vh[:count])[0], C + U[:, :count] @ idle.T
