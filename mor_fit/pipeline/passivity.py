"""`passive=`: what it asks of the problem, and the passive model that replaces the free one."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from typing import Any, get_args

import numpy as np

from mor_fit.common.arrays import RealArray, largest_gain
from mor_fit.lti.passivity import PRINTED, Kind, Passivity
from mor_fit.lti.split import UNDAMPED
from mor_fit.lti.state_space import Realization, Resolvent
from mor_fit.optimize.objective import EXACT
from mor_fit.optimize.passivity import optimize_passive, strongest_modes
from mor_fit.optimize.truncation import well_conditioned
from mor_fit.pipeline.optimization import Candidate, Steps, Stop
from mor_fit.pipeline.order import fewest
from mor_fit.pipeline.problem import Problem, list_poles, poles_on_axis
from mor_fit.pipeline.sampler import Sampler
from mor_fit.sources.source import Source

_ROUNDING = 1e-14  # of a pinned value: a slack that is no further under 0 counts as 0
_WITHIN_NOISE = 2  # the RMS difference between G and Gᵀ, in deviations, of a reciprocal device
_SOLVED = 1e-6  # how far off a model's samples may be, at a very sharp resonance
_BESIDE = 1e-4  # of a pole's frequency: there its own residue rules the response
_AFFORDABLE = 1.1  # times the free model's error: no further start is tried for less
_RESAMPLINGS, _UNCHANGED = 2, 1.02  # rounds of new samples, while they raise the error this much
_MARGIN = 0.99  # of a tolerance, as in `order`


# The arguments


def passive_kind(passive: Any, source: Source, stable: bool | None, refine: bool) -> Kind | None:
    """The kind of passivity that the argument asks for, if it can be had."""
    choices = "'positive_real' for an impedance, an admittance or a collocated force to velocity, "
    choices += "or 'bounded_real' for scattering parameters"
    if passive is None or (isinstance(passive, bool | np.bool_) and not passive):
        return None
    if isinstance(passive, bool | np.bool_):
        if source.network is None:
            raise ValueError(
                f"passive=True needs the parameters of a whole network, and source does not say "
                f"that it has them. Use {choices}."
            )
        passive = "bounded_real" if source.network.kind == "S" else "positive_real"
    if not isinstance(passive, str) or passive not in get_args(Kind):
        raise ValueError(f"passive={passive!r} is unknown. Use {choices}.")
    if stable is False or not refine:
        option = "stable=False" if refine else "refine=False"
        raise ValueError(
            f"A passive model is stable and optimised, so {option} cannot be met. Leave it out."
        )
    return "positive_real" if passive == "positive_real" else "bounded_real"


def must_be_stabilised(source: Source, kind: Kind, band: tuple[float, float]) -> bool:
    """Whether a dense model's poles that are not stable must go. A lossless part may stay."""
    if source.dense is None or (kind == "positive_real" and _is_lossless(source)):
        return False
    if poles_on_axis(poles := source.split.kept_poles, source.timebase, band).size:
        raise ValueError(
            f"passive={kind!r} cannot be met: the source has undamped poles, at "
            f"{list_poles(poles)}, that no such model has or comes near. Give a band without "
            "them. For a structure, the outputs must be the velocities where the forces act."
        )
    return True


def with_passivity(problem: Problem, kind: Kind, own_feedthrough: bool) -> Problem:
    """The problem with that constraint. D is freed if it is our own choice and is in the way."""
    p, m = problem.source.shape
    if kind == "positive_real" and p != m:
        raise ValueError(
            f"passive='positive_real' needs an output for each input, but source is {p} x {m}. "
            "Keep the pairs whose product is a power."
        )
    if problem.delay is not None and (kind == "positive_real" or np.ptp(problem.delay)):
        raise ValueError(
            "passive cannot be met with this delay: only a bounded-real model stays passive with "
            "one, and only if all entries have the same. Leave delay out, and allow more states."
        )
    lossless = _constant_real_part(problem.source) if problem.parts.kept else 0.0
    passivity, D = Passivity(kind, lossless), problem.feedthrough

    def slack(value: RealArray) -> float:
        return float(passivity.slack(value[None])[0] / (np.abs(value + lossless).max() or 1))

    # In discrete time D is the mean round the circle, which has no slack only if the rest is zero.
    if D is not None and slack(D) < (EXACT if problem.timebase.discrete else -_ROUNDING):
        if not own_feedthrough:
            raise ValueError(
                f"No model with this feedthrough can be {_words(kind)}. Leave feedthrough out."
            )
        problem = replace(problem, feedthrough=None, feedthrough_is_guess=False)
    if problem.dc_gain is not None and slack(problem.dc_gain) < -_ROUNDING:
        rest = problem.parts.rest
        if problem.samples:
            allowed = PRINTED * np.abs(problem.samples.values).max()
        else:
            allowed = EXACT * np.nanmax(
                np.abs(rest.evaluate(np.geomspace(*rest.estimate_band(), 3)))
            )
        if passivity.slack(problem.dc_gain[None])[0] < -allowed:
            raise ValueError(
                f"match_dc=True cannot be met: the source's DC gain is not {_words(kind)}. Leave "
                "match_dc out."
            )
    dc, optional = (
        gain if gain is None or slack(gain) >= 0 else passivity.nearest(gain)
        for gain in (problem.dc_gain, problem.optional_dc_gain)
    )
    return replace(problem, dc_gain=dc, optional_dc_gain=optional, passivity=passivity)


def _is_lossless(source: Source) -> bool:
    """Whether the kept part has only simple poles on the axis, with residues that are positive."""
    timebase, kept = source.timebase, source.split.kept
    if kept.order == 0:
        return True
    poles = timebase.warp_poles(source.split.kept_poles)
    if len(set(source.shape)) > 1 or np.any(np.abs(poles.real) > UNDAMPED * np.abs(poles)):
        return False
    slowest = timebase.warp(np.array(source.estimate_band()[0]))
    gaps = _BESIDE * np.maximum(np.abs(poles), slowest)
    passivity = Passivity("positive_real", -_constant_real_part(source))

    def real_part(s: Any) -> RealArray:
        values = Resolvent(kept)((1 + s) / (1 - s) if timebase.discrete else s)
        return np.linalg.eigvalsh(passivity.form(values)) / largest_gain(values)[:, None]

    along, inside = real_part(1j * (poles.imag + gaps)), real_part(1j * poles.imag + gaps)
    return bool(np.abs(along).max() < _BESIDE and inside.min() > -10 * _BESIDE)


def _constant_real_part(source: Source) -> RealArray:
    """That of a lossless kept part, which in discrete time is not zero. It is read at the top."""
    top = source.timebase.points(np.array([source.timebase.top]))
    value = Resolvent(source.split.kept)(top)[0].real
    return np.asarray((value + value.T) / 2)


# The model


def passive_candidate(free: Candidate, steps: Steps) -> Candidate:
    """The best passive model of as many states as `free`, or of more if a tolerance needs them."""
    problem, passivity = free.problem, free.problem.passivity
    if passivity is None:
        return free
    warnings = (*free.warnings, *(faults := list(_where_not_passive(problem))))
    symmetric = _is_reciprocal(problem)

    @cache
    def at(states: int) -> Candidate | None:
        start = free if states == free.states else steps.solve(problem.with_states(states), [])
        truncations = steps.fit(start.problem).truncations
        others = truncations.starts(start.states)
        if passivity.kind == "positive_real":
            others.insert(
                0, strongest_modes(truncations.system, start.states, start.objective, symmetric)
            )
        return _optimised(start, others, steps.sampler(start.problem), symmetric)

    def error(candidate: Candidate | None) -> float:
        if candidate is None:
            return np.inf
        reported = problem.as_reported(candidate.objective)
        return reported.relative(reported.error(candidate.system))

    states, tol = free.states, problem.effective_tol
    if tol is not None and not faults and error(free) <= tol:
        most = max(states, min(2 * states + 10, problem.most_states))
        states = fewest(lambda r: error(at(r)) <= _MARGIN * tol, states, most)
    found = min(at(free.states), at(states), key=error)
    if found is None:
        raise ValueError(
            f"No {_words(passivity.kind)} model of {states} states was found with this "
            "feedthrough and DC gain. Allow more states, or leave out match_dc or feedthrough."
        )
    missed = tol is not None and error(free) <= tol < error(found)
    stop = (Stop.ORDER if states >= problem.most_states else Stop.STALLED) if missed else free.stop
    return replace(found, problem=problem, stop=stop, surprise=free.surprise, warnings=warnings)


def _optimised(
    free: Candidate, others: list[Realization], sampler: Sampler, symmetric: bool
) -> Candidate | None:
    """From the free model, and from the `others` too for as long as passivity costs much."""
    passivity, found = free.problem.passivity, []
    assert passivity is not None
    # The last start has no dynamics, so it is passive if D is.
    for start in (
        free.system,
        *others,
        free.system._replace(B=0 * free.system.B, C=0 * free.system.C),
    ):
        objective = free.objective
        for _ in range(1 + _RESAMPLINGS):
            if (
                system := optimize_passive(start, objective, passivity, symmetric, free.error)
            ) is None:
                break
            seen, objective, start = (
                objective.error(system),
                sampler.add_samples(system, objective),
                system,
            )
            found.append(replace(free, system=system, objective=objective))
            if found[-1].error <= _UNCHANGED * seen:
                break
        allowed = max(_AFFORDABLE * free.error, EXACT * objective.size)
        if any(each.error <= allowed for each in found):
            break
    if not found:
        return None
    best = min(found, key=lambda candidate: candidate.error)
    system = well_conditioned(best.system, best.objective) if best.states else best.system
    changed = system is not best.system and passivity.violations(system)[0].size
    return best if changed else replace(best, system=system)


def _is_reciprocal(problem: Problem) -> bool:
    """Whether the source's response and the pins are symmetric, but for noise or rounding."""
    (p, m), samples = problem.source.shape, problem.samples or problem.parts.rest.evaluated()
    if p != m or p == 1:
        return False
    size = np.abs(samples.values).max()
    allowed = (PRINTED if problem.source.samples else _SOLVED) * size
    if problem.noise is not None:
        allowed = np.maximum(
            allowed, _WITHIN_NOISE * np.hypot(problem.noise.scale, problem.noise.scale.mT)
        )
    if any(np.abs(pin.value - pin.value.T).max() > np.max(allowed) for pin in problem.pins):
        return False
    shares = np.abs(samples.values - samples.values.mT) / np.maximum(allowed, np.finfo(float).tiny)
    return bool(np.sqrt(np.mean(shares**2, axis=0)).max() <= 1)


def _where_not_passive(problem: Problem) -> Iterator[str]:
    """A warning, if the source is further from passive than its noise or rounding explains."""
    passivity, samples = problem.passivity, problem.samples or problem.parts.rest.evaluated()
    assert passivity is not None
    rounding = PRINTED if problem.source.samples else _SOLVED
    noise = None if problem.noise is None else problem.noise.level
    omega, slack = samples.omega, passivity.slack(samples.values)
    if not (active := passivity.is_violated(samples.values, noise, rounding)).any():
        return
    worst = np.flatnonzero(active)[slack[active].argmin()]
    if passivity.kind == "bounded_real":
        amount = f"its gain reaches {1 - slack[worst]:.7g}"
    else:
        share = -slack[worst] / largest_gain(samples.values).max()
        amount = (
            f"its real part falls to {slack[worst]:.3g}, which is {share:.2g} of its peak gain,"
        )
    low, high = omega[active][[0, -1]]
    yield (
        f"The source is not {_words(passivity.kind)}: {amount} at {omega[worst]:.5g} rad/s"
        + f", and it is active in places from {low:.5g} to {high:.5g} rad/s" * bool(low < high)
        + ". No passive model can follow it there."
    )


def _words(kind: Kind) -> str:
    return kind.replace("_", " ")
