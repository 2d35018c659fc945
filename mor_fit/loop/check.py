"""`check_loop`: a certificate that a controller for the reduced model stabilises the plant."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from mor_fit.common.arrays import ComplexArray, RealArray, ratio
from mor_fit.common.progress import Progress
from mor_fit.exceptions import warn
from mor_fit.loop import frequencies, nu_gap, scaling, verification
from mor_fit.loop.nu_gap import Comparison, ReducedLoop
from mor_fit.loop.performance import Loops
from mor_fit.loop.stability import Stability, central_frequency, loop_stability
from mor_fit.loop.systems import (
    System,
    as_controller,
    as_reduced_model,
    check_causal,
    check_unstable_poles,
    describe_hidden_modes,
    has_exact_pade,
)
from mor_fit.loop.verdict import LoopCheck
from mor_fit.lti import peaks
from mor_fit.lti.state_space import Realization
from mor_fit.sources.arguments import check_band, check_omega
from mor_fit.sources.conversion import Source, as_leader, check_shape, system_of
from mor_fit.sources.delayed import DelayedSource, delay_band
from mor_fit.sources.response import samples_at, survey
from mor_fit.sources.samples import Samples

# A model's pole this far below every sample cannot be told from an integrator by those samples.
_BELOW_SAMPLES = 1e-3
# A fit leaves an undamped mode with a damping ratio of up to about this size, of either sign.
_UNDAMPED = 1e-7
# The reason when the certificate's three conditions hold, which only a numerical fault can cause.
_CONTRADICTION = (
    "the test is passed but the computed closed-loop poles are not stable, so rounding decides, as "
    "when an H-infinity controller is too near its optimum"
)


def check_loop(
    plant: Any,
    reduced: Any,
    controller: Any,
    *,
    omega: ArrayLike | None = None,
    band: tuple[float, float] | None = None,
    dt: float | bool | None = None,
    unstable_poles: int | None = None,
) -> LoopCheck:
    """Check that a controller which stabilises the reduced model stabilises the plant too.

    The feedback is negative. The loop is certified if it is stable with the reduced model, the
    ν-gap's winding-number condition holds, and at every frequency the chordal distance between
    the two plants is under the reduced loop's stability margin [1]_. The signals are scaled for
    this test, so the verdict does not depend on their units.

    Parameters
    ----------
    plant : StateSpace, TransferFunction, Descriptor, callable or samples
        The full plant. A callable needs `band` or `omega`.
    reduced : Reduction, StateSpace or TransferFunction
        The model that the controller was designed on. A Reduction's delay is part of it.
    controller : StateSpace, TransferFunction, Reduction, float or array
        From the plant's outputs to its inputs, u = −K y. It may be improper, as an ideal PID is,
        if the loop gain is proper.
    omega : array_like, optional
        Check at exactly these frequencies in rad/s, which makes the plant fixed samples.
    band : (float, float), optional
        Check between these frequencies in rad/s. A dense model needs neither this nor `omega`: it
        is always checked on the whole axis.
    dt : float or True, optional
        The timebase of a callable, or of samples that carry none.
    unstable_poles : int, optional
        How many poles the plant has in the open right half-plane, or outside the unit circle,
        where that cannot be computed. By default, as many as the reduced model, unless the
        response contradicts that.

    Returns
    -------
    LoopCheck
        With `certified`, `stable`, `nu_gap`, `margin`, `performance` and `assumptions`.

    Warns
    -----
    FitWarning
        If the state-space form used for a model disagrees with the model as it was given. The loop
        is then not certified.

    References
    ----------
    .. [1] G. Vinnicombe, "Frequency domain uncertainty and the graph topology", IEEE
       Transactions on Automatic Control 38 (1993), 1371–1383.

    Examples
    --------
    >>> import control, mor_fit
    >>> plant = control.tf(100, [1, 100]) * control.tf(1, [1, -1])
    >>> mor_fit.check_loop(plant, control.tf(1, [1, -1]), 3).certified
    True
    """
    check_unstable_poles(unstable_poles)
    plant = plant.pade() if has_exact_pade(plant) else plant
    with Progress() as bar:
        source = as_leader(plant, [reduced, controller], dt=dt, progress=bar, argument="plant")
        model = as_reduced_model(reduced, source)
        controller = as_controller(controller, source, model.source.shape)
        full = System(system_of(plant), source)
        return check_systems(full, model, controller, CheckOptions(omega, band, unstable_poles))


class CheckOptions(NamedTuple):
    """The keywords of `check_loop`."""

    omega: Any
    band: Any
    unstable_poles: int | None


@dataclass(frozen=True)
class _Findings:
    """What the plant's matrices or its response show."""

    comparison: Comparison
    winding_fails: bool
    obstacle: str | None = None  # why there is no certificate even if the ν-gap test is passed
    assumptions: tuple[str, ...] = ()

    @property
    def shares(self) -> RealArray:
        return ratio(self.comparison.distance, self.comparison.margin)


class _Examine(Protocol):
    """Compares the plants in the scales of `loop`. With `gap_only`, for the ν-gap alone."""

    def __call__(self, loop: ReducedLoop, *, gap_only: bool = False) -> _Findings: ...


def check_systems(
    plant: System, model: System, controller: System, options: CheckOptions
) -> LoopCheck:
    """`check_loop` on systems that are already converted."""
    source = plant.source
    band = None if options.band is None else check_band(options.band, source.timebase)
    omega = None if options.omega is None else check_omega(options.omega, source.timebase)
    if isinstance(source, DelayedSource):  # a Reduction, whose poles are known
        band = band or (delay_band(source) if omega is None else None)
        if options.unstable_poles is None:
            own = _count_unstable(System(plant.given, source.inner))[0]
            options = options._replace(unstable_poles=own)
    if source.kind == "callable":
        _evaluate_once(source, omega, band)
    check_causal(source)
    check_shape(model.source, source.shape, source)
    check_shape(controller.source, (source.shape[1], source.shape[0]), source)

    with _numerical_failures_explained():
        unscaled, stated = ReducedLoop(model, controller), options.unstable_poles
        stability = samples = None
        examine: _Examine
        if source.kind == "dense":
            stability = _full_stability(plant, controller, stated)
            examine = partial(_from_matrices, plant, model, stability)
            first = peaks.whole_axis(unscaled.poles, source.timebase)
        else:
            if omega is not None or source.samples is not None:
                samples = survey(source, band) if omega is None else samples_at(source, omega, band)
            band = band or (0, source.timebase.top)
            examine = partial(_from_response, source, model, samples, band, stated)
            first = (
                samples.omega if samples else frequencies.first_grid(source, unscaled.poles, band)
            )
        responses = source.evaluate(first), model.source.evaluate(first)
        loop = unscaled.in_scales(scaling.balanced(unscaled, first, *responses))
        found = examine(loop)
        # No scales can certify an unstable loop, and the balanced ones show its cause best.
        may_be_stable = loop.stability.stable and (stability is None or stability.stable)
        if may_be_stable and (found.shares.max() >= 1 or found.obstacle):
            loop = unscaled.in_scales(_best_scales(source, model.source, loop, found))
            found = examine(loop)
        in_units = examine(unscaled, gap_only=True)
        response = _response(source, model.source, (unscaled, in_units), (loop, found))
        comparison = found.comparison
        critical = float(comparison.omega[found.shares.argmax()])
        # The search for the ν-gap may have added frequencies, and they count too.
        share = float(ratio(response.scaled_distance.values, response.scaled_margin.values).max())
        disagreement = verification.conversion_fault(plant, model, controller, loop, critical)
        failure = (
            _hidden_modes(plant, controller, stability)
            or _failed_condition(loop.stability, share, found.winding_fails)
            or found.obstacle
        )
        assumed_count = source.kind != "dense" and options.unstable_poles is None
        if not (failure or disagreement) and assumed_count:
            failure = verification.instability_in_response(
                comparison, source.timebase, forced_stable=model.forced_stable
            )

    borderline = stability is not None and (stability.borderline or failure == _CONTRADICTION)
    response.attrs.update(sampled=int(samples is not None), borderline=int(borderline))
    if disagreement:
        warn(
            f"The loop is not certified: {disagreement}. Give that system in another form, such "
            "as a series connection of small StateSpace models."
        )
        failure, stability = disagreement, stability if stability and stability.as_given else None
    loops = Loops(
        source if source.kind == "dense" else None,
        model.source,
        controller.source,
        loop.scales,
        loop.poles,
        comparison.omega,
        comparison.error / loop.factors,
        (stability is not None and not stability.stable, not loop.stability.stable),
    )
    percent = np.ceil(1000 * share) / 10
    return LoopCheck(
        certified=failure is None,
        stable=None if stability is None else stability.stable,
        nu_gap=1.0 if in_units.winding_fails else float(response["distance"].max()),
        margin=unscaled.margin,
        critical_frequency=critical,
        reason=failure or f"the distance between the plants is at most {percent:g}% of the margin",
        assumptions=found.assumptions,
        response=response,
        _loops=loops,
    )


def _best_scales(plant: Source, model: Source, loop: ReducedLoop, found: _Findings) -> RealArray:
    """The scales in which the frequencies of `found` come nearest to passing the test."""
    omega = nearest = found.comparison.omega
    if plant.kind != "dense":
        # The distance at the frequencies checked must be under the margin between and beyond them.
        omega = np.union1d(omega, loop.omega[loop.omega < (omega[-1] if loop.improper else np.inf)])
        nearest = nearest[np.minimum(np.searchsorted(nearest, omega), len(nearest) - 1)]
    return scaling.optimised(loop, omega, plant.evaluate(nearest), model.evaluate(nearest))


@contextmanager
def _numerical_failures_explained() -> Iterator[None]:
    try:
        yield
    except (np.linalg.LinAlgError, FloatingPointError) as error:
        raise ValueError(
            "The loop cannot be analysed in floating point: its gains or rates are so large that "
            "their products overflow. Choose units of time and of the signals that bring them "
            "nearer to 1."
        ) from error


def _evaluate_once(plant: Source, omega: Any, band: tuple[float, float] | None) -> None:
    """Learn a callable's shape, from a frequency that is needed anyway."""
    if omega is not None:
        plant.evaluate(omega[:1])
    elif np.isfinite(top := plant.timebase.top if band is None else band[1]):
        plant.evaluate(np.array([top]))
    else:
        raise ValueError(
            "plant is a callable, so nothing says where its dynamics lie. Give a finite "
            "band=(low, high) in rad/s, or the frequencies as omega."
        )


def _hidden_modes(plant: System, controller: System, stability: Stability | None) -> str | None:
    """The unstable modes that no feedback can move. A stable loop proves that there are none."""
    if stability is not None and stability.stable:
        return None
    if stability is not None and (modes := describe_hidden_modes(plant)):
        return modes
    return describe_hidden_modes(controller, cancelled_only=True)


def _failed_condition(reduced: Stability, share: float, winding_fails: bool) -> str | None:
    """Which of the certificate's three conditions fails first."""
    if not reduced.well_posed:
        return "the loop with the reduced model is ill-posed: I + K P is singular at infinity"
    if reduced.borderline:
        return (
            "the loop with the reduced model has a pole within rounding of the stability boundary, "
            "as when an integrator is cancelled or an H-infinity controller is too near its optimum"
        )
    if not reduced.stable:
        return "the controller does not stabilise the reduced model in negative feedback"
    if not share < 1:
        return f"the distance between the plants reaches {share:.3g} times the margin"
    if winding_fails:
        return "the winding-number condition fails, as when the model lacks an unstable pole"
    return None


def _response(
    plant: Source,
    model: Source,
    in_units: tuple[ReducedLoop, _Findings],
    scaled: tuple[ReducedLoop, _Findings],
) -> xr.Dataset:
    """The distance and the margin, in the user's units and scaled, on the frequencies of both."""
    omega = np.union1d(in_units[1].comparison.omega, scaled[1].comparison.omega)
    variables = {}
    for prefix, (loop, found) in {"": in_units, "scaled ": scaled}.items():
        new = np.setdiff1d(omega, found.comparison.omega)
        more = Comparison.of(new, plant.evaluate(new), model.evaluate(new), loop)
        comparison = found.comparison.merged(more).well_conditioned()
        for name, kind, values in (
            ("distance", "chordal", comparison.distance),
            ("margin", "stability", comparison.margin * loop.stability.stable),
        ):
            # A frequency that is too near a pole to give them takes its neighbours' values.
            filled = values[np.minimum(np.searchsorted(comparison.omega, omega), len(values) - 1)]
            attrs = {"long_name": f"{prefix}{kind} {name}"}
            variables[(prefix + name).replace(" ", "_")] = "omega", filled, attrs
    frequency = "omega", omega, {"long_name": "frequency", "units": "rad/s"}
    return xr.Dataset(variables, {"omega": frequency})


def _visible(system: System, stability: Stability) -> Realization:
    """Its matrices without hidden unstable modes. A stable loop proves that there are none."""
    return system.matrices if stability.stable else system.without_hidden_modes[0]


def _sharp_features(model: System, loop: ReducedLoop) -> ComplexArray:
    """The poles, in rad/s, near which the model's graph or the margin varies fast."""
    visible = loop.scaled(_visible(model, loop.stability))
    own = nu_gap.winding_from_matrices(visible, visible, model.source.timebase)[1]
    return np.concatenate([own, loop.poles])


def _count_unstable(model: System, slowest: float = 0) -> tuple[int, int]:
    """How many poles lie beyond the stability boundary, and how many on it.

    A pole that is not stable and is slower than `slowest`, in rad/s, counts as an integrator.
    """
    poles, timebase = model.poles, model.source.timebase
    rates = peaks.in_rad_per_s(poles.values[poles.surely_unstable], timebase)
    beyond = int(np.sum((rates.real > _UNDAMPED * np.abs(rates)) & (np.abs(rates) > slowest)))
    return beyond, int(np.sum(~poles.surely_stable)) - beyond


# A dense plant: everything is computed, and nothing is assumed.


def _full_stability(plant: System, controller: System, stated: int | None) -> Stability:
    if stated is not None:
        _check_stated_count(plant, stated)
    stability = loop_stability(plant, controller)
    if plant.missing_poles[0].size or controller.missing_poles[0].size:
        return Stability(False, as_given=True)
    return stability


def _from_matrices(
    plant: System, model: System, stability: Stability, loop: ReducedLoop, *, gap_only: bool = False
) -> _Findings:
    P, Pr = loop.scaled(_visible(plant, stability)), loop.scaled(_visible(model, loop.stability))
    if plant.source.improper:
        centre, polynomial = central_frequency(plant, model), plant.polynomial * loop.factors
        holds, zeros = nu_gap.winding_with_improper_plant(P, polynomial, Pr, centre)
    else:
        holds, zeros = nu_gap.winding_from_matrices(P, Pr, plant.source.timebase)
    features = np.concatenate([_sharp_features(model, loop), zeros])
    comparison = frequencies.sweep_dense(
        plant.source, model.source, loop, features, gap_only=gap_only
    )
    # Under the other two conditions, the winding-number condition holds exactly when the full loop
    # is stable. That is known more surely than the count of zeros.
    if stability.stable and loop.stability.stable:
        holds |= bool(np.all(comparison.distance < comparison.margin))
    obstacle = None
    if stability.borderline:
        obstacle = "the loop with the full plant has a pole within rounding of the boundary"
    elif not stability.well_posed:
        obstacle = "the loop with the full plant is not stable: its gain grows without bound"
    elif not stability.stable:
        obstacle = _CONTRADICTION
    return _Findings(comparison, not holds, obstacle)


def _check_stated_count(plant: System, stated: int) -> None:
    """Hidden modes, and poles on the boundary, may be counted or not."""
    beyond, on = _count_unstable(plant)
    hidden, cancelled = plant.without_hidden_modes[1].size, plant.missing_poles[0].size
    if not beyond - hidden <= stated <= beyond + on + cancelled:
        raise ValueError(
            f"unstable_poles={stated}, but plant is a dense model with {beyond}. Leave it out: it "
            "is for samples, callables and large sparse models."
        )


# Samples, a callable or a large sparse model: the plant's poles are unknown.


def _from_response(
    plant: Source,
    model: System,
    samples: Samples | None,
    band: tuple[float, float],
    stated: int | None,
    loop: ReducedLoop,
    *,
    gap_only: bool = False,
) -> _Findings:
    top = plant.timebase.top
    if samples is not None:
        responses = samples.values, model.source.evaluate(samples.omega)
        comparison = Comparison.of(samples.omega, *responses, loop).well_conditioned()
        resolved, reaches = False, (False, False)
    else:
        comparison, resolved = frequencies.sweep_adaptively(
            plant, model.source, loop, _sharp_features(model, loop), band, gap_only=gap_only
        )
        reaches = band[0] == 0, band[1] == top
    if comparison.omega.size == 0:
        raise ValueError(
            "plant and reduced are not both finite at any of the frequencies. Give frequencies "
            "that are not poles."
        )
    lowest = float(comparison.omega[0] or comparison.omega[:2][-1])
    beyond, on = _count_unstable(model, _BELOW_SAMPLES * lowest)
    surplus = 0 if stated is None else stated - beyond
    needed = nu_gap.winding_from_response(comparison, reaches, top)
    winding_fails = needed not in (None, surplus) and not nu_gap.phase_jumps(comparison).any()
    if gap_only:
        return _Findings(comparison, winding_fails)
    obstacle = frequencies.why_insufficient(comparison, model.source, loop, resolved=resolved)
    if needed is None and obstacle is None:
        obstacle = "the plants differ too much at the band's ends to follow the winding number"
    return _Findings(
        comparison,
        winding_fails,
        obstacle=obstacle,
        assumptions=(
            _assumed_poles(stated, beyond, on),
            *_assumed_response(comparison.omega, reaches, top, loop.improper),
        ),
    )


def _assumed_poles(stated: int | None, beyond: int, on: int) -> str:
    count, origin = (beyond, "the reduced model has") if stated is None else (stated, "stated")
    text = f"The plant has {count} unstable pole{'s' * (count != 1)}, as {origin}, and no hidden"
    text += " unstable mode."
    if on:
        text += f" It also has the reduced model's {on} on the stability boundary."
    return text


def _assumed_response(
    omega: RealArray, reaches: tuple[bool, bool], top: float, improper_controller: bool
) -> Iterator[str]:
    unseen = [f"below {omega[0]:.4g}"] * int(omega[0] > 0 and not reaches[0])
    unseen += [f"above {omega[-1]:.4g}"] * int(omega[-1] < top and not reaches[1])
    if unseen:
        yield (
            f"The plant was not evaluated {' or '.join(unseen)} rad/s; there it stays as close to "
            "the reduced model as at the edge of the band."
        )
    if improper_controller:
        yield (
            f"Above {omega[-1]:.4g} rad/s, the distance between the plants falls as fast as the "
            "improper controller's gain rises."
        )
    yield (
        f"No resonance lies between the {len(omega):,} frequencies checked without leaving a "
        "trace in them."
    )
