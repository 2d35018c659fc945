"""The paper's examples, each as its samples."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.io

from benchmarks_slicot import data
from benchmarks_slicot.catalogue import load
from benchmarks_slicot.evaluation import state_space
from mor_fit.common.arrays import ComplexArray
from mor_fit.lti.state_space import Realization, Resolvent

NOISE = 1e-2


class Example(NamedTuple):
    """Samples on the imaginary axis, and the highest order to which the paper takes them."""

    title: str
    points: ComplexArray  # (N,)
    values: ComplexArray  # (N, p, m)
    highest_order: int


def toy_symmetric() -> Example:
    """A symmetric 2 × 2 rational function whose common denominator has degree 6."""
    return _toy("toy, symmetric", constant=-5)


def toy_nonsymmetric() -> Example:
    """The same with one denominator changed, so that the common one has degree 8."""
    return _toy("toy, non-symmetric", constant=5)


def overhead_line() -> Example:
    """B. Gustavsen's admittance matrices of a three-conductor overhead line."""
    contents = scipy.io.loadmat(data.fetch("measured/overhead_line.mat"))
    return Example("overhead line", contents["pts"].ravel(), np.stack(contents["FF"].ravel()), 50)


def cd_player() -> Example:
    """The swing arm of a CD player: 120 states, 2 × 2."""
    points = 1j * np.logspace(1, 5, 200)
    return Example("CD player", points, Resolvent(_matrices("CDplayer"))(points), 80)


def iss() -> Example:
    """The International Space Station's service module: 270 states, 3 × 3."""
    points = 1j * np.logspace(-1, 2, 400)
    return Example("ISS", points, Resolvent(_matrices("iss"))(points), 80)


def buckling() -> Example:
    """The non-constant part of the buckling plate's nonlinear eigenvalue problem."""
    z = 1j * np.logspace(-2, 1, 500)
    diagonal = z * (1 - 2 * z / np.tan(2 * z)) / (np.tan(z) - z)
    coupling = z * (2 * z - np.sin(2 * z)) / (np.sin(2 * z) * (np.tan(z) - z))
    values = np.array([[diagonal + 10, coupling], [coupling, diagonal + 4]])
    return Example("buckling", z, values.transpose(2, 0, 1), 30)


def noisy_scalar(rng: int = 0) -> Example:
    """(z − 1) / (z² + z + 2), with real normal noise."""
    z = 1j * np.logspace(-1, 1, 500)
    values = (z - 1) / (z**2 + z + 2) + np.random.default_rng(rng).normal(0, NOISE, len(z))
    return Example("noisy scalar", z, values[:, None, None], 5)


def noisy_iss(rng: int = 0, samples: int = 200) -> Example:
    """ISS with C = Bᵀ, and real normal noise on each entry.

    The paper's text says 400 samples, but its table comes from a script that takes 200.
    """
    points, system = 1j * np.logspace(-1, 2, samples), _matrices("iss")
    values = Resolvent(system._replace(C=system.B.T))(points)
    values += np.random.default_rng(rng).normal(0, NOISE, values.shape)
    return Example("noisy ISS", points, values, 80)


def _toy(title: str, constant: float) -> Example:
    z = 1j * np.logspace(0, 2, 100)
    values = [
        [2 / (z + 1), (3 - z) / (z**2 + z + constant)],
        [(3 - z) / (z**2 + z - 5), (2 + z**2) / (z**3 + 3 * z**2 - 1)],
    ]
    return Example(title, z, np.array(values).transpose(2, 0, 1), 20)


def _matrices(name: str) -> Realization:
    system = state_space(load(name))
    return Realization(system.A, system.B, system.C, system.D)


EXAMPLES: dict[str, Callable[[], Example]] = {
    "toy-symmetric": toy_symmetric,
    "toy-nonsymmetric": toy_nonsymmetric,
    "overhead-line": overhead_line,
    "cd-player": cd_player,
    "iss": iss,
    "buckling": buckling,
    "noisy-scalar": noisy_scalar,
    "noisy-iss": noisy_iss,
}
