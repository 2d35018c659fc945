"""The step response of a model beside its source's."""

import textwrap
from collections.abc import Sequence
from typing import Any

import control
import numpy as np

from mor_fit.common.arrays import RealArray
from mor_fit.plots.canvas import PLAIN_TEXT, Canvas, set_grid, style
from mor_fit.plots.panels import REFERENCE_LINE, positions

_NOTE_WIDTH = 50  # characters in a line, which fits one panel of a grid
_MOST_CHANNELS = 100  # as in the Bode plot


def chosen_channels(
    system: control.StateSpace, outputs: Any, inputs: Any
) -> tuple[list[int], list[int]]:
    """The indices of the outputs and of the inputs to draw."""
    rows = positions(outputs, system.output_labels, "outputs")
    columns = positions(inputs, system.input_labels, "inputs")
    if len(rows) * len(columns) > _MOST_CHANNELS:
        raise ValueError(
            f"A grid of {len(rows)} outputs by {len(columns)} inputs is too large to read. Choose "
            "fewer with outputs= and inputs=."
        )
    return rows, columns


def step_plot(
    times: RealArray,
    model: RealArray,
    source: RealArray | None,
    why_no_source: str | None,
    *,
    outputs: Sequence[str],
    inputs: Sequence[str],
    dt: float | bool,
    duration: float,
    title: str | None,
    ax: Any,
) -> control.ControlPlot:
    """A panel for each channel. `times` and the responses are shaped (p, m, T)."""
    p, m, _ = model.shape
    drawstyle = "steps-post" if dt else "default"
    traces = [(model, {"label": "reduced", "color": "C0", "lw": 1.1})]
    if source is not None:
        traces.insert(0, (source, {"label": "reference", **REFERENCE_LINE}))
    with style():
        canvas = Canvas.new([1] * p, m) if ax is None else Canvas.given(ax, [(p, m)])
        for i, j in np.ndindex(p, m):
            # A point beyond each end of the axis lets the line reach it.
            first, last = np.searchsorted(times[i, j], [0, duration])
            shown = slice(max(first - 1, 0), last + 1)
            for values, look in traces:
                x, y = times[i, j, shown], values[i, j, shown]
                canvas.draw((i, j), x, y, drawstyle=drawstyle, **look)
        for axes in canvas.axes.flat:
            axes.set_xlim(0, duration)
            set_grid(axes, None)
        for top, bottom, name in zip(canvas.axes[0], canvas.axes[-1], inputs, strict=True):
            top.set_title(f"Step in {name}", **PLAIN_TEXT)
            bottom.set_xlabel("Time [samples]" if dt is True else "Time [s]")
        for left, name in zip(canvas.axes[:, 0], outputs, strict=True):
            left.set_ylabel(name, **PLAIN_TEXT)
        legend = canvas.legend(canvas.lines[0, 0], below=True)
        if why_no_source:
            where = "" if source is None else " in every channel"
            note = textwrap.fill(f"The source is not drawn{where}: {why_no_source}.", _NOTE_WIDTH)
            legend.set_title(note, prop={"size": "small"})
        return canvas.finish(legend, title)
