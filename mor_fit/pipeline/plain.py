"""The reduction without `weight`, `loop` and `band`, as a start for the one with them.

Optimising finds only a local minimum. Starting from the plain model too is what ensures that
saying what matters never makes that worse.
"""

from dataclasses import replace

from mor_fit.exceptions import muted
from mor_fit.pipeline import posing
from mor_fit.pipeline.options import Goal, Options
from mor_fit.pipeline.problem import Problem
from mor_fit.pipeline.stable_or_not import solve
from mor_fit.progress import Progress
from mor_fit.rational.state_space import Realization
from mor_fit.sampling.samples import Samples
from mor_fit.weights import Weights


def plain_model(
    problem: Problem, samples: Samples | None, goal: Goal, options: Options, bar: Progress
) -> Realization | None:
    """None where there is no such reduction, or it is the one that was asked for."""
    if not options.refine or not goal.exact_order:
        return None
    plain = replace(problem, weights=Weights())
    source = problem.plant.rest
    if samples is None and problem.plant.stable and not source.improper and source.resolvent:
        plain = replace(plain, band=(0.0, problem.timebase.top))
    if problem.weights == plain.weights and problem.band == plain.band:
        return None
    with muted():
        reference = posing.sample(plain, samples, goal)
        return solve(plain, reference, goal, options, bar)[0].system
