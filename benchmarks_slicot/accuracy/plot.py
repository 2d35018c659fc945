"""The headline plot: every row's peak error as a ratio to balanced truncation's."""

from collections.abc import Mapping
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

_TOP = 4.0  # a ratio above this is drawn on the top edge


class Ratios(NamedTuple):
    """One row's peak errors, over that of truncation."""

    floor: float
    default: float
    free: float
    pymor: float
    skrf: float


_STYLES: dict[str, dict[str, Any]] = {
    "default": {"label": "mor-fit", "marker": "o", "color": "C0"},
    "free": {"label": "mor-fit, free D", "marker": "o", "color": "C0", "fillstyle": "none"},
    "floor": {"label": "Hankel lower bound", "marker": "_", "color": "k", "markersize": 13},
    "pymor": {"label": "pyMOR Loewner", "marker": "s", "color": "C1", "markersize": 5},
    "skrf": {"label": "scikit-rf vector fit", "marker": "x", "color": "C2"},
}


def headline(rows: Mapping[tuple[str, int], Ratios], path: Path) -> None:
    """Draw the rows, which are keyed by model and order, and save the figure."""
    figure = Figure(figsize=(9, 4.2), layout="constrained")
    ax = figure.subplots()
    ax.axhline(1, color="C3", label="balanced truncation")
    for series, style in _STYLES.items():
        ratios = np.minimum([getattr(row, series) for row in rows.values()], _TOP)
        ax.plot(ratios, linestyle="none", clip_on=False, **style)
    ticks = [0.25, 0.5, 1, 2, _TOP]
    ax.set(yscale="log", ylabel="peak error / that of balanced truncation")
    ax.set_yticks(ticks, [*(f"{tick:g}" for tick in ticks[:-1]), f"≥ {_TOP:g}"])
    ax.set(xlim=(-0.5, len(rows) - 0.5), ylim=(None, _TOP * 1.1))
    ax.minorticks_off()
    ax.grid(axis="y", alpha=0.3)
    _label_rows(ax, list(rows))
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    figure.savefig(path, dpi=130)


def _label_rows(ax: Any, keys: list[tuple[str, int]]) -> None:
    """Write the orders, and under each group of them its model."""
    ax.set_xticks(range(len(keys)), [order for _, order in keys])
    start, middles = 0, {}
    for name, group in groupby(name for name, _ in keys):
        count = len(list(group))
        middles[name] = start + (count - 1) / 2
        start += count
        ax.axvline(start - 0.5, color="0.85", linewidth=0.8)
    below = ax.secondary_xaxis("bottom")
    below.set_xticks(list(middles.values()), list(middles))
    below.tick_params(length=0, pad=22)
    below.set_xlabel("model, and states kept")
