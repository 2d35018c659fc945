"""The scales of the signals in which the ν-gap test is made.

Scaling the plant's outputs and inputs changes no closed-loop pole, so a test that is passed in any
scales proves the loop stable. But it changes the distance and the margin. The scales are therefore
found from the loop itself, by steps that give the same scaled loop whatever units it came in.

The scales are one vector d, for the p outputs and then the m inputs. With D = diag(d), the closed
loop T = [Pr; I] (I + K Pr)⁻¹ [K, I] becomes D T D⁻¹.
"""

import numpy as np
import scipy.optimize
import scipy.special

from mor_fit.common.arrays import Array, ComplexArray, RealArray, largest_gain
from mor_fit.loop.nu_gap import Graph, ReducedLoop, plant_factors
from mor_fit.lti.peaks import highest_maxima

_BALANCING_SWEEPS = 20  # any number gives the same result in all units; more change little
# The peak over frequency is smoothed to a p-norm with this p, in which a value that is 5% under the
# peak has a tenth of its weight.
_SHARPNESS = 50
# The ratio often falls for ever, by less and less, as the distance and the margin both tend to 0.
# This cost of the squared distance from the balanced scales, in logarithms, stops that within about
# 1% of the limit.
_RELUCTANCE = 1e-3
# The optimiser sees only this many peaks of the ratio. Those that rise meanwhile are added, and it
# starts again, for at most this many rounds.
_PEAKS, _ROUNDS = 20, 5
_CLOSE_ENOUGH = 0.002  # how far, as a logarithm, a peak that it did not see may exceed the others


@np.errstate(all="ignore")
def balanced(
    loop: ReducedLoop, omega: RealArray, plant: ComplexArray, model: ComplexArray
) -> RealArray:
    """Scales that even out the channels, and give the controller a gain of 1 near crossover.

    `loop` is in the user's units, and `plant` and `model` are responses at `omega`.
    """
    p, m = plant.shape[1:]
    closed = loop.response(omega)
    rows = np.isfinite(closed).all(axis=(1, 2)) & np.isfinite(plant - model).all(axis=(1, 2))
    rows &= (omega > 0) & np.isfinite(omega)
    if rows.sum() < 2:
        return np.ones(p + m)
    closed, error, sizes = closed[rows], (plant - model)[rows], np.abs(closed[rows])
    # For one loop this product is |L| / |1 + L|², which has no unit and is largest near crossover.
    nearness = np.sum(sizes[:, :p, p:] * sizes[:, p:, :p].mT, axis=(1, 2))
    weights = np.gradient(np.log(omega[rows]))
    weights *= (nearness / nearness.max()) ** 2 if nearness.any() else 1
    # The change in (I + P K)⁻¹ P ties together channels that the model and controller keep apart.
    sizes[:, :p, p:] += np.abs((np.eye(p) - closed[:, :p, :p]) @ error @ closed[:, p:, p:])
    scales = _balancing(np.tensordot(weights / weights.sum(), sizes, 1))
    inputs = (closed * scales[:, None] / scales)[:, p:]
    gain = (weights @ largest_gain(inputs[:, :, :p])) / (weights @ largest_gain(inputs[:, :, p:]))
    scales[:p] *= gain or 1
    return scales if np.all(np.isfinite(scales) & (scales > 0)) else np.ones(p + m)


def _balancing(sizes: RealArray) -> RealArray:
    """The d for which each row of D `sizes` D⁻¹ has about the sum of its column (Osborne, 1960).

    LAPACK's balancing stops at powers of two, so its result depends on the units. This one does
    not, since it starts from the d that brings the entries nearest to 1 in their logarithms.
    """
    sizes = sizes * (1 - np.eye(len(sizes)))
    linked = (sizes > 0).astype(float)
    logs, links = np.log(np.where(sizes > 0, sizes, 1)), linked + linked.T
    laplacian = np.diag(links.sum(axis=1)) - links
    scales = np.exp(np.linalg.lstsq(laplacian, logs.sum(axis=0) - logs.sum(axis=1))[0])
    for _ in range(_BALANCING_SWEEPS):
        for k in np.flatnonzero(linked.any(axis=0) & linked.any(axis=1)):
            scales[k] = np.sqrt(scales @ sizes[:, k]) / np.sqrt(sizes[k] @ (1 / scales))
    return scales


def optimised(
    loop: ReducedLoop, omega: RealArray, plant: ComplexArray, model: ComplexArray
) -> RealArray:
    """The scales, near those of `loop`, with the least peak of distance over margin.

    `plant` and `model` are in the user's units, and may stand in for the responses at `omega`.
    """
    factors = plant_factors(loop.scales, plant.shape[1])
    responses = plant * factors, model * factors, loop.response(omega)
    finite = np.all([np.isfinite(part).all(axis=(1, 2)) for part in responses], axis=0)
    responses = responses[0][finite], responses[1][finite], responses[2][finite]

    def cost(x: RealArray, rows: Array) -> tuple[float, RealArray]:
        logs, slopes = _log_ratios(x, *(part[rows] for part in responses))
        peak = scipy.special.logsumexp(_SHARPNESS * logs) / _SHARPNESS
        slope = scipy.special.softmax(_SHARPNESS * logs) @ slopes
        return peak + _RELUCTANCE * x @ x, slope + 2 * _RELUCTANCE * x

    x, rows = np.zeros(len(loop.scales)), np.zeros(0, int)
    logs = _log_ratios(x, *responses)[0]
    best, least = x, logs.max(initial=-np.inf)
    for _ in range(_ROUNDS if np.isfinite(least) else 0):
        rows = np.union1d(rows, highest_maxima(logs, _PEAKS))
        # No step may overflow: the bounds allow a factor of 1e13 either way.
        bounds = [(-30, 30)] * len(x)
        x = scipy.optimize.minimize(cost, x, (rows,), "L-BFGS-B", jac=True, bounds=bounds).x
        logs = _log_ratios(x, *responses)[0]
        if logs.max() < least:
            best, least = x, logs.max()
        if logs.max() < logs[rows].max() + _CLOSE_ENOUGH:
            break
    return loop.scales * np.exp(best)


def _log_ratios(
    x: RealArray, plant: ComplexArray, model: ComplexArray, closed: ComplexArray
) -> tuple[RealArray, RealArray]:
    """log(distance / margin) at each frequency in the scales exp(x), and its gradient in x.

    The distance is a* b for unit vectors b in the plant's graph and a normal to the model's, and
    1 / margin is u* T v. Scaling moves them by D or D⁻¹, so each adds its squared entries.
    """
    scales = np.exp(x)
    factors = plant_factors(scales, plant.shape[1])
    full, reduced = Graph.of(plant * factors), Graph.of(model * factors)
    U, distances, Vh = np.linalg.svd(reduced.left @ ((plant - model) * factors) @ full.right)
    normal = U[:, :, :1].conj().mT @ np.concatenate([reduced.left, -reduced.image], axis=2)
    inside = np.concatenate([full.image, full.right], axis=1) @ Vh[:, :1].conj().mT
    U, gains, Vh = np.linalg.svd(closed * scales[:, None] / scales)
    slopes = np.abs(normal[:, 0]) ** 2 - np.abs(inside[:, :, 0]) ** 2
    slopes += np.abs(U[:, :, 0]) ** 2 - np.abs(Vh[:, 0]) ** 2
    with np.errstate(divide="ignore"):
        return np.log(distances[:, 0] * gains[:, 0]), slopes
