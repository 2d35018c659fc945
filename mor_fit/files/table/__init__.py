"""From the tables of a file to one response, whichever program wrote them.

The steps are a module each: `layout` finds the headers and the rows of numbers, `headings` says
what each column is, `runs` separates the sweeps, `scales` converts the units, and `traces` pairs
the columns into complex responses. `noise` finds their noise and coherence.
"""

import contextlib
from dataclasses import replace

import numpy as np

from mor_fit.exceptions import warn
from mor_fit.files.errors import FileError, listed
from mor_fit.files.keywords import Keywords
from mor_fit.files.table.headings import Heading, parse_headings, parse_pair
from mor_fit.files.table.layout import Table
from mor_fit.files.table.noise import noise_and_coherence
from mor_fit.files.table.runs import (
    Column,
    Run,
    filled_positions,
    headings_of,
    holds_response,
    runs_of,
)
from mor_fit.files.table.scales import Scales
from mor_fit.files.table.traces import find_traces, one_port
from mor_fit.sources.labelled import RawResponse


def table_response(tables: list[Table], keywords: Keywords) -> RawResponse:
    """The response in the one run of these tables, or in the one that `select` names."""
    if not tables:
        raise FileError(
            "it has no rows of two or more numbers. A response takes a column of frequencies, with "
            "a magnitude and a phase, or a real and an imaginary part, beside it."
        )
    headings = [_usable_headings(table, keywords) for table in tables]
    used = [(table, found) for table, found in zip(tables, headings, strict=True) if found]
    if not used:
        longest = max(tables, key=lambda table: len(table.rows))
        if not _has_customary_columns(longest, keywords):
            raise _not_understood(longest, keywords)
        return table_response(tables, replace(keywords, columns=tuple(keywords.customary)))
    for table, found in zip(tables, headings, strict=True):
        if not found and _could_be_data(table, used[0][0]):
            warn(f"Left out the numbers from {table.place(0)} on, which have no header.")
    runs = _runs(used, renamed=keywords.columns is not None)
    if keywords.select is None and keywords.columns is None:
        runs = _with_displayed_traces(runs)
    return run_response(runs[keywords.choose([run.title for run in runs], "run")], keywords)


def _runs(tables: list[tuple[Table, dict[int, Heading]]], *, renamed: bool) -> list[Run]:
    runs: list[Run] = []
    sheet = None
    for table, headings in tables:
        found = runs_of(table, headings, renamed=renamed)
        if table.sheet == sheet and len(found) == 1 and _extends(runs[-1], found[0]):
            runs[-1] = replace(runs[-1], columns=runs[-1].columns + found[0].columns)
        else:
            runs += found
        sheet = table.sheet
    return runs


def _with_displayed_traces(runs: list[Run]) -> list[Run]:
    """One run from an analyser's two displayed traces, if a setting says what they are.

    Analysers save each such trace as a real part, with zeros for its imaginary part.
    """
    columns = [column for run in runs for column in run.columns]
    shown = [column for column in columns if column.heading.role == "real"]
    padding = [column for column in columns if column.heading.role == "imaginary"]
    if len(shown) != 2 or len(padding) != 2 or any(column.values.any() for column in padding):
        return runs
    if not all(np.array_equal(run.frequencies, runs[0].frequencies) for run in runs):
        return runs
    for line in runs[0].settings.splitlines():
        if headings := parse_pair(line):
            named = [Column(h, column.values) for h, column in zip(headings, shown, strict=True)]
            return [replace(runs[0], columns=[runs[0].columns[0], *named])]
    return runs


def _has_customary_columns(table: Table, keywords: Keywords) -> bool:
    """Whether the format fixes the columns, and nothing in the table says otherwise."""
    units = keywords.customary
    if not units or keywords.columns is not None or len(filled_positions(table)) != len(units):
        return False
    stated = [heading for heading in parse_headings(table.headings or []) if heading.role]
    return all(
        heading.role in units and heading.unit in (None, *units.values()) and heading.sign > 0
        for heading in stated
    )


def run_response(run: Run, keywords: Keywords) -> RawResponse:
    """A run's traces as the outputs of one input."""
    with np.errstate(all="ignore"):  # what is not finite is counted and left out later
        scales = Scales(run, keywords)
        traces = find_traces([c for c in run.columns if not c.only_describes], scales)
    values = np.stack([trace.values for trace in traces], axis=1)[:, :, None]
    values[~np.isfinite(scales.omega)] = np.nan
    # Potentiostats log the time before a sweep as rows of zeros.
    idle = (scales.omega == 0) & ~values.any(axis=(1, 2))
    values[idle & (idle.sum() > 1)] = np.nan
    omega = np.where(np.isfinite(scales.omega), scales.omega, 0)
    described = noise_and_coherence(run.columns, traces, renamed=keywords.columns is not None)
    names = [trace.name for trace in traces]
    return RawResponse(omega, values, [""], names, None, None, *described, network=one_port(traces))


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


def _could_be_data(table: Table, used: Table) -> bool:
    """Whether a table that is not read may be a stray part of one that is, and not settings."""
    alike = isinstance(table.rows[0][0], str) == isinstance(used.rows[0][0], str)
    beyond_settings = table.lines[0] > used.lines[0] or len(table.rows) > 2
    return table.headings is None and table.sheet == used.sheet and alike and beyond_settings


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
        f"what each column is, {example}. For a time record, use read_record."
    )
