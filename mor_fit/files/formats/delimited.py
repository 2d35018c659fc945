"""Text with tabs, semicolons, bars, commas or spaces between its cells."""

import csv
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from mor_fit.common import limits
from mor_fit.files.disk import read_rows
from mor_fit.files.errors import FileError
from mor_fit.files.keywords import Keywords
from mor_fit.files.logs import Log, Request, Sheet, from_sheets
from mor_fit.files.quantities import COMMA, POINT, Cell, Numbers, given_units, is_number, numbers_of
from mor_fit.files.table import table_response
from mor_fit.files.table.layout import Row, Table, find_tables
from mor_fit.sources.labelled import RawResponse

# Loudspeaker tools write these three columns, often with no header.
_CUSTOMARY_UNITS = {".zma": "Hz,ohm,deg", ".frd": "Hz,dB,deg"}
# Stands for any run of blanks.
_SPACES = " "
_DELIMITERS = ("\t", ";", "|", ",", _SPACES)  # the earlier one wins a tie
# The separator and the decimal mark are judged from this many lines and characters. That outweighs
# any preamble, and takes a few milliseconds.
_SAMPLED_LINES = 400
_SAMPLED_LETTERS = 20_000
# A header whose quoted headings hold line breaks may span this many lines, one for each column.
_MOST_BROKEN_HEADINGS = 64
# The start of a line that is judged for the separator: about 80 numbers.
_JUDGED_LETTERS = 2_000
# Spaces must fit 10% better than another separator, since they also find the 1 in "Channel 1 Gain".
_SPACES_HANDICAP = 0.9
# Characters. The widest table allowed, at 25 characters a number, takes under half of this.
_LONGEST_LINE = 1_000_000
_COMMENT = re.compile(r"\s*(?:[#%!*]|//)(?!(?i:N/A|[A-Z/0]+[!?]))")  # but not #DIV/0!
# A quoted cell that the line does not close.
_OPEN_CELL = re.compile(r'(?:^|[,;\t|])"[^"]*$')
# The blanks inside ngspice's complex number "re,  im".
_PAIR_GAP = re.compile(r"(?<=[\d°B]) ?,[ \t]+(?=[-+.\d])")
_INNER_GAP = re.compile(r"(?i)(?<=\d) ([-+]) (?=j[\d.]|[\d.][\d.eE+-]{0,30}[ij])")  # 1 + 2j
# The blank between a number and its unit, and blanks just inside brackets.
_UNIT_GAP = re.compile(r"(?i)(?<=\d) (?=(?:[kmg]?Hz|dB|deg|rad|°)(?:\s|$))|(?<=\() +| +(?=\))")
# A cell between blanks in a log: quoted, a date with its time, or a word with its unit in brackets.
_FIELD = re.compile(r'"[^"]*"|[\d./-]{8,10} \d+:\S+|\S+(?: [\[(][^\])]*[\])])?')


def read_response(path: Path, keywords: Keywords) -> RawResponse:
    """The response in the file's tables."""
    customary = given_units(_CUSTOMARY_UNITS.get(path.suffix.lower()))
    tables = _tables(read_rows(path), keywords.decimal)
    return table_response(tables, replace(keywords, customary=customary))


def read_log(path: Path, request: Request) -> Log:
    """The signals in the file's columns."""
    lines, delimiter, numbers = _dialect(read_rows(path), request.keywords.decimal)
    return from_sheets([Sheet(path.name, list(_texts(lines, delimiter)), numbers)], request)


def _texts(lines: list[str], delimiter: str) -> Iterator[list[str]]:
    """The text of each line's cells. A row that takes several lines is followed by empty ones."""
    for _, count, line in _joined(lines):
        if delimiter == _SPACES:
            yield [text.strip('"') for text in _FIELD.findall(line.lstrip("#%/ "))]
        else:
            yield _split(line, delimiter)
        yield from [[]] * (count - 1)


def _tables(text: str, decimal: str | None) -> list[Table]:
    lines, delimiter, numbers = _dialect(text, decimal)
    tables = find_tables(_rows(lines, delimiter, numbers))
    if delimiter == _SPACES and tables:
        _check_even(max(tables, key=lambda table: len(table.rows)))
    return tables


def _dialect(text: str, decimal: str | None) -> tuple[list[str], str, Numbers]:
    """The lines, what separates their cells, and how their numbers are written."""
    _check_size(text)
    lines = text.split("\n")
    if max(map(len, lines)) > _LONGEST_LINE:
        raise limits.LimitError(
            f"it has a line over the limit of {_LONGEST_LINE:,} characters. A table takes one "
            "line for each sample."
        )
    sample = _sample(lines)
    delimiter = max(_DELIMITERS, key=lambda delimiter: _fit(sample[::4] + sample[-3:], delimiter))
    rows = [texts for line in sample if _share_of_numbers(texts := _split(line, delimiter))]
    width = sorted(map(len, rows))[len(rows) // 2] if rows else 0
    limits.check_table(len(lines) - 1, width, (len(lines) - lines.count("")) * width)
    return lines, delimiter, numbers_of(rows, decimal, point_first=delimiter == ",")


def _check_size(text: str) -> None:
    """Refuse a table far over the limit, by an estimate from its middle, before splitting it."""
    stretch = text[len(text) // 2 : len(text) // 2 + _SAMPLED_LETTERS]
    numbers = len(re.findall(r"\d[\d.eE+-]*", stretch)) // 2  # a decimal comma makes two of one
    separators = max(map(stretch.count, "\t;|,")) // 2
    limits.check_table(0, 0, max(numbers, separators) * (len(text) // _SAMPLED_LETTERS))


def _sample(lines: list[str]) -> list[str]:
    """Lines that may be data, from all over the file."""
    spread = lines[:: max(1, len(lines) // _SAMPLED_LINES)]
    likely = [line for line in spread if re.search(r"\d", line) and not _COMMENT.match(line)]
    likely = likely or [line for line in lines[: 100 * _SAMPLED_LINES] if line][:_SAMPLED_LINES]
    return likely[:: 1 + sum(map(len, likely)) // _SAMPLED_LETTERS]


def _fit(lines: list[str], delimiter: str) -> float:
    """How well the delimiter splits these lines into numbers."""
    shares = (_share_of_numbers(_split(line[:_JUDGED_LETTERS], delimiter)) for line in lines)
    return sum(share**2 for share in shares) * (_SPACES_HANDICAP if delimiter == _SPACES else 1)


def _share_of_numbers(texts: list[str]) -> float:
    """The share of numbers among the filled cells, or 0 if there are fewer than two numbers."""
    filled = [text for text in texts if text.strip()]
    count = sum(is_number(POINT.cell(text)) or is_number(COMMA.cell(text)) for text in filled)
    return count / len(filled) if count >= 2 else 0


def _split(line: str, delimiter: str) -> list[str]:
    if " # " in line and line[0].isdigit():
        line = line.partition(" # ")[0]
    if delimiter in ("\t", _SPACES) and "," in line:
        line = _PAIR_GAP.sub(",", line)
    if delimiter == _SPACES:
        line = _UNIT_GAP.sub("", _INNER_GAP.sub(r"\1", line)).strip().replace("\t", " ")
    if '"' in line:
        try:
            return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            return [line]
    if delimiter == "," and "(" in line:
        return _split_outside_brackets(line)
    return line.split() if delimiter == _SPACES else line.split(delimiter)


def _split_outside_brackets(line: str) -> list[str]:
    """Split at commas, but not at those of ``S(2,1)`` or ``(−3dB,45°)``."""
    hidden = re.sub(r"\([^()]*\)", lambda match: match[0].replace(",", "\0"), line)
    return [text.replace("\0", ",") for text in hidden.split(",")]


def _rows(lines: list[str], delimiter: str, numbers: Numbers) -> Iterator[Row]:
    for index, _, line in _joined(lines):
        texts = _split(line, delimiter)
        cells: list[Cell] = [line] if _COMMENT.match(line) else list(map(numbers.cell, texts))
        yield Row(index + 1, cells, texts, line)


def _joined(lines: list[str]) -> Iterator[tuple[int, int, str]]:
    """For each row, the index of its first line, its number of lines, and its text as one line."""
    index = 0
    while index < len(lines):
        count = _lines_in_row(lines, index) if '"' in lines[index] else 1
        yield index, count, " ".join(lines[index : index + count])
        index += count


def _lines_in_row(lines: list[str], start: int) -> int:
    """How many lines the row takes: several, if a quoted heading holds a line break."""
    if lines[start].count('"') % 2 == 0 or not _OPEN_CELL.search(lines[start]):
        return 1
    for count, line in enumerate(lines[start + 1 : start + _MOST_BROKEN_HEADINGS], 2):
        if '"' not in line:
            break
        if line.count('"') % 2:
            return count
    return 1


def _check_even(table: Table) -> None:
    """Refuse rows of unequal length. Between spaces, a missing value shifts those after it."""
    width = len(table.rows[0])
    for index, row in enumerate(table.rows):
        if len(row) != width and any(map(is_number, row[width:] or table.rows[0][len(row) :])):
            raise FileError(
                f"{table.place(index)} has {len(row)} cells, but {table.place(0)} has {width}, so "
                "its columns are not clear. Write NaN for a missing value, or delete the line."
            )
