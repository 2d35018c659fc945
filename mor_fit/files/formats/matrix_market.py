"""Models as finite-element tools export them: one Matrix Market file for each matrix."""

import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from mor_fit.common import limits
from mor_fit.files.disk import read_head, read_text
from mor_fit.files.errors import FileError, decoding, listed, quoted
from mor_fit.files.variables import Variable, Variables

# model.A, model.A.mtx, model_A.mtx and A.mtx; then A_model.mtx.
_NAMINGS = (
    re.compile(r"(?i)(.*[._-]|)([ABCDEKM])(\.mtx|\.mm|\.txt|)"),
    re.compile(r"(?i)()([ABCDEKM])([._-].*)"),
)
_BANNER = re.compile(r"(?i)\s*%%MatrixMarket\s+matrix\s+(coordinate|array)\s+(\w+)\s+([\w-]+)")
# The first line that is no comment.
_SIZE_LINE = re.compile(r"(?m)^[ \t]*[^%\s].*")
_BANNER_BYTES = 128  # enough for the first word of the banner in UTF-32
# Bytes searched for the size line, and the most of a file of names. Comments are far shorter.
_HEAD = 2**20
_MAIN = "/"  # the key, which no file name can give, of a matrix named after the model alone


def matches(path: Path, head: bytes) -> bool:
    """Whether the path is a folder, or a file that starts with the banner in any encoding."""
    return path.is_dir() or b"%%matrixmarket" in head[:_BANNER_BYTES].replace(b"\0", b"").lower()


def _files_of(path: Path) -> dict[str, Path]:
    """A model's files by matrix, from any one of them or from a folder that holds one model."""
    folder = path if path.is_dir() else path.parent
    matrices = [file for file in sorted(folder.iterdir()) if _is_matrix(file)]
    models: dict[tuple[str, str], dict[str, Path]] = {}
    for file in matrices:
        if match := next(filter(None, (naming.fullmatch(file.name) for naming in _NAMINGS)), None):
            # Of beam_B and beam_b, the capital comes first and is the model's.
            models.setdefault((match[1], _folded(match[3])), {}).setdefault(match[2].upper(), file)
    sets = {naming: files for naming, files in models.items() if len(files) > 1}
    taken = {file for files in sets.values() for file in files.values()}
    for naming, files in sets.items():
        others = {_name_within(file, *naming): file for file in matrices if file not in taken}
        files |= {name: file for name, file in others.items() if name and name not in files}
    found = [files for files in sets.values() if path in (folder, *files.values())]
    found = found or [files for files in models.values() if path in (folder, *files.values())]
    if len(found) > 1:
        examples = (next(iter(files.values())).name for files in found)
        raise FileError(f"it holds several models. Give a file of one: {listed(examples)}.")
    if not found:
        cause = "it is a folder with no model" if path == folder else "its name gives no matrix"
        raise FileError(
            f"{cause}. Give one of a set of Matrix Market files named like model.A, model.B and "
            "model.C, or A.mtx, B.mtx and C.mtx."
        )
    return found[0]


def _name_within(file: Path, start: str, ending: str) -> str:
    """What a file is called in the set whose names start and end so, or "" if it is not of it."""
    name = _folded(file.name)
    model = (start + ending).rpartition(".")[0].strip("._-") if ending else start.strip("._-")
    if model and name in (model, f"{model}.mtx", f"{model}.mm", f"{model}.txt"):
        return _MAIN
    if name.startswith(start) and name.endswith(ending):
        return name[len(start) : len(name) - len(ending)]
    return ""


def _folded(ending: str) -> str:
    """With the extension in lower case, so that A.MTX and B.mtx are one model."""
    return re.sub(r"(?i)\.(?:mtx|mm|txt)$", lambda match: match[0].lower(), ending)


def companions(path: Path) -> list[Path]:
    """The files that are read along with `path`: none, unless it is in this format."""
    try:
        return list(_files_of(path).values())
    except (FileError, OSError):
        return []


def _is_matrix(path: Path) -> bool:
    try:
        return path.is_file() and matches(path, read_head(path, _BANNER_BYTES))
    except OSError:  # another file in the folder may not be readable
        return False


@contextmanager
def open_variables(path: Path) -> Iterator[Variables]:
    """The model's matrices, and the output names that may lie beside C."""
    files = _files_of(path)
    if "A" in files and "M" in files and "E" not in files:  # M x′ = A x + B u
        files["E"] = files.pop("M")
    if _MAIN in files:
        # Beside a mass and a damping matrix it is the stiffness. Otherwise it could be A or K.
        second_order = "M" in files and ("E" in files or "D" in files)
        is_stiffness = second_order and not {"A", "K"} & set(files)
        main = files.pop(_MAIN)
        files["K" if is_stiffness else main.stem] = main
    variables = {
        name: Variable(cache(partial(_load, file)), shape=_declared_shape(file))
        for name, file in files.items()
    }
    if "C" in files and (names := Path(f"{files['C']}.names")).is_file():
        variables["outputs"] = Variable.holding(np.array(read_text(names, _HEAD).split()))
    yield variables


def _declared_shape(path: Path) -> tuple[int, ...]:
    size = re.search(
        rb"[\r\n]\s*(\d{1,18})[ \t]+(\d{1,18})", read_head(path, _HEAD).replace(b"\0", b"")
    )
    return (int(size[1]), int(size[2])) if size else ()


def _load(path: Path) -> Any:
    """The matrix, read strictly: SciPy's reader takes 1,5 for 1 and 1D3 for 1 without a word."""
    name = quoted(path.name)
    text = read_text(path, limits.MAX_FILE_BYTES)
    banner, size_line = _BANNER.match(text), _SIZE_LINE.search(text)
    if not banner or not size_line:
        raise FileError(f"{name} has no Matrix Market header and size. Export it again.")
    layout, field, symmetry = (word.lower() for word in banner.groups())
    if field not in ("real", "double", "integer"):
        raise FileError(
            f"{name} is {quoted(field)}, and only real matrices make a model. To fit a complex "
            "response, use mor_fit.rational."
        )
    with decoding(f"in Matrix Market format, in {name}"):
        mirror = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}[symmetry]
        rows, columns, *count = (int(word) for word in size_line[0].split())
        limits.check_array((rows, columns), name, sparse=layout == "coordinate")
        # An entry takes at least 6 bytes, as "1 1 1" and a line feed.
        limits.check_bytes(6 * sum(count), f"with its declared entries, {name}")
        body = io.StringIO(text[size_line.end() :].replace("D", "e").replace("d", "e"))
        is_empty = not _SIZE_LINE.search(text, size_line.end())  # loadtxt would warn
        numbers = np.empty((0, 3)) if is_empty else np.loadtxt(body, comments="%", ndmin=2)
        if layout == "array":
            return _dense(numbers.ravel(), (rows, columns), mirror)
        return _sparse(numbers, (rows, columns), count[0], mirror)


def _dense(values: Any, shape: tuple[int, int], mirror: int) -> Any:
    if not mirror:
        return values.reshape(shape, order="F")
    n, skew = shape[0], int(mirror < 0)
    if len(values) != (n - skew) * (n + 1 - skew) // 2:
        raise ValueError(f"{len(values)} entries do not fill a triangle")
    upper = np.zeros(shape)
    upper[np.triu_indices(n, skew)] = values
    return upper.T + mirror * np.triu(upper, 1)


def _sparse(entries: Any, shape: tuple[int, int], count: int, mirror: int) -> Any:
    if entries.size != 3 * count or (count and entries.shape[1] != 3):
        raise ValueError(f"it declares {count:,} entries of row, column and value")
    rows, columns, values = entries.reshape(count, 3).T
    if np.any(rows % 1) or np.any(columns % 1):
        raise ValueError("a row or column is not a whole number")
    matrix = scipy.sparse.csc_array(
        (values, (rows.astype(int) - 1, columns.astype(int) - 1)), shape
    )
    if not mirror:
        return matrix
    beside = scipy.sparse.tril(matrix, -1) + scipy.sparse.triu(matrix, 1)
    if beside.multiply(beside.T).count_nonzero():
        raise ValueError("it is declared symmetric, but lists entries of both triangles")
    return matrix + mirror * beside.T
