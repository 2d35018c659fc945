"""Matching a table's columns of noise and coherence to its traces."""

from mor_fit.common.arrays import RealArray
from mor_fit.files.noise import Collected, coherence_scale, leave_out, owner, parse_label
from mor_fit.files.quantities import LINEAR, parse_unit
from mor_fit.files.table.runs import Column
from mor_fit.files.table.traces import Trace


def noise_and_coherence(
    columns: list[Column], traces: list[Trace], *, renamed: bool
) -> tuple[RealArray | None, RealArray | None]:
    """Each as (N, traces, 1), or None. `renamed` says that the caller gave the headings."""
    names = [trace.name for trace in traces]
    used = {id(column) for trace in traces for column in trace.columns}
    found = Collected((len(traces[0].values), len(traces), 1))
    for column in columns:
        text = column.heading.text
        if id(column) in used or not (label := parse_label(text, names)):
            continue
        if (row := owner(label, text, names)) is None:
            continue
        if label.kind == "noise":
            scale = _noise_scale(label.unit, traces[row], renamed)
        else:
            scale = coherence_scale(label.unit)
        if scale is None:
            leave_out(text, "its unit is not clear")
        else:
            found.add(label.kind, text, scale * column.values.real[:, None, None], row)
    return found.arrays()


def _noise_scale(unit: str, trace: Trace, renamed: bool) -> float | None:
    """The factor that brings noise in `unit` to the trace's values, if that is beyond doubt."""
    heading = trace.columns[0].heading
    own, given = heading.unit or LINEAR, parse_unit(unit)
    if not unit:
        # Beside a gain in dB, or in kilohms, a bare "std" may be in that unit or in the plain one.
        inferred_db = trace.polar and heading.unit is None and any(trace.columns[0].values < 0)
        in_db = own.kind == "dB" or inferred_db
        return 1.0 if own.scale == 1 and (renamed or not in_db) else None
    if given and given.kind == own.kind and given.kind in ("ohm", "siemens", "signal"):
        return given.scale
    return 1.0 if given == LINEAR or unit in (heading.physical_unit, heading.unknown_unit) else None
