"""`passive=`, checked on dense grids and by SLICOT's norm, not by the package's own test."""

from pathlib import Path

import control
import numpy as np
import pytest

import mor_fit
from benchmarks_slicot import measures
from benchmarks_slicot.passive import least_slack, strongest_modes, structure
from mor_fit import cli
from mor_fit.lti.passivity import Passivity
from mor_fit.lti.state_space import Realization

PR, BR = "positive_real", "bounded_real"
s = control.tf("s")


def chain(masses):
    """Masses of 4 with springs of 4 and dampers of 1, pushed at the first two."""
    K = 4 * (2 * np.eye(masses) - np.eye(masses, k=1) - np.eye(masses, k=-1))
    K[0, 0] = 4
    A = np.block([[0 * K, np.eye(masses) / 4], [-K, -np.eye(masses) / 4]])
    B = np.eye(2 * masses, 2, -masses)
    return control.ss(A, B, B.T / 4, 0)


def scattering(admittance):
    identity = np.eye(admittance.ninputs)
    return 2 * control.feedback(control.ss([], [], [], identity), admittance) - identity


def gyroscopic():
    rng = np.random.default_rng(0)
    J, B = rng.normal(size=(20, 20)), rng.normal(size=(20, 3))
    return control.ss(J - J.T - 0.05 * np.eye(20), B, B.T, 0)


def ladder():
    """The scattering of a lossless LC ladder, which is a through connection at DC."""
    J = np.diag(np.random.default_rng(2).uniform(0.5, 2, 20), 1)
    B = np.eye(21)[:, [0, -1]]
    return control.ss(J - J.T - B @ B.T, 2**0.5 * B, 2**0.5 * B.T, -np.eye(2))


CHAIN = chain(50)


def assert_passive(result, kind, *, symmetric=True):
    assert least_slack(result.system, kind) > -1e-12
    values = result.response["reduced"].values
    assert symmetric == (abs(values - values.swapaxes(0, 1)).max() < 1e-11 * abs(values).max())


@pytest.mark.parametrize(("order", "free"), [(8, 5.46e-3), (12, 1.67e-4), (16, 1.49e-5)])
def test_the_chain_stays_near_the_free_error(order, free):
    result = mor_fit.reduce(CHAIN, order, passive=PR)
    assert_passive(result, PR)
    assert (result.order, result.stable, result.system.D.any()) == (order, True, False)
    error = control.linfnorm(CHAIN - result.system)[0]
    assert result.absolute_error == pytest.approx(error, rel=0.01)
    assert error < 1.15 * free


@pytest.mark.parametrize(
    ("source", "kind", "options"),
    [
        (CHAIN, PR, {"order": 2}),
        (CHAIN, PR, {"order": 10, "match_dc": True}),
        (CHAIN, PR, {"order": 8, "weight": 1 / (s + 0.1)}),
        (CHAIN, PR, {"order": 8, "norm": "h2"}),
        (CHAIN, PR, {"order": 12, "loop": control.ss([], [], [], 3 * np.eye(2))}),
        (lambda point: CHAIN(point), PR, {"order": 8, "band": (0.01, 10)}),
        (control.c2d(CHAIN, 0.2, "tustin"), PR, {"order": 10}),
        (scattering(5 * CHAIN), BR, {"order": 10, "feedthrough": "free"}),
        (control.c2d(scattering(5 * CHAIN), 0.2, "tustin"), BR, {"order": 10}),
        (control.frd(ladder(), np.linspace(0, 1.2, 151)), BR, {"order": 11, "match_dc": True}),
    ],
)
def test_options_and_sources(source, kind, options):
    result, free = (mor_fit.reduce(source, passive=k, **options) for k in (kind, None))
    assert_passive(result, kind)
    assert result.error < 1.5 * free.error
    if options.get("match_dc"):
        wanted = result.response["reference"].values[..., 0].real
        assert result.system.dcgain() == pytest.approx(wanted, abs=1e-12)


def test_a_tolerance_is_met_by_the_passive_model():
    free = mor_fit.reduce(CHAIN, 12)
    result = mor_fit.reduce(CHAIN, tol=1.02 * free.error, passive=PR)
    assert_passive(result, PR)
    assert result.order > 12
    assert result.error <= 1.02 * free.error


@pytest.mark.parametrize(
    ("source", "kind"), [(gyroscopic(), PR), (scattering(0.1 * gyroscopic()), BR)]
)
def test_a_source_that_is_not_reciprocal_stays_so(source, kind):
    result = mor_fit.reduce(source, 10, passive=kind)
    assert_passive(result, kind, symmetric=False)
    assert result.error < 1.2 * mor_fit.reduce(source, 10).error


@pytest.mark.parametrize(("ports", "damping", "order"), [(1, 1e-3, 8), (2, 1e-4, 6), (3, 0.01, 4)])
def test_a_structure_is_no_worse_than_its_strongest_modes(ports, damping, order):
    full = structure(20, ports, damping, seed=ports)
    result = mor_fit.reduce(full, order, passive=PR)
    assert_passive(result, PR)
    ours, modal = (
        control.linfnorm(full - m)[0] for m in (result.system, strongest_modes(full, order))
    )
    assert ours < 1.001 * modal


@pytest.mark.parametrize("dt", [0, 0.2])
def test_a_free_mass_is_kept(dt):
    source = CHAIN[0, 0] + control.ss(1 / s)
    result = mor_fit.reduce(control.c2d(source, dt, "tustin") if dt else source, 7, passive=PR)
    assert least_slack(result.system, PR) > -1e-9
    assert abs(result.system.poles() - bool(dt)).min() < 1e-9
    assert result.error < 0.02


def test_an_active_source_is_told_where_and_by_how_much():
    # The real part of 1 / (s + 1)³ is least at 1 rad/s, where it is -1/4.
    with pytest.warns(mor_fit.FitWarning, match=r"not positive real.* -0\.2[45]\d*,.* at (1|0\.9)"):
        result = mor_fit.reduce(1 / (s + 1) ** 3, 3, passive=PR)
    assert_passive(result, PR)
    assert result.absolute_error == pytest.approx(0.25, rel=0.05)
    with pytest.warns(mor_fit.FitWarning, match="gain reaches 1.5 at 0 rad/s"):
        result = mor_fit.reduce(1.5 / (s + 1), 1, passive=BR)
    assert 0.99 < control.linfnorm(result.system)[0] <= 1


def test_a_repeated_pole_and_a_weak_port_hide_no_violation():
    with pytest.warns(mor_fit.FitWarning, match="not positive real"):
        result = mor_fit.reduce(1 / (s + 1) ** 2, 2, passive=PR)
    assert_passive(result, PR)
    assert result.absolute_error < 0.2
    with pytest.warns(mor_fit.FitWarning, match="not positive real"):
        mor_fit.reduce(control.append(1 / (s + 1), 1e-6 / (s + 2) ** 2), 3, passive=PR)


def test_an_undamped_structure_is_returned_without_a_doubt():
    K = np.diag([2, 2.3, 2.6, 2.9]) - np.eye(4, k=1) - np.eye(4, k=-1)
    B = np.eye(8)[:, [4, 7]]
    full = control.ss(np.block([[0 * K, np.eye(4)], [-K, 0 * K]]), B, B.T, 0)
    result = mor_fit.reduce(full, 8, passive=PR)
    assert result.error < 1e-9
    assert result.system(0.3j) == pytest.approx(full(0.3j))


def test_a_violation_between_any_samples_is_found():
    # A resonance a millionth wide, whose tip passes 1 by a ten-millionth.
    system = control.ss(0.5 + 0.5000001 * 2e-6 * 7 * s / (s**2 + 2e-6 * 7 * s + 49))
    omega, slack = Passivity(BR).violations(Realization(*control.ssdata(system)))
    assert (omega, slack) == (pytest.approx([7]), pytest.approx([-1e-7], rel=0.01))


def test_a_measured_four_port(data_file):
    samples = mor_fit.read_response(data_file("measured/analyser_4port.s4p"))
    result = mor_fit.reduce(samples, passive=True)
    assert result.order <= 90
    assert control.linfnorm(result.system)[0] <= 1
    model = measures.response(result.system, samples.omega.values)
    assert np.sqrt(np.mean(abs(model - samples.transpose("omega", ...).values) ** 2)) < 1.59e-3


def test_the_summary_names_the_option_and_the_command_takes_it(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    omega = np.linspace(0.01, 1.2, 120)
    values = ladder()(1j * omega).T.reshape(len(omega), 4)
    table = np.column_stack([omega / (2 * np.pi), values.view(float)])
    np.savetxt("line.s2p", table, header="Hz S RI R 50")
    assert cli.main(["reduce", "line.s2p", "--order", "9"]) == 0
    assert "samples are passive, but the model is not" in (out := capsys.readouterr().out)
    assert "Use --passive." in out
    assert cli.main(["reduce", "line.s2p", "--order", "9", "--passive", "-o", "m.nc"]) == 0
    assert "passive        bounded real" in capsys.readouterr().out
    assert control.linfnorm(mor_fit.load(Path("m.nc")).system)[0] <= 1


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (CHAIN, {"passive": True}, "does not say"),
        (CHAIN, {"passive": "yes"}, "unknown"),
        (CHAIN, {"passive": PR, "stable": False}, "stable=False cannot be met"),
        (CHAIN, {"passive": PR, "refine": False}, "refine=False cannot be met"),
        (CHAIN, {"passive": PR, "feedthrough": -1}, "this feedthrough"),
        (CHAIN[0, :], {"passive": PR}, "an output for each input"),
        (1 / (s + 1), {"passive": PR, "delay": 1}, "this delay"),
        (1 / s**2, {"passive": PR}, "undamped poles"),
        (-1 / s, {"passive": PR}, "undamped poles"),
        (1 / s, {"passive": BR}, "undamped poles"),
        (2 / (s + 1), {"passive": BR, "match_dc": True}, "DC gain is not bounded real"),
    ],
)
def test_what_cannot_be_met_is_refused(source, options, message):
    with pytest.raises(ValueError, match=message):
        mor_fit.reduce(source, 2, **options)
