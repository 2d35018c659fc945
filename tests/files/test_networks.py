"""The kind of a network's parameters and its reference impedances, from a file to the result."""

import pickle

import numpy as np
import pytest
import skrf
import xarray as xr

import mor_fit
from mor_fit.sources.conversion import as_source
from mor_fit.sources.network import NetworkParameters

ROWS = "1 .1 0 .2 0 .3 0 .4 0\n{}\n2 .1 0 .2 0 .3 0 .4 0\n{}\n"
PLAIN = ROWS.format("", "")
VERSION_2 = (
    "[Version] 2.0\n# Hz {} RI R 20\n[Number of Ports] 2\n[Two-Port Data Order] 12_21\n{}\n"
    "[Network Data]\n" + PLAIN
)


def network_of(source):
    return as_source(source).network


def s(*impedances, caveat=""):
    return NetworkParameters("S", impedances, caveat)


def solver(first, second=None):
    comments = (f"! Gamma ! 0 1 0 1\n! Port Impedance{z}" for z in (first, second or first))
    return "! Data is not renormalized\n# Hz S RI\n" + ROWS.format(*comments)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("# Hz S RI\n" + PLAIN, s(50, 50)),
        ("! Port impedance is as below\n# Hz S RI R 75,5\n" + PLAIN, s(75.5, 75.5)),
        ("# Hz S RI R 50 75\n" + PLAIN, s(50, 75)),
        ("# Hz S RI R 50 75 100\n" + PLAIN, s(caveat="unknown")),
        ("# Hz S RI R 0\n" + PLAIN, s(caveat="unknown")),
        ("# Hz S RI R 50+5j\n" + PLAIN, s(caveat="complex")),
        ("! Data is not renormalized\n# Hz S RI\n" + PLAIN, s(caveat="unknown")),
        ("# Hz Y RI R 75\n" + PLAIN, NetworkParameters("Y")),
        ("# Hz H RI\n" + PLAIN, NetworkParameters("H")),
        (VERSION_2.format("S", ""), s(20, 20)),
        (VERSION_2.format("S", "[Reference] 50\n 75"), s(50, 75)),
        (VERSION_2.format("Z", "[Reference] 50 75"), NetworkParameters("Z")),
        (VERSION_2.format("S", "[Mixed-Mode Order] D1,2 C1,2"), s(caveat="mixed-mode")),
        (solver("30 0\n!  4e1 1e-14\n!-----"), s(30, 40)),
        (solver(" 30 0 0 0\n! 0 0 40 0"), s(30, 40)),
        (solver(" 30 0 5 0\n! 5 0 40 0"), s(caveat="unknown")),
        (solver(" 30 0 40"), s(caveat="unknown")),
        (solver(" 30 0 40 -2"), s(caveat="complex")),
        (solver(" 30 0 40 0", " 30 0 41 0"), s(caveat="frequency-dependent")),
    ],
    ids=lambda value: "" if isinstance(value, str) else "-".join(map(str, value)),
)
def test_touchstone(write, tmp_path, text, expected):
    response = mor_fit.read_response(write(text, "a.s2p"))
    assert network_of(response) == expected
    response.to_netcdf(tmp_path / "a.nc", engine="h5netcdf")
    assert network_of(mor_fit.read_response(tmp_path / "a.nc")) == expected


def test_scikit_rf():
    def made(z0):
        return skrf.Network(f=[1, 2], f_unit="Hz", s=np.full((2, 4, 4), 0.1), z0=z0)

    assert network_of(made([10, 20, 30, 40])) == s(10, 20, 30, 40)
    assert network_of(made(50 + 1j)) == s(caveat="complex")
    assert network_of(made([[50] * 4, [51] * 4])) == s(caveat="frequency-dependent")
    mixed = made(50)
    mixed.se2gmm(2)
    assert network_of(mixed) == s(caveat="mixed-mode")


@pytest.mark.parametrize(
    ("headings", "kind"),
    [
        ("|Z| (kOhm),Phase (deg)", "Z"),
        ("R (Ohm),X (Ohm)", "Z"),
        ("Z11 real (Ohm),Z11 imag (Ohm)", "Z"),
        ("|Y| (mS),Phase (deg)", "Y"),
        ("Z21 real (Ohm),Z21 imag (Ohm)", None),
        ("Transimpedance (Ohm),Phase (deg)", None),
        ("Gain (dB),Phase (deg)", None),
        ("Z',Z''", None),
    ],
)
def test_tables(write, headings, kind):
    response = mor_fit.read_response(write(f"f (Hz),{headings}\n1,5,-3\n2,4,-7\n3,3,-9\n", "a.csv"))
    assert network_of(response) == (kind and NetworkParameters(kind))


@pytest.fixture
def three_port():
    omega = np.geomspace(0.1, 10, 20)
    values = np.outer([1, 2, 3], [3, 1, 2]) / 20 / (1j * omega[:, None, None] + 1)
    network = skrf.Network(f=omega / 2 / np.pi, f_unit="Hz", s=values, z0=[10, 20, 30])
    return mor_fit.frequency_response(network)


@pytest.mark.parametrize(
    ("outputs", "inputs", "expected"),
    [
        ([2, 0], [2, 0], s(30, 10)),
        (1, 1, s(20)),
        (1, 0, None),
        ([1, 0], [0, 1], None),
        ([0, 1], [0], None),
    ],
)
def test_only_whole_ports_stay_a_network(three_port, outputs, inputs, expected):
    chosen = three_port.isel(output=outputs, input=inputs)
    assert network_of(chosen) == expected
    assert network_of(mor_fit.frequency_response(chosen)) == expected


def test_signals_that_cannot_be_traced_to_their_ports_are_no_network(three_port, write):
    assert network_of(three_port.assign_coords(output=[*"xyz"])) is None
    hybrid = mor_fit.read_response(write("# Hz H RI\n" + PLAIN, "a.s2p"))
    assert network_of(hybrid.isel(output=[1, 0], input=[1, 0])) is None


def test_attributes_of_the_users_own(three_port):
    bare = three_port.copy()
    bare.attrs = {"network_parameters": "s"}
    assert network_of(bare) == s(caveat="unknown")
    assert network_of(bare.assign_attrs(reference_impedance=75)) == s(75, 75, 75)
    for outputs, inputs in ([1], [0]), ([1, 0, 2], [1, 0, 2]):
        assert network_of(bare.isel(output=outputs, input=inputs)) is None
    for wrong, cause in [
        (bare.assign_attrs(network_parameters="ABCD"), "one of 'S', 'Y'"),
        (bare.assign_attrs(reference_impedance=[50, 75]), "each of its 3 ports"),
        (bare.assign_attrs(reference_impedance=-50), "positive"),
        (bare.assign_attrs(reference_impedance="50 ohm"), "positive number"),
        (bare.isel(input=[0]), "3 outputs and 1 inputs"),
    ]:
        with pytest.raises(ValueError, match=cause):
            network_of(wrong)


@pytest.mark.parametrize(("ports", "delay"), [([0, 1, 2], None), ([1], 0.5)])
def test_it_reaches_the_result_and_its_copies(three_port, tmp_path, ports, delay):
    source = three_port.isel(output=ports, input=ports)
    source = source.copy(data=source * np.exp(-1j * source.omega * (delay or 0)))
    result, path = mor_fit.reduce(source, 1, delay=delay), tmp_path / "a.nc"
    assert result.response.attrs["network_parameters"] == "S"
    assert result.response.attrs["reference_impedance"] == (20 if delay else [10, 20, 30])
    result.save(path)
    for again in mor_fit.load(path), pickle.loads(pickle.dumps(result)):
        xr.testing.assert_identical(again.response, result.response)
    assert network_of(mor_fit.read_response(path)) == network_of(source)
