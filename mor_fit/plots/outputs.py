"""A record's measured outputs beside the simulated ones."""

from typing import Any

import control
import numpy as np
import xarray as xr

from mor_fit.common.arrays import Array, RealArray
from mor_fit.plots.canvas import PLAIN_TEXT, Canvas, set_grid, style
from mor_fit.plots.panels import REFERENCE_LINE, model_looks

_MOST_PANELS = 24  # more are too small to read
_STRETCHES = 2000  # of a long signal, whose extremes are drawn: more than a panel has pixels
_ERROR_HEIGHT = 0.55  # of an output's panel
_WIDTH = 9  # inches, at least: a record has more detail along time than a Bode plot has


def time_plot(
    comparison: xr.Dataset, *, title: str | None = None, ax: Any = None
) -> control.ControlPlot:
    """Draw a record's measured outputs beside the simulated ones, and under each what is left.

    Each experiment has a column. The legend gives each model's fit for each output.

    Parameters
    ----------
    comparison : xarray.Dataset
        What `compare` returns for a `Record`. Choose a part with its ``sel``, as in
        ``comparison.sel(experiment=0, time=slice(0, 2))``.
    title : str, optional
        Drawn as plain text, as all names are.
    ax : array of matplotlib.axes.Axes, optional
        Two rows for each output, and a column for each experiment. By default, a new figure.

    Returns
    -------
    control.ControlPlot

    See Also
    --------
    compare, bode_plot
    """
    if not isinstance(comparison, xr.Dataset) or not {"measured", "fit"} <= set(comparison):
        raise TypeError("comparison must be the Dataset that compare returns for a Record.")
    times = np.atleast_1d(comparison["time"].values)
    models, outputs = (np.atleast_1d(comparison[name].values) for name in ("model", "output"))
    signals = ("experiment", "output", "time")
    measured = comparison["measured"].variable.set_dims(signals).values
    simulated = comparison["simulated"].variable.set_dims(("model", *signals)).values
    fits = comparison["fit"].variable.set_dims(("model", "output")).values
    if not 0 < len(measured) * len(outputs) <= _MOST_PANELS or not times.size:
        raise ValueError(
            f"{len(outputs)} outputs in {len(measured)} experiments at {times.size} times cannot "
            "be drawn legibly. Choose a part, as in comparison.sel(experiment=0)."
        )
    with style():
        if ax is None:
            canvas = Canvas.new([1, _ERROR_HEIGHT] * len(outputs), len(measured))
            canvas.figure.set_figwidth(max(_WIDTH, canvas.figure.get_figwidth()))
        else:
            canvas = Canvas.given(ax, [(2 * len(outputs), len(measured))])
        for e, i in np.ndindex(measured.shape[:2]):
            y = measured[e, i]
            canvas.draw((2 * i, e), *_thinned(times, y), label="measured", **REFERENCE_LINE)
            for own, look in zip(simulated[:, e, i], model_looks(models), strict=True):
                canvas.draw((2 * i, e), *_thinned(times, own), **look)
                canvas.draw((2 * i + 1, e), *_thinned(times, y - own), **look)
        for axes in canvas.axes.flat:
            axes.set_xmargin(0)
            set_grid(axes, None)
        for i, name in enumerate(outputs):
            canvas.axes[2 * i, 0].set_ylabel(name, **PLAIN_TEXT)
            canvas.axes[2 * i + 1, 0].set_ylabel("Error")
        for e, (top, bottom) in enumerate(zip(canvas.axes[0], canvas.axes[-1], strict=True)):
            top.set_title(f"Experiment {e}" if len(measured) > 1 else "")
            bottom.set_xlabel("Time [s]")
        lines = canvas.lines[0, 0]
        for line, own in zip(lines[1:], fits, strict=True):
            line.set_label(f"{line.get_label()}: fit {', '.join(f'{fit:.1f}%' for fit in own)}")
        return canvas.finish(canvas.legend(lines, below=True), title)


def _thinned(times: RealArray, values: RealArray) -> tuple[RealArray, RealArray]:
    """Of a long signal, the lowest and the highest sample of each stretch, which look the same."""
    width = len(times) // _STRETCHES
    if width < 3:
        return times, values
    stretches = np.pad(values, (0, -len(values) % width), "edge").reshape(-1, width)
    extremes: Array = np.sort([stretches.argmin(axis=1), stretches.argmax(axis=1)], axis=0)
    rows = np.minimum((extremes + width * np.arange(len(stretches))).T.ravel(), len(times) - 1)
    return times[rows], values[rows]
