"""The package's warning and its one error class."""

import contextlib
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextvars import ContextVar
from pathlib import Path
from types import FrameType
from typing import Any

_PACKAGE = str(Path(__file__).parent)
_WRAPPERS = (contextlib.__file__,)  # context managers used as decorators add a frame
_muted = ContextVar("muted", default=False)


class FitWarning(UserWarning):
    """A result is doubtful: a tolerance missed, stability bought dearly, samples too sparse."""


class DesignError(RuntimeError):
    """No order gave a certified design.

    Attributes
    ----------
    attempts : tuple
        What happened at each order that `design_loop` tried.
    """

    def __init__(self, message: str, attempts: Sequence[Any] = ()) -> None:
        super().__init__(message)
        self.attempts = tuple(attempts)


def warn(message: str) -> None:
    """Issue a `FitWarning` that points at the first caller outside the package."""
    if _muted.get():
        return
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith((_PACKAGE, *_WRAPPERS)):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, FitWarning, stacklevel=level)


@contextlib.contextmanager
def muted() -> Iterator[None]:
    """Drop the warnings of work whose result the caller judges for itself, in this thread only."""
    token = _muted.set(True)
    try:
        yield
    finally:
        _muted.reset(token)
