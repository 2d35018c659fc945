"""`weight=` and `loop=`, as weights on samples."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import control
import numpy as np
import xarray as xr

from mor_fit.common.arrays import Array, ComplexArray, RealArray, largest_gain
from mor_fit.lti.state_space import Realization
from mor_fit.optimize.closed_loop import FullLoop
from mor_fit.optimize.objective import Weighting
from mor_fit.sources.arguments import numeric_array
from mor_fit.sources.conversion import Source, as_source, is_network
from mor_fit.sources.descriptor import Descriptor

_NAMED = ("channels", "relative", "noise")
_ZERO = 1e-14  # a channel this far under the largest is rounding
# A zero channel counts against this share of its neighbours, so that the optimiser cannot buy
# accuracy elsewhere by coupling what the source keeps apart.
_COUPLING = 0.01
_DEEPEST = 1e-10  # "relative" follows a channel down to 200 dB under its peak

Curve = Callable[[RealArray], Array]


@dataclass(frozen=True)
class Weights:
    """The caller's weight and loop, checked, ready to be evaluated at any frequencies.

    `poles` are those of the systems involved, in their timebase, for a grid to resolve.
    `weight_poles` are the weight's alone. `for_stability` weights a loop's error by its threat to
    stability, in place of its effect on the response.
    """

    named: str | None = None
    entries: Curve | None = None
    sides: tuple[Curve, Curve] | None = None
    loop: Curve | None = None
    loop_system: Realization | None = field(default=None, compare=False)
    for_stability: bool = False
    poles: tuple[complex, ...] = ()
    weight_poles: tuple[complex, ...] = ()

    @classmethod
    def on_samples(cls, omega: RealArray, weights: RealArray) -> "Weights":
        """A weight for each entry, (N, p, m), at each of these frequencies."""
        return cls(entries=_interpolated(omega, weights, "weight"))

    def at(self, omega: RealArray, part: ComplexArray, whole: ComplexArray) -> Weighting:
        """The weighting of samples of a source, `whole`, of which `part` is being reduced.

        With a loop it holds to first order. A frequency where a weight is not finite gets none.
        """
        if self.loop is None:
            with np.errstate(all="ignore"):
                entries = _finite(self._entries(omega, part, whole))
                sides = None if self.sides is None else [side(omega) for side in self.sides]
            return Weighting(entries) if sides is None else _two_sided(entries, *sides)
        loop, views = self.in_loop(omega, whole)
        if self.for_stability:  # by small gain, the loop is stable if ‖E Sᵢ K‖ < 1
            identity = np.broadcast_to(np.eye(whole.shape[1]), loop.outer.shape)
            return _two_sided(np.ones((len(omega), 1, 1)), identity, loop.around)
        left = loop.outer if views[0].left is None else views[0].left @ loop.outer
        rights = [loop.inner if view.right is None else loop.inner @ view.right for view in views]
        right = np.concatenate(rights, axis=2)
        if len(views) > 1:  # a square factor has the same singular values, and fewer columns
            right = np.linalg.qr(right.mT).R.mT
        return _two_sided(views[0].entries, left, right)

    def in_loop(
        self, omega: RealArray, whole: ComplexArray
    ) -> tuple[FullLoop, tuple[Weighting, ...]]:
        """The loop round the source, and the views of its response S G that are to be accurate.

        That is the caller's weight if there is one. Otherwise it is S G itself, and T = S G K at
        the same peak gain.
        """
        assert self.loop is not None
        with np.errstate(all="ignore"):
            K = self.loop(omega)
            finite = np.isfinite(whole + K.mT).all(axis=(1, 2), keepdims=True)
            G, K = np.where(finite, whole, 0), np.where(finite, K, 0)
            outer, inner = finite * _sensitivity(G @ K), finite * _sensitivity(K @ G)
            closed, sides = outer @ G, [_finite(side(omega)) for side in self.sides or ()]
            views = [Weighting(_finite(self._entries(omega, closed, closed)), *sides)]
        tracking = largest_gain(closed @ K).max()
        if tracking and not (self.named or self.entries or self.sides):
            views.append(replace(views[0], right=K * (largest_gain(closed).max() / tracking)))
        return FullLoop(outer, inner, inner @ K, closed), tuple(views)

    def _entries(self, omega: RealArray, part: ComplexArray, whole: ComplexArray) -> RealArray:
        if self.named == "channels":
            peaks = np.abs(part).max(axis=0, keepdims=True)
            return np.broadcast_to(_reciprocal(with_zero_channels_filled(peaks)), part.shape)
        if self.named == "relative":
            sizes = with_zero_channels_filled(np.abs(_finite(whole)))
            return np.where(sizes > 0, 1 / np.maximum(sizes, _DEEPEST * sizes.max(axis=0)), 0)
        return np.ones((len(omega), 1, 1)) if self.entries is None else np.abs(self.entries(omega))


def check_weights(weight: Any, loop: Any, source: Source, omega: RealArray | None) -> Weights:
    """`omega` lists the caller's samples in the caller's order, if the samples are fixed."""
    (p, m), systems = source.shape, _Systems(source)
    found: dict[str, Any] = {}
    if isinstance(weight, str):
        if weight not in _NAMED:
            raise ValueError(
                f"weight={weight!r} is unknown. By name it is noise, channels or relative."
            )
        found["named"] = weight
    elif isinstance(weight, xr.DataArray):
        found["entries"] = _labelled_curve(weight, source)
    elif _is_system(weight):
        found["entries"] = systems.curve(weight, "weight", 1, 1)
    elif _is_pair(weight):
        found["sides"] = (
            systems.side(weight[0], "weight[0]", None, p),
            systems.side(weight[1], "weight[1]", m, None),
        )
    elif weight is not None:
        found["entries"] = _array_curve(weight, source, omega)
    found["weight_poles"] = tuple(systems.poles)
    if loop is not None:
        other = _as_system(loop, source, "loop")
        found["loop"] = systems.curve(other, "loop", m, p)
        found["loop_system"] = None if other.improper else other.dense
    return Weights(**found, poles=tuple(systems.poles))


class _Systems:
    """Turns the systems that go with a source into curves, and collects their poles."""

    def __init__(self, source: Source) -> None:
        self.source = source
        self.poles: list[complex] = []

    def curve(self, system: Any, argument: str, rows: int | None, columns: int | None) -> Curve:
        other, (p, m) = _as_system(system, self.source, argument), self.source.shape
        if rows not in (None, other.shape[0]) or columns not in (None, other.shape[1]):
            cure = "A weight is one SISO system, or a pair (output side, input side)."
            if argument == "loop":
                cure = "It reads the source's outputs and drives its inputs."
            raise ValueError(
                f"{argument} has {other.shape[0]} outputs and {other.shape[1]} inputs, but with a "
                f"source of {p} x {m} it needs {rows or 'any'} x {columns or 'any'}. {cure}"
            )
        if other.poles is not None:
            self.poles.extend(other.poles)
        return _curve_of(other, argument)

    def side(self, system: Any, argument: str, rows: int | None, columns: int | None) -> Curve:
        """One of a pair: nothing, a SISO system for every channel, or a matrix of them."""
        eye = np.eye(rows or columns or 1)
        if system is None:
            return lambda omega: np.broadcast_to(eye, (len(omega), *eye.shape))
        if _as_system(system, self.source, argument).shape == (1, 1):
            gain = self.curve(system, argument, 1, 1)
            return lambda omega: gain(omega) * eye
        return self.curve(system, argument, rows, columns)


def _sensitivity(open_loop: ComplexArray) -> ComplexArray:
    return np.linalg.pinv(np.eye(open_loop.shape[1]) + open_loop, rtol=1e-18)


def _two_sided(entries: RealArray, left: Array, right: Array) -> Weighting:
    left, right = _finite(left), _finite(right)
    if left.shape[2] == right.shape[1] == 1:
        gains = np.linalg.norm(left, axis=1) * np.linalg.norm(right, axis=2)
        return Weighting(entries * gains[:, None])
    return Weighting(entries, left, right)


def _finite(values: Array) -> Array:
    return np.where(np.isfinite(values).all(axis=(1, 2), keepdims=True), values, 0)


def _reciprocal(sizes: RealArray) -> RealArray:
    return np.where(sizes > 0, 1 / sizes, 0)


def with_zero_channels_filled(sizes: RealArray) -> RealArray:
    """`sizes`, (N, p, m), where a channel that is zero throughout has that of its neighbours.

    It must stay small beside the largest channel to its output, and the largest from its input.
    """
    peaks = sizes.max(axis=0)
    zero = peaks <= _ZERO * peaks.max()
    real = np.where(zero, 0, sizes)
    overall = real.max(axis=(1, 2), keepdims=True)
    rows, columns = (
        np.where(zero.all(axis=axis - 1, keepdims=True), overall, real.max(axis, keepdims=True))
        for axis in (2, 1)
    )
    return np.where(zero, _COUPLING * np.minimum(rows, columns), sizes)


def _is_system(value: Any) -> bool:
    known = isinstance(value, control.LTI | Descriptor | Source)
    return known or callable(value) or is_network(value)


def _is_pair(value: Any) -> bool:
    if not (isinstance(value, tuple | list) and len(value) == 2):
        return False
    return any(item is None or _is_system(item) or np.ndim(item) == 2 for item in value)


def _as_system(system: Any, source: Source, argument: str) -> Source:
    """A system in the source's timebase. A number or a matrix is a static gain."""
    if not (_is_system(system) or isinstance(system, xr.DataArray)):
        gain = np.atleast_2d(numeric_array(system, argument))
        if gain.ndim != 2 or np.iscomplexobj(gain):
            raise ValueError(f"{argument} must be a system, or a real number or matrix as a gain.")
        system = control.ss([], [], [], gain, None)
    _check_timebase(getattr(system, "dt", None), source.timebase.dt, argument)
    other = as_source(system, dt=source.timebase.dt, argument=argument)
    if other.kind == "callable":
        other.evaluate(np.array([min(1.0, source.timebase.top / 2)]))  # to learn its shape
    return other


def _check_timebase(own: Any, wanted: float | bool, argument: str) -> None:
    if isinstance(own, int | float) and bool(own) != bool(wanted):
        cure = f"Discretise it with control.c2d({argument}, {wanted})." if wanted else ""
        raise ValueError(
            f"{argument} has dt={own}, but the source has dt={wanted}. They must share a timebase. "
            + cure
        )


def _curve_of(other: Source, argument: str) -> Curve:
    if other.samples is not None:
        return _interpolated(other.samples.omega, other.samples.values, argument)
    if other.feedthrough is not None:
        return other.evaluate

    def finite_only(omega: RealArray) -> ComplexArray:
        values = np.full((len(omega), *other.shape), np.nan, complex)
        values[np.isfinite(omega)] = other.evaluate(omega[np.isfinite(omega)])
        return values

    return finite_only


def _interpolated(given: RealArray, values: Array, argument: str) -> Curve:
    """Linear between the given frequencies, and constant beyond them."""
    if not np.isfinite(values).all() or not values.any():
        raise ValueError(f"{argument} must be finite and not all zero. Use 0 to ignore a sample.")
    given, rows = np.unique(np.abs(given), return_index=True)
    values = values[rows]

    def curve(omega: RealArray) -> Array:
        position = np.interp(omega, given, np.arange(len(given)))
        below = position.astype(int)
        part = (position - below)[:, None, None]
        return (1 - part) * values[below] + part * values[np.minimum(below + 1, len(given) - 1)]

    return curve


def _labelled_curve(weight: xr.DataArray, source: Source) -> Curve:
    if not set(weight.dims) <= {"omega", "output", "input"}:
        raise ValueError(
            f"weight has dimensions {weight.dims}; it may have 'omega', 'output' and 'input'."
        )
    if "omega" in weight.dims and "omega" not in weight.coords:
        raise ValueError("weight has no 'omega' coordinate. Give its frequencies in rad/s.")
    for dimension, labels in (("output", source.outputs), ("input", source.inputs)):
        if dimension in weight.dims and set(weight[dimension].values) == set(labels):
            weight = weight.sel({dimension: labels})
    omega = weight["omega"].values if "omega" in weight.dims else np.ones(1)
    variable = weight.variable.set_dims(("omega", "output", "input"))
    return _entry_curve(omega, numeric_array(variable.values, "weight"), source)


def _array_curve(weight: Any, source: Source, omega: RealArray | None) -> Curve:
    """(N,) or (p, m, N) like a response, or (p, m) for every frequency."""
    array = numeric_array(weight, "weight")
    if array.shape in ((), source.shape):
        return _entry_curve(np.ones(1), np.atleast_2d(array)[None], source)
    if omega is None:
        raise ValueError(
            "weight is an array, which has a value for each sample, but the source has no fixed "
            "samples. Give omega too, or make weight a DataArray over omega, or a system."
        )
    if array.ndim in (1, 3) and array.shape[-1] == len(omega):
        array = np.moveaxis(array.reshape((1, 1, -1) if array.ndim == 1 else array.shape), -1, 0)
    if array.ndim != 3 or len(array) != len(omega):
        raise ValueError(
            f"weight has shape {np.shape(weight)}, but there are {len(omega)} samples. Give "
            f"({len(omega)},), or {(*source.shape, len(omega))} to weight each entry."
        )
    return _entry_curve(omega, array, source)


def _entry_curve(omega: RealArray, values: Array, source: Source) -> Curve:
    if any(
        size not in (1, full) for size, full in zip(values.shape[1:], source.shape, strict=True)
    ):
        raise ValueError(
            f"weight has {values.shape[1]} x {values.shape[2]} entries, but the source has "
            f"{source.shape[0]} x {source.shape[1]}. Give one for each, or one for all."
        )
    if not np.iscomplexobj(values) and np.any(values < 0):
        raise ValueError("weight has negative values. Give magnitudes, not decibels.")
    if values[0].size > 1:
        values = np.broadcast_to(values, (len(values), *source.shape))
    return _interpolated(omega, np.abs(values).astype(float), "weight")
