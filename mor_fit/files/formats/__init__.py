"""The table of file formats. A format is one module beside this one, and one row of `FORMATS`."""

import pickletools
import re
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

from mor_fit.common import limits
from mor_fit.files import logs, model_arrays, response_arrays
from mor_fit.files.disk import archive_names, decoded, read_head
from mor_fit.files.errors import FileError
from mor_fit.files.formats import (
    delimited,
    matlab,
    matrix_market,
    netcdf,
    npz,
    spice,
    touchstone,
    uff,
    xlsx,
)
from mor_fit.files.keywords import Keywords
from mor_fit.files.model_arrays import Model
from mor_fit.files.variables import Variables, find_scope, not_found
from mor_fit.sources.labelled import RawResponse
from mor_fit.sources.network import NetworkParameters

Matcher: TypeAlias = Callable[[Path, bytes], bool]  # takes the path and the file's first bytes
Members: TypeAlias = dict[str, Any]  # of a Reduction, by name

# A pickle of any data has more opcodes than this.
_FEWEST_OPCODES = 2
# Text that starts with a bracket may read as a few opcodes by chance, but not as this many.
_CHANCE_OPCODES = 20


@dataclass(frozen=True)
class Format:
    """How a format is recognised, read and written. What it cannot do is None.

    Attributes
    ----------
    name
        Completes the sentence "it is ..." in messages.
    matches
        Whether a file is of this format. None for a format that is only written.
    keywords
        The keywords that `read_response` takes for this format. Any other is refused.
    holds_model
        For a format with both readers: whether `read_source` is to read the model.
    suffixes, purpose, write
        The suffixes for which `Reduction.save` calls `write`, and what such a file is for.
        `write` gets a temporary path, so the members also have the final name's "stem".
    check_source
        For a format that holds only some models: refuses a source before it is reduced, given its
        network parameters and whether it is discrete.
    advice
        For a format that is recognised only to be refused: what the user can do instead.
    """

    name: str
    matches: Matcher | None
    read_response: Callable[[Path, Keywords], RawResponse] | None = None
    keywords: tuple[str, ...] = ()
    read_model: Callable[[Path, Keywords, float | bool | None], Model] | None = None
    holds_model: Callable[[Path, Keywords], bool] | None = None
    read_reduction: Callable[[Path], Members] | None = None
    read_log: Callable[[Path, logs.Request], logs.Log] | None = None
    suffixes: tuple[str, ...] = ()
    purpose: str = ""
    write: Callable[[Path, Members], None] | None = None
    check_source: Callable[[NetworkParameters | None, bool], None] | None = None
    advice: str = ""


def _of_arrays(
    name: str,
    matches: Matcher,
    open_variables: Callable[[Path], AbstractContextManager[Variables]],
    **others: Any,
) -> Format:
    """A format of named arrays, from which the same rules build a model or a response."""

    def read_response(path: Path, keywords: Keywords) -> RawResponse:
        with open_variables(path) as variables:
            return response_arrays.read_response(variables, keywords)

    def read_model(path: Path, keywords: Keywords, dt: float | bool | None) -> Model:
        with open_variables(path) as variables:
            return model_arrays.read_model(variables, keywords, path.stem, dt)

    def holds_model(path: Path, keywords: Keywords) -> bool:
        with open_variables(path) as variables:
            if model_arrays.find_model(variables, keywords.select) is not None:
                return True
            if keywords.columns or find_scope(
                variables, response_arrays.holds_response, keywords.select
            ):
                return False
            raise not_found(
                variables, f"{model_arrays.WANTED}. Nor does it hold {response_arrays.WANTED}"
            )

    def read_log(path: Path, request: logs.Request) -> logs.Log:
        with open_variables(path) as variables:
            return logs.from_arrays(variables, request)

    readers: dict[str, Any] = {
        "read_log": read_log,
        "read_response": read_response,
        "keywords": ("units", "columns", "select"),
        "read_model": read_model,
        "holds_model": holds_model,
    }
    return Format(name, matches, **readers | others)


def _starting(*signatures: bytes) -> Matcher:
    return lambda path, head: head.startswith(signatures)


def _is_other_spreadsheet(path: Path, head: bytes) -> bool:
    return bool({"content.xml", "xl/workbook.bin"} & set(archive_names(path, head)))


def _is_citi(path: Path, head: bytes) -> bool:
    return bool(re.search(r"(?im)^[^\w\n]*CITIFILE\b", decoded(head)))


def _is_pickle(path: Path, head: bytes) -> bool:
    """Protocols 2 and later have a signature. For earlier ones, the opcodes are only counted."""
    if any(name.endswith((".pkl", ".pickle")) for name in archive_names(path, head)):
        return True
    if re.match(rb"\x80[\x02-\x05]", head):
        return True
    if not re.match(rb"[(}\])]|c[a-z_][\w.]*\n[\w.]+\n", head):
        return False
    count = 0
    try:
        for _ in pickletools.genops(head.replace(b"\\", b"/")):  # it warns of odd escapes
            count += 1
    except ValueError:  # it is cut off where `head` ends, or is text that starts like opcodes
        return count > (_FEWEST_OPCODES if head.startswith(b"c") else _CHANCE_OPCODES)
    return count > _FEWEST_OPCODES


_TABLE_KEYWORDS = ("units", "columns", "select", "decimal")
_SAVE_AS_TABLE = "Save it as .xlsx without a password, or as CSV."

# A file is of the first format that matches it, so the least distinctive formats come last.
FORMATS = (
    Format(
        "a netCDF file",
        netcdf.matches,
        netcdf.read_response,
        keywords=("select",),
        read_model=netcdf.read_model,
        holds_model=netcdf.holds_model,
        read_reduction=netcdf.read_reduction,
        suffixes=(".nc", ".nc4", ".netcdf", ".h5"),
        purpose="the whole result",
        write=netcdf.write_reduction,
    ),
    _of_arrays("a .npz archive", npz.matches, npz.open_variables),
    Format(
        "an .xlsx workbook",
        xlsx.matches,
        xlsx.read_response,
        _TABLE_KEYWORDS,
        read_log=xlsx.read_log,
    ),
    _of_arrays("a MAT-file", matlab.is_version_73, matlab.open_version_73),
    _of_arrays(
        "a MAT-file",
        matlab.is_version_5,
        matlab.open_version_5,
        suffixes=(".mat",),
        purpose="MATLAB",
        write=matlab.write_model,
    ),
    _of_arrays("a MAT-file", matlab.is_version_4, matlab.open_version_4),
    Format(
        "a SPICE netlist",
        None,
        suffixes=spice.SUFFIXES,
        purpose="SPICE",
        write=spice.write_subcircuit,
        check_source=spice.check_source,
    ),
    Format(
        "a pickle, which could run code and is never loaded",
        _is_pickle,
        advice="Save the arrays with numpy.savez, or a result with Reduction.save.",
    ),
    Format(
        "a single array, or a pickle, in NumPy's .npy format",
        _starting(b"\x93NUMPY"),
        advice="Save named numeric arrays with numpy.savez: omega and H, or A, B and C.",
    ),
    Format(
        "an old (.xls) or encrypted Office file",
        _starting(b"\xd0\xcf\x11\xe0"),
        advice=_SAVE_AS_TABLE,
    ),
    Format("an OpenDocument or binary spreadsheet", _is_other_spreadsheet, advice=_SAVE_AS_TABLE),
    Format(
        "compressed",
        _starting(b"PK\x03\x04", b"\x1f\x8b", b"BZh91AY", b"\xfd7zXZ", b"7z\xbc\xaf"),
        advice="Unpack it first.",
    ),
    Format(
        "in Octave's own format",
        _starting(b"# Created by Octave", b"Octave-1-"),
        advice="Save it with: save -v7 file.mat",
    ),
    Format(
        "classic netCDF, which has no complex numbers",
        _starting(b"CDF\x01", b"CDF\x02"),
        advice="Save with engine='h5netcdf'.",
    ),
    Format("a UFF file", uff.matches, uff.read_response, keywords=("units", "select")),
    Format("a CITI file, which is not read", _is_citi, advice="Export it as Touchstone or CSV."),
    _of_arrays(
        "a Matrix Market file or a folder",
        matrix_market.matches,
        matrix_market.open_variables,
        read_response=None,
        holds_model=None,
        read_log=None,
    ),
    Format("a Touchstone file", touchstone.matches, touchstone.read_response),
    Format(
        "text",
        lambda path, head: True,
        delimited.read_response,
        _TABLE_KEYWORDS,
        read_log=delimited.read_log,
    ),
)


def format_of(path: Path) -> Format:
    """The format of a file, by its content. One that is too large or is never read is refused."""
    head = b""
    if not path.is_dir():
        if path.exists() and not path.is_file():  # reading from it might never end
            raise FileError("it is a pipe or a device. Save its content as a file first.")
        limits.check_bytes(path.stat().st_size, "it")
        if not (head := read_head(path)):
            raise FileError("it is empty. Copy or export it again.")
    found = next(each for each in FORMATS if each.matches and each.matches(path, head))
    if found.advice:
        raise FileError(f"it is {found.name}. {found.advice}")
    return found


def format_to_write(path: Path) -> Format:
    """The format that the suffix names, which has a `write`."""
    for each in FORMATS:
        if each.write and path.suffix.lower() in each.suffixes:
            return each
    choices = ", or in ".join(
        f"{each.suffixes[0]}, for {each.purpose}" for each in FORMATS if each.write
    )
    raise ValueError(f"path must end in {choices}, not in {path.suffix!r}.")
