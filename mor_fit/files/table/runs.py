"""A table's columns as arrays, divided where the sweep starts again."""

import itertools
import re
from dataclasses import dataclass, replace

import numpy as np

from mor_fit import limits
from mor_fit.arrays import Array, RealArray
from mor_fit.exceptions import warn
from mor_fit.files.errors import FileError, listed, quoted
from mor_fit.files.table.cells import Cell, Quantity, is_number
from mor_fit.files.table.headings import Heading, parse_heading, parse_headings
from mor_fit.files.table.layout import Row, Table
from mor_fit.files.units import Unit

_OVERLOAD = (9.9e37, 9.91e37)  # what SCPI instruments write for infinity and for no reading
_SHORTEST_SWEEP = 3
_SHORTEST_UNMARKED_SWEEP = 10  # shorter ones turn up among shuffled rows
_LONGEST_SUMMARY = 8


@dataclass(frozen=True)
class Column:
    """A column's heading and numbers. Complex numbers are a response whatever the heading."""

    heading: Heading
    values: Array

    def __str__(self) -> str:
        return self.heading.text


@dataclass(frozen=True)
class Run:
    """One sweep."""

    title: str
    columns: list[Column]
    settings: str = ""  # the text above the table

    @property
    def frequencies(self) -> RealArray:
        """The first column of frequencies, in its own unit."""
        return next(column.values for column in self.columns if column.heading.role == "frequency")


def headings_of(table: Table, columns: tuple[str, ...] | None) -> dict[int, Heading]:
    """The headings by position: the file's, or the caller's for the columns that are not blank."""
    if columns is None:
        return dict(enumerate(parse_headings(table.headings or [])))
    filled = sorted({k for row in table.rows for k, cell in enumerate(row) if cell is not None})
    if len(filled) != len(columns):
        raise FileError(
            f"columns has {len(columns)} headings, but the table at {table.place(0)} has "
            f"{len(filled)} columns. Give one for each, with '-' for any to be left out."
        )
    named = zip(filled, columns, strict=True)
    return {k: parse_heading(text) for k, text in named if text not in ("", "-")}


def holds_response(table: Table, headings: dict[int, Heading]) -> bool:
    """Whether the headings promise frequencies and a response."""
    first = {k: cell for row in table.rows[:9] for k, cell in enumerate(row) if is_number(cell)}
    swept = [k for k, heading in headings.items() if heading.role == "frequency"]
    others = [k for k in headings if k not in swept]
    return any(k in first for k in swept) and any(
        headings[k].role or isinstance(first.get(k), complex) for k in others
    )


def runs_of(table: Table, headings: dict[int, Heading], *, renamed: bool) -> list[Run]:
    """The sweeps in a table."""
    limits.check_table(len(table.rows), len(headings), len(table.rows) * len(headings))
    position = next(k for k in headings if headings[k].role == "frequency")
    _drop_summary(table, position)
    if not renamed:
        _check_widths(table, headings)
    found = (_column(table, k, heading) for k, heading in headings.items())
    settings = "\n".join(row.text for row in table.preamble + table.breaks.get(0, []))
    whole = Run("", [column for column in found if column is not None], settings)
    if not any(column.heading.role == "frequency" for column in whole.columns):
        raise FileError(f"the frequency column under {table.place(0)} holds no numbers.")
    _check_breaks(table, position)
    edges = [*_run_starts(whole, table.breaks), len(table.rows)]
    return [
        Run(
            _title(table, start, several=len(edges) > 2),
            [replace(column, values=column.values[start:stop]) for column in whole.columns],
            settings,
        )
        for start, stop in itertools.pairwise(edges)
    ]


def _drop_summary(table: Table, position: int) -> None:
    """Leave out the last few rows if they have a word, such as "Mean", for a frequency."""
    for _ in range(min(_LONGEST_SUMMARY, len(table.rows) - 1)):
        row = table.rows[-1]
        if len(row) <= position or not isinstance(row[position], str):
            return
        warn(f"Left out {table.place(-1)}, whose frequency is {quoted(row[position])}.")
        table.breaks.pop(len(table.rows), None)
        del table.rows[-1], table.lines[-1]


def _check_widths(table: Table, headings: dict[int, Heading]) -> None:
    """A number with no heading means that the cells have slipped out of their columns."""
    width = max(k for k, heading in headings.items() if heading.text) + 1
    for index, row in enumerate(table.rows):
        # Notes beside a table are set off by an empty column.
        if len(row) > width and row[width] is not None and any(map(is_number, row[width:])):
            raise FileError(
                f"{table.place(index)} has more numbers than there are headings "
                f"({listed(heading.text for heading in headings.values())}). If its numbers hold "
                "commas, save it with semicolons between cells; else name each column with "
                "columns=."
            )


def _check_breaks(table: Table, position: int) -> None:
    """No line that might be data is passed over in silence."""
    for index, rows in table.breaks.items():
        for row in rows:
            place = f"{table.line_name(row.number)}, {quoted(row.text)},"
            if len(row.cells) > max(position, 1) and is_number(row.cells[position]):
                raise FileError(f"{place} has text where numbers should be. Mend or delete it.")
            if index > 0 and len(row.cells) == len(table.rows[0]) and _has_numbers(row):
                warn(f"Left out {place} which is not a row of numbers.")


def _has_numbers(row: Row) -> bool:
    return sum(map(is_number, row.cells)) >= 2


def _column(table: Table, position: int, heading: Heading) -> Column | None:
    """The column's numbers, or None if it has none or is not part of the response."""
    cells = [row[position] if position < len(row) else None for row in table.rows]
    kinds = set(map(type, cells))
    if Quantity in kinds:
        heading, cells = _with_cell_units(table, heading, cells)
    if complex in kinds and heading.role != "frequency":
        heading = replace(heading, role="")
    elif not heading.role or kinds == {type(None)} or (float not in kinds and not heading.unit):
        return None  # text under "Gain mode" is no fault, but under "Gain (dB)" it is
    if heading.scaled:
        raise FileError(
            f"{quoted(heading.text)} has a factor or a power, which could be meant either way. "
            "Convert the column, or give it a plain heading such as 'kHz' or 'Z real (kOhm)' with "
            "columns=."
        )
    for index, cell in enumerate(cells if kinds & {str, complex} else ()):
        if isinstance(cell, str) or (isinstance(cell, complex) and heading.role and cell.imag):
            raise FileError(
                f"{table.place(index)} has {quoted(cell)} under {quoted(heading.text)}, which is "
                "not a number, or has another decimal mark than the rest. Mend or delete it."
            )
    values = np.array([np.nan if cell is None else cell for cell in cells])
    values[np.isin(np.abs(values), _OVERLOAD)] = np.nan
    return Column(heading, values.real if heading.role else values)


def _with_cell_units(
    table: Table, heading: Heading, cells: list[Cell]
) -> tuple[Heading, list[Cell]]:
    """Cells such as ``1.5 kHz`` as plain numbers, and the heading with their unit."""
    unit = next(cell.unit for cell in cells if isinstance(cell, Quantity))
    if heading.unit and not all(isinstance(cell, Quantity | None) for cell in cells):
        unit = heading.unit
    if not heading.role and (unit.kind == "dB" or unit.measure != "magnitude"):
        heading = replace(heading, role=unit.measure, named=True)
    elif heading.role == "magnitude" and unit.measure == "phase":
        heading = replace(heading, role="phase")
    measure = "magnitude" if heading.role in ("real", "imaginary", "") else heading.role

    def converted(index: int, cell: Cell) -> Cell:
        if not isinstance(cell, Quantity | float):
            return cell
        value, own = cell if isinstance(cell, Quantity) else (cell, heading.unit)
        if heading.role and not _same_kind(own, unit, measure):
            raise FileError(
                f"{table.place(index)} has no unit, or another kind of unit, under "
                f"{quoted(heading.text)} than the rest. Write the whole column in one unit."
            )
        return value if own is None or own == unit else value * own.scale / unit.scale

    return replace(heading, unit=unit), [converted(*pair) for pair in enumerate(cells)]


def _same_kind(own: Unit | None, unit: Unit, measure: str) -> bool:
    if own is None or own.measure != measure or own.kind != unit.kind:
        return False
    return not np.isnan(own.scale * unit.scale)


def _run_starts(whole: Run, breaks: dict[int, list[Row]]) -> list[int]:
    """Where the frequencies start over. A comment or a page break alone divides nothing."""
    frequencies = whole.frequencies
    starts, low, high = [0], np.inf, -np.inf
    edges = sorted({0, len(frequencies), *breaks})
    for start, stop in itertools.pairwise(edges):
        part = frequencies[start:stop]
        least, most = np.fmin.reduce(part), np.fmax.reduce(part)
        overlaps = least < high and most > low
        # Shuffled rows overlap too, so an empty line needs a whole sweep on either side.
        if overlaps and (breaks[start] or _are_sweeps(frequencies[starts[-1] : start], part)):
            starts.append(start)
            low, high = np.inf, -np.inf
        low, high = np.fmin(low, least), np.fmax(high, most)
    return starts if len(starts) > 1 else _repeated_sweeps(frequencies) or _unlike_sweeps(whole)


def _are_sweeps(*parts: RealArray) -> bool:
    return all(
        len(part) >= _SHORTEST_SWEEP
        and (np.all(part[1:] > part[:-1]) or np.all(part[1:] < part[:-1]))
        for part in parts
    )


def _repeated_sweeps(frequencies: RealArray) -> list[int]:
    """The starts of sweeps that follow each other on one grid, with nothing between them."""
    starts = np.flatnonzero(frequencies == frequencies[0])
    if len(starts) < 2 or len(frequencies) % starts[1]:
        return []
    sweeps = frequencies.reshape(-1, starts[1])
    return starts.tolist() if _are_sweeps(sweeps[0]) and np.all(sweeps == sweeps[0]) else []


def _unlike_sweeps(whole: Run) -> list[int]:
    """The starts of sweeps on different grids, unless they merge into one curve as a zoom does."""
    frequencies = whole.frequencies
    steps = np.sign(np.diff(frequencies))
    starts = np.flatnonzero(steps == -np.sign(np.nansum(steps))) + 1
    if not 0 < len(starts) < len(frequencies) / _SHORTEST_UNMARKED_SWEEP:
        return [0]
    if not _are_sweeps(*np.split(frequencies, starts)):
        return [0]
    order = np.argsort(frequencies)
    for column in whole.columns:
        if column.heading.role not in ("frequency", "phase"):  # phases may differ by whole turns
            apart = sum(map(_variation, np.split(column.values, starts)))
            if _variation(column.values[order]) > 2 * apart > 0:
                return [0, *starts.tolist()]
    return [0]


def _variation(values: Array) -> float:
    return float(np.abs(np.diff(values[np.isfinite(values)])).sum())


def _title(table: Table, start: int, *, several: bool) -> str:
    if table.sheet and not several:
        return table.sheet
    notes = table.breaks.get(start, [])[start == 0 :] or (table.preamble if start == 0 else [])
    text = re.sub(r"\s+", " ", notes[-1].text) if notes else ""
    return f"{table.sheet} {text}".strip() if text else f"from {table.place(start)}"
