"""Damped Newton descent on a closed loop's peak gain, through stable loops only.

A step X of the controller (see `Controller`) changes the closed loop by exactly

    P₁₂ (I − E)⁻¹ S Φ X [u; y],   with E = S Φ X [I; P₂₂] and S = (I − K P₂₂)⁻¹,

where [u; y] is the response of those signals to w. While E is under 1 at all frequencies the loop
stays stable, and while it is small the change is linear in X. So the size of E is the measure by
which steps are damped. It lets them slide along the edge of the stable loops, as an interior-point
method's do.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from mor_fit.common.arrays import Array, ComplexArray, RealArray
from mor_fit.optimize.feedback.samples import Loop, product
from mor_fit.optimize.losses import SoftPeak, line_search
from mor_fit.optimize.objective import Objective, Weighting, squared_sizes

_FIRST_DAMPING, _LEAST_DAMPING = 0.1, 1e-9  # on the mean square of E, against a relative loss
_MORE_DAMPING, _MOST_REJECTIONS = 6, 9  # the factor for each rejected step: seven decades in all
_LARGEST_CHANGE = 0.8  # of E in one step, which leaves room for its peaks between the samples
# Added to the unit diagonal of the damping, for directions that change nothing at all.
_RIDGE = 1e-11
import os

SECOND = float(os.environ.get("SECOND", 1))
STEPS = [0]


@dataclass(frozen=True)
class Tuned:
    """A stable loop, its soft peak, and the damping with which to go on."""

    loop: Loop
    value: float
    damping: float = _FIRST_DAMPING


def tune(start: Tuned, exponent: int, steps: int, least_gain: float) -> Tuned:
    """Take up to `steps` steps, until two in a row gain less than the share `least_gain`."""
    current, idle = Tuned(start.loop, soft_peak(start.loop, exponent), start.damping), 0
    for _ in range(steps):
        following = _step(current, exponent) if current.value > 0 else None
        if following is None:
            return Tuned(current.loop, current.value)
        current, gain = following
        idle = idle + 1 if gain < least_gain else 0
        if idle == 2:
            break
    return current


def soft_peak(loop: Loop, exponent: int) -> float:
    """The smooth stand-in for the peak gain, raised if a kept pole has lost too much gain."""
    return _loss(loop, exponent)(loop.closed) * penalty(loop.shortfalls)


def penalty(shortfalls: RealArray) -> float:
    return float(np.sqrt(1 + np.sum(np.maximum(shortfalls, 0) ** 2)))


def _loss(loop: Loop, exponent: int) -> SoftPeak:
    nu = loop.plant.nu
    plain = Objective(1j * nu, loop.plant.P11, Weighting.uniform(len(nu)), np.ones(len(nu)), True)
    return SoftPeak(plain, exponent)


class _Sandwich:
    """The linear map from a real matrix X, as a vector, to L X R at each sample."""

    def __init__(self, left: ComplexArray, right: ComplexArray) -> None:
        self.left, self.right = left, right
        self.shape = left.shape[2], right.shape[1]
        self.size = self.shape[0] * self.shape[1]

    def apply(self, step: RealArray) -> ComplexArray:
        return np.tensordot(self.left, step.reshape(self.shape), 1) @ self.right

    def gradient(self, slopes: ComplexArray) -> RealArray:
        inner = slopes.conj() @ self.right.mT
        return np.tensordot(self.left, inner, ((0, 1), (0, 1))).real.ravel()

    def rows(self, samples: Array, probes: ComplexArray) -> RealArray:
        whole = self.left[samples].mT @ (probes.conj() @ self.right[samples].mT)
        return whole.real.reshape(len(samples), self.size)

    def gram(self, weighting: Weighting) -> RealArray:
        """The sum over the samples of (LᴴL) ⊗ (R Rᴴ)ᵀ. A weight must be one for all entries."""
        left, right = self.left * weighting.entries, self.right
        (rows, columns), outer = self.shape, right.conj() @ right.mT
        total = np.empty((rows, columns, rows, columns))
        flat = left.reshape(-1, rows).conj().T
        for a, b in zip(*np.triu_indices(columns), strict=True):
            block = (flat @ (left * outer[:, a, b, None, None]).reshape(-1, rows)).real
            total[:, a, :, b], total[:, b, :, a] = block, block.T
        return total.reshape(self.size, self.size)


class _Model:
    """The loss near one loop: its expansion in the step, and the measure of a step's size."""

    def __init__(self, loop: Loop, exponent: int) -> None:
        plant, count = loop.plant, len(loop.plant.nu)
        self.loop, self.loss = loop, _loss(loop, exponent)
        reach = product(loop.sensitivity, loop.basis)
        signals = np.concatenate([loop.controls, loop.measurements], axis=1)
        self.closed = _Sandwich(product(plant.P12, reach), signals)
        identity = np.broadcast_to(np.eye(loop.K.shape[1]), loop.sensitivity.shape)
        around = np.concatenate([identity, plant.P22], axis=1)
        # Each control is measured by its effect on z, so that the size of E has no units.
        units = np.linalg.norm(product(plant.P12, loop.sensitivity), axis=(0, 1))
        units = np.where(units > 0, units, units.max() or 1)
        self.change = _Sandwich(units[:, None] * reach, around / units)

        peak = self.loss(loop.closed)
        gradient, hessian = (part / peak**2 for part in self.loss.expand(self.closed, loop.closed))
        # The logarithm of det(I − K P₂₂) falls by the trace of S Φ X [K; I] P₂₂ (I − K P₂₂)⁻¹.
        rows = np.flatnonzero(np.isfinite(loop.grid.floors))
        through = around[rows] @ loop.sensitivity[rows]
        through[:, : identity.shape[1]] -= identity[rows]
        self.slopes = _Sandwich(loop.basis[rows], through).rows(
            np.arange(len(rows)), identity[rows]
        )
        short, factor = loop.shortfalls > 0, penalty(loop.shortfalls) ** 2
        gradient += loop.shortfalls[short] @ self.slopes[short] / factor
        hessian += self.slopes[short].T @ self.slopes[short] / factor

        uniform = Weighting.uniform(count)
        metric = (self.change.gram(uniform) + self.closed.gram(uniform) / peak**2) / count
        self.free = loop.controller.movable.ravel() & (np.diag(metric) > 0)
        self.scale = 1 / np.sqrt(np.diag(metric)[self.free])
        self.gradient = gradient[self.free] * self.scale
        self.hessian, self.metric = (
            part[np.ix_(self.free, self.free)] * self.scale * self.scale[:, None]
            for part in (hessian, metric)
        )
        self.metric[np.diag_indices_from(self.metric)] += _RIDGE

    def step(self, damping: float, value: float) -> tuple[RealArray, float] | None:
        """The damped step, at its best length for the linearised loop, and the loss promised."""
        _, solved, failed = scipy.linalg.lapack.dposv(
            self.hessian + damping * self.metric, -self.gradient
        )
        if failed or not np.isfinite(solved).all():
            return None
        step = np.zeros(len(self.free))
        step[self.free] = solved * self.scale
        change, falls = self.closed.apply(step), self.slopes @ step

        def along(length: float) -> float:
            shortfalls = self.loop.shortfalls + length * falls
            return self.loss(self.loop.closed + length * change) * penalty(shortfalls)

        length, promised = line_search(along, value)
        longest = _LARGEST_CHANGE / np.sqrt(squared_sizes(self.change.apply(step)).max())
        if length > longest:
            length, promised = longest, along(longest)
        return length * step.reshape(self.closed.shape), promised


def _step(current: Tuned, exponent: int) -> tuple[Tuned, float] | None:
    """One accepted step, and the share of the loss that it gained."""
    STEPS[0] += 1
    loop, value, damping = current.loop, current.value, current.damping
    model = _Model(loop, exponent)
    for _ in range(_MOST_REJECTIONS):
        found = model.step(damping, value)
        if found is not None and (trial := _trial(loop, found[0])) is not None:
            reached = soft_peak(trial, exponent)
            if reached < value and (stable := trial.if_stable()) is not None:
                kept = (value - reached) / max(value - found[1], np.finfo(float).tiny)
                # The usual trust-region rule: trust a step that kept most of its promise.
                damping *= 0.25 if kept > 0.7 else 1 if kept > 0.3 else 3
                new = reached if stable is trial else soft_peak(stable, exponent)
                return Tuned(stable, new, max(damping, _LEAST_DAMPING)), 1 - reached / value
        damping *= _MORE_DAMPING
    return None


def _trial(loop: Loop, step: RealArray) -> Loop | None:
    try:
        return Loop(loop.grid, loop.controller.moved(step))
    except (np.linalg.LinAlgError, ValueError):  # a wild step has overflowed
        return None
