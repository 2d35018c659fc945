"""Plots of plain Datasets and arrays, in python-control's style.

`bode`, `hankel`, `margin` and `outputs` each draw one kind of plot. `curves` computes what to draw,
`canvas` holds the figure and its units, and `panels` is what the Bode and singular-value plots
share.
"""

from mor_fit.plots.bode import bode_plot
from mor_fit.plots.hankel import hankel_plot, orders_plot
from mor_fit.plots.margin import margin_plot
from mor_fit.plots.outputs import time_plot

__all__ = ["bode_plot", "hankel_plot", "margin_plot", "orders_plot", "time_plot"]
