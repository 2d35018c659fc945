"""The last check: the returned matrices against the model as the user gave it.

Everything before this step works on our conversion of the model, and on frequencies placed by our
estimate of its poles. This step solves the user's own equations, far beyond those poles.
"""

from dataclasses import dataclass, replace

import numpy as np

from mor_fit.common.arrays import Array, ComplexArray, RealArray, largest_gain
from mor_fit.lti.state_space import Realization
from mor_fit.optimize.target import ROUNDING, Target
from mor_fit.pipeline.problem import Problem
from mor_fit.sources.pencil import Pencil

# A fault of conversion shows over decades, and each frequency costs a factorisation.
_PER_DECADE = 1.5
_BEYOND = 10.0 ** np.array([3, 6, 9, 12])  # times under the slowest sample, and over the fastest
_PEAKS = 6  # of the error, and as many of the sharpest resonances, are solved for again
# A pole that is kept may be put on the boundary from up to this many roundings away.
_ROUNDINGS = 1e3
_SPLIT_ERROR = 1e-6  # the share of the kept part's response that splitting it off may change
_DOMINANT = 10  # where the kept part is this many times the rest's peak, its rounding is its own


@dataclass(frozen=True)
class Finding:
    """The largest of some weighted error: as it is, over the source's peak, and where."""

    absolute: float = 0.0
    relative: float = 0.0
    omega: float = 0.0


@dataclass(frozen=True)
class Verdict:
    """What the last check found.

    `error` is the model's distance from the source, where that exceeds the one seen before.
    `rounding` is the uncertainty of the source's own response.
    """

    error: Finding = Finding()
    rounding: Finding = Finding()


def verify(problem: Problem, system: Realization, judged: Target, misfit: ComplexArray) -> Verdict:
    """Check `system`, whose misfit on the `judged` samples was found from our conversion."""
    plant, source = problem.plant, problem.plant.source
    if source.dense is None:  # it was never converted
        return Verdict()
    errors = largest_gain(judged.weighting(misfit))
    rows, nu = _frequencies(problem, judged, errors)
    omega = problem.omega(nu)
    points = problem.timebase.points(omega)
    given, rounding = source.evaluate_as_given(omega)
    returned, own_rounding = _response(system, problem, omega)
    with np.errstate(all="ignore"):
        kept = np.abs(plant.kept_response(omega) + np.zeros(given.shape))
        difference = given - returned
        slack = np.zeros(given.shape)
        if plant.kept is not None or source.split.hidden.size:
            slack += _SPLIT_ERROR * kept + _ROUNDINGS * rounding + own_rounding
            slack[_ROUNDINGS * rounding > np.abs(given)] = np.inf  # the source has no digit here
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
        weighting = judged.weighting[rows[usable]]
        gains = largest_gain(weighting(values[usable]))
        if not gains.max(initial=0) > max(above, ROUNDING * size):
            return Finding()
        k = gains.argmax()
        scale = size or largest_gain(weighting(given[usable] + 0))[k] or gains[k]
        return Finding(gains[k], gains[k] / scale, omega[usable][k])

    return Verdict(largest(difference, 1.01 * errors.max()), largest(rounding, 0))


def worst_deviation(problem: Problem, system: Realization) -> Finding:
    """The largest error of an entry against its own size, from the slowest to the fastest dynamics.

    It tells whether a model that is right beside the peak is right in the valleys too.
    """
    source, (low, high) = problem.plant.source, problem.band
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
    split = problem.plant.source.split
    stable, others = (
        np.abs(points[:, None] - poles).min(axis=1, initial=np.inf)
        for poles in np.split(split.poles, [split.stable.order])
    )
    return (2 * others < stable) & bool(problem.plant.stable)


def _response(system: Realization, problem: Problem, omega: RealArray) -> tuple[Array, Array]:
    return Pencil.of(*system).response_and_rounding(problem.timebase.points(omega))


def _frequencies(problem: Problem, judged: Target, errors: RealArray) -> tuple[Array, RealArray]:
    """Where to check, and for each frequency the judged sample whose weights apply there."""
    nu, (low, high) = judged.frequencies, judged.reach
    spread = np.geomspace(low, high, 2 + int(_PER_DECADE * np.log10(high / low)))
    rows = np.minimum(np.searchsorted(nu, spread), len(nu) - 1)
    tops = np.flatnonzero(np.diff(np.sign(np.diff(errors, prepend=0, append=0))) < 0)
    # Rounding moves the response most where it is steepest.
    with np.errstate(all="ignore"):
        steps = largest_gain(judged.weighting[1:](np.diff(judged.values, axis=0)))
        slopes = np.nan_to_num(steps * nu[1:] / np.diff(nu), posinf=0)
    steep = 1 + np.flatnonzero(np.diff(np.sign(np.diff(slopes, prepend=0, append=0))) < 0)
    chosen = [tops[np.argsort(-errors[tops])], steep[np.argsort(-slopes[steep - 1])]]
    rows = np.unique(np.concatenate([[0], rows, *(best[:_PEAKS] for best in chosen)]))
    rows = rows[np.isfinite(nu[rows])]
    if problem.fixed:
        return rows, nu[rows]
    beyond = np.concatenate([low / _BEYOND, high * _BEYOND[:2]])
    beyond = beyond[(beyond > problem.warped_band[0]) & (beyond < problem.warped_band[1])]
    ends = np.searchsorted(nu, np.clip(beyond, low, high))
    return np.append(rows, ends), np.append(nu[rows], beyond)
