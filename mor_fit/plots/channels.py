"""The Bode grid: a magnitude and a phase panel for each channel."""

from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator, MultipleLocator

from mor_fit.plots import curves
from mor_fit.plots.canvas import (
    PLAIN_TEXT,
    Canvas,
    Units,
    default,
    set_gain_axis,
)
from mor_fit.plots.panels import Panels, Range, default_band, mark_if_zero, union
from mor_fit.plots.traces import Traces

_MOST_PANELS = 100
_PHASE_HEIGHT = 0.7
_FLATTENED = 3  # a phase keeps its own limits if shared ones are this many times as wide


def channel_plot(
    traces: Traces, units: Units, limits: Range, ax: Any, wrap: bool | float
) -> Panels:
    _, p, m, _ = traces.values.shape
    if p * m > _MOST_PANELS:
        raise ValueError(
            f"A grid of {p} outputs by {m} inputs is too large to read. Choose fewer with "
            "outputs= and inputs=, or pass singular_values=True."
        )
    errors = np.hypot.reduce(np.abs(traces.differences), axis=1)
    band = limits or default_band(traces, traces.values[0].reshape(p * m, -1), errors.max(axis=1))
    if ax is None:
        canvas = Canvas.new([1, _PHASE_HEIGHT] * p + [1], m)
    else:
        canvas = Canvas.given(ax, [(2 * p + 1, m), (2 * p, m), (p, m)])
    plot = Panels(canvas, traces, units, band)
    rows = len(canvas.axes)
    _draw_magnitudes(plot, rows_per_output=1 if rows == p else 2)
    if rows >= 2 * p:
        _draw_phases(plot, wrap)
    if rows > 2 * p:
        plot.draw_errors(errors)
    for top, name in zip(canvas.axes[0], traces.inputs, strict=True):
        to = f" to {traces.outputs[0]}" if p == 1 else ""
        top.set_title(f"From {name}{to}", **PLAIN_TEXT)
    return plot


def _draw_magnitudes(plot: Panels, rows_per_output: int) -> None:
    gains = np.abs(plot.traces.values)
    _, p, m, _ = gains.shape
    ranges = {(i, j): plot.gain_range(gains[:, i, j]) for i, j in np.ndindex(p, m)}
    # What the models make of a zero channel is rounding, which must not stretch shared limits.
    own = {channel: r for channel, r in ranges.items() if curves.peak(gains[0][channel])}
    for i, j in ranges:
        place = rows_per_output * i, j
        ax = plot.canvas.axes[place]
        limits = _shared(own, (i, j), default("share_magnitude")) or ranges[i, j]
        set_gain_axis(ax, limits or (1, 1), plot.units)
        plot.draw(place, plot.units.gain(gains[:, i, j]))
        mark_if_zero(ax, gains[0, i, j])
    label = plot.units.gain_label(default("magnitude_label"))
    for i, name in enumerate(plot.traces.outputs):
        text = f"To {name}\n{label}" if p > 1 else label
        plot.canvas.axes[rows_per_output * i, 0].set_ylabel(text, **PLAIN_TEXT)


def _draw_phases(plot: Panels, wrap: bool | float) -> None:
    traces, units = plot.traces, plot.units
    if not isinstance(wrap, bool) and units.deg:
        wrap = float(np.radians(wrap))
    ranges: dict[tuple[int, int], Range] = {}
    for i, j in np.ndindex(traces.values.shape[1:3]):
        phases = curves.phases(
            traces.omega, traces.values[:, i, j], sampled=traces.sampled, wrap=wrap
        )
        plot.draw((2 * i + 1, j), units.phase(phases))
        shown = phases[np.isfinite(phases) & plot.in_view]
        ranges[i, j] = (shown.min(), shown.max()) if shown.size else None
    for (i, j), own in ranges.items():
        limits = _shared(ranges, (i, j), default("share_phase")) or (-np.pi, np.pi)
        ax = plot.canvas.axes[2 * i + 1, j]
        linked = len(ax.get_shared_y_axes().get_siblings(ax)) > 1  # by the caller
        if own and not linked and np.ptp(limits) > _FLATTENED * max(np.ptp(own), np.pi):
            limits = own
        _set_phase_axis(ax, limits, units)
        plot.canvas.axes[2 * i + 1, 0].set_ylabel(units.phase_label())


def _set_phase_axis(ax: Any, limits: tuple[float, float], units: Units) -> None:
    span = limits[1] - limits[0]
    padding = max(0.08 * span, np.radians(10))
    ax.set_ylim(*units.phase(np.array([limits[0] - padding, limits[1] + padding])))
    if units.deg and span > np.pi / 3:
        doublings = max(0, np.ceil(np.log2(np.degrees(span) / 45 / 4.5)))
        ax.yaxis.set_major_locator(MultipleLocator(45 * 2**doublings))
    else:
        ax.yaxis.set_major_locator(MaxNLocator(4))


def _shared(ranges: dict[tuple[int, int], Range], channel: tuple[int, int], share: Any) -> Range:
    """The limits of a panel that shares them as python-control's `share_magnitude` says."""
    must_match = {"row": [0], "col": [1], "all": [], True: []}.get(share, [0, 1])
    return union(
        [r for other, r in ranges.items() if r and all(other[k] == channel[k] for k in must_match)]
    )
