"""Balanced realizations of a close fit, whose leading states are the ones to keep."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from mor_fit.common.arrays import Array, ComplexArray, RealArray
from mor_fit.lti.gramians import balance_by_roots, balance_stable
from mor_fit.lti.schur import split_by_half_plane
from mor_fit.lti.state_space import Realization
from mor_fit.optimize.residues import CommonPoleModel, state_responses
from mor_fit.optimize.target import Target, stacked

_NEGLIGIBLE = 1e-15  # a Hankel value this far under the largest is rounding
_GRAMIAN_ENTRIES = 4_000_000  # samples × states × ports held at once


@dataclass(frozen=True)
class Balanced:
    """A system whose two Gramians both equal diag(values), the states that matter most first."""

    system: Realization
    values: RealArray

    def truncated(self, order: int) -> Realization:
        A, B, C, D = self.system
        return Realization(A[:order, :order], B[:order], C[:, :order], D)

    def by_energy(self) -> "Balanced":
        """The states ranked by their share of the squared H2 norm, σ ‖c‖² (Kabamba's gains)."""
        A, B, C, D = self.system
        rank = np.argsort(-self.values * np.sum(C**2, axis=0), kind="stable")
        return Balanced(
            Realization(A[np.ix_(rank, rank)], B[rank], C[:, rank], D), self.values[rank]
        )

    def residualized(self, order: int) -> Realization:
        """Singular perturbation: the other states are held at rest, which keeps the DC gain."""
        A, B, C, D = self.system
        whole = np.block([[A, B], [C, D]])
        rest = np.arange(order, len(A))
        rows, columns = (np.delete(np.arange(size), rest) for size in whole.shape)
        solved = np.linalg.solve(A[order:, order:], whole[np.ix_(rest, columns)])
        small = whole[np.ix_(rows, columns)] - whole[np.ix_(rows, rest)] @ solved
        r = min(order, len(A))
        return Realization(small[:r, :r], small[:r, r:], small[r:, :r], small[r:, r:])


def balance(system: Realization) -> Balanced:
    """Balance over the whole axis. An unstable part is balanced as its mirror image."""
    stable, unstable = split_by_half_plane(system)
    left, right = Balanced(*balance_stable(stable)), Balanced(*balance_stable(_mirrored(unstable)))
    A, B, C, D = left.system.plus(_mirrored(right.system))
    values = np.concatenate([left.values, right.values])
    rank = np.argsort(-values, kind="stable")
    return Balanced(Realization(A[np.ix_(rank, rank)], B[rank], C[:, rank], D), values[rank])


def balance_on_samples(system: Realization, target: Target) -> Balanced:
    """Balance with Gramians summed over the weighted samples, so that only what they see counts.

    For a band or a weight this is frequency-limited or frequency-weighted balancing. Its
    truncations need not be stable.
    """
    system = system.scaled()
    if system.order == 0:
        return Balanced(system, np.zeros(0))
    target = target.thinned(max(200, _GRAMIAN_ENTRIES // (system.order * max(target.shape))))
    target = target[np.isfinite(target.points)]
    left, right = target.weighting.sides(*target.shape)
    widths = np.gradient(target.frequencies) if len(target) > 1 else np.ones(1)
    roots = np.sqrt(widths)[:, None, None]
    reach = _gramian_root(system, target.points, roots * right)
    sight = _gramian_root(system.transposed(), target.points, roots * left.mT)
    return Balanced(*balance_by_roots(system, reach, sight, _NEGLIGIBLE))


def compact(model: CommonPoleModel, most: int) -> Realization:
    """A realization with at most `most` states, never forming one with poles × ports of them.

    In the model's orthonormal basis its Hankel operator is a matrix with one cross Gramian for
    each entry. Projecting on the leading right singular vectors is balanced truncation.
    """
    (d, p, m), A, b = model.coefficients.shape, model.A, model.b
    if d * min(p, m) <= most:
        return model.realize()
    hankel = _cross_gramians(model).transpose(2, 0, 3, 1).reshape(d * p, d * m)
    V = _leading_row_space(hankel, most)
    blocks = V.reshape(d, m, -1)
    C = model.coefficients.transpose(1, 0, 2).reshape(p, -1)
    small_a = V.T @ np.tensordot(A, blocks, 1).reshape(V.shape)
    return Realization(small_a, np.tensordot(b, blocks, 1).T, C @ V, model.D)


def _mirrored(system: Realization) -> Realization:
    """G(−s)."""
    return system._replace(A=-system.A, B=-system.B)


def _gramian_root(system: Realization, points: ComplexArray, weights: Array) -> RealArray:
    """A triangular R with RᵀR = Re Σ X Xᴴ, where X = (sI − A)⁻¹ B × weights."""
    responses = state_responses(system, points) @ weights
    return np.asarray(np.linalg.qr(stacked(responses.mT.reshape(-1, system.order)), mode="r"))


def _cross_gramians(model: CommonPoleModel) -> RealArray:
    """X with A X + X A = ∓b cᵀ for each entry's c, the stable and unstable halves apart."""
    d, p, m = model.coefficients.shape
    entries = model.coefficients.reshape(d, -1)
    basis, mix = (entries, np.eye(p * m)) if p * m <= d else (np.eye(d), entries)
    gramians = np.zeros((basis.shape[1], d, d))
    # Each section's first state has the sign of its poles on the diagonal, the second a zero.
    first_unstable = np.append(np.flatnonzero(np.diag(model.A) > 0), d)[0]
    for half in (slice(0, first_unstable), slice(first_unstable, d)):
        if half.start == half.stop:
            continue
        T, Z = scipy.linalg.schur(model.A[half, half])
        for gramian, c in zip(gramians, basis.T, strict=True):
            right = np.outer(model.b[half] @ Z, c[half] @ Z)
            X, scale, _ = scipy.linalg.lapack.dtrsyl(T, T, right)
            gramian[half, half] = Z @ X @ Z.T / scale
    return np.tensordot(mix.T, gramians, 1).reshape(p, m, d, d)


def _leading_row_space(matrix: RealArray, rank: int) -> RealArray:
    """Subspace iteration. Any start does, so long as it has no structure."""
    V = np.random.default_rng(0).normal(size=(matrix.shape[1], rank + rank // 4))
    for _ in range(2):
        V, R = np.linalg.qr(matrix.T @ np.linalg.qr(matrix @ V)[0])
    return V @ np.linalg.svd(R)[0][:, :rank]
