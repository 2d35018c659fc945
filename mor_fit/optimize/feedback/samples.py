"""A generalised plant's samples, the loop closed on them, and whether that loop is stable.

Stability is judged against a reference controller that is known to stabilise the plant. The ratio
of the two loops' characteristic functions, det(sI − A) det(I − K P₂₂) with the controller's A, has
none of the plant's poles. By the argument principle its phase tells whether the new loop is stable
too. That needs only samples, and holds with dead time.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mor_fit.common.arrays import Array, ComplexArray, RealArray, largest_gain, stack_product
from mor_fit.lti import peaks
from mor_fit.lti.feedback import inverses_and_log_determinants, log_steps
from mor_fit.optimize.feedback.controller import Controller

# The largest change in the ratio's logarithm across a gap. It is about the gap over the distance to
# the nearest closed-loop pole, so a peak is then missed by a few per cent at most.
_RESOLVED = 0.5
# Rounds of halving. A closed-loop pole that needs more has a damping ratio under about 1e-6.
_MOST_HALVINGS = 18
_MOST_NEW_SAMPLES = 4000  # in one refinement, which noise would otherwise prolong for ever
# A stable loop's ratio ends with the phase that it starts with. An unstable pole takes π from that,
# and a pole beyond the samples π / 2.
_PHASE_SLACK = 0.5
# The phase may rise by this much between two measured samples. More means a new closed-loop pole
# narrower than their gap. The data cannot vouch for it, and the search would hide peaks there.
_SHARPEST_TURN = np.pi / 3
_INSIDE = 30  # times within the ends of the samples, a real pole has turned the phase to within 2°
# The loop gain beside a kept pole may fall to this share of the reference's at no cost. Integral
# action that the norm does not ask for would otherwise be tuned away.
_KEPT_GAIN = 0.5
_DOMINANT = (
    10  # times the rest of the controller, and in loop gain: there a kept pole does the work
)


class PlantSamples(NamedTuple):
    """[z; y] = [[P₁₁, P₁₂], [P₂₁, P₂₂]] [w; u] at each frequency.

    Where the plant is unknown but for a bound on its gain, `gain_limit` is the largest loop gain
    allowed. Elsewhere it is infinite. If the plant is interpolated, `measured` marks its samples.
    """

    nu: RealArray
    P11: ComplexArray
    P12: ComplexArray
    P21: ComplexArray
    P22: ComplexArray
    gain_limit: RealArray
    measured: Array

    @classmethod
    def exact(cls, nu: RealArray, *blocks: ComplexArray) -> "PlantSamples":
        """Samples of a plant that is known at every frequency."""
        return cls._make([nu, *blocks, np.full(len(nu), np.inf), np.zeros(len(nu), bool)])


class LoopResponse:
    """One controller's closed loop at the samples, stable or not."""

    def __init__(self, plant: PlantSamples, controller: Controller) -> None:
        self.plant, self.controller = plant, controller
        self.K, self.basis = controller.responses(1j * plant.nu)
        difference = np.eye(self.K.shape[1]) - stack_product(self.K, plant.P22)
        self.sensitivity, self.log_determinant = inverses_and_log_determinants(difference)

    @cached_property
    def controls(self) -> ComplexArray:
        """From w to u."""
        return stack_product(stack_product(self.sensitivity, self.K), self.plant.P21)

    @cached_property
    def measurements(self) -> ComplexArray:
        """From w to y."""
        return self.plant.P21 + stack_product(self.plant.P22, self.controls)

    @cached_property
    def closed(self) -> ComplexArray:
        """From w to z."""
        return self.plant.P11 + stack_product(self.plant.P12, self.controls)

    def log_characteristic(self, span: tuple[float, float]) -> ComplexArray:
        """The characteristic function's logarithm, less that of a stable polynomial.

        The polynomial has a real root for each free pole, which keeps the phase slow at any order.
        The kept poles are left out, since all controllers share them.
        """
        poles, points = self.controller.free_poles, 1j * self.plant.nu[:, None]
        roots = np.clip(np.abs(poles), _INSIDE * span[0], span[1] / _INSIDE)
        return self.log_determinant + np.log(np.prod((points - poles) / (points + roots), axis=1))


@dataclass(frozen=True, eq=False)
class Grid:
    """Samples of the plant, how to get more, and the reference loop's values on them."""

    evaluate: Callable[[RealArray], PlantSamples]
    reference: Controller
    plant: PlantSamples
    log_reference: ComplexArray
    floors: RealArray  # under log |det(I − K P₂₂)|; finite beside the kept poles alone

    @classmethod
    def of(
        cls, evaluate: Callable[[RealArray], PlantSamples], reference: Controller, nu: RealArray
    ) -> "Grid":
        """`nu` must reach far beyond the reference loop's poles."""
        plant = evaluate(nu)
        loop, nu = LoopResponse(plant, reference), plant.nu
        rows, floors = _beside_kept_poles(loop), np.full(len(nu), -np.inf)
        floors[rows] = loop.log_determinant.real[rows] + np.log(_KEPT_GAIN)
        return cls(evaluate, reference, plant, loop.log_characteristic((nu[0], nu[-1])), floors)

    @property
    def span(self) -> tuple[float, float]:
        return self.plant.nu[0], self.plant.nu[-1]

    def resolving_reference(self) -> "Grid":
        """The grid with samples added at the reference loop's poles, where those are not known."""
        grid, most = self, len(self.plant.nu) + _MOST_NEW_SAMPLES
        for _ in range(_MOST_HALVINGS):
            finer = grid.halved(np.abs(log_steps(grid.log_reference)) > _RESOLVED)
            if finer is None or len(finer.plant.nu) > most:
                break
            grid = finer
        return grid

    def halved(self, gaps: Array) -> "Grid | None":
        """The grid with a sample in each of these gaps, or None if none can be added."""
        nu = peaks.halves(self.plant.nu, gaps)
        if not nu.size or not (new := self.evaluate(nu)).nu.size:
            return None
        rank = np.argsort(np.concatenate([self.plant.nu, new.nu]))

        def merged(old: Array, added: Array) -> Array:
            return np.concatenate([old, added])[rank]

        log_reference = LoopResponse(new, self.reference).log_characteristic(self.span)
        return Grid(
            self.evaluate,
            self.reference,
            PlantSamples(*map(merged, self.plant, new)),
            merged(self.log_reference, log_reference),
            merged(self.floors, np.full(len(new.nu), -np.inf)),
        )


class Loop(LoopResponse):
    """A closed loop on a grid."""

    def __init__(self, grid: Grid, controller: Controller) -> None:
        super().__init__(grid.plant, controller)
        self.grid = grid

    @cached_property
    def gains(self) -> RealArray:
        return largest_gain(self.closed)

    @cached_property
    def shortfalls(self) -> RealArray:
        """How far the loop gain beside each kept pole is under its floor, as a logarithm."""
        return (self.grid.floors - self.log_determinant.real)[np.isfinite(self.grid.floors)]

    def transposed(self) -> "Loop":
        """The loop whose response is this one's transpose. Only its steps are of use."""
        _, P11, P12, P21, P22, *_ = self.plant
        plant = self.plant._replace(P11=P11.mT, P12=P21.mT, P21=P12.mT, P22=P22.mT)
        return Loop(replace(self.grid, plant=plant), self.controller.transposed())

    def if_stable(self) -> "Loop | None":
        """This loop on a grid that resolves its poles, or None if it cannot be shown stable."""
        loop, most = self, len(self.plant.nu) + _MOST_NEW_SAMPLES
        for _ in range(_MOST_HALVINGS):
            grid = loop.grid
            steps = log_steps(loop.log_characteristic(grid.span) - grid.log_reference)
            if not np.isfinite(steps).all() or loop._exceeds_gain_limit():
                return None
            # A turn of under a quarter across a gap is not mistaken for one the other way.
            if abs(steps.imag.sum()) > _PHASE_SLACK and np.abs(steps).max() < np.pi / 2:
                return None
            if not (wide := np.abs(steps) > _RESOLVED).any():
                turns = np.diff(np.append(0, np.cumsum(steps.imag))[grid.plant.measured])
                return None if np.any(turns > _SHARPEST_TURN) else loop
            if len(grid.plant.nu) > most or (finer := grid.halved(wide)) is None:
                return None
            loop = Loop(finer, self.controller)
        return None

    def sharpened(self, tolerance: float) -> "Loop":
        """This loop with samples added until its highest peaks are found to `tolerance`."""
        loop = self
        for _ in range(_MOST_HALVINGS):
            if (finer := loop.grid.halved(peaks.beside_peaks(loop.gains, tolerance))) is None:
                break
            loop = Loop(finer, self.controller)
        return loop

    def _exceeds_gain_limit(self) -> bool:
        rows = np.flatnonzero(np.isfinite(self.plant.gain_limit))
        if not rows.size:
            return False
        gains = loop_gain_bound(self.K[rows], self.plant.P22[rows])
        return bool(np.any(gains > self.plant.gain_limit[rows]))


def _beside_kept_poles(loop: LoopResponse) -> Array:
    """For each kept pole, the nearest sample and the last one above it that the pole dominates.

    With the first alone, a very slow lag could stand in for integral gain.
    """
    nu, kept = loop.plant.nu, loop.controller.kept
    own = loop.basis[:, :, : kept.order] @ kept.B
    dominated = largest_gain(own) > _DOMINANT * largest_gain(loop.K - own)
    dominated &= loop.log_determinant.real > np.log(_DOMINANT)
    nearest = np.abs(nu[:, None] - np.abs(np.linalg.eigvals(kept.A).imag)).argmin(axis=0)
    last = [row + np.cumprod(dominated[row + 1 :]).sum() for row in nearest]
    return np.union1d(nearest, last).astype(int)


def loop_gain_bound(K: ComplexArray, P: ComplexArray) -> RealArray:
    """A bound on the eigenvalues of K P for any phases of the entries. It has no units."""
    sizes = np.abs(K) @ np.abs(P)
    return sizes[:, 0, 0] if sizes.shape[1] == 1 else np.abs(np.linalg.eigvals(sizes)).max(axis=1)
