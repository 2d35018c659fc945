"""The number of BLAS threads, chosen for the length of one call."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

_lock = threading.Lock()
_users = 0
_limiter: Any = None


@cache
def _controller() -> Any:
    # Finding the loaded libraries takes milliseconds, longer than a small fit.
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be found)
    import slycot  # noqa: F401
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def one_blas_thread(when: bool = True) -> Iterator[None]:
    """Run the block on one BLAS thread, which is faster on small matrices.

    The setting is shared by the process, so overlapping calls are counted and the last one
    out restores it.
    """
    global _users, _limiter
    if not when:
        yield
        return
    with _lock:
        if _users == 0:
            _limiter = _controller().limit(limits=1, user_api="blas")
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if _users == 0:
                _limiter.restore_original_limits()
