"""Responses from .mat, .npz and netCDF files."""

import control
import numpy as np
import pytest
import scipy.io
import xarray as xr

import mor_fit
from mor_fit.files import read_response, read_source
from tests.files.known import HERTZ, OMEGA, assert_response, first, forms, second

MATRIX = first()[:, None, None] * np.arange(1, 7).reshape(2, 3)
PARTS = forms(first())


@pytest.mark.parametrize("version", ["7", "7.3", "npz"])
@pytest.mark.parametrize(
    "variables",
    [
        {"omega": OMEGA, "H": first()},
        {"freq_hz": HERTZ[:, None], "resp": first()[None, None], "note": 3.0},
        {"s": 1j * OMEGA, "G": first()},
        {"w": OMEGA, "mag_db": PARTS["db"], "phase_deg": PARTS["deg"]},
        {"w": OMEGA, "H_real": PARTS["re"], "H_imag": PARTS["im"]},
    ],
    ids=",".join,
)
def test_one_trace(saved, version, variables):
    assert_response(read_source(saved(variables, version)))


@pytest.mark.parametrize("axes", [(0, 1, 2), (1, 2, 0)])
def test_frequency_first_or_last(saved, axes):
    response = read_response(saved({"w": OMEGA, "H": MATRIX.transpose(axes), "Ts": 1e-6}))
    np.testing.assert_array_equal(response, MATRIX.transpose(1, 2, 0))
    assert response.attrs["dt"] == 1e-6


def test_a_cell_of_matrices_in_a_struct(saved):
    cells = np.empty(len(OMEGA), object)
    cells[:] = list(MATRIX)
    response = read_source(saved({"data": {"pts": 1j * OMEGA, "FF": cells}}))
    np.testing.assert_array_equal(response, MATRIX.transpose(1, 2, 0))


def test_several_vectors_become_outputs(saved):
    path = saved({"w": OMEGA, "low": first(), "high": second()})
    assert_response(read_response(path), first, second)
    assert read_response(path).output.values.tolist() == ["low", "high"]
    assert_response(read_response(path, select="high"), second)


@pytest.mark.parametrize(
    ("variables", "keywords"),
    [
        ({"freq": HERTZ, "H": first()}, {"units": "Hz"}),
        ({"w": OMEGA, "H": first(), "G": MATRIX}, {"select": "H"}),
        ({"data": np.column_stack([HERTZ, PARTS["db"], PARTS["deg"]])}, {"columns": "Hz,dB,deg"}),
    ],
)
def test_ambiguity_names_the_keyword(saved, variables, keywords):
    path = saved(variables)
    with pytest.raises(ValueError, match=f"{next(iter(keywords))}="):
        read_source(path)
    assert_response(read_source(path, **keywords))


def test_an_unclear_axis_is_not_guessed(saved):
    with pytest.raises(ValueError, match="axis of 2 frequencies"):
        read_response(saved({"w": OMEGA[:2], "H": MATRIX[:2, :, :2]}))


@pytest.mark.parametrize("dt", [0, 0.1, True])
def test_a_saved_frequency_response(tmp_path, dt):
    system = control.ss([[-0.5]], [[1, 2]], [[3]], [[0, 1]], dt, inputs=["a", "b"], name="lag")
    response = mor_fit.frequency_response(system, [0.1, 1, 2])
    response.to_netcdf(tmp_path / "response.nc", engine="h5netcdf")
    xr.testing.assert_identical(read_source(tmp_path / "response.nc"), response)


def test_the_overhead_line(data_file):
    path = data_file("measured/overhead_line.mat")
    stored, response = scipy.io.loadmat(path), read_response(path)
    np.testing.assert_array_equal(response.omega, stored["pts"][0].imag)
    np.testing.assert_array_equal(response[..., 7], stored["FF"][0, 7])
