"""The fitting methods by name, and one way to call any of them on a `Target`."""

import inspect
import math
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np

from mor_fit import rational
from mor_fit.common.arrays import ComplexArray
from mor_fit.common.threads import users_blas_threads
from mor_fit.optimize.target import Target
from mor_fit.rational._common_poles import spread_poles
from mor_fit.rational._fit import highest_degree
from mor_fit.rational._samples import prepare_samples

Fitter = Callable[..., Any]

METHODS: dict[str, Fitter] = {
    "loewner": rational.loewner,
    "vf": rational.vector_fit,
    "rkfit": rational.rkfit,
    "block_aaa": rational.block_aaa,
    "set_valued_aaa": rational.set_valued_aaa,
    "surrogate_aaa": rational.surrogate_aaa,
}

_ENTRYWISE_WEIGHTS = (rational.vector_fit, rational.rkfit, rational.set_valued_aaa)
_FAR = 1e7  # times the top frequency: the loss to the pole and to cancellation are then alike
_OWN_STATES = (rational.loewner, rational.block_aaa)


@dataclass(frozen=True)
class Method:
    """A fitter, ours or the caller's, with the seed that it gets at every call."""

    name: str
    fitter: Fitter
    seed: int

    @property
    def common_poles(self) -> bool:
        """Whether the fit is sure to be a set of poles that all entries share."""
        return self.fitter in METHODS.values() and self.fitter not in _OWN_STATES

    def degree_for(self, poles: int, target: Target) -> int:
        """The degree that gives this many poles, or the highest that the samples support."""
        wanted = math.ceil(poles / target.shape[0]) if self.fitter is rational.block_aaa else poles
        return min(wanted, self.highest_degree(target))

    def highest_degree(self, target: Target) -> int:
        points = target.points[self._usable(target)]
        known = self.fitter in METHODS.values()
        return highest_degree(self.fitter.__name__ if known else "aaa", points, target.shape, True)

    def fit(self, target: Target, degree: int) -> Any:
        target = target[self._usable(target)]
        accepted = inspect.signature(self.fitter).parameters
        keywords: dict[str, Any] = {"rng": self.seed} if "rng" in accepted else {}
        if "best" in accepted and self.fitter in METHODS.values():
            keywords["best"] = True
        weights = target.fit_weights / target.fit_weights.max()
        if "weights" in accepted and np.any(weights != 1):
            entrywise = self.fitter in _ENTRYWISE_WEIGHTS and weights[0].size > 1
            keywords["weights"] = weights if entrywise else weights.max(axis=(1, 2))
        if self.fitter is rational.rkfit:
            # From infinity, poles take many iterations to reach sharp resonances decades apart.
            keywords["poles"] = spread_poles(
                prepare_samples(target.points, target.values, None, True), degree
            )
        with nullcontext() if self.fitter in METHODS.values() else users_blas_threads():
            return self.fitter(target.points, target.values, degree, real=True, **keywords)

    @staticmethod
    def _usable(target: Target) -> ComplexArray:
        return np.isfinite(target.points) & target.fit_weights.any(axis=(1, 2))


def poles_of(fit: Any, target: Target) -> ComplexArray:
    """The fit's poles. Those at infinity, which make it grow, are given as far away but finite."""
    poles = np.asarray(fit.poles(), complex)
    poles, top = poles[np.isfinite(poles)], target.reach[1]
    if np.isinf(target.frequencies[-1]):
        return poles
    with np.errstate(all="ignore"):
        near, far = (np.linalg.norm(fit(np.array([k * top + 0j]))) for k in (1e2, 1e4))
        growth = np.nan_to_num(np.log10(far / near) / 2, posinf=0, neginf=0)
    missing = round(min(growth, 4)) - int(np.sum(np.abs(poles) > 1e3 * top))
    if missing <= 0:
        return poles
    return np.append(poles, -top * _FAR ** (1 / missing) * np.arange(1, missing + 1))


def check_method(method: Any, seed: int) -> list[Method]:
    """The methods to try, in order. Only "auto" has more than one."""
    if callable(method):
        names = [name for name, fitter in METHODS.items() if fitter is method]
        name = names[0] if names else getattr(method, "__name__", type(method).__name__)
        return [Method(name, method, seed)]
    if not isinstance(method, str) or method not in ("auto", *METHODS):
        error = ValueError if isinstance(method, str) else TypeError
        known = ", ".join(repr(name) for name in ("auto", *METHODS))
        raise error(f"method={method!r} is unknown. Use one of {known}, or a fitting function.")
    names = ["vf", "set_valued_aaa", "loewner"] if method == "auto" else [method]
    return [Method(name, METHODS[name], seed) for name in names]
