"""What a dense plant's matrices settle for certain."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from mor_fit import peaks
from mor_fit.arrays import ComplexArray, RealArray
from mor_fit.loop import winding
from mor_fit.rational.state_space import Realization
from mor_fit.realization.feedback import clearance, close_loop, closed_loop_poles, is_surely_stable
from mor_fit.realization.split import split_unstable
from mor_fit.sampling.timebase import Timebase

_CIRCLE = Timebase(True)
_NO_RANK = 1e-12
_AT_INFINITY = 1e-11  # how near z = −1 the mapping's own rounding may leave a pole at s = ∞


@dataclass(frozen=True)
class Facts:
    """`features` are the poles, in rad/s, near which the chordal distance may vary fast."""

    stable: bool
    winding_holds: bool
    hidden: ComplexArray
    features: ComplexArray


def facts(
    plant: Realization,
    polynomial: RealArray | None,
    model: Realization,
    controller: Realization,
    timebase: Timebase,
) -> Facts:
    """For the plant `plant` + Σ `polynomial`[k − 1] sᵏ. `model` has no hidden unstable mode."""
    visible, hidden = without_hidden(plant, timebase)
    if polynomial is None or not polynomial.any():
        stable = not hidden.size and _is_stable(plant, controller, timebase)
        holds, zeros = winding.counted(visible, model, timebase)
        return Facts(stable, holds, hidden, zeros)
    # z = (a + s) / (a − s) makes an improper plant proper, with poles at −1, and keeps the rest.
    a = _centre(visible, model, controller)
    plant, model, controller = (_on_circle(system, a) for system in (visible, model, controller))
    plant = plant.plus(_polynomial_on_circle(polynomial, a))
    stable = not hidden.size and _is_stable(plant, controller, _CIRCLE, _AT_INFINITY)
    holds, logarithms = winding.counted(plant, model, _CIRCLE)
    finite = np.abs(logarithms - 1j * np.pi) > _AT_INFINITY
    return Facts(stable, holds, hidden, a * np.tanh(logarithms[finite] / 2))


def without_hidden(system: Realization, timebase: Timebase) -> tuple[Realization, ComplexArray]:
    """`system` without the modes that are not stable and that feedback cannot move; their poles."""
    split = split_unstable(system, discrete=timebase.discrete)
    return split.stable.plus(split.kept) if split.hidden.size else system, split.hidden


def unstable_count(system: Realization, timebase: Timebase, slowest: float = 0) -> tuple[int, int]:
    """How many poles lie beyond the stability boundary, and how many on it.

    A pole slower than `slowest`, in rad/s, passes for an integrator.
    """
    kept = split_unstable(system, discrete=timebase.discrete).kept
    poles = peaks.in_rad_per_s(np.linalg.eigvals(kept.A), timebase)
    beyond = int(np.sum((poles.real > 1e-7 * np.abs(poles)) & (np.abs(poles) > slowest)))
    return beyond, kept.order - beyond


def _is_stable(
    plant: Realization, controller: Realization, timebase: Timebase, least_clearance: float = 0
) -> bool:
    plant, controller = plant.scaled(), controller.scaled()
    closed = close_loop(plant, controller)
    if closed is None:
        return False
    poles = closed_loop_poles(closed.A, discrete=timebase.discrete)
    if np.any(clearance(poles, timebase.discrete) <= least_clearance):
        return False
    open_loop = scipy.linalg.block_diag(plant.A, controller.A)
    return is_surely_stable(closed.A, poles, open_loop, discrete=timebase.discrete)


def _centre(*systems: Realization) -> float:
    """A frequency amid the systems' poles that is far from being one."""
    poles = np.concatenate([np.linalg.eigvals(system.A) for system in systems])
    rates = np.abs(poles)[np.abs(poles) > 1e-7 * np.abs(poles).max(initial=0)]
    candidates = np.geomspace(0.5, 2, 15) * (np.exp(np.log(rates).mean()) if rates.size else 1)
    distances = np.abs(poles[:, None] / candidates - 1).min(axis=0, initial=1)
    return float(candidates[distances.argmax()])


def _on_circle(system: Realization, a: float) -> Realization:
    A, B, C, D = system.scaled()
    return _CIRCLE.from_continuous(Realization(A / a, B / a, C, D))


def _polynomial_on_circle(polynomial: RealArray, a: float) -> Realization:
    """The coefficients are Markov parameters in a / s, for which the mapping gives −z."""
    count, p, m = polynomial.shape
    markov = [coefficient * a**k for k, coefficient in enumerate(polynomial, 1)]
    markov += [np.zeros((p, m))] * count
    hankel, shifted = (
        np.block([[markov[i + j + shift] for j in range(count)] for i in range(count)])
        for shift in (0, 1)
    )
    U, sizes, Vh = np.linalg.svd(hankel)
    rank = int(np.sum(sizes > _NO_RANK * sizes[0]))
    U, roots, Vh = U[:, :rank], np.sqrt(sizes[:rank]), Vh[:rank]
    nilpotent = (U / roots).T @ shifted @ (Vh.T / roots)
    chain = Realization(nilpotent, roots[:, None] * Vh[:, :m], U[:p] * roots, np.zeros((p, m)))
    A, B, C, D = _CIRCLE.from_continuous(chain)
    return Realization(-A, B, -C, D)
