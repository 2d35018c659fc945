"""The error that readers raise, and the quoting of a file's text in messages."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from mor_fit.common.limits import LimitError
from mor_fit.exceptions import FitWarning

# The most characters that a message quotes from a file: enough for a long heading.
_QUOTED_LENGTH = 60
# The most names that a message lists: enough for the columns of a usual table.
MOST_LISTED = 12


class FileError(ValueError):
    """A message written for the user, which `decoding` lets through."""


@contextmanager
def decoding(format_name: str) -> Iterator[None]:
    """Turn whatever another library raises on a damaged file into one ValueError.

    Parsers raise anything from KeyError to zlib.error there. Their warnings are not filtered,
    because the filters are shared by all threads: readers avoid what would cause them.
    """
    try:
        with np.errstate(all="ignore"):
            yield
    except (FileError, LimitError, FitWarning):
        raise
    except MemoryError as error:
        raise FileError("it declares more data than fits in memory.") from error
    except Exception as error:
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise FileError(
            f"it is damaged, cut short or not {format_name} ({cause}). Copy or export it again."
        ) from error


@contextmanager
def naming(path: Path) -> Iterator[Path]:
    """The path, with its name put in front of any complaint about the file."""
    try:
        yield path
    except ValueError as error:
        raise ValueError(f"Cannot read {path}: {error}") from error.__cause__
    except (OSError, FitWarning):  # the first names the file; the second was made an error
        raise
    except Exception as error:
        raise ValueError(
            f"Cannot read {path}: its content is not laid out as expected "
            f"({type(error).__name__}: {error}). Export it again, or pass its arrays."
        ) from error


def quoted(text: object) -> str:
    """Text from a file, shortened and with its control characters escaped."""
    text = str(text)
    return repr(text if len(text) <= _QUOTED_LENGTH else text[:_QUOTED_LENGTH] + "...")


def listed(names: Iterable[object]) -> str:
    """The first few of `names`, quoted."""
    names = list(names)
    shown = ", ".join(quoted(name) for name in names[:MOST_LISTED]) or "nothing"
    return shown + (f" and {len(names) - MOST_LISTED} more" if len(names) > MOST_LISTED else "")
