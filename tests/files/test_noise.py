"""Noise and coherence in files: read where they are clear, and otherwise left out aloud."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from mor_fit import FitWarning, read_response
from tests.files.test_uff import BASE, HERTZ, record

LEVEL = np.linspace(0.2, 0.8, len(HERTZ))
PARTS = "Real,Imag", [BASE.real, BASE.imag]
OHMS = "Z real (kOhm),Z imag (kOhm)", [BASE.real / 1e3, BASE.imag / 1e3]
DECIBELS = "Gain (dB),Phase (deg)", [20 * np.log10(abs(BASE)), np.angle(BASE, deg=True)]
LINEAR = "Magnitude (m/N),Phase (deg)", [abs(BASE), np.angle(BASE, deg=True)]
TWO = "S11 real,S11 imag,S21 real,S21 imag", [BASE.real, BASE.imag, BASE.imag, BASE.real]


def table(response, headings, *columns):
    rows = np.column_stack([HERTZ, *response[1], *columns])[::-1]
    lines = [",".join(map(str, row)) for row in rows]
    return "\n".join([f"Frequency (Hz),{response[0]},{headings}", *lines])


def described(response):
    return {"noise", "coherence"} & set(response.coords)


@pytest.mark.parametrize(
    ("response", "heading", "factor", "kind"),
    [
        *((DECIBELS, h, 1, "coherence") for h in ("Coherence", "coh", "gamma^2", "γ²", "Kohärenz")),
        (DECIBELS, "Magnitude-squared coherence [-]", 1, "coherence"),
        (DECIBELS, "Coherence (%)", 100, "coherence"),
        (LINEAR, "Coh (%)", 100, "coherence"),
        *((PARTS, h, 1, "noise") for h in ("Noise", "std", "Std. Dev.", "noise_std")),
        (LINEAR, "std (m/N)", 1, "noise"),
        (OHMS, "Z std (mOhm)", 1e3, "noise"),
        (OHMS, "Noise/Ohm", 1, "noise"),
    ],
)
def test_a_clear_heading_is_read(write, response, heading, factor, kind):
    found = read_response(write(table(response, heading, factor * LEVEL)))
    assert_allclose(found, [[BASE]])
    assert described(found) == {kind}
    assert_allclose(found[kind], [[LEVEL]])


@pytest.mark.parametrize(
    ("response", "headings", "columns", "reason"),
    [
        (DECIBELS, "std", [LEVEL], "unit"),
        (OHMS, "std", [LEVEL], "unit"),
        (PARTS, "std (dB)", [LEVEL], "unit"),
        (PARTS, "Noise", [-LEVEL], "negative"),
        (PARTS, "Coherence", [100 * LEVEL], "from 0 to 1"),
        (PARTS, "std,std", [LEVEL, LEVEL], "more than once"),
        (TWO, "Coherence", [LEVEL], "does not name"),
    ],
)
def test_a_doubtful_column_is_left_out_aloud(write, response, headings, columns, reason):
    with pytest.warns(FitWarning, match=reason):
        found = read_response(write(table(response, headings, *columns)))
    assert_allclose(found[0, 0], BASE)
    assert not described(found)


@pytest.mark.parametrize(
    ("heading", "column"),
    [
        *((h, LEVEL) for h in ("Gain std (dB)", "Noise figure", "Temperature std", "sigma")),
        ("Coherence", LEVEL**0),
        ("Noise", 0 * LEVEL),
    ],
)
def test_other_columns_and_placeholders_are_ignored(write, heading, column):
    assert not described(read_response(write(table(PARTS, heading, column))))


def test_a_response_may_be_called_noise(write):
    found = read_response(
        write(table(("Noise (dB)", DECIBELS[1][:1]), "Noise (deg)", DECIBELS[1][1]))
    )
    assert_allclose(found, [[BASE]])
    assert not described(found)


def test_columns_go_to_the_traces_that_they_name(write):
    found = read_response(write(table(TWO, "Coherence (S21),S11 noise", LEVEL, 2 * LEVEL)))
    assert_allclose(found.coherence[:, 0], [np.nan * LEVEL, LEVEL])
    assert_allclose(found.noise[:, 0], [2 * LEVEL, np.nan * LEVEL])


def test_the_caller_can_name_the_column(write):
    found = read_response(write(table(DECIBELS, "u", LEVEL)), columns="Hz,dB,deg,noise")
    assert_allclose(found.noise, [[LEVEL]])


def test_a_dash_in_a_row_of_units_hides_no_unit(write):
    found = read_response(write(table(OHMS, "Z std (mOhm)\nHz,-,-,-", 1e3 * LEVEL)))
    assert_allclose(found.noise, [[LEVEL]])


def test_percent_signs_and_gaps_in_cells(write):
    found = read_response(write("f (Hz),Real,Imag,Coherence\n1,1,2,50%\n2,2,1,n/a\n3,1,1,75%\n"))
    assert_allclose(found.coherence, [[[0.5, np.nan, 0.75]]])


@pytest.mark.parametrize("shape", [(7,), (7, 2), (7, 2, 3)])
def test_numpy_variables(tmp_path, shape):
    given = np.random.default_rng(0).random(shape)
    np.savez(path := tmp_path / "a.npz", omega=HERTZ, H=np.full((7, 2, 3), 1j), coherence=given)
    expected = np.broadcast_to(given.T, (3, 2, 7)).transpose(1, 0, 2)
    assert_allclose(read_response(path).coherence, expected)


@pytest.mark.parametrize("version", ["7", "7.3"])
def test_matlab_variables(saved, version):
    noise = np.random.default_rng(0).random((2, 3, 7))
    found = read_response(saved({"w": HERTZ, "H": 1j * noise, "H_std": noise}, version))
    assert_allclose(found.noise, noise)
    vectors = {"freq_hz": HERTZ, "mag_db": DECIBELS[1][0], "phase_deg": DECIBELS[1][1]}
    assert_allclose(read_response(saved(vectors | {"coh": LEVEL}, version)).coherence, [[LEVEL]])


def test_a_variable_of_another_shape_is_left_out_aloud(saved):
    with pytest.warns(FitWarning, match="shape"):
        found = read_response(saved({"w": HERTZ, "H": BASE, "noise": np.ones((7, 4))}))
    assert not described(found)


def test_uff_coherence_goes_by_node_and_direction(write):
    content = record(rsp=(1, 3)) + record(rsp=(2, -3)) + record(LEVEL, rsp=(2, 3), kind=6)
    assert_allclose(read_response(write(content)).coherence[:, 0], [np.nan * LEVEL, LEVEL], 1e-5)


def test_uff_multiple_coherence_serves_every_input(write):
    content = record(ref=(1, 3)) + record(ref=(2, 3)) + record(LEVEL / 2, kind=6)
    found = read_response(write(content + record(LEVEL, ref=(0, 0), kind=26)))
    assert_allclose(found.coherence, [[LEVEL, LEVEL]], 1e-5)


def test_uff_repeats_keep_their_own_coherence(write):
    path = write(record() + record(LEVEL / 2, kind=6) + record() + record(LEVEL, kind=6))
    assert_allclose(read_response(path, select=2).coherence, [[LEVEL]], 1e-5)


def test_uff_coherence_on_another_grid_is_left_out_aloud(write):
    with pytest.warns(FitWarning, match="frequencies"):
        assert not described(read_response(write(record() + record(LEVEL, kind=6, step=1))))


def test_netcdf_coordinates(tmp_path):
    coords = {"omega": HERTZ, "coherence": ("omega", LEVEL), "noise": 0.25}
    xr.DataArray(BASE, coords, "omega").to_netcdf(path := tmp_path / "a.nc", engine="h5netcdf")
    found = read_response(path)
    assert_allclose(found.coherence, [[LEVEL]])
    assert_allclose(found.noise, 0.25)
    found.to_netcdf(path, engine="h5netcdf")
    xr.testing.assert_equal(read_response(path), found)
