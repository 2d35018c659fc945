"""Choosing the order: the caller's, or the lowest that reaches a tolerance or the noise."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np

from mor_fit.optimize.objective import EXACT, ROUNDING
from mor_fit.optimize.truncation import Truncations
from mor_fit.pipeline import noise
from mor_fit.pipeline.fit import HOPELESS, HighOrderFit
from mor_fit.pipeline.optimization import Candidate, Stop, as_candidate
from mor_fit.pipeline.problem import Problem
from mor_fit.pipeline.sampler import Sampler

# The model of so many states. Given an error to aim at, it is optimised only that far.
Model = Callable[[int, float | None], Candidate]

_MARGIN = 0.99  # of a tolerance, which leaves room for what the final, finer grid finds
_NEARLY_EXACT = 1e-6  # optimising takes a truncation with this error down to rounding
_NEAR_NOISE = 1.4  # accept an RMS error up to this many times the noise level, if it is white


def choose_order(fit: HighOrderFit, sampler: Sampler, model: Model) -> tuple[Candidate, float]:
    """The model with the right number of states, and the error that it is allowed."""
    problem, size = sampler.problem, fit.objective.size
    if problem.effective_tol is None:
        return _fewer_if_exact(problem, fit, model) or (model(problem.most_states, None), 0.0)

    wanted = max(problem.effective_tol, ROUNDING) * size
    # A tolerance of the caller's is pursued beyond a plateau, unless that is noise.
    settle = fit.reached_noise or problem.tol is None
    if fit.plateau is not None and settle and fit.error > wanted / _NEAR_NOISE:
        return _down_to_plateau(problem, fit, model, fit.plateau, wanted), 0.0
    if problem.refine and fit.plateau is None and fit.error > HOPELESS * size:
        # Optimising so large a model would take long, and would not bring the tolerance in reach.
        return replace(
            as_candidate(fit.truncations.best(problem.most_states), fit, sampler),
            stop=Stop.HOPELESS,
        ), 0.0
    reachable = wanted if fit.error < wanted else 1.1 * fit.error
    found = _within(problem, fit, model, _MARGIN * reachable)
    stop = Stop.ACCURATE if found.error <= wanted else _why_no_more(problem, found)
    return replace(found, stop=stop), _MARGIN * wanted


def fewest(accepts: Callable[[int], bool], low: int, high: int, guess: int | None = None) -> int:
    """The least order from `low` to `high` that is accepted, or else `high`.

    From `guess`, or from `low`, the steps double until the answer is bracketed, and then halve.
    States come in pairs, so an odd order can fail above an even one that passes: the order two
    below the answer is tried as well.
    """
    accepts = cache(accepts)
    passed, step = low if guess is None else guess, 1
    if accepts(passed):
        while passed - step >= low and accepts(passed - step):
            passed, step = passed - step, 2 * step
        failed = max(low - 1, passed - step)
    else:
        failed = passed
        while (passed := min(high, failed + step)) < high and not accepts(passed):
            failed, step = passed, 2 * step
    while passed - failed > 1:
        middle = (failed + passed) // 2
        failed, passed = (failed, middle) if accepts(middle) else (middle, passed)
    if passed - 2 >= low and accepts(passed - 2):
        return fewest(accepts, low, high, passed - 2)
    return passed


def truncations_for(problem: Problem, fit: HighOrderFit, states: int) -> Truncations:
    """What a model of that many states is taken from, before any optimising."""
    return fit.truncations if problem.refine else fit.alone(problem.methods[0], states)


def _fewer_if_exact(
    problem: Problem, fit: HighOrderFit, model: Model
) -> tuple[Candidate, float] | None:
    """The model with the fewest states that reproduces the source to rounding, if one does."""
    states, size = problem.most_states, fit.objective.size
    truncations = truncations_for(problem, fit, states)
    reached = fit.error if problem.refine else truncations.error(states)
    if reached > EXACT * size or truncations.error(states) > _NEARLY_EXACT * size:
        return None
    level = float(np.clip(10 * reached, ROUNDING * size, EXACT * size))
    if problem.refine:
        found = _within(problem, fit, model, level)
    else:
        least = fewest(lambda r: truncations.error(r) <= level, problem.least_states, states)
        found = replace(model(states, None), system=truncations.best(least))
    exact = found.error <= level or not problem.refine
    return (replace(found, stop=Stop.ACCURATE), level) if exact else None


def _within(problem: Problem, fit: HighOrderFit, model: Model, wanted: float) -> Candidate:
    """Truncation alone guesses the order cheaply. Optimising then lowers it."""
    (low, high), objective = _range(problem, fit), fit.objective
    if objective.is_plain and objective.peak and objective.stable:
        # No model of r states has a peak error under the Hankel value r + 1.
        values = objective.weighting.entries.flat[0] * fit.truncations.balanced.values
        low = int(np.clip(np.sum(values > wanted + fit.error), low, high))
    at = cache(lambda states: model(states, wanted))
    guess = fewest(lambda r: truncations_for(problem, fit, r).error(r) <= wanted, low, high)
    return at(
        fewest(lambda r: at(r).error <= wanted, low if problem.refine else guess, high, guess)
    )


def _down_to_plateau(
    problem: Problem, fit: HighOrderFit, model: Model, level: float, wanted: float
) -> Candidate:
    """The fewest states whose least-squares error is near `level`, where the fit stalled."""
    (low, high), objective = _range(problem, fit), fit.objective
    at, squares = cache(lambda states: model(states, 0.0)), objective.as_squares()

    def is_near(states: int) -> bool:
        truncated = truncations_for(problem, fit, states).best(states)
        return squares.error(truncated) <= _NEAR_NOISE * level

    def explains(states: int) -> bool:
        misfit = objective.misfit(at(states).system)
        error = noise.unbiased_error(misfit, objective, states * sum(objective.shape))
        white = error <= _NEAR_NOISE * level and noise.is_white(misfit, objective)
        return white or error <= level or at(states).error <= wanted

    found = at(fewest(explains, low, high, guess=fewest(is_near, low, high)))
    at_noise = fit.reached_noise and explains(found.states)
    return replace(found, stop=Stop.NOISE if at_noise else _why_no_more(problem, found))


def _range(problem: Problem, fit: HighOrderFit) -> tuple[int, int]:
    low = problem.least_states
    return low, max(low, min(problem.most_states, fit.truncations.system.order))


def _why_no_more(problem: Problem, candidate: Candidate) -> Stop:
    return Stop.ORDER if candidate.states >= problem.most_states else Stop.STALLED
