"""A descriptor model as a standard state-space model plus a polynomial."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mor_fit.arrays import ComplexArray, RealArray
from mor_fit.rational.state_space import Realization, Resolvent
from mor_fit.sampling.factored import FactoredResponse
from mor_fit.sampling.pencil import Pencil, densified
from mor_fit.sampling.timebase import Timebase


@dataclass(frozen=True)
class StandardForm:
    """`proper` + Σ `polynomial`[k − 1] sᵏ, for k from 1."""

    proper: Realization
    polynomial: RealArray

    @classmethod
    def of(cls, proper: Realization) -> "StandardForm":
        return cls(proper, np.zeros((0, *proper.D.shape)))

    @property
    def improper(self) -> bool:
        return bool(self.polynomial.any())

    @cached_property
    def resolvent(self) -> Resolvent:
        return Resolvent(self.proper)

    @cached_property
    def _proper_response(self) -> FactoredResponse:
        return FactoredResponse(self.resolvent)

    def __call__(self, points: ComplexArray) -> ComplexArray:
        """The whole response at finite `points`, and NaN at a pole."""
        values = self._proper_response(points)
        for power, coefficient in enumerate(self.polynomial, 1):
            values += points[:, None, None] ** power * coefficient
        return values


def standard_form(pencil: Pencil, timebase: Timebase) -> StandardForm | None:
    A, B, C, E = map(densified, (pencil.A, pencil.B, pencil.C, pencil.E))
    if np.linalg.cond(E) > 1e10:
        return None
    return StandardForm.of(Realization(np.linalg.solve(E, A), np.linalg.solve(E, B), C, pencil.D))
