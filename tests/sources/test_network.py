"""A scikit-rf Network is the same source as its Touchstone file."""

import control
import numpy as np
import pytest
import skrf
import xarray as xr

import mor_fit

SYSTEM = control.ss([[-1, 0], [0, -20]], [[1, 0.2], [3, 4]], [[0.5, 0.1], [0.2, -1]], 0)


@pytest.fixture
def network():
    hertz = np.geomspace(1e-3, 1e3, 60)
    values = np.moveaxis(SYSTEM(2j * np.pi * hertz), -1, 0)
    return skrf.Network(frequency=skrf.Frequency.from_f(hertz, unit="Hz"), s=values, name="dut")


@pytest.mark.parametrize("ports", [None, ["feed", "load"]])
def test_it_equals_its_file(network, tmp_path, ports):
    network.port_names = ports
    network.write_touchstone(dir=tmp_path)
    found, file = mor_fit.frequency_response(network), mor_fit.read_response(tmp_path / "dut.s2p")
    xr.testing.assert_allclose(found, file)
    assert found.name == file.name


def test_it_can_be_reduced_compared_and_checked(network):
    result = mor_fit.reduce(network, 2)
    np.testing.assert_allclose(np.sort(result.system.poles()), [-20, -1], 1e-6)
    assert result.system.input_labels == ["a1", "a2"]
    assert mor_fit.compare(network, {"true": SYSTEM}).peak_error.item() < 1e-12
    assert mor_fit.compare(SYSTEM, {"measured": network}).peak_error.item() < 1e-12
    samples = mor_fit.frequency_response(network)
    checks = [mor_fit.check_loop(plant, result, 0.1 * SYSTEM) for plant in (network, samples)]
    assert repr(checks[0]) == repr(checks[1])


def test_it_can_close_the_loop(network):
    given = [
        mor_fit.reduce(SYSTEM, 1, loop=K, omega=network.frequency.w) for K in (network, SYSTEM)
    ]
    assert given[0].error == pytest.approx(given[1].error, rel=1e-3)


def test_an_empty_one_is_refused():
    with pytest.raises(ValueError, match="no frequencies"):
        mor_fit.frequency_response(skrf.Network())
