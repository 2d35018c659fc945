"""A table's columns as arrays, divided where the sweep starts again."""

import itertools
import re
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from mor_fit.common import limits
from mor_fit.common.arrays import Array, RealArray
from mor_fit.exceptions import warn
from mor_fit.files.errors import FileError, listed, quoted
from mor_fit.files.noise import parse_label
from mor_fit.files.quantities import Cell, Quantity, Unit, is_number, parse_unit
from mor_fit.files.table.headings import Heading, parse_heading, parse_headings
from mor_fit.files.table.layout import Row, Table

_OVERLOAD = (9.9e37, 9.91e37)  # what SCPI instruments write for infinity and for no reading
# Rows that show which columns hold numbers. The first few may have missing values.
_FIRST_ROWS = 9
# Rows. Any two frequencies rise or fall, so a sweep takes three.
_SHORTEST_SWEEP = 3
# The least mean length of sweeps with no line between them. Shuffled rows give shorter ones by
# chance.
_SHORTEST_UNMARKED_SWEEP = 10
# The most rows of statistics under a table: sum, mean, median, deviation, extremes and count.
_LONGEST_SUMMARY = 8
# The relative error allowed in a total, which may be printed to four digits.
_SUMMARY_ROUNDING = 1e-3
# The label of a row of statistics.
_SUMMARY_WORD = re.compile(
    r"(?i)^\W*(?:(?:grand|sub)[ -]?)?(?:totals?|sum|summe|gesamt|somme|suma|average|avg|mean"
    r"|mittel(?:wert)?|moyenne|promedio|median|min(?:imum)?|max(?:imum)?|std|st\.? ?dev\w*|count"
    r"|итого|среднее|合计|合計|平均)(?![^\W_])|\b(?:total|average)\W*$"
)
# Two runs give two rows for each frequency. The margin allows for a run that was cut short.
_REPEATS_OF_A_PARAMETER = 1.5
# A column that only counts repeated measurements, which are averaged.
_REPEAT_WORD = re.compile(
    r"(?i)(?<![a-z])(?:rep|repeat|repetition|replicate|trial|reading)s?(?![a-z])"
)


@dataclass(frozen=True)
class Column:
    """A column's heading and numbers. A complex column is a response, whatever its heading."""

    heading: Heading
    values: Array

    def __str__(self) -> str:
        return self.heading.text

    @property
    def only_describes(self) -> bool:
        """Whether it is no part of a response, and was kept as a possible noise or coherence."""
        return not self.heading.role and not np.iscomplexobj(self.values)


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


def filled_positions(table: Table) -> list[int]:
    """The positions of the columns that are not blank."""
    return sorted({k for row in table.rows for k, cell in enumerate(row) if cell is not None})


def headings_of(table: Table, columns: tuple[str, ...] | None) -> dict[int, Heading]:
    """The headings by position: the file's, or the caller's for the columns that are not blank."""
    if columns is None:
        return dict(enumerate(parse_headings(table.headings or [])))
    filled = filled_positions(table)
    if len(filled) != len(columns):
        raise FileError(
            f"columns has {len(columns)} headings, but the table at {table.place(0)} has "
            f"{len(filled)} columns. Give one for each, with '-' for any to be left out."
        )
    named = zip(filled, columns, strict=True)
    return {k: parse_heading(text) for k, text in named if text not in ("", "-")}


def holds_response(table: Table, headings: dict[int, Heading]) -> bool:
    """Whether the table has a column of frequencies and one that may be part of a response."""
    first = {
        k: cell for row in table.rows[:_FIRST_ROWS] for k, cell in enumerate(row) if is_number(cell)
    }
    swept = [k for k, heading in headings.items() if heading.role == "frequency"]
    others = [k for k in headings if k not in swept]
    return any(k in first for k in swept) and any(
        headings[k].role or isinstance(first.get(k), complex) for k in others
    )


def runs_of(table: Table, headings: dict[int, Heading], *, renamed: bool) -> list[Run]:
    """The sweeps in a table."""
    limits.check_table(len(table.rows), len(headings), len(table.rows) * len(headings))
    position = _frequency_position(table, headings)
    _drop_summaries(table, headings, position)
    if not renamed:
        _check_widths(table, headings)
    found = {k: _column(table, k, heading) for k, heading in headings.items()}
    if (swept := found[position]) is None:
        raise FileError(f"the frequency column under {table.place(0)} holds no numbers.")
    _check_breaks(table, position)
    columns = [swept, *(column for k, column in found.items() if column and k != position)]
    settings = "\n".join(row.text for row in table.preamble + table.breaks.get(0, []))
    edges = [*_run_starts(Run("", columns), table.breaks), len(table.rows)]
    runs = []
    for start, stop in itertools.pairwise(edges):
        title = _title(table, start, several=len(edges) > 2)
        groups = _by_parameter(table, np.arange(start, stop), swept.values, position)
        for parameters, rows in groups.items():
            own = [replace(column, values=column.values[rows]) for column in columns]
            runs.append(Run(f"{parameters} {title}".strip(), own, settings))
    return runs


def _cells(table: Table, position: int) -> list[Cell]:
    return [row[position] if position < len(row) else None for row in table.rows]


def _frequency_position(table: Table, headings: dict[int, Heading]) -> int:
    """The column of the sweep. Another in hertz may be a bandwidth or a design variable."""

    def rank(k: int) -> tuple[bool, bool, bool]:
        values = set(filter(is_number, _cells(table, k)))
        return bool(values), len(values) > 1, headings[k].named

    return max((k for k in headings if headings[k].role == "frequency"), key=rank)


def _drop_summaries(table: Table, headings: dict[int, Heading], position: int) -> None:
    """Leave out, with a warning, the rows that hold a total, a mean or the like."""
    summaries = _labelled_summaries(table, position)
    if not summaries:
        summaries = _computed_summaries(table, [k for k in headings if headings[k].role])
    for index in sorted(summaries):
        warn(f"Left out {table.place(index)}, which is no sample: {summaries[index]}.")
    for index in sorted(summaries, reverse=True):
        del table.rows[index], table.lines[index]
        table.breaks = {
            k - (k > index): rows for k, rows in table.breaks.items() if k != index + 1 or rows
        }


def _labelled_summaries(table: Table, position: int) -> dict[int, str]:
    """Rows with a label such as "Total", and last rows with text in a column of numbers."""
    count = len(table.rows)
    found: dict[int, str] = {}
    for k in range(position + 1):
        cells = _cells(table, k)
        texts = {index: cell for index, cell in enumerate(cells) if isinstance(cell, str)}
        repeats = Counter(texts.values())
        # A word that fills much of its column is a name or a mode, such as "Average".
        rare = {text for text, times in repeats.items() if times <= max(1, count / 4)}
        words = set(filter(_SUMMARY_WORD.search, rare))
        labels = {index: text for index, text in texts.items() if text in words}
        body = count - len(texts)
        is_tail = len(texts) <= _LONGEST_SUMMARY and min(texts, default=0) == body > 0
        if is_tail and any(map(is_number, cells)):
            labels = texts
        found |= {index: f"it is labelled {quoted(text)}" for index, text in labels.items()}
    return found if len(found) < count else {}


def _computed_summaries(table: Table, positions: list[int]) -> dict[int, str]:
    """The last rows, if one of them is the sum or the mean of the rows above in every column."""
    columns = [_cells(table, k) for k in positions]
    values = np.array([[c if type(c) is float else np.nan for c in cells] for cells in columns]).T
    count = len(values)
    for body in range(count - 1, max(count - _LONGEST_SUMMARY, _SHORTEST_SWEEP) - 1, -1):
        with np.errstate(all="ignore"):
            total, size = values[:body].sum(axis=0), np.abs(values[:body]).sum(axis=0)
            for name, divisor in ("sum", 1), ("mean", body):
                agree = np.abs(values[body:] * divisor - total) <= _SUMMARY_ROUNDING * size
                if agree.all(axis=1).any():
                    reason = f"the table ends with the {name} of its rows"
                    return dict.fromkeys(range(body, count), reason)
    return {}


def _by_parameter(
    table: Table, rows: Array, frequencies: RealArray, position: int
) -> dict[str, Array]:
    """The rows for each value of the parameters that are swept inside the frequency sweep.

    Such a column has few values, and tells apart the rows of one frequency.
    """
    frequencies = frequencies[rows]
    distinct = len(np.unique(frequencies))
    if distinct < 2 or len(rows) < _REPEATS_OF_A_PARAMETER * distinct:
        return {"": rows}
    names = dict(enumerate(table.headings or []))
    labels = [""] * len(rows)
    for k in range(len(table.rows[rows[0]])):
        column = _cells(table, k)
        cells = [column[row] for row in rows]
        name = names.get(k) or f"column {k + 1}"
        has_few_values = np.median(list(Counter(cells).values())) > max(1, distinct / 2)
        divides = (
            len(set(zip(frequencies, cells, strict=True))) >= _REPEATS_OF_A_PARAMETER * distinct
        )
        if k != position and has_few_values and divides and not _REPEAT_WORD.search(name):
            labels = [f"{label} {name}={_shown(c)}" for label, c in zip(labels, cells, strict=True)]
    groups: dict[str, list[int]] = {}
    for label, row in zip(labels, rows, strict=True):
        groups.setdefault(label.strip(), []).append(row)
    return {label: np.array(group) for label, group in groups.items()}


def _shown(cell: Cell) -> str:
    value = cell.value if isinstance(cell, Quantity) else cell
    return f"{value:.15g}" if isinstance(value, float) else str(value)


def _check_widths(table: Table, headings: dict[int, Heading]) -> None:
    """Refuse a row with more numbers than headings, since its cells may be in wrong columns."""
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
    """Refuse, or warn of, the lines of text inside a table that could be damaged data."""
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
    cells = _cells(table, position)
    kinds = set(map(type, cells))
    if not heading.role and complex not in kinds and parse_label(heading.text):
        return _describing_column(heading, cells)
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
    values = _numbers(cells)
    return Column(heading, values.real if heading.role else values)


def _describing_column(heading: Heading, cells: list[Cell]) -> Column | None:
    """A column that may be noise or coherence. Text in it means that the value is unknown."""
    units = {cell.unit for cell in cells if isinstance(cell, Quantity)}
    if units == {parse_unit("%")} and "%" not in heading.text:
        heading = replace(heading, text=f"{heading.text} (%)")
        cells = [cell.value if isinstance(cell, Quantity) else None for cell in cells]
    values = _numbers([cell if isinstance(cell, float) else None for cell in cells])
    return None if np.isnan(values).all() else Column(heading, values)


def _numbers(cells: list[Cell]) -> Array:
    values = np.array([np.nan if cell is None else cell for cell in cells])
    values[np.isin(np.abs(values), _OVERLOAD)] = np.nan
    return values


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

    return replace(heading, unit=unit, unknown_unit=""), [
        converted(*pair) for pair in enumerate(cells)
    ]


def _same_kind(own: Unit | None, unit: Unit, measure: str) -> bool:
    if own is None or own.measure != measure or own.kind != unit.kind:
        return False
    if own.to_peak and unit.to_peak and own.to_peak != unit.to_peak:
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
    """The starts of sweeps on different grids, unless together they form one curve.

    Sorting two different curves into one makes it zigzag, which more than doubles its variation.
    """
    frequencies = whole.frequencies
    steps = np.sign(np.diff(frequencies))
    starts = np.flatnonzero(steps == -np.sign(np.nansum(steps))) + 1
    if not 0 < len(starts) < len(frequencies) / _SHORTEST_UNMARKED_SWEEP:
        return [0]
    if not _are_sweeps(*np.split(frequencies, starts)):
        return [0]
    order = np.argsort(frequencies)
    for column in whole.columns:
        # Phases may differ by whole turns, and noise with the settings of each sweep.
        if column.heading.role not in ("frequency", "phase") and not column.only_describes:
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
