"""`reduce`: source → samples → close fit → small model → `Reduction`."""

import os
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mor_fit.common.progress import Progress
from mor_fit.common.threads import one_blas_thread
from mor_fit.exceptions import warn
from mor_fit.files import read_source
from mor_fit.pipeline import posing, report
from mor_fit.pipeline.options import check_options
from mor_fit.pipeline.search import Search
from mor_fit.result import Reduction
from mor_fit.sources.conversion import as_source


def reduce(
    source: Any,
    order: int | None = None,
    *,
    tol: float | None = None,
    method: str | Callable[..., Any] = "auto",
    refine: bool = True,
    norm: str | None = None,
    stable: bool | None = None,
    weight: Any = None,
    loop: Any = None,
    match_dc: bool = False,
    feedthrough: ArrayLike | str | None = None,
    omega: ArrayLike | None = None,
    band: tuple[float, float] | None = None,
    dt: float | bool | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
    rng: int | np.random.Generator | None = 0,
) -> Reduction:
    """Find a small, real state-space model with nearly the source's frequency response.

    Parameters
    ----------
    source : StateSpace, TransferFunction, Descriptor, callable, samples or path
        Samples are a FrequencyResponseData or a DataArray. A callable takes one complex point and
        returns a scalar or a (p, m) array; it needs `band` or `omega`.
    order : int, optional
        The number of states. There are fewer only where fewer reproduce the source to rounding.
        With `tol`, a cap.
    tol : float, optional
        The relative error to reach with the fewest states. With neither `order` nor `tol`, 1e-3,
        or the noise level of samples that are noisier than that.
    method : str or callable
        "auto", "loewner", "vf", "rkfit", "block_aaa", "set_valued_aaa", "surrogate_aaa", or a
        function with the signature of those in `mor_fit.rational`.
    refine : bool
        True fits more closely than needed, cuts to `order` and optimises. False gives the method
        alone, balanced down if its fit has more states.
    norm : {"hinf", "h2", "rms"}, optional
        What to make small. By default "rms" for fixed samples, else "hinf".
    stable : bool, optional
        None follows the source: a dense model keeps its unstable poles, and anything else gives a
        stable model unless that is ten times worse. True enforces stability. False leaves the
        poles free.
    weight : str, system, pair of systems, DataArray or array, optional
        "channels" weights each channel by its own peak, and "relative" each entry by its own size
        at each frequency. A pair is (output side, input side). An array has one value for each
        sample, in the caller's order.
    loop : system, optional
        What closes a negative-feedback loop round the source. The closed loop is kept accurate,
        both ``feedback(source, loop)`` and ``feedback(source * loop, I)``.
    match_dc : bool
        Make the DC gain exactly the source's.
    feedthrough : "free", float or array, optional
        By default the source's own D. Where that is unknown, zero if the response is falling at
        the top of the band, else free. A discrete source also gets a free D if it fits far worse
        without one.
    omega : array_like, optional
        Sample at exactly these frequencies, in rad/s, which makes the source fixed samples.
    band : (float, float), optional
        Sample, and judge the error, between these frequencies in rad/s. By default the whole axis.
    dt : float or True, optional
        The timebase of a callable, or of samples that carry none.
    executor : concurrent.futures.Executor, optional
        Runs the evaluations.
    progress : bool, optional
        None shows a bar once work has run for two seconds on a terminal or in a notebook.
    rng : int or numpy.random.Generator
        Seeds the methods that draw random directions.

    Returns
    -------
    Reduction

    Warns
    -----
    FitWarning
        If a tolerance is missed, stability costs much, or the samples are too sparse.

    Examples
    --------
    >>> import benchmarks_slicot, mor_fit
    >>> mor_fit.reduce(benchmarks_slicot.load("fom"), 12).order
    12
    """
    options = check_options(order, tol, method, refine, norm, stable, match_dc, rng)
    if isinstance(source, str | os.PathLike):
        source = read_source(source, dt=dt)

    with Progress(progress) as bar:
        source = as_source(source, dt=dt, executor=executor, progress=bar).for_reduction()
        problem, samples = posing.pose(
            source,
            options,
            weight=weight,
            loop=loop,
            feedthrough=feedthrough,
            omega=omega,
            band=band,
        )
        goal = posing.set_goal(problem, samples, options)
        with one_blas_thread():
            outcome = Search(samples, goal, options, bar).run(problem)

    record = {
        "order": options.order,
        "tol": options.tol,
        "method": "auto" if len(options.methods) > 1 else options.methods[0].name,
        "refine": options.refine,
        "norm": problem.norm,
        "stable": options.stable,
        "weight": _describe(weight),
        "loop": _describe(loop),
        "match_dc": options.match_dc,
        "feedthrough": np.asarray(feedthrough).tolist(),
        "band": None if band is None else list(problem.band),
        "rng": int(rng) if isinstance(rng, int | np.integer) else _describe(rng),
    }
    result = report.assemble(
        outcome.problem, goal, outcome.solution, outcome.judged, samples, record
    )
    for caveat in outcome.caveats:
        warn(caveat)
    report.warn_of_doubts(result, problem, goal, outcome.solution, fixed=samples is not None)
    return result


def _describe(argument: Any) -> str | None:
    return argument if argument is None or isinstance(argument, str) else type(argument).__name__
