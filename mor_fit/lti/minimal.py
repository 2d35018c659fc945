"""Removing the states that repeat a pole, or whose pole is cancelled.

Rank decisions on a whole system fail at high order, and lose slow poles beside fast ones. So the
system is split into clusters of nearby poles. A state goes only if, close to its own pole, the
response changes by no more than its rounding there.

Poles here are measured from where an integrator lies: they are s, or z − 1 in discrete time.
"""

from collections.abc import Callable, Iterator
from functools import reduce

import numpy as np
import scipy.optimize
import scipy.sparse.csgraph

from mor_fit.common.arrays import Array, ComplexArray, RealArray
from mor_fit.lti.balancing import balance_stable
from mor_fit.lti.schur import decouple, diagonal_poles, schur_form, with_repeated_pole
from mor_fit.lti.state_space import Realization

# The source's response at complex points, and the error that rounding its data causes.
Evaluate = Callable[[ComplexArray], tuple[ComplexArray, RealArray]]

_NEARBY = 0.05  # relative distance within a cluster: rounding scatters a tenfold pole about so far
_ROUNDINGS = 100  # a change of this many times the source's rounding is taken for none
_OWN_ROUNDING = 1e-13  # of a cluster's response: what reducing it can add to any of its entries
_HARMLESS = 1e-2  # of the response: the most that may be put down to rounding
# The response is evaluated at several distances from a cluster, each this share of the last.
_CLOSER = 1e-3
_DISTANCES = 6  # enough to show a zero 15 decades under the next pole


def remove_hidden_modes(
    schur: Realization,
    at_origin: Array,
    all_poles: ComplexArray,
    source: Evaluate,
    noise: float = 0,
) -> tuple[Realization, ComplexArray]:
    """`schur` without its hidden modes, and their poles. It is unchanged if there are none.

    `schur` is an additive part of `source`, which has `all_poles`, its integrators at 0.
    `at_origin` marks the diagonal positions that hold those, as far as rounding tells. `noise` is
    the relative error up to which a pole that several entries share counts as one.
    """
    poles = diagonal_poles(schur.A)
    parts, hidden = [Realization.static(schur.D)], [np.zeros(0, complex)]
    whole = schur._replace(D=np.zeros_like(schur.D))
    for part, positions in additive_parts(
        whole, np.arange(len(poles)), _clusters(poles, at_origin)
    ):
        own = poles[positions]
        integrators = bool(at_origin[positions].any())
        distances = _distances(own, all_poles, integrators)
        repeated = own[0].real if np.all(own == own[0].real) else 0.0 if integrators else None
        parts.append(_reduced(part, distances, repeated, source, noise))
        left = scipy.optimize.linear_sum_assignment(
            np.abs(diagonal_poles(parts[-1].A)[:, None] - own)
        )[1]
        hidden.append(np.delete(own, left))
    dropped = np.concatenate(hidden)
    return (reduce(Realization.plus, parts) if dropped.size else schur), dropped


def block_diagonal(system: Realization) -> Realization:
    """The same system with one diagonal block of A for each cluster of nearby poles."""
    schur = schur_form(system._replace(D=np.zeros_like(system.D)))
    poles = diagonal_poles(schur.A)
    parts = additive_parts(schur, np.arange(len(poles)), _clusters(poles, poles == 0))
    return reduce(Realization.plus, (part for part, _ in parts), Realization.static(system.D))


def _clusters(poles: ComplexArray, at_origin: Array) -> Array:
    """A label for each pole, shared by its conjugate and its close neighbours."""
    upper = np.where(at_origin, 0, poles.real + 1j * np.abs(poles.imag))
    linked = np.abs(upper[:, None] - upper) <= _NEARBY * np.abs(upper)
    return scipy.sparse.csgraph.connected_components(linked, directed=False)[1]


def additive_parts(
    schur: Realization, positions: Array, labels: Array
) -> Iterator[tuple[Realization, Array]]:
    """Each cluster's additive part and its positions. Halving keeps the cost cubic."""
    distinct = np.unique(labels)
    if len(distinct) <= 1:
        yield from [(schur, positions)] * len(distinct)
        return
    chosen = labels < distinct[len(distinct) // 2]
    for part, own in zip(decouple(schur, chosen), (chosen, ~chosen), strict=True):
        yield from additive_parts(part, positions[own], labels[own])


def _distances(own: ComplexArray, all_poles: ComplexArray, at_origin: bool) -> RealArray:
    """Distances from a cluster at which to evaluate the response, the largest first.

    A zero next to a pole hides it only at a large distance. But at too small a one, a repeated pole
    that rounding has scattered by δ acts as separate poles: the effect is (δ / distance)², and the
    least distances here keep that under the noise of a converted model.
    """
    size = np.abs(own).max()
    if at_origin:
        others = np.abs(all_poles)[np.abs(all_poles) > 2 * size]
        # With no other pole, nothing tells the time scale, so the distances are spread round 1.
        farthest = (
            others.min() / 2 if others.size else max(100 * size, _CLOSER ** -(_DISTANCES / 2))
        )
        nearest = 30 * np.sqrt(size * farthest) if others.size else 100 * size
    else:
        upper = own.real + 1j * np.abs(own.imag)
        farthest = max(np.abs(own.real).min(), _CLOSER * size)
        nearest = min(_CLOSER * size, max(1e6 * np.abs(upper - upper[0]).max(), 1e-9 * size))
    distances = farthest * _CLOSER ** np.arange(_DISTANCES)
    return distances[distances >= min(nearest, farthest)]


def _reduced(
    part: Realization, distances: RealArray, repeated: float | None, source: Evaluate, noise: float
) -> Realization:
    """One cluster's part with the states that show from any of these distances.

    If the cluster is one `repeated` pole, the result has exactly that pole too.
    """
    poles = diagonal_poles(part.A)
    edge, height = poles.real.max(), np.abs(poles.imag).mean()
    best, probes, checked = Realization.static(part.D), [], 0
    for distance in distances:
        # The odd angle keeps the point off the other poles, and off the zeros.
        point = edge + distance + 1j * (height + 0.61 * distance)
        (value,), (rounding,) = source(np.array([point]))
        own = _response(part, point)
        # Where the source has hardly a digit, anything would pass for hidden.
        if not _ROUNDINGS * rounding.max() <= _HARMLESS * np.abs(value).max() < np.inf:
            continue
        sizes = np.abs(own)
        beside = np.minimum.outer(sizes.max(axis=1), sizes.max(axis=0))
        allowed = _ROUNDINGS * rounding + _OWN_ROUNDING * beside
        # Noise may explain copies of a pole, but not a pole that is the only one in its place.
        allowed += noise * np.minimum(np.abs(value), sizes.max() / (10 * noise or 1))
        seen = _visible_part(part, edge + distance, allowed)
        if seen.order == part.order:
            return part
        probes.append((point, own, allowed))
        if seen.order > best.order or not seen.order + best.order:
            best, checked = seen, len(probes)
    if repeated is not None:
        best = with_repeated_pole(best, repeated)
    # From nearer than where it was made, the rounding of the smaller part itself would show.
    misses = [np.abs(_response(best, s) - own) > 10 * limit for s, own, limit in probes[:checked]]
    return part if not probes or np.any(misses) else schur_form(best)


def _visible_part(part: Realization, shift: float, allowed: RealArray) -> Realization:
    """Balanced truncation along Re s = `shift`, down to what is `allowed` in each entry."""
    rows = _reciprocal(allowed.max(axis=1))[:, None]
    columns = _reciprocal((rows * allowed).max(axis=0))
    A, B, C, D = part
    balanced = balance_stable(Realization(A - shift * np.eye(len(A)), B * columns, rows * C, D))
    A, B, C, _ = balanced.truncated(int(np.sum(balanced.values > 1)))
    return Realization(A + shift * np.eye(len(A)), B / columns, C / rows, D)


def _reciprocal(sizes: RealArray) -> RealArray:
    return 1 / np.where(sizes > 0, sizes, sizes.max() or 1)


def _response(part: Realization, point: complex) -> ComplexArray:
    return part.C @ np.linalg.solve(point * np.eye(part.order) - part.A, part.B)
