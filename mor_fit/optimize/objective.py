"""What a model is to match, under which constraints, and how its error is measured."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from mor_fit.common.arrays import Array, ComplexArray, RealArray, largest_gain, pooled, thinned_rows
from mor_fit.lti.state_space import Realization, Resolvent
from mor_fit.optimize.constraints import Constraint, Pin, Structure, TwoPins, pinned

ROUNDING = 1e-12  # a relative error that no further state can be expected to lower
EXACT = 1e-9  # with this relative error a model reproduces its source, as far as fits can tell
# A fitted pole stays off the axis by this share of its frequency, which rounding cannot undo.
_LEAST_DAMPING = 1e-13
# A pole this far above the samples acts on them as a polynomial term. Further out, cancellation
# would lose more digits than the better polynomial gains.
FARTHEST_POLE = 1e7
_SCALING_SWEEPS = 30  # a start for the optimiser needs its weights only roughly


@dataclass(frozen=True)
class Weighting:
    """W(E) = entries ∘ (left (lags ∘ E) right) at each of N samples.

    `entries` is (N, 1, 1) where all entries count alike, else (N, p, m). `left` and `right` are
    stacks of matrices; both are there or neither. `lags` put back a delay that was taken out of the
    samples. They have size 1, but they change a matrix's singular values.
    """

    entries: RealArray
    left: ComplexArray | None = None
    right: ComplexArray | None = None
    lags: ComplexArray | None = None

    @classmethod
    def uniform(cls, samples: int) -> "Weighting":
        return cls(np.ones((samples, 1, 1)))

    @property
    def mixes_channels(self) -> bool:
        return self.left is not None

    @property
    def is_uniform(self) -> bool:
        plain = not self.mixes_channels and self.lags is None
        return plain and bool(np.all(self.entries == self.entries.flat[0]))

    def __call__(self, values: ComplexArray) -> ComplexArray:
        values = values if self.lags is None else self.lags * values
        if self.left is not None and self.right is not None:
            values = self.left @ values @ self.right
        return self.entries * values

    def adjoint(self, values: ComplexArray) -> ComplexArray:
        values = self.entries * values
        if self.left is not None and self.right is not None:
            values = self.left.conj().mT @ values @ self.right.conj().mT
        return values if self.lags is None else self.lags.conj() * values

    def __getitem__(self, rows: Array | slice) -> "Weighting":
        others = (None if a is None else a[rows] for a in (self.left, self.right, self.lags))
        return Weighting(self.entries[rows], *others)

    def times(self, factors: RealArray) -> "Weighting":
        """This weighting with each sample's weight multiplied by a number."""
        return replace(self, entries=self.entries * factors[:, None, None])

    def envelope(self) -> RealArray:
        """The weight that an error in one entry alone gets: (N, p, m), or (N, 1, 1)."""
        if self.left is None or self.right is None:
            return self.entries
        squares = np.broadcast_to(
            self.entries**2, (len(self.left), self.left.shape[1], self.right.shape[2])
        )
        return np.sqrt(np.abs(self.left.mT) ** 2 @ squares @ np.abs(self.right.mT) ** 2)

    def sides(self, values: ComplexArray) -> tuple[Array, Array]:
        """Stacks L and R for which L E R stands in for W(E), where E is like `values`.

        Weights on entries become diagonal scalings that give each row and each column of `values`
        its weighted energy. So the large weight of a weak entry is not spread to its neighbours.
        """
        _, p, m = values.shape
        left = np.eye(p)[None] if self.left is None else self.left
        right = np.eye(m)[None] if self.right is None else self.right
        rows, columns = self.entries[:, :1, :1], np.ones((1, 1, 1))
        if self.entries[0].size > 1:
            sizes = np.abs(left @ values @ right)
            sizes = (sizes + ROUNDING * sizes.max(axis=0) + np.finfo(float).tiny ** 0.25) ** 2
            energies = self.entries**2 * sizes
            for _ in range(_SCALING_SWEEPS):  # of Sinkhorn's iteration
                rows = _root_ratio(energies, sizes * columns**2, axis=2)
                columns = _root_ratio(energies, sizes * rows**2, axis=1)
        # The Gramians sum over samples, so both sides must carry each sample's weight alike.
        even = np.sqrt(_root_ratio(columns**2, rows**2, axis=(1, 2)))
        return rows * even * left, right * columns / np.where(even > 0, even, np.inf)


def _root_ratio(above: RealArray, below: RealArray, axis: int | tuple[int, int]) -> RealArray:
    above, below = above.mean(axis, keepdims=True), below.mean(axis, keepdims=True)
    return np.sqrt(above / np.where(below > 0, below, np.inf))


@dataclass(frozen=True)
class Objective:
    """Samples on the imaginary axis, the norm of the error to make small, and the constraints.

    `points` ascend and may include 0 and infinity. The misfit is the model's response less
    `values`, and the `residual` is the weighted misfit. The error is the residual's largest
    singular value if `peak`, else the root of its squared Frobenius norms summed with `shares`.
    `baseline` is a constant that does not count towards the samples' own size.

    An error that is not linear in the model, such as a closed loop's, is a subclass with its own
    `residual` and `derivative`.
    """

    points: ComplexArray
    values: ComplexArray
    weighting: Weighting
    shares: RealArray
    peak: bool
    pins: tuple[Pin, ...] = ()
    baseline: RealArray | float = 0.0
    stable: bool = True
    constraints: tuple[Constraint, ...] = ()
    structure: Structure | None = None

    def residual(self, misfit: ComplexArray) -> ComplexArray:
        """The matrices whose norm is the error."""
        return self.weighting(misfit)

    def derivative(self, misfit: ComplexArray) -> Weighting:
        """The linear map from a small change in the response to the change in `residual`."""
        return self.weighting

    @property
    def factors(self) -> tuple["Objective", ...]:
        """The objectives of whose errors this one's is the geometric mean."""
        return (self,)

    def allows_step(self, before: ComplexArray, after: ComplexArray) -> bool:
        """Whether a descent may go from one misfit to another that has a lower error."""
        return True

    def admitted(self, systems: list[Realization]) -> list[Realization]:
        """Those of these starts that are worth optimising. There is always one."""
        return systems

    def allowed_poles(self, poles: ComplexArray) -> ComplexArray:
        """The nearest poles that a model may have: off the axis, not too far, stable if need be.

        An unstable pole is mirrored. That keeps its effect on the magnitude, so that fitting the
        residues again regains most of the accuracy.
        """
        low, high = self.span
        poles = poles / np.maximum(1, np.abs(poles) / (FARTHEST_POLE * high))
        depth = np.maximum(np.abs(poles.real), _LEAST_DAMPING * np.maximum(np.abs(poles), low))
        return np.where(self.stable | (poles.real <= 0), -depth, depth) + 1j * poles.imag

    @property
    def all_constraints(self) -> tuple[Constraint, ...]:
        """Every condition but the first pin, which D meets by itself."""
        return (TwoPins(self.pins), *self.constraints) if len(self.pins) > 1 else self.constraints

    def constrained(self, system: Realization) -> Realization:
        """The nearby system with the same poles that meets the pins and the constraints."""
        system = pinned(system, self.pins[:1])
        for constraint in self.all_constraints:
            system = constraint.enforce(system)
        return system

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, rows: Array | slice) -> Self:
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
    def span(self) -> tuple[float, float]:
        """The lowest and highest frequencies that are positive and finite."""
        inner = self.frequencies[(self.frequencies > 0) & np.isfinite(self.frequencies)]
        return (float(inner[0]), float(inner[-1])) if inner.size else (1.0, 1.0)

    @cached_property
    def is_plain(self) -> bool:
        """Whether the whole axis counts, and evenly, as it does in the Hankel singular values."""
        return self.covers_axis and self.weighting.is_uniform

    @property
    def covers_axis(self) -> bool:
        return bool(self.frequencies[0] == 0 and np.isinf(self.frequencies[-1]))

    @cached_property
    def size(self) -> float:
        """The norm of the weighted samples themselves."""
        return self.norm(self.weighting(self.values - self.baseline))

    @cached_property
    def root_shares(self) -> RealArray:
        """Each sample's factor in a least-squares stand-in for the norm."""
        return np.ones(len(self)) if self.peak else np.sqrt(self.shares)

    @cached_property
    def fit_weights(self) -> RealArray:
        """Entrywise weights of that stand-in: (N, p, m), or (N, 1, 1)."""
        return self.weighting.envelope() * self.root_shares[:, None, None]

    def error_of(self, misfit: ComplexArray) -> float:
        return self.norm(self.residual(misfit))

    def relative(self, error: float) -> float:
        """`error` over the samples' own size."""
        return error / self.size if self.size else np.inf if error else 0.0

    def errors_by_sample(self, misfit: ComplexArray) -> RealArray:
        return largest_gain(self.residual(misfit))

    def norm(self, weighted: ComplexArray) -> float:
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
            return self.error_of(self.misfit(system))

    def as_squares(self) -> Self:
        """The same samples under the least-squares stand-in for the norm."""
        return replace(self, peak=False, shares=self.root_shares**2)

    def with_zeros(self, points: ComplexArray, weights: RealArray) -> "Objective":
        """These samples and further ones of zero, which have an average share and these weights."""
        shape, count = self.values.shape[1:], len(points)
        # Weights that mix channels are replaced by their effect on each entry alone.
        entries = np.broadcast_to(self.weighting.envelope(), self.values.shape)
        joined = replace(
            self,
            points=np.append(self.points, points),
            values=np.concatenate([self.values, np.zeros((count, *shape))]),
            weighting=Weighting(np.concatenate([entries, weights])),
            shares=np.append(self.shares, np.full(count, self.shares.mean())),
        )
        return joined[np.argsort(joined.frequencies)]

    def thinned(self, most: int) -> Self:
        """About `most` samples that stand for all: half evenly, half where the response moves."""
        if len(self) <= most:
            return self
        moves = np.sqrt(squared_sizes(self.weighting[1:](np.diff(self.values, axis=0))))
        rows = thinned_rows(moves, most)
        return replace(self[rows], shares=pooled(self.shares, rows))


class RobustObjective(Objective):
    """Least squares in which a weighted error far above 1 counts by its size, not its square.

    This is a smooth form of Huber's loss. With weights of one over the noise, a stretch of bad
    samples hardly bends the model. A loss with flatter tails would give up on true resonances too.
    """

    def residual(self, misfit: ComplexArray) -> ComplexArray:
        weighted = self.weighting(misfit)
        return weighted * _shrinkage(weighted)[0]

    def derivative(self, misfit: ComplexArray) -> Weighting:
        """Exact along the residual itself, which is all that the gradient needs."""
        shrinkage, slope = _shrinkage(self.weighting(misfit))
        return replace(self.weighting, entries=self.weighting.entries * slope / shrinkage)


def _shrinkage(weighted: ComplexArray) -> tuple[RealArray, RealArray]:
    """√(ρ(u) / u) and ρ′(u), for ρ(u) = 2 √(1 + u) − 2 and u = |weighted|²."""
    root = np.sqrt(1 + weighted.real**2 + weighted.imag**2)
    return np.sqrt(2 / (root + 1)), 1 / root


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
