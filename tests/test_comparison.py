"""compare, and the Dataset that it shares with Reduction.response."""

import control
import numpy as np
import pytest
import xarray as xr

from mor_fit import compare, frequency_response, reduce
from mor_fit.common.arrays import largest_gain
from mor_fit.comparison import response_dataset

s = control.tf("s")
LAG = 1 / (s + 1)


def random_system(seed, states=6, shape=(2, 3), **names):
    rng = np.random.default_rng(seed)
    skew = rng.normal(size=(states, states))
    B, C = rng.normal(size=(states, shape[1])), rng.normal(size=(shape[0], states))
    return control.ss(3 * (skew - skew.T) - 0.01 * np.eye(states), B, C, 0, **names)


def dataset(reference, reduced, dt=0):
    p, m = reference.shape[1:]
    names = {"outputs": list("abc"[:p]), "inputs": list("xyz"[:m])}
    omega = np.arange(len(reference), dtype=float)
    return response_dataset(omega, reference, reduced, dt=dt, sampled=True, **names)


@pytest.mark.parametrize("shape", [(1, 1), (1, 3), (4, 2), (5, 5)])
@pytest.mark.parametrize("scale", [1e-200, 1, 1e200])
def test_largest_gain_is_the_spectral_norm(shape, scale):
    values = np.random.default_rng(0).normal(size=(9000, *shape, 2)) @ [1, 1j]
    expected = np.linalg.norm(values, 2, axis=(1, 2))
    np.testing.assert_allclose(largest_gain(scale * values), scale * expected, rtol=1e-13)


def test_zero_channels_have_finite_errors():
    reference = np.array([[[2, 0, 0]], [[4j, 0, 0]]])
    table = dataset(reference, reference + np.array([1, 0, 1e-3]))
    np.testing.assert_allclose(table.channel_error, [[0.25, 0, 2.5e-4]])
    assert not dataset(0 * reference, 0 * reference).channel_error.any()


@pytest.mark.parametrize("dt", [0, 0.1, True])
def test_the_dataset_saves_and_keeps_its_timebase(dt, tmp_path):
    table = dataset(np.ones((3, 2, 2), complex), np.zeros((3, 2, 2), complex), dt)
    table.to_netcdf(tmp_path / "table.nc", engine="h5netcdf")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "table.nc", engine="h5netcdf"), table)
    assert frequency_response(table.reference).attrs == table.reference.attrs


def test_layout_and_values():
    plant = random_system(0, inputs=["f", "g", "h"], outputs=["x", "y"])
    models, omega = {"a": random_system(1), "b": reduce(plant, 4)}, [3.0, 0.5]
    table = compare(plant, models, omega)
    assert table.reference.dims == ("output", "input", "omega")
    assert table.reduced.dims == ("model", "output", "input", "omega")
    assert list(table.input) == ["f", "g", "h"]
    assert list(table.omega) == [0.5, 3.0]
    assert table.omega.units == "rad/s"
    difference = (plant - models["b"].system)(1j * table.omega.values)
    errors, b = np.linalg.norm(difference, 2, axis=(0, 1)), table.sel(model="b")
    np.testing.assert_allclose(b.error, errors)
    assert b.peak_error == pytest.approx(errors.max())
    assert b.rms_error == pytest.approx(np.linalg.norm(difference) / np.sqrt(2))


@pytest.mark.parametrize("dt", [0, 0.05])
def test_peak_error_is_the_norm_of_the_difference(dt):
    plant, *models = (random_system(seed) for seed in range(3))
    if dt:
        plant, *models = (system.sample(dt) for system in (plant, *models))
    table = compare(plant, dict(zip("ab", models, strict=True)))
    expected = [control.linfnorm(plant - model, 1e-10)[0] for model in models]
    np.testing.assert_allclose(table.peak_error, expected, rtol=1e-4)
    assert table.attrs["dt"] == dt


@pytest.mark.parametrize("reference", [LAG, lambda s: 1 / (s + 1)])
def test_a_resonance_that_only_a_model_has_is_resolved(reference):
    model = LAG + 1e-3 / (s**2 + 1e-5 * s + 49)
    table = compare(reference, {"ringing": model}, band=(0.1, 100))
    assert table.peak_error.item() == pytest.approx(1e-3 / 7e-5, rel=0.04)


def test_infinity_counts_where_it_is_known():
    high_pass = s / (s + 1)
    assert compare(high_pass, {"zero": 0 * LAG}).peak_error.item() == 1
    assert compare(high_pass, {"zero": 0 * LAG}, band=(0, 1)).peak_error == pytest.approx(0.5**0.5)
    assert compare(s + LAG, {"proper": LAG}).peak_error.item() == np.inf
    assert compare(LAG, {"integrator": 1 / s}).peak_error.item() == np.inf


def test_shared_poles_on_the_axis_add_no_error():
    rigid, rng = control.ss(1 / s**2 + 1 / (s**2 + 4)), np.random.default_rng(0)
    plant = control.similarity_transform(rigid + LAG, rng.normal(size=(5, 5)))
    model = control.similarity_transform(rigid + 1.01 * LAG, rng.normal(size=(5, 5)))
    assert compare(plant, {"model": model}).peak_error.item() == pytest.approx(0.01, rel=1e-2)


def test_samples_set_the_grid():
    data = LAG.frequency_response(np.geomspace(0.1, 10, 21))
    table = compare(data, {"double": 2 * LAG}, band=(1, 100))
    np.testing.assert_array_equal(table.omega, data.omega[10:])
    assert table.attrs["sampled"] == 1
    assert compare(LAG, {"measured": data}).peak_error.item() < 1e-15


def test_models_may_be_callables_or_static():
    plant = control.tf(1, [1, -0.5], 0.1)
    table = compare(plant, {"same": lambda z: 1 / (z - 0.5), "gain": control.tf(1, 1)})
    np.testing.assert_allclose(table.peak_error, [0, 5 / 3], atol=1e-12)


@pytest.mark.parametrize(
    ("models", "error", "message"),
    [
        ([LAG], TypeError, "models must be a dict"),
        ({}, ValueError, "at least one model"),
        ({1: LAG, "1": LAG}, ValueError, "distinct names"),
        ({"wide": random_system(0)}, ValueError, r"models\['wide'\] has the shape 2 x 3"),
        ({"slow": LAG.sample(0.1)}, ValueError, r"models\['slow'\] has dt=0.1, but reference"),
        ({"text": "lag"}, TypeError, r"models\['text'\] must be"),
    ],
)
def test_bad_models(models, error, message):
    with pytest.raises(error, match=message):
        compare(LAG, models)
