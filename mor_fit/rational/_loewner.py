"""The Loewner framework."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from mor_fit.common.arrays import Array, ComplexArray, RealArray
from mor_fit.common.threads import one_blas_thread
from mor_fit.lti.state_space import Realization, Resolvent
from mor_fit.rational._fit import (
    LONGEST_SIDE,
    ROUNDING,
    RationalFit,
    StoppingRule,
    blocks_fit,
    loewner_size,
    stopping_rule,
)
from mor_fit.rational._linalg import (
    adjoint,
    as_complex,
    as_real,
    blocks,
    leading_svd,
    random_directions,
    svd,
    system_zeros,
)
from mor_fit.rational._samples import (
    WeightedSamples,
    check_fraction,
    prepare_samples,
    thinned_indices,
)

# Singular values below this fraction of the largest, about 50 ε, are rounding errors.
_RANK_CUTOFF = 1e-14
# Limit D to this multiple of the largest sample. Improper data are fitted better the larger D is,
# but D costs as many digits as it has. The two errors are equal near 1/√ε.
_LARGEST_FEEDTHROUGH = 1e7
# Use a constant term only if it multiplies the error by less than this. Free parameters nearly
# always gain a little, and a strictly proper function should keep D = 0.
_FEEDTHROUGH_GAIN = 0.9

Partition: TypeAlias = Literal["interleaved", "halves"] | ArrayLike


def loewner(
    points: ArrayLike,
    values: ArrayLike,
    degree: int | None = None,
    *,
    tol: float | None = None,
    real: bool = False,
    weights: ArrayLike | None = None,
    partition: Partition = "interleaved",
    tangential: bool | None = None,
    cutoff: float | None = None,
    rng: int | np.random.Generator | None = 0,
) -> RationalFit:
    """Fit a state-space model from the leading singular vectors of a Loewner matrix [1]_.

    The samples are split into left points xᵢ and right points yⱼ, with directions ℓᵢ and rⱼ. They
    give the Loewner matrix L and the shifted Loewner matrix Ls::

        Lᵢⱼ  = ℓᵢ (F(xᵢ) − F(yⱼ)) rⱼ / (xᵢ − yⱼ)
        Lsᵢⱼ = ℓᵢ (xᵢ F(xᵢ) − yⱼ F(yⱼ)) rⱼ / (xᵢ − yⱼ)
        R(z) = W Z (Xᴴ (Ls − z L) Z)⁻¹ Xᴴ V

    V has the rows ℓᵢ F(xᵢ), W has the columns F(yⱼ) rⱼ, and X and Z hold the leading left and right
    singular vectors of L (sections 2.4 and 4 of [2]_). The model gets a constant term if that fits
    the samples better.

    Parameters
    ----------
    points : (N,) array_like
        Where the function was sampled, anywhere in the complex plane.
    values : (N, p, m) or (N,) array_like
        The samples. Of many thousands, a representative part enters the matrix.
    degree : int, optional
        The number of states, or with `tol` or `cutoff` the most. Fewer if the matrix has a
        lower numerical rank.
    tol : float, optional
        The relative RMSE to reach at a low degree; 1e-12 if there is no degree or cutoff.
    real : bool
        Imply the conjugate samples, which gives a real system.
    weights : (N,) array_like, optional
        Factors on the errors. Their square roots scale the rows and the columns.
    partition : {"interleaved", "halves"} or array_like
        Which are the left points: every other one along the curve, its first half, or those
        that a boolean mask or an array of indices picks from `points`.
    tangential : bool, optional
        True takes one random direction at each point, as the paper does. False takes the whole
        p × m block, which is more accurate, and is the default where the matrix stays small.
    cutoff : float, optional
        Keep only singular values above this fraction of the largest.
    rng : int or numpy.random.Generator
        The source of the directions.

    Returns
    -------
    RationalFit
        Its `errors` are those of the degrees that were tried, in turn.

    Warns
    -----
    FitWarning
        If `tol` is not reached.

    References
    ----------
    .. [1] A. J. Mayo and A. C. Antoulas, "A framework for the solution of the generalized
       realization problem", Linear Algebra Appl. 425, 2007.

    .. [2] I. V. Gosea and S. Güttel, "Algorithms for the rational approximation of matrix-valued
       functions", SIAM J. Sci. Comput. 43, 2021.

    Examples
    --------
    >>> import numpy as np
    >>> from mor_fit import rational
    >>> s = 1j * np.geomspace(0.1, 10, 50)
    >>> F = 1 / (s[:, None, None] + np.array([[1, 2], [2, 3]]))
    >>> A, B, C, D = rational.loewner(s, F, real=True).realize()
    >>> np.round(np.sort(np.linalg.eigvals(A).real), 6)  # the residue at −2 has rank 2
    array([-3., -2., -2., -1.])
    """
    samples = prepare_samples(points, values, weights, real)
    # 1. Split the samples into left and right points, and thin them if there are very many.
    sides = _split(samples, partition, np.size(points))
    if tangential is None:
        tangential = not blocks_fit(len(samples.points), samples.shape)
    per_point = (1, 1) if tangential else samples.shape
    highest = loewner_size(samples.points[sides[0]], samples.points[sides[1]], per_point, real)
    stop = stopping_rule("loewner", samples, degree, tol, highest)
    if cutoff is not None:
        cutoff, stop = check_fraction(cutoff, "cutoff"), StoppingRule(stop.name, stop.degree, tol)
    left, right = (
        thinned_indices(samples, side, max(LONGEST_SIDE, 4 * stop.degree) // size + 2)
        for side, size in zip(sides, per_point, strict=True)
    )
    generator = np.random.default_rng(rng) if tangential else None
    with one_blas_thread(samples.is_small):
        # 2. Form the Loewner matrix, and take its leading singular vectors.
        projection = _Projection(
            samples,
            _side(samples, samples.values, left, right, generator),
            _side(samples, samples.values.transpose(0, 2, 1), right, left, generator),
            stop.degree,
        )
        # 3. Project on as many of them as the degree or the tolerance needs.
        return _truncate(samples, projection, stop, projection.rank(cutoff))


def _split(samples: WeightedSamples, partition: Partition, given: int) -> tuple[Array, Array]:
    """The indices of the left and of the right samples, where the caller gave `given` points."""
    index = np.arange(len(samples.points))
    if not isinstance(partition, str):
        left = _partition_mask(np.asarray(partition), given)[samples.origin]
    elif partition == "interleaved":
        left = index % 2 == 0
    elif partition == "halves":
        left = index < len(index) // 2
    else:
        raise ValueError(
            f"partition must be 'interleaved', 'halves' or the left points' indices, "
            f"not {partition!r}"
        )
    if left.all() or not left.any():
        raise ValueError("partition must leave at least one usable sample on each side")
    return index[left], index[~left]


def _partition_mask(chosen: Array, length: int) -> Array:
    mask = np.zeros(length, bool)
    try:
        mask[chosen] = True
    except IndexError as error:
        raise ValueError(
            f"partition must be a mask of the {length} points, or indices into them: {error}"
        ) from error
    return mask


class _Side(NamedTuple):
    """The left data, or the transposed right data, with a column for each direction."""

    points: ComplexArray
    directions: ComplexArray  # ℓᵀ
    values: ComplexArray  # (ℓ F(x))ᵀ


def _side(
    samples: WeightedSamples,
    values: ComplexArray,
    own: Array,
    other: Array,
    rng: np.random.Generator | None,
) -> _Side:
    points, size = samples.points[own], values.shape[1]
    if rng is None or size == 1:
        directions = np.tile(np.eye(size, dtype=complex), (len(own), 1, 1))
    else:
        directions = random_directions(rng, len(own), size, real=False)[:, None]
        if samples.real:
            on_axis = points.imag == 0
            directions[on_axis, 0] = random_directions(rng, on_axis.sum(), size, real=True)
    shares = np.sqrt(_spacing(points, samples.points[other])) * samples.weights[own, 0]
    directions *= np.sqrt(shares)[:, None, None]
    return _Side(
        np.repeat(points, directions.shape[1]),
        directions.reshape(-1, size).T.copy(),
        (directions @ values[own]).reshape(-1, values.shape[2]).T.copy(),
    )


def _spacing(points: ComplexArray, others: ComplexArray) -> RealArray:
    """The distance from each point to its neighbours.

    As quadrature weights, these would turn the Loewner matrix's singular values into the Hankel
    singular values, while no weights at all suit the error at the samples. Their square root
    is a compromise between the two.
    """
    plane = np.concatenate([points, others]).view(float).reshape(-1, 2)
    distances = KDTree(plane).query(plane[: len(points)], k=[2, min(3, len(plane))])[0]
    return distances.mean(axis=1)


def _loewner_matrix(left: _Side, right: _Side, real: bool) -> Array:
    """The matrix −𝕃, for a real fit with real and imaginary parts in place of conjugate pairs."""
    rows = np.vstack([left.values, -left.directions])
    columns = np.vstack([right.directions, right.values]).T
    transpose = np.empty((len(columns), 2 if real else 1, rows.shape[1]), complex)
    # Each block makes about eight temporary arrays, which should all stay in the cache.
    for block in blocks(len(columns), 8 * rows.shape[1]):
        y, data = right.points[block, None], columns[block]
        direct = data @ rows / (y - left.points)
        if real:
            mirrored = data.conj() @ rows / (y.conj() - left.points)
            transpose[block, 0], transpose[block, 1] = direct + mirrored, 1j * (mirrored - direct)
        else:
            transpose[block, 0] = direct
    if real:
        transpose /= 2
    return as_real(transpose.reshape(-1, rows.shape[1]), real).T


class _Projection:
    """The factors −𝕃 = O R, from which the model of each degree follows.

    The rows of O are ℓ C (xI − A)⁻¹ and the columns of R are (yI − A)⁻¹ B r. So O B = ℓ (F − D),
    C R = (F − D) r and A R = R y − B r, which is the projected pencil without forming 𝕃ˢ.
    """

    def __init__(self, samples: WeightedSamples, left: _Side, right: _Side, degree: int) -> None:
        real, self._peak = samples.real, np.abs(samples.values).max()
        self._X, self._s, Zh = leading_svd(_loewner_matrix(left, right, real), max(degree, 1))
        Z = adjoint(Zh)
        self._left_values = as_real(left.values, real).T
        self._left_directions = as_real(left.directions, real).T
        self._right_values = as_real(right.values, real) @ Z
        self._right_directions = as_real(right.directions, real) @ Z
        self._shift = as_real(as_complex(Zh, real) * right.points, real) @ Z

    def rank(self, cutoff: float | None) -> int:
        """The number of singular values to keep."""
        level = max(_RANK_CUTOFF, cutoff or 0) * self._s[0]
        return int(np.count_nonzero(self._s > level))

    def models(self, degree: int) -> list[Realization]:
        """The strictly proper model, and the one whose D is fitted to the residual of O B."""
        X = self._X[:, :degree]
        directions, values = (
            data - X @ (adjoint(X) @ data) for data in (self._left_directions, self._left_values)
        )
        U, sizes, Vh = svd(np.linalg.lstsq(directions, values)[0])
        D = U * np.minimum(sizes, _LARGEST_FEEDTHROUGH * self._peak) @ Vh
        return [self._model(degree, np.zeros_like(D)), self._model(degree, D)]

    def _model(self, degree: int, D: Array) -> Realization:
        root, directions = np.sqrt(self._s[:degree]), self._right_directions[:, :degree]
        B = adjoint(self._X[:, :degree]) @ (self._left_values - self._left_directions @ D)
        B /= root[:, None]
        C = (self._right_values[:, :degree] - D @ directions) / root
        A = (root[:, None] * self._shift[:degree, :degree] - B @ directions) / root
        return Realization(A, B, C, D)


def _truncate(
    samples: WeightedSamples, projection: _Projection, stop: StoppingRule, rank: int
) -> RationalFit:
    """The model of the given degree, or of the lowest that is found to reach the tolerance."""
    tried: list[tuple[float, StateSpaceFit]] = []
    if samples.error(np.broadcast_to(samples.values[0], samples.values.shape)) <= ROUNDING:
        rank = 0  # The matrix of a constant holds nothing but rounding errors.

    def reaches(degree: int) -> bool:
        fits = [StateSpaceFit(model, real=samples.real) for model in projection.models(degree)]
        plain, shifted = (samples.error(fit(samples.points)) for fit in fits)
        better = plain > stop.target and shifted < _FEEDTHROUGH_GAIN * plain
        tried.append((shifted, fits[1]) if better else (plain, fits[0]))
        return tried[-1][0] <= stop.target

    stop.search(reaches, min(rank, stop.degree))
    return stop.choose(samples, tried)


@dataclass(frozen=True, eq=False, repr=False)
class StateSpaceFit(RationalFit):
    """R(z) = C (zI − A)⁻¹ B + D."""

    _system: Realization

    @property
    def degree(self) -> int:
        """The number of states."""
        return self._system.order

    @property
    def shape(self) -> tuple[int, int]:
        """The size (p, m) of a value."""
        return self._system.D.shape[0], self._system.D.shape[1]

    @cached_property
    def _resolvent(self) -> Resolvent:
        return Resolvent(self._system)

    def _evaluate(self, points: ComplexArray) -> ComplexArray:
        return self._resolvent(points)

    def _poles(self) -> ComplexArray:
        return np.linalg.eigvals(self._system.A)

    def _zeros(self) -> ComplexArray:
        return system_zeros(self._system)

    def _realize(self) -> Realization:
        return self._system
