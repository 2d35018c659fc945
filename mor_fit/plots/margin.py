"""The plot of a loop's certificate."""

from typing import Any

import control
import numpy as np
import xarray as xr

from mor_fit.common.arrays import ratio
from mor_fit.plots import curves
from mor_fit.plots.canvas import Canvas, Units, set_frequency_axis, set_gain_axis, set_grid, style

# The axis reaches at most this far below the peak distance or the least margin, whichever is lower.
# A distance 80 dB down has no bearing on the verdict.
_DEPTH = 1e-4


def margin_plot(
    response: xr.Dataset,
    critical_frequency: float,
    *,
    title: str,
    dB: bool | None,
    Hz: bool | None,
    ax: Any,
) -> control.ControlPlot:
    """Draw `distance` and `margin` over `omega`, shaded where the distance is the greater."""
    points = curves.drawable(response["omega"].values)
    omega, distance, margin = (response[k].values[points] for k in ("omega", "distance", "margin"))
    sampled, units = bool(response.attrs["sampled"]), Units.chosen(dB, Hz)
    band = curves.full_band(omega)
    if not sampled:
        band = curves.active_band(
            omega, np.array([distance, margin]), ratio(distance, margin)[None]
        )
    worst = [curves.peak(distance), margin.min()]
    low = min((size for size in worst if size > 0), default=1)
    low = min(low, max(_DEPTH * low, distance[(omega >= band[0]) & (omega <= band[1])].min()))
    dots = {"ls": "", "marker": ".", "ms": 4} if sampled else {}
    looks: list[dict[str, Any]] = [
        {"label": "margin of the reduced loop"},
        {"label": "distance between the plants", **dots},
    ]
    with style():
        canvas = Canvas.single(ax)
        axes = canvas.axes[0, 0]
        set_frequency_axis(axes, band, units)
        set_gain_axis(axes, (low, 1), units)
        for curve, look in zip((margin, distance), looks, strict=True):
            rows = curves.thinned(omega, curve)
            canvas.draw((0, 0), units.frequency(omega[rows]), units.gain(curve[rows]), **look)
        x, edges = units.frequency(omega), (units.gain(margin), units.gain(distance))
        axes.fill_between(x, *edges, where=distance >= margin, color="red", alpha=0.3, lw=0)
        if 0 < critical_frequency < np.inf:
            at = units.frequency(np.array(critical_frequency))
            mark = axes.axvline(at, color="0.3", ls=":", lw=1, label="critical frequency")
            canvas.lines[0, 0].append(mark)
        axes.set(xlabel=units.frequency_label(), ylabel=units.gain_label("Scaled chordal distance"))
        set_grid(axes, None)
        return canvas.finish(canvas.legend(canvas.lines[0, 0], below=True), title)
