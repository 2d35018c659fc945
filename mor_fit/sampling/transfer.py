"""Transfer matrices as state-space models, without evaluating a polynomial."""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from mor_fit import limits
from mor_fit.arrays import Array, RealArray
from mor_fit.rational.state_space import Realization
from mor_fit.sampling.descriptor import real_values
from mor_fit.sampling.standard_form import StandardForm

Polynomials = Sequence[Sequence[Array]]
# For each input and each of its denominators, the numerators over it by output.
Fractions = dict[tuple[int, tuple[float, ...]], dict[int, RealArray]]


def transfer_form(
    numerators: Polynomials, denominators: Polynomials, argument: str
) -> StandardForm:
    """Companion forms, one for each denominator of each column (or row, if that is smaller)."""
    p, m = len(numerators), len(numerators[0])
    by_column: Fractions = {}
    by_row: Fractions = {}
    quotients = {}
    for i, j in np.ndindex(p, m):
        quotients[i, j], remainder, monic = _divided(numerators[i][j], denominators[i][j], argument)
        if remainder.any():
            by_column.setdefault((j, tuple(monic)), {})[i] = remainder
            by_row.setdefault((i, tuple(monic)), {})[j] = remainder
    polynomial = np.zeros((max(map(len, quotients.values())), p, m))
    for (i, j), quotient in quotients.items():
        polynomial[: len(quotient), i, j] = quotient[::-1]
    limits.check_dense_states(min(_states(by_column), _states(by_row)), argument)
    if _states(by_column) <= _states(by_row):
        proper = _companions(by_column, polynomial[0])
    else:
        proper = _companions(by_row, polynomial[0].T).transposed()
    return StandardForm(proper.scaled(), polynomial[1:])


def _divided(numerator: Array, denominator: Array, argument: str) -> tuple[RealArray, ...]:
    """The quotient, the remainder and the monic denominator, highest power first.

    `numpy.polydiv` will not do: it drops the remainder's leading terms if they are under 1e-8.
    """
    numerator = np.trim_zeros(real_values(np.asarray(numerator), f"{argument}'s numerator"), "f")
    denominator = real_values(np.asarray(denominator), f"{argument}'s denominator")
    denominator = np.trim_zeros(denominator, "f")
    if not denominator.size:
        raise ValueError(f"{argument} has a denominator that is zero.")
    while numerator.size and numerator[-1] == 0 == denominator[-1]:
        numerator, denominator = numerator[:-1], denominator[:-1]
    n = len(denominator) - 1
    with np.errstate(over="ignore", invalid="ignore"):
        monic = denominator / denominator[0]
        terms = np.pad(numerator, (max(0, n + 1 - len(numerator)), 0)) / denominator[0]
        split = len(terms) - n
        for k in range(split):
            terms[k + 1 : k + 1 + n] -= terms[k] * monic[1:]
    if not (np.isfinite(terms).all() and np.isfinite(monic).all()):
        raise ValueError(f"{argument}'s coefficients overflow. Give it as a control.StateSpace.")
    return terms[:split], terms[split:], monic


def _states(fractions: Fractions) -> int:
    return sum(len(monic) - 1 for _, monic in fractions)


def _companions(fractions: Fractions, D: RealArray) -> Realization:
    blocks = []
    for (column, monic), remainders in fractions.items():
        n = len(monic) - 1
        A, B, C = np.eye(n, k=-1), np.zeros((n, D.shape[1])), np.zeros((D.shape[0], n))
        A[0], B[0, column] = -np.array(monic[1:]), 1
        C[list(remainders)] = list(remainders.values())
        blocks.append(Realization(A, B, C, np.zeros_like(D)))
    return reduce(Realization.plus, blocks, Realization.static(D))
