"""Two plants compared frequency by frequency, in the chordal metric.

The notation is that of G. Vinnicombe, *Uncertainty and Feedback*, 2001: P is the plant, Pr the
reduced model and K the controller.
"""

from typing import NamedTuple

import numpy as np

from mor_fit.arrays import Array, ComplexArray, RealArray
from mor_fit.gains import largest_gain
from mor_fit.loop.margin import ReducedLoop

_WORST_CONDITION = 1e8


class Profile(NamedTuple):
    """Each field has one entry a frequency, by rising `omega`."""

    omega: RealArray
    error: ComplexArray  # P − Pr
    chordal: ComplexArray  # (I + Pr Pr*)^(−1/2) (P − Pr) (I + P* P)^(−1/2)
    distance: RealArray  # its largest singular value
    margin: RealArray
    phase: RealArray  # of det(I + Pr* P)
    excess: RealArray  # log of √(det(I + P* P) / det(I + Pr* Pr)); its slope counts extra poles
    loop_change: ComplexArray  # det(I + K P) / det(I + K Pr)
    condition: RealArray  # by how much rounding in P or Pr grows in `distance`

    @classmethod
    def of(
        cls, omega: RealArray, plant: ComplexArray, model: ComplexArray, loop: ReducedLoop
    ) -> "Profile":
        """From responses shaped (N, p, m). A frequency that is a pole of either is left out."""
        finite = np.isfinite(plant).all(axis=(1, 2)) & np.isfinite(model).all(axis=(1, 2))
        omega, error = omega[finite], plant[finite] - model[finite]
        full, reduced = _Graph.of(plant[finite]), _Graph.of(model[finite])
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
            full.size - reduced.size,
            loop_change,
            np.maximum(full.condition, reduced.condition),
        )

    def selected(self, rows: Array) -> "Profile":
        """The profile at some of its frequencies."""
        return Profile(*(field[rows] for field in self))

    def merged(self, other: "Profile") -> "Profile":
        """The profile at the frequencies of both."""
        both = Profile(*map(np.concatenate, zip(self, other, strict=True)))
        return both.selected(np.unique(both.omega, return_index=True)[1])

    def trusted(self) -> "Profile":
        """Without the frequencies so near a pole that it drowns the other directions in rounding.

        The distance is smooth across such a pole, so the neighbours speak for them.
        """
        if self.omega.size == 0:
            return self
        usual = np.quantile(self.condition, 0.25)
        return self.selected(self.condition <= max(_WORST_CONDITION, 1e3 * usual))


class _Graph(NamedTuple):
    """[image; right] has orthonormal columns that span [P; I]."""

    image: ComplexArray  # P (I + P* P)^(−1/2)
    right: ComplexArray  # (I + P* P)^(−1/2)
    left: ComplexArray  # (I + P P*)^(−1/2)
    size: RealArray  # log of √det(I + P* P)
    condition: RealArray

    @classmethod
    def of(cls, values: ComplexArray) -> "_Graph":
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
