"""Plots of plain Datasets and arrays, in python-control's style."""

from mor_fit.plots.bode import bode_plot
from mor_fit.plots.hankel import hankel_plot
from mor_fit.plots.margin import margin_plot

__all__ = ["bode_plot", "hankel_plot", "margin_plot"]
