"""The number of BLAS threads: one for our small matrices, and the user's own for the user's code.

The setting belongs to the whole process, so the blocks that are open in any thread decide it
together. It is one while a block asks for one and no block runs the user's code.
"""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import cache
from typing import Any

_lock = threading.Lock()
_single_blocks: set[object] = set()
_user_blocks: set[object] = set()
_limiter: Any = None  # holds the user's setting while ours is in force


@contextmanager
def one_blas_thread(when: bool = True) -> Iterator[None]:
    """Run the block on one BLAS thread, which is faster on small matrices."""
    with _open_block(_single_blocks) if when else nullcontext():
        yield


@contextmanager
def users_blas_threads() -> Iterator[None]:
    """Run the block on the BLAS threads that the user set, even inside `one_blas_thread`."""
    with _open_block(_user_blocks):
        yield


@contextmanager
def _open_block(blocks: set[object]) -> Iterator[None]:
    _controller()  # it imports, which must not happen under the lock
    block = object()
    try:
        with _lock:
            blocks.add(block)
            _apply()
        yield
    finally:
        with _lock:
            blocks.discard(block)
            _apply()


def _apply() -> None:
    global _limiter
    single = _single_blocks and not _user_blocks
    if single and _limiter is None:
        _limiter = _controller().limit(limits=1, user_api="blas")
    elif not single and _limiter is not None:
        _limiter.restore_original_limits()
        _limiter = None


@cache
def _controller() -> Any:
    # Finding the loaded libraries takes milliseconds, longer than a small fit.
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be found)
    import slycot  # noqa: F401
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def _restore_in_child() -> None:
    """A forked worker inherits the open blocks but never leaves them, so they end here."""
    _lock.release()
    _single_blocks.clear()
    _user_blocks.clear()
    _apply()


if hasattr(os, "register_at_fork"):  # Windows does not fork
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_restore_in_child
    )
