"""Whatever a user gives as a system, checked and converted into a `Source`."""

import os
import re
import sys
from collections.abc import Iterable
from concurrent.futures import Executor
from typing import Any

import control
import numpy as np
import xarray as xr

from mor_fit.common.arrays import RealArray
from mor_fit.common.labels import default_labels, valid_labels, valid_name
from mor_fit.common.progress import Progress
from mor_fit.sources.arguments import check_dt, common_timebase, same_timebase
from mor_fit.sources.black_box import CallableSource
from mor_fit.sources.delayed import DelayedSource
from mor_fit.sources.descriptor import Descriptor, checked_matrices
from mor_fit.sources.fixed import FixedSource
from mor_fit.sources.labelled import RawResponse, from_dataarray, stored_dt
from mor_fit.sources.models import ModelSource
from mor_fit.sources.network import NetworkParameters, scattering
from mor_fit.sources.parallel import check_executor
from mor_fit.sources.records.estimation import estimate_response
from mor_fit.sources.records.record import as_record
from mor_fit.sources.source import Source
from mor_fit.sources.transfer import TransferSource

__all__ = ["Source", "as_source"]

_GENERIC_NAME = re.compile(r"sys\[\d*\].*")  # python-control's, for a system that was given none


def as_source(
    source: Any,
    *,
    dt: Any = None,
    executor: Executor | None = None,
    progress: Progress | None = None,
    argument: str = "source",
) -> Source:
    """`source` as a `Source`. One that already is keeps its cache.

    `argument` is what error messages call it.
    """
    executor = check_executor(executor)
    converted = _converted(source, dt, argument)
    if executor is not None:
        converted.executor = executor
    if progress is not None:
        converted.progress = progress
    return converted


def _converted(source: Any, dt: Any, argument: str) -> Source:
    if isinstance(source, Source):
        common_timebase(source.timebase.dt, dt, argument)
        return source
    if isinstance(source, control.StateSpace | Descriptor | control.TransferFunction):
        model = _model(source, dt, argument)
        model.any_timebase = source.dt is None and dt is None
        return model
    if (raw := _fixed_samples(source, argument)) is not None:
        return FixedSource(raw, common_timebase(raw.dt, dt, argument), argument)
    if callable(source) and not isinstance(source, control.InputOutputSystem | type):
        return CallableSource(source, common_timebase(None, dt, argument), argument)
    raise TypeError(
        f"{argument} must be a control.StateSpace, TransferFunction or FrequencyResponseData, a "
        f"mor_fit.Descriptor, an xarray.DataArray, a skrf.Network or a callable f(s), not "
        f"{type(source).__name__}.{_cure(source)}"
    )


def _model(model: Any, dt: Any, argument: str) -> Source:
    timebase = common_timebase(model.dt, dt, argument)
    if isinstance(model, control.TransferFunction):
        return TransferSource(model.num, model.den, timebase, argument, **_names(model))
    E = model.E if isinstance(model, Descriptor) else None
    matrices = checked_matrices(model.A, model.B, model.C, model.D, E, f"{argument}'s ")
    return ModelSource(matrices, timebase, argument, **_names(model))


def _fixed_samples(source: Any, argument: str) -> RawResponse | None:
    if isinstance(source, xr.DataArray):
        return from_dataarray(source, argument)
    if isinstance(source, control.FrequencyResponseData):
        return _frd(source)
    if (record := as_record(source, argument)) is not None:
        return estimate_response(record, argument)
    return _network(source, argument) if is_network(source) else None


def is_network(item: Any) -> bool:
    # scikit-rf is slow to import, and whoever holds a Network has imported it already.
    return isinstance(item, getattr(sys.modules.get("skrf"), "Network", ()))


def _network(network: Any, argument: str) -> RawResponse:
    """The S parameters, with the signals named as in a Touchstone file."""
    if not len(network.f):
        raise ValueError(f"{argument} is a Network with no frequencies. Give one that holds data.")
    ports = dict(enumerate([] if network.port_names is None else network.port_names))
    inputs, outputs = (
        valid_labels([ports.get(k) or f"{wave}{k + 1}" for k in range(network.nports)], prefix)
        for wave, prefix in (("a", "u"), ("b", "y"))
    )
    mixed = any(mode != "S" for mode in getattr(network, "port_modes", ()))
    kind = NetworkParameters("S", caveat="mixed-mode") if mixed else scattering(network.z0)
    omega = 2 * np.pi * network.f
    return RawResponse(omega, network.s, inputs, outputs, None, network.name, network=kind)


def _frd(data: Any) -> RawResponse:
    # FrequencyResponseData.eval returns the wrong samples if omega is unsorted, so read the arrays.
    return RawResponse(data.omega, np.moveaxis(data.frdata, -1, 0), dt=data.dt, **_names(data))


def _names(system: Any) -> dict[str, Any]:
    name = valid_name(system.name)
    return {
        "inputs": _signals(system, "input", system.ninputs, "u"),
        "outputs": _signals(system, "output", system.noutputs, "y"),
        "name": None if name is None or _GENERIC_NAME.fullmatch(name) else name,
    }


def _signals(system: Any, side: str, count: int, prefix: str) -> list[str]:
    labels = getattr(system, f"{side}_labels")
    if len(labels) != count:
        # python-control has collapsed repeated labels, and knows only where the last one was.
        known = {index: label for label, index in getattr(system, f"{side}_index", {}).items()}
        labels = [known.get(i, label) for i, label in enumerate(default_labels(count, prefix))]
    return valid_labels(labels, prefix)


def _cure(source: Any) -> str:
    """A sentence on how to turn `source`, which was refused, into something acceptable."""
    if isinstance(source, str | os.PathLike):
        return " Read a file with mor_fit.read_model or mor_fit.read_response."
    if isinstance(source, xr.Dataset):
        return " Choose one of its variables."
    if isinstance(source, control.NonlinearIOSystem):
        return " Linearize it first."
    if isinstance(source, np.ndarray | tuple | list):
        return " Give matrices to mor_fit.Descriptor, and samples to control.frd(values, omega)."
    if delay_of(source) is not None:
        return " Give its .pade(), which has its delay in it."
    return " Give its .system." if hasattr(source, "system") else ""


def system_of(item: Any) -> Any:
    """A Reduction's system, without its delay; anything else as it is."""
    # Reduction cannot be imported here, because its module imports this one.
    is_reduction = hasattr(item, "hankel_values") and hasattr(item, "system")
    return item.system if is_reduction else item


def delay_of(item: Any) -> RealArray | None:
    """A Reduction's delay, if it has one."""
    delay = None if system_of(item) is item else item.delay
    return delay if delay is not None and delay.any() else None


def _with_delay_of(item: Any, source: Source) -> Source:
    return source if (delay := delay_of(item)) is None else DelayedSource(source, delay)


def as_leader(
    item: Any, others: Iterable[Any], *, dt: Any, progress: Progress | None, argument: str
) -> Source:
    """`item` as the source whose timebase and shape `others` must match, such as a loop's plant.

    A static gain has no timebase, and takes the first that `others` have.
    """
    system = system_of(item)
    if dt is None and isinstance(system, control.LTI) and system.dt is None:
        dt = next((own for own in map(_own_dt, others) if own is not None), None)
    return _with_delay_of(item, as_source(system, dt=dt, progress=progress, argument=argument))


def as_counterpart(item: Any, leader: Source, argument: str) -> Source:
    """`item` in the timebase of `leader`, which it must not contradict."""
    own, wanted = _own_dt(item), leader.timebase.dt
    if own is not None and not same_timebase(own, wanted):
        cure = "Convert one of them with control.sample_system"
        if not wanted and not isinstance(leader, ModelSource):  # a model's dt cannot be overridden
            cure += f", or pass dt={own} if {leader.argument} is discrete"
        raise ValueError(
            f"{argument} has dt={own}, but {leader.argument} has dt={wanted}: their timebases "
            f"differ. {cure}."
        )
    return _with_delay_of(item, as_source(system_of(item), dt=wanted, argument=argument))


def check_shape(item: Source, wanted: tuple[int, int], leader: Source) -> None:
    """Refuse an `item` that does not have the `wanted` numbers of outputs and inputs."""
    if item.shape != wanted:
        raise ValueError(
            "{} has the shape {} x {} (outputs x inputs), but {} is {} x {}, so it must be "
            "{} x {}.".format(item.argument, *item.shape, leader.argument, *leader.shape, *wanted)
        )


def _own_dt(item: Any) -> float | bool | None:
    """The `dt` that `item` carries, or None if it has none."""
    item = system_of(item)
    if isinstance(item, Source):
        return item.timebase.dt
    if isinstance(item, xr.DataArray):
        return check_dt(stored_dt(item))
    return check_dt(getattr(item, "dt", None)) if hasattr(item, "ninputs") else None
