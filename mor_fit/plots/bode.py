"""Bode and singular-value plots of models beside their reference."""

from collections.abc import Iterator, Sequence
from typing import Any

import control
import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.ticker import MaxNLocator, MultipleLocator, NullLocator

from mor_fit.arrays import ComplexArray, RealArray
from mor_fit.gains import largest_gain
from mor_fit.plots import curves
from mor_fit.plots.canvas import (
    PLAIN_TEXT,
    Canvas,
    Units,
    default,
    set_frequency_axis,
    set_gain_axis,
    set_grid,
    style,
)
from mor_fit.plots.traces import Traces

_LARGEST_GRID = 4  # outputs or inputs; past this the panels are too small to read
_MOST_PANELS = 100
_MOST_SINGULAR_VALUES = 4
_ERROR_DEPTH = 1e-5  # of a model's peak error: how far below it the error panel reaches
_PHASE_HEIGHT = 0.7
_DASHES = ["--", "-.", ":", (0, (6, 1.5, 1, 1.5, 1, 1.5))]

_Range = tuple[float, float] | None
_Signals = str | int | Sequence[str | int] | None


def bode_plot(
    response: xr.Dataset,
    *,
    outputs: _Signals = None,
    inputs: _Signals = None,
    singular_values: bool | None = None,
    dB: bool | None = None,
    Hz: bool | None = None,
    deg: bool | None = None,
    wrap_phase: bool | float | None = None,
    grid: bool | None = None,
    omega_limits: Sequence[float] | None = None,
    title: str | None = None,
    ax: Any = None,
) -> control.ControlPlot:
    """Draw models beside their reference: magnitude, phase, and under them the error.

    Each input has a column, with a magnitude and a phase panel for each output. The last row is
    the size of the error from that input to the outputs shown. Fixed samples are drawn as dots.

    Parameters
    ----------
    response : xarray.Dataset
        `Reduction.response`, or the result of `compare`.
    outputs, inputs : str, int or a list of them, optional
        The signals to show, by name or index. By default, all.
    singular_values : bool, optional
        Draw up to four singular values, from the largest to the smallest, over the largest
        singular value of the error. This is the default for more than four inputs or outputs,
        unless signals are chosen.
    dB, Hz, deg, wrap_phase, grid : bool, optional
        As in `control.bode_plot`, with the defaults in ``control.config.defaults``.
    omega_limits : (float, float), optional
        The range to show, in Hz if `Hz` and else in rad/s. By default, long straight asymptotes
        are left out.
    title : str, optional
        Drawn as plain text, as all names are.
    ax : array of matplotlib.axes.Axes, optional
        Where to draw p outputs and m inputs: (2p + 1) × m axes, or 2p × m to leave out the
        error, or p × m for the magnitudes alone. For singular values, two axes or one.

    Returns
    -------
    control.ControlPlot
        Its `lines` hold, for each panel, the reference's line and then each model's.
    """
    traces = Traces.of(response, outputs, inputs)
    units = Units.chosen(dB, Hz, deg)
    if singular_values is None:
        chosen = outputs is not None or inputs is not None
        singular_values = not chosen and max(traces.values.shape[1:3]) > _LARGEST_GRID
    limits = None if omega_limits is None else _checked_limits(omega_limits, units)
    with style():
        if singular_values:
            plot = _singular_value_plot(traces, units, limits, ax)
        else:
            plot = _channel_plot(traces, units, limits, ax, default("wrap_phase", wrap_phase))
        return plot.finish(grid, title)


class _Plot:
    """A canvas whose panels all show the same traces over the same band."""

    def __init__(
        self, canvas: Canvas, traces: Traces, units: Units, band: tuple[float, float]
    ) -> None:
        self.canvas, self.traces, self.units, self.band = canvas, traces, units, band
        self.in_view = (traces.omega >= band[0]) & (traces.omega <= band[1])
        self._looks = list(_looks(traces))
        self._handles: dict[int, Any] = {}

    def draw(self, place: tuple[int, int], lines: RealArray, first: int = 0, **look: Any) -> None:
        """Draw one line for each trace from `first` on."""
        omega = self.traces.omega
        for k, line in enumerate(lines, first):
            rows = curves.thinned(omega, line)
            x, y = self.units.frequency(omega[rows]), line[rows]
            self._handles.setdefault(k, self.canvas.draw(place, x, y, **self._looks[k] | look))

    def gain_range(self, gains: RealArray) -> _Range:
        """Readable limits for gains shaped (traces, ..., N)."""
        return curves.gain_range(gains[0][..., self.in_view], gains[1:][..., self.in_view])

    def draw_errors(self, errors: RealArray) -> None:
        """Fill the last row from errors shaped (models, columns, N)."""
        row = len(self.canvas.axes) - 1
        ranges = [curves.gain_range(error[:, self.in_view]) for error in errors]
        limits = _union([(max(r[0], _ERROR_DEPTH * r[1]), r[1]) for r in ranges if r])
        for column, ax in enumerate(self.canvas.axes[row]):
            set_gain_axis(ax, limits or (1, 1), self.units)
            self.draw((row, column), self.units.gain(errors[:, column]), 1, linestyle="-", lw=1)
            _mark_if_zero(ax, errors[:, column])
        self.canvas.axes[row, 0].set_ylabel(self.units.gain_label("Error"))

    def finish(self, grid: bool | None, title: str | None) -> control.ControlPlot:
        axes = self.canvas.axes
        for ax in axes.flat:
            set_frequency_axis(ax, self.band, self.units)
            set_grid(ax, grid)
        if axes.size > 3:
            _drop_minor_ticks(axes)
        for ax in axes[-1]:
            ax.set_xlabel(self.units.frequency_label())
        if self.canvas.ours:
            self.canvas.figure.align_ylabels(axes[:, 0])
        legend = self.canvas.legend(list(self._handles.values()), below=True)
        return self.canvas.finish(legend, title)


def _channel_plot(
    traces: Traces, units: Units, limits: _Range, ax: Any, wrap: bool | float
) -> _Plot:
    _, p, m, _ = traces.values.shape
    if p * m > _MOST_PANELS:
        raise ValueError(
            f"A grid of {p} outputs by {m} inputs is too large to read. Choose fewer with "
            "outputs= and inputs=, or pass singular_values=True."
        )
    errors = np.hypot.reduce(np.abs(traces.differences), axis=1)
    band = limits or _band(traces, traces.values[0].reshape(p * m, -1), errors.max(axis=1))
    if ax is None:
        canvas = Canvas.new([1, _PHASE_HEIGHT] * p + [1], m)
    else:
        canvas = Canvas.given(ax, [(2 * p + 1, m), (2 * p, m), (p, m)])
    plot = _Plot(canvas, traces, units, band)
    rows = len(canvas.axes)
    _draw_magnitudes(plot, rows_per_output=1 if rows == p else 2)
    if rows >= 2 * p:
        _draw_phases(plot, wrap)
    if rows > 2 * p:
        plot.draw_errors(errors)
    for top, name in zip(canvas.axes[0], traces.inputs, strict=True):
        to = f" to {traces.outputs[0]}" if p == 1 else ""
        top.set_title(f"From {name}{to}", **PLAIN_TEXT)
    return plot


def _draw_magnitudes(plot: _Plot, rows_per_output: int) -> None:
    gains = np.abs(plot.traces.values)
    _, p, m, _ = gains.shape
    ranges = {(i, j): plot.gain_range(gains[:, i, j]) for i, j in np.ndindex(p, m)}
    # What the models make of a zero channel is rounding, which must not stretch shared limits.
    own = {channel: r for channel, r in ranges.items() if curves.peak(gains[0][channel])}
    for i, j in ranges:
        place = rows_per_output * i, j
        ax = plot.canvas.axes[place]
        limits = _shared(own, (i, j), default("share_magnitude")) or ranges[i, j]
        set_gain_axis(ax, limits or (1, 1), plot.units)
        plot.draw(place, plot.units.gain(gains[:, i, j]))
        _mark_if_zero(ax, gains[0, i, j])
    label = plot.units.gain_label(default("magnitude_label"))
    for i, name in enumerate(plot.traces.outputs):
        text = f"To {name}\n{label}" if p > 1 else label
        plot.canvas.axes[rows_per_output * i, 0].set_ylabel(text, **PLAIN_TEXT)


def _draw_phases(plot: _Plot, wrap: bool | float) -> None:
    traces, units = plot.traces, plot.units
    if not isinstance(wrap, bool) and units.deg:
        wrap = float(np.radians(wrap))
    ranges: dict[tuple[int, int], _Range] = {}
    for i, j in np.ndindex(traces.values.shape[1:3]):
        phases = curves.phases(traces.values[:, i, j], sampled=traces.sampled, wrap=wrap)
        plot.draw((2 * i + 1, j), units.phase(phases))
        shown = phases[np.isfinite(phases) & plot.in_view]
        ranges[i, j] = (shown.min(), shown.max()) if shown.size else None
    for i, j in ranges:
        limits = _shared(ranges, (i, j), default("share_phase")) or (-np.pi, np.pi)
        _set_phase_axis(plot.canvas.axes[2 * i + 1, j], limits, units)
        plot.canvas.axes[2 * i + 1, 0].set_ylabel(units.phase_label())


def _set_phase_axis(ax: Any, limits: tuple[float, float], units: Units) -> None:
    span = limits[1] - limits[0]
    padding = max(0.08 * span, np.radians(10))
    ax.set_ylim(*units.phase(np.array([limits[0] - padding, limits[1] + padding])))
    if units.deg and span > np.pi / 3:
        doublings = max(0, np.ceil(np.log2(np.degrees(span) / 45 / 4.5)))
        ax.yaxis.set_major_locator(MultipleLocator(45 * 2**doublings))
    else:
        ax.yaxis.set_major_locator(MaxNLocator(4))


def _singular_value_plot(traces: Traces, units: Units, limits: _Range, ax: Any) -> _Plot:
    count = min(traces.values.shape[1:3])
    shown = np.unique(np.linspace(0, count - 1, _MOST_SINGULAR_VALUES).round().astype(int))
    gains = np.array([_singular_values(values)[shown] for values in traces.values])
    errors = np.array([largest_gain(values.transpose(2, 0, 1)) for values in traces.differences])
    canvas = Canvas.new([2, 1]) if ax is None else Canvas.given(ax, [(2, 1), (1, 1)])
    plot = _Plot(canvas, traces, units, limits or _band(traces, gains[0, :1], errors))
    set_gain_axis(canvas.axes[0, 0], plot.gain_range(gains) or (1, 1), units)
    for k in range(len(shown)):
        plot.draw((0, 0), units.gain(gains[:, k]))
    which = "" if len(shown) == count else f" {', '.join(map(str, shown + 1))}"
    canvas.axes[0, 0].set_ylabel(units.gain_label(f"Singular values{which}"))
    if len(canvas.axes) == 2:
        plot.draw_errors(errors[:, None])
    return plot


def _singular_values(values: ComplexArray) -> RealArray:
    """(p, m, N) to (min(p, m), N), with NaN where an entry is not finite."""
    finite = np.isfinite(values).all(axis=(0, 1))
    gains = np.full((len(finite), min(values.shape[:2])), np.nan)
    gains[finite] = np.linalg.svd(values.transpose(2, 0, 1)[finite], compute_uv=False)
    return gains.T


def _looks(traces: Traces) -> Iterator[dict[str, Any]]:
    """A broad grey reference under thin dashed models, so that lines which coincide all show."""
    reference, *models = traces.names
    if traces.sampled:
        size = 5 if len(traces.omega) < 150 else 3.5
        yield {"label": reference, "color": "0.55", "linestyle": "", "marker": ".", "ms": size}
    else:
        yield {"label": reference, "color": "0.72", "lw": 2.6}
    colours = plt.rcParams["axes.prop_cycle"].by_key().get("color", ["black"])
    for k, name in enumerate(models):
        dashes = "-" if k == 0 else _DASHES[(k - 1) % len(_DASHES)]
        yield {"label": name, "color": colours[k % len(colours)], "linestyle": dashes, "lw": 1.1}


def _band(traces: Traces, reference: ComplexArray, errors: RealArray) -> tuple[float, float]:
    if traces.sampled:
        return curves.full_band(traces.omega)
    return curves.active_band(traces.omega, reference, errors)


def _checked_limits(limits: Sequence[float], units: Units) -> tuple[float, float]:
    message = f"omega_limits must be (low, high) with 0 < low < high < inf; got {limits!r}."
    try:
        low, high = (float(limit) * (2 * np.pi if units.Hz else 1) for limit in limits)
    except (TypeError, ValueError):
        raise ValueError(message) from None
    if not 0 < low < high < np.inf:
        raise ValueError(message)
    return low, high


def _shared(ranges: dict[tuple[int, int], _Range], channel: tuple[int, int], share: Any) -> _Range:
    """The limits of a panel that shares them as python-control's `share_magnitude` says."""
    must_match = {"row": [0], "col": [1], "all": [], True: []}.get(share, [0, 1])
    return _union(
        [r for other, r in ranges.items() if r and all(other[k] == channel[k] for k in must_match)]
    )


def _union(ranges: list[tuple[float, float]]) -> _Range:
    return (min(r[0] for r in ranges), max(r[1] for r in ranges)) if ranges else None


def _mark_if_zero(ax: Any, gains: RealArray) -> None:
    if not np.any(gains):
        ax.text(0.5, 0.5, "zero", ha="center", va="center", color="0.5", transform=ax.transAxes)


def _drop_minor_ticks(axes: Any) -> None:
    """In a grid they are clutter and most of the drawing time. Short axes need their labels."""
    for ax in axes.flat:
        for axis, (low, high) in ((ax.xaxis, ax.get_xlim()), (ax.yaxis, ax.get_ylim())):
            if axis.get_scale() == "log" and high > 100 * low:
                axis.set_minor_locator(NullLocator())
