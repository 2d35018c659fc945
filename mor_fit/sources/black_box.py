"""A callable transfer function as a source."""

import traceback
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from mor_fit.common import limits
from mor_fit.common.arrays import ComplexArray, RealArray
from mor_fit.common.threads import users_blas_threads
from mor_fit.lti.timebase import Timebase
from mor_fit.sources.arguments import numeric_array
from mor_fit.sources.parallel import Batches
from mor_fit.sources.source import Source

# Where the function is not finite it is called again at this multiple of the frequency. The step is
# far above rounding, so it leaves a pole, and too small to leave a range where the function fails.
_BESIDE_POLE = 1 - 1e-9
# The shape is learnt at this fraction of π rad/s, or of the Nyquist frequency if that is lower.
# Any value will do that is unlikely to be a pole.
_PROBE_FRACTION = 0.37


class CallableSource(Source):
    """A function of one complex point. Its shape is known once it has returned a value."""

    is_black_box = True

    def __init__(self, function: Callable[[complex], Any], timebase: Timebase, argument: str):
        super().__init__(timebase, argument)
        self._caller = _Caller(function, timebase, argument)
        self._batches = Batches(self._caller.sweep, argument)
        self._shape: tuple[int, int] | None = None

    @property
    def kind(self) -> str:
        return "callable"

    @property
    def shape(self) -> tuple[int, int]:
        if self._shape is None:
            self._probe()
        return self._shape or self.shape

    def _probe(self) -> None:
        """Learn the shape at an arbitrary frequency, when nothing else has told it."""
        self.evaluate(np.array([_PROBE_FRACTION * min(self.timebase.top, np.pi)]))

    def _check_size(self, count: int) -> None:
        if self._shape is not None:
            super()._check_size(count)

    def _compute(self, omega: RealArray) -> ComplexArray:
        with users_blas_threads():
            results = self._batches.run(omega, self.executor, self._report)
        for frequency, value in zip(omega, results, strict=True):
            if value is not None:
                self._check_shape(value, frequency)
        values = np.full((len(omega), *self.shape), np.nan, complex)
        for row, value in enumerate(results):
            if value is not None and np.isfinite(value).all():
                values[row] = value
        return values

    def _check_shape(self, value: ComplexArray, omega: float) -> None:
        self._shape = self._shape or (value.shape[0], value.shape[1])
        if value.shape != self._shape:
            raise ValueError(
                f"{self.argument} changed shape: it returned {value.shape} at {omega:.9g} rad/s, "
                f"but {self._shape} before. It must have the same outputs and inputs everywhere."
            )


@dataclass(frozen=True)
class _Caller:
    """Calls the user's function and checks its values. This is what is pickled for workers.

    An exception from the function is raised again as a ValueError that names the frequency.
    """

    function: Callable[[complex], Any]
    timebase: Timebase
    argument: str

    def sweep(self, omega: RealArray) -> Iterator[ComplexArray | None]:
        """The value at each frequency. At a pole it is not finite, or None if no shape is known."""
        for frequency, point in zip(omega, self.timebase.points(omega), strict=True):
            value = self._call(frequency, complex(point))
            if frequency and not _is_finite(value):
                value = self._at_pole(frequency)
            if value is not None:
                limits.check_values(len(omega), value.size, f"{self.argument}'s response")
            yield value

    def _at_pole(self, omega: float) -> ComplexArray:
        """NaN, if the function is finite just beside `omega`: a grid can hit an undamped pole."""
        point = self.timebase.points(np.array([omega * _BESIDE_POLE]))[0]
        beside = self._call(omega, complex(point))
        if beside is None or not _is_finite(beside):
            raise ValueError(
                f"{self.argument} has no finite value at {omega:.9g} rad/s, nor beside it: it "
                "returned NaN or Inf, overflowed or divided by zero. Give a band where it is "
                "defined."
            )
        return np.full_like(beside, np.nan)

    def _call(self, omega: float, point: complex) -> ComplexArray | None:
        try:
            with np.errstate(all="ignore"):
                value = self.function(point)
        except Exception as error:
            if _means_pole(error):
                return None
            raise ValueError(
                f"{self.argument} raised {type(error).__name__} at {omega:.9g} rad/s, called with "
                f"{point}: {error}"
            ) from error
        return self._matrix(value, omega)

    def _matrix(self, value: Any, omega: float) -> ComplexArray:
        cure = "It must return a number, or an array of outputs by inputs."
        try:
            array = numeric_array(value.toarray() if hasattr(value, "toarray") else value, "")
        except (TypeError, ValueError):
            raise ValueError(
                f"{self.argument} returned a {type(value).__name__} that is not numbers at "
                f"{omega:.9g} rad/s. {cure}"
            ) from None
        if array.size == 0 or (array.size > 1 and array.ndim != 2):
            raise ValueError(
                f"{self.argument} returned shape {array.shape} at {omega:.9g} rad/s. {cure}"
            )
        limits.check_values(1, array.size, f"{self.argument}'s response")
        # A copy, since the function may fill and return the same array each time.
        return np.array(array, complex).reshape(array.shape if array.ndim == 2 else (1, 1))


def _is_finite(value: ComplexArray | None) -> bool:
    return value is not None and bool(np.isfinite(value).all())


def _means_pole(error: Exception) -> bool:
    """Whether `error` is how Python, NumPy or SciPy report a division by zero or a singularity."""
    # SciPy's sparse LU has no exception class for it, so it is known by where it was raised.
    *_, (frame, _) = traceback.walk_tb(error.__traceback__)
    in_sparse_solver = frame.f_globals.get("__name__", "").startswith("scipy.sparse.linalg.")
    singular_factor = type(error) is RuntimeError and in_sparse_solver
    return singular_factor or isinstance(error, ArithmeticError | np.linalg.LinAlgError)
