"""A realization without the states that repeat a pole, or whose pole is cancelled.

Rank decisions on the whole system fail at high order, and lose slow poles beside fast ones. So the
system is split into clusters of nearby poles, and each is judged beside the response near it.
"""

from collections.abc import Iterator
from functools import reduce

import numpy as np
import scipy.sparse.csgraph
import slycot

from mor_fit.arrays import Array, ComplexArray, RealArray
from mor_fit.rational.state_space import Realization
from mor_fit.realization.split import decouple, schur_form
from mor_fit.sampling.factorisation import EPS, equilibration
from mor_fit.sampling.standard_form import StandardForm
from mor_fit.sampling.timebase import Timebase

_NEARBY = 0.05  # relative: rounding scatters a tenfold pole about this far
_AT_ORIGIN = 1e-7  # of the fastest pole
_TOLERANCES = (1e-8, 1e-11, 1e-14)
_AGREEMENT = 1e-7  # of an entry's peak


def minimal_realization(system: StandardForm, timebase: Timebase) -> Realization:
    """The proper part of `system` with the fewest states, or as it is if none can be spared."""
    proper = system.proper
    if proper.order == 0:
        return proper
    response = StandardForm(proper) if system.improper else system
    schur = schur_form(proper._replace(D=np.zeros_like(proper.D)))
    poles = _upper_poles(schur.A)
    with np.errstate(all="ignore"):
        clusters = [
            _Cluster(part, _radius(own, poles, timebase), response)
            for part, own in _split(schur, poles, _cluster_labels(poles))
        ]
        for tolerance in _TOLERANCES:
            parts = [cluster.reduced(tolerance) for cluster in clusters]
            if sum(part.order for part in parts) == proper.order:
                break
            candidate = reduce(Realization.plus, parts, Realization.static(proper.D))
            if _agree(StandardForm(candidate), response, _check_points(poles, timebase)):
                return candidate
    return proper


class _Cluster:
    """The part of a system that has some nearby poles, as seen from `radius` to their right."""

    def __init__(self, part: Realization, radius: float, whole: StandardForm) -> None:
        self._part = part
        self._poles = _upper_poles(part.A)
        self._shift = self._poles.real.max() + radius
        height = self._poles.imag.mean() + radius * np.array([0.31, 0.93])
        sizes = np.nan_to_num(np.abs(whole(self._shift + 1j * height) - whole.proper.D)).min(axis=0)
        self._rows, self._columns = equilibration(sizes, sweeps=10)
        _, B, C, _ = whole.proper
        gain = np.abs(B * self._columns).max() * np.abs(self._rows[:, None] * C).max()
        self._rounding = EPS * gain / radius

    def reduced(self, tolerance: float) -> Realization:
        """The part without the states whose Hankel singular values are under `tolerance`."""
        A, B, C, D = self._part
        shift, (p, m) = self._shift * np.eye(len(A)), D.shape
        A, B, C, _ = Realization(A - shift, B * self._columns, self._rows[:, None] * C, D).scaled()
        try:
            order, A, B, C, _ = slycot.ab09ad("C", "B", "N", len(A), m, p, A, B, C, tol=tolerance)
        except slycot.exceptions.SlycotArithmeticError:
            return self._part
        # Deep in a stop band a true pole's residue is lost in the rounding of the split.
        if order == self._part.order or (order == 0 and self._rounding > tolerance):
            return self._part
        part = Realization(A, B / self._columns, C / self._rows[:, None], D)
        part = part._replace(A=A + shift[:order, :order])
        exactly_repeated = np.all(self._poles == self._poles[0].real)
        return _triangular(part, self._poles[0].real) if exactly_repeated else part


def _upper_poles(T: RealArray) -> ComplexArray:
    """The pole at each diagonal position of a real Schur form, reflected above the real axis."""
    heights = np.sqrt(np.abs(np.diag(T, 1))) * np.sqrt(np.abs(np.diag(T, -1)))
    return np.diag(T) + 1j * (np.append(heights, 0) + np.append(0, heights))


def _cluster_labels(poles: ComplexArray) -> Array:
    sizes = np.abs(poles)
    reach = np.maximum(_NEARBY * np.maximum.outer(sizes, sizes), _AT_ORIGIN * sizes.max())
    linked = np.abs(poles[:, None] - poles) <= reach
    return scipy.sparse.csgraph.connected_components(linked, directed=False)[1]


def _split(
    schur: Realization, poles: ComplexArray, labels: Array
) -> Iterator[tuple[Realization, ComplexArray]]:
    """Each cluster's additive part and its poles. Halving keeps the cost cubic."""
    distinct = np.unique(labels)
    if len(distinct) == 1:
        yield schur, poles
        return
    chosen = labels < distinct[len(distinct) // 2]
    for part, own in zip(decouple(schur, chosen), (chosen, ~chosen), strict=True):
        yield from _split(part, poles[own], labels[own])


def _radius(own: ComplexArray, poles: ComplexArray, timebase: Timebase) -> float:
    """How closely the frequency response sees these poles."""
    distance = np.abs(np.abs(own) - 1 if timebase.discrete else own.real).min()
    size = np.abs(own).max()
    if size > _AT_ORIGIN * np.abs(poles).max():
        return float(max(distance, 1e-3 * size))
    others = np.abs(poles)[np.abs(poles) > size]
    return float(max(distance, size, others.min() / 2 if others.size else 1.0))


def _triangular(part: Realization, pole: float) -> Realization:
    """`part` with exactly `pole` on its diagonal: rounding would scatter a double integrator."""
    _, B, C, D = part
    nilpotent, basis = part.A - pole * np.eye(part.order), np.eye(part.order)
    for k in range(part.order - 1):
        rest = basis[:, k:]
        basis[:, k:] = rest @ np.linalg.svd(rest.T @ nilpotent @ rest)[2][::-1].T
    A = np.triu(basis.T @ nilpotent @ basis, 1) + pole * np.eye(part.order)
    return Realization(A, basis.T @ B, C @ basis, D)


def _check_points(poles: ComplexArray, timebase: Timebase) -> ComplexArray:
    """A point beside each pole, just off the frequency axis."""
    images = timebase.warp_poles(poles)
    rates = np.abs(images[np.abs(images) > _AT_ORIGIN * np.abs(images).max(initial=0)])
    rates = np.unique(rates) if rates.size else np.ones(1)
    points = (1.3e-3 + 1j) * np.concatenate([rates[:1] / 7, rates, rates[-1:] * 7])
    return (1 + points) / (1 - points) if timebase.discrete else points


def _agree(candidate: StandardForm, original: StandardForm, points: ComplexArray) -> bool:
    if not all(np.isfinite(matrix).all() for matrix in candidate.proper):
        return False
    wanted = original(points)
    peaks = np.abs(wanted).max(axis=0)
    # An entry that is zero has no size of its own, and takes that of its row and column.
    beside = np.minimum.outer(peaks.max(axis=1), peaks.max(axis=0))
    allowed = _AGREEMENT * np.where(peaks > 0, peaks, beside) + 1e-13 * beside
    return bool(np.all(np.abs(candidate(points) - wanted) <= allowed))
