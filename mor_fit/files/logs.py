"""The signals of a time record, from a logger's table or from named arrays."""

import contextlib
import re
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from mor_fit.common.arrays import Array, RealArray
from mor_fit.exceptions import warn
from mor_fit.files import time_stamps
from mor_fit.files.errors import FileError, listed, quoted
from mor_fit.files.keywords import Keywords
from mor_fit.files.quantities import Numbers, normalised
from mor_fit.files.variables import Variables, find_scope, first_of, not_found, stored_dt

Column: TypeAlias = str | int  # a heading or a variable, or a column's number, counted from 1

_LONGEST_PREAMBLE = 2000  # lines before the header: an analyser's settings take a few hundred
_LONGEST_HEADER = 20  # lines from the names to the first numbers, for units, ranges and so on
_RUN = 5  # rows of numbers in a row, which settings above the table do not make
_SWITCH = {"true": 1.0, "on": 1.0, "false": 0.0, "off": 0.0}
_UNIT_IN_CELL = re.compile(r"(?<=[\d.]) ?([^\W\d_]{1,3}|[%°]\w?)\s*$")
_UNIT_IN_HEADING = re.compile(r"\s*(?:[\[({].*[\])}]|/.*| in \S+)$")


class Request(NamedTuple):
    """The columns or variables that are wanted. Without `time`, one is looked for."""

    signals: list[Column]
    time: Column | None
    needs_times: bool  # else times that cannot be read are left out
    keywords: Keywords


class Log(NamedTuple):
    """Each signal as (experiments, channels, time), its name, and what the file says of time."""

    signals: list[Array]
    names: list[str]
    times: RealArray | None  # in seconds
    dt: float | None = None
    period: int | None = None


class Sheet(NamedTuple):
    """The text of a table's cells, a row for each line."""

    title: str
    rows: list[list[str]]
    numbers: Numbers


# Tables


def from_sheets(sheets: Sequence[Sheet], request: Request) -> Log:
    """The log in the one sheet that has the wanted columns, or in the one that `select` names."""
    if request.keywords.select is None:
        sheets = [sheet for sheet in sheets if _header(sheet, request)] or sheets[:1]
    sheet = sheets[request.keywords.choose([each.title for each in sheets], "sheet")]
    header, start = _header(sheet, request) or _any_header(sheet)
    headings = _headings(sheet.rows[header] if header < start else [])
    width = max(map(len, sheet.rows[start : start + _RUN]))
    if headings and all(
        any(row[len(headings) :]) for row in sheet.rows[start : start + _RUN] if row
    ):
        headings = _without_header(headings, width, request)
    columns = [_position(column, headings, width) for column in request.signals]
    headings += [""] * (width - len(headings))
    clock = _time_column(sheet, headings, start, request, columns)
    lines = _data_lines(sheet, start, columns, clock)
    signals = [_values(sheet, lines, column, headings)[0][None, None] for column in columns]
    names = [headings[k - 1] if isinstance(k, int) else k for k in request.signals]
    if clock is None:
        return Log(signals, names, None)
    # A unit may stand in a row of its own under the name.
    heading = " ".join(_cell(row, clock) for row in sheet.rows[header:start])
    try:
        return Log(signals, names, _times(sheet, lines, clock, headings, heading))
    except FileError:
        if request.needs_times:
            raise
        return Log(signals, names, None)


def _header(sheet: Sheet, request: Request) -> tuple[int, int] | None:
    """The row with all the wanted names, and where the numbers under it start."""
    names = [column for column in request.signals if isinstance(column, str)]
    if not names:
        return _any_header(sheet) if any(map(any, sheet.rows)) else None
    header = 0
    columns: list[int] = []
    for index, row in enumerate(sheet.rows[:_LONGEST_PREAMBLE]):
        if columns and index > header + _LONGEST_HEADER:
            break
        # A list of the channels may stand just above the header.
        if all(found := [_matches(name, _headings(row)) for name in names]):
            header, columns = index, [own[0] for own in found]
    for start, row in enumerate(sheet.rows[header + 1 : header + _LONGEST_HEADER], header + 1):
        if any(_value(_cell(row, column), sheet) is not None for column in columns):
            return header, start
    return None


def _any_header(sheet: Sheet) -> tuple[int, int]:
    """The header of the first run of rows of numbers, and where they start."""
    rows = sheet.rows[:_LONGEST_PREAMBLE]
    filled = [k for k, row in enumerate(rows) if any(map(str.strip, row))]
    numeric = [sum(_value(text, sheet) is not None for text in rows[k]) >= 2 for k in filled]
    first = next((k for k in range(len(filled)) if all(numeric[k : k + _RUN])), None)
    if first is None:
        raise FileError(
            "it has no rows of two or more numbers. A record takes a column for each signal, and "
            "a row for each sample."
        )
    start = header = filled[first]
    width = sum(bool(text.strip()) for text in rows[start])
    while first and not numeric[first - 1]:  # the names stand above any row of units
        first -= 1
        if sum(bool(text.strip()) for text in rows[filled[first]]) >= width - 1 > 0:
            header = filled[first] if len(rows[filled[first]]) >= width else header
        elif header < start:
            break
    return header, start


def _without_header(headings: list[str], width: int, request: Request) -> list[str]:
    """No headings, in place of too few. R leaves out the first, and other writers the last."""
    if any(isinstance(column, str) for column in (*request.signals, request.time)):
        raise FileError(
            f"its header has {len(headings)} names, but its rows have {width} cells, so it is not "
            "clear which is which. Name every column, or give the columns by number."
        )
    return []


def _headings(row: list[str]) -> list[str]:
    return [text.strip().lstrip("#%/!* ").strip("'\"") for text in row]


def _matches(name: str, headings: Sequence[str]) -> list[int]:
    """The columns with this heading, or else with it but for letter case, or for a unit too."""

    def loose(text: str) -> str:
        return " ".join(normalised(text).casefold().split())

    bare = [_UNIT_IN_HEADING.sub("", heading) for heading in headings]
    for own in headings, bare:
        exact = [k for k, heading in enumerate(own) if heading == name]
        if found := exact or [k for k, heading in enumerate(own) if loose(heading) == loose(name)]:
            return found
    return []


def _position(column: Column, headings: Sequence[str], width: int) -> int:
    if isinstance(column, int):
        if not 1 <= column <= width:
            raise FileError(f"it has no column {column}. They are counted from 1 to {width}.")
        return column - 1
    found = _matches(column, headings)
    if len(found) == 1:
        return found[0]
    if found:
        numbers = " and ".join(str(k + 1) for k in found)
        raise FileError(f"{quoted(column)} could be columns {numbers}. Give a column's number.")
    others = f"It has {listed(filter(None, headings))}" if any(headings) else "It has no header"
    raise FileError(
        f"it has no column {quoted(column)}. {others}. Give a heading, or a number counted from 1."
    )


def _time_column(
    sheet: Sheet, headings: list[str], start: int, request: Request, signals: list[int]
) -> int | None:
    if request.time is not None:
        return _position(request.time, headings, len(headings))
    scores = [
        0 if k in signals else time_stamps.likeness_to_time(heading)
        for k, heading in enumerate(headings)
    ]
    # Whatever its heading, a column of clock readings is one of times. One of dates is less use.
    for k, text in enumerate(sheet.rows[start]):
        if time_stamps.is_stamp(text):
            scores[k] = 2 if ":" in text else 1
    return int(np.argmax(scores)) if any(scores) else None


def _data_lines(sheet: Sheet, start: int, columns: list[int], clock: int | None) -> list[int]:
    """The rows of samples: without blank ones, comments, a footer, or a last line cut short."""
    rows = sheet.rows
    lines = [
        k
        for k in range(start, len(rows))
        if any(map(str.strip, rows[k])) and not rows[k][0].startswith(("# ", "%", "//"))
    ]

    def has_time(row: list[str]) -> bool:
        text = "0" if clock is None else _cell(row, clock)
        return time_stamps.is_stamp(text) or _value(text, sheet) is not None

    def known(line: int) -> list[bool]:
        row = rows[line]
        return [has_time(row) and _value(_cell(row, k), sheet) is not None for k in columns]

    timed = clock is not None and has_time(rows[start])
    clock = clock if timed else None
    end = next((k for k in range(len(lines), 0, -1) if all(known(lines[k - 1]))), len(lines))
    if len(partial := [line for line in lines[end:] if any(known(line))]) > 1:
        if all(_cell(rows[partial[0]], k).strip() for k in columns):
            return lines  # a cell is no number, which will be reported with its line
        raise FileError(
            f"its columns have unequal lengths: from line {lines[end] + 1} on, only some have "
            "values. Cut them to the times that they share."
        )
    if clock is not None and (timed_rows := sum(has_time(rows[k]) for k in lines[end:])) > 1:
        warn(f"Left out {timed_rows} rows from line {lines[end] + 1} on, which have no values.")
    return lines[:end]


def _values(
    sheet: Sheet, lines: list[int], column: int, headings: list[str]
) -> tuple[RealArray, str]:
    """A column's numbers, and the unit that follows each, if one does."""
    texts = [_cell(sheet.rows[line], column) for line in lines]
    unit = _UNIT_IN_CELL.search(texts[0])
    suffix = unit[1] if unit and all(text.rstrip().endswith(unit[1]) for text in texts) else ""
    if suffix:
        texts = [text.rstrip().removesuffix(suffix) for text in texts]
    values = np.array([_number(text, sheet) for text in texts], float)
    if (missing := np.flatnonzero(~np.isfinite(values))).size:
        text, name = texts[missing[0]].strip(), quoted(headings[column] or column + 1)
        raise FileError(
            f"column {name} has a gap: line {lines[missing[0]] + 1} has "
            f"{quoted(text) if text else 'nothing'} in place of a number"
            + f", as do {missing.size - 1} more" * (missing.size > 1)
            + ". Fill it in, or split the file there and give a list of the parts."
        )
    return values, suffix


def _times(
    sheet: Sheet, lines: list[int], column: int, headings: list[str], heading: str
) -> RealArray:
    if time_stamps.is_stamp(_cell(sheet.rows[lines[0]], column)):
        texts = [_cell(sheet.rows[line], column) for line in lines]
        return time_stamps.stamps_in_seconds(texts, heading)
    numbers, unit = _values(sheet, lines, column, headings)
    return time_stamps.in_seconds(numbers, f"{heading} {unit}")


def _cell(row: list[str], column: int) -> str:
    return row[column] if column < len(row) else ""


def _number(text: str, sheet: Sheet) -> float | None:
    cell = sheet.numbers.cell(text)
    return cell if isinstance(cell, float) else _SWITCH.get(text.strip().lower())


def _value(text: str, sheet: Sheet) -> float | None:
    """The number in a cell, which a unit may follow."""
    return _number(_UNIT_IN_CELL.sub("", text), sheet)


# Named arrays


def from_arrays(variables: Variables, request: Request) -> Log:
    """The log in these variables, or in the columns of their one matrix."""
    wanted = [*request.signals, *filter(None, [request.time])]
    if numbers := [column for column in wanted if isinstance(column, int)]:
        if len(numbers) < len(wanted):
            raise FileError("its signals are either variables or columns. Give only names.")
        return _from_matrix(variables, request, numbers)
    scope = find_scope(variables, lambda own: own.keys() >= set(wanted), request.keywords.select)
    if scope is None:
        raise not_found(variables, " and ".join(quoted(w) for w in wanted if w not in variables))
    names = list(map(str, request.signals))
    signals = [_time_last(scope, name) for name in names]
    length, dt, period = signals[0].shape[-1], stored_dt(scope), first_of(scope, "period")
    clocks = [
        name
        for name, variable in scope.items()
        if name not in names
        and time_stamps.likeness_to_time(name) == 3
        and np.prod(variable.shape) == length
    ]
    clock, times = request.time or next(iter(clocks), None), None
    if clock is not None:
        with contextlib.suppress(*[] if request.needs_times and not dt else [FileError]):
            times = time_stamps.in_seconds(_time_last(scope, str(clock)).ravel(), str(clock))
    has_period = isinstance(period, np.ndarray) and period.size == 1 and period.dtype.kind in "iuf"
    return Log(
        signals,
        names,
        times,
        None if dt is True else dt or None,
        period.item() if has_period else None,
    )


def _from_matrix(variables: Variables, request: Request, numbers: list[int]) -> Log:
    matrices = [name for name, own in variables.items() if sum(n > 1 for n in own.shape) == 2]
    if not matrices:
        raise not_found(variables, "a matrix with a column for each signal")
    name = matrices[request.keywords.choose(matrices, "variable")]
    matrix, dt = _time_last(variables, name), stored_dt(variables)
    columns = [matrix[:, [_position(k, [], matrix.shape[1])]] for k in numbers]
    times = None if request.time is None else time_stamps.in_seconds(columns.pop().ravel(), "")
    return Log(columns, [""] * len(columns), times, None if dt is True else dt or None)


def _time_last(variables: Variables, name: str) -> Array:
    """An array as (experiments, channels, time). Its longest axis is time."""
    array = variables[name].load() if variables[name].kind == "array" else None
    if not isinstance(array, np.ndarray) or array.dtype.kind not in "biuf" or array.ndim > 3:
        raise FileError(
            f"{quoted(name)} is not a real array of up to three dimensions. Save each signal as "
            "one; from MATLAB's iddata or timeseries, save its fields."
        )
    array = np.atleast_1d(array)
    if array.ndim == 3 and np.argmax(array.shape) == 0:  # MATLAB's (time, channels, experiments)
        array = array.T
    return np.array(np.moveaxis(array, int(np.argmax(array.shape)), -1), float, ndmin=3)
