"""Optimising a model's delays together with its poles and residues.

For given delays, the usual descent finds the best model. A Gauss–Newton step in the delays allows
for how that model will follow them, as in variable projection.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import scipy.linalg
import scipy.optimize

from mor_fit.common.arrays import Array, ComplexArray, RealArray
from mor_fit.lti.delay import lags
from mor_fit.lti.state_space import Realization
from mor_fit.optimize.descent import Iterate, descend
from mor_fit.optimize.jacobian import Jacobian
from mor_fit.optimize.losses import RootSumOfSquares
from mor_fit.optimize.modal import Modal
from mor_fit.optimize.objective import ROUNDING, Objective, Weighting, stacked

_STEPS = 15  # in the delays. Near the optimum each one doubles the digits.
_INNER_STEPS = 8  # of the descent after each
_LEAST_GAIN = 1e-3  # of the error: a step that gains less is the last
_LENGTHS = (1, 0.3, 0.1)  # of a step, tried in turn
_POLYNOMIAL_STEPS = 60  # of Levenberg-Marquardt on coefficients, from a start that is close
_RIDGE = 1e-13  # on a Gram matrix with unit diagonal: just above its rounding


def advanced(objective: Objective, omega: RealArray, delay: RealArray) -> Objective:
    """The objective with this delay taken out of its samples, which lie at `omega` in rad/s."""
    return replace(objective, values=objective.values * lags(omega, -delay))


def refine_delay(
    system: Realization, delay: RealArray, free: Array, objective: Objective, omega: RealArray
) -> tuple[Realization, RealArray, float]:
    """A better model, its delays and its least-squares error. Only the `free` delays move.

    The objective's samples have their delays in them. No delay becomes negative.
    """
    objective = objective.as_squares()
    omega = np.where(np.isfinite(omega), omega, 0)
    model = Modal.of(system) if system.order else Modal.static(system.D)
    if model is None:
        return system, delay, advanced(objective, omega, delay).error(system)

    def settled(start: Modal, delay: RealArray) -> tuple[Iterate, float]:
        loss = RootSumOfSquares(advanced(objective, omega, delay))
        iterate = descend(Iterate.at(start, loss.objective), loss, _INNER_STEPS, _LEAST_GAIN)
        return iterate, loss(iterate.misfit)

    current, error = settled(model, delay)
    for _ in range(_STEPS if free.any() else 0):
        if error <= 0.01 * ROUNDING * objective.size:
            break
        step, follow = _step(current, advanced(objective, omega, delay), omega, free)
        before = error
        for length in _LENGTHS:
            moved = np.maximum(0, delay + length * step)
            trial, reached = settled(follow(moved - delay), moved)
            if reached < error:
                current, error, delay = trial, reached, moved
                break
        if error > (1 - _LEAST_GAIN) * before:
            break
    return current.realize(objective), delay, error


def _step(
    current: Iterate, objective: Objective, omega: RealArray, free: Array
) -> tuple[RealArray, Callable[[RealArray], Modal]]:
    """The step in the delays, and the model that goes with any such step, to first order."""
    model, weights = current.model, objective.fit_weights
    jacobian = Jacobian(model, objective.points, objective.pins)
    # How the samples move with each delay. The model must follow them.
    slopes = 1j * omega[:, None, None] * objective.values
    pulls = weights**2 * slopes
    units = np.eye(free.size).reshape(-1, *free.shape)[free.ravel()]
    couplings = np.array([jacobian.gradient(pulls * unit) for unit in units]).T

    norms = jacobian.column_norms(weights)
    moves = np.arange(jacobian.size) < jacobian.size - model.D.size * bool(objective.pins)
    scale = np.divide(moves, norms, out=np.zeros(jacobian.size), where=norms > 0)
    gram = jacobian.gram(Weighting(weights)) * scale * scale[:, None]
    gram += _RIDGE * np.eye(len(gram))
    following = scale[:, None] * np.linalg.solve(gram, scale[:, None] * couplings)

    # What the model cannot follow. Forming it, and not its square, keeps the digits.
    left = np.array(
        [
            weights * (slopes * unit - jacobian.apply(d))
            for unit, d in zip(units, following.T, strict=True)
        ]
    )
    matrix, residual = left.reshape(len(units), -1), (weights * current.misfit).ravel()
    step = np.zeros(free.shape)
    step[free] = np.linalg.lstsq(
        np.hstack([matrix.real, matrix.imag]).T, np.append(residual.real, residual.imag)
    )[0]

    def follow(change: RealArray) -> Modal:
        moved = model.moved(following @ change[free])
        return moved if np.all(moved.poles.real * model.poles.real > 0) else model

    return step, follow


def fold_far_zeros(
    system: Realization, delay: float, objective: Objective, top: float
) -> Iterator[tuple[float, float]]:
    """The error and the delay of a continuous SISO model, less ever more of its zeros above `top`.

    To first order, the factor 1 − s/z is a delay of 1/z. The modal form can neither keep a zero at
    infinity nor repeat a pole, so these models are optimised as ratios of polynomials.
    """
    A, B, C, D = system.scaled()
    poles = np.linalg.eigvals(A)
    zeros = scipy.linalg.eigvals(np.block([[A, B], [C, D]]), np.diag([1.0] * len(A) + [0.0]))
    zeros = zeros[np.isfinite(zeros)]
    zeros = zeros[np.argsort(np.abs(zeros))]
    while zeros.size and abs(zeros[-1]) > top:
        zeros, far = np.split(zeros, [-2 if zeros[-1].imag else -1])
        delay += np.sum(1 / far).real
        yield fit_polynomials(zeros, poles, delay, objective)[:2]


def fit_polynomials(
    zeros: ComplexArray, poles: ComplexArray, delay: float | None, objective: Objective
) -> tuple[float, float, ComplexArray]:
    """The least error of exp(−sτ) N(s) / D(s), from these roots, with its delay τ and its poles.

    Without a `delay` to start from, τ stays 0.
    """
    free, delay = delay is not None, delay or 0.0
    unit, split = objective.span[1], len(zeros) + 2
    s, weights = objective.points / unit, objective.fit_weights.ravel()
    values = weights * objective.values.ravel()
    above, below = np.vander(s, len(zeros) + 1), np.vander(s, len(poles) + 1)

    def parts(x: RealArray) -> tuple[ComplexArray, ComplexArray, ComplexArray]:
        """The weighted response, what multiplies N in it, and D."""
        D = below @ np.append(1, x[split:])
        factor = weights * np.exp(-s * x[0] * free) / D
        return factor * (above @ x[1:split]), factor, D

    def jacobian(x: RealArray) -> RealArray:
        H, factor, D = (part[:, None] for part in parts(x))
        return stacked(np.hstack([-s[:, None] * H * free, factor * above, -H / D * below[:, 1:]]))

    N, D = (np.atleast_1d(np.poly(roots / unit)).real for roots in (zeros, poles))
    x = np.concatenate([[delay * unit], N, D[1:]])
    H = parts(x)[0]
    x[1:split] *= np.vdot(H, values).real / np.vdot(H, H).real
    if not np.isfinite(parts(x)[0]).all():
        return np.inf, delay, poles
    found = scipy.optimize.least_squares(
        lambda x: stacked(parts(x)[0] - values),
        x,
        jacobian,
        method="lm",
        x_scale="jac",
        xtol=1e-14,
        max_nfev=_POLYNOMIAL_STEPS,
    )
    poles = unit * np.roots(np.append(1, found.x[split:]))
    if objective.stable and np.any(poles.real > 0):
        return np.inf, delay, poles
    return float(np.linalg.norm(found.fun)), float(found.x[0] / unit), poles
