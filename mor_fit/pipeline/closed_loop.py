"""Choosing, for `loop=`, the model that does best in the loop itself.

Weights describe the closed loop only to first order, and must trade its two responses against
each other. So models are found under several weightings and compared with the loop closed.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mor_fit.lti.feedback import clearance, close_loop, closed_loop_poles
from mor_fit.lti.state_space import Realization
from mor_fit.optimize.target import Target
from mor_fit.optimize.weighting import Weighting
from mor_fit.pipeline.problem import Problem
from mor_fit.pipeline.weights import Aim, closed_loops

Resolve = Callable[[Problem], Realization]


def best_in_loop(
    problem: Problem, target: Target, candidates: list[Realization], resolve: Resolve
) -> Realization:
    """The first candidate, unless another keeps the loop stable where it does not, or closer.

    Closer is a smaller product of the errors in the two responses, which has no units to choose.
    """

    def aimed(aim: Aim) -> Realization:
        return resolve(replace(problem, weights=replace(problem.weights, aim=aim)))

    if problem.weights.is_loop_alone:
        candidates = [*candidates, aimed("tracking")]
        candidates.sort(key=lambda system: _error_product(problem, target, system))
    for system in candidates:
        if not destabilises(problem, system):
            return system
    robust = aimed("stability")
    return candidates[0] if destabilises(problem, robust) else robust


def destabilises(problem: Problem, system: Realization) -> bool:
    """Whether the loop is known to be unstable with this model, and not so with the source."""
    other, plant = problem.weights.loop_system, problem.plant
    if other is None:
        return False
    model = problem.timebase.from_continuous(system)
    if _closes_stably(model if plant.kept is None else plant.kept.plus(model), other, problem):
        return False
    return plant.source.dense is None or _closes_stably(plant.source.dense, other, problem)


def _closes_stably(system: Realization, other: Realization, problem: Problem) -> bool:
    closed, discrete = close_loop(system, other), problem.timebase.discrete
    if closed is None:
        return False
    return bool(np.all(clearance(closed_loop_poles(closed.A, discrete=discrete), discrete) > 0))


def _error_product(problem: Problem, target: Target, system: Realization) -> float:
    assert problem.weights.loop is not None
    omega = problem.omega(target.frequencies)
    with np.errstate(all="ignore"):
        G, K = target.values + problem.plant.kept_response(omega), problem.weights.loop(omega)
        rows = np.flatnonzero(np.isfinite(G + K.mT).all(axis=(1, 2)))
        target, G, K = target[rows], G[rows], K[rows]
        pairs = zip(closed_loops(G, K), closed_loops(G + target.misfit(system), K), strict=True)
        plain = replace(target, weighting=Weighting.uniform(len(target)))
        return float(np.prod([plain.norm(full - reduced) for full, reduced in pairs]))
