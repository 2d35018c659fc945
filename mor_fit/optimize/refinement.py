"""Optimising a small model's poles and residues for the target's norm."""

import numpy as np

from mor_fit.lti.state_space import Realization
from mor_fit.optimize.descent import Iterate, descend
from mor_fit.optimize.losses import Loss, RootSumOfSquares, SoftPeak
from mor_fit.optimize.modal import Modal
from mor_fit.optimize.target import ROUNDING, Target

# Each exponent starts from the last one's optimum. A low one sees the whole response and finds
# a good basin; a high one sees only the peaks.
_EXPONENTS = (8, 32, 256, 2048)
_STEPS = {True: 25, False: 100}  # of one descent, by whether the norm is the peak
_PATIENCE = {True: 1e-3, False: 1e-5}
_QUICK_STEPS, _QUICK_PATIENCE = 15, 2e-3
_REACH = 1.7  # the most by which the later descents lower the error
_SAME_BASIN = 3e-3
_FLOPS = 1e11  # that one descent may take


def refine(
    starts: list[Realization], target: Target, good_enough: float = 0.0, quick: bool = False
) -> Realization:
    """The best model found from these starts, and never worse than the best of them.

    All starts go through the first descent; those still in the running go through the rest.
    `quick` gives up the last per cent or so, for a search that tries many orders.
    """
    errors = [target.error(start) for start in starts]
    best, least = starts[int(np.argmin(errors))], min(errors)
    steps = affordable_steps(best.order, target)
    if quick:
        steps = min(steps, _QUICK_STEPS)
        starts = [start for start, error in zip(starts, errors, strict=True) if error < 3 * least]
    if steps < _QUICK_STEPS // 2:
        starts = [best]
    models = (Modal.of(start) for start in starts if start.order and steps)
    running = [Iterate.at(model, target) for model in models if model is not None]
    for loss in (stages := losses(target)):
        out_of_reach = quick and loss is not stages[0] and least > _REACH * good_enough > 0
        if least <= max(good_enough, 0.1 * ROUNDING * target.size) or out_of_reach:
            break
        least_gain = _QUICK_PATIENCE if quick else patience(loss)
        running = [descend(iterate, loss, steps, least_gain) for iterate in running]
        running = _contenders(running, loss)
        for iterate in running:
            if target.norm(iterate.misfit) < least:
                system = iterate.realize(target)
                least, best = min((least, best), (target.error(system), system), key=_first)
    return best


def polish(system: Realization, target: Target) -> Realization:
    """The last descents only, for a model that is already optimal on much the same samples."""
    model = Modal.of(system) if system.order else None
    if model is None:
        return system
    iterate = Iterate.at(model, target)
    for loss in losses(target)[-2:]:
        iterate = descend(
            iterate, loss, affordable_steps(system.order, target) // 2, patience(loss)
        )
    return min(system, iterate.realize(target), key=target.error)


def losses(target: Target) -> list[Loss]:
    return [SoftPeak(target, q) for q in _EXPONENTS] if target.peak else [RootSumOfSquares(target)]


def patience(loss: Loss) -> float:
    return _PATIENCE[loss.target.peak]


def affordable_steps(order: int, target: Target) -> int:
    """How many steps a descent may take: fewer, down to none, as each one's cost grows."""
    (p, m), samples = target.shape, len(target)
    parameters = order * (p + m) + (0 if target.pins else p * m)
    if target.weighting.mixes_channels:
        gram = 4 * samples * p * m * parameters**2
    else:
        gram = 200 * samples * order**2 + 16 * target.weighting.entries.size * order**2
    peaks = min(samples, parameters) * 2 * parameters**2 if target.peak else 0
    cost = parameters**3 / 3 + 60 * p * m * order**3 + gram + peaks + 1
    share = _FLOPS / len(losses(target))
    return int(min(_STEPS[target.peak], np.ceil(share / cost))) if cost < 4 * _FLOPS else 0


def _contenders(running: list[Iterate], loss: Loss) -> list[Iterate]:
    """The best iterate, and any that is close behind without being the same one."""
    kept: list[tuple[float, Iterate]] = []
    for value, iterate in sorted(((loss(it.misfit), it) for it in running), key=_first):
        if not kept or kept[-1][0] * (1 + _SAME_BASIN) < value < 1.15 * kept[0][0]:
            kept.append((value, iterate))
    return [iterate for _, iterate in kept]


def _first(pair: tuple[float, object]) -> float:
    return pair[0]
