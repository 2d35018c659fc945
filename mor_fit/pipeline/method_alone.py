"""A method's own fit at the order asked for, made stable and pinned but not optimised."""

from typing import Any

import numpy as np

from mor_fit.lti.state_space import Realization
from mor_fit.optimize.balancing import compact
from mor_fit.optimize.pins import pinned
from mor_fit.optimize.residues import refit_outputs
from mor_fit.optimize.stability import admissible, with_admissible_poles
from mor_fit.optimize.target import Target
from mor_fit.optimize.truncation import Truncations
from mor_fit.pipeline.close_fit import fit_common_poles
from mor_fit.pipeline.methods import Method, poles_of


def fit_alone(method: Method, target: Target, order: int, stable: bool) -> Truncations:
    """The fit at degree `order`, or at block-AAA's least degree with that many states."""
    if order == 0:
        return Truncations(Realization.static(target.values[-1].real), target, stable)
    degree = method.degree_for(order, target)
    fit = method.fit(target, degree)
    # Conjugate pairs of support points can leave a real fit a degree short.
    if len(fit.poles()) < order and degree < method.highest_degree(target):
        fit = method.fit(target, degree + 1)
    system = None if method.common_poles else _own_realization(fit, target, stable)
    if system is None:
        poles = poles_of(fit, target)
        model = fit_common_poles(admissible(poles, target.reach, stable), target)[0]
        system = compact(model, max(len(model.b), 2 * order + 100))
    return Truncations(system, target, stable)


def _own_realization(fit: Any, target: Target, stable: bool) -> Realization | None:
    """The fit's states, with the outputs refitted. None for an improper fit, which has none."""
    try:
        system = Realization(*(np.asarray(matrix) for matrix in fit.realize()))
    except ValueError:
        return None
    if any(np.iscomplexobj(matrix) for matrix in system):
        raise ValueError("method gave a complex fit. It must give a real one for real=True.")
    system = with_admissible_poles(system, target.reach, stable)
    return min(pinned(system, target.pins), refit_outputs(system, target), key=target.error)
