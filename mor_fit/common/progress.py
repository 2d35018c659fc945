"""The progress bar of long work."""

import sys
import time
from typing import Any, Self

import numpy as np

_DELAY_SECONDS = 2.0  # before the bar appears unasked, so that a quick call prints nothing
_FORMAT = "{desc}: {n_fmt} evaluations [{elapsed}{postfix}]"


class Progress:
    """A tqdm line on standard error with the stage, the evaluations and the current error.

    Parameters
    ----------
    show : bool or None
        None shows it once work has run for two seconds, on a terminal or in a notebook.
    """

    def __init__(self, show: bool | None = None) -> None:
        if show is not None and not isinstance(show, bool | np.bool_):
            raise TypeError(f"progress must be True, False or None, not {show!r}.")
        wanted = _is_interactive() if show is None else bool(show)
        self._wanted = wanted and sys.stderr is not None  # a Windows GUI program has none
        self._delay = _DELAY_SECONDS if show is None else 0.0
        self._started = time.monotonic()
        self._bar: Any = None
        self._stage = "sampling"
        self._evaluations = 0
        self._error: float | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._wanted = False
        if self._bar is not None:
            self._bar.close()

    def update(
        self, stage: str | None = None, evaluations: int | None = None, error: float | None = None
    ) -> None:
        """Change what is given and keep the rest. `evaluations` is the total so far."""
        new_stage = stage not in (None, self._stage)
        self._stage = self._stage if stage is None else stage
        self._evaluations = self._evaluations if evaluations is None else evaluations
        self._error = self._error if error is None else error
        if self._wanted and time.monotonic() - self._started >= self._delay:
            self._draw(at_once=new_stage)

    def _draw(self, at_once: bool) -> None:
        if self._bar is None:
            self._bar = self._open()
        if self._bar.disable:
            return
        self._bar.set_description_str(self._stage, refresh=False)
        if self._error is not None:
            self._bar.set_postfix_str(f"error {self._error:.2e}", refresh=False)
        drawn = self._bar.update(self._evaluations - self._bar.n)
        if at_once and not drawn:
            self._bar.refresh()

    def _open(self) -> Any:
        # The text bar works in notebooks too, and unlike tqdm.auto needs no widgets.
        from tqdm import tqdm

        bar = tqdm(
            desc=self._stage,
            initial=self._evaluations,
            file=sys.stderr,
            bar_format=_FORMAT,
            miniters=0,
        )
        if not bar.disable:  # a bar that TQDM_DISABLE=1 has disabled has no start time
            bar.start_t -= time.monotonic() - self._started
            bar.refresh()
        return bar


def _is_interactive() -> bool:
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    if hasattr(shell, "kernel"):
        return True
    try:
        return sys.stderr.isatty()
    except (AttributeError, ValueError):  # no standard error, or a closed one
        return False
