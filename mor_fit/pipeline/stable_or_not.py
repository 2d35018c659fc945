"""Choosing between a stable model and one with free poles, and saying what the choice cost."""

import numpy as np

from mor_fit.pipeline.close_fit import CloseFitter
from mor_fit.pipeline.options import Goal, Options
from mor_fit.pipeline.plant import list_poles
from mor_fit.pipeline.problem import Problem
from mor_fit.pipeline.references import Reference
from mor_fit.pipeline.solver import Solution, Solver
from mor_fit.progress import Progress
from mor_fit.realization.stability import is_stable

_DEAR = 10  # how many times the error stability may cost
_NO_MATTER = 1e-9  # a stable model this accurate needs no rival
_WORKING_SAMPLES = 4000


def solve(
    problem: Problem, reference: Reference, goal: Goal, options: Options, bar: Progress
) -> tuple[Solution, str | None]:
    """The model, and a warning about its stability if it needs one."""
    whole = reference.target()
    working = whole.thinned(max(_WORKING_SAMPLES, 20 * goal.order))
    fitter = CloseFitter(working, options.methods, goal, bar)
    stable, free = (
        Solver(reference, whole, fitter, options.refine, side) for side in (True, False)
    )
    if options.stable is False:
        return free.solve(), None
    solution = stable.solve()
    if problem.plant.stable or solution.error <= _NO_MATTER * whole.size:
        return solution, None
    rival = free.solve() if _is_promising(free, solution) else None
    if rival is None or is_stable(rival.system) or solution.error <= _DEAR * rival.error:
        if problem.plant.stable is False:
            return solution, _forced(solution, whole.size)
        return solution, None
    costs = (
        f"{solution.error / whole.size:.2g}, against {rival.error / whole.size:.2g} with unstable "
        f"poles at {_unstable_poles(rival, problem)}"
    )
    if options.stable:
        return solution, f"Stability was bought dearly: the stable model's error is {costs}."
    return rival, (
        f"The model is unstable, because a stable one has an error of {costs}. "
        "Use stable=True to insist on stability, or stable=False to accept this."
    )


def _is_promising(free: Solver, solution: Solution) -> bool:
    """Whether free poles could be so much better, judged without optimising."""
    order = solution.system.order
    if free.refine and not (
        free.fitter.found_unstable_poles and _DEAR * free.close.error < 2 * solution.error
    ):
        return False
    cuts = free.cuts(order)
    return not is_stable(cuts.best(order)) and cuts.error(order) < solution.error


def _forced(solution: Solution, size: float) -> str:
    return (
        "The source is unstable, and stable=True dropped its unstable poles: the error is "
        f"{solution.error / size:.2g}, and a controller designed on this model need not stabilise "
        "the source. Leave stable out to keep those poles."
    )


def _unstable_poles(solution: Solution, problem: Problem) -> str:
    poles = np.linalg.eigvals(solution.system.A).astype(complex)
    poles = poles[poles.real >= 0]
    return list_poles((1 + poles) / (1 - poles) if problem.timebase.discrete else poles)
