"""Models as finite-element tools export them: one Matrix Market file for each matrix."""

import io
import re
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from mor_fit import limits
from mor_fit.files.errors import FileError, decoding, listed, quoted
from mor_fit.files.text import read_text
from mor_fit.files.variables import Variable, Variables

# model.A, model.A.mtx, model_A.mtx and A.mtx; then A_model.mtx.
_NAMINGS = (
    re.compile(r"(?i)(.*[._-]|)([ABCDEKM])(\.mtx|\.mm|\.txt|)"),
    re.compile(r"(?i)()([ABCDEKM])([._-].*)"),
)
_BANNER = re.compile(r"(?i)\s*%%MatrixMarket\s+matrix\s+(coordinate|array)\s+(\w+)\s+([\w-]+)")
_SIZE_LINE = re.compile(r"(?m)^[ \t]*[^%\s].*")
_HEAD = 2**20


def files_of(path: Path) -> dict[str, Path]:
    """A model's files by matrix, from any one of them or from a folder that holds one model."""
    folder = path if path.is_dir() else path.parent
    models: dict[tuple[str, str], dict[str, Path]] = {}
    for file in sorted(folder.iterdir()):
        match = next(filter(None, (naming.fullmatch(file.name) for naming in _NAMINGS)), None)
        if match and file.is_file() and has_banner(_head(file)):
            models.setdefault((match[1], _folded(match[3])), {})[match[2].upper()] = file
    found = [files for files in models.values() if path in (folder, *files.values())]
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


def _folded(ending: str) -> str:
    """With the extension in lower case, so that A.MTX and B.mtx are one model."""
    return re.sub(r"(?i)\.(?:mtx|mm|txt)$", lambda match: match[0].lower(), ending)


def companions(path: Path) -> list[Path]:
    """The files that are read along with `path`: none, unless it is in this format."""
    try:
        return list(files_of(path).values())
    except (FileError, OSError):
        return []


def has_banner(head: bytes) -> bool:
    """Whether a file that starts so is in this format, in any encoding."""
    return b"%%matrixmarket" in head[:128].replace(b"\0", b"").lower()


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(128)


def read_variables(path: Path) -> Variables:
    """The model's matrices, and the output names that may lie beside C."""
    files = files_of(path)
    if "A" in files and "M" in files and "E" not in files:  # M x′ = A x + B u
        files["E"] = files.pop("M")
    variables = {name: Variable(cache(partial(_load, file))) for name, file in files.items()}
    if "C" in files and (names := Path(f"{files['C']}.names")).is_file():
        variables["outputs"] = Variable.holding(np.array(read_text(names, _HEAD).split()))
    return variables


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
        limits.check_bytes(6 * sum(count), f"with its declared entries, {name}")
        body = io.StringIO(text[size_line.end() :].replace("D", "e").replace("d", "e"))
        numbers = np.loadtxt(body, comments="%", ndmin=2)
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
