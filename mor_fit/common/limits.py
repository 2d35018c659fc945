"""Sizes past which input is refused, before anything of that size is allocated.

Each lies far above ordinary use, and keeps one array within a few gigabytes of memory.
"""

import math

MAX_FILE_BYTES = 2**30  # of a file, and of what it unpacks to
MAX_STORED_BYTES = 2**31  # of a saved reduction, which holds its response twice
MAX_TEXT_BYTES = 2**28  # of a table or Touchstone file, which takes more memory than disk
MAX_TABLE_ROWS = 2_000_000  # about twice the rows of an Excel sheet
MAX_TABLE_COLUMNS = 16_384  # the columns of an Excel sheet
MAX_TABLE_CELLS = 20_000_000  # each is a Python object of some tens of bytes while it is read
MAX_VALUES = 50_000_000  # samples × outputs × inputs: 800 MB of complex numbers
MAX_ORDER = 1_000  # of a reduced model; the cost of fitting grows with its cube
MAX_DENSE_STATES = 10_000  # A then takes 800 MB, and its complex eigenvectors twice that
MAX_SPARSE_STATES = 10_000_000  # in a file; the LU factors of more would rarely fit in memory
MAX_CHANNELS = 10_000  # outputs, or inputs, in a file; each gets a name

# Above this a sparse model is only evaluated, never made dense: its eigenvalues would take minutes.
LARGE_SPARSE_STATES = 2_000


class LimitError(ValueError):
    """Input is past a limit. Readers tell this from the errors of a damaged file."""


def check_values(samples: int, entries: int, argument: str) -> None:
    """Refuse a response with too many numbers."""
    if samples * entries > MAX_VALUES:
        raise LimitError(
            f"{argument} has {samples:,} samples of {entries:,} entries, over the limit of "
            f"{MAX_VALUES:,} values. Keep fewer frequencies or fewer channels."
        )


def check_dense_states(states: int, argument: str) -> None:
    """Refuse a dense model too large to factorise."""
    if states > MAX_DENSE_STATES:
        raise LimitError(
            f"{argument} is dense with {states:,} states, over the limit of "
            f"{MAX_DENSE_STATES:,}. Give sparse matrices to mor_fit.Descriptor."
        )


def check_bytes(size: int, argument: str, limit: int | None = None) -> None:
    """Refuse a file, or a part of one, that holds or declares too much data."""
    limit = MAX_FILE_BYTES if limit is None else limit
    if size > limit:
        raise LimitError(
            f"{argument} takes {size:,} bytes, over the limit of {limit:,}. Save only the data to "
            "be reduced, or load it yourself and pass the arrays."
        )


def check_array(shape: tuple[int, ...], argument: str, *, sparse: bool = False) -> None:
    """Refuse an array by the shape that a file declares for it."""
    size = " x ".join(f"{length:,}" for length in shape[:8])  # a file may declare any number
    if min(shape, default=0) < 0:
        raise LimitError(f"{argument} declares the size {size}: the file is damaged.")
    if sparse:
        if max(shape) > MAX_SPARSE_STATES:
            raise LimitError(
                f"{argument} is {size}, over the limit of {MAX_SPARSE_STATES:,} rows or columns "
                "for a sparse matrix. Export a coarser model."
            )
    elif len(shape) == 2 and shape[0] == shape[1]:
        check_dense_states(shape[0], argument)
    elif math.prod(max(length, 1) for length in shape) > MAX_VALUES:
        raise LimitError(
            f"{argument} is {size}, over the limit of {MAX_VALUES:,} values. Keep fewer "
            "frequencies or fewer channels."
        )


def check_channels(outputs: int, inputs: int, argument: str) -> None:
    """Refuse more signals than could be named, evaluated and fitted."""
    if max(outputs, inputs) > MAX_CHANNELS or outputs * inputs > MAX_VALUES:
        raise LimitError(
            f"{argument} has {outputs:,} outputs and {inputs:,} inputs, over the limit of "
            f"{MAX_CHANNELS:,} of each and {MAX_VALUES:,} entries. Keep fewer channels."
        )


def check_table(rows: int, columns: int, cells: int) -> None:
    """Refuse a table too large to hold as Python values."""
    if rows > MAX_TABLE_ROWS or columns > MAX_TABLE_COLUMNS or cells > MAX_TABLE_CELLS:
        raise LimitError(
            f"its table is over the limit of {MAX_TABLE_ROWS:,} rows, {MAX_TABLE_COLUMNS:,} "
            f"columns or {MAX_TABLE_CELLS:,} cells. Keep fewer, or save the arrays as .npz or .mat."
        )
