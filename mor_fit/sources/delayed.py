"""A source with dead time put into it, or taken out."""

import control
import numpy as np

from mor_fit.common import limits
from mor_fit.common.arrays import ComplexArray, RealArray
from mor_fit.lti.delay import fading_frequency, lags, with_close_delay, with_delay
from mor_fit.lti.state_space import Realization
from mor_fit.lti.timebase import Timebase
from mor_fit.sources.fixed import FixedSource
from mor_fit.sources.labelled import RawResponse
from mor_fit.sources.source import Source

_BEYOND_POLES = 30  # times the fastest pole, where a gain that does not fade is constant


class DelayedSource(Source):
    """The response of `inner` times exp(−jω `delay`). It has no state-space form."""

    delay: RealArray

    def __init__(self, inner: Source, delay: RealArray) -> None:
        super().__init__(inner.timebase, inner.argument, inner.inputs, inner.outputs, inner.name)
        self.inner, self.delay, self.is_black_box = inner, delay, inner.is_black_box
        self.network = inner.network

    @property
    def kind(self) -> str:
        return "sparse" if self.inner.kind == "sparse" else "callable"

    @property
    def shape(self) -> tuple[int, int]:
        return self.inner.shape

    @property
    def evaluations(self) -> int:
        return self.inner.evaluations

    def estimate_band(self) -> tuple[float, float]:
        return self.inner.estimate_band()

    def _compute(self, omega: RealArray) -> ComplexArray:
        return self.inner.evaluate(omega) * lags(omega, self.delay)


def without_delay(source: Source, delay: RealArray) -> Source:
    """What is left of the source once this delay is taken out."""
    if not delay.any():
        return source
    if (samples := source.samples) is None:
        if isinstance(source, DelayedSource) and np.array_equal(source.delay, delay):
            return source.inner
        return DelayedSource(source, -delay)
    values, names = samples.values * lags(samples.omega, -delay), (source.inputs, source.outputs)
    raw = RawResponse(
        samples.omega, values, *names, None, source.name, samples.noise, samples.coherence
    )
    advanced = FixedSource(raw, source.timebase, source.argument)
    assert source.given_omega is not None
    advanced.given_omega, advanced.exposure = source.given_omega, source.exposure
    advanced.network = source.network
    return advanced


def delay_band(model: Source) -> tuple[float, float]:
    """Where to judge a model that has a delay, whose phase would otherwise turn for ever."""
    inner = model.inner if isinstance(model, DelayedSource) else model
    top = np.inf if inner.dense is None else fading_frequency(inner.dense, inner.timebase)
    if np.isinf(top) and not model.timebase.discrete:
        top = _BEYOND_POLES * inner.estimate_band()[1]
    return 0.0, min(top, model.timebase.top)


def approximated(
    system: control.StateSpace, delay: RealArray, order: int | None = None
) -> control.StateSpace:
    """The system with its delays in it, at this order, or else as closely as its gain asks for."""
    if not delay.any():
        return system.copy(system.name)
    plain, timebase = Realization(system.A, system.B, system.C, system.D), Timebase(system.dt or 0)
    if timebase.discrete:
        limits.check_dense_states(
            int(delay.sum() / float(timebase.dt)), "with its delay, the model"
        )
    if order is None:
        matrices = with_close_delay(plain, delay, timebase)
    else:
        matrices = with_delay(plain, delay, timebase, order)
    names = {"inputs": system.input_labels, "outputs": system.output_labels, "name": system.name}
    return control.StateSpace(*matrices, dt=system.dt, **names, remove_useless_states=False)
