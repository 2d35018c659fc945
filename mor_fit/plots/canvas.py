"""Figures, axes, units and text, as python-control's defaults have them."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import control
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from mor_fit.common.arrays import Array, RealArray

PLAIN_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}
_PADDING = 0.05  # of an axis's range, left free at each end, as Matplotlib does
_LEAST_PADDING = 1.5  # a factor of gain, so that a constant gain still gets an axis
# Sizes in inches at python-control's font sizes: a legible panel, the room around the grid for
# labels, title and legend, and a legend entry's letter and line sample.
_PANEL_WIDTH, _PANEL_HEIGHT = 3.4, 1.45
_EXTRA_WIDTH, _EXTRA_HEIGHT = 0.6, 1
_LETTER_WIDTH, _HANDLE_WIDTH = 0.07, 0.7


def default(key: str, given: Any = None) -> Any:
    """`given`, or else python-control's default for frequency plots."""
    return control.config.defaults[f"freqplot.{key}"] if given is None else given


@contextmanager
def style() -> Iterator[None]:
    """python-control's Matplotlib settings, for the length of a block.

    `rc_context` would also undo the interactive mode that a notebook's first figure turns on, and
    no later figure would show.
    """
    settings = control.config.defaults["ctrlplot.rcParams"]
    before = {key: plt.rcParams[key] for key in settings}
    try:
        plt.rcParams.update(settings)
        yield
    finally:
        plt.rcParams.update(before)


@dataclass(frozen=True)
class Units:
    """How frequencies, gains and phases are shown."""

    dB: bool
    Hz: bool
    deg: bool

    @classmethod
    def chosen(cls, dB: bool | None, Hz: bool | None, deg: bool | None = None) -> "Units":
        """The caller's choices, completed from python-control's defaults."""
        return cls(bool(default("dB", dB)), bool(default("Hz", Hz)), bool(default("deg", deg)))

    def frequency(self, omega: RealArray) -> RealArray:
        return omega / (2 * np.pi) if self.Hz else omega

    def gain(self, gains: RealArray) -> RealArray:
        """Gains as drawn: NaN, which leaves a gap, for those that no logarithmic scale holds."""
        gains = np.where(np.isfinite(gains) & (gains > 0), gains, np.nan)
        return 20 * np.log10(gains) if self.dB else gains

    def phase(self, radians: RealArray) -> RealArray:
        return np.degrees(radians) if self.deg else radians

    def gain_label(self, text: str) -> str:
        return f"{text} [dB]" if self.dB else text

    def phase_label(self) -> str:
        return "Phase [deg]" if self.deg else "Phase [rad]"

    def frequency_label(self) -> str:
        return str(default("freq_label").format(units="Hz" if self.Hz else "rad/s"))


class Canvas:
    """A grid of axes, new or the caller's, and the lines that we have drawn on it."""

    def __init__(self, axes: Array, *, own_figure: bool) -> None:
        self.axes, self.own_figure = axes, own_figure
        self.figure = axes[0, 0].figure
        self.lines = np.empty(axes.shape, object)
        for place in np.ndindex(axes.shape):
            self.lines[place] = []

    @classmethod
    def new(cls, heights: Sequence[float], columns: int = 1) -> "Canvas":
        """A new figure, grown from the default size to leave its panels legible."""
        width, height = plt.rcParams["figure.figsize"]
        width = max(width, _PANEL_WIDTH * columns + _EXTRA_WIDTH)
        height = max(height, _PANEL_HEIGHT * sum(heights) + _EXTRA_HEIGHT)
        _, axes = plt.subplots(
            len(heights),
            columns,
            figsize=(width, height),
            height_ratios=heights,
            sharex=default("share_frequency") or False,
            squeeze=False,
            layout="constrained",
        )
        return cls(axes, own_figure=True)

    @classmethod
    def given(cls, ax: Any, shapes: Sequence[tuple[int, int]]) -> "Canvas":
        """The caller's axes, in the first of `shapes` that they fill."""
        axes = np.atleast_1d(np.asarray(ax, object))
        if not all(isinstance(item, Axes) for item in axes.flat):
            raise TypeError("ax must be Matplotlib axes, such as plt.subplots returns.")
        for shape in shapes:
            if axes.size == shape[0] * shape[1]:
                return cls(axes.reshape(shape), own_figure=False)
        rows, columns = shapes[0]
        raise ValueError(
            f"ax has {axes.size} axes, but this plot needs {rows} x {columns}. "
            f"Make them with plt.subplots({rows}, {columns})."
        )

    @classmethod
    def single(cls, ax: Any) -> "Canvas":
        """One panel."""
        return cls.new([1]) if ax is None else cls.given(ax, [(1, 1)])

    def draw(self, place: tuple[int, int], x: RealArray, y: RealArray, **look: Any) -> Line2D:
        """Add a line to the panel at (row, column)."""
        (line,) = self.axes[place].plot(x, y, **look)
        self.lines[place].append(line)
        return line

    def legend(self, handles: Sequence[Line2D], *, below: bool = False) -> Any:
        """A legend with the lines' labels exactly as they are."""
        blanks = [" "] * len(handles)  # Matplotlib would drop a label that starts with "_"
        if below and self.own_figure:
            longest = max(len(str(line.get_label())) for line in handles)
            entry_width = _LETTER_WIDTH * longest + _HANDLE_WIDTH
            columns = max(1, int(self.figure.get_figwidth() / entry_width))
            legend = self.figure.legend(handles, blanks, loc="outside lower center", ncols=columns)
        else:
            legend = self.axes[0, 0].legend(handles, blanks, loc="best")
        for text, line in zip(legend.get_texts(), handles, strict=True):
            text.set(text=line.get_label(), **PLAIN_TEXT)
        return legend

    def finish(self, legend: Any, title: str | None = None) -> control.ControlPlot:
        """The plot as python-control returns it."""
        if title and self.own_figure and self.axes.size > 1:
            self.figure.suptitle(title, **PLAIN_TEXT)
        elif title:
            self.axes[0, 0].set_title(title, **PLAIN_TEXT)
        return control.ControlPlot(self.lines, self.axes, self.figure, legend)


def set_grid(ax: Axes, grid: bool | None) -> None:
    """Light grid lines, if they are wanted."""
    if default("grid", grid):
        ax.grid(True, which="major", alpha=0.4)
    else:
        ax.grid(False, which="both")


def set_frequency_axis(ax: Axes, limits: tuple[float, float], units: Units) -> None:
    """A logarithmic axis between `limits`, which are in rad/s."""
    ax.set_xlim(*units.frequency(np.array(limits)))
    ax.set_xscale("log")


def set_gain_axis(ax: Axes, limits: tuple[float, float], units: Units) -> None:
    """A logarithmic or decibel axis that holds the gains between `limits`."""
    padding = max((limits[1] / limits[0]) ** _PADDING, _LEAST_PADDING)
    ax.set_ylim(*units.gain(np.array([limits[0] / padding, limits[1] * padding])))
    if not units.dB:
        ax.set_yscale("log")
