"""From the caller's arguments to a `Problem`, refusing what cannot be met before any fitting."""

from dataclasses import replace
from typing import Any

import numpy as np

from mor_fit.common.arrays import RealArray
from mor_fit.exceptions import OrderError, warn
from mor_fit.optimize.pins import least_order
from mor_fit.pipeline import constraints
from mor_fit.pipeline.options import DEFAULT_MOST_STATES, DEFAULT_TOLERANCE, Goal, Options
from mor_fit.pipeline.plant import analyse, poles_on_axis
from mor_fit.pipeline.problem import Problem
from mor_fit.pipeline.references import Dense, Explored, Fixed, Reference, Unsettled
from mor_fit.pipeline.weights import check_weights
from mor_fit.sources import adaptive
from mor_fit.sources.arguments import check_band, check_omega
from mor_fit.sources.conversion import Source
from mor_fit.sources.response import check_explorable, samples_at, survey
from mor_fit.sources.samples import Samples


def pose(
    source: Source,
    options: Options,
    *,
    weight: Any,
    loop: Any,
    feedthrough: Any,
    omega: Any,
    band: Any,
) -> tuple[Problem, Samples | None]:
    """The problem, and the samples of the part to reduce if they are fixed."""
    timebase = source.timebase
    band = (0.0, timebase.top) if band is None else check_band(band, timebase)
    omega = None if omega is None else check_omega(omega, timebase)
    fixed = omega is not None or source.samples is not None
    if not fixed:
        _check_reach(source, band)
    plant = analyse(source, _sampled_band(band, omega), options.stable is True)
    if omega is not None:
        samples: Samples | None = samples_at(plant.rest, omega, band)
    else:
        samples = survey(source, band) if fixed else None
    top = samples or _top_of_band(plant.rest, band)

    weights = check_weights(weight, loop, source, source.given_omega if omega is None else omega)
    problem = Problem(plant, band, weights, options.norm or ("rms" if fixed else "hinf"), fixed)
    wanted = constraints.check_feedthrough(feedthrough, source.shape)
    if problem.norm == "h2" and not fixed and np.isinf(band[1]):
        wanted = _feedthrough_for_h2(wanted, source.feedthrough)
    D = constraints.choose_feedthrough(wanted, source.feedthrough, top.omega, top.values)
    guessed = timebase.discrete and D is not None and wanted is None and source.feedthrough is None
    dc = constraints.dc_gain(plant, samples) if options.match_dc else None
    problem = replace(problem, feedthrough=D, dc_gain=dc, guessed_feedthrough=guessed)
    if not fixed:
        _warn_of_infinite_weight(problem)
        problem = constraints.with_zeros_at_dc(problem, options.order)
    return problem, samples


def set_goal(problem: Problem, samples: Samples | None, options: Options) -> Goal:
    """The goal for the part to reduce, whose states are what the kept poles leave."""
    kept, order = problem.plant.kept_states, options.order
    if order is not None and order < kept:
        raise OrderError(
            f"order={order} is too low: the source has {kept} poles that are not stable, and "
            f"they are kept exactly. The least order is {kept}."
        )
    least = kept + least_order(problem.pins)
    if order is not None and order < least:
        raise OrderError(
            f"match_dc=True with a fixed feedthrough cannot be met by {order} states; the least "
            f"order is {least}. Raise order, or use feedthrough='free'."
        )
    most = DEFAULT_MOST_STATES + kept if order is None else order
    if samples is not None:
        supported = kept + _supported_order(samples, problem)
        if options.tol is None and order is not None and order > supported:
            raise OrderError(
                f"order={order} is more than {len(samples.omega)} samples can determine. The "
                f"highest order they support is {supported}: ask for less, or give more samples."
            )
        most = min(most, supported)
    source = problem.plant.rest
    states = most - kept
    if source.dense is not None and not source.improper and options.stable is not True:
        states = min(states, max(source.dense.order, least) + _spare_states(problem))
    if order is None and options.tol is None:
        return Goal(states, DEFAULT_TOLERANCE, settles_for_noise=True)
    return Goal(states, options.tol)


def sample(
    problem: Problem, samples: Samples | None, goal: Goal, tighten: float = 1.0
) -> Reference:
    """Evaluate the source: at the caller's frequencies, through its poles, or adaptively."""
    timebase, source = problem.timebase, problem.plant.rest
    if samples is not None:
        return Fixed(problem, timebase.warp(samples.omega), samples.values)
    if problem.plant.poles is not None:
        return Dense(problem, timebase.warp_poles(problem.plant.poles))
    surrogate = adaptive.explore(
        source,
        problem.warped_band,
        order=goal.exact_order if goal.order == DEFAULT_MOST_STATES else goal.order,
        tol=goal.tol,
        weigh=lambda nu, values: problem.weighting(nu, values).envelope(),
        tighten=tighten,
    )
    if not np.isfinite(surrogate.nu[-1]) and surrogate.nu[0] > problem.warped_band[0]:
        warn(
            "The source has no finite value at 0, so the error is judged from "
            f"{problem.omega(surrogate.nu[:1])[0]:.3g} rad/s up. Give a band to choose that limit."
        )
    return (Explored if surrogate.confirmed else Unsettled)(problem, surrogate)


def _check_reach(source: Source, band: tuple[float, float]) -> None:
    check_explorable(source, band[1])
    if source.improper and source.timebase.discrete and band[1] >= source.timebase.top:
        raise ValueError(
            "source is improper: in discrete time its output leads its input, which no "
            "state-space model's does. Delay it by a power of 1/z, or give a narrow band."
        )
    if source.improper and np.isinf(band[1]):
        raise ValueError(
            "source is improper: its response grows without bound, so no state-space model "
            "matches it on the whole axis. Give a finite band=(low, high) in rad/s."
        )


def _warn_of_infinite_weight(problem: Problem) -> None:
    poles = np.array(problem.weights.weight_poles, complex)
    if (omega := poles_on_axis(poles, problem.timebase, problem.band)).size:
        warn(
            f"weight is infinite at {omega[0]:.6g} rad/s, so the relative error and tol mean "
            "little. Damp that pole, as in 1/(s + 0.001), or give a band without it."
        )


def _sampled_band(band: tuple[float, float], omega: RealArray | None) -> tuple[float, float]:
    if omega is None:
        return band
    return max(band[0], np.abs(omega).min()), min(band[1], np.abs(omega).max())


def _top_of_band(source: Source, band: tuple[float, float]) -> Samples:
    """A few samples that show whether the response is falling, if the matrices do not tell D."""
    if source.kind != "callable" and source.feedthrough is not None:
        return Samples(np.zeros(0), np.zeros((0, *source.shape), complex))
    high = band[1] if np.isfinite(band[1]) else 100 * source.estimate_band()[1]
    omega = np.geomspace(max(band[0], high / 2), high, 9 if source.kind == "callable" else 3)
    values = source.evaluate(omega)
    finite = np.isfinite(values).all(axis=(1, 2))
    return Samples(omega[finite], values[finite])


def _feedthrough_for_h2(wanted: RealArray | str | None, own: RealArray | None) -> RealArray | None:
    if isinstance(wanted, np.ndarray) and own is not None and not np.array_equal(wanted, own):
        raise ValueError(
            "norm='h2' cannot be met with a feedthrough other than the source's own: the error "
            "would be infinite. Leave feedthrough out, or give a finite band."
        )
    return wanted if isinstance(wanted, np.ndarray) else None


def _supported_order(samples: Samples, problem: Problem) -> int:
    """A model of r states has r (p + m) parameters, and D."""
    count, (p, m) = len(samples.omega), samples.values.shape[1:]
    if count < 2:
        raise ValueError(
            "source has one sample, which says nothing about its dynamics. Give at least two, "
            "and better several for each state."
        )
    real = np.isin(samples.omega, [0, problem.timebase.top]).sum()
    return int((2 * count - real - 1) * p * m // (p + m))


def _spare_states(problem: Problem) -> int:
    """States beyond the source's own, with which a model can reach a D other than the source's."""
    own, wanted = problem.plant.source.feedthrough, problem.feedthrough
    reached = wanted is None or (own is not None and np.array_equal(own, wanted))
    return 0 if reached else DEFAULT_MOST_STATES
