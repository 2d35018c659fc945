"""Excel workbooks. Formulas are never evaluated: their saved values are read."""

import io
import itertools
import re
import zipfile
from collections.abc import Iterator
from contextlib import closing
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

from mor_fit.common import limits
from mor_fit.files.disk import CHUNK_BYTES, archive_names
from mor_fit.files.errors import decoding
from mor_fit.files.keywords import Keywords
from mor_fit.files.logs import Log, Request, Sheet, from_sheets
from mor_fit.files.quantities import COMMA, POINT, Cell, Numbers, is_number, numbers_of
from mor_fit.files.table import table_response
from mor_fit.files.table.layout import Row, Table, find_tables
from mor_fit.sources.labelled import RawResponse

_FORMAT = "an .xlsx workbook"
# Rows read between checks of the size. At the greatest width that is a fifth of the cell limit.
_BATCH = 256
# Numbers stored as text from which the decimal mark is judged: enough to outweigh any notes.
_SAMPLED_CELLS = 2_000


def matches(path: Path, head: bytes) -> bool:
    """Whether the file is a zip archive with a workbook in it."""
    return "xl/workbook.xml" in archive_names(path, head)


def read_response(path: Path, keywords: Keywords) -> RawResponse:
    """The response in the tables of the sheets."""
    return table_response(_tables(path, keywords.decimal), keywords)


def read_log(path: Path, request: Request) -> Log:
    """The signals in the columns of a sheet."""
    sheets = []
    for title, rows in _sheets(path).items():
        numbers = _numbers_in_text(rows, request.keywords.decimal)
        texts = [[_text(value, numbers.mark) for value in row] for row in rows]
        sheets.append(Sheet(title, texts, numbers))
    return from_sheets(sheets, request)


def _text(value: Any, mark: str) -> str:
    if isinstance(value, timedelta):
        return f"{value // timedelta(hours=1)}:{(datetime.min + value):%M:%S.%f}"
    return "" if value is None else str(value).replace(".", mark if type(value) is float else ".")


def _tables(path: Path, decimal: str | None) -> list[Table]:
    return [
        table
        for title, rows in _sheets(path).items()
        for table in find_tables(_rows(rows, decimal), title)
    ]


def _sheets(path: Path) -> dict[str, list[tuple[Any, ...]]]:
    import openpyxl

    with decoding(_FORMAT):
        with zipfile.ZipFile(path) as archive:
            _check_size(archive)
            file = _plain_copy(archive)
        book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
        with closing(book):
            return _values(book.worksheets)


def _check_size(archive: zipfile.ZipFile) -> None:
    """Count the tags of rows and cells, which is a hundred times faster than parsing them."""
    size = sum(member.file_size for member in archive.infolist())
    limits.check_bytes(size, "unpacked, it", limits.MAX_TEXT_BYTES)
    rows = cells = 0
    for name in archive.namelist():
        if name.startswith("xl/worksheets/"):
            with archive.open(name) as sheet:
                while chunk := sheet.read(CHUNK_BYTES):
                    rows, cells = rows + chunk.count(b"<row"), cells + chunk.count(b"<c")
                    limits.check_table(rows, 0, cells)


def _plain_copy(archive: zipfile.ZipFile) -> io.BytesIO:
    """The workbook without the parts of which openpyxl would warn, and which hold no cells."""
    copy = io.BytesIO()
    with zipfile.ZipFile(copy, "w") as plain:
        for name in dict.fromkeys(archive.namelist()):
            content = archive.read(name)
            if name == "xl/styles.xml" and not re.search(rb"<(?:\w+:)?cellStyle ", content):
                continue
            if name == "xl/workbook.xml":
                content = _cut_after(content, b"sheets", b"workbook")
            elif name.startswith("xl/worksheets/"):
                content = _cut_after(content, b"sheetData", b"worksheet")
            plain.writestr(name, content)
    return copy


def _cut_after(xml: bytes, element: bytes, root: bytes) -> bytes:
    """The document without what follows `element`."""
    end = re.search(rb"</(\w+:|)%b>|<(\w+:|)%b ?/>" % (element, element), xml)
    return xml[: end.end()] + b"</%b%b>" % (end[1] or end[2] or b"", root) if end else xml


def _values(sheets: list[Any]) -> dict[str, list[tuple[Any, ...]]]:
    values: dict[str, list[tuple[Any, ...]]] = {}
    rows = cells = 0
    for sheet in sheets:
        height, width = sheet.max_row or 0, sheet.max_column or 0
        limits.check_table(height, width, height * width)
        sheet.reset_dimensions()  # some writers declare too few cells, and the rest would be lost
        values[sheet.title] = []
        # openpyxl fills in every row and cell up to the last one, however far away that is.
        unread = sheet.iter_rows(values_only=True)
        while batch := list(itertools.islice(unread, _BATCH)):
            rows, cells = rows + len(batch), cells + sum(map(len, batch))
            limits.check_table(rows, 0, cells)
            values[sheet.title] += batch
    return values


def _rows(rows: list[tuple[Any, ...]], decimal: str | None) -> Iterator[Row]:
    numbers = _numbers_in_text(rows, decimal)
    for number, row in enumerate(rows, 1):
        if row or (number > 1 and rows[number - 2]):  # one empty row stands for many
            texts = ["" if value is None else str(value) for value in row]
            yield Row(number, [_cell(value, numbers) for value in row], texts)


def _numbers_in_text(rows: list[tuple[Any, ...]], decimal: str | None) -> Numbers:
    """The decimal mark of numbers that were typed or imported as text."""
    texts = (value for row in rows for value in row if isinstance(value, str))
    numeric = (text for text in texts if is_number(POINT.cell(text)) or is_number(COMMA.cell(text)))
    sample = list(itertools.islice(numeric, _SAMPLED_CELLS))
    return numbers_of([sample], decimal, point_first=False)


def _cell(value: Any, numbers: Numbers) -> Cell:
    if value is None:
        return None
    # A date or a truth value is no number, whatever the spreadsheet keeps underneath.
    return float(value) if type(value) is float else numbers.cell(str(value))
