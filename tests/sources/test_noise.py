"""The noise and coherence that a user gives with samples stay with the right samples."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from mor_fit import FitWarning, frequency_response

SIZES = {"input": 3, "omega": 4, "output": 2}
QUALITIES = pytest.mark.parametrize("name", ["noise", "coherence"])


def sweep(omega, values=1.0, **coords):
    coords = {name: ("omega", np.array(given)) for name, given in coords.items()}
    return xr.DataArray(values * np.ones(len(omega)), {"omega": omega, **coords}, "omega")


@QUALITIES
@pytest.mark.parametrize("dims", [(), ("omega",), ("output",), ("omega", "input"), tuple(SIZES)])
def test_a_coordinate_over_any_dimensions_is_spread_over_all(name, dims):
    given = xr.DataArray(np.random.default_rng(0).random([SIZES[d] for d in dims]), dims=dims)
    array = xr.DataArray(np.ones((3, 4, 2)), {"omega": [1, 2, 3, 4], name: given}, tuple(SIZES))
    found = frequency_response(array)[name]
    assert found.dims == ("output", "input", "omega")
    assert_array_equal(found, given.broadcast_like(array).transpose(*found.dims))


@QUALITIES
def test_it_follows_sorting_folding_dropping_and_selection(name):
    array = sweep([4, -2, 3, 1], np.array([1, 1, np.nan, 1]), **{name: [0.4, 0.2, -1, np.nan]})
    with pytest.warns(FitWarning, match="left out"):
        clean = frequency_response(array)
    assert_array_equal(clean[name][0, 0], [np.nan, 0.2, 0.4])
    assert_array_equal(frequency_response(clean, band=(2, 9))[name][0, 0], [0.2, 0.4])
    assert_array_equal(frequency_response(clean, [4])[name][0, 0], [0.4])


def test_averaging_repeats_lowers_the_noise():
    given = [0.3, 0.4, 0.2, np.nan, np.nan]
    clean = frequency_response(sweep([1, 1, 2, 2, 3], noise=given, coherence=given))
    assert_allclose(clean.noise[0, 0], [0.25, 0.2 / np.sqrt(2), np.nan])
    assert_allclose(clean.coherence[0, 0], [0.35, 0.2, np.nan])


@pytest.mark.parametrize(
    ("name", "value"),
    [("noise", -40), ("noise", np.inf), ("noise", 1j), ("coherence", 95), ("coherence", -0.1)],
)
def test_impossible_values_are_refused(name, value):
    with pytest.raises(ValueError, match=f"The {name} of source must be real"):
        frequency_response(sweep([1, 2], **{name: [0.5, value]}))


def test_coherence_may_pass_one_by_rounding():
    assert frequency_response(sweep([1, 2], coherence=[0.5, 1 + 1e-6])).coherence.max() == 1


def test_a_label_that_is_called_noise_is_no_noise_level():
    assert "noise" not in frequency_response(sweep([1, 2]).assign_coords(noise="high")).coords
