"""The last checks before a certificate, each by a route that the ν-gap test does not use.

One compares our conversions with the models as the user gave them. The other looks in a plant's
response for an instability that the assumed number of unstable poles would hide.
"""

from collections.abc import Iterator
from typing import Any

import control
import numpy as np

from mor_fit.common.arrays import Array, ComplexArray, RealArray, ratio
from mor_fit.exceptions import muted
from mor_fit.loop.nu_gap import Comparison, ReducedLoop, chordal_distance, margin_of
from mor_fit.loop.systems import System
from mor_fit.lti import peaks
from mor_fit.lti.timebase import Timebase
from mor_fit.pipeline.problem import list_poles
from mor_fit.reduction import reduce
from mor_fit.result import Reduction
from mor_fit.sources.factored import FactoredResponse

# A lost or misplaced real pole changes the response over decades, so a coarse grid shows it.
_POINTS_A_DECADE = 3
# Resonances are visited too, the sharpest first. Each costs a direct solve with the user's model.
_MOST_RESONANCES = 20
# An entry agrees if it is within this fraction of itself, plus this multiple of the estimated
# error of the value that it is compared with. Such estimates can be low by a small factor.
_AGREEMENT = 1e-6
_UNCERTAINTY_MULTIPLE = 10
# An entry that does not agree matters if it moves the model by over this fraction of the margin.
_HARMLESS = 0.01
# The relative error to which a response is fitted in search of unstable poles, unless noise or the
# number of states stops the fit sooner. Fits of exact samples reach it reliably.
_CLOSE_FIT = 1e-6
# Unstable poles are real if a stable fit has this many times the error. Measurements that are not
# quite causal reach about 2, so the usual factor is the 10 that `reduce` uses. A model made with
# stable=True says nothing of the plant's poles, and gets the least factor that noise cannot reach.
_SIGNIFICANT, _SIGNIFICANT_IF_FORCED = 10, 1.5
# The most states of a fit with free poles. More would take many seconds, and follow the noise.
_MOST_STATES = 30
# A model that changes the return difference by less than this reproduces the plant to rounding.
_NO_CHANGE = 1e-9


def conversion_fault(
    plant: System, model: System, controller: System, loop: ReducedLoop, critical: float
) -> str | None:
    """Where a converted model differs from the user's by enough to affect the loop, if anywhere."""
    plants = [plant, model] if plant.source.kind == "dense" else [model]
    for system in (*plants, controller):
        if (lost := system.missing_poles[1]).size:
            return (
                f"converting {system.source.argument} to state space lost its unstable pole at "
                f"{list_poles(lost)}"
            )
    omega = _check_frequencies([*plants, controller], loop, critical)
    K, K_uncertainty = _as_given(controller, omega, 1 / loop.factors.T)
    for side in plants:
        P, P_uncertainty = _as_given(side, omega, loop.factors)
        rows = _is_known(P, P_uncertainty) & _is_known(K, K_uncertainty)
        margin = margin_of(P[rows], K[rows])
        for system, given, uncertainty, factors in (
            (side, P, P_uncertainty, loop.factors),
            (controller, K, K_uncertainty, 1 / loop.factors.T),
        ):
            for values in _converted_responses(system, omega[rows]):
                shares = ratio(_distance(values * factors, given[rows], uncertainty[rows]), margin)
                if shares.max(initial=0) > _HARMLESS:
                    return (
                        f"the state-space form of {system.source.argument} differs from the "
                        f"system as it was given, at {omega[rows][shares.argmax()]:.4g} rad/s"
                    )
    return None


def _as_given(
    system: System, omega: RealArray, factors: RealArray
) -> tuple[ComplexArray, RealArray]:
    values, uncertainty = system.source.evaluate_as_given(omega)
    with np.errstate(invalid="ignore"):  # at a pole
        return values * factors, uncertainty * factors


def _is_known(values: ComplexArray, uncertainty: RealArray) -> Array:
    """False at a pole, and where the rounding of the user's numbers hides the whole response."""
    size = np.abs(values).max(axis=(1, 2))
    return np.isfinite(size) & (_UNCERTAINTY_MULTIPLE * uncertainty.max(axis=(1, 2)) <= size)


def _check_frequencies(systems: list[System], loop: ReducedLoop, critical: float) -> RealArray:
    """From three decades under the slowest pole or zero to three over the fastest."""
    timebase = systems[0].source.timebase
    roots = [system.poles.values[_is_not_integrator(system)] for system in systems]
    roots += [np.roots(part) for system in systems for entry in system.fractions for part in entry]
    poles = np.concatenate([peaks.in_rad_per_s(np.concatenate(roots), timebase), loop.poles])
    poles = np.unique(poles[np.abs(poles) > 0])
    rates = np.sort(np.abs(poles))
    low, high = peaks.span(rates[:1] + 0j, timebase)[0], peaks.span(rates[-1:] + 0j, timebase)[1]
    grid = np.geomspace(low, high, 2 + int(_POINTS_A_DECADE * np.log10(high / low)))
    sharpest = poles[np.argsort(np.abs(poles.real / np.abs(poles)))][:_MOST_RESONANCES]
    # Beside each peak, and not on it, where an undamped mode has no value.
    flanks = sharpest.imag + np.maximum(np.abs(sharpest.real), np.sqrt(_AGREEMENT) * sharpest.imag)
    omega = np.unique(np.concatenate([grid, flanks, [critical]]))
    return omega[(omega > 0) & (omega < timebase.top)]


def _is_not_integrator(system: System) -> Array:
    return np.abs(system.poles.values - system.source.timebase.discrete) > system.poles.error


def _converted_responses(system: System, omega: RealArray) -> Iterator[ComplexArray]:
    """The response that the distance was found from, and that of the matrices if they differ."""
    source = system.source
    yield source.evaluate(omega)
    if not isinstance(system.given, control.StateSpace) and source.resolvent is not None:
        points = source.timebase.points(omega)
        values = FactoredResponse(source.resolvent)(points)
        for power, coefficient in enumerate(system.polynomial, 1):
            values += points[:, None, None] ** power * coefficient
        yield values


def _distance(values: ComplexArray, given: ComplexArray, uncertainty: RealArray) -> RealArray:
    """The chordal distance that is due to the entries that do not agree."""
    allowed = _AGREEMENT * np.abs(given) + _UNCERTAINTY_MULTIPLE * uncertainty
    return chordal_distance(np.where(np.abs(values - given) > allowed, values, given), given)


def instability_in_response(
    comparison: Comparison, timebase: Timebase, *, forced_stable: bool
) -> str | None:
    """Whether the plant's response shows that the loop is unstable, whatever the model's poles.

    The ν-gap test assumes that the plant has as many unstable poles as the model. A model that was
    forced to be stable, or that has too few states, breaks that assumption. But if the reduced
    loop is stable, the unstable poles of det(I + K Pr) / det(I + K P) are those of the full loop.
    So that function is fitted, and the fit may be unstable only if no stable one comes near it.
    """
    rows = np.isfinite(comparison.omega) & np.isfinite(comparison.loop_change)
    omega, change = comparison.omega[rows], 1 / comparison.loop_change[rows] - 1
    if np.abs(change).max(initial=0) < _NO_CHANGE:
        return None
    samples = control.frd(change, omega, dt=timebase.dt)

    def fit(most: int | None, **options: Any) -> Reduction:
        with muted():
            return reduce(samples, most, method="vf", feedthrough="free", progress=False, **options)

    # By default `reduce` stops at the noise, or at 1e-3. Twice the states, plus ten, is enough to
    # go on from there to `_CLOSE_FIT`, and for a stable fit to match an unstable one if it can.
    first = fit(None, stable=False, refine=False)
    free = fit(min(2 * first.order + 10, _MOST_STATES), tol=_CLOSE_FIT, stable=False)
    factor = _SIGNIFICANT_IF_FORCED if forced_stable else _SIGNIFICANT
    allowed = factor * max(free.error, _CLOSE_FIT)
    if free.stable or allowed >= 1:  # a fit with no states has an error of at most 1
        return None
    if fit(2 * free.order + 10, tol=allowed, stable=True).error <= allowed:
        return None
    return (
        "the plant's response shows an unstable closed-loop pole, so the reduced model lacks an "
        "unstable pole of the plant, as after stable=True (if you know that it does not, give "
        "unstable_poles)"
    )
