import control
import numpy as np
import pytest
import xarray as xr

from mor_fit import Descriptor
from mor_fit.sources.conversion import as_source

LAGS = {
    "state space": lambda dt: control.ss(-0.5, 1, 1, 2, dt),
    "transfer function": lambda dt: control.tf([2, 2], [1, 0.5], dt),
    "descriptor": lambda dt: Descriptor(-1, 2, 1, 2, E=2, dt=dt),
    "callable": lambda dt: lambda s: 2 + 1 / (s + 0.5),
}


@pytest.mark.parametrize("dt", [0, 0.1, True])
@pytest.mark.parametrize("kind", LAGS)
def test_every_kind_gives_the_same_response(kind, dt):
    source, omega = as_source(LAGS[kind](dt), dt=dt), np.array([3, 0, -1, 3, np.pi])
    points = np.exp(1j * omega * dt) if dt else 1j * omega
    np.testing.assert_allclose(
        source.evaluate(omega)[:, 0, 0], 2 + 1 / (points + 0.5), 1e-14, 1e-14
    )
    assert source.evaluations == 4
    assert source.evaluated().omega.tolist() == [0, 1, 3, np.pi]
    np.testing.assert_equal(source.evaluate([np.inf]).item(), np.nan if kind == "callable" else 2)


def test_a_source_keeps_its_cache_and_checks_dt():
    source = as_source(control.ss(-1, 1, 1, 0))
    assert as_source(source) is source
    with pytest.raises(ValueError, match="conflicts"):
        as_source(source, dt=0.1)


def test_names_survive_and_collapsed_labels_are_restored():
    plant = control.ss(-1, [[1, 1]], 1, 0, inputs=["f", "f"], outputs="x", name="cart")
    source = as_source(plant)
    assert (source.inputs, source.outputs, source.name) == (["u[0]", "f"], ["x"], "cart")


@pytest.mark.parametrize(
    "gain", [control.ss([], [], [], [[2, 0]]), control.tf([[[2], [0]]], [[[1], [1]]])]
)
def test_a_constant_gain_takes_the_timebase_it_is_given(gain):
    source = as_source(gain, dt=0.1)
    assert (source.dense.order, source.timebase.dt) == (0, 0.1)
    assert source.evaluate([0, 1]).tolist() == [[[2, 0]]] * 2
    assert 0 < source.estimate_band()[0] <= source.estimate_band()[1] < np.inf


def test_the_band_of_a_dense_model_is_that_of_its_poles():
    A = np.diag([0, -2.0, -300])
    plant = control.ss(A, np.ones((3, 1)), np.ones((1, 3)), 0)
    assert as_source(plant).estimate_band() == pytest.approx((2, 300))
    assert as_source(plant.sample(1e-3)).estimate_band() == pytest.approx((2, 300))


@pytest.mark.parametrize(
    ("plant", "cause"),
    [
        (control.ss(np.nan, 1, 1, 0), "plant's A holds NaN"),
        (control.tf([np.inf], [1, 1]), "plant's numerator holds NaN or Inf"),
        (control.tf([1e300], [1e-300, 1]), "plant's coefficients overflow"),
    ],
)
def test_bad_models(plant, cause):
    with pytest.raises(ValueError, match=cause):
        as_source(plant, argument="plant")


@pytest.mark.parametrize(
    ("thing", "cure"),
    [
        ("plant.mat", "read_model"),
        (np.eye(2), "Descriptor"),
        (xr.Dataset(), "variables"),
        (control.nlsys(lambda t, x, u, p: -x, None, inputs=1, states=1), "Linearize"),
        (None, "not NoneType"),
    ],
)
def test_other_things_are_refused_with_a_cure(thing, cure):
    with pytest.raises(TypeError, match=f"source must be.*{cure}"):
        as_source(thing)
