"""A model from named matrices.

A variable is used if it has a matrix's usual name, in either case, or if `select` assigns it. One
that is left out, though its name and shape suggest that it is part of the model, gets a warning.
"""

import math
import re
from collections.abc import Callable
from typing import Any, TypeAlias

import control
import numpy as np
import scipy.linalg
import scipy.sparse

from mor_fit.common import limits
from mor_fit.common.arrays import ComplexArray, RealArray
from mor_fit.common.labels import valid_labels, valid_name
from mor_fit.exceptions import warn
from mor_fit.files.errors import FileError, listed, quoted
from mor_fit.files.keywords import Keywords
from mor_fit.files.variables import (
    SAMPLE_TIMES,
    Variables,
    chosen_dt,
    find_scope,
    first_of,
    not_found,
    signal_names,
    stored_dt,
)
from mor_fit.sources.descriptor import Descriptor

Model: TypeAlias = control.StateSpace | Descriptor
Matrices: TypeAlias = dict[str, Any]  # dense or sparse, and None where the file has none
Shape: TypeAlias = tuple[int, ...]

# Completes "it holds ..., but not ..." in messages.
WANTED = (
    "the matrices A and B of a model (or K and B, with M, of a second-order one). If they have "
    "other names, assign them, as in select='A=Ad,B=Bd' or select='K=beam'"
)
# What `select` can assign, and the name with which it leaves one out.
_ROLES = ("A", "B", "C", "D", "E", "M", "K", "Cp", "Cv", "Ts")
_LEFT_OUT = "-"
_ASSIGN = "To use another variable for a matrix, or none, give select='C=Cy' or select='D=-'."
# Names that suggest a matrix or a number which the model would otherwise lack.
_LIKE_MASS = re.compile(r"[EM](?:[a-z]{0,3}\d*|_\w+|[EM])|(?i:.*(?:mass|descr).*)")
_LIKE_FEEDTHROUGH = re.compile(r"d|D(?!T|t)(?:[a-z]{0,3}\d*|_\w+|D)|(?i:.*feed.*)")
_LIKE_DAMPING = re.compile(r"(?i)alpha|beta|zeta|.*damp.*")
_LIKE_DISCRETE = re.compile(r"(?i)a_?(?:d|z|dis\w*)")
_LIKE_PERIOD = re.compile(
    r"(?i)[th]|[tf]_?s(?:amp\w*)?|t_?d|(?:d|delta)_?t|.*(?:sampl|period|step).*"
)
_LIKE_DELAY = re.compile(r"(?i).*(?:delay|dead_?time).*")
# The timebase is checked against the poles up to this size, where eigenvalues take under a second.
_MOST_EXAMINED_STATES = 500
# No pole of a sampled plant is this large: its state would double in every sample.
_SAMPLED_POLE = 2
# The relative difference within which matrices are equal. One may be saved in single precision.
_SAME_MATRIX = 1e-5


class _Workspace:
    """A file's variables as the matrices of a model. It keeps track of those that were used."""

    def __init__(self, variables: Variables, assigned: dict[str, str]) -> None:
        self.variables, self.assigned = variables, assigned
        self.used = set(assigned.values()) | set(assigned)

    def name(self, role: str) -> str | None:
        """The variable that is assigned to `role`, or else has its name in either case."""
        if role in self.assigned:
            return None if self.assigned[role] == _LEFT_OUT else self.assigned[role]
        free = [name for name in self.variables if name not in self.assigned.values()]
        names = [name for name in free if name.replace("_", "").lower() == role.lower()]
        names = [name for name in names if self.variables[name].kind == "array"]
        # Where a model is named in lower case, so are its other matrices.
        lower = "a" in free and not {"A", "M"} & set(free)
        return min(names, key=lambda name: name != (role.lower() if lower else role), default=None)

    def shape(self, role: str) -> Shape | None:
        """The shape of that matrix, or None if the file has none or an empty one."""
        name = self.name(role)
        shape = None if name is None else self._shape(name)
        return None if shape is None or 0 in shape else shape

    def is_certain(self, role: str) -> bool:
        """Whether the variable is assigned, or named in the same case as the other matrices."""
        name = self.name(role) or ""
        # A number in lower case says nothing of the others, since it may be any constant.
        state = "A" if self.name("A") else "K"
        roles = [other for other in f"{state}BC" if self.shape(other) != (1, 1) or other == state]
        others = [self.name(other) or "" for other in roles if other != role]
        return role in self.assigned or name[:1].isupper() or any(map(str.islower, others))

    def take(self, role: str, fits: Shape | None = None) -> Any:
        """The matrix, or None. A name in the other case counts only for a matrix that `fits`."""
        name = self.name(role)
        if name is None or (fits and not self.is_certain(role) and not self._fits(name, fits)):
            return None
        self.used.add(name)
        return _matrix(self.variables, name, column=role == "B")

    def unused(
        self, fits: Callable[[Shape], bool], like: re.Pattern[str] | None = None
    ) -> list[str]:
        """The arrays that were not used, and have such a shape and such a name."""
        return [
            name
            for name, variable in self.variables.items()
            if name not in self.used and variable.kind == "array" and fits(self._shape(name))
            if like is None or like.fullmatch(name)
        ]

    def nonzero(self, names: list[str]) -> list[str]:
        """Those of these arrays that hold a number other than zero."""
        arrays = {name: self.variables[name].load() for name in names}
        return [name for name, a in arrays.items() if a.dtype.kind in "iufc" and abs(a).sum() > 0]

    def doubt(self, role: str, names: list[str], instead: str) -> None:
        """Warn that these variables were left out, though one of them could be `role`."""
        if names and role not in self.assigned:
            warn(
                f"Left out {listed(names)} of the file, and took {instead}. To use it, give "
                f"select='{role}={names[0]}'; to confirm, select='{role}={_LEFT_OUT}'."
            )

    def _shape(self, name: str) -> Shape:
        return (1, 1, *self.variables[name].shape)[-max(2, len(self.variables[name].shape)) :]

    def _fits(self, name: str, shape: Shape) -> bool:
        # One number in lower case is more often a constant of the script that made the file.
        return self._shape(name) in (shape, shape[::-1]) and shape != (1, 1)


def find_model(variables: Variables, select: int | str | None) -> _Workspace | None:
    """The model at the file's top level or in one of its structs, if there is one."""
    struct, assigned = _parse_select(select)

    def holds_model(scope: Variables) -> bool:
        names = {role: _Workspace(scope, assigned).name(role) for role in "ABCEKM"}
        has = {role for role, name in names.items() if name in scope}
        plain = {role for role in has if names[role] == role or role in assigned}
        # A lone a, k or m in lower case may be anything.
        sure = "A" in plain or {"K", "M"} <= plain or {"K", "E"} <= plain
        return sure or {"A", "B", "C"} <= has or {"K", "M", "B"} <= has

    scope = find_scope(variables, holds_model, struct)
    return None if scope is None else _Workspace(scope, assigned)


def read_model(
    variables: Variables, keywords: Keywords, name: str, dt: float | bool | None
) -> Model:
    """A StateSpace, or a Descriptor if there is an E or A is large and sparse."""
    workspace = find_model(variables, keywords.select)
    struct, assigned = _parse_select(keywords.select)
    if workspace is None:
        raise not_found(
            variables, f"a model with {listed(assigned.values())}" if assigned else WANTED
        )
    if workspace.variables is variables and struct is not None:
        keywords.refuse(["select"], "a file whose model is in no struct of that name")
    if missing := sorted(set(assigned.values()) - {_LEFT_OUT, *workspace.variables}):
        raise FileError(
            f"select names {listed(missing)}, but it holds {listed(workspace.variables)}."
        )
    A, B, C, D, E = (_second_order if _is_second_order(workspace) else _first_order)(
        workspace
    ).values()
    if delays := workspace.nonzero(
        workspace.unused(lambda shape: 0 < math.prod(shape) <= D.size, _LIKE_DELAY)
    ):
        warn(f"Left out {listed(delays)} of the file: the model that was read has no delay.")
    outputs, inputs = D.shape
    labels: dict[str, Any] = {
        "dt": _timebase(workspace, A, E, dt),
        "inputs": valid_labels(signal_names(workspace.variables, "input", inputs), "u"),
        "outputs": valid_labels(signal_names(workspace.variables, "output", outputs), "y"),
        "name": valid_name(name),
    }
    if E is not None or (scipy.sparse.issparse(A) and A.shape[0] > limits.LARGE_SPARSE_STATES):
        return Descriptor(A, B, C, D, E, **labels)
    return control.StateSpace(*map(_dense, (A, B, C, D)), **labels, remove_useless_states=False)


def _parse_select(select: int | str | None) -> tuple[int | str | None, dict[str, str]]:
    """The struct and the assignments in a `select` such as ``"plant,A=Ad,E=-"``."""
    if not isinstance(select, str) or "=" not in select:
        return select, {}
    struct, assigned = None, {}
    for part in select.split(","):
        role, equals, name = map(str.strip, part.partition("="))
        if not equals:
            struct = role or struct
        elif role in _ROLES:
            assigned[role] = name or _LEFT_OUT
        else:
            raise FileError(f"select can assign {', '.join(_ROLES)}, but not {quoted(role)}.")
    return struct, assigned


def _is_second_order(workspace: _Workspace) -> bool:
    """Of a file with both forms, B says which is complete."""
    A, K, B = map(workspace.shape, "AKB")
    if workspace.name("A") is None or (K and not workspace.is_certain("A")):
        return True
    if A == (1, 1) != K == workspace.shape("M") and K and B and K[0] in B:  # A may be an area
        return True
    return bool(A and K and B and workspace.shape("M") == K and A[0] not in B and K[0] in B)


def _first_order(workspace: _Workspace) -> Matrices:
    """E x′ = A x + B u, y = C x + D u, with shapes that agree."""
    A = workspace.take("A")
    if A is None and (D := workspace.take("D")) is not None:  # a constant gain
        A, B, C = np.zeros((0, 0)), np.zeros((0, D.shape[1])), np.zeros((D.shape[0], 0))
        return {"A": A, "B": B, "C": C, "D": _dense(D), "E": None}
    _check_square({"A": A})
    n = A.shape[0]
    E = _descriptor_matrix(workspace, n)
    B = workspace.take("B")
    B, C = _ports(workspace, B, _output_matrix(workspace, "C", n), n)
    size = C.shape[0], B.shape[1]
    if _is_damping(workspace, "D", A, size):
        return {"A": A, "B": B, "C": C, "D": np.zeros(size), "E": E}
    return {
        "A": A,
        "B": B,
        "C": C,
        "D": _feedthrough(workspace, workspace.take("D", size), size),
        "E": E,
    }


def _descriptor_matrix(workspace: _Workspace, n: int) -> Any:
    """E, which may be called M, or None."""
    square, shape = (n, n), workspace.shape("E")
    is_damping = shape != square and shape == workspace.shape("K") == workspace.shape("M")
    E = None if is_damping and "E" not in workspace.assigned else workspace.take("E", square)
    has_mass = workspace.shape("M") == square and workspace.shape("K") != square and n > 1
    if E is None and "E" not in workspace.assigned and (has_mass or "M" in workspace.assigned):
        E = workspace.take("M")
        if "M" not in workspace.assigned and not _same(E, E.T):
            warn(
                f"{workspace.name('M')!r} was taken as the mass matrix in M dx/dt = A x + B u, "
                "though it is not symmetric. To confirm, give select='E=M'; to leave it out, "
                "select='E=-'."
            )
    if E is None:
        workspace.doubt("E", workspace.unused(square.__eq__, _LIKE_MASS), "E = I")
    elif E.shape != square:
        raise FileError(
            f"E is {_size(E)}, but A is {n} x {n}, so it is not that of E dx/dt = A x + B u. Leave "
            "it out with select='E=-', or use it as the input matrix with select='B=E,E=-'."
        )
    elif (
        has_mass and workspace.name("M") not in workspace.used and not _same(E, workspace.take("M"))
    ):
        warn(
            "Left out 'M' of the file, and read E dx/dt = A x + B u. If A is the stiffness of a "
            "second-order model, give select='K=A'; to confirm, select='M=-'."
        )
    return E


def _is_damping(workspace: _Workspace, role: str, A: Any, size: Shape) -> bool:
    """Whether `role` is the damping of a second-order form that the file holds beside A."""
    shape = workspace.shape(role)
    if (
        role in workspace.assigned
        or not shape
        or not shape == workspace.shape("K") == workspace.shape("M")
    ):
        return False
    if shape != size or 2 * shape[0] != A.shape[0]:
        return shape != size
    # It could be the feedthrough too. A damping matrix shows in a diagonal block of A.
    n, damping, M = shape[0], _dense(workspace.take(role)), _dense(workspace.take("M"))
    blocks = [_dense(block) for block in (A[n:, n:], A[:n, :n])]
    if not damping.any() or any(_same(-b, damping) or _same(-M @ b, damping) for b in blocks):
        return True
    warn(
        f"{workspace.name(role)!r} was taken as the feedthrough, but could be the damping of "
        "M and K. To confirm, give select='D=D'; to leave it out, select='D=-'."
    )
    return False


def _second_order(workspace: _Workspace) -> Matrices:
    """M x″ + E x′ + K x = B u, y = Cp x + Cv x′ + D u, in first order. M may be absent."""
    K = workspace.take("K")
    _check_square({"K": K})
    n, square = K.shape[0], K.shape
    M, damping = workspace.take("M", square), workspace.take("E", square)
    has_outputs = workspace.shape("Cp") or workspace.shape("Cv")
    roles = ["D", "C"] if has_outputs else ["D"]  # other names of the damping
    role = next(
        (r for r in roles if workspace.shape(r) == square and r not in workspace.assigned), None
    )
    if damping is None and role:
        damping = workspace.take(role)
    else:
        role = None
    _check_square({"K": K, "M": M, "the damping matrix": damping})
    C = None if role == "C" else _output_matrix(workspace, "C", n)
    if (
        M is not None
        and damping is None
        and n > 1
        and C is not None
        and C.shape == square
        and "C" not in workspace.assigned
    ):
        raise FileError(
            "C is square, so it could be the damping or the outputs. Give select='E=C' for the "
            "damping, or select='C=C' for the outputs."
        )
    if C is None:
        C = _output_matrix(workspace, "Cp", n)
    elif n in (workspace.shape("Cp") or ()) and "C" not in workspace.assigned:
        warn("Left out 'Cp' of the file, and took C for the outputs. To use it, give select='C=-'.")
    velocity = _output_matrix(workspace, "Cv", n) if M is not None else None
    if C is None and velocity is not None:
        C = scipy.sparse.csc_array(velocity.shape)
    B, C = _ports(workspace, workspace.take("B"), C, n)
    size = C.shape[0], B.shape[1]
    D = _feedthrough(workspace, None if role == "D" else workspace.take("D", size), size)
    if M is None:
        workspace.doubt(
            "M", workspace.unused(square.__eq__, _LIKE_MASS), "the model to be of first order"
        )
        return {"A": -K, "B": B, "C": C, "D": D, "E": damping}
    if damping is None:
        names = workspace.unused(square.__eq__) + workspace.unused((1, 1).__eq__, _LIKE_DAMPING)
        workspace.doubt(
            "E", workspace.nonzero(list(dict.fromkeys(names))), "the model to be undamped"
        )
    velocity = scipy.sparse.csc_array(C.shape if velocity is None else velocity)
    if velocity.shape != C.shape:
        raise FileError(f"Cv is {_size(velocity)}, but Cp is {_size(C)}. {_ASSIGN}")
    K, M, B, C = map(scipy.sparse.csc_array, (K, M, B, C))
    damping = scipy.sparse.csc_array(square if damping is None else damping)
    # Scaled to the mass, so that the two block rows have like sizes.
    identity = scipy.sparse.eye_array(n) * (abs(M).max() or 1)
    return {
        "A": scipy.sparse.block_array([[None, identity], [-K, -damping]], format="csc"),
        "B": scipy.sparse.vstack([scipy.sparse.csc_array(B.shape), B], format="csc"),
        "C": scipy.sparse.hstack([C, velocity], format="csc"),
        "D": D,
        "E": scipy.sparse.block_diag([identity, M], format="csc"),
    }


def _output_matrix(workspace: _Workspace, role: str, n: int) -> Any:
    """C, Cp or Cv, or None. A vector may be a row or a column."""
    shape = workspace.shape(role)
    if not shape or (n not in shape and not workspace.is_certain(role)):
        return None
    if role != "C" and n not in shape and role not in workspace.assigned:  # such as a heat capacity
        return None
    C = workspace.take(role)
    return C.T if C.shape == (n, 1) != C.T.shape else C


def _timebase(workspace: _Workspace, A: Any, E: Any, given: float | bool | None) -> float | bool:
    """The caller's timebase, or the file's. A saved workspace may hold a Ts for another model."""
    if "Ts" in workspace.assigned:
        name = workspace.name("Ts")
        return chosen_dt(stored_dt({"Ts": workspace.variables[name]} if name else {}), given)
    stored = stored_dt(workspace.variables)
    if stored and _holds_sampled_copy(workspace, A, E, stored, quiet=given is not None):
        stored = None
    if given is not None:
        return chosen_dt(stored, given)
    workspace.used.update(SAMPLE_TIMES)
    if stored is None and (periods := workspace.unused((1, 1).__eq__, _LIKE_PERIOD)):
        poles = _poles(A, E)
        if poles is None or _looks_discrete(poles):
            workspace.doubt("Ts", workspace.nonzero(periods), "the model to be continuous")
    # Sampling puts no pole outside the unit circle on its left, where continuous models have many.
    is_workspace = workspace.unused(all, re.compile("(?!(?i:in|out)put).*"))
    poles = _poles(A, E) if stored and is_workspace else None
    if poles is not None and np.any((poles.real <= 0) & (np.abs(poles) > 1 + _SAME_MATRIX)):
        warn(
            f"The model was read as discrete, by the file's sample time {stored}, but its poles "
            f"suggest a continuous one. If it is, give select='Ts=-'; to confirm, dt={stored}."
        )
    return stored or 0


def _holds_sampled_copy(
    workspace: _Workspace, A: Any, E: Any, period: float, *, quiet: bool
) -> bool:
    """Whether the sample time belongs to another state matrix of the file, such as Ad."""
    others = workspace.unused(A.shape.__eq__)
    if others and E is None and period is not True and A.shape[0] <= _MOST_EXAMINED_STATES:
        with np.errstate(all="ignore"):
            sampled = scipy.linalg.expm(_dense(A) * period) - np.eye(A.shape[0])
        for name in workspace.nonzero(others):
            if _same(_dense(workspace.variables[name].load()) - np.eye(A.shape[0]), sampled):
                return True
    if _looks_discrete(_poles(A, E)):  # Ad may then act on a delayed state
        return False
    named = workspace.unused(A.shape.__eq__, _LIKE_DISCRETE)
    named = [
        name for name in workspace.nonzero(named) if not _same(workspace.variables[name].load(), A)
    ]
    if named and not quiet:
        warn(
            f"The file's sample time was taken to belong to {named[0]!r}, and the model to be "
            f"continuous. To confirm, give dt=0; if it is discrete, dt={period}."
        )
    return bool(named)


def _poles(A: Any, E: Any) -> ComplexArray | None:
    """The poles of a small model without E, or None."""
    if E is not None or not 0 < A.shape[0] <= _MOST_EXAMINED_STATES:
        return None
    return np.linalg.eigvals(_dense(A))


def _looks_discrete(poles: ComplexArray | None) -> bool:
    """Whether the poles are unstable in continuous time, but near or inside the unit circle."""
    return poles is not None and poles.real.max() > 0 and np.abs(poles).max() < _SAMPLED_POLE


def _same(first: Any, second: Any) -> bool:
    if scipy.sparse.issparse(first) != scipy.sparse.issparse(second):
        first, second = _dense(first), _dense(second)
    return bool(abs(first - second).max() <= _SAME_MATRIX * abs(second).max() < np.inf)


def _matrix(variables: Variables, name: str, *, column: bool) -> Any:
    """A real, finite float64 matrix, or None if it is empty. A vector is a row or a `column`."""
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
    return matrix.reshape((-1, 1) if column else (1, -1))


def _check_square(matrices: Matrices) -> None:
    (name, first), *others = matrices.items()
    if first is None or first.shape[0] != first.shape[1]:
        raise FileError(f"{name} is {_size(first)}, but must be a square matrix.")
    for other_name, other in others:
        if other is not None and other.shape != first.shape:
            raise FileError(
                f"{other_name} is {_size(other)}, but {name} is {_size(first)}. {_ASSIGN}"
            )


def _ports(workspace: _Workspace, B: Any, C: Any, states: int) -> tuple[Any, Any]:
    """B and C. A missing C is Bᵀ, as in the benchmark collections, and a vector may lie any way."""
    if B is None:
        raise FileError(
            f"it holds {listed(workspace.variables)}, but no input matrix B. Save one, or "
            "assign it, as in select='B=Bu'."
        )
    B = B.T if B.shape == (1, states) != B.T.shape else B
    if C is None:
        # Of square matrices, which are mostly Gramians or weights, only those named C… count.
        names = workspace.unused(
            lambda shape: states in shape and len(set(shape)) == len(shape) == 2
        )
        names += workspace.unused((states, states).__eq__, re.compile(r"(?i)c.*|.*out.*"))
        names += [
            name
            for name in "C"
            if name in workspace.variables
            and name not in workspace.used
            and workspace.variables[name].kind != "array"
        ]
        workspace.doubt("C", names, "B transposed for the output matrix C")
        C = B.T
    if B.shape[0] != states:
        raise FileError(
            f"B is {_size(B)}, but needs a row for each of the {states} states. {_ASSIGN}"
        )
    if C.shape[1] != states:
        raise FileError(
            f"C is {_size(C)}, but needs a column for each of the {states} states. {_ASSIGN}"
        )
    limits.check_channels(C.shape[0], B.shape[1], "the model")
    for name, matrix in ("B", B), ("C", C):  # both are made dense to evaluate the model
        limits.check_bytes(8 * matrix.shape[0] * matrix.shape[1], f"{name}, made dense,")
    return B, C


def _feedthrough(workspace: _Workspace, D: Any, size: Shape) -> RealArray:
    outputs, inputs = size
    if D is None:
        names = workspace.unused(lambda shape: shape in (size, size[::-1]), _LIKE_FEEDTHROUGH)
        workspace.doubt("D", workspace.nonzero(names), "D = 0")
    if D is None or (D.shape == (1, 1) and D.sum() == 0):  # MATLAB's shorthand for zeros
        return np.zeros(size)
    if D.shape != size and (inputs != 1 or D.shape != (1, outputs)):
        raise FileError(
            f"D is {_size(D)}, but C and B make the model {outputs} x {inputs}. {_ASSIGN}"
        )
    return _dense(D).reshape(size)


def _dense(matrix: Any) -> RealArray:
    return matrix.toarray() if scipy.sparse.issparse(matrix) else matrix


def _size(matrix: Any) -> str:
    return "empty" if matrix is None else "{} x {}".format(*matrix.shape)
