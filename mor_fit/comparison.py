"""Models beside their reference, as labelled responses and errors."""

import contextlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from mor_fit.common.arrays import Array, ComplexArray, RealArray, largest_gain, ratio
from mor_fit.common.progress import Progress
from mor_fit.lti import peaks
from mor_fit.lti.delay import turning_grid
from mor_fit.sources.arguments import check_band
from mor_fit.sources.conversion import Source, as_counterpart, as_leader, check_shape
from mor_fit.sources.delayed import DelayedSource, delay_band, without_delay
from mor_fit.sources.labelled import timebase_attrs
from mor_fit.sources.network import NetworkParameters, network_attrs
from mor_fit.sources.records.excitation import ExcitationError
from mor_fit.sources.records.record import as_record
from mor_fit.sources.response import check_explorable, samples_at, survey
from mor_fit.validation import time_dataset

_CHANNELS = ("output", "input")
_RESPONSE = (*_CHANNELS, "omega")
_ROUNDING = 1e-14  # of the largest channel's peak: a channel below this is zero
_PEAK_TOLERANCE = 1e-5
_BERTH = 1e-3  # kept from a pole on the axis, relative to its frequency


def compare(
    reference: Any,
    models: Mapping[Any, Any],
    omega: ArrayLike | None = None,
    *,
    band: tuple[float, float] | None = None,
    dt: float | bool | None = None,
) -> xr.Dataset:
    """Evaluate several models beside a reference, with their errors.

    Parameters
    ----------
    reference : StateSpace, TransferFunction, Descriptor, callable, samples or Record
        A callable needs `band` or `omega`.
    models : dict
        Maps names to systems or Reductions, of the reference's shape and timebase. The result of
        `reduce_orders` will do.
    omega : array_like, optional
        The frequencies in rad/s: always points, never limits. By default those of fixed samples,
        or else a grid that resolves every resonance of the reference and of the models.
    band : (float, float), optional
        Keep to these limits, in rad/s.
    dt : float or True, optional
        The timebase of a callable, or of samples that carry none.

    Returns
    -------
    xarray.Dataset
        Complex `reference` over (`output`, `input`, `omega`), and for each `model`: `reduced`, its
        response; `error`, the largest singular value of the difference at each frequency;
        `channel_error`, each channel's peak error over its own peak; `peak_error`, the largest
        `error`, with infinite frequency counted where the whole axis is known; and `rms_error`,
        the root mean square over `omega` of the difference's Frobenius norm. The last two are
        absolute. If the reference carries its `noise`, the result has that too.

        A time record adds its `measured` outputs over (`experiment`, `output`, `time`), and for
        each `model`: `simulated`, from the initial state and offsets that fit best; and each
        output's `fit` in per cent, 100 (1 − ‖measured − simulated‖ / ‖measured − its mean‖). A
        record that gives no frequency response has these alone.

    See Also
    --------
    bode_plot, time_plot : Draw the result.

    Examples
    --------
    >>> import control, mor_fit
    >>> lags = control.tf(10, [1, 11, 10])
    >>> table = mor_fit.compare(lags, {"slow pole": control.tf(1, [1, 1])})
    >>> round(table.peak_error.item(), 4)
    0.0909
    """
    names = _model_names(models)
    if (record := as_record(reference, "reference")) is None:
        return _responses(reference, models, omega, band, dt).assign_coords(model=names)
    tables = [time_dataset(record, models)]
    with contextlib.suppress(ExcitationError):
        tables.insert(0, _responses(record, models, omega, band, dt))
    return xr.merge(tables, compat="override", join="exact").assign_coords(model=names)


def _responses(
    reference: Any, models: Mapping[Any, Any], omega: Any, band: Any, dt: Any
) -> xr.Dataset:
    with Progress() as bar:
        reference = as_leader(reference, models.values(), dt=dt, progress=bar, argument="reference")
        edges = None if band is None else check_band(band, reference.timebase)
        sources = [as_counterpart(m, reference, f"models[{k!r}]") for k, m in models.items()]
        if reference.kind != "callable":  # which must be evaluated to tell its shape
            _check_shapes(reference, [model for model in sources if model.kind != "callable"])
        if omega is None:
            omega = next((s.samples.omega for s in (reference, *sources) if s.samples), None)
        if omega is None:
            delayed = any(source.delay is not None for source in (reference, *sources))
            grid = (_grid_with_delays if delayed else _default_grid)(reference, sources, edges)
        else:
            grid = samples_at(reference, omega, edges).omega
        responses = [model.evaluate(grid) for model in sources]
        _check_shapes(reference, sources)
        table = _table(reference, grid, responses)
    if omega is None and np.isinf(reference.timebase.top if edges is None else edges[1]):
        at_infinity = [_error_at_infinity(reference, model) for model in sources]
        table["peak_error"].values = np.fmax(table["peak_error"].values, at_infinity)
    return table


def _model_names(models: Any) -> list[str]:
    if not isinstance(models, Mapping):
        raise TypeError(
            "models must be a dict that maps names to systems or Reductions, such as "
            f"{{'order 10': result}}, not {type(models).__name__}."
        )
    names = [str(name) for name in models]
    if not names or len(set(names)) < len(names):
        raise ValueError(f"models needs at least one model, and distinct names; got {names}.")
    return names


def _check_shapes(reference: Source, models: list[Source]) -> None:
    for model in models:
        check_shape(model, reference.shape, reference)


def _default_grid(
    reference: Source, models: list[Source], band: tuple[float, float] | None
) -> RealArray:
    """Frequencies that resolve every system, and reach the top of each error."""
    poles = [model.poles for model in models if model.poles is not None]
    omega = survey(reference, band, np.concatenate([[], *poles]).astype(complex)).omega
    reach = band or (omega[0], omega[-1])
    for model in models:
        if model.poles is None:
            omega = np.union1d(omega, survey(model, reach).omega)
    _check_shapes(reference, models)
    omega = _clear_of_undamped_poles(reference, omega)
    omega = omega[np.isfinite(reference.evaluate(omega)).all(axis=(1, 2))]
    if any(source.kind != "dense" for source in (reference, *models)):
        return omega
    tops = [_polished(reference, model, omega) for model in models]
    return _clear_of_undamped_poles(reference, np.unique(np.concatenate(tops)))


def _grid_with_delays(
    reference: Source, models: list[Source], band: tuple[float, float] | None
) -> RealArray:
    """The grid of the systems without their delays, and frequencies that follow the phase."""
    sources = [reference, *models]
    delayed = [source for source in sources if isinstance(source, DelayedSource)]
    smooth, *others = (s.inner if isinstance(s, DelayedSource) else s for s in sources)
    if reference.is_black_box:  # it most likely holds that delay, and is easier to explore without
        check_explorable(reference, np.inf if band is None else band[1])
        check_shape(delayed[0], reference.shape, reference)
        smooth = without_delay(reference, delayed[0].delay)
    omega = _default_grid(smooth, others, band)
    top = (
        min(omega[-1], max(delay_band(source)[1] for source in delayed))
        if band is None
        else omega[-1]
    )
    omega = np.union1d(omega, turning_grid(np.array([s.delay for s in delayed]), omega[0], top))
    return omega[np.isfinite(reference.evaluate(omega)).all(axis=(1, 2))]


def _polished(reference: Source, model: Source, omega: RealArray) -> RealArray:
    def error(omega: RealArray) -> RealArray:
        return np.nan_to_num(largest_gain(reference.evaluate(omega) - model.evaluate(omega)))

    return peaks.polished(error, omega, _PEAK_TOLERANCE)[0]


def _clear_of_undamped_poles(reference: Source, omega: RealArray) -> RealArray:
    """Next to such a pole even a model that shares it differs by a magnified rounding error."""
    if reference.poles is None:
        return omega
    split = reference.split
    poles = peaks.in_rad_per_s(split.poles[split.stable.order :], reference.timebase)
    clear = np.all(np.abs(1j * omega[:, None] - poles) >= _BERTH * np.abs(poles), axis=1)
    if np.any(poles == 0):
        rates = np.abs(peaks.in_rad_per_s(split.poles, reference.timebase))
        clear &= omega >= (1e-2 * rates[rates > 0].min() if rates.any() else np.finfo(float).tiny)
    return omega[clear] if clear.any() else omega


def _table(reference: Source, omega: RealArray, responses: list[ComplexArray]) -> xr.Dataset:
    values = reference.evaluate(omega)
    signals: dict[str, Any] = {"inputs": reference.inputs, "outputs": reference.outputs}
    dt, sampled = reference.timebase.dt, reference.samples is not None
    noise = samples_at(reference, omega).noise if sampled else None
    tables = []
    for response in responses:
        table = response_dataset(
            omega, values, response, dt=dt, sampled=sampled, noise=noise, **signals
        )
        # NaN marks a pole of the model at a frequency where the reference is finite.
        error, squares = table["error"].values, np.abs(values - response) ** 2
        at_pole = np.isnan(error).any()
        peak, rms = (np.inf,) * 2 if at_pole else (error.max(), np.sqrt(squares.sum() / len(omega)))
        table["peak_error"] = (), peak, {"long_name": "peak error"}
        table["rms_error"] = (), rms, {"long_name": "RMS error"}
        tables.append(table)
    varying = [name for name in tables[0].data_vars if name not in ("reference", "noise")]
    return xr.concat(tables, "model", varying, coords="minimal", compat="override", join="exact")


def _error_at_infinity(reference: Source, model: Source) -> float:
    """NaN where it is not known."""
    if reference.feedthrough is not None and model.feedthrough is not None:
        return float(largest_gain((reference.feedthrough - model.feedthrough)[None])[0])
    pairs = (reference, model), (model, reference)
    unbounded = any(one.improper and other.feedthrough is not None for one, other in pairs)
    return np.inf if unbounded else np.nan


def response_dataset(
    omega: RealArray,
    reference: ComplexArray,
    reduced: ComplexArray,
    *,
    inputs: Sequence[str],
    outputs: Sequence[str],
    dt: float | bool,
    sampled: bool,
    noise: RealArray | None = None,
    held_out_error: float | None = None,
    network: NetworkParameters | None = None,
) -> xr.Dataset:
    """One model beside its reference, both (N, p, m), which are held and not copied.

    `sampled` says that the reference is fixed samples, to be drawn as dots. `noise` is the
    deviation of each of them, (N, p, m). `held_out_error` is the median of
    |prediction / sample − 1| over samples that were left out of the fit.
    """
    with np.errstate(invalid="ignore"):
        difference = reference - reduced
    shared = timebase_attrs(dt) | network_attrs(network, inputs, outputs)
    variables: dict[str, Any] = {
        "reference": (_RESPONSE, reference.transpose(1, 2, 0), shared),
        "reduced": (_RESPONSE, reduced.transpose(1, 2, 0), shared),
        "error": ("omega", largest_gain(difference), {"long_name": "error"}),
        "channel_error": (
            _CHANNELS,
            _channel_error(reference, difference),
            {"long_name": "peak error over the channel's peak", "units": "1"},
        ),
    }
    if noise is not None:
        variables["noise"] = _RESPONSE, noise.transpose(1, 2, 0), {"long_name": "noise"}
    attrs = {**shared, "sampled": int(sampled)}
    if held_out_error is not None:
        attrs["held_out_error"] = float(held_out_error)
    coords = {
        "output": list(outputs),
        "input": list(inputs),
        "omega": ("omega", omega, {"long_name": "frequency", "units": "rad/s"}),
    }
    return xr.Dataset(variables, coords, attrs)


def _channel_error(reference: ComplexArray, difference: ComplexArray) -> RealArray:
    """Each channel's peak error over its own peak, or over the largest if the channel is zero."""
    peaks, zero = channel_peaks(reference), zero_channels(reference, difference)
    return ratio(channel_peaks(difference), np.where(zero, peaks.max(), peaks))


def zero_channels(reference: ComplexArray, difference: Array) -> Array:
    """Which channels are zero, or hold only rounding that a model with this error ignores."""
    peaks, errors = channel_peaks(reference), channel_peaks(difference)
    return (peaks == 0) | ((peaks <= _ROUNDING * peaks.max()) & (errors > peaks))


def channel_peaks(values: Array) -> RealArray:
    """The largest finite size in each channel of (N, p, m)."""
    sizes = np.abs(values)
    return sizes.max(axis=0, initial=0, where=np.isfinite(sizes))
