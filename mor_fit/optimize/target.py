"""What a model is to match, and how its error is measured."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mor_fit.common.arrays import Array, ComplexArray, RealArray, largest_gain
from mor_fit.lti.state_space import Realization, Resolvent
from mor_fit.optimize.weighting import Weighting

ROUNDING = 1e-12  # a relative error that no further state can be expected to lower


class Pin(NamedTuple):
    """A value that the model takes exactly, at a real point or at infinity."""

    point: float
    value: RealArray


@dataclass(frozen=True)
class Target:
    """Samples on the imaginary axis, with their weights and the norm to make small.

    `points` ascend and may include 0 and infinity. The error is the largest singular value of the
    weighted misfit if `peak`, else the root of its squared Frobenius norms summed with `shares`.
    `baseline` is a constant that does not count towards the samples' own size.
    """

    points: ComplexArray
    values: ComplexArray
    weighting: Weighting
    shares: RealArray
    peak: bool
    pins: tuple[Pin, ...] = ()
    baseline: RealArray | float = 0.0

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, rows: Array | slice) -> "Target":
        return replace(
            self,
            points=self.points[rows],
            values=self.values[rows],
            weighting=self.weighting[rows],
            shares=self.shares[rows],
        )

    @property
    def shape(self) -> tuple[int, int]:
        return self.values.shape[1], self.values.shape[2]

    @property
    def frequencies(self) -> RealArray:
        return self.points.imag

    @cached_property
    def reach(self) -> tuple[float, float]:
        """The lowest and highest frequencies that are positive and finite."""
        inner = self.frequencies[(self.frequencies > 0) & np.isfinite(self.frequencies)]
        return (float(inner[0]), float(inner[-1])) if inner.size else (1.0, 1.0)

    @cached_property
    def is_plain(self) -> bool:
        """Whether the whole axis counts, and evenly, as it does in the Hankel singular values."""
        whole = self.frequencies[0] == 0 and np.isinf(self.frequencies[-1])
        return bool(whole and self.weighting.is_uniform)

    @cached_property
    def size(self) -> float:
        """The norm of the weighted samples themselves."""
        return self.norm(self.values - self.baseline)

    @cached_property
    def root_shares(self) -> RealArray:
        """Each sample's factor in a least-squares stand-in for the norm."""
        return np.ones(len(self)) if self.peak else np.sqrt(self.shares)

    @cached_property
    def fit_weights(self) -> RealArray:
        """Entrywise weights of that stand-in: (N, p, m), or (N, 1, 1)."""
        return self.weighting.envelope() * self.root_shares[:, None, None]

    def norm(self, values: ComplexArray) -> float:
        weighted = self.weighting(values)
        if not np.isfinite(weighted).all():
            return np.inf
        if self.peak:
            return _peak_gain(weighted)
        return float(np.sqrt(self.shares @ squared_sizes(weighted)))

    def misfit(self, system: Realization) -> ComplexArray:
        return Resolvent(system)(self.points) - self.values

    def error(self, system: Realization) -> float:
        if not all(np.isfinite(matrix).all() for matrix in system):
            return np.inf
        with np.errstate(invalid="ignore", over="ignore"):
            return self.norm(self.misfit(system))

    def as_squares(self) -> "Target":
        """The same samples under the least-squares stand-in for the norm."""
        return replace(self, peak=False, shares=self.root_shares**2)

    def thinned(self, most: int) -> "Target":
        """About `most` samples that stand for all: half evenly, half where the response moves."""
        if len(self) <= most:
            return self
        moves = np.sqrt(squared_sizes(self.weighting[1:](np.diff(self.values, axis=0))))
        path = np.concatenate([[0], np.cumsum(moves + max(moves.mean(), np.finfo(float).tiny))])
        rows = np.unique(np.searchsorted(path, np.linspace(0, path[-1], most)))
        starts = np.concatenate([[0], (rows[:-1] + rows[1:]) // 2 + 1])
        return replace(self[rows], shares=np.add.reduceat(self.shares, starts))


def squared_sizes(values: ComplexArray) -> RealArray:
    """The squared Frobenius norm of each matrix in a stack."""
    flat = np.ascontiguousarray(values, complex).reshape(len(values), -1).view(float)
    return np.einsum("ij,ij->i", flat, flat)


def _peak_gain(values: ComplexArray) -> float:
    """The largest singular value in a stack, skipping what the Frobenius norm rules out."""
    sizes = squared_sizes(values)
    at_least = np.linalg.norm(values[sizes.argmax()], 2)
    return float(largest_gain(values[sizes >= at_least**2]).max(initial=at_least))


def stacked(values: ComplexArray) -> RealArray:
    """Real parts above imaginary parts, which makes a least-squares solution real."""
    return np.concatenate([values.real, values.imag])
