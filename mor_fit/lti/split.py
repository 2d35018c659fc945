"""A model as the sum of its stable part and the part that is not surely stable.

Whether a pole is on the stability boundary is judged against its own rounding: how far it moves
when each entry of A changes in its last digits. A slow pole beside a fast one hardly moves.

Poles here are measured from where an integrator lies: they are s, or z − 1 in discrete time.
"""

from dataclasses import dataclass

import numpy as np
import scipy.optimize
import scipy.sparse.csgraph

from mor_fit.common.arrays import Array, ComplexArray, RealArray
from mor_fit.lti.minimal import Evaluate, remove_hidden_modes
from mor_fit.lti.schur import decouple, diagonal_poles, eigenvalues, schur_form
from mor_fit.lti.state_space import Realization

_EPS = float(np.finfo(float).eps)
# The relative error that a model's entries have from the few products that formed them.
_ENTRY_ERROR = 100 * _EPS
_TRIALS = 3  # one random change can leave a pole in place by chance; three hardly can
# Rounding scatters an eightfold integrator over this share of ‖A‖. A pole further from the boundary
# is stable however much it moves: it belongs to a stable pole that is repeated many times.
_WIDEST_SCATTER = 0.02
UNDAMPED = 1e-9  # a damping ratio under this gives a peak that no fit could follow

# Converting a model from another form spreads the rounding of its fastest pole over all entries,
# which then hide that they were ever uncertain. Such integrators are known by their pattern.
_CONVERSION_ERROR = 20 * _EPS  # a single one lies within this share of the fastest pole,
_ISOLATED = 1e-9  # and within this share of the next pole.
_RING_ERROR = 1e-11  # a repeated one differs from sᵏ by this much, in units of the next pole
# A ring that is wholly stable may be a true slow resonance, so it must be closer to sᵏ than that.
_STABLE_RING_ERROR = 3e-13
_LARGEST_RING = 8  # a larger ring is too wide to be told from the other poles


@dataclass(frozen=True)
class Split:
    """G = stable + kept, where `kept` is minimal and has the poles that are not surely stable.

    `hidden` lists such poles that no input reaches or no output sees. `poles` lists all, those of
    `stable` first, with integrators exactly in their place. `inexact` says whether a pole lies on
    the boundary to rounding only, so that the original matrices may pass for stable. `scatter` is
    how far from their place the original integrators lie.
    """

    stable: Realization
    kept: Realization
    hidden: ComplexArray
    poles: ComplexArray
    inexact: bool = False
    scatter: float = 0.0

    @property
    def kept_poles(self) -> ComplexArray:
        """The poles of `kept`, with integrators exactly in their place."""
        others = self.poles[self.stable.order :]
        if not self.kept.order:
            return others[:0]
        return others[np.abs(others[:, None] - diagonal_poles(self.kept.A)).argmin(axis=0)]

    @classmethod
    def all_stable(cls, system: Realization, poles: ComplexArray) -> "Split":
        nothing = Realization.static(np.zeros_like(system.D))
        return cls(system, nothing, np.zeros(0, complex), poles)


def split_unstable(system: Realization, source: Evaluate, *, discrete: bool) -> Split:
    """Split off the poles on or beyond the stability boundary. `source` evaluates `system`."""
    origin = float(discrete)
    schur = schur_form(_shifted(system, -origin))
    poles = diagonal_poles(schur.A)
    shifts = _shifts_by_rounding(system.A, poles, discrete)
    reach = np.abs(shifts).max(axis=0, initial=0)
    reach = np.minimum(reach, _WIDEST_SCATTER * np.abs(schur.A).max(initial=0))
    on_boundary = np.abs(_excess(poles, discrete)) <= reach
    slack = _shifts_of_means(poles, shifts, reach) * on_boundary
    ring, lone = _converted_integrators(poles, discrete)
    slack[ring] = np.maximum(slack[ring], 2 * abs(poles[ring].sum()))
    kept = on_boundary | ring | lone | (_excess(poles, discrete) >= -UNDAMPED * np.abs(poles))
    if not kept.any():
        return Split.all_stable(system, poles + origin)

    stable, unstable = decouple(schur, ~kept)
    snapped = _snapped(unstable, poles[kept], slack[kept], discrete)
    at_origin = ring | lone | (np.abs(poles) <= reach)
    places = np.where(at_origin, 0, poles)
    minimal, hidden = remove_hidden_modes(
        snapped, at_origin[kept], places, lambda points: source(points + origin)
    )
    return Split(
        _shifted(stable, origin),
        _shifted(_snapped(minimal, poles[kept], slack[kept], discrete), origin),
        hidden + origin,
        np.concatenate([poles[~kept], places[kept]]) + origin,
        inexact=bool(np.any((on_boundary | ring) & (poles != 0))),
        scatter=np.abs(poles[at_origin]).max(initial=0),
    )


def minimal_realization(
    system: Realization, source: Evaluate, *, discrete: bool, noise: float
) -> tuple[Realization, float]:
    """`system` with the fewest states, or as it is if none can be spared; and `Split.scatter`."""
    origin = float(discrete)
    schur = schur_form(_shifted(system, -origin))
    poles = diagonal_poles(schur.A)
    at_origin = np.logical_or(*_converted_integrators(poles, discrete)) | (poles == 0)
    minimal, dropped = remove_hidden_modes(
        schur,
        at_origin,
        np.where(at_origin, 0, poles),
        lambda points: source(points + origin),
        noise,
    )
    scatter = np.abs(poles[at_origin]).max(initial=0)
    return (_shifted(minimal, origin), scatter) if dropped.size else (system, 0.0)


def is_stable(A: RealArray, *, discrete: bool = False) -> bool:
    """Whether every pole is strictly stable."""
    return bool(np.all(_excess(eigenvalues(A - discrete * np.eye(len(A))), discrete) < 0))


def _shifted(system: Realization, by: float) -> Realization:
    return system._replace(A=system.A + by * np.eye(system.order))


def _excess(poles: ComplexArray, discrete: bool) -> RealArray:
    """How far each pole lies beyond the stability boundary: |z| − 1 without the rounding of z."""
    if not discrete:
        return poles.real
    return (2 * poles.real + np.abs(poles) ** 2) / (np.abs(1 + poles) + 1)


def _shifts_by_rounding(A: RealArray, poles: ComplexArray, discrete: bool) -> ComplexArray:
    """How each pole moves when the entries of A change by their rounding; a row for each trial."""
    rng = np.random.default_rng(0)
    shifts = np.empty((_TRIALS, len(poles)), complex)
    for row in shifts:
        change = _ENTRY_ERROR * A * rng.standard_normal(A.shape)
        moves = eigenvalues(A - discrete * np.eye(len(A)) + change) - poles[:, None]
        row[:] = moves[scipy.optimize.linear_sum_assignment(np.abs(moves) ** 2)]
    # Both poles of a pair must get the same verdict.
    lower = np.flatnonzero(poles.imag < 0)
    shifts[:, lower] = shifts[:, lower - 1].conj()
    return shifts


def _shifts_of_means(poles: ComplexArray, shifts: ComplexArray, reach: RealArray) -> RealArray:
    """For each pole, how far rounding moves the sum of the poles that it cannot be told from.

    Rounding scatters a k-fold pole into a ring whose radius is the k-th root of the rounding. Only
    the ring as a whole stays in place, so moving one member onto the boundary would change the
    response by far more than rounding did.
    """
    linked = np.abs(poles[:, None] - poles) <= reach[:, None] + reach
    labels = scipy.sparse.csgraph.connected_components(linked, directed=False)[1]
    return np.abs(shifts @ (labels[:, None] == labels)).max(axis=0, initial=0)


def _converted_integrators(poles: ComplexArray, discrete: bool) -> tuple[Array, Array]:
    """Which poles form the ring of a repeated integrator, and which may be single integrators."""
    sizes = np.abs(poles)
    ranked = np.sort(sizes)
    ring, lone = np.zeros((2, len(poles)), bool)
    for count in np.flatnonzero(ranked[:-1] < 0.1 * ranked[1:]) + 1:
        radius, gap = ranked[count - 1 : count + 1]
        inside = sizes <= radius
        if radius <= min(_CONVERSION_ERROR * ranked[-1], _ISOLATED * gap):
            lone = inside
        elif 1 < count <= _LARGEST_RING:
            errors = np.abs(np.poly(poles[inside] / gap)[1:])
            # Rounding makes all coefficients alike in size. In a slow mode they fall steeply.
            all_stable = np.all(_excess(poles[inside], discrete) < 0)
            limit = _STABLE_RING_ERROR if all_stable else _RING_ERROR
            if errors.max() < limit and errors[0] < 100 * errors[1:].max():
                ring = inside
    return ring, lone


def _snapped(
    schur: Realization, poles: ComplexArray, slack: RealArray, discrete: bool
) -> Realization:
    """Move each pole onto the boundary if it is within its slack, which is given for `poles`."""
    A, own = schur.A.copy(), diagonal_poles(schur.A)
    for k, (pole, excess) in enumerate(zip(own, _excess(own, discrete), strict=True)):
        if pole.imag < 0 or not 0 < abs(excess) <= slack[np.abs(poles - pole).argmin()]:
            continue
        states = np.arange(k, k + 1 + (pole.imag > 0))
        if not discrete or abs(pole.real) <= 2 * abs(excess) + _EPS:
            A[states, states] = 0
        elif pole.imag == 0:
            A[k, k] = -2
        else:
            # Rounding z must not leave the pair inside the unit circle.
            block, eye = np.ix_(states, states), np.eye(2)
            A[block] = (A[block] + eye) * ((1 + 2 * _EPS) / (1 + excess)) - eye
    return schur._replace(A=A)
