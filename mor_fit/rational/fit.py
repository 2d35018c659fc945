"""What every fitter returns."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, fields, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from mor_fit.common.arrays import ComplexArray, RealArray
from mor_fit.lti.state_space import Realization
from mor_fit.rational.arguments import complex_array
from mor_fit.rational.linalg import blocks
from mor_fit.rational.linearization import conjugate_pairs, without_poles
from mor_fit.rational.problem import Problem

# Rounding brings a root at infinity in to about this many times the samples' radius.
_FARTHEST_POLE, _FARTHEST_ZERO = 1e11, 1e6
# Next to a D this many times the data, a realization has too few digits left for the data.
_LARGEST_FEEDTHROUGH = 1e10
_FAINTEST = 1e-11  # of the data: a smaller value far outside them is rounding error


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RationalFit(ABC):
    """A rational function, with the record of its fitting. Call it on points for its values.

    Attributes
    ----------
    real : bool
        Whether it takes conjugate values at conjugate points.
    errors : ndarray
        The relative RMSE over the samples, with their weights, at each iteration.
    error : float
        That of this fit, which may be an earlier iterate than the last. NaN if it was not fitted.
    """

    real: bool = False
    errors: RealArray = field(default_factory=lambda: np.zeros(0))
    error: float = np.nan
    _scalar: bool = False
    _radius: float = np.inf  # the largest point and the largest value among the samples
    _peak: float = np.inf

    def __post_init__(self) -> None:
        for member in fields(self):
            if isinstance(value := getattr(self, member.name), np.ndarray):
                value.flags.writeable = False

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        RationalFit.__post_init__(self)

    def __repr__(self) -> str:
        kind = "real" if self.real else "complex"
        size = "scalar" if self._scalar else "{} x {}".format(*self.shape)
        error = "" if np.isnan(self.error) else f", relative RMSE {self.error:.3g}"
        return f"<{type(self).__name__}: {kind}, {size}, degree {self.degree}{error}>"

    @property
    @abstractmethod
    def degree(self) -> int:
        """The degree of the denominator, or with matrix weights its order."""

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]:
        """The size (p, m) of a value; (1, 1) for a scalar function."""

    def __call__(self, points: ArrayLike) -> ComplexArray:
        """Evaluate the function.

        Parameters
        ----------
        points : array_like
            Complex points, of any shape. Infinity gives the limit there.

        Returns
        -------
        ndarray
            Shaped like `points`, followed by (p, m) unless the function is scalar.
        """
        points = complex_array(points, "points")
        line = points.ravel()
        values = np.empty((len(line), *self.shape), complex)
        with np.errstate(all="ignore"):
            for block in blocks(len(line), self.degree + 1):
                values[block] = self._evaluate(line[block])
        if np.isinf(line).any():
            system = self._proper_realization()
            values[np.isinf(line)] = np.inf if system is None else system.D
        return values.reshape(points.shape + (() if self._scalar else self.shape))[()]

    def poles(self) -> ComplexArray:
        """The finite poles.

        Returns
        -------
        ndarray
            In rising magnitude, and for a real fit in exact conjugate pairs. The roots of a
            common denominator are given once, not once for each entry.
        """
        poles = self._finite(self._poles(), _FARTHEST_POLE)
        return poles[~(self._gains_on_the_way(poles)[:, 0] > _LARGEST_FEEDTHROUGH * self._peak)]

    def zeros(self) -> ComplexArray:
        """The finite points, other than poles, at which a square function is singular.

        They approximate the eigenvalues of the nonlinear eigenvalue problem F(z) v = 0.

        Returns
        -------
        ndarray
            In rising magnitude, and for a real fit in exact conjugate pairs.

        Raises
        ------
        ValueError
            If the function is not square.
        """
        self._require_square("zeros")
        zeros = self._finite(self._zeros(), _FARTHEST_ZERO)
        zeros = zeros[~(self._gains_on_the_way(zeros)[:, -1] < _FAINTEST * self._peak)]
        return without_poles(zeros, self.poles(), self._radius) if self.shape[0] > 1 else zeros

    def realize(self) -> Realization:
        """State-space matrices with C (zI − A)⁻¹ B + D equal to the function.

        Returns
        -------
        Realization
            The named tuple (A, B, C, D), real for a real fit. It need not be minimal: a common
            denominator gives ``degree * min(p, m)`` states, matrix weights ``degree * p``.

        Raises
        ------
        ValueError
            If the function is improper.
        """
        system = self._proper_realization()
        if system is None:
            raise ValueError(
                "this fit is improper: it grows without bound towards infinity, so it has no "
                "state-space form. Subtract the polynomial part from the values, and fit the rest"
            )
        return Realization(*(np.array(matrix) for matrix in system.scaled()))

    def _require_square(self, method: str) -> None:
        p, m = self.shape
        if p != m:
            raise ValueError(
                f"{method}() needs a square function, and this one is {p} x {m}; "
                "fit a square part of the values, or a single entry"
            )

    def _proper_realization(self) -> Realization | None:
        try:
            with np.errstate(all="ignore"):
                system = self._realize()
        except np.linalg.LinAlgError:
            return None
        finite = all(np.isfinite(matrix).all() for matrix in system)
        return (
            system if finite and abs(system.D).max() <= _LARGEST_FEEDTHROUGH * self._peak else None
        )

    def _finite(self, roots: ComplexArray, farthest: float) -> ComplexArray:
        roots = roots[np.isfinite(roots) & (np.abs(roots) <= farthest * self._radius)]
        roots = conjugate_pairs(roots) if self.real else roots.astype(complex)
        return roots[np.lexsort((-roots.imag, roots.real, np.abs(roots)))]

    def _gains_on_the_way(self, roots: ComplexArray) -> RealArray:
        """The singular values about half way out to each root far beyond the samples, else NaN.

        Rounding scatters a k-fold root at infinity over a ring, ε^(−1/k) times their radius. The
        function has by then grown, or fallen, by most of the digits that there are.
        """
        gains = np.full((len(roots), min(self.shape)), np.nan)
        far = np.flatnonzero(np.abs(roots) > 4 * self._radius)
        if len(far):
            with np.errstate(all="ignore"):
                values = self._evaluate(np.abs(roots[far]) * (0.5 * np.exp(1j)))
            finite = np.isfinite(values).all(axis=(1, 2))
            gains[far[~finite]] = np.inf
            gains[far[finite]] = np.linalg.svd(values[finite], compute_uv=False)
        return gains

    def _recorded(self, problem: Problem, errors: ArrayLike, error: float) -> Self:
        """This function, as the outcome of fitting `problem`."""
        return replace(
            self,
            errors=np.array(errors, float),
            error=float(error),
            _scalar=problem.scalar,
            _radius=float(np.abs(problem.points).max()),
            _peak=float(np.abs(problem.values).max()),
        )

    @abstractmethod
    def _evaluate(self, points: ComplexArray) -> ComplexArray:
        """The values, (N, p, m), at a block of finite points."""

    @abstractmethod
    def _poles(self) -> ComplexArray: ...

    @abstractmethod
    def _zeros(self) -> ComplexArray: ...

    @abstractmethod
    def _realize(self) -> Realization: ...


def shared_pole_realization(entries: Realization, shape: tuple[int, int]) -> Realization:
    """The p × m system, from one with a single input and an output for each entry."""
    p, m = shape
    C, D = entries.C.reshape(p, m, entries.order), entries.D.reshape(p, m)
    if p < m:
        C, D = C.transpose(1, 0, 2), D.T
    copies = np.eye(min(p, m))
    A, B = np.kron(copies, entries.A), np.kron(copies, entries.B)
    system = Realization(A, B, C.reshape(len(D), len(A)), D)
    return system.transposed() if p < m else system
