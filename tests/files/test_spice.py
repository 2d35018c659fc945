"""The SPICE subcircuit, as ngspice simulates it."""

import os
import re
import shutil

import control
import numpy as np
import pytest
import scipy.linalg
import skrf

import mor_fit
from mor_fit import FitWarning, Reduction, cli
from mor_fit.comparison import response_dataset
from tests.files import ngspice

OHMS = [50.0, 0.1, 300.0]


@pytest.fixture
def path(tmp_path):
    """Where to save a subcircuit that ngspice will run."""
    if shutil.which("ngspice") is None:
        if os.environ.get("MOR_FIT_REQUIRE_NGSPICE", "0") not in ("", "0"):
            pytest.fail("needs ngspice (MOR_FIT_REQUIRE_NGSPICE forbids skipping)", pytrace=False)
        pytest.skip("needs ngspice on the PATH")
    return tmp_path / "model.cir"


def response_of(system, omega):
    A, B, C, D = control.ssdata(system)
    return C @ np.linalg.solve(1j * omega[:, None, None] * np.eye(len(A)) - A, B + 0j) + D


def result_of(system, kind, rate=1.0, delay=0, **attrs):
    """A result with this model, made without any fitting."""
    omega = rate * np.geomspace(0.011, 110, 9)
    values = response_of(system, omega)
    names = {"inputs": system.input_labels, "outputs": system.output_labels}
    response = response_dataset(omega, values, values, **names, dt=0, sampled=True)
    response.attrs |= {"network_parameters": kind, **attrs}
    figures = {"absolute_error": 0, "error": 0, "hankel_values": np.zeros(0), "evaluations": 9}
    return Reduction(system=system, response=response, method="vf", delay=delay, **figures)


def three_port(kind, rate):
    """A network that is not reciprocal, with poles near `rate` and a dense A."""
    rng = np.random.default_rng(1)
    modes = scipy.linalg.block_diag([[-0.05, 1], [-1, -0.05]], [[-1, 3], [-3, -1]], -0.3, -8)
    basis, B, C, D = (rng.normal(size=shape) for shape in [(6, 6), (6, 3), (3, 6), (3, 3)])
    A, B, C = basis @ modes @ np.linalg.inv(basis), basis @ B / 50, C @ np.linalg.inv(basis)
    scale = np.array(OHMS)[:, None] ** {"S": 0, "Y": -0.5, "Z": 0.5}[kind]
    D = D / 10 + (kind != "S") * np.eye(3)
    return control.ss(rate * A, rate * B * scale.T, scale * C, scale * D * scale.T)


def elements(path):
    lines = path.read_text(encoding="ascii").splitlines()
    return [line.split() for line in lines if line[0] not in "*.+"]


@pytest.mark.parametrize("hertz", [1e-3, 1e4, 1e11])
@pytest.mark.parametrize("kind", "SYZ")
def test_ac_analysis_gives_the_model(path, kind, hertz):
    rate = 2 * np.pi * hertz
    system = three_port(kind, rate)
    result_of(system, kind, rate, reference_impedance=OHMS).save(path)
    omega, found = ngspice.parameters(path, kind, OHMS, hertz / 1e3, hertz * 1e3)
    np.testing.assert_allclose(found, response_of(system, omega), rtol=1e-10)

    parts = elements(path)
    assert {part[0][0] for part in parts} == set("RCG")
    values = np.array([abs(float(part[-1])) for part in parts if part[0][0] != "C"])
    assert np.all((values > 1e-6) & (values < 1e3))
    couplings = [part for part in parts if re.fullmatch(r"Gx\d+_x\d+", part[0])]
    assert len(couplings) == 4  # two for each pair of poles


@pytest.mark.parametrize(("kind", "hertz"), [("S", 1e11), ("Y", 1e-3), ("Z", 1e6)])
def test_transient_analysis_agrees_with_python_control(path, kind, hertz):
    rate = 2 * np.pi * hertz
    result_of(three_port(kind, rate), kind, rate, reference_impedance=OHMS).save(path)
    loads = np.array([20.0, 0.3, 1000.0])
    times, found = ngspice.ramp_response(path, loads, 1 / rate, 20 / rate)

    # The pins' voltages are (I + R Y)⁻¹ times the sources'. Time is in units of 1 / rate.
    model, unit = three_port(kind, 1.0), control.ss([], [], [], np.eye(3))
    if kind == "S":
        root = np.diag(np.power(OHMS, -0.5))
        model = root * ((unit - model) * (unit + model) ** -1) * root
    divider = (unit + np.diag(loads) * (model**-1 if kind == "Z" else model)) ** -1
    grid = np.linspace(0, 20, 2001)
    expected = control.forced_response(divider[:, 0], grid, np.minimum(grid, 1)).outputs
    for volts, true in zip(found, expected, strict=True):
        np.testing.assert_allclose(
            np.interp(grid, times * rate, volts), true, atol=5e-4 * np.abs(true).max()
        )


def amplifier(omega):
    """The admittances of a transistor stage with capacitors at its input and across it."""
    s = 1j * omega[:, None, None]
    series = 1 / (20 + 1 / (s * 2e-12)) * np.array([[1, -1], [-1, 1]])
    return series + np.array([[1e-3, 0], [0.04, 2e-3]]) + np.diag([1, 0]) / (5 + 1 / (s * 1e-11))


@pytest.mark.parametrize("kind", "SYZ")
def test_from_a_touchstone_file_to_the_circuits_closed_form(path, kind):
    hertz = np.geomspace(1e7, 1e11, 40)
    Y = amplifier(2 * np.pi * hertz)
    values = {"S": skrf.network.y2s(Y, [50, 75]), "Y": Y, "Z": np.linalg.inv(Y)}[kind]
    header = (
        f"[Version] 2.0\n# Hz {kind} RI\n[Number of Ports] 2\n[Two-Port Data Order] 12_21\n"
        "[Reference] 50 75\n[Network Data]"
    )
    file, table = path.with_name("stage.ts"), values.reshape(-1, 4).view(float)
    np.savetxt(file, np.column_stack([hertz, table]), header=header, comments="")
    inputs, outputs = {"S": "ab", "Y": "vi", "Z": "iv"}[kind]
    swapped = f"--keep-inputs {inputs}2 {inputs}1 --keep-outputs {outputs}2 {outputs}1"
    flags = f"--order 2 --feedthrough free {swapped}".split()
    assert cli.main(["reduce", str(file), "--output", str(path), *flags]) == 0
    omega, found = ngspice.parameters(path, "Y", [100, 100], 1e6, 1e12)
    np.testing.assert_allclose(found[:, ::-1, ::-1], amplifier(omega), rtol=1e-7)


@pytest.mark.parametrize(
    ("system", "kind", "ohms"),
    [
        (control.ss([], [], [], [[0.2]]), "S", 50),
        (control.ss(control.tf(1, [1, 1]) ** 5), "S", 50),
        (control.ss(control.tf([1, 0], [1, 0.1, 1]) ** 2 + control.tf(1, [1, 7])), "Z", 1),
        (control.ss(np.diag([-1e-4, -1, -1e5]), np.ones((3, 1)), [[1e-4, 1, 1e5]], 0), "Y", 1),
        (control.ss([[-1e-7, 1.1], [-1.1, -1e-7]], [[1], [0]], [[1e-5, 0]], 0), "Z", 1e-5),
        (control.ss(-1, 1, -1e-11, 2e-11), "Y", 1e11),
        (control.ss(-1, 1, 1e11, 0), "Z", 1e11),
    ],
    ids=["no states", "repeated", "repeated pairs", "stiff", "high Q", "tiny Y", "huge Z"],
)
def test_awkward_models(path, system, kind, ohms):
    result_of(system, kind, reference_impedance=ohms).save(path)
    omega, found = ngspice.parameters(path, kind, [ohms], 1e-4, 1e2)
    np.testing.assert_allclose(
        found, response_of(system, omega), rtol=1e-9, atol=1e-15 * (kind == "S")
    )


@pytest.mark.parametrize("pole", [0, 0.5])
def test_an_unstable_model_is_written_with_a_warning(path, pole):
    with pytest.warns(FitWarning, match="not stable.*stable=True"):
        result_of(control.ss(pole, 1, 2, 3), "Z").save(path)
    omega, found = ngspice.parameters(path, "Z", [5], 1e-3, 1e2)
    np.testing.assert_allclose(found.ravel(), 2 / (1j * omega - pole) + 3, rtol=1e-10)


@pytest.mark.parametrize("kind", "SYZ")
@pytest.mark.parametrize("delay", [2.0, [[0, 1, 1], [2, 0.5, 0.5], [3, 0, 0]]], ids=["one", "many"])
def test_dead_time_is_exact(path, kind, delay):
    system, delay = three_port(kind, 1e9), 1e-9 * np.array(delay)
    result_of(system, kind, 1e9, delay, reference_impedance=OHMS).save(path)
    omega, found = ngspice.parameters(path, kind, OHMS, 1e6, 1e10)
    expected = response_of(system, omega) * np.exp(-1j * omega[:, None, None] * delay)
    np.testing.assert_allclose(found, expected, rtol=1e-9)


def test_a_line_echoes_between_mismatched_ends(path):
    omega = np.linspace(1e7, 2e10, 100)
    values = np.exp(-1e-9j * omega)[:, None, None] * [[0, 0.9], [0.9, 0]]
    line = skrf.Network(f=omega / 2 / np.pi, f_unit="Hz", s=values, z0=50)
    mor_fit.reduce(line, delay=[[0, 1e-9], [1e-9, 0]]).save(path)
    times, found = ngspice.ramp_response(path, [25, 150], 2e-10, 1e-8)
    # The wave starts at 2/3 V. The load reflects 1/2 of it, and the source -1/3.
    ramps = [np.clip((times - (2 * k + 1) * 1e-9) / 2e-10, 0, 1) for k in range(5)]
    expected = 0.9 * sum((-0.81 / 6) ** k * ramp for k, ramp in enumerate(ramps))
    np.testing.assert_allclose(found[1], expected, atol=1e-3)


@pytest.mark.parametrize("delay", [3.0, 0.004], ids=["long", "under the time step"])
def test_a_delayed_lag_in_transient_analysis(path, delay):
    system = control.ss(-1, [[1, 0]], [[0], [1]], 0)
    result_of(system, "S", delay=[[0, 0], [delay, 0]], reference_impedance=50).save(path)
    times, found = ngspice.ramp_response(path, [50, 50], 1.0, 20.0)
    since = np.maximum(times - delay - np.array([[0], [1]]), 0)
    ramps = since + np.expm1(-since)
    np.testing.assert_allclose(found[1], (ramps[0] - ramps[1]) / 2, atol=1e-4)


def test_many_pins_run_over_lines(path):
    D = np.random.default_rng(0).normal(size=(24, 24)) / 20
    result_of(control.ss([], [], [], D), "S", reference_impedance=50).save(path)
    assert "\n+ p" in path.read_text()
    np.testing.assert_allclose(ngspice.parameters(path, "S", [50] * 24, 1, 2)[1][0], D, atol=1e-13)


@pytest.mark.parametrize(
    "name",
    [
        "a\nRshort p1 0 1\r+ 1\vR2 p1 0 1\f\x1c\x85\u2028\u2029R3 p1 0 1",
        "*# echo error\n*# echo error",
        "+ {1/0} 'x' `x` ; $ \" \\\\",
        "Ω電圧\U0001f50c\ud800" * 40,
    ],
    ids=["line breaks", "control comment", "operators", "not ASCII"],
)
def test_names_stay_in_comments(path, name):
    system = control.ss(-1, 1, 2, 3, name=name, inputs=[name], outputs=[name])
    plain, named = result_of(control.ss(-1, 1, 2, 3), "Z"), result_of(control.ss(-1, 1, 2, 3), "Z")
    plain.save(path)
    expected = elements(path)
    Reduction(**named._members() | {"system": system}).save(path)
    assert elements(path) == expected
    for line in path.read_text().splitlines():
        assert line.isprintable()
        assert line[0] != "*" or re.fullmatch(r"\* [A-Z][^*#+{}'`;$\\]*", line)
    omega, found = ngspice.parameters(path, "Z", [1], 0.1, 1)
    np.testing.assert_allclose(found.ravel(), 2 / (1j * omega + 1) + 3)


@pytest.mark.parametrize(
    ("file", "name"),
    [
        ("Filter_2.SP", "Filter_2"),
        ("2 port.v1+Ω.lib", "model_2_port_v1__"),
        ("gnd.subckt", "model_gnd"),
    ],
)
def test_the_subcircuit_is_named_after_the_file(tmp_path, file, name):
    result_of(control.ss(-1, 1, 2, 3), "Z").save(tmp_path / file)
    commands = re.findall(r"(?m)^\..*", (tmp_path / file).read_text())
    assert commands == [f".subckt {name} p1", f".ends {name}"]


@pytest.mark.parametrize(
    ("kind", "dt", "attrs", "cause"),
    [
        (None, 0, {}, "not known to be.*network_parameters"),
        ("Z", 0.1, {}, "discrete time"),
        ("H", 0, {}, "H parameters. Convert"),
        ("S", 0, {}, "not known. Give"),
        ("S", 0, {"reference_impedance": 50 + 1j}, "complex. Renormalise"),
        ("S", 0, {"reference_caveat": "frequency-dependent"}, "frequency-dependent. Renormalise"),
        ("Y", 0, {"reference_caveat": "mixed-mode"}, "mixed-mode.*single-ended"),
    ],
)
def test_a_refusal_leaves_the_earlier_file(tmp_path, kind, dt, attrs, cause):
    (tmp_path / "a.cir").write_text("earlier")
    with pytest.raises(ValueError, match=cause):
        result_of(control.ss(-0.5, [[1, 2]], [[1], [2]], 0, dt), kind, **attrs).save(
            tmp_path / "a.cir"
        )
    assert [file.read_text() for file in tmp_path.iterdir()] == ["earlier"]


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("a.s2p --keep-outputs b2 --keep-inputs a1", "same ports"),
        ("a.s2p --keep-outputs b2 b1 --orders 1 2", "same ports"),
        ("a.s2p --dt 0.01", "discrete time"),
        ("plant.npz", "not known to be"),
    ],
)
def test_the_command_refuses_before_it_fits(tmp_path, monkeypatch, capsys, command, cause):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(cli, "_fit_options", None)
    (tmp_path / "a.s2p").write_text("# Hz S RI\n1 1 0 2 0 3 0 4 0\n2 1 0 2 0 3 0 4 0\n")
    np.savez("plant.npz", A=-np.eye(2), B=np.eye(2))
    assert cli.main(f"reduce {command} --output a.cir".split()) == 1
    assert cause in capsys.readouterr().err
    assert not list(tmp_path.glob("*.cir"))
