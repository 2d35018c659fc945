"""The arguments of `reduce` that can be checked without looking at the source."""

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np

from mor_fit.common import limits
from mor_fit.pipeline.methods import Method, check_method

DEFAULT_TOLERANCE = 1e-3
DEFAULT_MOST_STATES = 200
NORMS = ("hinf", "h2", "rms")


@dataclass(frozen=True)
class Goal:
    """How small and how accurate. Without `tol`, `order` is the answer; with it, a cap."""

    order: int
    tol: float | None
    settles_for_noise: bool = False

    @property
    def exact_order(self) -> int | None:
        return self.order if self.tol is None else None


@dataclass(frozen=True)
class Options:
    order: int | None
    tol: float | None
    methods: list[Method]
    refine: bool
    norm: str | None
    stable: bool | None
    match_dc: bool


def check_options(
    order: Any, tol: Any, method: Any, refine: Any, norm: Any, stable: Any, match_dc: Any, rng: Any
) -> Options:
    if norm is not None and not (isinstance(norm, str) and norm in NORMS):
        raise ValueError(f"norm={norm!r} is unknown. Use 'hinf', 'h2' or 'rms'.")
    return Options(
        order=None if order is None else _check_order(order),
        tol=None if tol is None else _check_tolerance(tol),
        methods=check_method(method, _seed(rng)),
        refine=_check_flag(refine, "refine"),
        norm=norm,
        stable=None if stable is None else _check_flag(stable, "stable"),
        match_dc=_check_flag(match_dc, "match_dc"),
    )


def _check_order(order: Any) -> int:
    meaning = "It is the number of states; for an error to reach, use tol."
    if isinstance(order, bool | np.bool_) or not isinstance(order, numbers.Real):
        raise TypeError(f"order must be a whole number, not {order!r}. {meaning}")
    if order < 0 or not (isinstance(order, numbers.Integral) or float(order).is_integer()):
        raise ValueError(f"order must be a whole number, 0 or more, not {order}. {meaning}")
    if not order <= limits.MAX_ORDER:
        raise ValueError(
            f"order={order} is over the limit of {limits.MAX_ORDER:,} states. Ask for fewer, or "
            "narrow the band."
        )
    return int(float(order))


def _check_tolerance(tol: Any) -> float:
    if isinstance(tol, bool | np.bool_) or not isinstance(tol, numbers.Real):
        raise TypeError(f"tol must be a number, not {tol!r}. It is a relative error, such as 1e-3.")
    if not 0 < float(tol) < 1:
        raise ValueError(f"tol must lie between 0 and 1, not {tol}. It is a relative error.")
    return float(tol)


def _check_flag(flag: Any, argument: str) -> bool:
    if not isinstance(flag, bool | np.bool_):
        raise TypeError(f"{argument} must be True or False, not {flag!r}.")
    return bool(flag)


def _seed(rng: Any) -> int:
    try:
        return int(np.random.default_rng(rng).integers(2**63))
    except (TypeError, ValueError):
        raise TypeError(
            f"rng must be a whole number, 0 or more, or a numpy.random.Generator, not {rng!r}."
        ) from None
