"""`loop=`: choosing the model that does best with the loop closed."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mor_fit.lti.delay import with_close_delay
from mor_fit.lti.feedback import close_loop
from mor_fit.lti.split import is_stable
from mor_fit.lti.state_space import Realization
from mor_fit.pipeline.optimization import Candidate
from mor_fit.pipeline.problem import Problem
from mor_fit.pipeline.weights import Aim, closed_loops

# The model that solves a problem, for which further models are starts.
Solve = Callable[[Problem, list[Realization]], Candidate]


def best_in_loop(candidate: Candidate, solve: Solve, plain_models: list[Realization]) -> Candidate:
    """For `loop=`, the model that does best with the loop closed.

    Weights describe the closed loop only to first order, and must trade its two responses against
    each other. So models are found under several weightings. The first one that keeps the loop
    stable wins, in the order of their closed-loop errors.
    """
    problem = candidate.problem
    if problem.weights.loop is None:
        return candidate

    def aimed_at(aim: Aim) -> Realization:
        aimed = replace(problem, weights=replace(problem.weights, aim=aim))
        return solve(aimed, [candidate.system]).system

    systems = [
        candidate.system,
        *(other for other in plain_models if other.order == candidate.states),
    ]
    if problem.wants_best_of_order and problem.weights.is_loop_alone:
        systems.append(aimed_at("tracking"))
        systems.sort(key=lambda system: _closed_loop_error(system, candidate))
    if problem.wants_best_of_order and all(_destabilises(system, problem) for system in systems):
        systems.append(aimed_at("stability"))
    for system in systems:
        if not _destabilises(system, problem):
            return replace(candidate, system=system)
    return replace(candidate, system=systems[0]).with_warning(
        "The loop is unstable with the reduced model in place of the source. If it is stable with "
        "the source, ask for more states or a smaller tol."
    )


def _destabilises(system: Realization, problem: Problem) -> bool:
    """Whether the loop is known to be unstable with this model, and not so with the source."""
    other, dense = problem.weights.loop_system, problem.source.dense
    if other is None:
        return False

    def closes_stably(plant: Realization) -> bool:
        closed = close_loop(plant, other)
        return closed is not None and is_stable(closed.A, discrete=problem.timebase.discrete)

    model = problem.parts.with_kept(problem.timebase.from_continuous(system))
    if problem.delay is not None:
        return not closes_stably(with_close_delay(model, problem.delay, problem.timebase))
    return not closes_stably(model) and (dense is None or closes_stably(dense))


def _closed_loop_error(system: Realization, candidate: Candidate) -> float:
    """The product of the errors in the loop's two responses, which has no units to choose."""
    problem, objective = candidate.problem, candidate.objective
    assert problem.weights.loop is not None
    omega = problem.timebase.unwarp(objective.frequencies)
    with np.errstate(all="ignore"):
        G, K = problem.whole_response(omega, objective.values), problem.weights.loop(omega)
        rows = np.flatnonzero(np.isfinite(G + K.mT).all(axis=(1, 2)))
        objective, G, K = objective[rows], G[rows], K[rows]
        model = problem.whole_response(omega[rows], objective.values + objective.misfit(system))
        pairs = zip(closed_loops(G, K), closed_loops(model, K), strict=True)
        return float(np.prod([objective.norm(full - reduced) for full, reduced in pairs]))
