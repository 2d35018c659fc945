"""Models' simulated outputs beside those of a time record, and how well they fit."""

from collections.abc import Mapping
from typing import Any

import control
import numpy as np
import xarray as xr

from mor_fit.common.arrays import RealArray
from mor_fit.common.threads import one_blas_thread
from mor_fit.exceptions import warn
from mor_fit.sources.conversion import Source, as_counterpart, as_source, check_shape
from mor_fit.sources.delayed import DelayedSource
from mor_fit.sources.labelled import timebase_attrs
from mor_fit.sources.records.record import Record
from mor_fit.sources.records.simulation import simulate

_SIGNALS = ("experiment", "output", "time")
_SAMPLES_PER_STATE = 5  # with fewer, the initial state alone fits a tenth of any output


def time_dataset(record: Record, models: Mapping[Any, Any]) -> xr.Dataset:
    """`measured`, `simulated` and `fit`. Experiments shorter than the longest end in NaN."""
    shape, dt = (len(record.outputs), len(record.inputs)), 0 if record.continuous else record.dt
    leader = as_source(control.ss([], [], [], np.zeros(shape), dt), argument="reference")
    if not any(np.ptp(u, axis=1).any() for u in record.u):
        warn(
            "The inputs of reference never change, so its fit says nothing about a model's gain. "
            "For a step, include at least one sample from before it."
        )
    length = max(y.shape[1] for y in record.y)
    measured = np.full((len(record.y), shape[0], length), np.nan)
    for row, y in zip(measured, record.y, strict=True):
        row[:, : y.shape[1]] = y
    simulated = np.full((len(models), *measured.shape), np.nan)
    with one_blas_thread():
        for rows, (name, model) in zip(simulated, models.items(), strict=True):
            _simulate(as_counterpart(model, leader, f"models[{name!r}]"), leader, record, rows)
    fit = [_percent_fit(measured, rows) for rows in simulated]
    return xr.Dataset(
        {
            "measured": (_SIGNALS, measured),
            "simulated": (("model", *_SIGNALS), simulated),
            "fit": (("model", "output"), fit, {"long_name": "fit", "units": "%"}),
        },
        {"output": record.outputs, "time": ("time", record.dt * np.arange(length), {"units": "s"})},
        timebase_attrs(dt),
    )


def _simulate(model: Source, leader: Source, record: Record, rows: RealArray) -> None:
    """Fill `rows`, (experiments, outputs, time), with the model's outputs."""
    system = (model.inner if isinstance(model, DelayedSource) else model).dense
    if system is None:
        warn(
            f"{model.argument} is not simulated, and its fit is NaN: that takes a proper, dense "
            "model. Reduce it first."
        )
        return
    check_shape(model, leader.shape, leader)
    if (shortest := min(y.shape[1] for y in record.y)) < _SAMPLES_PER_STATE * system.order:
        warn(
            f"The fit of {model.argument} is too kind: an initial state of {system.order} values "
            f"explains much of {shortest} samples by itself. Use a longer record."
        )
    delay = np.zeros(leader.shape) if model.delay is None else model.delay
    for row, u, y in zip(rows, record.u, record.y, strict=True):
        row[:, : y.shape[1]] = simulate(system, delay, model.timebase, u.T, y.T, record.dt).T


def _percent_fit(measured: RealArray, simulated: RealArray) -> RealArray:
    """For each output: 100 is exact, and 0 no better than each experiment's mean."""
    known = np.isfinite(simulated)
    counts = np.maximum(1, known.sum(axis=2, keepdims=True))
    swings = measured - measured.sum(axis=2, keepdims=True, where=known) / counts
    errors, sizes = (np.sum(x**2, axis=(0, 2), where=known) for x in (measured - simulated, swings))
    shares = np.divide(errors, sizes, out=np.full(len(sizes), np.nan), where=sizes > 0)
    return np.asarray(100 * (1 - np.sqrt(shares)))
