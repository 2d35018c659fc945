"""Additive splitting of a system by where its poles lie."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from mor_fit.arrays import Array, ComplexArray, RealArray
from mor_fit.rational.state_space import Realization

_EIGENVALUE_ROUNDING = 20 * np.finfo(float).eps  # relative to the norm of A
_NO_COUPLING = 1e-11  # relative to the norm of the whole matrix
_LARGEST_RING = 24
_APART = 1e-3  # an integrator is this much nearer its place than any other pole is
_WORST_CONDITION = 1e9
_CONVERSION_ROUNDING = 1e-11  # that coefficients have from being converted before they came here


@dataclass(frozen=True)
class Split:
    """G = stable + kept, where `kept` is minimal and has the poles that are not stable.

    `hidden` lists the poles that are not stable and that no input reaches or no output sees.
    """

    stable: Realization
    kept: Realization
    hidden: ComplexArray


def split_unstable(
    system: Realization, *, discrete: bool, poles: ComplexArray | None = None
) -> Split:
    """Split off the poles on or beyond the stability boundary. Known `poles` save work."""
    scaled = system.scaled()
    rounding = _EIGENVALUE_ROUNDING * max(np.abs(scaled.A).sum(axis=0).max(initial=0), discrete)
    if poles is None:
        poles = np.linalg.eigvals(scaled.A)
    rounding = _integrator_rounding(scaled.A, poles - discrete, discrete, rounding)
    if np.all(_excess(poles, discrete) < -rounding):
        return Split(system, Realization.static(np.zeros_like(system.D)), np.zeros(0, complex))
    schur = schur_form(scaled)
    stable, rest = decouple(schur, ~_not_stable(schur.A, discrete, rounding))
    kept, hidden = _minimal(rest, scaled)
    return Split(stable, _snapped(kept, discrete, rounding), hidden)


def split_by_half_plane(system: Realization) -> tuple[Realization, Realization]:
    """The part with poles in the open left half-plane, which takes D, and the rest."""
    schur = schur_form(system)
    return decouple(schur, np.diag(schur.A) < 0)


def schur_form(system: Realization) -> Realization:
    """The same system with A in real Schur form."""
    if system.order == 0:
        return system
    T, Z = scipy.linalg.schur(system.A)
    return Realization(T, Z.T @ system.B, system.C @ Z, system.D)


def decouple(schur: Realization, chosen: Array) -> tuple[Realization, Realization]:
    """The sum of the chosen diagonal positions of a Schur form, with D, and of the others."""
    nothing = np.zeros_like(schur.D)
    if chosen.all():
        return schur, Realization.static(nothing)
    if not chosen.any():
        return Realization.static(schur.D), schur._replace(D=nothing)
    T, Z, _, _, k, *_ = lapack.dtrsen(chosen, schur.A, np.eye(schur.order), job="N")
    B, C = Z.T @ schur.B, schur.C @ Z
    X, scale, _ = lapack.dtrsyl(T[:k, :k], T[k:, k:], -T[:k, k:], isgn=-1)
    X = X / scale
    first = Realization(T[:k, :k], B[:k] - X @ B[k:], C[:, :k], schur.D)
    return first, Realization(T[k:, k:], B[k:], C[:, :k] @ X + C[:, k:], nothing)


def _integrator_rounding(
    A: RealArray, offsets: ComplexArray, discrete: bool, rounding: float
) -> float:
    """The rounding, raised if that explains how far a cluster of poles is from being integrators.

    Poles move by the rounding times their condition, which is large for a discrete transfer
    function, whose poles crowd round 1. `offsets` are the poles less an integrator's.
    """
    offsets = offsets[np.argsort(np.abs(offsets))][: _LARGEST_RING + 1]
    for count in range(len(offsets) - 1, 0, -1):
        gap, centre = abs(offsets[count]), abs(offsets[:count].mean())
        apart = abs(offsets[count - 1]) < 0.1 * gap
        if apart and centre < min(_APART * gap, rounding * _WORST_CONDITION):
            T, Z = scipy.linalg.schur(A, output="complex")
            chosen = np.abs(np.diag(T) - discrete) < gap / 2
            reciprocal = lapack.ztrsen(chosen, T, Z, job="E", lwork=2 * count * len(A))[4]
            if centre * reciprocal <= rounding:
                return max(rounding, min(rounding / reciprocal, _APART * gap))
            if count > 1 and centre < _CONVERSION_ROUNDING * gap:
                return max(rounding, 2 * centre)
    return rounding


def _excess(poles: ComplexArray, discrete: bool) -> RealArray:
    """How far each pole lies beyond the stability boundary."""
    return np.abs(poles) - 1 if discrete else poles.real


def _not_stable(T: RealArray, discrete: bool, rounding: float) -> Array:
    """Which diagonal positions of a real Schur form hold a pole that is not surely stable.

    Rounding scatters a repeated pole on the boundary into a ring, with members on both sides.
    """
    poles = np.diag(scipy.linalg.rsf2csf(T, np.eye(len(T)))[0])
    chosen = _excess(poles, discrete) >= -rounding
    for pole in poles[chosen]:
        nearest = np.argsort(np.abs(poles - pole))[:_LARGEST_RING]
        sizes = [
            k
            for k in range(2, len(nearest) + 1)
            if _is_ring(poles[nearest[:k]], discrete, rounding)
        ]
        chosen[nearest[: max(sizes, default=0)]] = True
    return chosen


def _is_ring(poles: ComplexArray, discrete: bool, rounding: float) -> bool:
    """A ring's radius is a root of the rounding, but its power sums are as small as rounding is."""
    centre = poles.mean(keepdims=True)
    if abs(_excess(centre, discrete)[0]) > 10 * rounding:
        return False
    offsets = (poles - centre) * (_EIGENVALUE_ROUNDING / rounding) if rounding else poles - centre
    sums = np.abs(np.sum(offsets ** np.arange(2, len(poles) + 1)[:, None], axis=1))
    return bool(sums.max() <= 10 * _EIGENVALUE_ROUNDING)


def _minimal(part: Realization, whole: Realization) -> tuple[Realization, ComplexArray]:
    """`part` without the modes that are unreachable or unseen, and those modes' poles."""
    size_a, size_b, size_c = (float(np.linalg.norm(matrix)) for matrix in whole[:3])
    reached, unreached = _reachable(part, size_a, size_b)
    seen, unseen = _reachable(reached.transposed(), size_a, size_c)
    hidden = np.concatenate([unreached, unseen])
    return (seen.transposed() if hidden.size else part), hidden


def _reachable(part: Realization, size_a: float, size_b: float) -> tuple[Realization, ComplexArray]:
    """The orthogonal staircase. Ranks are judged by the rounding of the whole system."""
    A, B, C, D = part
    basis, rest = np.zeros((len(A), 0)), np.eye(len(A))
    block, floor = B, _NO_COUPLING * size_b
    while rest.shape[1] and block.shape[1]:
        U, sizes, _ = np.linalg.svd(rest.T @ block)
        rank = int(np.sum(sizes > floor))
        new, rest = rest @ U[:, :rank], rest @ U[:, rank:]
        basis = np.hstack([basis, new])
        block, floor = A @ new, 50 * _EIGENVALUE_ROUNDING * size_a
    dropped = np.linalg.eigvals(rest.T @ A @ rest).astype(complex)
    return Realization(basis.T @ A @ basis, basis.T @ B, C @ basis, D), dropped


def _snapped(kept: Realization, discrete: bool, rounding: float) -> Realization:
    """Put poles within rounding of the boundary on it, so that none passes for stable."""
    A, B, C, D = schur_form(kept)
    diagonal = np.diag(A)
    edge = np.sign(diagonal) * discrete
    A = A.copy()
    np.fill_diagonal(A, np.where(np.abs(diagonal - edge) <= rounding, edge, diagonal))
    return Realization(A, B, C, D)
