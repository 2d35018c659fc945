"""A model from named matrices."""

from typing import Any, TypeAlias

import control
import numpy as np
import scipy.sparse

from mor_fit import limits
from mor_fit.arrays import RealArray
from mor_fit.files.errors import FileError
from mor_fit.files.variables import Variables, chosen_dt, first_of, signal_names, stored_dt
from mor_fit.labels import valid_labels, valid_name
from mor_fit.sampling.descriptor import Descriptor

Model: TypeAlias = control.StateSpace | Descriptor
Matrices: TypeAlias = dict[str, Any]  # dense or sparse, and None where the file has none

WANTED = "the matrices A and B of a model (or K and B, with M, of a second-order one)"


def holds_model(variables: Variables) -> bool:
    """Whether there is a state matrix, or a stiffness matrix with a mass matrix."""
    names = set(variables)
    return "A" in names or {"a", "b", "c"} <= names or {"K", "M"} <= names or {"K", "E"} <= names


def build_model(variables: Variables, name: str, dt: float | bool | None) -> Model:
    """A StateSpace, or a Descriptor if there is an E or A is large and sparse."""
    A, B, C, D, E = _first_order(variables).values()
    outputs, inputs = D.shape
    keywords: dict[str, Any] = {
        "dt": chosen_dt(stored_dt(variables), dt),
        "inputs": valid_labels(signal_names(variables, "input", inputs), "u"),
        "outputs": valid_labels(signal_names(variables, "output", outputs), "y"),
        "name": valid_name(name),
    }
    if E is not None or (scipy.sparse.issparse(A) and A.shape[0] > limits.LARGE_SPARSE_STATES):
        return Descriptor(A, B, C, D, E, **keywords)
    return control.StateSpace(*map(_dense, (A, B, C, D)), **keywords, remove_useless_states=False)


def _first_order(variables: Variables) -> Matrices:
    """A, B, C, D and E, with shapes that agree."""
    if "A" not in variables and "a" not in variables:
        return _from_stiffness({key: _matrix(variables, key) for key in "KBCDEM"})
    case = str.upper if "A" in variables else str.lower
    A, B, C, D, E = (_matrix(variables, case(key)) for key in "ABCDE")
    if A is None and D is not None:  # a constant gain
        A, B, C = np.zeros((0, 0)), np.zeros((0, D.shape[1])), np.zeros((D.shape[0], 0))
    _check_square({"A": A, "E": E})
    B, C = _ports(B, C, A.shape[0])
    return {"A": A, "B": B, "C": C, "D": _feedthrough(D, C.shape[0], B.shape[1]), "E": E}


def _from_stiffness(found: Matrices) -> Matrices:
    """M x″ + E x′ + K x = B u, y = C x, where the damping may be called D instead."""
    K, B, C, D, damping, M = found.values()
    if K is not None and damping is None and D is not None and D.shape == K.shape:
        damping, D = D, None
    _check_square({"K": K, "M": M, "the damping matrix": damping})
    n = K.shape[0]
    if M is not None and damping is None and n > 1 and C is not None and C.shape == K.shape:
        raise FileError(
            "C is square, so it could be the damping or the outputs. Save the damping as E "
            "(zeros if there is none) and the output matrix as C."
        )
    B, C = _ports(B, C, n)
    D = _feedthrough(D, C.shape[0], B.shape[1])
    if M is None:
        return {"A": -K, "B": B, "C": C, "D": D, "E": damping}
    K, M, B, C = map(scipy.sparse.csc_array, (K, M, B, C))
    damping = scipy.sparse.csc_array((n, n) if damping is None else damping)
    # Scaled to the mass, so that the two block rows have like sizes.
    identity = scipy.sparse.eye_array(n) * (abs(M).max() or 1)
    return {
        "A": scipy.sparse.block_array([[None, identity], [-K, -damping]], format="csc"),
        "B": scipy.sparse.vstack([scipy.sparse.csc_array(B.shape), B], format="csc"),
        "C": scipy.sparse.hstack([C, scipy.sparse.csc_array(C.shape)], format="csc"),
        "D": D,
        "E": scipy.sparse.block_diag([identity, M], format="csc"),
    }


def _matrix(variables: Variables, name: str) -> Any:
    """A real, finite float64 matrix, whatever type the file stores it in."""
    matrix = first_of(variables, name)
    if matrix is None:
        return None
    if matrix.dtype.kind not in "biufc" or matrix.ndim > 2:
        raise FileError(f"{name} is not a matrix of numbers. Save one model's matrices.")
    entries = matrix.data if scipy.sparse.issparse(matrix) else matrix
    if not np.isfinite(entries).all():
        raise FileError(f"{name} holds NaN or Inf. Export the model again with finite matrices.")
    if np.iscomplexobj(entries) and entries.imag.any():
        raise FileError(
            f"{name} is complex, and only real models can be reduced. To fit a complex response, "
            "sample it and use mor_fit.rational."
        )
    matrix = matrix.real.astype(float, copy=False)
    if scipy.sparse.issparse(matrix) or matrix.ndim == 2:
        return matrix
    return matrix.reshape((-1, 1) if name in "Bb" else (1, -1))


def _check_square(matrices: Matrices) -> None:
    (name, first), *others = matrices.items()
    if first is None or first.shape[0] != first.shape[1]:
        raise FileError(f"{name} is {_size(first)}, but must be a square matrix.")
    for other_name, other in others:
        if other is not None and other.shape != first.shape:
            raise FileError(f"{other_name} is {_size(other)}, but {name} is {_size(first)}.")


def _ports(B: Any, C: Any, states: int) -> tuple[Any, Any]:
    """B and C. A missing C is Bᵀ, as in the benchmark collections, and a vector may lie any way."""
    if B is None:
        raise FileError("it has no input matrix B. Save B beside the other matrices.")
    B = B.T if B.shape == (1, states) != B.T.shape else B
    C = B.T if C is None else C.T if C.shape == (states, 1) != C.T.shape else C
    if B.shape[0] != states:
        raise FileError(f"B is {_size(B)}, but needs a row for each of the {states} states.")
    if C.shape[1] != states:
        raise FileError(f"C is {_size(C)}, but needs a column for each of the {states} states.")
    limits.check_channels(C.shape[0], B.shape[1], "the model")
    for name, matrix in ("B", B), ("C", C):  # both are made dense to evaluate the model
        limits.check_bytes(8 * matrix.shape[0] * matrix.shape[1], f"{name}, made dense,")
    return B, C


def _feedthrough(D: Any, outputs: int, inputs: int) -> RealArray:
    if D is None or (D.shape == (1, 1) and D.sum() == 0):  # MATLAB's shorthand for zeros
        return np.zeros((outputs, inputs))
    if D.shape != (outputs, inputs) and (inputs != 1 or D.shape != (1, outputs)):
        raise FileError(f"D is {_size(D)}, but C and B make the model {outputs} x {inputs}.")
    return _dense(D).reshape(outputs, inputs)


def _dense(matrix: Any) -> RealArray:
    return matrix.toarray() if scipy.sparse.issparse(matrix) else matrix


def _size(matrix: Any) -> str:
    return "empty" if matrix is None else "{} x {}".format(*matrix.shape)
