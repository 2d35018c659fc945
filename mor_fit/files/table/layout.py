"""Finding the tables, with their headers, among the rows of a file."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import pairwise, zip_longest
from typing import NamedTuple

from mor_fit.common import limits
from mor_fit.files.quantities import Cell, is_number, normalised
from mor_fit.files.table.headings import is_unit, parse_heading

# Lines of text above the data that are searched for a header: units, rules and notes may lie
# between.
_HEADER_REACH = 8
# The most rows of a table that runs across the page: about 20 sweeps of 50 fields each.
_MOST_ROWS_ACROSS = 1024
# The sign that starts a comment, which a header may be.
_COMMENT = re.compile(r"^\s*(?:[#%!*;]+|//)\s*")
# One heading between spaces: quoted, or a word with its unit.
_HEADING_WORDS = re.compile(r'"([^"]*)"|(\S+(?: +(?:[(\[][^()\[\]]*[)\]]|in \S+|/ \S+))*)')
# A line such as "Frequency unit: Hz".
_UNIT_SETTING = re.compile(r"(?i)\w+ units?\W+\S+")
# The blanks after a closing bracket.
_AFTER_UNIT = r"(?<=[)\]])\s+"


class Row(NamedTuple):
    """A line of text or a spreadsheet's row. `texts` are its cells as they were written."""

    number: int
    cells: list[Cell]
    texts: list[str]
    line: str = ""

    @property
    def text(self) -> str:
        """The whole row, without separators or a comment sign."""
        return _COMMENT.sub("", " ".join(" ".join(self.texts).split()))


@dataclass
class Table:
    """Rows of numbers under one header, and the lines of text that interrupt them."""

    headings: list[str] | None
    preamble: list[Row]
    sheet: str = ""
    lines: list[int] = field(default_factory=list)
    rows: list[list[Cell]] = field(default_factory=list)
    breaks: dict[int, list[Row]] = field(default_factory=dict)  # by the index of the next row
    across: bool = False  # whether its rows are the file's columns

    def place(self, index: int) -> str:
        """Where a row is in the file."""
        return self.line_name(self.lines[index])

    def line_name(self, number: int) -> str:
        """What the user calls a line of this table's file."""
        word = "column" if self.across else "row" if self.sheet else "line"
        return f"{word} {number} of sheet {self.sheet!r}" if self.sheet else f"{word} {number}"


def find_tables(rows: Iterable[Row], sheet: str = "") -> list[Table]:
    """Each header with the numbers under it. A repeated header continues its table."""
    tables: list[Table] = []
    labelled: list[Row] = []  # the rows of numbers that hold text too
    above: list[Row] = []
    interrupted, cells = False, 0
    for row in rows:
        cells += len(row.cells)
        limits.check_table(row.number, len(row.cells), cells)
        if not _is_data(row, tables[-1] if tables and not above else None):
            interrupted = True
            if re.search(r"\w", row.text):
                above.append(row)
            continue
        data = [row]
        while above and _has_gaps(above[-1].cells, row.cells):
            data.append(above.pop())
        if interrupted or not tables:
            _resume(tables, above, row, sheet)
        for each in reversed(data):
            tables[-1].lines.append(each.number)
            tables[-1].rows.append(each.cells)
        above, interrupted = [], False
        if len(labelled) <= _MOST_ROWS_ACROSS and str in map(type, row.cells):
            labelled.append(row)
    if turned := _turned(labelled, tables):
        return turned
    if tables:
        tables[-1].breaks[len(tables[-1].rows)] = above
    return tables


def _turned(labelled: list[Row], tables: list[Table]) -> list[Table]:
    """Tables that run across the page, with a heading before the values of each row.

    The next table starts where the first heading comes again.
    """
    if len(labelled) != sum(len(table.rows) for table in tables) or len(labelled) < 2:
        return []
    if any(_names_frequency(table.headings or []) for table in tables):
        return []
    parts = [_heading_and_values(row) for row in labelled]
    starts = [k for k, (heading, _) in enumerate(parts) if heading == parts[0][0]]
    turned = []
    for start, stop in pairwise([*starts, len(parts)]):
        headings = [heading for heading, _ in parts[start:stop]]
        if len(headings) < 2 or not _names_frequency(headings):
            return []
        offset = len(labelled[start].cells) - len(parts[start][1])
        columns = zip_longest(*(values for _, values in parts[start:stop]))
        filled = {
            k: list(cells) for k, cells in enumerate(columns, offset + 1) if set(cells) != {None}
        }
        if not filled:
            return []
        first = tables[0]
        rows = list(filled.values())
        turned.append(Table(headings, first.preamble, first.sheet, list(filled), rows, across=True))
    return turned


def _heading_and_values(row: Row) -> tuple[str, list[Cell]]:
    """A row's first text, with its unit if the next cell holds that, and the cells after them."""
    at = list(map(type, row.cells)).index(str)
    heading = row.texts[at].strip()
    if at + 1 < len(row.cells) and isinstance(row.cells[at + 1], str):
        at += 1
        heading = f"{heading} ({row.texts[at].strip(' ()[]')})"
    return heading, row.cells[at + 1 :]


def _is_data(row: Row, current: Table | None) -> bool:
    """Whether the row holds a sample. `current` is the table directly above it, if any."""
    kinds = list(map(type, row.cells))
    texts = kinds.count(str)
    numbers = len(kinds) - texts - kinds.count(type(None))
    if current is not None and numbers and not texts:  # a frequency whose values are missing
        return True
    if current is not None and numbers <= 2 and _has_gaps(row.cells, current.rows[-1]):
        return True
    if texts > numbers > 1 and _names_frequency(row.texts):  # "Channel 1" split at its space
        return False
    # Text beside numbers is a label or a flag, but a sentence may hold a number or two.
    return numbers > 2 or (numbers == 2 and (texts <= 2 or is_number(row.cells[0])))


def _has_gaps(cells: list[Cell], full: list[Cell]) -> bool:
    """Whether `cells` are like the row of data `full`, but for missing values."""
    if len(cells) != len(full) or None not in cells or not any(map(is_number, cells)):
        return False
    pairs = [pair for pair in zip(cells, full, strict=True) if None not in pair]
    return 2 * len(pairs) >= len(full) and all(is_number(a) == is_number(b) for a, b in pairs)


def _resume(tables: list[Table], above: list[Row], row: Row, sheet: str) -> None:
    """After lines of text, continue the last table or start another."""
    headings, preamble = _header(above, row)
    if tables and _continues(tables[-1], headings, row):
        tables[-1].breaks[len(tables[-1].rows)] = _notes(above, preamble, headings)
    else:
        if tables:
            tables[-1].breaks[len(tables[-1].rows)] = preamble
        tables.append(Table(headings, preamble, sheet))
        tables[-1].breaks[0] = above[len(preamble) :]


def _notes(above: list[Row], preamble: list[Row], headings: list[str] | None) -> list[Row]:
    """The lines that interrupt a table, without its repeated header."""
    repeated = headings is not None and _names_frequency(headings)
    return preamble + above[len(preamble) + 1 :] if repeated else above


def _continues(table: Table, headings: list[str] | None, row: Row) -> bool:
    """Whether `row` belongs to `table`: it has the same header, or none and the same shape."""
    if headings is not None and _names_frequency(headings):
        return headings == table.headings
    return _pattern(table.rows[0]) == _pattern(row.cells)


def _pattern(cells: list[Cell]) -> tuple[int, list[int]]:
    return len(cells), [k for k, cell in enumerate(cells) if isinstance(cell, str)]


def _header(above: list[Row], first: Row) -> tuple[list[str] | None, list[Row]]:
    """The headings of the data that start with `first`, and the lines above them."""
    width = 1 + max(k for k, cell in enumerate(first.cells) if is_number(cell))
    start = max(0, len(above) - _HEADER_REACH)
    fitted = {k: _as_headings(above[k], width, first) for k in range(start, len(above))}
    candidates = {k: texts for k, texts in fitted.items() if texts}
    # A line with a number in it is a setting, if a header without one follows it.
    text_only = [k for k in candidates if not any(map(is_number, above[k].cells))]
    last_text_only = max((k for k in text_only if len(candidates[k]) >= width), default=0)
    settings = [k for k in candidates if k < last_text_only and _holds_value(candidates[k][:width])]
    naming = [k for k in candidates if k not in settings and _names_frequency(candidates[k])]
    if not naming:
        last = len(above) - 1
        return (candidates[last], above[:last]) if last in candidates else (None, above)
    top = bottom = max(naming, key=lambda k: (len(candidates[k]) >= width, k))
    if _is_units(candidates[top]) and _lines_up(candidates.get(top - 1), candidates[top]):
        top -= 1
    while bottom + 1 in candidates and _adds_meaning(candidates[bottom + 1]):
        bottom += 1
    headings = _stacked([candidates[k] for k in range(top, bottom + 1)])
    if _repeats(headings) and _lines_up(candidates.get(top - 1), headings):
        top, headings = top - 1, _stacked([candidates[top - 1], headings])
    return headings, above[:top]


def _holds_value(texts: list[str]) -> bool:
    return any(re.fullmatch(r"[-+]?\d[\d.,]*(?:[eE][-+]?\d+)?", text) for text in texts)


def _as_headings(row: Row, width: int, first: Row) -> list[str] | None:
    """The row's cells as headings. Some programs separate these otherwise than the numbers."""
    if 2 * sum(map(is_number, row.cells)) >= sum(cell is not None for cell in row.cells):
        return None
    if _UNIT_SETTING.fullmatch(row.text):  # it may stand between the header and the numbers
        return None
    splits = [[text.strip() for text in texts] for texts in _splits(row)]
    widths = range(width, len(first.cells) + 1)
    fitting = [texts for texts in splits if _filled_width(texts) in widths] or splits
    # A wrong separator can give the right count by chance, but then leaves gaps inside headings.
    texts = next((texts for texts in fitting if not any("  " in t for t in texts)), fitting[0])
    if fitting is splits or _count_roles(texts) <= _count_roles(fitting[0]):
        texts = fitting[0]
    return texts if _filled_width(texts) >= 2 else None


def _splits(row: Row) -> Iterator[list[str]]:
    """The ways to split the row into headings, the likeliest first."""
    filled = [text for text in row.texts if text.strip()]
    # A header may be one quoted cell that holds all the headings.
    line = _COMMENT.sub("", filled[0] if len(filled) == 1 else row.line).strip()
    if row.texts != row.line.split():  # else a comment sign would count as a heading
        yield [_COMMENT.sub("", row.texts[0]), *row.texts[1:]]
    if line:
        words = [quoted or bare for quoted, bare in _HEADING_WORDS.findall(line)]
        for separator in (r"\t+", ";", r",(?![^()]*\))", r"\s{2,}", r",(?! |[^()]*\))"):
            if len(texts := re.split(separator, line)) > 1:
                yield [re.sub(r'^"(.*?)"?$', r"\1", text.strip()) for text in texts]
        yield words
        if not re.search(r"[\t;,|]", line):
            yield re.split(_AFTER_UNIT, line)
        if "\t" not in line:  # columns of fixed width, which a long heading fills
            yield re.split(rf"\s{{2,}}|{_AFTER_UNIT}(?![\s(\[])", line)
    yield row.texts


def _filled_width(texts: list[str]) -> int:
    return max((k + 1 for k, text in enumerate(texts) if text), default=0)


def _count_roles(texts: list[str]) -> int:
    return sum(bool(parse_heading(text).role) for text in texts)


def _names_frequency(texts: list[str]) -> bool:
    return any(parse_heading(text).role == "frequency" for text in texts)


def _is_units(texts: list[str]) -> bool:
    filled = [text.strip("()[]") for text in texts if text]
    return 2 * sum(is_unit(normalised(text)) for text in filled) >= len(filled)


def _adds_meaning(texts: list[str]) -> bool:
    """Whether a line under a header continues it, with units or with words such as "Real"."""
    filled = [text for text in texts if text]
    return len(filled) >= 2 and (_is_units(texts) or 2 * _count_roles(filled) > len(filled))


def _lines_up(upper: list[str] | None, lower: list[str]) -> bool:
    """Whether `upper` could be the first row of a header that goes on with `lower`."""
    return upper is not None and sum(map(bool, upper)) >= 2 and _filled_width(upper) <= len(lower)


def _repeats(headings: list[str]) -> bool:
    filled = [text for text in headings if text]
    return len(set(filled)) < len(filled)


def _stacked(rows: list[list[str]]) -> list[str]:
    """Header rows joined column by column. A merged cell spans the blanks to its right."""
    width = max(map(len, rows))
    headings, *lower_rows = [texts + [""] * (width - len(texts)) for texts in rows]
    for lower in lower_rows:
        spanning, of_units = "", _is_units(lower)
        for k, (top, text) in enumerate(zip(headings, lower, strict=True)):
            spanning = top or spanning
            if text:
                bare_unit = text[0] not in "([" and (
                    _is_units([text]) or (of_units and not parse_heading(text).role)
                )
                headings[k] = f"{spanning} {f'({text})' if bare_unit else text}".strip()
    return headings
