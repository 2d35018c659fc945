"""The Loewner framework."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from mor_fit.common.arrays import Array, ComplexArray, RealArray
from mor_fit.common.threads import one_blas_thread
from mor_fit.lti.state_space import Realization, Resolvent
from mor_fit.rational.arguments import check_fraction
from mor_fit.rational.capacity import LONGEST_SIDE, blocks_fit, count_with_conjugates
from mor_fit.rational.fit import RationalFit
from mor_fit.rational.goal import ROUNDING, Goal, set_goal
from mor_fit.rational.linalg import (
    adjoint,
    blocks,
    flat,
    leading_svd,
    random_directions,
    svd,
    unflat,
)
from mor_fit.rational.linearization import system_zeros
from mor_fit.rational.partition import Partition, split
from mor_fit.rational.problem import Problem, pose
from mor_fit.rational.thinning import thinned

_RANK_CUTOFF = 1e-14
_LARGEST_FEEDTHROUGH = 1e7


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
    """Fit a state-space model directly, from the leading singular vectors of a Loewner matrix.

    With left points x, right points y and directions ℓ and r, the matrix has the entries
    ℓᵢ (F(xᵢ) − F(yⱼ)) rⱼ / (xᵢ − yⱼ) (Gosea and Güttel, sections 2.4 and 4). The model has a
    constant term where that fits the samples better than none.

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
    """
    problem = pose(points, values, weights, real)
    sides = split(problem, partition, np.size(points))
    if tangential is None:
        tangential = not blocks_fit(len(problem.points), problem.shape)
    per_point = (1, 1) if tangential else problem.shape
    highest = min(
        count_with_conjugates(problem.points[side], real) * size
        for side, size in zip(sides, per_point, strict=True)
    )
    goal = set_goal("loewner", degree, tol, highest)
    if cutoff is not None:
        cutoff, goal = check_fraction(cutoff, "cutoff"), Goal(goal.name, goal.degree, tol)
    left, right = (
        thinned(problem, side, max(LONGEST_SIDE, 4 * goal.degree) // size + 2)
        for side, size in zip(sides, per_point, strict=True)
    )
    generator = np.random.default_rng(rng) if tangential else None
    with one_blas_thread(problem.is_small):
        projection = _Projection(
            problem,
            _side(problem, problem.values, left, right, generator),
            _side(problem, problem.values.transpose(0, 2, 1), right, left, generator),
            goal.degree,
        )
        return _truncate(problem, projection, goal, projection.rank(cutoff))


class _Side(NamedTuple):
    """The data of the matrix's rows, or transposed of its columns: one column here for each."""

    points: ComplexArray
    directions: ComplexArray  # ℓᵀ
    values: ComplexArray  # (ℓ F(x))ᵀ


def _side(
    problem: Problem,
    values: ComplexArray,
    own: Array,
    other: Array,
    rng: np.random.Generator | None,
) -> _Side:
    points, size = problem.points[own], values.shape[1]
    if rng is None or size == 1:
        directions = np.tile(np.eye(size, dtype=complex), (len(own), 1, 1))
    else:
        directions = random_directions(rng, len(own), size, real=False)[:, None]
        if problem.real:
            on_axis = points.imag == 0
            directions[on_axis, 0] = random_directions(rng, on_axis.sum(), size, real=True)
    shares = np.sqrt(_spacing(points, problem.points[other])) * problem.weights[own, 0]
    directions *= np.sqrt(shares)[:, None, None]
    return _Side(
        np.repeat(points, directions.shape[1]),
        directions.reshape(-1, size).T.copy(),
        (directions @ values[own]).reshape(-1, values.shape[2]).T.copy(),
    )


def _spacing(points: ComplexArray, others: ComplexArray) -> RealArray:
    """Each point's share of the curve.

    As quadrature weights, these would turn the Loewner matrix's singular values into the Hankel
    singular values, while no weights at all suit the error at the samples. Their square root
    serves both.
    """
    plane = np.concatenate([points, others]).view(float).reshape(-1, 2)
    distances = KDTree(plane).query(plane[: len(points)], k=[2, min(3, len(plane))])[0]
    return distances.mean(axis=1)


def _loewner_matrix(left: _Side, right: _Side, real: bool) -> Array:
    """The matrix −𝕃, for a real fit with real and imaginary parts in place of conjugate pairs."""
    rows = np.vstack([left.values, -left.directions])
    columns = np.vstack([right.directions, right.values]).T
    transpose = np.empty((len(columns), 2 if real else 1, rows.shape[1]), complex)
    for block in blocks(len(columns), rows.shape[1], 2**14):
        y, data = right.points[block, None], columns[block]
        direct = data @ rows / (y - left.points)
        if real:
            mirrored = data.conj() @ rows / (y.conj() - left.points)
            transpose[block, 0], transpose[block, 1] = direct + mirrored, 1j * (mirrored - direct)
        else:
            transpose[block, 0] = direct
    if real:
        transpose /= 2
    return flat(transpose.reshape(-1, rows.shape[1]), real).T


class _Projection:
    """The factors −𝕃 = O R, from which the model of each degree follows.

    The rows of O are ℓ C (xI − A)⁻¹ and the columns of R are (yI − A)⁻¹ B r. So O B = ℓ (F − D),
    C R = (F − D) r and A R = R y − B r, which is the projected pencil without forming 𝕃ˢ.
    """

    def __init__(self, problem: Problem, left: _Side, right: _Side, degree: int) -> None:
        real, self._peak = problem.real, np.abs(problem.values).max()
        self._X, self._s, Zh = leading_svd(_loewner_matrix(left, right, real), max(degree, 1))
        Z = adjoint(Zh)
        self._left_values = flat(left.values, real).T
        self._left_directions = flat(left.directions, real).T
        self._right_values = flat(right.values, real) @ Z
        self._right_directions = flat(right.directions, real) @ Z
        self._shift = flat(unflat(Zh, real) * right.points, real) @ Z

    def rank(self, cutoff: float | None) -> int:
        """The number of singular values to keep."""
        level = max(_RANK_CUTOFF, cutoff or 0) * self._s[0]
        return int(np.count_nonzero(self._s > level))

    def models(self, degree: int) -> list[Realization]:
        """The strictly proper model, and the one whose D best explains what O B cannot."""
        X = self._X[:, :degree]
        directions, values = (
            data - X @ (adjoint(X) @ data) for data in (self._left_directions, self._left_values)
        )
        # Improper data call for an infinite D, and are fitted best by a large one.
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


def _truncate(problem: Problem, projection: _Projection, goal: Goal, rank: int) -> RationalFit:
    """The model of the goal's degree, or of the lowest that is found to reach its tolerance."""
    tried: list[tuple[float, StateSpaceFit]] = []
    if problem.error(np.broadcast_to(problem.values[0], problem.values.shape)) <= ROUNDING:
        rank = 0  # The matrix of a constant holds nothing but rounding errors.

    def reaches(degree: int) -> bool:
        fits = [StateSpaceFit(model, real=problem.real) for model in projection.models(degree)]
        plain, shifted = (problem.error(fit(problem.points)) for fit in fits)
        better = plain > goal.target and shifted < 0.9 * plain
        tried.append((shifted, fits[1]) if better else (plain, fits[0]))
        return tried[-1][0] <= goal.target

    goal.search(reaches, min(rank, goal.degree))
    return goal.choose(problem, tried)
