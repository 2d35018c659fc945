"""The terms of a barycentric denominator, from the triangular factor of its linearised problem.

The unknowns are q × q blocks, one for each support point. `terms` lists a 1 for each point that
stands alone, and a 2 for each conjugate pair of a real fit, whose two blocks are then the real
and the imaginary part of the first point's term.
"""

from collections.abc import Iterator

import numpy as np

from mor_fit.common.arrays import Array, ComplexArray, RealArray
from mor_fit.rational.linalg import adjoint, nearest_null_vectors, svd, trailing_vectors

_SINGULAR = 1e-11
_WIDEST_SCALES = 1e8


def denominators(R: Array, terms: list[int]) -> Iterator[ComplexArray]:
    """Candidates for the (n, q, q) terms, the safest first.

    Mostly there is one, from the q trailing singular vectors. Near rounding level those are ill
    determined, and may leave the denominator singular, as when the data or one output have a
    lower degree than the support allows. Then a denominator normalised at infinity comes first.
    A real fit prefers that for matrix terms too, for the sake of a well-conditioned realization.
    """
    q = len(R) // sum(terms)
    scale = _column_scale(R, terms, q)
    vectors = trailing_vectors(R, q) if scale.max() < _WIDEST_SCALES * scale.min() else None
    clear = vectors is not None and not _is_singular(vectors, terms)
    if vectors is not None and clear and (q == 1 or np.iscomplexobj(R)):
        yield as_terms(vectors, terms)
        return
    _, s, Vh = svd(R / scale)
    sums = np.concatenate([[2.0, 0.0] if count == 2 else [1.0] for count in terms])
    anchors = np.kron(sums[:, None], np.eye(q)) / scale[:, None]
    yield as_terms(nearest_null_vectors(s, Vh, anchors) / scale[:, None], terms)
    if not clear:
        for vectors in (adjoint(Vh[-q:]) / scale[:, None], adjoint(svd(R)[2][-q:])):
            if not _is_singular(vectors, terms):
                yield as_terms(vectors, terms)


def as_terms(vectors: Array, terms: list[int]) -> ComplexArray:
    """The complex term of each support point; column i of `vectors` holds row i of them all."""
    blocks = vectors.reshape(sum(terms), -1, vectors.shape[1]).transpose(0, 2, 1).astype(complex)
    if 2 in terms:
        pairs = (np.cumsum(terms) - 2)[np.equal(terms, 2)]
        blocks[pairs] += 1j * blocks[pairs + 1]
        blocks[pairs + 1] = blocks[pairs].conj()
    return blocks


def real_columns(direct: ComplexArray, mirrored: ComplexArray) -> ComplexArray:
    """What a term's real and imaginary parts multiply, from what it and its conjugate do."""
    return np.concatenate([direct + mirrored, 1j * (direct - mirrored)])


def _column_scale(R: Array, terms: list[int], q: int) -> RealArray:
    """Each support point's share of the matrix, which may span more digits than there are."""
    norms = np.sqrt((R * R.conj()).real.sum(axis=0))
    if len(terms) < len(R):
        sizes = q * np.array(terms)
        norms = (np.add.reduceat(norms, sizes.cumsum() - sizes) / sizes).repeat(sizes)
    return norms if norms.all() else np.where(norms > 0, norms, norms.max() or 1)


def _is_singular(vectors: Array, terms: list[int]) -> bool:
    """Whether the newest term is singular, as all are if the denominator is so everywhere."""
    q = vectors.shape[1]
    if q == 1:
        return False
    s = np.linalg.svd(as_terms(vectors[-q * terms[-1] :], terms[-1:])[0], compute_uv=False)
    return bool(s[-1] <= _SINGULAR * s[0])
