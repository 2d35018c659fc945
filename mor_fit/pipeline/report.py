"""From a solution to the `Reduction` that the caller gets, with a warning where it is doubtful."""

from typing import Any

import control
import numpy as np

from mor_fit.common.arrays import ComplexArray
from mor_fit.common.labels import reduced_name
from mor_fit.comparison import response_dataset
from mor_fit.exceptions import warn
from mor_fit.lti.state_space import Realization, Resolvent
from mor_fit.optimize.pins import pinned
from mor_fit.optimize.resonances import sparsely_sampled
from mor_fit.optimize.stability import is_stable
from mor_fit.optimize.target import ROUNDING, Target
from mor_fit.pipeline.noise import looks_delayed
from mor_fit.pipeline.options import Goal
from mor_fit.pipeline.problem import Problem
from mor_fit.pipeline.solver import Solution
from mor_fit.pipeline.verification import Verdict, verify, worst_deviation
from mor_fit.result import Reduction
from mor_fit.sources.samples import Samples

_NOT_NOISE = 0.5  # samples that are this much noise have no model in them
_WORSE_THAN_NOTHING = 1.01
_REPRODUCED = 1e-8  # at each frequency: a model this close to the source can stand in for it
_DOUBTFUL = 1e-2  # an unexpected relative error that would show in a Bode plot
_NEGLIGIBLE = 1e-4  # an unexpected relative error under this is reported without a warning


def assemble(
    problem: Problem,
    goal: Goal,
    solution: Solution,
    judged: Target,
    samples: Samples | None,
    record: dict[str, Any],
) -> Reduction:
    """The error is measured on the very matrices that are returned."""
    plant, source = problem.plant, problem.plant.source
    system = _in_timebase(solution.system, problem, judged)
    omega = problem.omega(judged.frequencies) if samples is None else samples.omega
    reduced = Resolvent(system)(problem.timebase.points(omega))
    if plant.kept is not None:
        system = plant.kept.plus(system)
    copied = record["refine"] and _source_is_better(problem, goal, system, judged, reduced)
    if copied:
        system, reduced = plant.whole, judged.values
    absolute = judged.norm(reduced - judged.values)
    error = absolute / judged.size if judged.size else (np.inf if absolute else 0.0)
    verdict = verify(problem, system, judged, reduced - judged.values)
    if copied and verdict.rounding.relative <= _DOUBTFUL:  # a copy shares the source's rounding
        verdict = Verdict(verdict.error)
    _warn_of_verdict(verdict, error)
    if copied and verdict.error.relative <= _NEGLIGIBLE:
        _warn_of_lost_valley(problem, system)
    worst = max(verdict.error, verdict.rounding, key=lambda finding: finding.relative)
    if worst.relative > error:
        error, absolute = worst.relative, worst.relative * judged.size or worst.absolute

    with np.errstate(invalid="ignore"):
        kept = plant.kept_response(omega)
        reference, reduced = judged.values + kept, reduced + kept
    shown = np.isfinite(omega) & np.isfinite(reference).all(axis=(1, 2))
    shown[1:] &= omega[1:] > omega[:-1]
    if samples is None:
        omega = np.clip(omega, *problem.band)
    labels: dict[str, Any] = {"inputs": source.inputs, "outputs": source.outputs}
    labels["dt"] = problem.timebase.dt
    own = labels | {"dt": None} if source.any_timebase else labels
    name = reduced_name(source.name) if source.name else None
    return Reduction(
        system=control.StateSpace(*system, **own, name=name, remove_useless_states=False),
        response=response_dataset(
            omega[shown], reference[shown], reduced[shown], **labels, sampled=samples is not None
        ),
        method=solution.method,
        absolute_error=float(absolute),
        error=float(error),
        hankel_values=np.append(np.full(plant.kept_states, np.inf), solution.hankel_values),
        evaluations=plant.rest.evaluations,
        options=record,
    )


def _source_is_better(
    problem: Problem, goal: Goal, fitted: Realization, judged: Target, reduced: ComplexArray
) -> bool:
    """Whether to return a dense model itself, because the order allows all of its states.

    A fit is right beside the peak only. The source is right in the valleys too.
    """
    plant, source = problem.plant, problem.plant.source
    if problem.fixed or not plant.stable or plant.poles is None:
        return False
    if problem.feedthrough is not None and not np.all(problem.feedthrough == source.feedthrough):
        return False
    states = source.split.stable.order
    if states > goal.order or fitted.order >= states + plant.kept_states:
        return states <= goal.order
    if goal.tol is not None:
        return judged.norm(reduced - judged.values) > max(goal.tol, ROUNDING) * judged.size
    return worst_deviation(problem, fitted).relative > _REPRODUCED


def _warn_of_lost_valley(problem: Problem, system: Realization) -> None:
    if (worst := worst_deviation(problem, system)).relative > _DOUBTFUL:
        warn(
            f"At {worst.omega:.3g} rad/s the model is off by {worst.relative:.2g} of the source's "
            "gain there, although it has all the states. That gain is too far under the peak for "
            "a state-space model to hold. Leave out dynamics that lie far above your band."
        )


def _warn_of_verdict(verdict: Verdict, error: float) -> None:
    found, rounding = verdict.error, verdict.rounding
    if rounding.relative > max(error, _DOUBTFUL):
        warn(
            f"Rounding the source's own numbers changes its response by {rounding.relative:.2g} of "
            f"its peak at {rounding.omega:.3g} rad/s, and the reported error includes that. Build "
            "the source as a StateSpace from its factors, or with a longer sampling period."
        )
    if found.relative > max(2 * error, 10 * rounding.relative, _NEGLIGIBLE):
        warn(
            f"Solving the source's own equations at {found.omega:.3g} rad/s shows an error of "
            f"{found.relative:.2g}, where {error:.2g} was expected. The reported error includes "
            "it. The source is badly scaled: rescale its states, or give it as a callable."
        )


def warn_of_doubts(
    result: Reduction, problem: Problem, goal: Goal, solution: Solution, fixed: bool
) -> None:
    noise_is_fine = solution.at_noise and goal.settles_for_noise and result.error < _NOT_NOISE
    if goal.tol is not None and result.error > max(goal.tol, ROUNDING) and not noise_is_fine:
        warn(
            f"The tolerance {goal.tol:.3g} was missed: the error is {result.error:.3g} with "
            f"{result.order} states. {_likely_cause(solution, goal)}"
        )
    elif result.error > _NOT_NOISE and looks_delayed(solution.target.values):
        warn(f"The error is {result.error:.3g}. {_likely_cause(solution, goal)}")
    elif result.error > _WORSE_THAN_NOTHING:
        warn(
            f"The error is {result.error:.3g}, so the model is further from the source than a "
            "gain of zero is. Allow more states, narrow the band, or drop a constraint."
        )
    if fixed and (where := sparsely_sampled(solution.system, solution.target)).size:
        listed = ", ".join(f"{omega:.5g}" for omega in problem.omega(where)[:6])
        warn(
            f"The samples are too sparse near {listed} rad/s: the model has a resonance there "
            "that one sample touches at most, so its height is a guess. Add samples round it."
        )


def _likely_cause(solution: Solution, goal: Goal) -> str:
    if looks_delayed(solution.target.values):
        return (
            "A long delay is the likely cause: it takes about two states for each turn of the "
            "phase. Take the delay out and model it apart, or narrow the band."
        )
    if solution.at_noise:
        return "That is the noise in the samples, which more states would only copy."
    if solution.system.order >= goal.order:
        return "The order is at its limit: allow a higher order, or narrow the band."
    return "More states brought nothing: loosen tol, narrow the band, or try another method."


def _in_timebase(system: Realization, problem: Problem, judged: Target) -> Realization:
    """The model in the source's timebase, with rounding kept from its stability and its pins."""
    converted = problem.timebase.from_continuous(system)
    if problem.timebase.discrete and system.order and is_stable(system):
        radius = np.abs(np.linalg.eigvals(converted.A)).max()
        converted = converted._replace(A=converted.A * min(1, (1 - 1e-14) / max(radius, 0.5)))
    if problem.timebase.discrete:
        pins = tuple(pin._replace(point=np.inf if pin.point else 1.0) for pin in problem.pins)
        converted = pinned(converted, pins)
    if problem.pins:
        return converted
    rounding = 0.1 * ROUNDING * np.abs(judged.values).min(axis=0)
    return converted._replace(D=np.where(np.abs(converted.D) <= rounding, 0, converted.D))
