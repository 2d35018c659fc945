"""Bode and singular-value plots of models beside their reference."""

from collections.abc import Sequence
from typing import Any

import control
import numpy as np
import xarray as xr

from mor_fit.plots.canvas import (
    Units,
    default,
    style,
)
from mor_fit.plots.channels import channel_plot
from mor_fit.plots.singular_values import singular_value_plot
from mor_fit.plots.traces import Traces

_LARGEST_GRID = 4  # outputs or inputs; past this the panels are too small to read

_Signals = str | int | Sequence[str | int] | None


def bode_plot(
    response: xr.Dataset,
    *,
    outputs: _Signals = None,
    inputs: _Signals = None,
    singular_values: bool | None = None,
    dB: bool | None = None,
    Hz: bool | None = None,
    deg: bool | None = None,
    wrap_phase: bool | float | None = None,
    grid: bool | None = None,
    omega_limits: Sequence[float] | None = None,
    title: str | None = None,
    ax: Any = None,
) -> control.ControlPlot:
    """Draw models beside their reference: magnitude, phase, and under them the error.

    Each input has a column, with a magnitude and a phase panel for each output. The last row is
    the size of the error from that input to the outputs shown. Fixed samples are drawn as dots.

    Parameters
    ----------
    response : xarray.Dataset
        `Reduction.response`, or the result of `compare`.
    outputs, inputs : str, int or a list of them, optional
        The signals to show, by name or index. By default, all.
    singular_values : bool, optional
        Draw up to four singular values, from the largest to the smallest, over the largest
        singular value of the error. This is the default for more than four inputs or outputs,
        unless signals are chosen.
    dB, Hz, deg, wrap_phase, grid : bool, optional
        As in `control.bode_plot`, with the defaults in ``control.config.defaults``.
    omega_limits : (float, float), optional
        The range to show, in Hz if `Hz` and else in rad/s. By default, long straight asymptotes
        are left out.
    title : str, optional
        Drawn as plain text, as all names are.
    ax : array of matplotlib.axes.Axes, optional
        Where to draw p outputs and m inputs: (2p + 1) × m axes, or 2p × m to leave out the
        error, or p × m for the magnitudes alone. For singular values, two axes or one.

    Returns
    -------
    control.ControlPlot
        Its `lines` hold, for each panel, the reference's line and then each model's.
    """
    traces = Traces.of(response, outputs, inputs)
    units = Units.chosen(dB, Hz, deg)
    if singular_values is None:
        chosen = outputs is not None or inputs is not None
        singular_values = not chosen and max(traces.values.shape[1:3]) > _LARGEST_GRID
    limits = None if omega_limits is None else _checked_limits(omega_limits, units)
    with style():
        if singular_values:
            plot = singular_value_plot(traces, units, limits, ax)
        else:
            plot = channel_plot(traces, units, limits, ax, default("wrap_phase", wrap_phase))
        return plot.finish(grid, title)


def _checked_limits(limits: Sequence[float], units: Units) -> tuple[float, float]:
    message = f"omega_limits must be (low, high) with 0 < low < high < inf; got {limits!r}."
    try:
        low, high = (float(limit) * (2 * np.pi if units.Hz else 1) for limit in limits)
    except (TypeError, ValueError):
        raise ValueError(message) from None
    if not 0 < low < high < np.inf:
        raise ValueError(message)
    return low, high
