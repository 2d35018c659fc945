"""Solving variations of the problem, and the rules that choose between their models.

Each rule is a function from the best candidate so far to the best one after it.
"""

from dataclasses import replace
from typing import Protocol

import numpy as np

from mor_fit.common.arrays import ComplexArray
from mor_fit.lti.feedback import close_loop
from mor_fit.lti.schur import decouple, diagonal_poles, schur_form, with_repeated_pole
from mor_fit.lti.split import is_stable
from mor_fit.lti.state_space import Realization
from mor_fit.optimize.objective import EXACT
from mor_fit.optimize.truncation import feasible
from mor_fit.pipeline.fit import HighOrderFit
from mor_fit.pipeline.optimization import Candidate
from mor_fit.pipeline.order import fewest, truncations_for
from mor_fit.pipeline.problem import Problem, list_poles
from mor_fit.pipeline.weights import Aim, Weights, closed_loops

_COST_OF_STABILITY = 10  # times the error: a stable model that is this much worse is given up
_OPTIMISING_GAIN = 3  # optimising lowers a truncation's error up to about this many times
_FEW_UNSTABLE = 6  # poles, or a quarter of the states: no real plant has more
_TOLERABLE = 0.05  # a stable model with this relative error is not given up for many such poles
_COST_OF_NO_FEEDTHROUGH = 3  # times the error. A D that only centres the error gains up to 2.
_AS_GOOD = 1.5  # errors within this factor are alike, since each is only a local minimum
_FAR_BELOW = 0.01  # of the lowest sample: poles under this look like integrators


class Steps(Protocol):
    """The steps up to an optimised model, which remember their work."""

    def fit(self, problem: Problem) -> HighOrderFit: ...

    def solve(self, problem: Problem, starts: list[Realization]) -> Candidate: ...


def best_candidate(problem: Problem, steps: Steps, starts: list[Realization]) -> Candidate:
    """The model of the part to reduce. `starts` are further models to optimise from."""
    plain_models = _plain_models(problem, steps)
    starts = [*starts, *plain_models]
    candidate = _stable_unless_costly(problem, steps, starts)
    candidate = _feedthrough_if_shown(candidate, problem, steps, starts)
    return _best_in_loop(candidate, steps, plain_models)


def _plain_models(problem: Problem, steps: Steps) -> list[Realization]:
    """The reduction without `weight`, `loop` and `band`, in a list, if that is another one.

    Optimising finds only a local minimum. Starting from this model too ensures that saying what
    matters never makes that worse.
    """
    plain = replace(problem, weights=Weights())
    if problem.samples is None and problem.parts.stable and problem.parts.poles is not None:
        plain = plain if problem.source.improper else replace(plain, band=(0, problem.timebase.top))
    if not _is_best_of_order(problem) or (plain.weights, plain.band) == (
        problem.weights,
        problem.band,
    ):
        return []
    return [_stable_unless_costly(plain, steps, []).system]


def _is_best_of_order(problem: Problem) -> bool:
    """Whether the best model of one order is wanted, so that others of that order can compete."""
    return problem.refine and problem.effective_tol is None and problem.most_states > 0


# Stability


def _stable_unless_costly(problem: Problem, steps: Steps, starts: list[Realization]) -> Candidate:
    """A stable model, unless one with a few unstable poles is ten times better."""
    if problem.stable is False:
        return steps.solve(problem, starts)
    stable = steps.solve(problem, starts)
    size = stable.objective.size
    if problem.parts.stable or stable.error <= EXACT * size:
        return stable
    unconstrained = replace(problem, stable=False)
    if _may_gain_by_instability(stable, unconstrained, steps):
        free = steps.solve(unconstrained, starts)
        if _is_credible(free.system, stable) and stable.error > _COST_OF_STABILITY * free.error:
            stable = min(stable, _with_exact_integrators(free, stable), key=_error)
            if stable.error > max(_COST_OF_STABILITY * free.error, EXACT * size):
                return _warned_of_instability(stable, free)
    if problem.parts.stable is False:
        return stable.with_warning(
            "The source is unstable, and stable=True dropped its unstable poles: the error is "
            f"{stable.error / size:.2g}, and a controller designed on this model need not "
            "stabilise the source. Leave stable out to keep those poles."
        )
    return stable


def _may_gain_by_instability(stable: Candidate, unconstrained: Problem, steps: Steps) -> bool:
    """Whether free poles could be so much better, judged without optimising."""
    states, searching = stable.states, unconstrained.effective_tol is not None
    from_high_order = unconstrained.refine or searching
    if from_high_order and not steps.fit(stable.problem).found_unstable_poles:
        return False
    fit = steps.fit(unconstrained)
    needed = stable.error / _COST_OF_STABILITY
    if from_high_order and fit.error >= 2 * needed:
        return False
    if searching:
        # A tolerable stable model is not given up for a much larger one.
        tolerable = stable.error < _TOLERABLE * stable.objective.size
        most = states + states // 2 + _FEW_UNSTABLE if tolerable else unconstrained.most_states
        most = min(most, fit.truncations.system.order)
        if fit.truncations.error(most) > _OPTIMISING_GAIN * needed:
            return False
        states = fewest(lambda r: fit.truncations.error(r) < needed, 0, most)
    truncations = truncations_for(unconstrained, fit, states)
    return (
        _is_credible(truncations.best(states), stable) and truncations.error(states) < stable.error
    )


def _is_credible(system: Realization, stable: Candidate) -> bool:
    """Whether the system is unstable as a plant might be.

    Samples that are not quite causal, such as a solver's interpolated sweep, are also fitted better
    with unstable poles, but with very many of them.
    """
    unstable = len(_unstable_poles(system))
    many = unstable > max(_FEW_UNSTABLE, system.order / 4) and system.order > stable.states
    return unstable > 0 and not (many and stable.error < _TOLERABLE * stable.objective.size)


def _with_exact_integrators(free: Candidate, stable: Candidate) -> Candidate:
    """`free` made stable, with the poles far below the samples gathered into one repeated pole.

    Rounding scatters a repeated integrator to both sides of the axis. Mirroring the unstable
    members changes the response by their distance from 0, and gathering them by far less.
    """
    objective, schur = stable.objective, schur_form(free.system)
    others, slow = decouple(schur, np.abs(diagonal_poles(schur.A)) > _FAR_BELOW * objective.span[0])
    if slow.order == 0:
        return stable
    gathered = with_repeated_pole(slow, objective.allowed_poles(np.zeros(1, complex))[0].real)
    return replace(stable, system=feasible(others.plus(gathered), free.states, objective))


def _warned_of_instability(stable: Candidate, free: Candidate) -> Candidate:
    """The stable model if the caller insists, else the unstable one, with the reason."""
    problem, poles = stable.problem, _unstable_poles(free.system)
    errors = [candidate.error / stable.objective.size for candidate in (stable, free)]
    listed = list_poles((1 + poles) / (1 - poles) if problem.timebase.discrete else poles)
    # Conjugating a stable system's response mirrors all its poles.
    convention = (
        " If the samples follow the convention exp(-j omega t), conjugate them first."
        if 2 * len(poles) > free.states and problem.source.dense is None
        else ""
    )
    if problem.stable:
        return stable.with_warning(
            f"Enforcing stability raised the error from {errors[1]:.2g}, with unstable poles at "
            f"{listed}. The stable model's error is {errors[0]:.2g}.{convention}"
        )
    return free.with_warning(
        f"The model is unstable, because a stable one has an error of {errors[0]:.2g}, against "
        f"{errors[1]:.2g} with unstable poles at {listed}.{convention} Use stable=True to insist "
        "on stability, or stable=False to accept this."
    )


def _unstable_poles(system: Realization) -> ComplexArray:
    poles = np.linalg.eigvals(system.A).astype(complex)
    return poles[poles.real >= 0]


# The feedthrough


def _feedthrough_if_shown(
    zero: Candidate, problem: Problem, steps: Steps, starts: list[Realization]
) -> Candidate:
    """The model with a free D in place of a guessed zero, if the samples show that there is one.

    They do if D gains much, and no less than a further state would. Otherwise it only stands in
    for poles above the band, and would give a strictly proper plant an algebraic loop.
    """
    size, searching = zero.objective.size, problem.effective_tol is not None
    if not problem.feedthrough_is_guess or (zero.error <= EXACT * size and not searching):
        return zero
    unpinned = replace(problem, feedthrough=None, feedthrough_is_guess=False)
    if not _may_gain_by_feedthrough(zero, unpinned, steps):
        return zero
    free = _stable_unless_costly(unpinned, steps, starts)
    if free.states < problem.least_states:
        return zero

    def error_without(states: int) -> float:
        if states == zero.states:
            return zero.error
        return _stable_unless_costly(problem.with_states(states), steps, []).error

    gains_much = error_without(free.states) > _COST_OF_NO_FEEDTHROUGH * max(
        free.error, EXACT * size
    )
    if gains_much and free.error <= max(_AS_GOOD * error_without(free.states + 1), EXACT * size):
        return free
    return zero


def _may_gain_by_feedthrough(zero: Candidate, unpinned: Problem, steps: Steps) -> bool:
    """Whether a free D could save a state or lower the error so much, judged without optimising."""
    needed = {zero.states: zero.error / _COST_OF_NO_FEEDTHROUGH}
    if unpinned.effective_tol is not None and zero.states:
        needed[zero.states - 1] = max(zero.error, unpinned.effective_tol * zero.objective.size)
    variations = [unpinned]
    if unpinned.stable is None and steps.fit(zero.problem).found_unstable_poles:
        variations.append(replace(unpinned, stable=False))
    return any(
        truncations_for(variation, steps.fit(variation), states).error(states) < 2 * error
        for variation in variations
        for states, error in needed.items()
    )


# The closed loop


def _best_in_loop(candidate: Candidate, steps: Steps, plain_models: list[Realization]) -> Candidate:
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
        return _stable_unless_costly(aimed, steps, [candidate.system]).system

    systems = [
        candidate.system,
        *(other for other in plain_models if other.order == candidate.states),
    ]
    if _is_best_of_order(problem) and problem.weights.is_loop_alone:
        systems.append(aimed_at("tracking"))
        systems.sort(key=lambda system: _closed_loop_error(system, candidate))
    if _is_best_of_order(problem) and all(_destabilises(system, problem) for system in systems):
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
    return not closes_stably(model) and (dense is None or closes_stably(dense))


def _closed_loop_error(system: Realization, candidate: Candidate) -> float:
    """The product of the errors in the loop's two responses, which has no units to choose."""
    problem, objective = candidate.problem, candidate.objective
    assert problem.weights.loop is not None
    omega = problem.timebase.unwarp(objective.frequencies)
    with np.errstate(all="ignore"):
        G, K = objective.values + problem.parts.kept_response(omega), problem.weights.loop(omega)
        rows = np.flatnonzero(np.isfinite(G + K.mT).all(axis=(1, 2)))
        objective, G, K = objective[rows], G[rows], K[rows]
        pairs = zip(closed_loops(G, K), closed_loops(G + objective.misfit(system), K), strict=True)
        return float(np.prod([objective.norm(full - reduced) for full, reduced in pairs]))


def _error(candidate: Candidate) -> float:
    return candidate.error
