"""The three parts of the ν-gap test: stability margin, chordal distance and winding number.

The notation is that of G. Vinnicombe, *Uncertainty and Feedback*, 2001: P is the plant, Pr the
reduced model and K the controller.
"""

import copy
from typing import NamedTuple

import numpy as np
import scipy.linalg

from mor_fit.common.arrays import Array, ComplexArray, RealArray, largest_gain
from mor_fit.loop import stability
from mor_fit.loop.systems import System
from mor_fit.lti import peaks
from mor_fit.lti.feedback import close_loop, closed_loop_poles
from mor_fit.lti.state_space import Realization, Resolvent
from mor_fit.lti.timebase import Timebase
from mor_fit.sources.factored import FactoredResponse

# The relative accuracy of the margin, and of the distance to a dense plant. Half of a float's
# digits can be had even for a stiff loop, and no verdict hangs on more.
ACCURACY = 1e-8
# The same where three digits are all that is printed, or where each evaluation is costly.
COARSE_ACCURACY = 1e-4
# A loop gain that stays within about 10% of 1 is not counted as crossing over. The value is in
# terms of the real part of the sensitivity, which is 0.5 at a gain of 1.
_CROSSOVER_HYSTERESIS = 0.05
# Near a MIMO pole, rounding in the large direction hides the small ones. A frequency is dropped if
# fewer than 8 digits are left there, and also 3 fewer than at the plant's better frequencies.
_WORST_CONDITION = 1e8
_WORSE_THAN_USUAL = 1e3
# A phase step of over a quarter turn between two samples might have gone the other way round.
LARGEST_PHASE_STEP = np.pi / 2
# At an end of the axis the phase must be a multiple of π. This is halfway to being ambiguous.
_LARGEST_END_PHASE = np.pi / 4


def plant_factors(scales: RealArray, outputs: int) -> RealArray:
    """What scaling the signals multiplies each entry of P by. K is divided by the transpose."""
    return scales[:outputs, None] / scales[outputs:]


# The stability margin


class ReducedLoop:
    """T = [Pr; I] (I + K Pr)⁻¹ [K, I]. The stability margin at a frequency is 1 / σ̄(T) there.

    Attributes
    ----------
    stability : Stability
    improper : bool
        Whether K is improper, which makes T so.
    poles : array
        Of the closed loop, in rad/s.
    scales : array
        What each output of the plant, and then each input, is multiplied by. They are 1, except
        after `in_scales`.
    omega : array
        A grid over the whole axis, which includes the frequency of the least margin.
    margin : float
        The generalised stability margin: the least at any frequency, or 0 if not stable.
    """

    def __init__(self, model: System, controller: System) -> None:
        self.stability = stability.loop_stability(model, controller)
        self._parts = model.source, controller.source
        self._timebase, self._outputs = model.source.timebase, model.source.shape[0]
        self.improper, self._derivative_gains = controller.source.improper, controller.polynomial
        closed = stability.closed_loop(model.matrices, controller)
        # An ill-posed loop has no T. The identity stands in, so that the distance is still found.
        closed = closed or Realization.static(np.eye(sum(model.source.shape)))
        poles = closed_loop_poles(closed.A, discrete=self._timebase.discrete)
        self.poles = peaks.in_rad_per_s(poles, self._timebase)
        self._resolvent = Resolvent(closed)
        self._refined = FactoredResponse(self._resolvent)
        self._grid = peaks.whole_axis(self.poles, self._timebase)
        self._find_margins(np.ones(sum(model.source.shape)), ACCURACY)

    def in_scales(self, scales: RealArray) -> "ReducedLoop":
        """The same loop, with the user's signals multiplied by `scales`."""
        loop = copy.copy(self)
        loop._find_margins(scales, COARSE_ACCURACY)
        return loop

    @property
    def factors(self) -> RealArray:
        """What `scales` multiply each entry of the plant by, (p, m)."""
        return plant_factors(self.scales, self._outputs)

    def scaled(self, plant: Realization) -> Realization:
        """A plant or a model, taken from the user's units to `scales`."""
        outputs, inputs = np.split(self.scales, [self._outputs])
        A, B, C, D = plant
        return Realization(A, B / inputs, outputs[:, None] * C, D * self.factors)

    def _find_margins(self, scales: RealArray, accuracy: float) -> None:
        self.scales, self.omega = scales, self._grid
        if self.stability.stable:
            self.omega, _ = peaks.polished(self._finite_gain, self.omega, accuracy)
        self._margins = self.at(self.omega)[0]
        self.margin = float(self._margins.min()) if self.stability.stable else 0.0

    def at(self, omega: RealArray) -> tuple[RealArray, ComplexArray]:
        """The margin at `omega`, whether or not the loop is stable, and (I + K Pr)⁻¹ K there."""
        closed = self.response(omega)
        margins = np.nan_to_num(1 / largest_gain(closed))
        return margins, closed[:, self._outputs :, : self._outputs].copy()

    def is_bounded(self, omega: RealArray) -> Array:
        """False at infinite frequency if K is improper. The margin tends to 0 there."""
        return np.isfinite(omega) | (not self.improper)

    def least_margins(self, omega: RealArray, margins: RealArray) -> RealArray:
        """The least margin below, between and above the N frequencies `omega`: N + 1 values.

        With an improper K the margin falls as 1 / |K| for ever. The distance is assumed to fall as
        fast above `omega`, as it must for a proper loop gain, so that fall is taken out there.
        """
        padded = np.pad(margins, 1, mode="edge")
        least = np.minimum(padded[:-1], padded[1:])
        rows = self.is_bounded(self.omega)
        own, rise = self.omega[rows], 1.0
        if self.improper:
            rise = np.maximum(1, own / omega[-1]) ** len(self._derivative_gains)
        np.minimum.at(least, np.searchsorted(omega, own), self._margins[rows] * rise)
        return least

    def crosses_over(self, low: float, high: float) -> bool:
        """Whether an eigenvalue of the loop gain K Pr passes through size 1 in this range."""
        omega = np.union1d(self.omega[(self.omega > low) & (self.omega < high)], [low, high])
        sensitivity = self.response(omega)[:, self._outputs :, self._outputs :]
        sensitivity = sensitivity[np.isfinite(sensitivity).all(axis=(1, 2))]  # not at a pole
        # |λ| > 1 exactly where the real part of 1 / (1 + λ) is under a half.
        parts = np.linalg.eigvals(sensitivity).real
        surely, perhaps = (np.sum(parts < 0.5 + k * _CROSSOVER_HYSTERESIS, axis=1) for k in (-1, 1))
        return bool(surely.max(initial=0) > perhaps.min(initial=parts.shape[1]))

    def _finite_gain(self, omega: RealArray) -> RealArray:
        return np.nan_to_num(largest_gain(self.response(omega)), posinf=0)

    def response(self, omega: RealArray) -> ComplexArray:
        """T, refined where the sum over its modes is inaccurate, as in a stiff loop."""
        points, p = self._timebase.points(omega), self._outputs
        values, finite = self._resolvent(points), np.flatnonzero(np.isfinite(omega))
        similarity = self.scales[:, None] / self.scales
        errors = (similarity * self._resolvent.rounding(points[finite])).max(axis=(1, 2))
        rows = finite[errors > ACCURACY * (similarity * np.abs(values[finite])).max(axis=(1, 2))]
        if rows.size:
            values[rows] = self._refined(points[rows])
        for power, gain in enumerate(self._derivative_gains, 1):
            terms = points[finite, None, None] ** power * gain
            values[finite, :, :p] += values[finite, :, p:] @ terms
        # A stable loop has no pole on the axis, but a very stiff one can seem to.
        lost = finite[~np.isfinite(values[finite]).all(axis=(1, 2))]
        if lost.size and self.stability.stable:
            values[lost] = _closed(*(part.evaluate(omega[lost]) for part in self._parts))
        with np.errstate(invalid="ignore"):  # at a pole
            values *= similarity
        values[~self.is_bounded(omega), :, :p] = np.inf
        return values


def _closed(plant: ComplexArray, controller: ComplexArray) -> ComplexArray:
    """T from the responses of P and K, and NaN where either is not finite."""
    identity = np.broadcast_to(np.eye(plant.shape[2]), (len(plant), *[plant.shape[2]] * 2))
    with np.errstate(all="ignore"):
        inputs = np.linalg.solve(identity + controller @ plant, np.block([controller, identity]))
        return np.concatenate([plant @ inputs, inputs], axis=1)


def margin_of(plant: ComplexArray, controller: ComplexArray) -> RealArray:
    """The stability margin from the responses of P and K, which must be finite."""
    P, K = Graph.of(plant), Graph.of(controller)
    return np.linalg.svd(K.left @ P.right + K.image @ P.image)[1][:, -1]


# The chordal distance


def chordal_distance(one: ComplexArray, other: ComplexArray) -> RealArray:
    """Between two finite responses shaped (N, p, m)."""
    return largest_gain(Graph.of(other).left @ (one - other) @ Graph.of(one).right)


class Comparison(NamedTuple):
    """The plant beside the reduced model. Each field has one entry a frequency, in rising order.

    All are in the scales of the loop that it was made with.
    """

    omega: RealArray
    error: ComplexArray  # P − Pr
    chordal: ComplexArray  # (I + Pr Pr*)^(−1/2) (P − Pr) (I + P* P)^(−1/2)
    distance: RealArray  # its largest singular value
    margin: RealArray
    phase: RealArray  # of det(I + Pr* P)
    log_gain_ratio: RealArray  # log √(det(I + P* P) / det(I + Pr* Pr))
    loop_change: ComplexArray  # det(I + K P) / det(I + K Pr)
    condition: RealArray  # by how much rounding in P or Pr grows in `distance`

    @classmethod
    def of(
        cls, omega: RealArray, plant: ComplexArray, model: ComplexArray, loop: ReducedLoop
    ) -> "Comparison":
        """From responses in the user's units, (N, p, m). A pole of either is left out."""
        finite = np.isfinite(plant).all(axis=(1, 2)) & np.isfinite(model).all(axis=(1, 2))
        finite &= loop.is_bounded(omega)
        omega, plant, model, factors = omega[finite], plant[finite], model[finite], loop.factors
        error = (plant - model) * factors
        full, reduced = Graph.of(plant * factors), Graph.of(model * factors)
        chordal = reduced.left @ error @ full.right
        overlap = reduced.right @ full.right + _adjoint(reduced.image) @ full.image
        margin, control_gain = loop.at(omega)
        with np.errstate(invalid="ignore", over="ignore"):
            loop_change = np.linalg.det(np.eye(error.shape[2]) + control_gain @ error)
        return cls(
            omega,
            error,
            chordal,
            np.minimum(largest_gain(chordal), 1),
            margin,
            np.angle(np.linalg.slogdet(overlap).sign),
            full.log_size - reduced.log_size,
            loop_change,
            np.maximum(full.condition, reduced.condition),
        )

    def selected(self, rows: Array) -> "Comparison":
        """The comparison at some of its frequencies."""
        return Comparison(*(field[rows] for field in self))

    def merged(self, other: "Comparison") -> "Comparison":
        """The comparison at the frequencies of both."""
        both = Comparison(*map(np.concatenate, zip(self, other, strict=True)))
        return both.selected(np.unique(both.omega, return_index=True)[1])

    def well_conditioned(self) -> "Comparison":
        """Without the frequencies that are so near a MIMO pole that the distance is rounding.

        The true distance is smooth across such a pole, so the neighbouring frequencies show it.
        """
        if self.omega.size == 0:
            return self
        usual = np.quantile(self.condition, 0.25)
        return self.selected(self.condition <= max(_WORST_CONDITION, _WORSE_THAN_USUAL * usual))


class Graph(NamedTuple):
    """The normalised graph of P: [image; right] has orthonormal columns that span [P; I]."""

    image: ComplexArray  # P (I + P* P)^(−1/2)
    right: ComplexArray  # (I + P* P)^(−1/2)
    left: ComplexArray  # (I + P P*)^(−1/2)
    log_size: RealArray  # log √det(I + P* P)
    condition: RealArray

    @classmethod
    def of(cls, values: ComplexArray) -> "Graph":
        # Through the SVD, since forming P* P would square the condition near a pole.
        U, gains, Vh = np.linalg.svd(values)
        count, lengths = gains.shape[1], np.hypot(1, gains)
        image = (U[:, :, :count] * (gains / lengths)[:, None]) @ Vh[:, :count]
        right, left = _shrunk(_adjoint(Vh), lengths), _shrunk(U, lengths)
        return cls(image, right, left, np.log(lengths).sum(axis=1), lengths[:, 0] / lengths[:, -1])


def _shrunk(basis: ComplexArray, lengths: RealArray) -> ComplexArray:
    """The Hermitian matrices that divide the leading columns of `basis` by `lengths`."""
    scaled = basis.copy()
    scaled[:, :, : lengths.shape[1]] /= lengths[:, None]
    return scaled @ _adjoint(basis)


def _adjoint(matrices: ComplexArray) -> ComplexArray:
    return matrices.conj().transpose(0, 2, 1)


# The winding-number condition. With Pr~(s) = Pr(−s)ᵀ, or Pr(1/z)ᵀ, it asks that det(I + Pr~ P) has
# no zero on the stability boundary, and as many beyond it as Pr has states.


def winding_from_matrices(
    plant: Realization, model: Realization, timebase: Timebase
) -> tuple[bool, ComplexArray]:
    """Whether the condition holds, and the zeros in rad/s, near which the distance varies fast.

    Neither system may have a hidden mode that is not stable.
    """
    plant, model = plant.scaled(), model.scaled()
    zeros = _discrete_zeros(plant, model) if timebase.discrete else _zeros(plant, model)
    if zeros is None:
        poles = np.concatenate([np.linalg.eigvals(system.A) for system in (plant, model)])
        return False, peaks.in_rad_per_s(poles, timebase)
    # The discrete pencil has one more zero, at z = ∞, for each input.
    wanted = model.order + timebase.discrete * plant.D.shape[1]
    holds = bool(np.sum(zeros.real > 0) == wanted)
    if timebase.discrete:
        zeros = zeros[zeros != 1]
        zeros = (1 + zeros) / (1 - zeros)
    return holds, peaks.in_rad_per_s(zeros, timebase)


def winding_with_improper_plant(
    plant: Realization, polynomial: RealArray, model: Realization, centre: float
) -> tuple[bool, ComplexArray]:
    """The same for the continuous `plant` + Σ `polynomial`[k − 1] sᵏ, mapped to the unit circle."""
    holds, logarithms = winding_from_matrices(
        stability.on_circle(plant, polynomial, centre),
        stability.on_circle(model, polynomial[:0], centre),
        stability.CIRCLE,
    )
    finite = np.abs(logarithms - 1j * np.pi) > stability.AT_INFINITY
    return holds, centre * np.tanh(logarithms[finite] / 2)


def _zeros(plant: Realization, model: Realization) -> ComplexArray | None:
    """The poles of the loop of P and Pr~; None if one is at infinity."""
    closed = close_loop(plant, Realization(-model.A.T, model.C.T, -model.B.T, model.D.T))
    return None if closed is None else closed_loop_poles(closed.A, discrete=False)


def _discrete_zeros(plant: Realization, model: Realization) -> ComplexArray | None:
    """The same, mapped to s = (z − 1) / (z + 1); None if one is at z = −1.

    Pr~ is improper if Pr has a pole at 0, so the loop is the pencil F − z E in (x, λ, u):
    z x = A x + B u,  λ = z (Arᵀ λ + Crᵀ y),  0 = u + Brᵀ λ + Drᵀ y,  with y = C x + D u.
    """
    (A, B, C, D), (Ar, Br, Cr, Dr) = plant, model
    n, r, m = len(A), len(Ar), D.shape[1]
    y = np.hstack([C, np.zeros((len(C), r)), D])
    F = scipy.linalg.block_diag(A, np.eye(r), np.eye(m))
    F[:n, n + r :] = B
    F[n + r :] += Dr.T @ y
    F[n + r :, n : n + r] = Br.T
    E = scipy.linalg.block_diag(np.eye(n), Ar.T, np.zeros((m, m)))
    E[n : n + r] += Cr.T @ y
    try:
        return closed_loop_poles(np.linalg.solve(F + E, F - E), discrete=False)
    except np.linalg.LinAlgError:
        return None


def phase_jumps(comparison: Comparison, largest: float = LARGEST_PHASE_STEP) -> Array:
    """The gaps across which the phase of det(I + Pr* P) turns too far to be followed."""
    return np.abs(np.diff(np.unwrap(comparison.phase))) > largest


def winding_from_response(
    comparison: Comparison, reaches: tuple[bool, bool], top: float
) -> int | None:
    """How many more unstable poles than the model the plant must have for the condition to hold.

    That is the turn of det(I + Pr* P) from 0 to the `top` of the axis, in half turns; None if an
    end is unclear. `reaches` says whether the comparison goes past all dynamics at each end.
    """
    phase, omega = np.unwrap(comparison.phase), comparison.omega
    first = _half_turns_at_end(comparison, phase, 0, exact=omega[0] == 0, reaches=reaches[0])
    last = _half_turns_at_end(comparison, phase, -1, exact=omega[-1] == top, reaches=reaches[1])
    return None if first is None or last is None else last - first


def _half_turns_at_end(
    comparison: Comparison, phase: Array, end: int, *, exact: bool, reaches: bool
) -> int | None:
    """The phase, in half turns, where the Nyquist contour meets the real axis."""
    angle = phase[end]
    if not (exact or reaches):
        # Beyond a band the plant is taken to follow the model, so the determinant is positive.
        turns = round(angle / (2 * np.pi))
        return 2 * turns if abs(angle - 2 * np.pi * turns) < LARGEST_PHASE_STEP else None
    if not exact:
        # A pole at the very end is passed on a quarter circle, on which sᵏ turns by k quarters.
        angle -= np.pi / 2 * _slope_at_end(comparison, end)
    half_turns = round(angle / np.pi)
    return half_turns if abs(angle - np.pi * half_turns) < _LARGEST_END_PHASE else None


def _slope_at_end(comparison: Comparison, end: int) -> int:
    """The k for which the plant's gain over the model's goes as ωᵏ in the last half decade."""
    omega, ratio = comparison.omega, comparison.log_gain_ratio
    rows = np.flatnonzero((omega > 0) & np.isfinite(omega))
    inner = rows[np.abs(np.abs(np.log10(omega[rows] / omega[end])) - 0.5).argmin()]
    run = np.log(omega[inner] / omega[end])
    return round((ratio[inner] - ratio[end]) / run) if run else 0
