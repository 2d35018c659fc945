"""From a model of one order to a start for another, a mode at a time."""

import numpy as np

from mor_fit.common.arrays import RealArray
from mor_fit.lti.balancing import balance
from mor_fit.lti.state_space import Realization
from mor_fit.optimize.modal import Modal
from mor_fit.optimize.objective import Objective, stacked
from mor_fit.optimize.residues import refit_outputs, state_responses, with_constant
from mor_fit.optimize.truncation import feasible

_RIDGE = 1e-13  # on a Gram matrix with unit diagonal: just above its rounding
# A new mode is tried at this many of the worst samples, and this many gaps between samples wide.
_PLACES, _WIDTHS = 40, (0.5, 2, 8)


def resized(system: Realization, order: int, objective: Objective) -> Realization:
    """A feasible system of that order: less its least needed modes, or with the most needed."""
    while not objective.peak and 0 < system.order <= order - 2:
        system = refit_outputs(system.plus(_missing_mode(system, objective)), objective)
    while system.order > order:
        model = Modal.of(system)
        if model is None:
            system = balance(system).truncated(order)
            break
        A, B, C, D = system = refit_outputs(model.realize(by_frequency=False), objective)
        costs = _costs_of_dropping(model, system, objective)
        # Where one state must go, dropping a pair gains no more than dropping a real pole.
        dropped = np.argmin(costs / np.minimum(model.multiplicity, system.order - order))
        keep = model.repeated(np.arange(len(model.poles))) != dropped
        system = Realization(A[np.ix_(keep, keep)], B[keep], C[:, keep], D)
    return feasible(system, order, objective)


def _costs_of_dropping(model: Modal, system: Realization, objective: Objective) -> RealArray:
    """How much the squared error rises without each mode, once the others have made up for it."""
    basis = state_responses(system, objective.points).mT
    basis = basis if objective.pins else with_constant(basis)
    costs, modes = np.zeros(len(model.poles)), model.repeated(np.arange(len(model.poles)))
    weights = np.broadcast_to(objective.fit_weights, objective.values.shape)
    for row, own in zip(system.C, weights.transpose(1, 0, 2), strict=True):
        matrix = stacked((own[..., None] * basis).reshape(-1, basis.shape[2]))
        norms = np.maximum(np.linalg.norm(matrix, axis=0), np.finfo(float).tiny)
        matrix /= norms
        covariance = np.linalg.inv(matrix.T @ matrix + _RIDGE * np.eye(len(norms)))
        for k in range(len(costs)):
            states = np.flatnonzero(modes == k)
            c = row[states] * norms[states]
            costs[k] += c @ np.linalg.solve(covariance[np.ix_(states, states)], c)
    return costs


def _missing_mode(system: Realization, objective: Objective) -> Realization:
    """The stable resonance that alone explains most of the misfit, with no output as yet."""
    objective = objective[np.isfinite(objective.points)]
    misfit, nu, (p, m) = objective.misfit(system), objective.frequencies, objective.shape
    # Entries that count alike share one column of weights.
    squares = (objective.fit_weights**2).reshape(len(nu), -1)
    pulls = squares * misfit.reshape(len(nu), -1)
    worst = np.argsort(-np.abs(pulls * misfit.reshape(len(nu), -1)).sum(axis=1))[:_PLACES]
    widths = np.outer(_WIDTHS, np.gradient(nu)[worst])
    poles = (1j * np.maximum(nu[worst], widths) - widths).ravel()
    shapes = 1 / (objective.points - poles[:, None])
    energies = np.maximum(np.abs(shapes) ** 2 @ squares, np.finfo(float).tiny)
    residues = shapes.conj() @ pulls / energies
    best = np.argmax(np.sum(np.abs(residues) ** 2 * energies, axis=1))
    b = np.linalg.svd(residues[best].reshape(p, m))[2][:1].T
    return Modal(poles[[best]], np.zeros((p, 1), complex), b, np.zeros((p, m)), 1).realize()
