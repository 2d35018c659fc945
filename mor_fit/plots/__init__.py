"""Plots of plain Datasets and arrays, in python-control's style.

`bode`, `hankel`, `margin`, `outputs` and `step` each draw one kind of plot. `curves` computes what
to draw, `canvas` holds the figure and its units, and `panels` is what Bode and singular-value plots
share.
"""

from mor_fit.plots.bode import bode_plot
from mor_fit.plots.hankel import hankel_plot, orders_plot
from mor_fit.plots.margin import margin_plot
from mor_fit.plots.outputs import time_plot
from mor_fit.plots.step import chosen_channels, step_plot

__all__ = [
    "bode_plot",
    "chosen_channels",
    "hankel_plot",
    "margin_plot",
    "orders_plot",
    "step_plot",
    "time_plot",
]
