"""Small systems and checks that the pipeline's tests share."""

import control
import numpy as np
import scipy.linalg

from benchmarks_slicot import measures

FOUR_METHODS = ("loewner", "vf", "rkfit", "block_aaa")
METHODS = (*FOUR_METHODS, "set_valued_aaa", "surrogate_aaa")

s = control.tf("s")


def random_system(states, outputs=1, inputs=1, *, seed=0, damping=(0.05, 0.7), feedthrough=False):
    """A stable, minimal system with modes between 0.3 and 30 rad/s, in a dense basis."""
    rng = np.random.default_rng(seed)
    rates = np.geomspace(0.3, 30, (states + 1) // 2) * rng.uniform(0.9, 1.1, (states + 1) // 2)
    blocks = []
    for rate in rates[: states // 2]:
        zeta = rng.uniform(*damping)
        blocks.append(rate * np.array([[-zeta, 1], [-1, -zeta]]))
    A = scipy.linalg.block_diag(*blocks, *([[-rates[-1]]] if states % 2 else []))
    Q = np.linalg.qr(rng.normal(size=(states, states)))[0]
    B, C = rng.normal(size=(states, inputs)), rng.normal(size=(outputs, states))
    return control.ss(Q @ A @ Q.T, B, C, feedthrough * rng.normal(size=(outputs, inputs)))


def sampled(system, omega, noise=0.0, seed=0):
    omega = np.asarray(omega, float)
    values = measures.response(system, omega).transpose(1, 2, 0)
    values = values + noise * np.random.default_rng(seed).normal(size=values.shape)
    return control.frd(values, omega, dt=system.dt)


def relative_error(full, reduced, band=None):
    return measures.peak_error(full, reduced, band) / measures.peak_gain(full, band)


def pointwise_error(full, reduced, omega):
    """The largest error relative to the response at the same frequency."""
    wanted = measures.response(full, omega)
    errors = np.linalg.norm(measures.response(reduced, omega) - wanted, axis=(1, 2))
    return np.max(errors / np.linalg.norm(wanted, axis=(1, 2)))


def assert_real_and_stable(result, order):
    system = result.system
    assert system.nstates == result.order == order
    assert all(M.dtype == np.float64 for M in (system.A, system.B, system.C, system.D))
    poles = np.linalg.eigvals(system.A)
    assert np.all(np.abs(poles) < 1 if system.dt else poles.real < 0)
    assert result.stable


def white(shape, seed=0):
    """Complex normal noise with a deviation of 1."""
    return np.random.default_rng(seed).normal(size=(*shape, 2)) @ [1, 1j] / np.sqrt(2)
