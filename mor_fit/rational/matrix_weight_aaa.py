"""Block-AAA."""

from numpy.typing import ArrayLike

from mor_fit.common.threads import one_blas_thread
from mor_fit.rational.barycentric import MatrixBarycentric
from mor_fit.rational.goal import goal_for
from mor_fit.rational.greedy import interpolate
from mor_fit.rational.problem import pose
from mor_fit.rational.support_loewner import SupportLoewner


def block_aaa(
    points: ArrayLike,
    values: ArrayLike,
    degree: int | None = None,
    *,
    tol: float | None = None,
    real: bool = False,
    weights: ArrayLike | None = None,
    best: bool = False,
) -> MatrixBarycentric:
    """Interpolate by AAA with p × p matrix weights.

    Each step makes the sample with the largest error in the Frobenius norm a support point, and
    takes the weights [W₀ … W_d] from the p trailing singular vectors of the block Loewner matrix
    (Gosea and Güttel, section 3). The entries share no scalar denominator: a fit of order d has
    up to d·p poles.

    Parameters
    ----------
    points : (N,) array_like
        Where the function was sampled, anywhere in the complex plane.
    values : (N, p, m) or (N,) array_like
        The samples.
    degree : int, optional
        The number of support points less one, or with `tol` the most. Lower if a lower degree
        fits to rounding.
    tol : float, optional
        The relative RMSE at which to stop; 1e-12 if there is no degree either.
    real : bool
        Imply the conjugate samples, which gives a real system. Support points then come in
        pairs, which may leave the degree one lower.
    weights : (N,) array_like, optional
        Factors on the errors.
    best : bool
        Return the iterate with the least error, as with `tol`, instead of the last.

    Returns
    -------
    MatrixBarycentric
        Its `errors` has one entry for each step.

    Warns
    -----
    FitWarning
        If `tol` is not reached.
    """
    problem = pose(points, values, weights, real)
    goal = goal_for("block_aaa", problem, degree, tol)
    functions = problem.entries.reshape(*problem.shape, -1)
    loewner = SupportLoewner(functions, problem.weights.T, real, goal.degree)
    with one_blas_thread(problem.is_small):
        return interpolate(MatrixBarycentric, problem, goal, loewner, best=best)
