"""`loop=`: further starts for an error with many local minima, and a last check of stability."""

from collections.abc import Callable
from dataclasses import replace

from mor_fit.lti.feedback import close_loop
from mor_fit.lti.split import is_stable
from mor_fit.lti.state_space import Realization
from mor_fit.optimize.truncation import padded
from mor_fit.pipeline.optimization import Candidate, Steps, finish, optimize
from mor_fit.pipeline.problem import Problem

# The model that solves a problem, for which further models are starts.
Solve = Callable[[Problem, list[Realization]], Candidate]

# A lower order whose error is within this factor may overtake once it is optimised in full.
_CLOSE_BEHIND = 1.05
# A closed loop with this relative error is no small change of the full one, so starts that were
# balanced for small changes may all be poor.
_FAR_OFF = 0.3


def best_in_loop(candidate: Candidate, steps: Steps, solve: Solve) -> Candidate:
    """For `loop=`, the best of the candidate and of models grown from lower orders.

    `solve` made the candidate. A model that keeps the loop stable is preferred to a closer one.
    """
    if candidate.problem.weights.loop is None:
        return candidate
    if candidate.problem.wants_best_of_order:
        candidate = _grown_from_below(_or_cautious(candidate, steps), steps, solve)
    if not _destabilises(candidate):
        return candidate
    return candidate.with_warning(
        "The loop is unstable with the reduced model in place of the source. If it is stable with "
        "the source, ask for more states or a smaller tol."
    )


def no_worse_in_loop(candidate: Candidate, starts: list[Realization], steps: Steps) -> Candidate:
    """For `loop=`, the best of the candidate and of its own starts, judged between the samples."""
    if candidate.problem.weights.loop is None or not candidate.problem.wants_best_of_order:
        return candidate
    same = [_with_system(candidate, s, steps) for s in starts if s.order == candidate.states]
    return min([candidate, *same], key=_rank)


def _or_cautious(candidate: Candidate, steps: Steps) -> Candidate:
    """If the loop is unstable or far off, start again from the least threat to its stability."""
    if not _is_far_off(candidate):
        return candidate
    problem = candidate.problem.with_states(candidate.states)
    cautious = replace(problem, weights=replace(problem.weights, for_stability=True))
    return _better(candidate, steps.solve(cautious, [candidate.system]).system, steps)


def _grown_from_below(candidate: Candidate, steps: Steps, solve: Solve) -> Candidate:
    """Solve lower orders for as long as they keep up, and grow each order from those below it.

    States come in pairs, so the walk down ends only when two orders in a row have fallen behind.
    """
    ladder, behind = [candidate], 0
    for states in reversed(range(max(1, candidate.problem.least_states), candidate.states)):
        problem, best = candidate.problem.with_states(states), min(ladder, key=_rank)
        aim, behind = _CLOSE_BEHIND * best.error, behind + 1
        if not _is_far_off(best):  # a rough model then tells whether this order is worth solving
            fit = steps.fit(problem)
            rough = optimize(fit.truncate(states, []), fit, steps.sampler(problem), aim)
        if _is_far_off(best) or rough.error < aim:
            lower = _or_cautious(solve(problem, []), steps)
            if _rank(lower) < (_destabilises(best), aim):
                ladder, behind = [*ladder, lower], 0
        if behind == 2:
            break
    best = ladder.pop()
    for larger in reversed(ladder):
        best = _better(larger, best.system, steps)
    return best


def _better(candidate: Candidate, start: Realization, steps: Steps) -> Candidate:
    """The best of the candidate, another start, and what optimising makes of that."""
    problem = candidate.problem.with_states(candidate.states)
    fit, sampler = steps.fit(problem), steps.sampler(problem)
    start = padded(start, candidate.states, fit.objective)
    optimised = finish(optimize([start], fit, sampler), fit, sampler, 0.0).system
    others = [_with_system(candidate, system, steps) for system in (optimised, start)]
    return min([candidate, *others], key=_rank)


def _with_system(candidate: Candidate, system: Realization, steps: Steps) -> Candidate:
    """Another model in the candidate's place, on samples that show its own peaks."""
    problem = candidate.problem
    objective = steps.sampler(problem).add_samples(system, steps.fit(problem).all_samples)
    return replace(candidate, system=system, objective=objective)


def _is_far_off(candidate: Candidate) -> bool:
    return _rank(candidate) > (False, _FAR_OFF * candidate.objective.size)


def _rank(candidate: Candidate) -> tuple[bool, float]:
    return _destabilises(candidate), candidate.error


def _destabilises(candidate: Candidate) -> bool:
    """Whether the loop is known to be unstable with this model, and not so with the source."""
    problem = candidate.problem
    other, dense = problem.weights.loop_system, problem.source.dense
    if other is None:
        return False

    def stable(closed: Realization | None) -> bool:
        return closed is not None and is_stable(closed.A, discrete=problem.timebase.discrete)

    if stable(problem.closed_with(candidate.system)):
        return False
    return dense is None or problem.delay is not None or stable(close_loop(dense, other))
