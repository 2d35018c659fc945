"""The headline plot: every row's peak error as a ratio to balanced truncation's."""

from collections.abc import Mapping
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

_TOP = 100.0  # a ratio above this is drawn on the top edge


class Ratios(NamedTuple):
    """One row's peak errors, over that of truncation."""

    floor: float
    default: float
    free: float
    sampled: float
    pymor: float
    skrf: float


# A panel for each kind of input, so that methods stand side by side only on equal terms.
_PANELS: dict[str, dict[str, dict[str, Any]]] = {
    "Given the dense model": {
        "default": {"label": "mor-fit", "marker": "o", "color": "C0"},
        "free": {"label": "mor-fit, free D", "marker": "o", "color": "C0", "fillstyle": "none"},
        "floor": {"label": "Hankel lower bound", "marker": "_", "color": "k", "markersize": 13},
    },
    "Given only 400 fixed samples": {
        "sampled": {"label": "mor-fit", "marker": "o", "color": "C0"},
        "pymor": {"label": "pyMOR Loewner", "marker": "s", "color": "C1", "markersize": 5},
        "skrf": {"label": "scikit-rf vector fit", "marker": "x", "color": "C2"},
    },
}


def headline(rows: Mapping[tuple[str, int], Ratios], path: Path) -> None:
    """Draw the rows, which are keyed by model and order, and save the figure."""
    figure = Figure(figsize=(9, 6), layout="constrained")
    dense, sampled = axes = figure.subplots(2, height_ratios=[2, 3], sharex=True)
    for ax, (title, styles) in zip(axes, _PANELS.items(), strict=True):
        for series, style in styles.items():
            ratios = np.minimum([getattr(row, series) for row in rows.values()], _TOP)
            ax.plot(ratios, linestyle="none", clip_on=False, **style)
        ax.axhline(1, color="C3", label="balanced truncation")
        ax.set(yscale="log", xlim=(-0.5, len(rows) - 0.5))
        ax.set_title(title, loc="left")
        ax.minorticks_off()
        ax.grid(axis="y", alpha=0.3)
        ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    dense.set_yticks([0.25, 0.5, 1], ["0.25", "0.5", "1"])
    sampled.set_yticks([0.3, 1, 3, 10, 30, _TOP], ["0.3", "1", "3", "10", "30", f"≥ {_TOP:g}"])
    figure.supylabel("peak error / that of balanced truncation", fontsize="medium")
    _label_rows(axes, list(rows))
    figure.savefig(path, dpi=130)


def _label_rows(axes: Any, keys: list[tuple[str, int]]) -> None:
    """Write the orders, and under each group of them its model."""
    axes[-1].set_xticks(range(len(keys)), [order for _, order in keys])
    start, middles = 0, {}
    for name, group in groupby(name for name, _ in keys):
        count = len(list(group))
        middles[name] = start + (count - 1) / 2
        start += count
        for ax in axes:
            ax.axvline(start - 0.5, color="0.85", linewidth=0.8)
    below = axes[-1].secondary_xaxis("bottom")
    below.set_xticks(list(middles.values()), list(middles))
    below.tick_params(length=0, pad=22)
    below.set_xlabel("model, and states kept")
