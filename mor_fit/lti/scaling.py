"""A diagonal change of state basis that undoes badly chosen units."""

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.csgraph

from mor_fit.common.arrays import Array, RealArray

# Balancing with B and C is repeated this often at most, since it changes the size they are given.
_BORDER_SWEEPS = 3
_BORDER_SIZE = 0.25  # of a typical state's rate: B and C decide only what A leaves open
_CONVERGED_RATIO = 4  # a sweep that changes scales by a factor of two either way changes nothing
# Along a chain of up to this many states, LAPACK's factors of two compound to little.
_SHORT_CHAIN = 8
_NEWTON_STEPS = 8  # a limit only: the scales are needed to a factor of two, which comes sooner
# Drift is the natural logarithm of the ratio of the largest scale to the smallest. Under 3 it costs
# about one digit and is left. Over 200 the squares of the scaled entries could overflow.
_HARMLESS_DRIFT, _MOST_DRIFT = 3.0, 200
_MOST_LOG_GROWTH = 10  # of one coupling in one Newton step, which keeps a wild step finite
_REGULARISATION = 1e-10  # added to the diagonal of a graph Laplacian, which is singular without it
# The error is judged at this fraction of the typical rate: near DC, but off an integrator.
_TEST_FREQUENCY = 1e-5
_SHARES = np.linspace(0, 1, 17)  # the fractions of the drift that are tried, in sixteenths
_NEAR_BEST = 100  # a share may cost two more digits than the best if it balances A better


def state_scales(A: Array, B: Array, C: Array) -> RealArray:
    """Powers of two t for which T⁻¹AT, T⁻¹B and CT are evenly sized, with T = diag(t).

    The result does not depend on the units of time, of the inputs or of the outputs.
    """
    sizes = np.abs(A).astype(float, copy=False)
    b_sizes, c_sizes = np.abs(B).max(axis=1, initial=0), np.abs(C).max(axis=0, initial=0)
    if not all(np.isfinite(part).all() for part in (sizes, b_sizes, c_sizes)):
        return np.ones(len(A))
    scales = _bordered(sizes, b_sizes, c_sizes, _balanced(sizes))
    drift = _drift(sizes * scales / scales[:, None])
    if drift is not None:
        share = _best_share(A, b_sizes, c_sizes, scales, drift)
        scales = _bordered(sizes, b_sizes, c_sizes, scales * _power_of_two(np.exp(share * drift)))
    return scales * _block_factors(sizes, b_sizes / scales, c_sizes * scales)


def _block_factors(sizes: RealArray, b_sizes: RealArray, c_sizes: RealArray) -> RealArray:
    """One factor for each uncoupled block, which leaves A alone and makes B as large as C."""
    whole = sizes[0].all() or sizes[-1].all()
    groups = np.zeros(len(sizes), int) if whole else coupled_groups(sizes, "weak")
    peaks = np.zeros((2, groups.max() + 1))
    np.maximum.at(peaks[0], groups, b_sizes)
    np.maximum.at(peaks[1], groups, c_sizes)
    # A block that is not driven, or not seen, is made no larger than the others on its other side.
    peaks = np.sqrt(peaks)
    usual = np.sqrt(peaks.prod(axis=0).max()) or 1.0
    driven, seen = peaks
    factors = np.where(driven > 0, driven, usual) / np.where(seen > 0, seen, usual)
    return _power_of_two(np.where(driven * seen > 0, factors, factors**2))[groups]


def _power_of_two(values: RealArray) -> RealArray:
    return np.exp2(np.round(np.log2(values)))


def _balanced(sizes: RealArray) -> RealArray:
    return scipy.linalg.lapack.dgebal(sizes, scale=1, permute=0)[3]


def _typical_rate(sizes: RealArray) -> float:
    """The geometric mean over the states of how fast each one moves."""
    rates = np.sqrt(sizes.max(axis=0)) * np.sqrt(sizes.max(axis=1))
    rates = rates[rates > 0]
    return float(np.exp(np.log(rates).mean())) if rates.size else float(sizes.max() or 1)


def _bordered(
    sizes: RealArray, b_sizes: RealArray, c_sizes: RealArray, scales: RealArray
) -> RealArray:
    """`scales` improved by balancing [[A, B], [C, 0]], which scales states that A leaves free."""
    n = len(sizes)
    matrix = np.zeros((n + 1, n + 1), order="F")
    for _ in range(_BORDER_SWEEPS):
        matrix[:n, :n] = sizes * scales / scales[:, None]
        border = _BORDER_SIZE * _typical_rate(matrix[:n, :n])
        for edge, values in ((matrix[:n, n], b_sizes / scales), (matrix[n, :n], c_sizes * scales)):
            edge[:] = border * (values / (values.max() or 1))
        np.fill_diagonal(matrix, 0)
        change = _balanced(matrix)[:n]
        scales = scales * change
        if change.max() <= _CONVERGED_RATIO * change.min():
            break
    return scales


def _drift(sizes: RealArray) -> RealArray | None:
    """The logarithms of scales that change too slowly along a chain of states for LAPACK to see.

    LAPACK's balancing stops once each state is within a factor of two of its neighbours, which
    compounds. Newton's method on the same sum, Σ (aᵢⱼ tⱼ / tᵢ)², sees the whole chain at once.
    """
    weights = _squares_on_cycles(sizes)
    if weights is None:
        return None
    drift = np.zeros(len(sizes))
    for _ in range(_NEWTON_STEPS):
        step = _newton_step(weights)
        drift += step
        if np.ptp(step) < 1 or np.ptp(drift) < _HARMLESS_DRIFT:
            break
        rows, columns = np.nonzero(weights)
        growth = np.minimum(step[columns] - step[rows], _MOST_LOG_GROWTH)
        weights[rows, columns] *= np.exp(2 * growth)
    return drift if _HARMLESS_DRIFT <= np.ptp(drift) < _MOST_DRIFT else None


def _squares_on_cycles(sizes: RealArray) -> RealArray | None:
    """The squared couplings that lie on a cycle, or None if there is no long cycle to balance."""
    if len(sizes) <= _SHORT_CHAIN or not sizes.any():
        return None
    weights = (sizes / sizes.max()) ** 2
    if not weights.all():
        groups = coupled_groups(weights, "strong")
        if np.bincount(groups).max() <= _SHORT_CHAIN:
            return None
        weights *= groups == groups[:, None]
    np.fill_diagonal(weights, 0)
    return weights


def _newton_step(weights: RealArray) -> RealArray:
    rows, columns = weights.sum(axis=1), weights.sum(axis=0)
    laplacian = -(weights + weights.T)
    degrees = rows + columns
    np.fill_diagonal(laplacian, np.where(degrees > 0, (1 + _REGULARISATION) * degrees, 1))
    _, step, failed = scipy.linalg.lapack.dposv(laplacian.T, (rows - columns) / 2, overwrite_a=1)
    return np.zeros(len(weights)) if failed else step


def _best_share(
    A: Array, b_sizes: RealArray, c_sizes: RealArray, scales: RealArray, drift: RealArray
) -> float:
    """How much of `drift` to undo: it may be the physics, as in convection, and not the units.

    Rounding errors in the response grow with ‖(sI − A)⁻¹B‖ ‖C(sI − A)⁻¹‖, so that decides.
    """
    scales = scales * np.exp(drift)
    A = A * scales / scales[:, None]
    shifted = 1j * _TEST_FREQUENCY * _typical_rate(np.abs(A)) * np.eye(len(A)) - A
    try:
        x = np.abs(np.linalg.solve(shifted, b_sizes / scales))
        y = np.abs(np.linalg.solve(shifted.T, c_sizes * scales))
    except np.linalg.LinAlgError:
        return 0.0
    left = np.exp(np.outer(1 - _SHARES, drift))
    growth = (x * left).max(axis=1) * (y / left).max(axis=1)
    # Among near equals the most balanced A wins, since its eigenvalues are the most accurate.
    return float(_SHARES[growth <= _NEAR_BEST * growth.min()].max(initial=0))


def coupled_groups(A: Array, connection: str) -> Array:
    """A label for each state, shared by those that A connects. `connection`: "weak" or "strong"."""
    coupled = A != 0
    starts = np.concatenate([[0], np.cumsum(coupled.sum(axis=1))])
    columns = np.flatnonzero(coupled) % len(A)
    graph = scipy.sparse.csr_array((np.ones(len(columns)), columns, starts), shape=A.shape)
    return scipy.sparse.csgraph.connected_components(graph, connection=connection)[1]
