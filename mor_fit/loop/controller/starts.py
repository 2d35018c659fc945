"""Controllers to start the optimisation from: reductions, and smaller ones with a new pole."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np
import scipy.special

from mor_fit.common.arrays import RealArray, ratio
from mor_fit.lti.balancing import Balanced, balance
from mor_fit.lti.state_space import Realization
from mor_fit.optimize.feedback.controller import Controller, in_modal_form
from mor_fit.optimize.feedback.samples import Loop
from mor_fit.optimize.truncation import balance_between

_NEW_POLES = 5  # real ones to try. The descent moves a pole by a factor of a few with ease.
_TAILS = 0.02  # of the sensitivity's change, left out at each end of the band in which they lie
_ROLL_OFF = 3  # times above that band, where a pole adds little lag
_NEAR_PEAK = 0.9  # of the norm: a new pair is tried at a peak that is at least this high
_NEW_DAMPING = 0.2  # of a new pair, which the descent can then widen or sharpen in a few steps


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
    bends = -np.diff(slopes) / np.log(nu[2:] / nu[:-2]) * (gains[1:-1] > _NEAR_PEAK * gains.max())
    rate = nu[1 + bends.argmax()]
    yield _with_idle_states(loop, rate * np.array([[-_NEW_DAMPING, 1], [-1, -_NEW_DAMPING]]))


def _active_band(loop: Loop) -> tuple[float, float]:
    """Where nearly all the change of the sensitivity lies, and a little higher for roll-off."""
    share = scipy.special.expit(-loop.log_determinant.real)  # |det S| / (1 + |det S|)
    moved = np.cumsum(np.abs(np.diff(share)) + np.finfo(float).eps)
    low, high = np.interp([_TAILS, 1 - _TAILS], moved / moved[-1], loop.plant.nu[1:])
    return float(low), float(_ROLL_OFF * high)


def _with_idle_states(loop: Loop, A: RealArray) -> Controller:
    """The states drive the controls that act on the closed loop's largest gain at their poles."""
    nu, (p, m) = loop.plant.nu, loop.controller.free.D.shape
    row = min(int(np.searchsorted(nu, np.abs(A).max())), len(nu) - 1)
    worst = np.linalg.svd(loop.closed[row])[0][:, 0]
    effects = loop.plant.P12[row] @ loop.sensitivity[row]
    direction = ratio(effects.conj().T @ worst, np.linalg.norm(effects, axis=0) ** 2)
    largest = direction[np.abs(direction).argmax()]
    direction = direction / largest if largest else np.ones(p)
    C = np.column_stack([direction.real, direction.imag])[:, : len(A)]
    idle = Realization(A, np.zeros((len(A), m)), C, np.zeros((p, m)))
    return replace(loop.controller, free=loop.controller.free.plus(idle))
