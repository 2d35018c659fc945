"""The local rational method: a response from a window of neighbouring DFT lines.

The DFTs of a finite record obey Y = G U + T + noise exactly. The transient T holds the initial
state and the leakage, and has the poles of G. So within a window

    Y = (N(x) U + M(x)) / D(x) + noise,

with polynomials of low degree in x, the distance from the window's centre. Each experiment has its
own M. With D = 1 this is the local polynomial method (Pintelon and Schoukens, System
Identification, 2012), and else that of McKelvey and Guérin (2012). Each window takes the degrees
that Akaike's criterion prefers.

Windows overlap, but the errors of neighbouring samples should be independent. So the fit only
supplies the transient and the shape of G, and the level comes from the lines of the window's core,
which belong to no other core.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mor_fit.common.arrays import Array, ComplexArray, RealArray

_ROUNDING = 1e-14  # of a line in the DFT of a signal whose deviation is 1
LEAST_FREEDOM = 3  # lines that a fit must leave over, to show the noise
_RIDGE = 1e-14  # on columns of norm 1: what the inputs leave open gets a huge variance, not NaN
_NEAREST_POLE = 1e-9  # the least |D| at a line, relative to its RMS, so that it can divide
_REWEIGHTINGS = 2  # passes that find D; the first weights the noise by D itself
# A core with under this share of an average line's input power leans on the window's fit instead.
_WEAK_CORE = 0.05


class Degrees(NamedTuple):
    """Those of N and M, and of D. Without `transient`, M is zero."""

    numerator: int
    poles: int
    transient: bool = True


class Windows(NamedTuple):
    """B windows of W lines from each of E experiments.

    `x`, `used` and `core` are (B, E, W). `U` and `Y` have their channels as a fourth axis, and are
    zero where a line is not `used`.
    """

    x: ComplexArray
    used: Array
    core: Array
    U: ComplexArray
    Y: ComplexArray

    @classmethod
    def at(cls, offsets: RealArray, used: Array, core: Array, U: Array, Y: Array) -> "Windows":
        """The windows whose lines lie at these angles from their centres."""
        # In this variable a rational function of z stays one of the same degree.
        x = np.expm1(-1j * offsets) * used
        x /= np.abs(x).max(axis=(1, 2), keepdims=True)
        return cls(x, used, core & used, U * used[..., None], Y * used[..., None])

    def take(self, rows: Array) -> "Windows":
        return Windows(*(array[rows] for array in self))


class Estimate(NamedTuple):
    """A response from m inputs to q outputs at N frequencies, for which Y = U @ gains.

    `gains` is (N, m, q). The errors of its entries (j, i) and (k, l) have the covariance
    spread[j, k] noise[i, l], where `noise` is the covariance of one line of the outputs.
    """

    gains: ComplexArray
    spread: ComplexArray
    noise: ComplexArray

    @property
    def variances(self) -> RealArray:
        """Of each entry of `gains`."""
        return diagonal(self.spread)[:, :, None] * diagonal(self.noise)[:, None, :]


class Findings(NamedTuple):
    """What else the fits show. The first three are (B, m), and the next three (B, q).

    Attributes
    ----------
    power
        Each input's mean power in the core, less what a transient could explain.
    clarity
        The largest ratio, over the outputs, of the fit's squared gain to its variance.
    overlap
        The factor by which the other inputs raise the variance of the gains from this one.
    size, change
        The energy in the core of G U, and of what is lost by taking G as constant.
    spike
        The largest squared residual in the core.
    smooth, smooth_spread
        The `gains` and `spread` of the whole window's fit, which has less noise than the core.
    """

    power: RealArray
    clarity: RealArray
    overlap: RealArray
    size: RealArray
    change: RealArray
    spike: RealArray
    smooth: ComplexArray
    smooth_spread: ComplexArray


def fit_windows(windows: Windows, choices: Sequence[Degrees]) -> tuple[Estimate, Findings]:
    """The response at the centre of each window. `choices` go from simple to flexible."""
    count, outputs = len(windows.x), windows.Y.shape[-1]
    lines = windows.used.sum(axis=(1, 2))
    best, chosen = np.full(count, np.inf), np.zeros(count, int)
    levels = np.ones((count, outputs))
    denominators = []
    for index, degrees in enumerate(choices):
        denominators.append(_denominator(windows, degrees, levels))
        regression = _Regression(windows, degrees, denominators[-1])
        squares = regression.residual_squares() + lines[:, None] * _ROUNDING**2
        freedom = lines - regression.unknowns - degrees.poles / outputs
        # A pole can move to wherever the noise is largest, so it is charged twice.
        unknowns = outputs * regression.unknowns + 2 * degrees.poles
        score = np.log(squares).sum(axis=1) + 2 * unknowns / np.maximum(freedom, 1)
        better = (score < best) & ((freedom >= LEAST_FREEDOM) | (index == 0))
        best[better], chosen[better], levels[better] = score[better], index, squares[better] ** 0.5

    parts, power = [], _power(windows, choices[-1])
    for index in np.unique(chosen):
        own = windows.take(chosen == index)
        denominator = denominators[index][chosen == index]
        regression = _Regression(own, choices[index], denominator)
        parts.append(_at_centre(own, regression, denominator, power[chosen == index]))
    return joined(parts, np.argsort(np.argsort(chosen, kind="stable")))


def joined(parts: Sequence[tuple[Estimate, Findings]], rows: Array) -> tuple[Estimate, Findings]:
    """These `rows` of the results of several batches of windows, put end to end."""
    estimates, findings = (
        [np.concatenate(arrays)[rows] for arrays in zip(*results, strict=True)]
        for results in zip(*parts, strict=True)
    )
    return Estimate(*estimates), Findings(*findings)


def noise_of_misses(gains: ComplexArray, noise: ComplexArray) -> ComplexArray:
    """The covariance of Y − U @ gains, from that of the noise in U and then Y."""
    count, _, outputs = gains.shape
    identity = np.broadcast_to(np.eye(outputs), (count, outputs, outputs))
    mixing = np.concatenate([-gains, identity], axis=1)
    return mixing.mT @ noise @ mixing.conj()


def diagonal(matrices: ComplexArray) -> RealArray:
    """The diagonals of a stack of Hermitian matrices."""
    return np.abs(np.diagonal(matrices, axis1=-2, axis2=-1))


def adjoint(matrices: ComplexArray) -> ComplexArray:
    return matrices.conj().mT


class _Regression:
    """The least-squares problem for N, once D is fixed and M is eliminated."""

    def __init__(self, windows: Windows, degrees: Degrees, denominator: ComplexArray) -> None:
        self._windows, self.degrees = windows, degrees
        self.weights = windows.used / _evaluated(denominator, windows.x)
        basis = _powers(windows.x, degrees.numerator) * self.weights[..., None]
        self._transients = np.linalg.qr(basis)[0] if degrees.transient else None
        columns = (windows.U[..., None] * basis[..., None, :]).reshape(*basis.shape[:3], -1)
        norms = np.sqrt(_energy(_stacked(columns)))
        self.scales = np.where(norms > 0, norms, 1)
        self.columns = columns / self.scales[:, None, None]
        self.unknowns = np.count_nonzero(norms, axis=1)
        if degrees.transient:
            self.unknowns += np.minimum(windows.used.sum(axis=2), basis.shape[-1]).sum(axis=1)

    def without_transients(self, columns: ComplexArray) -> ComplexArray:
        """What no transient explains of (B, E, W, k), with the experiments stacked."""
        if self._transients is not None:
            columns = columns - self._transients @ (adjoint(self._transients) @ columns)
        return _stacked(columns)

    def _matrix(self, *targets: ComplexArray) -> ComplexArray:
        """The columns, with the targets beside them and the ridge under them."""
        matrix = self.without_transients(np.concatenate([self.columns, *targets], axis=-1))
        ridge = _RIDGE * np.eye(self.columns.shape[-1], matrix.shape[-1])
        return np.concatenate([matrix, np.broadcast_to(ridge, (len(matrix), *ridge.shape))], axis=1)

    @cached_property
    def factors(self) -> tuple[ComplexArray, ComplexArray]:
        """Q and R of the columns, with the ridge under them. Q has only the lines' rows."""
        Q, R = np.linalg.qr(self._matrix())
        return Q[:, : self._windows.x[0].size], R

    def residual(self, targets: ComplexArray) -> ComplexArray:
        """What the fit leaves of (B, E, W, k), with the experiments stacked."""
        Q, targets = self.factors[0], self.without_transients(targets)
        return targets - Q @ (adjoint(Q) @ targets)

    def residual_squares(self) -> RealArray:
        """The energy of each output's residual. This is faster than forming Q."""
        count = self.columns.shape[-1]
        R = np.asarray(np.linalg.qr(self._matrix(self._windows.Y), mode="r"))
        return _energy(R[:, count:, count:])

    def freedoms(self) -> RealArray:
        """The share of each line's noise that stays in the residual: 1 less its leverage."""
        leverages = _energy(self.factors[0].mT)
        if self._transients is not None:
            leverages += _energy(_stacked(self._transients).mT)
        return np.maximum(1 - leverages, _ROUNDING)


def _denominator(windows: Windows, degrees: Degrees, levels: RealArray) -> ComplexArray:
    """The coefficients of the D that minimises |D Y − N U − M|, for outputs of this noise.

    D is scaled so that the noise adds the same to that residual whatever the poles are. Fixing one
    of its coefficients instead would let the noise bias them.
    """
    count = len(windows.x)
    coefficients = np.ones((count, 1), complex)
    for _ in range(_REWEIGHTINGS if degrees.poles else 0):
        regression = _Regression(windows, degrees, coefficients)
        powers = _powers(windows.x, degrees.poles) * regression.weights[..., None]
        noise = _stacked(powers) * np.sqrt(regression.freedoms())[..., None]
        scaling = np.linalg.inv(np.linalg.qr(noise, mode="r"))
        basis = powers @ scaling[:, None]
        targets = (windows.Y / levels[:, None, None])[..., None] * basis[..., None, :]
        rest = regression.residual(targets.reshape(*windows.x.shape, -1))
        triangle = np.linalg.qr(rest.reshape(count, -1, degrees.poles + 1), mode="r")
        coefficients = (scaling @ np.linalg.svd(triangle)[2][:, -1, :, None].conj())[..., 0]
        coefficients /= np.linalg.norm(coefficients, axis=1, keepdims=True)
    return coefficients


def _at_centre(
    windows: Windows, regression: _Regression, denominator: ComplexArray, power: RealArray
) -> tuple[Estimate, Findings]:
    """The fit's response at x = 0, corrected by the residuals in the core."""
    lines, (inputs, outputs) = windows.used.sum(axis=(1, 2)), (a.shape[-1] for a in windows[3:])
    Q, R = regression.factors
    inverse = np.linalg.inv(R)
    coefficients = inverse @ (adjoint(Q) @ regression.without_transients(windows.Y))
    misses = regression.residual(windows.Y)
    freedom = lines - regression.unknowns - regression.degrees.poles / outputs
    noise = misses.mT @ misses.conj() / np.maximum(freedom, 1)[:, None, None]
    noise += _ROUNDING**2 * np.eye(outputs)

    constants = slice(None, None, regression.degrees.numerator + 1)
    at_zero = _evaluated(denominator, np.zeros((len(Q), 1, 1)))
    factors = 1 / (regression.scales[:, constants, None] * at_zero)
    fitted, stencil = factors * coefficients[:, constants], factors * inverse[:, constants]
    fitted_spread = stencil @ adjoint(stencil)

    core = _stacked(windows.core[..., None])
    U = _stacked(windows.U)
    floor = _WEAK_CORE * _energy(U) / lines[:, None] + _ROUNDING**2
    information = adjoint(U * core) @ (U * core) + floor[:, None] * np.eye(inputs)
    corrector = (U * core) @ np.linalg.inv(information)
    corrector = regression.residual(corrector.reshape(windows.U.shape))
    gains = fitted + adjoint(corrector) @ misses
    estimate = Estimate(gains, fitted_spread + adjoint(corrector) @ corrector, noise)

    forced = _stacked(regression.columns) @ coefficients
    variances = Estimate(fitted, fitted_spread, noise).variances
    return estimate, Findings(
        power=power,
        clarity=np.max(np.abs(fitted) ** 2 / variances, axis=2),
        overlap=_overlap(R, inverse, inputs),
        size=_energy(forced * core),
        change=_energy((forced - U @ fitted) * core),
        spike=np.abs(misses * core).max(axis=1) ** 2,
        smooth=fitted,
        smooth_spread=fitted_spread,
    )


def _power(windows: Windows, degrees: Degrees) -> RealArray:
    """Each input's mean power in the core, without the leakage that is as smooth as a transient."""
    regression, core = _Regression(windows, degrees, np.ones((len(windows.x), 1))), windows.core
    rough = regression.without_transients(windows.U) * _stacked(core[..., None])
    return _energy(rough) / core.sum(axis=(1, 2))[:, None]


def _overlap(R: ComplexArray, inverse: ComplexArray, inputs: int) -> RealArray:
    """The variance of each input's constant term, over what it would be with no other input."""
    own = np.moveaxis(R.reshape(*R.shape[:2], inputs, -1), 2, 1)
    # As the last column, the constant term's diagonal entry is what the others leave of it.
    alone = np.asarray(np.linalg.qr(own[..., ::-1], mode="r"))[..., -1, -1]
    return _energy(inverse[:, :: own.shape[-1]].mT) * np.abs(alone) ** 2


def _powers(x: ComplexArray, degree: int) -> ComplexArray:
    return np.vander(x.ravel(), degree + 1, increasing=True).reshape(*x.shape, -1)


def _evaluated(denominator: ComplexArray, x: Array) -> ComplexArray:
    values = np.einsum("bewk,bk->bew", _powers(x, denominator.shape[1] - 1), denominator)
    return np.where(np.abs(values) > _NEAREST_POLE, values, _NEAREST_POLE)


def _stacked(columns: Array) -> Array:
    return columns.reshape(len(columns), -1, columns.shape[-1])


def _energy(columns: Array) -> RealArray:
    """The squared norm of each column of (B, rows, k)."""
    return np.asarray(np.vecdot(columns.mT, columns.mT).real)
