"""The last check: the very matrices that are returned, against the source as the user gave it.

Everything before this step works on our conversion of a model, and on frequencies placed by our
estimate of its poles. This step solves the user's own equations, far beyond those poles.
"""

from dataclasses import dataclass, replace

import numpy as np

from mor_fit.common.arrays import Array, ComplexArray, RealArray, largest_gain
from mor_fit.lti.split import is_stable
from mor_fit.lti.state_space import Realization, Resolvent
from mor_fit.optimize.constraints import pinned
from mor_fit.optimize.objective import EXACT, ROUNDING, Objective
from mor_fit.optimize.residues import state_responses
from mor_fit.optimize.truncation import padded
from mor_fit.pipeline.optimization import Candidate
from mor_fit.pipeline.problem import Problem, own_matrices
from mor_fit.pipeline.sampler import Sampler, highest_peaks
from mor_fit.sources.pencil import Pencil

# A fault of conversion shows over decades, and each frequency costs a factorisation.
_PER_DECADE = 1.5
_BEYOND = 10.0 ** np.array([3, 6, 9, 12])  # times under the slowest sample, and over the fastest
_PEAKS = 6  # of the error, and as many of the sharpest resonances, are solved for again
# A pole that is kept may be put on the boundary from up to this many roundings away.
_ROUNDINGS = 1e3
_SPLIT_ERROR = 1e-6  # the share of the kept part's response that splitting it off may change
# Solves are refined in extra precision. That is sure to gain about three digits on the rounding of
# the source's numbers, as 80-bit arithmetic does, but not always more.
_EXTRA_PRECISION = 2.0**-11
_DOMINANT = 10  # where the kept part is this many times the rest's peak, its rounding is its own
DOUBTFUL = 1e-2  # an unexpected relative error that would show in a Bode plot
_INSIDE_CIRCLE = 1 - 1e-14  # the largest pole radius that rounding cannot carry to 1


@dataclass(frozen=True)
class Finding:
    """The largest of some weighted error: as it is, over the source's peak, and where."""

    absolute: float = 0.0
    relative: float = 0.0
    omega: float = 0.0


@dataclass(frozen=True)
class Verified:
    """The whole model in the source's timebase, and what is known of its error.

    Attributes
    ----------
    omega, objective, reduced
        The frequencies that it was judged at, the rest's samples there, and its own response
        without the kept part.
    confirmed
        Whether new evaluations agreed with the surrogate that stood in for a costly source.
    disagreement
        Its distance from the user's own equations, where that exceeds `measured`.
    rounding
        How far rounding the source's numbers moves its response away from the resonances, if that
        is far enough to show in a Bode plot.
    uncertainty
        How accurately the source can be evaluated at all.
    valley
        For a copy of the source, its largest error against the gain at the same frequency.
    """

    candidate: Candidate
    system: Realization
    omega: RealArray
    objective: Objective
    reduced: ComplexArray
    confirmed: bool
    disagreement: Finding = Finding()
    rounding: Finding = Finding()
    uncertainty: Finding = Finding()
    valley: Finding = Finding()

    @property
    def measured(self) -> Finding:
        """The error on the samples of `objective`."""
        absolute = self.objective.error_of(self.reduced - self.objective.values)
        return Finding(absolute, self.objective.relative(absolute))

    @property
    def error(self) -> Finding:
        """The error to report: no smaller than anything that the checks found."""
        found = max(self.disagreement, self.rounding, self.uncertainty, key=lambda f: f.relative)
        if found.relative <= self.measured.relative:
            return self.measured
        return replace(found, absolute=found.relative * self.objective.size or found.absolute)


def verify(candidate: Candidate, sampler: Sampler, thorough: bool) -> Verified:
    """Measure the error at new frequencies, and check a dense model by a second route."""
    problem = candidate.problem
    judged, confirmed = sampler.verify(candidate.system, candidate.objective, thorough)
    judged = problem.as_reported(judged)
    omega = (
        problem.samples.omega if problem.samples else problem.timebase.unwarp(judged.frequencies)
    )
    rest = _in_timebase(candidate.system, problem, judged)
    reduced = Resolvent(rest)(problem.timebase.points(omega))
    verified = Verified(candidate, problem.parts.with_kept(rest), omega, judged, reduced, confirmed)
    if problem.source.dense is None:  # it was never converted, so there is no second route
        return verified

    if not _source_is_better(verified):
        return _against_given(verified, is_copy=False)
    system = own_matrices(problem.source)
    valley = _worst_in_valleys(problem, system)
    copy = replace(verified, system=system, reduced=judged.values, valley=valley)
    return _against_given(copy, is_copy=True)


def no_worse_than(smaller: Verified | None, verified: Verified) -> Verified:
    """`verified`, unless a model with fewer states has the smaller error.

    The larger model was optimised from the smaller one too, so this happens only where its further
    states gain nothing. The smaller one then takes its place, with states that no output sees.
    """
    if smaller is None or verified.error.relative <= smaller.error.relative:
        return verified
    problem, objective = verified.candidate.problem, smaller.objective
    missing = verified.system.order - smaller.system.order if problem.effective_tol is None else 0
    idle = padded(Realization.static(np.zeros(objective.shape)), missing, objective)
    return replace(smaller, system=smaller.system.plus(problem.timebase.from_continuous(idle)))


def _in_timebase(system: Realization, problem: Problem, judged: Objective) -> Realization:
    """The model in the source's timebase, with rounding kept from its stability and its pins."""
    converted = problem.timebase.from_continuous(system)
    if problem.timebase.discrete:
        if system.order and is_stable(system.A):
            radius = np.abs(np.linalg.eigvals(converted.A)).max()
            converted = converted._replace(
                A=converted.A * (_INSIDE_CIRCLE / max(radius, _INSIDE_CIRCLE))
            )
        pins = tuple(pin._replace(point=np.inf if pin.point else 1.0) for pin in problem.pins)
        converted = pinned(converted, pins)
    if problem.pins or problem.passivity:
        return converted
    # A free D that is mere rounding would still make an algebraic loop.
    rounding = 0.1 * ROUNDING * np.abs(judged.values).min(axis=0)
    return converted._replace(D=np.where(np.abs(converted.D) <= rounding, 0, converted.D))


def _source_is_better(verified: Verified) -> bool:
    """Whether to return a dense model itself, because the order allows all of its states.

    A fit is accurate only relative to the peak gain. The source is right in the valleys too.
    """
    problem = verified.candidate.problem
    if (
        problem.samples
        or problem.constraints
        or not (problem.refine and problem.source_is_feasible)
    ):
        return False
    states = problem.source.split.stable.order
    if states > problem.most_states:
        return False
    if (passivity := problem.passivity) and (
        problem.timebase.discrete or passivity.violations(problem.source.split.stable)[0].size
    ):
        return False
    if verified.candidate.states >= states:
        return True
    if problem.effective_tol is not None:
        return verified.measured.relative > max(problem.effective_tol, ROUNDING)
    return _worst_in_valleys(problem, verified.system).relative > 10 * EXACT


def _against_given(verified: Verified, is_copy: bool) -> Verified:
    """`verified` with its `disagreement`, `rounding` and `uncertainty`."""
    problem, system, judged = verified.candidate.problem, verified.system, verified.objective
    parts, source = problem.parts, problem.source
    errors = judged.errors_by_sample(verified.reduced - judged.values)
    rows, nu, at_peak = _frequencies(problem, judged, errors)
    omega = problem.timebase.unwarp(nu)
    points = problem.timebase.points(omega)
    given, rounding = source.evaluate_as_given(omega)
    returned, own_rounding = _response(system, problem, omega)
    with np.errstate(all="ignore"):
        kept = np.abs(parts.kept_response(omega) + np.zeros(given.shape))
        difference = returned - given
        slack = is_copy * (rounding + own_rounding)  # a copy shares the source's rounding
        if parts.kept is not None or source.split.hidden.size:
            slack += _SPLIT_ERROR * kept + _ROUNDINGS * rounding
            slack[_ROUNDINGS * rounding > np.abs(given)] = np.inf  # the source has no digit here
        if parts.kept is not None and not judged.values.any():
            # At a zero of the kept part its modes cancel only to rounding, and nothing hides that.
            states = np.linalg.norm(state_responses(parts.kept, points), axis=1, keepdims=True)
            slack += ROUNDING * np.linalg.norm(parts.kept.C, axis=1)[:, None] * states
        # Integrators that rounding had scattered were gathered, which shows close to them.
        nearness = source.split.scatter / np.abs(points - problem.timebase.discrete)
        slack += np.nan_to_num(
            100 * nearness[:, None, None] * np.abs([given, returned]).max(axis=0)
        )
        difference = difference * np.fmax(0, 1 - slack / np.abs(difference))
        rounding[~(kept <= _DOMINANT * np.abs(judged.values).max())] = 0
        rounding[_beside_unstable_pole(problem, points)] = 0

    # With no stable part to compare with, an error counts against the response where it occurs.
    size = replace(judged, peak=True).size

    def largest(values: Array, above: float) -> Finding:
        usable = np.isfinite(values + given).all(axis=(1, 2))
        there = judged[rows[usable]]
        gains = there.errors_by_sample(values[usable])
        if not gains.max(initial=0) > max(above, ROUNDING * size):
            return Finding()
        k = gains.argmax()
        scale = size or largest_gain(there.weighting(given[usable]))[k] or gains[k]
        return Finding(gains[k], gains[k] / scale, omega[usable][k])

    broad = largest(rounding * ~at_peak[:, None, None], 0)
    return replace(
        verified,
        disagreement=largest(difference, 1.01 * errors.max()),
        rounding=broad if broad.relative > DOUBTFUL else Finding(),
        uncertainty=Finding() if is_copy else largest(_EXTRA_PRECISION * rounding, 0),
    )


def _worst_in_valleys(problem: Problem, system: Realization) -> Finding:
    """The largest error of an entry against its own size, from the slowest to the fastest dynamics.

    It tells whether a model that is accurate relative to the peak is so in the valleys too.
    """
    source, (low, high) = problem.source, problem.band
    slow, fast = source.estimate_band()
    slow = min(slow, source.slowest_zero)
    # The odd factors keep the frequencies off undamped poles and zeros at round numbers.
    first, last = np.clip([0.93 * slow, 1.07 * fast], low, high)
    omega = np.geomspace(first, last, 3 + int(_PER_DECADE * np.log10(last / first)))
    given, rounding = source.evaluate_as_given(omega)
    sizes = np.abs(given)
    with np.errstate(all="ignore"):
        excess = np.abs(given - _response(system, problem, omega)[0]) - _ROUNDINGS * rounding
        # An entry that is zero counts against the largest one.
        sizes = np.where(sizes > 0, sizes, sizes.max(axis=(1, 2), keepdims=True))
        shares = np.where(excess > 0, excess / sizes, 0).max(axis=(1, 2))
    k = shares.argmax()
    return Finding(np.fmax(excess[k], 0).max(), shares[k], omega[k])


def _beside_unstable_pole(problem: Problem, points: ComplexArray) -> Array:
    """Which points are much nearer to a pole that was split off than to any of the rest."""
    split = problem.source.split
    stable, others = (
        np.abs(points[:, None] - poles).min(axis=1, initial=np.inf)
        for poles in np.split(split.poles, [split.stable.order])
    )
    return (2 * others < stable) & bool(problem.parts.stable)


def _response(system: Realization, problem: Problem, omega: RealArray) -> tuple[Array, Array]:
    return Pencil.of(*system).response_and_rounding(problem.timebase.points(omega))


def _frequencies(problem: Problem, judged: Objective, errors: RealArray) -> tuple[Array, ...]:
    """Where to check: the samples that give the weights, the frequencies, and which are peaks."""
    nu, (low, high) = judged.frequencies, judged.span
    spread = np.geomspace(low, high, 2 + int(_PER_DECADE * np.log10(high / low)))
    rows = np.minimum(np.searchsorted(nu, spread), len(nu) - 1)
    # Rounding moves the response most where it is steepest.
    with np.errstate(all="ignore"):
        steps = largest_gain(judged.weighting[1:](np.diff(judged.values, axis=0)))
        slopes = np.nan_to_num(steps * nu[1:] / np.diff(nu), posinf=0)
    peaks = [highest_peaks(errors, _PEAKS), 1 + highest_peaks(slopes, _PEAKS)]
    spread = np.append(0, rows)
    rows = np.unique(np.concatenate([spread, *peaks]))
    rows = rows[np.isfinite(nu[rows])]
    beyond = np.concatenate([low / _BEYOND, high * _BEYOND[:2]])
    inside = (beyond > problem.warped_band[0]) & (beyond < problem.warped_band[1])
    beyond = beyond[inside & (problem.samples is None)]
    all_rows = np.append(rows, np.searchsorted(nu, np.clip(beyond, low, high)))
    return all_rows, np.append(nu[rows], beyond), ~np.isin(all_rows, spread)
