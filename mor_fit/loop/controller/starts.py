"""Controllers to start the optimisation from: smaller ones, larger ones, and stabilised ones."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from mor_fit.common.arrays import RealArray, largest_gain
from mor_fit.lti import grids
from mor_fit.lti.balancing import Balanced, balance
from mor_fit.lti.feedback import close_loop, closed_loop_poles
from mor_fit.lti.state_space import Realization, Resolvent
from mor_fit.optimize.feedback.controller import Controller, in_modal_form
from mor_fit.optimize.feedback.samples import Grid, Loop, PlantSamples
from mor_fit.optimize.feedback.tuning import Tuned, tune
from mor_fit.optimize.truncation import balance_between

_ACTIVE = 0.9  # of the peak gain: a new pole is tried where the closed loop is this high
_NEW_POLES = 5  # real ones, spread over those frequencies
_NEW_DAMPING = 0.2  # of a new pair, which the descent can then widen or sharpen in a few steps
# Stabilising: the line lies this share of the worst pole's size to its right. Each round takes a
# few steps, and the rounds end when that pole has moved by under a share of its distance to go.
_CLEARANCE, _ROUNDS, _ROUND_STEPS, _LEAST_PROGRESS = 0.05, 25, 5, 0.02


class Reductions:
    """A controller's truncations, by three rankings of its states.

    They are its effect on the closed loop, its effect on stability alone, and its own response.
    """

    def __init__(self, loop: Loop) -> None:
        self.controller, plant = loop.controller, loop.plant
        self._balanced: list[Balanced] = []
        if not (free := self.controller.free.scaled()).order:
            return
        around = plant.P22 @ loop.sensitivity
        outer = np.eye(around.shape[1]) + around @ loop.K
        for sides in (plant.P12 @ loop.sensitivity, loop.measurements), (around, outer):
            self._balanced.append(balance_between(free, 1j * plant.nu, *sides))
        with suppress(np.linalg.LinAlgError):
            self._balanced.append(balance(free))

    def of_order(self, order: int) -> Iterator[Controller]:
        states = order - self.controller.kept.order
        for balanced in self._balanced:
            if states > balanced.system.order:
                continue
            for method in balanced.residualized, balanced.truncated:
                with suppress(np.linalg.LinAlgError):
                    yield replace(self.controller, free=in_modal_form(method(states)))


def with_real_pole(loop: Loop) -> Iterator[Controller]:
    """The same response with one more state, which no input reaches as yet."""
    low, high = _active_band(loop)
    for rate in np.geomspace(low, high, _NEW_POLES):
        yield _with_idle_states(loop, np.array([[-rate]]))


def with_pair(loop: Loop) -> Iterator[Controller]:
    """Likewise with a pair of states, at the sharpest peak of the closed loop."""
    gains, nu = loop.gains, loop.plant.nu
    slopes = np.diff(gains) / np.diff(np.log(nu))
    bends = -np.diff(slopes) / np.log(nu[2:] / nu[:-2]) * (gains[1:-1] > _ACTIVE * gains.max())
    rate = nu[1 + bends.argmax()]
    yield _with_idle_states(loop, rate * np.array([[-_NEW_DAMPING, 1], [-1, -_NEW_DAMPING]]))


def _active_band(loop: Loop) -> tuple[float, float]:
    """Where the sensitivity changes, widened a little: further out a new pole could do nothing."""
    nu = loop.plant.nu
    moves = np.abs(np.diff(1 / (1 + np.exp(loop.log_determinant.real)))) + np.finfo(float).tiny
    low, high = np.interp([0.02, 0.98], np.cumsum(moves) / moves.sum(), nu[1:])
    return float(low / 1.3), float(3 * high)


def _with_idle_states(loop: Loop, A: RealArray) -> Controller:
    """The states drive the control that acts most strongly on the closed loop's peak there."""
    nu, (p, m) = loop.plant.nu, loop.controller.free.D.shape
    row = min(np.searchsorted(nu, np.abs(A).max()), len(nu) - 1)
    worst = np.linalg.svd(loop.closed[row])[0][:, 0]
    effects = loop.plant.P12[row] @ loop.sensitivity[row]
    direction = effects.conj().T @ worst / (np.linalg.norm(effects, axis=0) ** 2 + 1e-300)
    direction = (
        direction / (direction[np.abs(direction).argmax()] or 1) if direction.any() else np.ones(p)
    )
    C = np.column_stack([direction.real, direction.imag])[:, : len(A)]
    idle = Realization(A, np.zeros((len(A), m)), C, np.zeros((p, m)))
    return replace(loop.controller, free=loop.controller.free.plus(idle))


def stabilised(start: Controller, plant: Realization, full: Loop) -> Controller | None:
    """A controller like `start` that stabilises `plant` in negative feedback, if one is found.

    Seen from a line to the right of all its poles, any loop is stable. Lowering the peak gain along
    that line pushes the nearest poles away from it, and the line then follows them to the left.
    """
    # The closed loop is [y; u] from disturbances of both, in units that make those alike in size.
    sides = full.sensitivity @ full.K, full.plant.P22 @ full.sensitivity
    unit = np.sqrt(largest_gain(sides[0]).max() / largest_gain(sides[1]).max())
    response, controller, before = Resolvent(plant), start, np.inf
    for _ in range(_ROUNDS):
        if (closed := close_loop(plant, controller.system)) is None:
            return None
        poles = closed_loop_poles(closed.A, discrete=False)
        worst = poles[poles.real.argmax()]
        if worst.real < 0:
            return controller
        if worst.real > (1 - _LEAST_PROGRESS) * before:
            return None
        before = worst.real
        line = worst.real + max(_CLEARANCE * worst.real, _CLEARANCE**2 * abs(worst))

        def along_line(nu: RealArray, line: float = line) -> PlantSamples:
            P = -unit * response(line + 1j * nu)
            _, m, p = P.shape
            y, u = (np.broadcast_to(np.eye(size), (len(nu), size, size)) for size in (m, p))
            P21, P12 = np.concatenate([y, P], axis=2), np.concatenate([P, u], axis=1)
            P11 = np.pad(P21, ((0, 0), (0, p), (0, 0)))
            return PlantSamples(nu, P11, P12 / unit, P21, P / unit, np.full(len(nu), np.inf))

        shifted = controller.shifted(line)
        nu = grids.resolving_grid(poles - line, *grids.span(poles - line))
        grid = replace(Grid.of(along_line, shifted, nu), floors=np.full(len(nu), -np.inf))
        tuned = tune(Tuned(Loop(grid, shifted), np.inf), 8, _ROUND_STEPS, 0).loop.controller
        kept = tuned.kept._replace(A=start.kept.A)
        controller = replace(tuned.shifted(-line), kept=kept)
    return None
