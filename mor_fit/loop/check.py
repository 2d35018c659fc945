"""`check_loop`: a certificate that a controller for the reduced model stabilises the plant."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from mor_fit.arrays import ComplexArray
from mor_fit.counterparts import as_leader, check_shape
from mor_fit.gains import ratio
from mor_fit.loop.evidence import Evidence, from_matrices, from_response
from mor_fit.loop.margin import ReducedLoop
from mor_fit.loop.parts import (
    as_controller,
    as_loop_part,
    cancelled_poles,
    check_unstable_poles,
    matrices_of,
)
from mor_fit.loop.verdict import LoopCheck
from mor_fit.progress import Progress
from mor_fit.sampling.arguments import check_band, check_omega
from mor_fit.sampling.sources import Source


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
    the two plants is under the reduced loop's stability margin [1]_.

    Parameters
    ----------
    plant : StateSpace, TransferFunction, Descriptor, callable or samples
        The full plant. A callable needs `band` or `omega`.
    reduced : Reduction, StateSpace or TransferFunction
        The model that the controller was designed on.
    controller : StateSpace, TransferFunction, Reduction, float or array
        From the plant's outputs to its inputs, u = −K y. It must be proper.
    omega : array_like, optional
        Check at exactly these frequencies in rad/s, which makes the plant fixed samples.
    band : (float, float), optional
        Check between these frequencies in rad/s. A dense model needs neither this nor `omega`: it
        is always checked on the whole axis.
    dt : float or True, optional
        The timebase of a callable, or of samples that carry none.
    unstable_poles : int, optional
        How many poles the plant has in the open right half-plane, or outside the unit circle,
        where that cannot be computed. By default, as many as the reduced model.

    Returns
    -------
    LoopCheck
        With `certified`, `stable`, `nu_gap`, `margin` and `assumptions`.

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
    with Progress() as bar:
        source = as_leader(plant, [reduced, controller], dt=dt, progress=bar, argument="plant")
        model = as_loop_part(reduced, source, "reduced")
        controller = as_controller(controller, source, model.shape)
        scope = Scope(omega, band, unstable_poles, cancelled_poles(plant, source))
        return check_sources(source, model, controller, scope)


class Scope(NamedTuple):
    """Where to check, and what the caller has said of the plant beyond its response."""

    omega: Any
    band: Any
    unstable_poles: int | None
    cancelled_poles: ComplexArray


def check_sources(plant: Source, model: Source, controller: Source, scope: Scope) -> LoopCheck:
    """`check_loop` on systems that are already converted."""
    omega, band, unstable, cancelled = scope
    edges = None if band is None else check_band(band, plant.timebase)
    omega = None if omega is None else check_omega(omega, plant.timebase)
    if plant.kind == "callable":
        _evaluate_once(plant, omega, edges)
    check_shape(model, plant.shape, plant)
    check_shape(controller, (plant.shape[1], plant.shape[0]), plant)
    loop = ReducedLoop(matrices_of(model), matrices_of(controller), plant.timebase)
    if plant.kind == "dense":
        evidence = from_matrices(plant, model, controller, loop, unstable, cancelled)
    else:
        evidence = from_response(plant, model, loop, omega, edges, unstable)
    return _verdict(evidence, loop)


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


def _verdict(evidence: Evidence, loop: ReducedLoop) -> LoopCheck:
    profile = evidence.profile
    margin = profile.margin * loop.stable
    shares = ratio(profile.distance, profile.margin)
    worst = int(shares.argmax())
    failure = evidence.objection or _failure(evidence, loop, float(shares[worst])) or evidence.doubt
    percent = np.ceil(1000 * shares[worst]) / 10
    success = f"the distance between the plants is at most {percent:g}% of the margin"
    response = xr.Dataset(
        {
            "distance": ("omega", profile.distance, {"long_name": "chordal distance"}),
            "margin": ("omega", margin, {"long_name": "stability margin"}),
        },
        {"omega": ("omega", profile.omega, {"long_name": "frequency", "units": "rad/s"})},
        {"sampled": int(evidence.sampled)},
    )
    return LoopCheck(
        certified=failure is None,
        stable=evidence.stable,
        nu_gap=1.0 if evidence.winding_fails else float(profile.distance.max()),
        margin=loop.margin,
        critical_frequency=float(profile.omega[worst]),
        reason=failure or success,
        assumptions=evidence.assumptions,
        response=response,
    )


def _failure(evidence: Evidence, loop: ReducedLoop, share: float) -> str | None:
    """Which of the certificate's three conditions fails first."""
    if not loop.well_posed:
        return "the loop with the reduced model is ill-posed: I + K P is singular at infinity"
    if loop.borderline:
        return (
            "the loop with the reduced model has a pole within rounding of the stability boundary, "
            "as when an integrator is cancelled or an H-infinity controller is too near its optimum"
        )
    if not loop.stable:
        return "the controller does not stabilise the reduced model in negative feedback"
    if share >= 1:
        return f"the distance between the plants reaches {share:.3g} times the margin"
    if evidence.winding_fails:
        return "the winding-number condition fails, as when the model lacks an unstable pole"
    return None
