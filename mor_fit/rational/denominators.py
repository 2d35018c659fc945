"""The terms of a barycentric denominator, from the triangular factor of its linearised problem.

The unknowns are q × q blocks, one for each support point. `terms` lists a 1 for each point that
stands alone, and a 2 for each conjugate pair of a real fit, whose two blocks are then the real
and the imaginary part of the first point's term.
"""

import numpy as np

from mor_fit.arrays import Array, ComplexArray, RealArray
from mor_fit.rational.linalg import EPS, nearest_null_vectors, svd

_SINGULAR = 1e-11
_WIDEST_SCALES = 1e8


def solve_denominator(R: Array, terms: list[int], *, rescale: bool) -> tuple[ComplexArray, bool]:
    """The (n, q, q) terms from the q trailing singular vectors, and whether R was rescaled.

    Those vectors may leave the denominator singular, as when the data, or one output, have a
    lower degree than the support allows. It is then normalised at infinity instead. So is every
    real matrix denominator, for the sake of a well-conditioned realization.
    """
    q = len(R) // sum(terms)
    at_infinity = q > 1 and np.isrealobj(R)
    scale = _column_scale(R, terms, q)
    rescale = rescale or at_infinity or scale.max() > _WIDEST_SCALES * scale.min()
    if not rescale:
        scale = np.ones(len(R))
    _, s, Vh = svd(R / scale)
    if not rescale and len(s) > q and s[-1] < 4 * EPS * s[0]:
        return solve_denominator(R, terms, rescale=True)
    vectors = Vh[-q:].conj().T
    if len(s) > q and (at_infinity or s[-q - 1] <= 16 * EPS * s[0] or _is_singular(vectors, terms)):
        sums = np.concatenate([[2.0, 0.0] if count == 2 else [1.0] for count in terms])
        vectors = nearest_null_vectors(s, Vh, np.kron(sums[:, None], np.eye(q)) / scale[:, None])
    return as_terms(vectors / scale[:, None], terms), rescale


def as_terms(vectors: Array, terms: list[int]) -> ComplexArray:
    """The complex term of each support point; column i of `vectors` holds row i of them all."""
    counts = np.array(terms)
    blocks = vectors.reshape(counts.sum(), -1, vectors.shape[1]).transpose(0, 2, 1).astype(complex)
    pairs = (np.cumsum(counts) - 2)[counts == 2]
    blocks[pairs] += 1j * blocks[pairs + 1]
    blocks[pairs + 1] = blocks[pairs].conj()
    return blocks


def real_columns(direct: ComplexArray, mirrored: ComplexArray) -> ComplexArray:
    """What a term's real and imaginary parts multiply, from what it and its conjugate do."""
    return np.concatenate([direct + mirrored, 1j * (direct - mirrored)])


def _column_scale(R: Array, terms: list[int], q: int) -> RealArray:
    """Each support point's share of the matrix, which may span more digits than there are."""
    sizes = q * np.array(terms)
    norms = np.add.reduceat(np.linalg.norm(R, axis=0), np.cumsum(sizes) - sizes) / sizes
    return np.repeat(np.where(norms > 0, norms, norms.max() or 1), sizes)


def _is_singular(vectors: Array, terms: list[int]) -> bool:
    if vectors.shape[1] == 1:
        return False
    s = np.linalg.svd(as_terms(vectors, terms), compute_uv=False)
    return bool((s[:, -1] <= _SINGULAR * s[:, 0]).any())
