"""The fitters, and functions whose poles and values are known."""

from typing import NamedTuple

import numpy as np
import pytest

from mor_fit import rational

MATRIX_FITTERS = [
    rational.block_aaa,
    rational.set_valued_aaa,
    rational.surrogate_aaa,
    rational.vector_fit,
    rational.rkfit,
    rational.loewner,
    rational.barycentric_fit,
]
AXIS = 1j * np.geomspace(0.1, 30, 120)
BETWEEN = 1j * np.geomspace(0.13, 27, 37)
POLES = np.array([-0.2 + 1j, -0.2 - 1j, -0.5 + 6j, -0.5 - 6j])


def each(*fitters):
    return pytest.mark.parametrize("fitter", fitters, ids=lambda fitter: fitter.__name__)


every_matrix_fitter = each(*MATRIX_FITTERS)
every_fitter = each(*MATRIX_FITTERS, rational.aaa)
complex_and_real = pytest.mark.parametrize("real", [False, True], ids=["complex", "real"])


class Fractions(NamedTuple):
    """Σ residuesₖ / (z − polesₖ) + constant."""

    poles: np.ndarray
    residues: np.ndarray
    constant: np.ndarray

    def __call__(self, z):
        return np.tensordot(1 / (z[:, None] - self.poles), self.residues, 1) + self.constant


def modes(shape=(), poles=POLES, seed=0):
    """A real system whose residues have rank one, given poles that alternate with conjugates."""
    rng, (p, m) = np.random.default_rng(seed), shape or (1, 1)
    c, b = (rng.standard_normal((len(poles) // 2, *s, 2)) @ [1, 1j] for s in [(p, 1), (1, m)])
    residues = np.stack([c @ b, (c @ b).conj()], axis=1).reshape(len(poles), *shape)
    return Fractions(poles, residues, rng.standard_normal(shape))


def delayed(z, shape=()):
    """A real function that is not rational."""
    lags = np.linspace(0.1, 0.3, int(np.prod(shape))).reshape(shape)
    return np.exp(-np.multiply.outer(z, lags)) * modes(shape)(z)


def noise(shape, size, seed=0):
    return size * (np.random.default_rng(seed).standard_normal((*shape, 2)) @ [1, 1j]) / np.sqrt(2)


def relative(found, expected):
    assert found.shape == expected.shape
    return np.linalg.norm(found - expected) / (np.linalg.norm(expected) or 1)


def distance(expected, found):
    """How far the worst of the expected points is from the nearest that was found."""
    return np.abs(np.subtract.outer(expected, found)).min(axis=1).max()
