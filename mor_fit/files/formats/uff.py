"""Frequency response functions in dataset 58 of the Universal File Format, read with pyuff."""

import re
import tempfile
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mor_fit.common import limits
from mor_fit.common.arrays import ComplexArray, RealArray
from mor_fit.exceptions import warn
from mor_fit.files.disk import read_text
from mor_fit.files.errors import FileError, decoding, listed, quoted
from mor_fit.files.keywords import Keywords
from mor_fit.files.noise import Collected, leave_out
from mor_fit.files.quantities import HERTZ, Unit, normalised, parse_unit
from mor_fit.sources.labelled import RawResponse

# Codes of the format.
_FUNCTION_DATASET = 58
_RESPONSE_FUNCTION = 4
_COHERENCE, _MULTIPLE_COHERENCE = 6, 26
_OTHER_FUNCTIONS = {
    0: "general function",
    1: "time response",
    2: "auto spectrum",
    3: "cross spectrum",
    5: "transmissibility",
    6: "coherence",
    9: "power spectral density",
    12: "spectrum",
}
_ABSCISSA_UNITS = {18: HERTZ, 19: parse_unit("rpm")}
_UNSTATED_ABSCISSAS = (0, 1)
_AXES = {1: "X", 2: "Y", 3: "Z", 4: "RX", 5: "RY", 6: "RZ"}

_SAME_GRID = 1e-5  # relative: frequencies are written with six digits


class _Point(NamedTuple):
    """Where a structure is measured or driven. A negative direction points against its axis."""

    entity: str
    node: int
    direction: int

    def __str__(self) -> str:
        sign = "-" if self.direction < 0 else "+"
        axis = sign + _AXES.get(abs(self.direction), str(abs(self.direction)))
        return f"{self.entity} {self.node}{axis * bool(self.direction)}".strip()

    @property
    def unsigned(self) -> "_Point":
        return self._replace(direction=abs(self.direction))


class _Record(NamedTuple):
    """One function, with the fields that pyuff gives."""

    output: _Point
    input: _Point
    fields: dict[str, Any]

    def __str__(self) -> str:
        return f"{self.output}/{self.input} {_text(self.fields['id1'])}".strip()


def matches(path: Path, head: bytes) -> bool:
    """Whether a file starts with the line -1 and then the number of a dataset."""
    plain = head[:512].replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe")
    return bool(re.match(rb"\s*-1[ \t]*[\r\n]+ *\d{1,4}(?:[bB]| *[\r\n])", plain))


def read_response(path: Path, keywords: Keywords) -> RawResponse:
    """A matrix with an output for each response point and an input for each reference point."""
    functions = [_Record(_point(f, "rsp"), _point(f, "ref"), f) for f in _functions(path)]
    records = _selected(_response_records(functions), keywords)
    outputs = _distinct(record.output for record in records)
    inputs = _distinct(record.input for record in records)
    places = [(outputs[record.output], inputs[record.input]) for record in records]
    rows, columns = (list(dict.fromkeys(points.values())) for points in (outputs, inputs))
    limits.check_channels(len(rows), len(columns), "it")
    if not len(set(places)) == len(places) == len(rows) * len(columns):
        raise _no_matrix(records, "do not give each response once for each reference")
    omega = _omega(records[0], keywords)
    limits.check_values(len(omega), len(places), "it")
    values = np.empty((len(omega), len(rows), len(columns)), complex)
    found = Collected(values.shape)
    coherences = _Coherences(functions)
    for record, (row, column) in zip(records, places, strict=True):
        own = omega if record is records[0] else _omega(record, keywords)
        if own.shape != omega.shape or not np.allclose(own, omega, _SAME_GRID, 0):
            raise _no_matrix(records, "are not all at the same frequencies")
        sign = (1 if row == record.output else -1) * (1 if column == record.input else -1)
        i, j = rows.index(row), columns.index(column)
        values[:, i, j] = sign * _values(record)
        if (coherence := coherences.of(record)) is not None:
            found.add("coherence", f"the coherence of {record}", coherence[:, None, None], i, j)
    names = list(map(str, columns)), list(map(str, rows))
    return RawResponse(omega, values, *names, None, None, *found.arrays())


class _Coherences:
    """Finds the coherence that was measured with each response."""

    def __init__(self, functions: list[_Record]) -> None:
        self._records: dict[tuple[int, _Point, _Point | None], list[_Record]] = defaultdict(list)
        for record in functions:
            self._records[self._key(record.fields["func_type"], record)].append(record)

    @staticmethod
    def _key(code: int, record: _Record) -> tuple[int, _Point, _Point | None]:
        """A multiple coherence belongs to an output, whatever the input."""
        reference = None if code == _MULTIPLE_COHERENCE else record.input.unsigned
        return code, record.output.unsigned, reference

    def of(self, response: _Record) -> RealArray | None:
        # The ordinary coherence counts what other inputs cause as noise, so it comes second.
        multiple, ordinary, repeats = (
            self._records[self._key(code, response)]
            for code in (_MULTIPLE_COHERENCE, _COHERENCE, _RESPONSE_FUNCTION)
        )
        candidates = multiple if len(multiple) == len(repeats) else ordinary or multiple
        if not candidates:
            return None
        text = f"the coherence of {response}"
        if len(candidates) != len(repeats):
            leave_out(text, "the file has not one for each measurement of that response")
            return None
        fields = next(c for c, r in zip(candidates, repeats, strict=True) if r is response).fields
        count = response.fields["num_pts"]
        values, own, wanted = (
            a[:count] for a in (fields["data"], fields["x"], response.fields["x"])
        )
        if len(values) < count or not np.allclose(own, wanted, _SAME_GRID, 0):
            leave_out(text, "it is not at the response's frequencies")
            return None
        return np.real_if_close(values)


def _response_records(functions: list[_Record]) -> list[_Record]:
    records = [record for record in functions if record.fields["func_type"] == _RESPONSE_FUNCTION]
    if not records:
        codes = dict.fromkeys(record.fields["func_type"] for record in functions)
        others = listed(_OTHER_FUNCTIONS.get(code, f"function type {code}") for code in codes)
        raise FileError(
            f"it is a UFF file whose datasets 58 hold {others}, and no frequency response function "
            "(type 4). Export the FRFs."
        )
    return records


def _functions(path: Path) -> list[dict[str, Any]]:
    import pyuff

    limits.check_bytes(path.stat().st_size, "it", limits.MAX_TEXT_BYTES)
    content = path.read_bytes()
    if not re.search(rb"(?m)^ +58[bB]", content):
        # pyuff takes the blanks at the end of a line for a number, and knows no D exponent.
        text = re.sub(r"(?<=\d)[dD](?=[-+]\d\d)", "E", read_text(path, limits.MAX_TEXT_BYTES))
        lines = (line.rstrip() for line in text.split("\n"))
        content = "\n".join(lines).encode() + b"\n"
    with decoding("a UFF file"), tempfile.TemporaryDirectory() as folder:
        if not content.rstrip(b"\0\x1a \r\n").endswith(b"    -1"):  # pyuff would skip that dataset
            raise ValueError("its last dataset does not end with the line -1")
        copy = Path(folder, "copy.uff")
        copy.write_bytes(content)
        file = pyuff.UFF(str(copy))
        places = np.flatnonzero(file.get_set_types() == _FUNCTION_DATASET)
        return [file.read_sets(int(place)) for place in places]


def _text(field: object) -> str:
    """The format writes NONE for a blank."""
    text = str(field or "").strip()
    return "" if text.upper() == "NONE" else text


def _point(fields: dict[str, Any], side: str) -> _Point:
    node, direction = (int(fields.get(f"{side}_{key}") or 0) for key in ("node", "dir"))
    return _Point(_text(fields.get(f"{side}_ent_name")), node, direction)


def _selected(records: list[_Record], keywords: Keywords) -> list[_Record]:
    """The record of that number, or all whose titles hold that text."""
    select = keywords.select
    if select is None:
        return records
    if isinstance(select, str):
        # "1+Z" is not to match "11+Z".
        pattern = re.compile(r"(?<!\d)" * select[:1].isdigit() + re.escape(select), re.IGNORECASE)
        if matches := [record for record in records if pattern.search(str(record))]:
            return matches
    return [records[keywords.choose(list(map(str, records)), "record")]]


def _distinct(points: Iterable[_Point]) -> dict[_Point, _Point]:
    """Each point's channel. Of two opposite directions at one node, the first stands for both."""
    channels: dict[_Point, _Point] = {}
    for point in points:
        channels.setdefault(point, channels.get(point._replace(direction=-point.direction), point))
    return channels


def _no_matrix(records: list[_Record], reason: str) -> FileError:
    return FileError(
        f"its {len(records)} responses ({listed(records)}) {reason}, so they make no matrix. "
        f"Choose one by number, as in select=1, or several by name, as in "
        f"select='/{records[0].input}'."
    )


def _values(record: _Record) -> ComplexArray:
    values, count = record.fields["data"], record.fields["num_pts"]
    if len(values) < count:
        raise FileError(
            f"{quoted(record)} declares {count:,} frequencies, but has {len(values):,}. It may be "
            "cut short; export it again."
        )
    if not np.iscomplexobj(values):
        raise FileError(f"{quoted(record)} is real, so it has no phase. Export it as complex.")
    return values[:count]  # some writers fill the last line with zeros


def _omega(record: _Record, keywords: Keywords) -> RealArray:
    unit = _frequency_unit(record, keywords.units.get("frequency"))
    return record.fields["x"][: len(_values(record))] * unit.scale


def _frequency_unit(record: _Record, given: Unit | None) -> Unit:
    """The unit by the axis label, or else by the caller, or else by the type of the abscissa."""
    code = record.fields["abscissa_spec_data_type"]
    label = _text(record.fields.get("abscissa_axis_units_lab"))
    unit = parse_unit(normalised(label).strip("()[]"))
    if unit and unit.measure == "frequency" and unit.scale > 0:
        if given not in (None, unit):
            raise FileError(f"units contradicts the file's {quoted(label)}. Leave it out.")
        return unit
    if given:
        return given
    if not label and (usual := _ABSCISSA_UNITS.get(code)):
        return usual
    if not label and code in _UNSTATED_ABSCISSAS:
        warn("The UFF file gives no unit of frequency, and was read in Hz. Give it with units=.")
        return HERTZ
    raise FileError(
        f"the abscissa of {quoted(record)} is of type {code} in {quoted(label)}, which is no known "
        "frequency. If it is one, give its unit, as in units='Hz'."
    )
