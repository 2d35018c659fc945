"""`reduce_controller`: the best controller of each order in turn, until one will do."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import control
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from mor_fit.common.labels import reduced_name
from mor_fit.common.progress import Progress
from mor_fit.common.threads import one_blas_thread
from mor_fit.exceptions import DesignError, OrderError, explaining_breakdown, warn
from mor_fit.loop.controller import assumptions, starts, verification
from mor_fit.loop.controller.arguments import Setup, check_setup, check_tolerance
from mor_fit.loop.controller.result import ControllerReduction
from mor_fit.loop.controller.sampling import SampledPlant
from mor_fit.loop.controller.search import Search
from mor_fit.loop.controller.verification import Verified, verify
from mor_fit.loop.stability import loop_stability
from mor_fit.optimize.feedback.samples import Loop
from mor_fit.pipeline.arguments import check_order

_DEFAULT_TOLERANCE = 0.05  # 0.4 dB, which is less than any weight is known to
_NOT_STABLE = (
    "By the plant's own coefficients the loop is not stable, or only to within their rounding, "
    "although its state-space form is. Give the plant as a series connection of StateSpace models."
)


def reduce_controller(
    plant: Any,
    controller: Any,
    order: int | None = None,
    *,
    tol: float | None = None,
    w1: Any = None,
    w2: Any = None,
    w3: Any = None,
    omega: ArrayLike | None = None,
    band: tuple[float, float] | None = None,
    dt: float | bool | None = None,
) -> ControllerReduction:
    """Find a controller with few states and the least closed-loop H∞ norm.

    Reductions of the full controller, and the best controllers of lower orders, are optimised on
    the norm itself, through stable loops only. The norm never rises with the order. The
    controller's integrators and undamped poles are kept exactly.

    Parameters
    ----------
    plant : StateSpace, TransferFunction, Descriptor, Reduction, callable or samples
        With any of `w1`, `w2` and `w3`, the plant as for `control.mixsyn`, in negative feedback.
        Without, a generalised plant as for `control.hinfsyn`, closed by ``plant.lft(controller)``.
        A callable needs `band` or `omega`. A Reduction's delay is part of it.
    controller : StateSpace, TransferFunction or Reduction
        The full controller. It must be proper, and must stabilise the plant.
    order : int, optional
        The number of states, up to the full controller's. With `tol`, a cap.
    tol : float, optional
        Ask for the fewest states whose norm is at most 1 + `tol` times the full controller's. With
        neither `order` nor `tol`, 0.05.
    w1, w2, w3 : StateSpace, TransferFunction or float, optional
        The norm is that of [w1 S; w2 K S; w3 T]. A SISO weight acts on every channel.
    omega : array_like, optional
        Judge the norm at exactly these frequencies in rad/s, and evaluate a plant that is not a
        dense model nowhere else.
    band : (float, float), optional
        Judge the norm between these frequencies in rad/s. By default the whole axis.
    dt : float or True, optional
        The timebase of a callable, or of samples that carry none.

    Returns
    -------
    ControllerReduction
        With `controller`, `gamma`, `full_gamma`, `stable` and `assumptions`.

    Raises
    ------
    DesignError
        If no stabilising controller of that order was found. It names the least order that was.

    Warns
    -----
    FitWarning
        If `tol` is missed, or the samples are too few to tell the norm or stability.

    Examples
    --------
    >>> import control, mor_fit
    >>> s = control.tf("s")
    >>> plant, w1 = 200 / ((10 * s + 1) * (0.05 * s + 1) ** 2), (s / 1.5 + 10) / (s + 0.001)
    >>> full = control.mixsyn(plant, w1, control.tf(1, 1))[0]
    >>> mor_fit.reduce_controller(plant, full, w1=w1, w2=1).controller.nstates
    2
    """
    order = None if order is None else check_order(order)
    if tol is not None or order is None:
        tol = _DEFAULT_TOLERANCE if tol is None else check_tolerance(tol)
    with Progress() as bar, one_blas_thread(), explaining_breakdown():
        setup = check_setup(plant, controller, (w1, w2, w3), omega, band, dt, bar)
        if order is not None and order < (kept := setup.full.kept.order):
            raise OrderError(
                f"order={order} is too low: the controller's integrators and undamped poles are "
                f"kept exactly. The least order is {kept}."
            )
        if dense := setup.plant.source.dense is not None:
            assumptions.check_dense_loop(setup)
        with np.errstate(all="ignore"):  # a wild trial overflows, and is rejected for it
            sampled = SampledPlant(setup)
            unstable_poles = None if dense else assumptions.unstable_poles(sampled)
            full = _full_loop(sampled)
            aim = -np.inf if tol is None else (1 + tol) * full.gamma
            for states, found in _best_by_order(sampled, full):
                bar.update(f"order {states}", error=found.gamma)
                if found.gamma <= aim or (order is not None and states >= order):
                    break
            if order is not None and states > order:
                raise DesignError(
                    f"No stabilising controller of order {order} was found. The least order that "
                    f"was is {states}, with a closed-loop norm of {found.gamma:.4g} against the "
                    f"full controller's {full.gamma:.4g}. Ask for order={states} or more."
                )
            result = _report(sampled, found, full, unstable_poles)
    if tol is not None and found.gamma > aim:
        warn(
            f"The tolerance {tol:.3g} was missed: with order={order} the closed-loop norm is "
            f"{result.gamma:.4g}, against {result.full_gamma:.4g}. Allow a higher order."
        )
    return result


def _full_loop(plant: SampledPlant) -> Verified:
    setup = plant.setup
    full = verify(plant, setup.controller, Loop(plant.grid, setup.full))
    if full is None or not full.omega.size:
        raise ValueError(
            "The loop with the full controller has no finite response to judge. Check that plant "
            "returns numbers in the band, and that the band is in rad/s."
        )
    if full.gamma == 0:
        raise ValueError(
            "The full controller's closed-loop norm is zero, so there is nothing to compare with. "
            "Check the weights, or the plant's first inputs and outputs."
        )
    if verification.is_unbounded(setup, full):
        raise ValueError(
            "The full controller's closed-loop norm is infinite: a weight has an integrator or an "
            "undamped pole that the loop lacks. Move that pole slightly, as in 1 / (s + 0.001)."
        )
    return full


def _best_by_order(plant: SampledPlant, full: Verified) -> Iterator[tuple[int, Verified]]:
    """Each order that has a stabilising controller, from the lowest up, with the best one."""
    setup, search = plant.setup, Search(plant)
    best = None
    for states in range(setup.full.kept.order, setup.full.order + 1):
        attempts = (_verified(plant, loop) for loop in search.candidates(states))
        found = [next(filter(None, attempts), None)]
        if states == setup.full.order:
            found.append(full)
        if best is not None:
            found.append(_with_idle_state(setup, best))
        if best := min(filter(None, found), key=lambda one: one.gamma, default=None):
            search.accept(best.loop)
            yield states, best


def _verified(plant: SampledPlant, loop: Loop) -> Verified | None:
    matrices = plant.setup.timebase.from_continuous(loop.controller.system)
    if not all(np.isfinite(matrix).all() for matrix in matrices):
        return None
    return verify(plant, plant.setup.as_system(matrices, "controller"), loop)


def _with_idle_state(setup: Setup, smaller: Verified) -> Verified:
    """The same loop with a further stable state, which no input reaches."""
    grown = next(starts.with_real_pole(smaller.loop))
    controller = setup.as_system(setup.timebase.from_continuous(grown.system), "controller")
    return replace(smaller, controller=controller, loop=Loop(smaller.loop.grid, grown))


def _report(
    plant: SampledPlant, found: Verified, full: Verified, unstable_poles: int | None
) -> ControllerReduction:
    """The result. Its warnings are issued on the way."""
    setup, given = plant.setup, plant.setup.controller.source
    (found, doubts), (full, of_full) = (verification.cross_checked(plant, v) for v in (found, full))
    omega = np.union1d(found.omega, full.omega)
    omega = omega[np.isfinite(omega)]
    stable: bool | None
    if plant.source.dense is not None:
        stable, assumed = loop_stability(setup.feedback_plant, found.controller).stable, []
        unstable = [] if stable else [_NOT_STABLE]
    else:
        unstable = list(assumptions.doubts_about_stability(plant, found.loop))
        stable = None if unstable else True
        assumed = list(assumptions.assumptions(plant, unstable_poles, len(omega)))
    for message in (*unstable, *(doubts or of_full)):
        warn(message)
    curves = {
        name: ("omega", verification.gain_curve(setup, loop.controller)(omega))
        for name, loop in (("full", full), ("reduced", found))
    }
    response = xr.Dataset(
        curves,
        {"omega": ("omega", omega, {"long_name": "frequency", "units": "rad/s"})},
        {"sampled": int(setup.omega is not None), "full_order": full.controller.matrices.order},
    )
    system = control.StateSpace(
        *found.controller.matrices,
        dt=setup.timebase.dt,
        inputs=given.inputs,
        outputs=given.outputs,
        name=reduced_name(given.name) if given.name else None,
        remove_useless_states=False,
    )
    response = response.dropna("omega")
    return ControllerReduction(system, found.gamma, full.gamma, stable, tuple(assumed), response)
