"""The arguments of `reduce_controller`, checked and converted."""

import math
import numbers
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import control
import numpy as np

from mor_fit.common.arrays import ComplexArray, RealArray
from mor_fit.common.progress import Progress
from mor_fit.loop.systems import System, as_controller, has_exact_pade
from mor_fit.lti.minimal import block_diagonal
from mor_fit.lti.schur import decouple, diagonal_poles, schur_form
from mor_fit.lti.split import UNDAMPED
from mor_fit.lti.state_space import Realization
from mor_fit.lti.timebase import Timebase
from mor_fit.optimize.feedback.controller import Controller
from mor_fit.sources.arguments import check_band, check_omega, numeric_array
from mor_fit.sources.conversion import Source, as_counterpart, as_leader, check_shape, system_of
from mor_fit.sources.descriptor import Descriptor

Blocks = tuple[ComplexArray, ComplexArray, ComplexArray, ComplexArray]


@dataclass(frozen=True, eq=False)
class Setup:
    """The plant, the weights and the full controller.

    `weights` holds w1, w2 and w3, or is None for a generalised plant. The norm counts within
    `band`, and only at `omega` if that is set. It is for samples, and where the caller gave it.
    """

    plant: System
    controller: System
    weights: tuple[Source | None, Source | None, Source | None] | None
    band: tuple[float, float]
    omega: RealArray | None

    @property
    def timebase(self) -> Timebase:
        return self.plant.source.timebase

    @property
    def weight_poles(self) -> ComplexArray:
        known = [w.poles for w in self.weights or () if w is not None and w.poles is not None]
        return np.concatenate([np.zeros(0, complex), *known])

    def weights_at(self, omega: RealArray) -> list[ComplexArray]:
        """w1, w2 and w3 as matrices. One that was left out has no rows."""
        assert self.weights is not None
        (p, m), stacks = self.controller.source.shape, []
        for weight, size in zip(self.weights, (m, p, m), strict=True):
            values = np.zeros((len(omega), 0, size)) if weight is None else weight.evaluate(omega)
            stacks.append(values * np.eye(size) if values.shape[1:] == (1, 1) else values)
        return stacks

    def blocks(self, omega: RealArray, values: ComplexArray) -> Blocks:
        """P₁₁, P₁₂, P₂₁ and P₂₂ of the generalised plant, for u = +K y, from the plant's values."""
        p, m = self.controller.source.shape
        P22 = self.in_loop(values)
        if self.weights is None:
            return values[:, :-m, :-p], values[:, :-m, -p:], values[:, -m:, :-p], P22
        w1, w2, w3 = self.weights_at(omega)
        P11 = np.concatenate([w1, np.zeros((len(omega), w2.shape[1] + w3.shape[1], m))], axis=1)
        P12 = np.concatenate([w1 @ P22, w2, w3 @ values], axis=1)
        return P11, P12, np.broadcast_to(np.eye(m), (len(omega), m, m)), P22

    def in_loop(self, values: ComplexArray) -> ComplexArray:
        """P₂₂ alone: from the controller's outputs round to its inputs."""
        p, m = self.controller.source.shape
        return values[:, -m:, -p:] if self.weights is None else -values

    @cached_property
    def feedback_plant(self) -> System:
        """−P₂₂ of a dense plant, with all its states: what the controller closes negatively."""
        if self.weights is not None:
            return self.plant
        (A, B, C, D), (p, m) = self.plant.matrices, self.controller.source.shape
        return self.as_system(Realization(A, B[:, -p:], -C[-m:], -D[-m:, -p:]), "plant")

    def as_system(self, matrices: Realization, argument: str) -> System:
        given = control.StateSpace(*matrices, dt=self.timebase.dt, remove_useless_states=False)
        return System(given, as_counterpart(given, self.plant.source, argument))

    @cached_property
    def full(self) -> Controller:
        """The full controller on the imaginary axis, with its poles on that axis set apart."""
        source, timebase = self.controller.source, self.timebase
        assert source.poles is not None
        if timebase.discrete and np.any(np.abs(source.poles + 1) <= UNDAMPED):
            raise ValueError(
                "controller has a pole at z = -1, as Tustin's rule gives an ideal derivative, so "
                "it rings for ever. Filter the derivative term before discretising it."
            )
        split = source.split
        others, undamped = split.kept, Realization.static(np.zeros(source.shape))
        if others.order:
            places = timebase.warp_poles(split.kept_poles)
            on_axis = np.abs(places.real) <= UNDAMPED * np.abs(places)
            if on_axis.all():
                others, undamped = undamped, others
            elif on_axis.any():
                schur = schur_form(others)
                same = np.abs(diagonal_poles(schur.A)[:, None] - split.kept_poles).argmin(axis=1)
                others, undamped = decouple(schur, ~on_axis[same])
        kept, free = map(timebase.to_continuous, (undamped, split.stable.plus(others)))
        # A controller near the H∞ optimum has a huge pole, whose rounding would swamp the others.
        free = block_diagonal(free) if free.order else free
        return Controller(kept._replace(D=0 * kept.D), free._replace(D=free.D + kept.D))


def check_setup(
    plant: Any,
    controller: Any,
    weights: tuple[Any, Any, Any],
    omega: Any,
    band: Any,
    dt: Any,
    bar: Progress,
) -> Setup:
    plant = plant.pade() if has_exact_pade(plant) else plant
    source = as_leader(plant, [controller], dt=dt, progress=bar, argument="plant")
    band, omega = _frequencies(source, band, omega)
    if source.kind == "callable":  # to learn its shape
        source.evaluate(np.array([min(band[1], 1.0) if omega is None else omega[0]]).clip(band[0]))
    weighted = any(weight is not None for weight in weights)
    full = as_controller(controller, source, source.shape if weighted else (1, 1))
    for part in (source, full.source):
        _check_proper(part)
    (rows, columns), (p, m) = source.shape, full.source.shape
    if not weighted:
        if rows <= m or columns <= p:
            raise ValueError(
                f"plant is {rows} x {columns} (outputs x inputs) and controller is {p} x {m}, so "
                "no input and output are left for a norm. Give w1, w2 or w3 as for "
                "control.mixsyn, or a generalised plant as for control.hinfsyn."
            )
        return Setup(System(system_of(plant), source), full, None, band, omega)
    check_shape(full.source, (columns, rows), source)
    w1, w2, w3 = (
        _weight(weight, name, size, source)
        for weight, name, size in zip(weights, ("w1", "w2", "w3"), (m, p, m), strict=True)
    )
    return Setup(System(system_of(plant), source), full, (w1, w2, w3), band, omega)


def check_tolerance(tol: Any) -> float:
    meaning = "It is the share by which the closed-loop norm may rise, such as 0.05."
    if isinstance(tol, bool | np.bool_) or not isinstance(tol, numbers.Real):
        raise TypeError(f"tol must be a number, not {tol!r}. {meaning}")
    if not 0 <= float(tol) < math.inf:
        raise ValueError(f"tol must be finite and not negative, not {tol}. {meaning}")
    return float(tol)


def _frequencies(plant: Source, band: Any, omega: Any) -> tuple[tuple[float, float], Any]:
    """The band in which the norm counts, and the only frequencies at which it does, if any."""
    timebase = plant.timebase
    low, high = (0, timebase.top) if band is None else check_band(band, timebase)
    if omega is not None:
        omega = np.unique(np.abs(check_omega(omega, timebase)))
    elif plant.samples is not None:
        omega = plant.samples.omega
    elif plant.is_black_box and np.isinf(high):
        raise ValueError(
            "plant is a callable, so nothing says where its dynamics lie. Give a finite "
            "band=(low, high) in rad/s, or the frequencies as omega."
        )
    else:
        return (low, high), None
    omega = omega[(omega >= low) & (omega <= high)]
    if np.count_nonzero((omega > 0) & (omega < timebase.top)) < 2:
        raise ValueError(
            "There are too few frequencies to judge a loop on. Give a sweep that covers its "
            "crossover, and a band in rad/s that holds the sweep."
        )
    return (float(omega[0]), float(omega[-1])), omega


def _weight(weight: Any, name: str, size: int, plant: Source) -> Source | None:
    if weight is None:
        return None
    if isinstance(weight, numbers.Number | np.ndarray | list):
        gain = np.atleast_2d(numeric_array(weight, name))
        if gain.ndim != 2 or np.iscomplexobj(gain):
            raise ValueError(f"{name} must be a system, or a real number or matrix as a gain.")
        weight = control.ss([], [], [], gain, None)
    if not isinstance(
        system_of(weight), control.StateSpace | control.TransferFunction | Descriptor
    ):
        raise TypeError(
            f"{name} must be a StateSpace, a TransferFunction or a gain, as for control.mixsyn, "
            f"not {type(weight).__name__}."
        )
    source = as_counterpart(system_of(weight), plant, name)
    _check_proper(source)
    poles = source.timebase.warp_poles(source.split.kept_poles)
    if np.any(poles.real > UNDAMPED * np.abs(poles)):
        raise ValueError(
            f"{name} is unstable, so the closed loop has no H-infinity norm. Mirror its unstable "
            "poles, which keeps its gain."
        )
    if source.shape != (1, 1) and source.shape[1] != size:
        signals = "controls" if name == "w2" else "outputs"
        raise ValueError(
            f"{name} has {source.shape[1]} inputs, but the plant has {size} {signals}. Give it "
            f"{size}, or one input and one output to weight them all alike."
        )
    return source


def _check_proper(source: Source) -> None:
    if source.improper:
        raise ValueError(
            f"{source.argument} is improper: its gain grows without bound. Give it a fast pole, "
            "as in s / (s / 1000 + 1)."
        )
