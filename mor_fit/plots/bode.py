"""Bode and singular-value plots of models beside their reference."""

from collections.abc import Sequence
from typing import Any

import control
import numpy as np
import xarray as xr
from matplotlib.ticker import MaxNLocator, MultipleLocator

from mor_fit.common.arrays import ComplexArray, RealArray, largest_gain
from mor_fit.plots import curves
from mor_fit.plots.canvas import (
    PLAIN_TEXT,
    Canvas,
    Units,
    default,
    set_gain_axis,
    style,
)
from mor_fit.plots.panels import Panels, Range, Traces, default_band, mark_if_zero, union

_LARGEST_GRID = 4  # outputs or inputs; past this the panels are too small to read

_Signals = str | int | Sequence[str | int] | None

_MOST_CHANNELS = 100  # in a grid that the caller asks for; ten by ten is already a yard wide
_MOST_SINGULAR_VALUES = 4  # more lines for each model cannot be told apart
_PHASE_HEIGHT = 0.7  # of a magnitude panel's, since a phase needs less detail
# A phase keeps its own limits if shared ones are this many times as wide, and would flatten it.
_FLATTENED = 3
# The room above and below a phase, as a fraction of its range and at least, for a constant phase.
_PHASE_PADDING, _LEAST_PHASE_PADDING = 0.08, np.radians(10)
_MOST_PHASE_STEPS = 4.5  # between ticks, whose step is 45° doubled until so few cover the range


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
    the size of the error from that input to the outputs shown, beside the noise if `response` has
    it. Fixed samples are drawn as dots.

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
        Its `lines` hold, for each panel, the reference's line and then each model's. In an error
        panel the noise comes last.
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


def _checked_limits(limits: Sequence[float], units: Units) -> tuple[float, float]:
    message = f"omega_limits must be (low, high) with 0 < low < high < inf; got {limits!r}."
    try:
        low, high = (float(limit) * (2 * np.pi if units.Hz else 1) for limit in limits)
    except (TypeError, ValueError):
        raise ValueError(message) from None
    if not 0 < low < high < np.inf:
        raise ValueError(message)
    return low, high


def _channel_plot(
    traces: Traces, units: Units, limits: Range, ax: Any, wrap: bool | float
) -> Panels:
    """The Bode grid: a magnitude and a phase panel for each channel, over a row of errors."""
    _, p, m, _ = traces.values.shape
    if p * m > _MOST_CHANNELS:
        raise ValueError(
            f"A grid of {p} outputs by {m} inputs is too large to read. Choose fewer with "
            "outputs= and inputs=, or pass singular_values=True."
        )
    errors = np.hypot.reduce(np.abs(traces.differences), axis=1)
    band = limits or default_band(traces, traces.values[0].reshape(p * m, -1), errors.max(axis=1))
    if ax is None:
        canvas = Canvas.new([1, _PHASE_HEIGHT] * p + [1], m)
    else:
        canvas = Canvas.given(ax, [(2 * p + 1, m), (2 * p, m), (p, m)])
    plot = Panels(canvas, traces, units, band)
    rows = len(canvas.axes)
    _draw_magnitudes(plot, rows_per_output=1 if rows == p else 2)
    if rows >= 2 * p:
        _draw_phases(plot, wrap)
    if rows > 2 * p:
        plot.draw_errors(errors, None if traces.noise is None else _column_noise(traces.noise))
    for top, name in zip(canvas.axes[0], traces.inputs, strict=True):
        to = f" to {traces.outputs[0]}" if p == 1 else ""
        top.set_title(f"From {name}{to}", **PLAIN_TEXT)
    return plot


def _draw_magnitudes(plot: Panels, rows_per_output: int) -> None:
    gains = np.abs(plot.traces.values)
    _, p, m, _ = gains.shape
    ranges = {(i, j): plot.gain_range(gains[:, i, j]) for i, j in np.ndindex(p, m)}
    # Where the reference is zero the models hold only rounding, which must not widen shared limits.
    own = {channel: r for channel, r in ranges.items() if curves.peak(gains[0][channel])}
    for i, j in ranges:
        place = rows_per_output * i, j
        ax = plot.canvas.axes[place]
        limits = _shared(own, (i, j), default("share_magnitude")) or ranges[i, j]
        set_gain_axis(ax, limits or (1, 1), plot.units)
        plot.draw(place, plot.units.gain(gains[:, i, j]))
        mark_if_zero(ax, gains[0, i, j])
    label = plot.units.gain_label(default("magnitude_label"))
    for i, name in enumerate(plot.traces.outputs):
        text = f"To {name}\n{label}" if p > 1 else label
        plot.canvas.axes[rows_per_output * i, 0].set_ylabel(text, **PLAIN_TEXT)


def _draw_phases(plot: Panels, wrap: bool | float) -> None:
    traces, units = plot.traces, plot.units
    if not isinstance(wrap, bool) and units.deg:
        wrap = float(np.radians(wrap))
    ranges: dict[tuple[int, int], Range] = {}
    for i, j in np.ndindex(traces.values.shape[1:3]):
        phases = curves.phases(
            traces.omega,
            traces.values[:, i, j],
            float(traces.delay[i, j]),
            sampled=traces.sampled,
            wrap=wrap,
        )
        plot.draw((2 * i + 1, j), units.phase(phases))
        shown = phases[np.isfinite(phases) & plot.in_view]
        ranges[i, j] = (shown.min(), shown.max()) if shown.size else None
    for (i, j), own in ranges.items():
        limits = _shared(ranges, (i, j), default("share_phase")) or (-np.pi, np.pi)
        ax = plot.canvas.axes[2 * i + 1, j]
        linked = len(ax.get_shared_y_axes().get_siblings(ax)) > 1  # by the caller
        if own and not linked and np.ptp(limits) > _FLATTENED * max(np.ptp(own), np.pi):
            limits = own
        _set_phase_axis(ax, limits, units)
        plot.canvas.axes[2 * i + 1, 0].set_ylabel(units.phase_label())


def _set_phase_axis(ax: Any, limits: tuple[float, float], units: Units) -> None:
    span = limits[1] - limits[0]
    padding = max(_PHASE_PADDING * span, _LEAST_PHASE_PADDING)
    ax.set_ylim(*units.phase(np.array([limits[0] - padding, limits[1] + padding])))
    if units.deg and span > np.pi / 3:  # a narrower range may hold only one multiple of 45°
        doublings = max(0, np.ceil(np.log2(np.degrees(span) / 45 / _MOST_PHASE_STEPS)))
        ax.yaxis.set_major_locator(MultipleLocator(45 * 2**doublings))
    else:
        ax.yaxis.set_major_locator(MaxNLocator(4))


def _shared(ranges: dict[tuple[int, int], Range], channel: tuple[int, int], share: Any) -> Range:
    """The limits of a panel that shares them as python-control's `share_magnitude` says."""
    must_match = {"row": [0], "col": [1], "all": [], True: []}.get(share, [0, 1])
    return union(
        [r for other, r in ranges.items() if r and all(other[k] == channel[k] for k in must_match)]
    )


def _singular_value_plot(traces: Traces, units: Units, limits: Range, ax: Any) -> Panels:
    """A few singular values, over the largest singular value of the error."""
    count = min(traces.values.shape[1:3])
    shown = np.unique(np.linspace(0, count - 1, _MOST_SINGULAR_VALUES).round().astype(int))
    gains = np.array([_singular_values(values)[shown] for values in traces.values])
    errors = np.array([largest_gain(values.transpose(2, 0, 1)) for values in traces.differences])
    canvas = Canvas.new([2, 1]) if ax is None else Canvas.given(ax, [(2, 1), (1, 1)])
    plot = Panels(canvas, traces, units, limits or default_band(traces, gains[0, :1], errors))
    set_gain_axis(canvas.axes[0, 0], plot.gain_range(gains) or (1, 1), units)
    for k in range(len(shown)):
        plot.draw((0, 0), units.gain(gains[:, k]))
    which = "" if len(shown) == count else f" {', '.join(map(str, shown + 1))}"
    canvas.axes[0, 0].set_ylabel(units.gain_label(f"Singular values{which}"))
    if len(canvas.axes) == 2:
        noise = None if traces.noise is None else _matrix_noise(traces.noise)[None]
        plot.draw_errors(errors[:, None], noise)
    return plot


def _column_noise(noise: RealArray) -> RealArray:
    """The 2-norm over the outputs whose noise is known: (p, m, N) to (m, N)."""
    known = np.hypot.reduce(np.nan_to_num(noise), axis=0)
    return np.where(np.isnan(noise).all(axis=0), np.nan, known)


def _matrix_noise(noise: RealArray) -> RealArray:
    """About the largest singular value of a matrix of independent noise, (p, m, N) to (N,).

    That is near the largest row norm plus the largest column norm. Taking off the largest entry
    makes it right for a single row or column too.
    """
    columns, rows = (np.fmax.reduce(_column_noise(n)) for n in (noise, noise.swapaxes(0, 1)))
    return columns + rows - np.fmax.reduce(noise, axis=(0, 1))


def _singular_values(values: ComplexArray) -> RealArray:
    """(p, m, N) to (min(p, m), N), with NaN where an entry is not finite."""
    finite = np.isfinite(values).all(axis=(0, 1))
    gains = np.full((values.shape[2], min(values.shape[:2])), np.nan)
    gains[finite] = np.linalg.svd(values.transpose(2, 0, 1)[finite], compute_uv=False)
    return gains.T
