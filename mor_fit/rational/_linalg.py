"""Dense linear algebra: orthogonal factors, singular vectors, and eigenvalues of pencils.

Long vectors are the rows of C-ordered arrays. A real fit takes real combinations of complex
vectors. `as_real` views those as real vectors of twice the length, without copying, so that the
same code serves real and complex fits.
"""

from collections.abc import Iterable, Iterator
from functools import cache, lru_cache
from typing import Any

import numpy as np
import scipy.linalg

from mor_fit.common.arrays import Array, ComplexArray, RealArray
from mor_fit.lti.state_space import Realization

EPS = float(np.finfo(float).eps)
# Long arrays are processed in blocks of this many numbers (2 MB), which stay in the CPU's cache.
CACHE_ENTRIES = 2**17
# Extra vectors in a subspace iteration. They make the wanted ones converge in two passes.
_OVERSAMPLING = 12
# A pass of Cholesky QR leaves an orthogonality error of ε / λ, where λ is the least eigenvalue of
# the Gram matrix with unit diagonal. Above the first value of λ that error is below 1e-14. Above
# the second, another pass removes it.
_ONE_PASS, _TWO_PASSES = 0.03, 1e-6
# Use eig(A − B D⁻¹ C) while B D⁻¹ C is at most this many times A, which leaves A ten digits.
_LARGEST_FEEDBACK = 1e6


def as_real(rows: ComplexArray, real: bool) -> Array:
    """The rows themselves, or for a real fit their real and imaginary parts, interleaved."""
    return np.ascontiguousarray(rows).view(float) if real else rows


def as_complex(rows: Array, real: bool) -> ComplexArray:
    """The inverse of `as_real`."""
    return np.ascontiguousarray(rows).view(complex) if real else rows


def adjoint(matrix: Array) -> Array:
    """The conjugate transpose, which is a view if the matrix is real."""
    return matrix.conj().T if np.iscomplexobj(matrix) else matrix.T


def squared_norms(columns: ComplexArray) -> RealArray:
    """The squared norm of each column."""
    parts = as_real(columns, True)
    sums = np.einsum("ij,ij->j", parts, parts)
    return sums[::2] + sums[1::2]


def gram_matrix(rows: Array) -> Array:
    """The rows' inner products."""
    return rows @ adjoint(rows)


def blocks(length: int, width: int, entries: int = CACHE_ENTRIES) -> Iterator[slice]:
    """Slices that cut `length` items of `width` numbers each into blocks of about `entries`."""
    step = max(1, entries // max(1, width))
    return (slice(start, start + step) for start in range(0, length, step))


@cache
def lapack(name: str, dtype: np.dtype[Any]) -> Any:
    """A LAPACK routine. On matrices this small, SciPy's checks would cost more than the work."""
    return scipy.linalg.get_lapack_funcs(name, dtype=dtype)


@lru_cache(maxsize=64)
def _upper_mask(shape: tuple[int, int]) -> Array:
    return np.triu(np.ones(shape, bool))


def _upper(packed: Array) -> Array:
    """The triangle R of LAPACK's packed QR."""
    top = packed[: packed.shape[1]]
    return top * _upper_mask(top.shape)


def orthonormalize(rows: Array) -> tuple[Array, Array]:
    """Orthonormal rows Q and a lower triangle L with rows = L Q."""
    # The square of a norm below 1e-150 is close to underflow.
    if len(rows) == 1 and (norm := np.sqrt(np.vdot(rows, rows).real)) > 1e-150:
        return rows * (1 / norm), np.full((1, 1), norm, rows.dtype)
    work = 32 * len(rows)  # enough for LAPACK to work in blocks
    packed, tau = lapack("geqrf", rows.dtype)(rows.T, work)[:2]
    R = _upper(packed)
    Q = lapack("orgqr", rows.dtype)(packed[:, : len(tau)], tau, work, overwrite_a=True)[0]
    return Q.T, R.T


def orthonormalize_basis(rows: Array) -> tuple[Array, Array]:
    """`orthonormalize`, two to four times faster for rows that are well conditioned."""
    return cholesky_qr(rows, _TWO_PASSES) or orthonormalize(rows)


def cholesky_qr(rows: Array, least: float) -> tuple[Array, Array] | None:
    """`orthonormalize`, or None if the unit rows' Gram matrix has an eigenvalue below `least`.

    One pass loses κ² ε of orthogonality, and a second restores it.
    """
    Q, L = rows, None
    for _ in range(2):
        gram = gram_matrix(Q)
        scale = np.sqrt(gram.diagonal().real)
        if not (scale.min() > 1e-100 and scale.max() < 1e100):  # far from overflow
            break
        R, independence = cholesky(gram / (scale[:, None] * scale))
        if independence < least:
            break
        R *= scale
        Q = adjoint(lapack("trtri", R.dtype)(R)[0]) @ Q
        L = adjoint(R) if L is None else L @ adjoint(R)
        if independence > _ONE_PASS:
            return Q, L
    return None


def triangular_factor(pieces: Iterable[Array]) -> Array:
    """A square R with ‖R c‖² = Σ ‖c @ piece‖² for every c, from one block at a time."""
    R = None
    for piece in pieces:
        n, length = piece.shape
        for block in blocks(length, n, max(CACHE_ENTRIES, 16 * n * n)):
            above = np.zeros((n, n), piece.dtype) if R is None else R
            stacked = np.concatenate([above.T, piece[:, block]], axis=1).T
            R = _upper(_householder(stacked))
    assert R is not None
    return R


def _householder(tall: Array) -> Array:
    """LAPACK's packed QR, by whichever routine is faster at this width."""
    if tall.shape[1] < 32:
        return lapack("geqrf", tall.dtype)(tall, overwrite_a=True)[0]
    return lapack("geqrt", tall.dtype)(16 if tall.shape[1] < 96 else 32, tall, overwrite_a=True)[0]


def random_directions(rng: np.random.Generator, count: int, size: int, real: bool) -> Array:
    """Random vectors with no small component, so that none of them misses a channel."""
    if real:
        return rng.uniform(0.5, 1.5, (count, size)) * rng.choice([-1, 1], (count, size))
    return np.exp(2j * np.pi * rng.random((count, size)))


def cholesky(gram: Array) -> tuple[Array, float]:
    """R with Rᴴ R = gram, and an estimate of gram's least eigenvalue, which is 0 if R failed."""
    R, failed = lapack("potrf", gram.dtype)(gram)
    least = 0.0 if failed else lapack("pocon", R.dtype)(R, 1.0)[0]
    return R, least if least > 0 else 0.0  # NaN counts as a failure


def least_squares(matrix: Array, targets: Array) -> Array:
    """The least-norm solution of a small problem, which may be rank deficient."""
    rows, n = matrix.shape
    padded = np.zeros((max(rows, n), *targets.shape[1:]), np.result_type(matrix, targets))
    padded[:rows] = targets
    work = 64 * (n + targets[0].size + 1)
    return lapack("gelsy", padded.dtype)(matrix, padded, np.zeros(n, np.int32), EPS, work)[1][:n]


def eigenvalues(matrix: Array) -> ComplexArray:
    """The eigenvalues, always as complex numbers."""
    # For small matrices, NumPy's wrapper is a large part of the time.
    if np.isrealobj(matrix) and 0 < len(matrix) < 64 and np.isfinite(matrix).all():
        real, imaginary, *_, failed = lapack("geev", matrix.dtype)(matrix, 0, 0)
        if not failed:
            return real + 1j * imaginary
    return np.linalg.eigvals(matrix).astype(complex)


def svd(matrix: Array) -> tuple[Array, RealArray, Array]:
    """The thin SVD, by the slower driver where the fast one does not converge."""
    try:
        return np.linalg.svd(matrix, full_matrices=False)
    except np.linalg.LinAlgError:
        return scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")


def leading_svd(matrix: Array, rank: int) -> tuple[Array, RealArray, Array]:
    """The `rank` leading singular triplets, by subspace iteration if they are few."""
    width = rank + _OVERSAMPLING + rank // 4
    if 3 * width > min(matrix.shape):
        U, s, Vh = svd(matrix)
        return U[:, :rank], s[:rank], Vh[:rank]
    # The start barely affects the result, and a fixed one keeps the methods deterministic.
    right = np.random.default_rng(0).standard_normal((width, matrix.shape[1]))
    for _ in range(2):
        left = orthonormalize(right.conj() @ matrix.T)[0]
        right, core = orthonormalize(left.conj() @ matrix)
    U, s, Vh = svd(core)
    return left.T @ U[:, :rank], s[:rank], Vh[:rank] @ right


def trailing_vectors(R: Array, count: int) -> Array | None:
    """A triangle's last right singular vectors, or None if it is singular to rounding."""
    vectors = _leading_of_inverse(R, count)
    if vectors is not None:
        return vectors
    _, s, Vh = svd(R)
    return adjoint(Vh[-count:]) if s[-1] > EPS * s[0] else None


def _leading_of_inverse(R: Array, count: int) -> Array | None:
    """The leading eigenvectors of (Rᴴ R)⁻¹, far faster than an SVD, or None if less accurate."""
    n = len(R)
    inverse, singular = lapack("trtri", R.dtype)(R * (1 / (np.abs(R).max() or 1)))
    # Beyond a condition number of 1e12, the inverse has too few correct digits.
    if singular or not np.abs(inverse).max() < 1e12:
        return None
    solver = lapack("heevr" if np.iscomplexobj(R) else "syevr", R.dtype)
    sizes, vectors, *_, failed = solver(
        inverse @ adjoint(inverse), range="I", il=n - count + 1, iu=n
    )
    # An eigenvalue below √ε of the largest has lost half its digits.
    return None if failed or sizes[0] < 1e-8 * sizes[count - 1] else vectors


def nearest_null_vectors(s: RealArray, Vh: Array, anchors: Array) -> Array:
    """The orthonormal X with the least ‖R X‖, for a given anchorsᴴ X, where R has this SVD.

    Where the null space of R is larger than needed, X is the part of it nearest to the anchors.
    """
    floor = EPS * s[0] or 1.0
    damping = 1 / (1 + (s / floor) ** 2)
    # With the largest rows first, QR keeps the digits of the small ones.
    return adjoint(Vh) @ np.linalg.qr((damping[:, None] * (Vh @ anchors))[::-1])[0][::-1]


def solve_each(matrices: ComplexArray, targets: ComplexArray) -> ComplexArray:
    """Solve (p, p, N) systems for (p, m, N) targets; a singular one gives non-finite values."""
    p = len(matrices)
    if p > 4:
        try:
            solved = np.linalg.solve(matrices.transpose(2, 0, 1), targets.transpose(2, 0, 1))
            return solved.transpose(1, 2, 0)
        except np.linalg.LinAlgError:
            pass
    # For small matrices, elimination on all of them at once beats a LAPACK call for each.
    rows = np.concatenate([matrices, targets], axis=1)
    for k in range(p):
        for j in range(k + 1, p):
            swap = np.abs(rows[j, k]) > np.abs(rows[k, k])
            upper = np.where(swap, rows[j, k:], rows[k, k:])
            np.copyto(rows[j, k:], rows[k, k:], where=swap)
            rows[k, k:] = upper
        rows[k, k + 1 :] *= 1 / rows[k, k]
        rows[k + 1 :, k + 1 :] -= rows[k + 1 :, k, None] * rows[k, k + 1 :]
    for k in range(p - 1, 0, -1):
        rows[:k, p:] -= rows[:k, k, None] * rows[k, p:]
    return rows[:, p:]


def pencil_roots(L0: Array, L1: Array) -> ComplexArray:
    """The eigenvalues of L₀ − z L₁, some perhaps infinite, whatever its scaling."""
    if len(L0) == 0:
        return np.zeros(0, complex)
    size0, size1 = np.abs(L0), np.abs(L1)
    row0, row1 = size0.max(axis=1), size1.max(axis=1)
    both = (row0 > 0) & (row1 > 0)
    unit = np.median(row0[both] / row1[both]) if both.any() else 1.0
    size, columns = size0 / unit + size1, np.ones(len(L0))
    for _ in range(4):  # Balance rows and columns in turn. The right magnitudes are enough.
        rows = _reciprocal(size @ columns)
        columns = _reciprocal(rows @ size)
    scale = np.outer(rows, columns)
    alpha, beta = scipy.linalg.eigvals(L0 * scale / unit, L1 * scale, homogeneous_eigvals=True)
    finite = np.abs(beta) > 1e-30 * np.abs(alpha)  # avoids overflow in the division
    return np.where(finite, unit * alpha / np.where(finite, beta, 1), np.inf)


def _reciprocal(sizes: Array) -> Array:
    return 1 / np.where(sizes > 1e-300, sizes, 1)


def inverse_poles(system: Realization) -> ComplexArray | None:
    """The zeros of a square system as eig(A − B D⁻¹ C), or None if D is too near to singular.

    Unlike the QZ algorithm, this keeps small zeros accurate beside far larger ones.
    """
    A, B, C, D = system
    try:
        with np.errstate(all="ignore"):
            feedback = B * (C / D) if len(D) == 1 else B @ np.linalg.solve(D, C)
            radius = np.sqrt(np.abs(A * A.T).max(initial=0))
            if np.abs(np.diag(feedback)).max(initial=0) <= _LARGEST_FEEDBACK * radius:
                return eigenvalues(A - feedback)
    except np.linalg.LinAlgError:
        pass
    return None


def system_zeros(system: Realization) -> ComplexArray:
    """The zeros of a square system, from its Rosenbrock pencil."""
    A, B, C, D = system.scaled()
    states = np.diag(np.arange(len(A) + len(D)) < len(A)).astype(float)
    return pencil_roots(np.block([[A, B], [C, D]]), states)


def conjugate_pairs(roots: ComplexArray) -> ComplexArray:
    """Roots that are symmetric about the real axis to rounding, made exactly so."""
    paired, left = roots.astype(complex), list(range(len(roots)))
    while left:
        k = left[0]
        partner = left[int(np.argmin(np.abs(roots[left] - np.conj(roots[k]))))]
        paired[k] = (roots[k] + np.conj(roots[partner])) / 2
        paired[partner] = np.conj(paired[k])
        left = [j for j in left if j not in (k, partner)]
    return paired


def conjugate_indices(points: ComplexArray) -> Array:
    """For each point, the index of the point nearest to its conjugate."""
    if len(points) == 0:
        return np.zeros(0, int)
    return np.abs(points[:, None] - points.conj()).argmin(axis=1)
