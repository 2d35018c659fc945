"""The summary in dB and degrees, on responses whose errors are known by construction."""

import json

import control
import numpy as np
import pytest
import xarray as xr

import mor_fit
from mor_fit.cli import main
from mor_fit.comparison import response_dataset

OMEGA = np.geomspace(1e-2, 1e3, 101)
LAG = 1 / (1 + 1j * OMEGA)


def result_of(reference, reduced, omega=OMEGA, *, sampled=True, options=None, **extras):
    """A result made without fitting. Arrays are (N,) or (outputs, N)."""
    reference, reduced = (np.atleast_2d(a).T[:, :, None] + 0j for a in (reference, reduced))
    if "noise" in extras:
        extras["noise"] = np.broadcast_to(extras["noise"], reference.T.shape).T
    names = {"inputs": ["u"], "outputs": [f"y{k}" for k in range(reference.shape[1])]}
    response = response_dataset(omega, reference, reduced, dt=0, sampled=sampled, **names, **extras)
    error = response.error.max().item()
    return mor_fit.Reduction(
        system=control.ss(-1, 1, np.ones((reference.shape[1], 1)), 0, **names),
        response=response,
        method="vf",
        absolute_error=error,
        error=error / (abs(reference).max() or 1),
        hankel_values=np.ones(1),
        evaluations=len(omega),
        options=options or {},
    )


def rows(result):
    return {line[:17].strip(): line[17:] for line in repr(result).splitlines()[1:]}


def test_typical_and_worst_errors_skip_a_zero_channel():
    factor = np.full(101, 10 ** (0.5 / 20) * np.exp(1j * np.radians(2)))
    factor[[40, 60]] = 0.1, -1j
    result = result_of([LAG, 0 * LAG], [factor * LAG, 1e-9 * LAG])
    found = rows(result)
    assert found["typical error"] == "0.5 dB, 2 deg (median, 0.01 to 1000 rad/s)"
    assert found["worst error"] == "20 dB at 1 rad/s, 90 deg at 10 rad/s"
    assert not {"DC gain", "noise", "held-out error"} & set(found)
    assert repr(result).isascii()
    assert found["worst error"] in result._repr_html_()


def test_a_models_figures_depend_neither_on_its_grid_nor_on_far_asymptotes():
    def figures(omega):
        lag = 1 / (1 + 1j * omega)
        return result_of(lag, lag + 1e-4, omega, sampled=False)._summary()

    crowded = np.union1d(np.geomspace(1e-9, 1e5, 700), np.linspace(8, 9, 5000))
    for found in figures(np.geomspace(1e-4, 1e12, 800)), figures(crowded):
        # The lag bends symmetrically round 1 rad/s, where the error is 1e-4 (1 + j).
        assert found["typical_error"]["degrees"] == pytest.approx(np.degrees(1e-4), rel=0.1)
        assert found["worst_error"]["degrees"] < 1
        assert found["hints"] == []


def test_samples_under_their_noise_are_no_errors_but_a_spike_there_is():
    truth, noise = LAG**3, 1e-4
    samples = truth + noise * np.random.default_rng(0).normal(size=(101, 2)) @ [1, 1j] / 2**0.5
    found = result_of(samples, truth, noise=noise)._summary()
    assert found["worst_error"]["db"] < 6
    assert found["judged_band"][1] < 20
    assert found["hints"] == []
    spiked = result_of(samples, truth + 0.01 * np.eye(101)[90], noise=noise)._summary()
    assert spiked["worst_error"]["db_omega"] == OMEGA[90]


def test_noise_and_held_out_error_are_shown_and_saved(tmp_path):
    noise = np.where(OMEGA < 500, 0.02 * abs(LAG), np.nan)
    result = result_of(LAG, LAG, noise=noise, held_out_error=1 / 30)
    assert rows(result)["noise"].startswith("2% ")
    assert rows(result)["held-out error"].startswith("3.33% ")
    result.save(tmp_path / "a.nc")
    xr.testing.assert_identical(mor_fit.load(tmp_path / "a.nc").response, result.response)
    np.testing.assert_array_equal(mor_fit.read_response(tmp_path / "a.nc").noise[0, 0], noise)


def test_dc_gain():
    omega = np.append(0, OMEGA)
    lead = (0.01 + 1j * omega) / (1 + 1j * omega)
    found = rows(result_of(lead, lead + 5e-4, omega))
    assert found["DC gain"] == "off by 5%"
    assert "match_dc=True" in found["hint"]
    washout = 1j * omega / (1 + 1j * omega)
    found = rows(result_of(washout, washout + 5e-4, omega))
    assert found["DC gain"] == "off by 0.0005, where the source's is zero"


@pytest.mark.parametrize(
    ("reference", "reduced", "options", "advice"),
    [
        (LAG**2, LAG**2 + 1e-3, {}, 'weight="relative"'),
        (LAG**2, LAG**2 + 1e-3, {"weight": "relative"}, "more states"),
        ([LAG, 1e-4 * LAG], [LAG, 2e-4 * LAG], {}, 'weight="channels"'),
        (LAG**2, LAG**2 + 1e-3, {"loop": "StateSpace"}, None),
        (LAG, 1.01 * LAG, {}, None),
        (LAG, 2 * LAG, {}, None),
    ],
)
def test_a_fault_that_the_error_hides_gets_a_hint(reference, reduced, options, advice):
    hints = result_of(reference, reduced, options=options)._summary()["hints"]
    assert [advice in hint for hint in hints] == [True] * bool(advice)


def test_a_zero_source_and_a_zero_model():
    assert "typical error" not in rows(result_of(0 * LAG, 0 * LAG, sampled=False))
    assert rows(result_of(LAG, 0 * LAG))["typical error"].startswith("inf dB, 180 deg")


def test_the_command_gives_hints_as_flags_that_help(tmp_path, capsys):
    s = 1j * OMEGA
    np.savez(path := tmp_path / "a.npz", omega=OMEGA, H=1 / ((s + 1) * (s / 30 + 1) * (s / 90 + 1)))

    def output(*flags):
        assert main(["reduce", str(path), "--tol", "0.05", *flags]) == 0
        return capsys.readouterr().out

    assert "try --weight relative, or --band low high" in output()
    plain, helped = (json.loads(output("--json", *f)) for f in ([], ["--weight", "relative"]))
    assert "--weight relative" in plain["hints"][0]
    assert helped["worst_error"]["db"] < 1 < plain["worst_error"]["db"]
    assert helped["hints"] == plain["warnings"] == []


@pytest.mark.parametrize("singular_values", [False, True])
def test_a_references_noise_is_compared_and_drawn(singular_values):
    model = control.ss(-1, 1, [[1], [1]], 0)
    noise = ("output", "omega"), np.outer([3e-3, 4e-3], OMEGA)
    samples = mor_fit.frequency_response(1.01 * model, OMEGA).assign_coords(noise=noise)
    table = mor_fit.compare(samples, {"a": model, "b": 2 * model}, band=(1, 10))
    plot = mor_fit.bode_plot(table, dB=False, Hz=False, singular_values=singular_values)
    line = plot.lines[-1, 0][-1]
    np.testing.assert_allclose(line.get_ydata(), 5e-3 * table.omega)
    assert [text.get_text() for text in plot.legend.get_texts()] == ["reference", "a", "b", "noise"]


def test_the_end_of_a_models_roll_off_gets_no_hint_but_a_lost_mode_does():
    omega = np.geomspace(1e-6, 1e6, 500)
    lag = 1 / (1 + 1j * omega)
    assert "hint" not in rows(result_of(lag, lag + 0.01, omega, sampled=False))
    s = control.tf("s")
    plant = 1 / (s**2 + s + 1) + 3 / (s**2 + 9 * s + 1e4)
    assert 'weight="relative"' in rows(mor_fit.reduce(plant, 2))["hint"]
