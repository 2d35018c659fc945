"""Random loops, and the truth about them by python-control's route."""

import control
import numpy as np
import scipy.linalg


def lqg(model, weight=1.0, noise=1.0):
    """An observer-based controller for negative feedback."""
    A, B, C, D = model.A, model.B, model.C, model.D
    tiny = 1e-6 * np.eye(len(A))

    def gain(A, B, Q):
        R = np.eye(B.shape[1])
        if model.isdtime(strict=True):
            X = scipy.linalg.solve_discrete_are(A, B, Q, R)
            return np.linalg.solve(R + B.T @ X @ B, B.T @ X @ A)
        return B.T @ scipy.linalg.solve_continuous_are(A, B, Q, R)

    F, L = gain(A, B, weight * C.T @ C + tiny), gain(A.T, C.T, noise * B @ B.T + tiny).T
    return control.ss(A - B @ F - L @ C + L @ D @ F, L, F, 0, dt=model.dt)


def is_stable(plant, controller):
    poles = control.feedback(control.ss(plant), control.ss(controller)).poles()
    return bool(np.all(np.abs(poles) < 1 if plant.isdtime(strict=True) else poles.real < 0))


def unstable_poles(system):
    poles = system.poles()
    return int(np.sum((np.abs(poles) - 1 if system.isdtime(strict=True) else poles.real) > 1e-7))


def normalised_graphs(system):
    """[N; M] and [M̃, −Ñ] of a strictly proper continuous system, from Riccati equations."""
    A, B, C = system.A, system.B, system.C
    p, m = system.D.shape
    F = -B.T @ scipy.linalg.solve_continuous_are(A, B, C.T @ C, np.eye(m))
    L = -scipy.linalg.solve_continuous_are(A.T, C.T, B @ B.T, np.eye(p)) @ C.T
    right = control.ss(A + B @ F, B, np.vstack([C, F]), np.eye(p + m, m, -p))
    return right, control.ss(A + L @ C, np.hstack([L, -B]), C, np.eye(p, p + m))


def peak_chordal_distance(one, other):
    return control.linfnorm(normalised_graphs(other)[1] * normalised_graphs(one)[0], 1e-10)[0]


def mode(rng, p, m, pole, gain):
    """A real pole or a conjugate pair, with random directions and a residue of about `gain`."""
    A = [[pole.real, pole.imag], [-pole.imag, pole.real]] if pole.imag else [[pole.real]]
    return control.ss(A, rng.normal(size=(len(A), m)), gain * rng.normal(size=(p, len(A))), 0)


def random_loop(seed):
    """(plant, reduced, controller). What the model lacks ranges from nothing to fatal."""
    rng = np.random.default_rng(seed)
    p, m = (1, 1) if seed % 2 else rng.integers(1, 4, 2)

    def size(low, high):
        return 10 ** rng.uniform(low, high)

    def random_pole():
        w = size(-0.7, 0.7)
        kinds = [-w, w * (-size(-2, 0) + 1j), w / 2, w * (0.1 + 1j), 0, 1j * w]
        return complex(rng.choice(kinds, p=[0.35, 0.3, 0.12, 0.08, 0.08, 0.07]))

    poles = {random_pole() for _ in range(rng.integers(1, 4))}
    modes = [mode(rng, p, m, pole, size(-0.3, 0.5)) for pole in sorted(poles, key=abs)]
    reduced = sum(modes, control.ss([], [], [], rng.normal(size=(p, m)) * (rng.random() < 0.2), 0))
    plant = reduced * control.ss([], [], [], np.eye(m) + size(-3, -0.5) * rng.normal(size=(m, m)))
    for _ in range(rng.integers(1, 3)):
        w, damping = size(0, 1.5), size(-3, 0) * (-1 if rng.random() < 0.08 else 1)
        plant = plant + mode(rng, p, m, w * (-damping + 1j), w * abs(damping) * size(-2.5, 0.7))
    if seed % 5 == 0:
        plant, reduced = plant.sample(0.05), reduced.sample(0.05)
    if rng.random() < 0.15:
        return plant, reduced, control.ss([], [], [], rng.normal(size=(m, p)), dt=plant.dt)
    return plant, reduced, lqg(reduced, size(-1, 2), size(-1, 2))


def as_callable(system):
    A, B, C, D = system.A, system.B, system.C, system.D
    return lambda s: C @ np.linalg.solve(s * np.eye(len(A)) - A, B) + D


def in_units(system, outputs, inputs):
    """The system with each of its outputs and inputs multiplied by a factor."""
    outputs = outputs[:, None]
    D = outputs * system.D / inputs
    return control.ss(system.A, system.B / inputs, outputs * system.C, D, system.dt)
