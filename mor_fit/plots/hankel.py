"""The plots for choosing an order."""

from typing import Any

import control
import numpy as np
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from mor_fit.common.arrays import RealArray
from mor_fit.plots.canvas import Canvas, Units, set_gain_axis, set_grid, style

_ROUNDING = 1e-17  # of the largest value: the axis stops here, since smaller values are rounding
_ABOVE_FINITE = 3  # infinite values are drawn at this multiple of the largest, clear of its marker


def hankel_plot(
    values: ArrayLike, order: int | None = None, *, ax: Any = None
) -> control.ControlPlot:
    """Draw Hankel singular values against the number of the state.

    No model of r states has a peak error below value r + 1, so a good order lies just before
    a drop.

    Parameters
    ----------
    values : array_like
        In falling order. Those of poles that are not stable are infinite, and drawn at the top.
    order : int, optional
        Marks where the model was cut.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, a new figure.

    Returns
    -------
    control.ControlPlot
    """
    sizes = np.asarray(values, float)
    if sizes.ndim != 1:
        raise ValueError(f"values must be one-dimensional; got the shape {sizes.shape}.")
    states, units = np.arange(1, len(sizes) + 1), Units(dB=False, Hz=False, deg=False)
    shown = sizes[np.isfinite(sizes) & (sizes > 0)]
    low, high = (max(shown.min(), _ROUNDING * shown.max()), shown.max()) if shown.size else (1, 1)
    unstable = np.isinf(sizes)
    with style():
        canvas = Canvas.single(ax)
        axes = canvas.axes[0, 0]
        set_gain_axis(axes, (low, _ABOVE_FINITE * high if unstable.any() else high), units)
        canvas.draw((0, 0), states, units.gain(sizes), marker="o", ms=4, lw=0.8, label="values")
        if unstable.any():
            top = np.full(unstable.sum(), _ABOVE_FINITE * high)
            canvas.draw((0, 0), states[unstable], top, marker="^", ls="", label="not stable")
        if order is not None:
            cut = axes.axvline(order + 0.5, color="0.4", ls="--", lw=1, label=f"order {order}")
            canvas.lines[0, 0].append(cut)
        axes.set(xlabel="State", ylabel="Hankel singular value")
        axes.set_xlim(0, max(len(sizes), order or 0) + 1)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        set_grid(axes, None)
        marks = canvas.lines[0, 0][1:]
        return canvas.finish(canvas.legend(marks) if marks else None)


def orders_plot(
    errors: dict[int, float], label: str, hankel_values: RealArray, *, ax: Any = None
) -> control.ControlPlot:
    """Draw the error at each number of states r, beside the Hankel value r + 1 that bounds it."""
    orders, found = np.array(list(errors)), np.array(list(errors.values()))
    bounds = hankel_values[: orders.max() + 3]  # a little past the highest, to show what comes next
    units = Units(dB=False, Hz=False, deg=False)
    shown = np.append(found, bounds)
    shown = shown[np.isfinite(shown) & (shown > 0)]
    low, high = (max(shown.min(), _ROUNDING * shown.max()), shown.max()) if shown.size else (1, 1)
    with style():
        canvas = Canvas.single(ax)
        axes = canvas.axes[0, 0]
        set_gain_axis(axes, (low, high), units)
        canvas.draw((0, 0), orders, units.gain(found), marker="o", label=label)
        line: dict[str, Any] = {"color": "0.5", "marker": ".", "lw": 0.8, "zorder": 1}
        canvas.draw(
            (0, 0), np.arange(len(bounds)), units.gain(bounds), label="next Hankel value", **line
        )
        axes.set(xlabel="States", ylabel="Absolute error")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        set_grid(axes, None)
        return canvas.finish(canvas.legend(canvas.lines[0, 0]))
