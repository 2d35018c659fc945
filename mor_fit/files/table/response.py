"""From the tables of a file to one response."""

import contextlib
from dataclasses import replace

import numpy as np

from mor_fit.exceptions import warn
from mor_fit.files.errors import FileError, listed
from mor_fit.files.keywords import Keywords
from mor_fit.files.table.headings import Heading
from mor_fit.files.table.layout import Table
from mor_fit.files.table.runs import Run, headings_of, holds_response, runs_of
from mor_fit.files.table.scales import Scales
from mor_fit.files.table.traces import find_traces
from mor_fit.sampling.labelled import RawResponse


def table_response(tables: list[Table], keywords: Keywords) -> RawResponse:
    """The response in the one run of these tables, or in the one that `select` names."""
    if not tables:
        raise FileError(
            "it has no rows of two or more numbers. A response takes a column of frequencies, with "
            "a magnitude and a phase, or a real and an imaginary part, beside it."
        )
    runs: list[Run] = []
    last = None
    for table in tables:
        if headings := _usable_headings(table, keywords):
            found = runs_of(table, headings, renamed=keywords.columns is not None)
            beside = last is not None and last.sheet == table.sheet and len(found) == 1
            if beside and _extends(runs[-1], found[0]):
                runs[-1] = replace(runs[-1], columns=runs[-1].columns + found[0].columns)
            else:
                runs += found
            last = table
        elif last is not None and last.sheet == table.sheet and _could_be_data(table, last):
            warn(f"The numbers from {table.place(0)} on do not fit the table, and were left out.")
    if not runs:
        raise _not_understood(max(tables, key=lambda table: len(table.rows)), keywords)
    return run_response(runs[keywords.choose([run.title for run in runs], "run")], keywords)


def run_response(run: Run, keywords: Keywords) -> RawResponse:
    """A run's traces as the outputs of one input."""
    with np.errstate(all="ignore"):  # what is not finite is counted and left out later
        scales = Scales(run, keywords.units)
        traces = find_traces(run.columns, scales)
    values = np.stack([trace.values for trace in traces], axis=1)[:, :, None]
    values[~np.isfinite(scales.omega)] = np.nan
    omega = np.where(np.isfinite(scales.omega), scales.omega, 0)
    return RawResponse(omega, values, [""], [trace.name for trace in traces], None, None)


def _usable_headings(table: Table, keywords: Keywords) -> dict[int, Heading] | None:
    with contextlib.suppress(FileError):  # `columns` is meant for another table
        headings = headings_of(table, keywords.columns)
        if holds_response(table, headings):
            return headings
    return None


def _extends(run: Run, other: Run) -> bool:
    """Whether `other` has further columns of the same sweep, as on a simulator's next page."""
    texts = {column.heading.text for column in run.columns if column.heading.role != "frequency"}
    repeated = any(column.heading.text in texts for column in other.columns)
    return not repeated and np.array_equal(run.frequencies, other.frequencies)


def _could_be_data(table: Table, last: Table) -> bool:
    return table.headings is None and isinstance(table.rows[0][0], str) == isinstance(
        last.rows[0][0], str
    )


def _not_understood(table: Table, keywords: Keywords) -> FileError:
    example = "as in columns='Hz,dB,deg' or columns='rad/s,real,imag'"
    if keywords.columns is not None:
        headings_of(table, keywords.columns)
        return FileError(f"columns must name a column of frequencies and a response, {example}.")
    if table.headings is None:
        return FileError(
            f"the numbers from {table.place(0)} on have no header. Say what each column is, "
            f"{example}."
        )
    return FileError(
        f"the headings {listed(table.headings)} do not name both frequencies and a response. Say "
        f"what each column is, {example}."
    )
