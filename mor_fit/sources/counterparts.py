"""Several systems that must go together: in one timebase, and of shapes that fit."""

import math
from collections.abc import Iterable
from typing import Any

import control
import xarray as xr

from mor_fit.common.progress import Progress
from mor_fit.sources.arguments import check_dt
from mor_fit.sources.conversion import Source, as_source


def system_of(item: Any) -> Any:
    """A Reduction's system; anything else as it is."""
    # Known by its members, since its module imports this one.
    is_reduction = hasattr(item, "hankel_values") and hasattr(item, "system")
    return item.system if is_reduction else item


def as_leader(
    item: Any, others: Iterable[Any], *, dt: Any, progress: Progress | None, argument: str
) -> Source:
    """The system that sets the timebase. A static gain that has none takes that of `others`."""
    item = system_of(item)
    if dt is None and isinstance(item, control.LTI) and item.dt is None:
        dt = next((own for own in map(_own_dt, others) if own is not None), None)
    return as_source(item, dt=dt, progress=progress, argument=argument)


def as_counterpart(item: Any, leader: Source, argument: str) -> Source:
    """`item` in the timebase of `leader`, which it must not contradict."""
    own, wanted = _own_dt(item), leader.timebase.dt
    if own is not None and not _agree(own, wanted):
        cure = "Convert one of them with control.sample_system"
        if leader.kind in ("callable", "samples") and not wanted:
            cure += f", or pass dt={own} if {leader.argument} is discrete"
        raise ValueError(
            f"{argument} has dt={own}, but {leader.argument} has dt={wanted}: their timebases "
            f"differ. {cure}."
        )
    return as_source(system_of(item), dt=wanted, argument=argument)


def check_shape(item: Source, wanted: tuple[int, int], leader: Source) -> None:
    """Refuse an `item` that does not have the `wanted` numbers of outputs and inputs."""
    if item.shape != wanted:
        raise ValueError(
            "{} has the shape {} x {} (outputs x inputs), but {} is {} x {}, so it must be "
            "{} x {}.".format(item.argument, *item.shape, leader.argument, *leader.shape, *wanted)
        )


def _agree(one: float | bool, other: float | bool) -> bool:
    if one is True or other is True:
        return bool(one) == bool(other)
    return math.isclose(one, other, rel_tol=1e-12)


def _own_dt(item: Any) -> float | bool | None:
    item = system_of(item)
    if isinstance(item, Source):
        return item.timebase.dt
    if isinstance(item, xr.DataArray):
        return True if item.attrs.get("dt_unspecified") else check_dt(item.attrs.get("dt"))
    return check_dt(getattr(item, "dt", None)) if hasattr(item, "ninputs") else None
