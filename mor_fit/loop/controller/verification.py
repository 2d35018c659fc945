"""The norm and the stability of a loop, found anew from the matrices that are returned.

The search has seen a grid of its own, and a stand-in for the plant wherever that is unknown. Here
the plant is evaluated as the user gave it, with its delay, on frequencies chosen for this loop.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from mor_fit.common.arrays import ComplexArray, RealArray, largest_gain
from mor_fit.loop.controller.arguments import Setup
from mor_fit.loop.controller.sampling import SampledPlant
from mor_fit.loop.systems import System
from mor_fit.lti import peaks
from mor_fit.lti.delay import turning_grid
from mor_fit.lti.feedback import Poles, close_loop, poles_of
from mor_fit.lti.split import UNDAMPED
from mor_fit.lti.state_space import Realization
from mor_fit.optimize.feedback.samples import Loop
from mor_fit.sources.conversion import as_source
from mor_fit.sources.descriptor import Descriptor

# The drop from a peak to its neighbours at which it counts as found. The top is missed by an eighth
# of that. Each evaluation of a plant that is not dense may be costly, so fewer digits must do.
_ACCURACY, _COSTLY_ACCURACY = 1e-6, 1e-4
_CROSS_CHECKS = 8  # frequencies besides the peak. A fault of conversion shows over decades.
_DOUBTFUL = 0.01  # a change in the norm that would show in the digits printed
_BETWEEN_SAMPLES = 0.05  # of the norm: a higher peak between samples is more than noise explains
_TURNS_BEYOND = 10  # times the search's last phase, up to which a delay is followed


@dataclass(frozen=True)
class Verified:
    """A controller that passed as stabilising, and its closed loop's gain at `omega`."""

    controller: System
    loop: Loop
    omega: RealArray
    gains: RealArray

    @property
    def gamma(self) -> float:
        return float(self.gains.max())


def verify(plant: SampledPlant, controller: System, loop: Loop) -> Verified | None:
    """The loop of this controller, which is that of `loop`. None if it proves not to be stable."""
    setup, timebase, source = plant.setup, plant.setup.timebase, plant.source
    if source.dense is not None:
        poles = _closed_loop_poles(setup, controller)
        if poles is None or (loop.controller is not setup.full and not poles.surely_stable.all()):
            return None
        features = peaks.in_rad_per_s(np.concatenate([poles.values, setup.weight_poles]), timebase)
        features = features[np.abs(features.real) > UNDAMPED * np.abs(features)]
        omega, accuracy = peaks.whole_axis(features, timebase), _ACCURACY
    else:
        # Stability was judged on samples, so judge it again with a new one in every gap.
        finer = loop.grid.halved(np.ones(len(loop.plant.nu) - 1, bool)) or loop.grid
        if (again := Loop(finer, loop.controller).if_stable()) is None:
            return None
        omega, accuracy = timebase.unwarp(again.plant.nu), _COSTLY_ACCURACY
        if source.delay is not None and np.isfinite(plant.last_phase):
            turns = turning_grid(source.delay, 0, _TURNS_BEYOND * plant.last_phase)
            omega = np.union1d(omega, turns)
    curve = gain_curve(setup, controller)
    if setup.omega is not None:
        omega, gains = setup.omega, curve(setup.omega)
    else:
        omega = np.union1d(omega[(omega > setup.band[0]) & (omega < setup.band[1])], setup.band)
        omega, gains = peaks.polished(
            lambda at: np.nan_to_num(curve(at), posinf=0), omega, accuracy
        )
    found = np.isfinite(gains) & ((gains > 0) | ~np.any(gains > 0))
    return Verified(controller, loop, omega[found], gains[found])


def gain_curve(setup: Setup, controller: System) -> Callable[[RealArray], RealArray]:
    """The closed loop's largest singular value, by frequency. It is NaN at a pole of any part."""
    source = setup.plant.source
    if setup.weights is None and source.dense is not None:
        # The closed loop's own matrices keep their digits where the plant's gain is huge.
        closed = Descriptor(*_lower_lft(source.dense, controller.matrices), dt=setup.timebase.dt)
        response = as_source(closed).evaluate
        return lambda omega: largest_gain(response(omega))
    return lambda omega: _gains(
        setup, omega, source.evaluate(omega), controller.source.evaluate(omega)
    )


def is_unbounded(setup: Setup, full: Verified) -> bool:
    """Whether a weight has a pole on the axis that the loop does not cancel."""
    if setup.omega is not None:
        return False
    poles = peaks.in_rad_per_s(setup.weight_poles, setup.timebase)
    omega = poles.imag[np.abs(poles.real) <= UNDAMPED * np.abs(poles)]
    omega = omega[(omega >= setup.band[0]) & (omega <= setup.band[1])]
    if not omega.size:
        return False
    # The gain beside such a pole rises a hundredfold over these distances, and otherwise is flat.
    curve, distance = gain_curve(setup, full.controller), np.where(omega, 1e-5 * omega, 0)
    distance[omega == 0] = full.omega[full.omega > 0][0]
    return bool(np.any(curve(omega + distance / 100) > 10 * curve(omega + distance)))


def cross_checked(plant: SampledPlant, verified: Verified) -> tuple[Verified, list[str]]:
    """`verified` with any higher gain that a second route shows, and the doubts about its norm."""
    setup, source = plant.setup, plant.source
    if source.dense is None:
        return verified, list(_doubts_between_samples(plant, verified))
    inner = np.flatnonzero((verified.omega > 0) & np.isfinite(verified.omega))
    spread = inner[np.linspace(0, len(inner) - 1, _CROSS_CHECKS).astype(int)]
    rows = np.union1d(spread, inner[verified.gains[inner].argmax()])
    omega = verified.omega[rows]
    (P, rounding), (K, _) = (
        part.evaluate_as_given(omega) for part in (source, verified.controller.source)
    )
    gains = _gains(setup, omega, P, K)
    # A generalised plant's own rounding reaches the closed loop undiminished.
    slack = _DOUBTFUL * verified.gamma + (setup.weights is None) * 100 * largest_gain(rounding)
    if not (off := np.abs(gains - verified.gains[rows]) > slack).any():
        return verified, []
    higher = verified.gains.copy()
    higher[rows[off]] = np.maximum(higher[rows[off]], gains[off])
    return replace(verified, gains=higher), [
        f"At {omega[off][0]:.4g} rad/s the closed-loop gain is {gains[off][0]:.4g} by the systems' "
        f"own equations, but {verified.gains[rows[off]][0]:.4g} by their state-space forms, so the "
        "norm is doubtful. Rescale the states, or leave out dynamics far above the crossover."
    ]


def _doubts_between_samples(plant: SampledPlant, verified: Verified) -> Iterator[str]:
    if plant.setup.omega is None:
        return
    loop = verified.loop.sharpened(_DOUBTFUL)
    omega = plant.setup.timebase.unwarp(loop.plant.nu)
    gains = np.where(plant.counts(loop.plant.nu), loop.gains, 0)
    if gains.max() > (1 + _BETWEEN_SAMPLES) * verified.gamma:
        where = omega[gains.argmax()]
        yield (
            f"The closed loop's gain is {verified.gamma:.4g} at the samples, but may reach "
            f"{gains.max():.4g} between them. Add samples near {where:.4g} rad/s."
        )


def _gains(setup: Setup, omega: RealArray, values: ComplexArray, K: ComplexArray) -> RealArray:
    gains = np.full(len(omega), np.nan)
    rows = np.isfinite(values).all(axis=(1, 2)) & np.isfinite(K).all(axis=(1, 2))
    P, K = values[rows], K[rows]
    S = np.linalg.inv(np.eye(K.shape[2]) - setup.in_loop(P) @ K)
    if setup.weights is None:
        P11, P12, P21, _ = setup.blocks(omega[rows], P)
        closed = P11 + P12 @ K @ S @ P21
    else:
        w1, w2, w3 = setup.weights_at(omega[rows])
        closed = np.concatenate([w1 @ S, w2 @ K @ S, w3 @ P @ K @ S], axis=1)
    gains[rows] = largest_gain(closed)
    return gains


def _closed_loop_poles(setup: Setup, controller: System) -> Poles | None:
    closed = close_loop(setup.feedback_plant.matrices.scaled(), controller.matrices.scaled())
    return None if closed is None else poles_of(closed.A, discrete=setup.timebase.discrete)


def _lower_lft(plant: Realization, controller: Realization) -> Realization:
    """From w to z, with u = +K y round the plant's last inputs and outputs."""
    (A, B, C, D), (outputs, inputs) = controller.scaled(), plant.D.shape
    w, z = inputs - len(D), outputs - D.shape[1]
    wide = Realization(
        A, np.pad(B, ((0, 0), (z, 0))), np.pad(-C, ((w, 0), (0, 0))), np.pad(-D, ((w, 0), (z, 0)))
    )
    closed = close_loop(plant.scaled(), wide)
    assert closed is not None
    columns = slice(outputs, outputs + w)
    return Realization(closed.A, closed.B[:, columns], closed.C[:z], closed.D[:z, columns])
