"""Models with a mass matrix, or with sparse matrices."""

import sys
from collections.abc import Iterable
from typing import Any

import numpy as np
import scipy.sparse

from mor_fit.common import limits
from mor_fit.common.labels import default_labels, encodable, valid_labels, valid_name
from mor_fit.sources.arguments import check_dt, numeric_array


class Descriptor:
    """The model E x' = A x + B u, y = C x + D u, whose response is C (sE − A)⁻¹ B + D.

    In discrete time x' is the next state, and z stands for s. The matrices are copied, as
    float64. Sparse ones stay sparse, so the model may have millions of states.

    Parameters
    ----------
    A : (n, n) array_like or sparse matrix
    B : (n, m) array_like or sparse matrix
        A vector is one input.
    C : (p, n) array_like or sparse matrix
        A vector is one output.
    D : (p, m) array_like or float, optional
        Zero by default. A number stands for every entry.
    E : (n, n) array_like or sparse matrix, optional
        The identity by default. It may be singular, and the response may then be improper.
    dt : float or True, optional
        0 for continuous time, else the sampling period in seconds, or True if that is unknown.
    inputs, outputs : str or list of str, optional
        Signal names. They are made valid for python-control: a dot becomes an underscore.
    name : str, optional
        The model's name.

    Attributes
    ----------
    A, B, C : ndarray or scipy.sparse.csc_array
    D : ndarray
    E : ndarray, scipy.sparse.csc_array or None
    dt : float, True or None
    name : str or None
    input_labels, output_labels : list of str
    nstates, ninputs, noutputs : int
        These and the labels are named as in `control.StateSpace`.

    Raises
    ------
    ValueError
        If a matrix is complex, holds NaN or Inf, has the wrong shape or is too large.

    Examples
    --------
    >>> lag = Descriptor([[-1]], [1], [1], E=[[2]])  # 1 / (2s + 1)
    >>> lag.nstates
    1
    """

    def __init__(
        self,
        A: Any,
        B: Any,
        C: Any,
        D: Any = None,
        E: Any = None,
        *,
        dt: float | bool | None = 0,
        inputs: str | Iterable[str] | None = None,
        outputs: str | Iterable[str] | None = None,
        name: str | None = None,
    ) -> None:
        A, B, C, D, E = checked_matrices(A, B, C, D, E)
        self.A, self.B, self.C, self.D, self.E = A, B, C, D, E
        self.dt = check_dt(dt)
        self.input_labels = _labels(inputs, self.ninputs, "inputs", "u")
        self.output_labels = _labels(outputs, self.noutputs, "outputs", "y")
        self.name = valid_name(name)

    @property
    def nstates(self) -> int:
        """The number of states, algebraic ones included."""
        return int(self.A.shape[0])

    @property
    def ninputs(self) -> int:
        """The number of inputs."""
        return int(self.D.shape[1])

    @property
    def noutputs(self) -> int:
        """The number of outputs."""
        return int(self.D.shape[0])

    def __repr__(self) -> str:
        name = encodable(f" {self.name}", sys.stdout) if self.name else ""
        storage = "sparse" if scipy.sparse.issparse(self.A) else "dense"
        return (
            f"<Descriptor{name}: {self.nstates:,} states, {self.noutputs} x {self.ninputs}, "
            f"{storage}, dt={self.dt}>"
        )


def checked_matrices(A: Any, B: Any, C: Any, D: Any, E: Any, owner: str = "") -> tuple[Any, ...]:
    """Real, finite float64 copies of A, B, C, D and E. Sizes are checked before any is made."""
    A, B, C = _matrix(A, owner + "A"), _matrix(B, owner + "B", (-1, 1)), _matrix(C, owner + "C")
    E = None if E is None else _matrix(E, owner + "E")
    _check_shapes(A, B, C, E, owner)
    _check_sizes(A, B, C, E, owner)
    D = _feedthrough(D, (C.shape[0], B.shape[1]), owner + "D")
    return tuple(
        None if matrix is None else _real_copy(matrix, owner + letter)
        for matrix, letter in zip((A, B, C, D, E), "ABCDE", strict=True)
    )


def _matrix(value: Any, argument: str, vector_as: tuple[int, int] = (1, -1)) -> Any:
    matrix = value if scipy.sparse.issparse(value) else numeric_array(value, argument)
    if matrix.ndim > 2:
        raise ValueError(f"{argument} must be a matrix, not an array of shape {matrix.shape}.")
    return matrix if matrix.ndim == 2 else matrix.reshape(vector_as)


def _check_shapes(A: Any, B: Any, C: Any, E: Any, owner: str) -> None:
    n = A.shape[0]
    if A.shape != (n, n):
        raise ValueError(f"{owner}A must be square, not of shape {A.shape}.")
    if E is not None and E.shape != A.shape:
        raise ValueError(f"{owner}E must have the shape of A, {A.shape}, not {E.shape}.")
    if B.shape[0] != n:
        raise ValueError(f"{owner}B must have {n} rows, one for each state, not shape {B.shape}.")
    if C.shape[1] != n:
        raise ValueError(
            f"{owner}C must have {n} columns, one for each state, not shape {C.shape}."
        )
    if B.shape[1] == 0 or C.shape[0] == 0:
        raise ValueError(
            f"{owner}B and C have shapes {B.shape} and {C.shape}: a model needs at least one "
            "input and one output."
        )


def _check_sizes(A: Any, B: Any, C: Any, E: Any, owner: str) -> None:
    for letter, matrix in zip("AEBC", (A, E, B, C), strict=True):
        if matrix is None:
            continue
        sparse = scipy.sparse.issparse(matrix)
        if letter in "AE" and not sparse:
            limits.check_dense_states(matrix.shape[0], owner + letter)
        elif (max(matrix.shape) if sparse else matrix.size) > limits.MAX_VALUES:
            raise ValueError(
                f"{owner}{letter} has shape {matrix.shape}, over the limit of "
                f"{limits.MAX_VALUES:,} values. Use a sparse matrix, or a smaller model."
            )
    limits.check_values(1, C.shape[0] * B.shape[1], owner + "D")


def _feedthrough(D: Any, shape: tuple[int, int], argument: str) -> Any:
    if not scipy.sparse.issparse(D):
        D = numeric_array(0.0 if D is None else D, argument)
        if D.ndim == 0 or (D.size == 1 and not D.any()):
            return np.full(shape, D.item())
        if D.shape == (max(shape),) and min(shape) == 1:
            return D.reshape(shape)
    if D.shape != shape:
        raise ValueError(f"{argument} must have shape {shape}, outputs by inputs, not {D.shape}.")
    return D.toarray() if scipy.sparse.issparse(D) else D


def _real_copy(matrix: Any, argument: str) -> Any:
    if not scipy.sparse.issparse(matrix):
        return real_values(matrix, argument)
    # Converting the values first keeps repeated entries of a small integer type from wrapping.
    entries = matrix.tocoo()
    values = real_values(entries.data, argument)
    copy = scipy.sparse.csc_array((values, (entries.row, entries.col)), shape=matrix.shape)
    copy.eliminate_zeros()
    return copy


def real_values(array: Any, argument: str) -> Any:
    """A float64 copy of a model's numbers, which must be real and finite."""
    if not np.isfinite(array).all():
        raise ValueError(f"{argument} holds NaN or Inf. Every entry must be finite.")
    if np.iscomplexobj(array) and array.imag.any():
        raise ValueError(
            f"{argument} is complex, and only real models can be reduced. To approximate a "
            "complex function, sample it and use mor_fit.rational."
        )
    return np.array(array.real, dtype=float)


def _labels(names: Any, count: int, argument: str, prefix: str) -> list[str]:
    if names is None or (isinstance(names, int) and names == count):
        return default_labels(count, prefix)
    if not isinstance(names, Iterable):
        raise TypeError(f"{argument} must be a list of {count} names, not {names!r}.")
    labels = valid_labels([names] if isinstance(names, str) else names, prefix)
    if len(labels) != count:
        raise ValueError(f"{argument} has {len(labels)} names, but the model has {count}.")
    return labels
