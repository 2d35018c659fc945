"""Models with known responses, and the plainest possible way to evaluate one."""

import numpy as np
import scipy.sparse

from mor_fit import Descriptor


def solved(model, points):
    """C (sE − A)⁻¹ B + D by one dense solve a point, shaped (N, p, m)."""
    A, B, C = (_dense(matrix) for matrix in (model.A, model.B, model.C))
    E = np.eye(len(A)) if getattr(model, "E", None) is None else _dense(model.E)
    return np.array([C @ np.linalg.solve(s * E - A, B) + model.D for s in points])


def _dense(matrix):
    return matrix.toarray() if scipy.sparse.issparse(matrix) else matrix


def second_difference(n, free=False):
    matrix = scipy.sparse.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(n, n)).tolil()
    if free:
        matrix[0, 0] = matrix[-1, -1] = -1
    return matrix.tocsc() * (n + 1) ** 2


def units(n, rows):
    columns = np.zeros((n, len(rows)))
    columns[rows, range(len(rows))] = 1
    return columns


def rod(n, inputs=(0,), outputs=(2,), free=False, **keywords):
    """Heat in a rod. Unless its ends are free, its poles run from π² to 4 (n + 1)²."""
    A = second_difference(n, free)
    return Descriptor(A, units(n, list(inputs)), units(n, list(outputs)).T, **keywords)


def rod_response(n, source, sensor, points):
    """The fixed rod's Green's function, in closed form."""
    first, last = sorted((source + 1, sensor + 1))
    theta = 2 * np.arcsinh(np.sqrt(np.asarray(points, complex)) / (2 * (n + 1)))

    def wave(k):
        return -np.expm1(-2 * k * theta)

    ratio = wave(first) * wave(n + 1 - last) / wave(n + 1)
    return np.exp((first - last) * theta) * ratio / (2 * np.sinh(theta) * (n + 1) ** 2)


# Worker processes import the module of a function that they are sent, and this one is light.
def lag(s):
    return 1 / (s + 1)


def failing(s):
    raise OSError("licence server down")


def rotation(n, rng):
    return np.linalg.qr(rng.standard_normal((n, n)))[0]
