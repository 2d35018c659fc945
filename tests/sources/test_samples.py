import control
import numpy as np
import pytest
import xarray as xr

from mor_fit import FitWarning
from mor_fit.lti.timebase import Timebase
from mor_fit.sources.conversion import as_source
from mor_fit.sources.labelled import to_dataarray
from mor_fit.sources.samples import Samples, clean_samples

OMEGA = np.linspace(0, 3, 7)
VALUES = np.arange(1, 7).reshape(2, 3) / (1j * OMEGA[:, None, None] + 1)


def clean(omega, values):
    return clean_samples(omega, values, Timebase(0), "source")


def labelled(dt=0):
    samples = Samples(OMEGA, VALUES)
    return to_dataarray(samples, inputs=[*"abc"], outputs=[*"xy"], dt=dt, name="rig")


def test_order_and_sign_of_the_frequencies_do_not_matter():
    order = np.random.default_rng(0).permutation(13)
    omega, values = np.append(OMEGA, -OMEGA[1:]), np.concatenate([VALUES, VALUES[1:].conj()])
    given = values[order]
    samples = clean(omega[order], given)
    assert np.array_equal(samples.omega, OMEGA)
    assert np.array_equal(samples.values, VALUES)
    assert np.array_equal(given, values[order])


def test_repeats_are_averaged_and_only_gross_disagreement_warns():
    assert clean([0.3, 2, 0.1 + 0.2], [1.0, 5, 1.1]).values.ravel() == pytest.approx([1.05, 5])
    assert clean([1, 2, 2], [1, 1e-4, -1e-4]).values[1] == 0  # noise, far under the peak
    with pytest.warns(FitWarning, match="disagree grossly at 1 .* first at 2 rad/s"):
        assert clean([1, 2, 2], [1, 1, 3]).values[1] == 2


def test_samples_that_are_not_finite_are_counted_and_left_out():
    values = VALUES.copy()
    values[1, 0, 0], values[4, 1, 2] = np.nan, np.inf
    with pytest.warns(FitWarning, match="2 of the 7 samples"):
        source = as_source(control.frd(values.transpose(1, 2, 0), OMEGA))
    assert np.array_equal(source.samples.values, np.delete(VALUES, [1, 4], axis=0))
    assert np.array_equal(source.given_omega, OMEGA)
    assert np.isnan(source.evaluate(OMEGA)[:, 0, 0]).nonzero()[0].tolist() == [1, 4]


def test_masked_samples_count_as_missing():
    with pytest.warns(FitWarning, match="1 of the 3"):
        assert clean([1, 2, 3], np.ma.array([1, 2, 3], mask=[0, 1, 0])).omega.tolist() == [1, 3]


@pytest.mark.parametrize(
    ("omega", "values", "cause"),
    [
        ([], [], "no samples"),
        ([1, 2], [1, 2, 3], r"2 frequencies but values of shape \(3,\)"),
        ([1, 2], np.ones((2, 2)), "values of shape"),
        ([1, 2], np.ones((2, 0, 1)), "values of shape"),
        ([1, 2], [np.nan, np.inf], "no usable samples"),
        ([1, np.nan], [1, 2], "omega holds NaN"),
        ([1, 2], np.broadcast_to(1j, (2, 10**6, 10**6)), "over the limit"),
    ],
)
def test_bad_samples(omega, values, cause):
    with pytest.raises(ValueError, match=cause):
        clean(omega, values)


@pytest.mark.parametrize("dt", [0, 0.5, 1.0, True])
@pytest.mark.parametrize("dims", [("output", "input", "omega"), ("input", "omega", "output")])
def test_a_dataarray_round_trips_through_a_file_in_any_layout(dims, dt, tmp_path):
    labelled(dt).transpose(*dims).to_netcdf(tmp_path / "rig.nc", engine="h5netcdf")
    source = as_source(xr.load_dataarray(tmp_path / "rig.nc", engine="h5netcdf"))
    assert (source.kind, source.shape, source.name) == ("samples", (2, 3), "rig")
    assert (source.inputs, source.outputs) == ([*"abc"], [*"xy"])
    assert repr(source.timebase.dt) == repr(dt)
    assert np.array_equal(source.samples.values, VALUES)


def test_arithmetic_on_samples_keeps_their_timebase():
    data = labelled(0.5)
    assert [as_source(changed).timebase.dt for changed in (2 * data, data + data)] == [0.5, 0.5]


def test_omega_alone_is_one_channel():
    chosen = as_source(labelled().sel(output="y", input="b"))
    assert (chosen.inputs, chosen.outputs) == (["b"], ["y"])
    assert np.array_equal(chosen.samples.values, VALUES[:, 1:, 1:2])
    bare = as_source(xr.DataArray([1, 2], coords={"omega": [3, 4]}), dt=0.1)
    assert (bare.inputs, bare.timebase.dt, bare.samples.values.dtype) == (["u[0]"], 0.1, complex)


@pytest.mark.parametrize(
    ("array", "cause"),
    [
        (labelled().rename(omega="f"), "has dimensions"),
        (labelled().expand_dims(model=2), "has dimensions"),
        (labelled().drop_vars("omega"), "no 'omega' coordinate"),
        (labelled().assign_coords(omega=("omega", OMEGA, {"units": "Hz"})), "rad/s"),
        (labelled(dt=2), "Nyquist"),
        (labelled().isel(omega=[]), "no samples"),
        (
            xr.DataArray(
                np.broadcast_to(1j, (7, 10**5, 10**5)),
                {"omega": OMEGA},
                ("omega", "input", "output"),
            ),
            "over the limit",
        ),
    ],
)
def test_bad_dataarrays(array, cause):
    with pytest.raises(ValueError, match=cause):
        as_source(array)


def test_unsorted_discrete_frequency_response_data_is_paired_rightly():
    data = control.frd([30, 10, 20j], [3.0, 1, 2], dt=0.5, inputs="v", outputs="i")
    source = as_source(data)
    assert source.evaluate([1, 2, -2, 3]).ravel().tolist() == [10, 20j, -20j, 30]
    assert (source.timebase.dt, source.inputs, source.name) == (0.5, ["v"], None)
    assert (source.given_omega.tolist(), source.evaluations) == ([3, 1, 2], 3)
    with pytest.raises(ValueError, match=r"has none at 1\.5 rad/s"):
        source.evaluate([1.5])
