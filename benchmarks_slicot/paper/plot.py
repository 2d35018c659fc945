"""The curves of RMSE, against the paper's order and against the number of states."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from benchmarks_slicot.paper.experiments import Curve

_MARKERS = "osD^vx"


def draw(examples: Mapping[str, Mapping[str, Curve]], path: Path) -> None:
    """Save a pair of panels for each example, given its title and each method's curve."""
    columns = min(2, len(examples))
    rows = -(-len(examples) // columns)
    figure = Figure(figsize=(7 * columns, 2.9 * rows + 0.6), layout="constrained")
    pairs = figure.subplots(rows, 2 * columns, squeeze=False).reshape(-1, 2)
    for (title, curves), pair in zip(examples.items(), pairs, strict=False):
        _draw_pair(title, curves, *pair)
    for unused in pairs[len(examples) :].flat:
        unused.remove()
    handles, labels = pairs[0, 0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside upper center", ncols=3 * columns, frameon=False)
    figure.savefig(path, dpi=100)


def _draw_pair(title: str, curves: Mapping[str, Curve], by_order: Any, by_states: Any) -> None:
    for (name, curve), marker in zip(curves.items(), _MARKERS, strict=False):
        style = {"label": name, "marker": marker, "markersize": 3, "linewidth": 1}
        by_order.semilogy(curve.orders, curve.errors, **style)
        by_states.semilogy(curve.states, curve.errors, **style)
    by_order.set(title=title, xlabel="order d", ylabel="RMSE")
    by_states.set(title=f"{title}, by states", xlabel="states")
    # Beyond the end of the shortest curve the methods cannot be compared.
    most = min(curve.states[-1] for curve in curves.values())
    by_states.set_xlim(-0.04 * most, 1.04 * most)
    by_states.sharey(by_order)
    for ax in (by_order, by_states):
        ax.xaxis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 5, 10]))
        ax.grid(alpha=0.3)
