"""A system of any size, by a few of its singular values."""

from typing import Any

import numpy as np

from mor_fit.common.arrays import ComplexArray, RealArray
from mor_fit.common.gains import largest_gain
from mor_fit.plots.canvas import (
    Canvas,
    Units,
    set_gain_axis,
)
from mor_fit.plots.panels import Panels, Range, default_band
from mor_fit.plots.traces import Traces

_MOST_SINGULAR_VALUES = 4


def singular_value_plot(traces: Traces, units: Units, limits: Range, ax: Any) -> Panels:
    count = min(traces.values.shape[1:3])
    shown = np.unique(np.linspace(0, count - 1, _MOST_SINGULAR_VALUES).round().astype(int))
    gains = np.array([_singular_values(values)[shown] for values in traces.values])
    errors = np.array([largest_gain(values.transpose(2, 0, 1)) for values in traces.differences])
    canvas = Canvas.new([2, 1]) if ax is None else Canvas.given(ax, [(2, 1), (1, 1)])
    plot = Panels(canvas, traces, units, limits or default_band(traces, gains[0, :1], errors))
    set_gain_axis(canvas.axes[0, 0], plot.gain_range(gains) or (1, 1), units)
    for k in range(len(shown)):
        plot.draw((0, 0), units.gain(gains[:, k]))
    which = "" if len(shown) == count else f" {', '.join(map(str, shown + 1))}"
    canvas.axes[0, 0].set_ylabel(units.gain_label(f"Singular values{which}"))
    if len(canvas.axes) == 2:
        plot.draw_errors(errors[:, None])
    return plot


def _singular_values(values: ComplexArray) -> RealArray:
    """(p, m, N) to (min(p, m), N), with NaN where an entry is not finite."""
    finite = np.isfinite(values).all(axis=(0, 1))
    gains = np.full((values.shape[2], min(values.shape[:2])), np.nan)
    gains[finite] = np.linalg.svd(values.transpose(2, 0, 1)[finite], compute_uv=False)
    return gains.T
