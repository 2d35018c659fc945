"""`Reduction`: its summary, pickling and storage."""

import dataclasses
import pickle
from pathlib import Path

import control
import h5py
import numpy as np
import pytest
import scipy.io
import xarray as xr

from mor_fit.comparison import response_dataset
from mor_fit.files import read_model, read_response
from mor_fit.result import Reduction, load
from mor_fit.summary import dominant_poles

VERSION_1 = Path(__file__).parent / "files" / "version_1.nc"
NAMES = ["<b>$x$</b>", "_Ω & 電圧"]


def example(dt=0.5, states=2):
    """A result whose second output is off by a quarter, made without any fitting."""
    A, B, C = np.array([[-0.5, 0.25], [-0.25, -0.5]]), np.array([[1.0], [2.0]]), np.diag([3.0, 0.1])
    system = control.ss(
        *(A[:states, :states], B[:states], C[:, :states], [[1.0], [0.5]]),
        dt=dt,
        inputs=["force"],
        outputs=NAMES,
        name="rig",
    )
    omega = np.array([0, 0.5, 1, 2])
    reference = (np.array([[4], [0.5]]) * (1 + 1j * omega)[:, None, None]).astype(complex)
    reduced = reference * [[1], [0.75]]
    response = response_dataset(
        omega, reference, reduced, inputs=["force"], outputs=NAMES, dt=dt or 0, sampled=True
    )
    return Reduction(
        system=system,
        response=response,
        method="vf",
        absolute_error=0.125,
        error=1 / 3,
        hankel_values=np.array([np.inf, 2.0, 0.5])[: 3 * bool(states)],
        evaluations=4,
        options={"norm": "rms", "refine": True, "stable": None, "band": [0.0, np.inf], "order": 2},
    )


def assert_same(found, expected):
    for name in "A", "B", "C", "D":
        np.testing.assert_array_equal(
            *(getattr(r.system, name) for r in (found, expected)), strict=True
        )
    for name in "dt", "name", "input_labels", "output_labels", "state_labels":
        first, second = (getattr(result.system, name) for result in (found, expected))
        assert (first, type(first)) == (second, type(second))
    xr.testing.assert_identical(found.response, expected.response)
    np.testing.assert_array_equal(found.hankel_values, expected.hankel_values, strict=True)
    for name in "order", "stable", "method", "absolute_error", "error", "evaluations", "options":
        assert repr(getattr(found, name)) == repr(getattr(expected, name))


def test_is_frozen():
    for name in "error", "order", "other":
        with pytest.raises(dataclasses.FrozenInstanceError):
            setattr(example(), name, 0)


@pytest.mark.parametrize(
    ("A", "dt", "stable"), [(0.5, 0, False), (0.5, 1, True), (-2, 1, False), (0, 0, False)]
)
def test_stability_follows_the_timebase(A, dt, stable):
    assert dataclasses.replace(example(), system=control.ss(A, 1, 1, 0, dt)).stable is stable


def test_summary_names_the_worst_channel():
    heading, *rows = repr(example()).splitlines()
    assert heading == "Reduction: 2 states, 2 outputs, 1 input, stable, dt = 0.5"
    assert "3.33e-01 relative, 1.25e-01 absolute (RMS)" in rows[1]
    assert f"force to {NAMES[1]}, off by 25% of its own peak" in rows[2]


def test_names_stay_text_in_html():
    result = example()
    result.response["channel_error"][0, 0] = 2
    html = result._repr_html_()
    assert "&lt;b&gt;<span>$</span>x<span>$</span>&lt;/b&gt;, off by 200%" in html
    assert "<b>" not in html


def test_plots():
    assert example().bode_plot(Hz=True).axes.shape == (5, 1)
    assert example().hankel_plot().axes.size == 1


def test_dominant_poles_are_ranked_by_their_peaks():
    s = control.tf("s")
    system = control.ss(100 / (s + 50) + 4 / (s**2 + 0.4 * s + 4) + 0.01 / (s - 3) + 1 / (s + 1))
    for model in system, system.sample(1e-3):
        poles = dominant_poles(model)
        np.testing.assert_allclose([pole["omega"] for pole in poles], [3, 2, 50, 1])
        np.testing.assert_allclose([pole["damping"] for pole in poles], [-1, 0.1, 1, 1])


@pytest.mark.parametrize("dt", [0, 0.5, True, None])
@pytest.mark.parametrize("states", [0, 2])
def test_round_trips_are_exact(tmp_path, dt, states):
    result = example(dt, states)
    assert_same(pickle.loads(pickle.dumps(result)), result)
    result.save(tmp_path / "rig.nc")
    loaded = load(tmp_path / "rig.nc")
    assert_same(loaded, result)
    loaded.save(str(tmp_path / "rig.nc"))
    assert_same(load(tmp_path / "rig.nc"), result)


def test_version_1_stays_readable():
    result = load(VERSION_1)
    np.testing.assert_array_equal(result.system.A, [[-0.5, 0.25], [-0.25, -0.5]])
    np.testing.assert_array_equal(result.response.reduced[1, 0, -1], 0.375 + 0.75j)
    assert (result.system.dt, result.system.output_labels) == (0.5, NAMES)
    assert (result.error, result.options["band"]) == (1 / 3, [0, np.inf])
    assert result.bode_plot().axes.shape == (5, 1)


def test_xarray_and_the_readers_open_a_saved_result(tmp_path):
    result = example()
    result.save(path := tmp_path / "rig.nc")
    with xr.open_dataset(path) as dataset:
        assert dataset.attrs["format_version"] == 1
        np.testing.assert_array_equal(dataset["B"], result.system.B)
    np.testing.assert_array_equal(read_model(path).C, result.system.C)
    xr.testing.assert_equal(read_response(path), result.response.reference)
    xr.testing.assert_equal(read_response(path, select="reduced"), result.response.reduced)
    assert read_response(path).attrs["dt"] == 0.5


@pytest.mark.parametrize(("dt", "Ts"), [(0, 0), (0.5, 0.5), (True, -1)])
@pytest.mark.parametrize("states", [0, 2])
def test_export_for_matlab(tmp_path, dt, Ts, states):
    result = example(dt, states)
    result.save(path := tmp_path / "rig.mat")
    stored, model = scipy.io.loadmat(path), read_model(path)
    assert stored["Ts"].item() == Ts
    for name in "ABCD":
        np.testing.assert_array_equal(stored[name], getattr(result.system, name))
        np.testing.assert_array_equal(getattr(model, name), getattr(result.system, name))
    assert (model.dt, model.output_labels) == (dt, NAMES)


@pytest.mark.parametrize("name", ["rig.nc", "rig.mat"])
def test_a_failed_save_leaves_the_earlier_file_whole(tmp_path, monkeypatch, name):
    def full_disk(descriptor):
        raise OSError("No space left on device")

    (path := tmp_path / name).write_bytes(b"earlier")
    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        example().save(path)
    assert path.read_bytes() == b"earlier"
    assert list(tmp_path.iterdir()) == [path]


def test_bad_destinations(tmp_path):
    with pytest.raises(ValueError, match=r"\.nc.*\.mat"):
        example().save(tmp_path / "rig.pkl")
    with pytest.raises(FileNotFoundError, match="folder"):
        example().save(tmp_path / "absent" / "rig.nc")
    assert not list(tmp_path.iterdir())


def test_a_newer_version_is_refused(tmp_path):
    example().save(path := tmp_path / "rig.nc")
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 3
    for read in load, read_model, read_response:
        with pytest.raises(ValueError, match=r"version 3.*Upgrade"):
            read(path)


def test_damage_is_noticed(tmp_path):
    example().save(path := tmp_path / "rig.nc")
    whole = path.read_bytes()
    changed = whole.replace(example().system.A.tobytes(), (2 * example().system.A).tobytes())
    for content in whole[:9], whole[: len(whole) // 2], whole[:-1], changed:
        path.write_bytes(content)
        with pytest.raises(ValueError, match="damaged, cut short"):
            load(path)


def test_another_netcdf_file_is_no_result(tmp_path):
    xr.Dataset({"x": ("t", [1.0])}).to_netcdf(tmp_path / "other.nc", engine="h5netcdf")
    with pytest.raises(ValueError, match=r"not written by Reduction.save"):
        load(tmp_path / "other.nc")
