"""Choosing between a stable model and one with free poles, and saying what the choice cost."""

import numpy as np

from mor_fit.common.progress import Progress
from mor_fit.lti.state_space import Realization
from mor_fit.optimize.stability import is_stable
from mor_fit.pipeline import orders
from mor_fit.pipeline.close_fit import CloseFitter
from mor_fit.pipeline.options import Goal, Options
from mor_fit.pipeline.plant import list_poles
from mor_fit.pipeline.problem import Problem
from mor_fit.pipeline.references import Reference
from mor_fit.pipeline.solver import Solution, Solver

_DEAR = 10  # how many times the error stability may cost
NO_MATTER = 1e-9  # a model this accurate needs no rival
_FEW = 6
_TOLERABLE = 0.05
_WORKING_SAMPLES = 4000


def solve(
    problem: Problem,
    reference: Reference,
    goal: Goal,
    options: Options,
    bar: Progress,
    start: Realization | None = None,
) -> tuple[Solution, str | None]:
    """The model, and a warning about its stability if it needs one."""
    whole = reference.target()
    working = whole.thinned(max(_WORKING_SAMPLES, 20 * goal.order))
    fitter = CloseFitter(working, options.methods, goal, bar)
    stable_start = start if start is not None and is_stable(start) else None
    stable = Solver(reference, whole, fitter, options.refine, True, stable_start)
    free = Solver(reference, whole, fitter, options.refine, False, start)
    if options.stable is False:
        return free.solve(), None
    solution = stable.solve()
    if problem.plant.stable or solution.error <= NO_MATTER * whole.size:
        return solution, None
    rival = free.solve() if _is_promising(free, solution) else None
    if rival is None or not _is_convincing(rival, solution):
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
    searching = free.goal.tol is not None
    if (free.refine or searching) and not (
        free.fitter.found_unstable_poles and _DEAR * free.close.error < 2 * solution.error
    ):
        return False
    if searching:
        fit = free.close.cuts
        tolerable = solution.error < _TOLERABLE * solution.target.size
        most = min(fit.fit.order, order + order // 2 + _FEW if tolerable else free.goal.order)
        if _DEAR * fit.error(most) > 3 * solution.error:
            return False
        order = orders.fewest(lambda r: _DEAR * fit.error(r) < solution.error, 0, most)
    cuts = free.cuts(order)
    return _is_credible(cuts.best(order), solution) and cuts.error(order) < solution.error


def _is_convincing(rival: Solution, solution: Solution) -> bool:
    return _is_credible(rival.system, solution) and solution.error > _DEAR * rival.error


def _is_credible(system: Realization, stable: Solution) -> bool:
    """Whether the system is unstable as a plant might be.

    Samples that are not quite causal, such as a solver's interpolated sweep, are also fitted better
    with unstable poles, but by crowds of them, which a stable model has little need of.
    """
    unstable = int(np.sum(np.linalg.eigvals(system.A).real >= 0))
    crowd = unstable > max(_FEW, system.order / 4) and system.order > stable.system.order
    return unstable > 0 and not (crowd and stable.error < _TOLERABLE * stable.target.size)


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
