"""The winding-number condition of the ν-gap, from matrices or from a frequency response.

With Pr~(s) = Pr(−s)ᵀ, or Pr(1/z)ᵀ, it asks that det(I + Pr~ P) has no zero on the stability
boundary and as many beyond it as Pr has states.
"""

import numpy as np
import scipy.linalg

from mor_fit import peaks
from mor_fit.arrays import Array, ComplexArray
from mor_fit.loop.profile import Profile
from mor_fit.rational.state_space import Realization
from mor_fit.realization.feedback import close_loop
from mor_fit.sampling.timebase import Timebase

_LARGEST_TURN = np.pi / 2  # between two samples; past it the way round is a guess
_END_SLACK = np.pi / 4


def counted(
    plant: Realization, model: Realization, timebase: Timebase
) -> tuple[bool, ComplexArray]:
    """Whether the condition holds, and the zeros in rad/s, near which the distance varies fast.

    Neither system may have a hidden mode that is not stable.
    """
    plant, model = plant.scaled(), model.scaled()
    zeros = _discrete_zeros(plant, model) if timebase.discrete else _zeros(plant, model)
    if zeros is None:
        poles = np.concatenate([np.linalg.eigvals(system.A) for system in (plant, model)])
        return False, peaks.in_rad_per_s(poles, timebase)
    # The discrete pencil has one more zero, at z = ∞, for each input.
    wanted = model.order + timebase.discrete * plant.D.shape[1]
    holds = bool(np.sum(zeros.real > 0) == wanted)
    if timebase.discrete:
        zeros = zeros[zeros != 1]
        zeros = (1 + zeros) / (1 - zeros)
    return holds, peaks.in_rad_per_s(zeros, timebase)


def _zeros(plant: Realization, model: Realization) -> ComplexArray | None:
    """The poles of the loop of P and Pr~; None if one is at infinity."""
    closed = close_loop(plant, Realization(-model.A.T, model.C.T, -model.B.T, model.D.T))
    return None if closed is None else np.linalg.eigvals(closed.A)


def _discrete_zeros(plant: Realization, model: Realization) -> ComplexArray | None:
    """The same, mapped to s = (z − 1) / (z + 1); None if one is at z = −1.

    Pr~ is improper if Pr has a pole at 0, so the loop is the pencil F − z E in (x, λ, u):
    z x = A x + B u,  λ = z (Arᵀ λ + Crᵀ y),  0 = u + Brᵀ λ + Drᵀ y,  with y = C x + D u.
    """
    (A, B, C, D), (Ar, Br, Cr, Dr) = plant, model
    n, r, m = len(A), len(Ar), D.shape[1]
    y = np.hstack([C, np.zeros((len(C), r)), D])
    F = scipy.linalg.block_diag(A, np.eye(r), np.eye(m))
    F[:n, n + r :] = B
    F[n + r :] += Dr.T @ y
    F[n + r :, n : n + r] = Br.T
    E = scipy.linalg.block_diag(np.eye(n), Ar.T, np.zeros((m, m)))
    E[n : n + r] += Cr.T @ y
    try:
        return np.linalg.eigvals(np.linalg.solve(F + E, F - E))
    except np.linalg.LinAlgError:
        return None


def leaps(profile: Profile, largest: float = _LARGEST_TURN) -> Array:
    """The gaps across which the phase of det(I + Pr* P) turns too far to be followed."""
    return np.abs(np.diff(np.unwrap(profile.phase))) > largest


def followed(profile: Profile, reaches: tuple[bool, bool], top: float) -> int | None:
    """How many more unstable poles than the model the plant must have for the condition to hold.

    That is the turn of det(I + Pr* P) from 0 to the `top` of the axis, in half turns; None if an
    end is unclear. `reaches` says whether each end of `profile` stands for that end of the axis.
    """
    phase = np.unwrap(profile.phase)
    first = _half_turns_at_end(profile, phase, 0, exact=profile.omega[0] == 0, reaches=reaches[0])
    last = _half_turns_at_end(
        profile, phase, -1, exact=profile.omega[-1] == top, reaches=reaches[1]
    )
    return None if first is None or last is None else last - first


def _half_turns_at_end(
    profile: Profile, phase: Array, end: int, *, exact: bool, reaches: bool
) -> int | None:
    """The phase, in half turns, where the contour meets the real axis."""
    angle = phase[end]
    if not (exact or reaches):
        # Beyond a band the plant is taken to follow the model, so the determinant is positive.
        turns = round(angle / (2 * np.pi))
        return 2 * turns if abs(angle - 2 * np.pi * turns) < _LARGEST_TURN else None
    if not exact:
        # A pole at the very end is passed on a quarter circle, on which sᵏ turns by k quarters.
        angle -= np.pi / 2 * _power_at_end(profile, end)
    half_turns = round(angle / np.pi)
    return half_turns if abs(angle - np.pi * half_turns) < _END_SLACK else None


def _power_at_end(profile: Profile, end: int) -> int:
    """The k for which the plant's gain over the model's goes as ωᵏ at this end."""
    rows = np.flatnonzero((profile.omega > 0) & np.isfinite(profile.omega))
    decades = np.abs(np.log10(profile.omega[rows] / profile.omega[end]))
    inner = rows[np.abs(decades - 0.5).argmin()]
    run = np.log(profile.omega[inner] / profile.omega[end])
    return round((profile.excess[inner] - profile.excess[end]) / run) if run else 0
