"""`Record`: logged inputs and outputs, checked once."""

import numbers
from collections.abc import Sequence
from typing import Any

import control
import numpy as np

from mor_fit.common import limits
from mor_fit.common.arrays import RealArray
from mor_fit.common.labels import default_labels, valid_labels, valid_name
from mor_fit.sources.arguments import check_dt, numeric_array

# Time stamps may stray this far, in periods, from an even grid. That allows for a logger's jitter
# and for few printed digits. A lost sample puts some stamp half a period off.
_JITTER = 0.3
_FEWEST_SAMPLES = 4  # in an experiment or a period: fewer hold no frequency but 0 and Nyquist's


class GapError(ValueError):
    """Time stamps are even, but for samples that were lost."""


class Record:
    """Logged inputs and outputs of a plant, as a source for `reduce` and `compare`.

    The plant need not start at rest, and the signals may have offsets.

    Parameters
    ----------
    u, y : array_like or list of array_like
        The inputs and the outputs: (T,), (channels, T) or (experiments, channels, T), with time
        last as in python-control. Experiments of unequal length are a list of (channels, T).
    dt : float
        The sampling period in seconds.
    period : int, optional
        That of a periodic excitation, in samples.
    reference : array_like or list of array_like, optional
        The external signal of a closed-loop experiment, such as the set point, shaped like `u`.
        Without it, noise that goes round the loop biases the response.
    continuous : bool
        False gives a discrete model with this `dt`, which is right for an input that is held
        between samples. True reads the signals as samples of band-limited ones, and gives a
        continuous model.
    inputs, outputs : str or list of str, optional
        The names of the signals.
    name : str, optional
        The name of the plant.

    Attributes
    ----------
    u, y, reference : tuple of numpy.ndarray
        A read-only (channels, T) array for each experiment. `reference` may be None.
    dt, period, continuous, inputs, outputs, name
        As given.

    See Also
    --------
    read_record, frequency_response, compare

    Examples
    --------
    >>> import control, mor_fit, numpy as np
    >>> u = np.random.default_rng(0).normal(size=300)
    >>> y = control.forced_response(control.tf(1, [1, -1.5, 0.7], 0.1), inputs=u).outputs
    >>> mor_fit.reduce(mor_fit.Record(u, y, 0.1)).order
    2
    """

    def __init__(
        self,
        u: Any,
        y: Any,
        dt: float,
        *,
        period: int | None = None,
        reference: Any = None,
        continuous: bool = False,
        inputs: str | Sequence[str] | None = None,
        outputs: str | Sequence[str] | None = None,
        name: str | None = None,
    ) -> None:
        self.u, self.y = _experiments(u, "u"), _experiments(y, "y")
        self.reference = None if reference is None else _experiments(reference, "reference")
        _check_simultaneous(self.u, self.y, "y")
        if self.reference is not None:
            _check_simultaneous(self.u, self.reference, "reference")
        self.dt = checked_dt(dt)
        self.period = _checked_period(period, min(each.shape[1] for each in self.u))
        if not isinstance(continuous, bool | np.bool_):
            raise TypeError(f"continuous must be True or False, not {continuous!r}.")
        self.continuous = bool(continuous)
        self.inputs = _labels(inputs, len(self.u[0]), "inputs", "u")
        self.outputs = _labels(outputs, len(self.y[0]), "outputs", "y")
        self.name = valid_name(name)

    def __repr__(self) -> str:
        lengths = [each.shape[1] for each in self.u]
        parts = [f"{self.inputs} -> {self.outputs}", f"{sum(lengths)} samples"]
        parts += [f"{len(lengths)} experiments"] * (len(lengths) > 1) + [f"dt={self.dt:g}"]
        parts += [f"period={self.period}"] * (self.period is not None)
        parts += ["closed loop"] * (self.reference is not None) + ["continuous"] * self.continuous
        return f"<Record{f' {self.name}' if self.name else ''}: {', '.join(parts)}>"


def as_record(item: Any, argument: str) -> Record | None:
    """`item` as a Record, or None if it is no kind of time record."""
    if isinstance(item, control.TimeResponseData):
        return _from_simulation(item, argument)
    return item if isinstance(item, Record) else None


def sampling_period(times: RealArray, what: str) -> float:
    """The step of evenly spaced time stamps. `what` names them in messages."""
    if len(times) < 2 or not np.isfinite(times).all():
        raise ValueError(f"{what} must hold a time for every sample, and at least two.")
    times, counts = times - times[0], np.arange(len(times))
    step, start = np.polyfit(counts, times, 1)
    if step > 0 and np.abs(times - start - step * counts).max() <= _JITTER * step:
        return _roundest(step, np.abs(times - start - step * counts).max() / len(times))
    steps = np.diff(times)
    usual = np.median(steps)
    if usual < 0:
        raise ValueError(f"{what} runs backwards. Reverse the order of the samples.")
    worst = int(np.abs(steps - usual).argmax())
    found = f"from sample {worst + 1} to {worst + 2} is {steps[worst]:.6g} s"
    mostly_even = usual > 0 and np.mean(np.abs(steps - usual) > _JITTER * usual) < 0.1
    if mostly_even and steps[worst] > usual:
        raise GapError(
            f"{what} has a gap: the step {found}, but the usual one is {usual:.6g} s. Split the "
            "record there into experiments, or fill a short gap with numpy.interp."
        )
    raise ValueError(
        f"{what} is not evenly spaced: the step {found}, but the median is {usual:.6g} s. Resample "
        "the signals on an even grid with numpy.interp, or give dt if only the stamps are uneven."
    )


def _roundest(step: float, doubt: float) -> float:
    """The number of fewest digits near `step`, so that two logs of one rig get the same `dt`."""
    # A few times the jitter over the record's length, and no less than single precision.
    allowed = max(4 * doubt, 1e-7 * step)
    rounded = (float(f"{step:.{digits}g}") for digits in range(1, 7))
    return next((r for r in rounded if abs(r - step) <= allowed), float(f"{step:.13g}"))


def _from_simulation(data: Any, argument: str) -> Record:
    if data.u is None or not np.any(data.u):
        raise ValueError(
            f"{argument} is a time response with no input, as from initial_response or a "
            "continuous impulse_response. Use forced_response or step_response."
        )
    dt = sampling_period(np.asarray(data.t, float), f"{argument}'s time")
    u, y = (np.moveaxis(a, 1, 0) if a.ndim == 3 else a[None] for a in (data.u, data.y))
    if not np.ptp(u[..., 1:], axis=-1).any():
        # A step or an impulse comes at the first sample, so the rest before it is not recorded.
        u, y = (np.pad(a, [(0, 0), (0, 0), (1, 0)]) for a in (u, y))
    inputs, outputs = (
        labels if labels is not None and len(labels) == signals.shape[1] else None
        for labels, signals in ((data.input_labels, u), (data.output_labels, y))
    )
    name = None if str(data.sysname).startswith("sys[") else data.sysname
    return Record(u, y, dt, inputs=inputs, outputs=outputs, name=name)


def _experiments(signals: Any, argument: str) -> tuple[RealArray, ...]:
    if isinstance(signals, list | tuple) and signals and not np.isscalar(signals[0]):
        parts = [numeric_array(part, argument) for part in signals]
        # Vectors of one length are the rows of an array: channels, not experiments.
        if len({part.shape for part in parts}) == 1 and parts[0].ndim < 2:
            parts = [np.array(parts)]
    else:
        array = numeric_array(signals, argument)
        parts = list(array) if array.ndim == 3 and array.size else [array]
    names = [argument] if len(parts) == 1 else [f"{argument}[{k}]" for k in range(len(parts))]
    experiments = tuple(map(_experiment, parts, names))
    if len(counts := {len(each) for each in experiments}) > 1:
        raise ValueError(
            f"The experiments of {argument} have different numbers of channels, {sorted(counts)}. "
            "Give the same channels in each, shaped (channels, time)."
        )
    return experiments


def _experiment(array: Any, argument: str) -> RealArray:
    if array.dtype.kind == "c":
        raise TypeError(f"{argument} is complex, but a time record must be real.")
    if array.ndim not in (1, 2) or array.size == 0:
        raise ValueError(
            f"{argument} has the shape {array.shape}. Give (time,), (channels, time) or "
            "(experiments, channels, time)."
        )
    channels, length = np.atleast_2d(array).shape
    if channels > length:
        raise ValueError(
            f"{argument} has the shape {array.shape}, which is {channels} channels of {length} "
            "samples. Time comes last, as in python-control: transpose it."
        )
    if length < _FEWEST_SAMPLES:
        raise ValueError(f"{argument} has only {length} samples. Give a longer record.")
    limits.check_values(length, channels, argument)
    signals = np.array(array, float, ndmin=2)
    if (missing := np.flatnonzero(~np.isfinite(signals).all(axis=0))).size:
        raise ValueError(
            f"{argument} has gaps: {missing.size} of its samples hold NaN or Inf, the first at "
            f"index {missing[0]}. Split the record there into a list of experiments, or fill a "
            "short gap with numpy.interp."
        )
    signals.flags.writeable = False
    return signals


def _check_simultaneous(u: Sequence[RealArray], other: Sequence[RealArray], argument: str) -> None:
    if len(u) != len(other):
        raise ValueError(
            f"u has {len(u)} experiments, but {argument} has {len(other)}. Give both as "
            "(experiments, channels, time), or as lists with a (channels, time) array for each. "
            "The channels of one experiment must have the same length."
        )
    for index, (one, two) in enumerate(zip(u, other, strict=True)):
        if one.shape[1] != two.shape[1]:
            where = f" in experiment {index}" * (len(u) > 1)
            raise ValueError(
                f"u has {one.shape[1]} samples, but {argument} has {two.shape[1]}{where}. They "
                "must have the same length: cut them to the times that they share."
            )


def checked_dt(dt: Any) -> float:
    """The sampling period, from itself or from time stamps."""
    if np.ndim(dt) > 0 and np.size(dt) > 1:
        return sampling_period(numeric_array(dt, "dt").astype(float).ravel(), "dt")
    if isinstance(dt, bool | np.bool_) or not (period := check_dt(dt)):
        raise ValueError(
            f"dt must be the sampling period in seconds, not {dt}. For a continuous model, give "
            "the period and continuous=True."
        )
    return period


def _checked_period(period: Any, shortest: int) -> int | None:
    if period is None:
        return None
    if isinstance(period, np.ndarray) and period.size == 1:
        period = period.item()
    meaning = "It counts samples, not seconds."
    if isinstance(period, bool) or not isinstance(period, numbers.Real):
        raise TypeError(f"period must be a whole number, not {period!r}. {meaning}")
    count = float(period)
    if not (_FEWEST_SAMPLES <= count < np.inf and np.isclose(count, round(count), 1e-9, 0)):
        raise ValueError(
            f"period must be a whole number, {_FEWEST_SAMPLES} or more, not {period}. {meaning}"
        )
    if round(count) > shortest:
        raise ValueError(
            f"period={period} is longer than an experiment of {shortest} samples. Record at least "
            "one whole period, or leave period out."
        )
    return round(count)


def _labels(names: Any, count: int, argument: str, prefix: str) -> list[str]:
    if names is None:
        return default_labels(count, prefix)
    names = list(names) if np.iterable(names) and not isinstance(names, str) else [names]
    if len(names) != count:
        raise ValueError(
            f"{argument} has {len(names)} names, but {prefix} has {count} channels. Give one name "
            "for each."
        )
    return valid_labels(names, prefix)
