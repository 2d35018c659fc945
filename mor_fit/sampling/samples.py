"""The one sample type used inside the package."""

from dataclasses import dataclass

from mor_fit.arrays import ComplexArray, RealArray


@dataclass(frozen=True)
class Samples:
    """A response, frequency first.

    `omega` is (N,) in rad/s, ascending, distinct and not negative. `values` is (N, p, m), finite.
    """

    omega: RealArray
    values: ComplexArray
