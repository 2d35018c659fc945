"""A realization whose A has diagonal blocks as small as rounding allows."""

from functools import reduce

import numpy as np

from mor_fit.lti.minimal import additive_parts
from mor_fit.lti.scaling import coupled_groups
from mor_fit.lti.schur import diagonal_poles, schur_form
from mor_fit.lti.state_space import Realization, Resolvent

# Poles this close, relative to their size, stay in one block. Each is tried in turn: rounding
# scatters a pole of multiplicity k by about eps**(1/k).
_CLUSTER_WIDTHS = (1e-6, 1e-3, 1e-1, 0.5)
# The relative change in the response that parting the blocks may cause.
_MOST_CHANGE = 1e-9
# Below this share of its median gain a response is compared absolutely. Modes cancel there.
_GAIN_FLOOR = 1e-4
# The response is compared at these multiples of each pole's frequency: below, beside and above it.
_TEST_MULTIPLES = (0.1, 1.01, 10)


def block_diagonal(system: Realization) -> Realization:
    """The same continuous system with a block for each real pole or pair of poles.

    Poles share a quasi-triangular block where parting them would change the response, as it does
    for a repeated one. At worst the result is the Schur form.
    """
    schur = schur_form(system)
    if not np.triu(schur.A * (schur.A.T == 0), 1).any():  # only pairs are coupled
        return schur
    poles = diagonal_poles(schur.A)
    poles = poles.real + 1j * np.abs(poles.imag)  # so that a pair is never parted
    sizes = np.abs(poles)
    points = 1j * np.outer(np.unique(sizes[sizes > 0]), _TEST_MULTIPLES).ravel()
    if not points.size:  # integrators only
        return schur
    expected = Resolvent(schur)(points)
    finite = np.isfinite(expected).all(axis=(1, 2))
    points, expected = points[finite], expected[finite]
    allowed = _MOST_CHANGE * (np.abs(expected) + _GAIN_FLOOR * np.median(np.abs(expected), axis=0))
    for width in _CLUSTER_WIDTHS:
        close = np.abs(poles - poles[:, None]) <= width * np.maximum.outer(sizes, sizes)
        with np.errstate(all="ignore"):
            parts = additive_parts(schur, poles, coupled_groups(close, "weak"))
            parted = reduce(Realization.plus, (part for part, _ in parts))
        if all(np.isfinite(matrix).all() for matrix in parted) and np.all(
            np.abs(Resolvent(parted)(points) - expected) <= allowed
        ):
            return parted.scaled()
    return schur
