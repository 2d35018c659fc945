"""Dead time: given or estimated, and honoured by everything that takes a Reduction."""

import json
import pickle
from pathlib import Path

import control
import numpy as np
import pytest
import scipy.io
import xarray as xr

import mor_fit
from benchmarks_slicot import measures
from benchmarks_slicot.evaluation import labelled
from mor_fit.cli import main
from tests.pipeline.systems import assert_real_and_stable, s, white

GAINS, LAGS = np.array([[12.8, -18.9], [6.6, -19.4]]), np.array([[16.7, 21], [10.9, 14.4]])
DELAYS = np.array([[1.0, 3], [7, 3]])
BAND = (1e-3, 10)
OMEGA = np.geomspace(*BAND, 200)
DT = 0.1


def wood_berry(point):
    return GAINS * np.exp(-DELAYS * point) / (LAGS * point + 1)


def samples_of(function, omega, noise=0):
    values = np.array([np.atleast_2d(function(1j * w)) for w in omega])
    return labelled(omega, values * (1 + noise * white(values.shape)))


def delayed(system, delay):
    return lambda point: system(point) * np.exp(-delay * point)


def response_of(result, omega):
    lags = np.exp(-1j * omega[:, None, None] * result.delay)
    return measures.response(result.system, omega) * lags


@pytest.fixture(scope="module")
def column():
    return mor_fit.reduce(samples_of(wood_berry, OMEGA), delay="auto")


@pytest.fixture(scope="module")
def lag():
    """exp(-s) / (s + 1), whose loop is stable for gains under 2.2618."""
    return mor_fit.reduce(delayed(1 / (s + 1), 1), 1, delay=1, band=(0.01, 100))


def test_the_wood_berry_column_takes_four_states(column):
    assert_real_and_stable(column, 4)
    np.testing.assert_allclose(column.delay, DELAYS, rtol=1e-8)
    np.testing.assert_allclose(np.sort(column.system.poles()), np.sort(-1 / LAGS.ravel()), 1e-6)
    np.testing.assert_allclose(
        column.response.reference, samples_of(wood_berry, OMEGA).transpose("output", "input", ...)
    )
    np.testing.assert_allclose(column.response.reduced, column.response.reference, atol=1e-6)
    assert "[1, 3; 7, 3] s" in repr(column)
    assert not column._summary()["hints"]


@pytest.mark.parametrize("order", [None, 4])
def test_the_column_in_noise(order):
    result = mor_fit.reduce(samples_of(wood_berry, OMEGA, 0.005), order, delay="auto")
    assert_real_and_stable(result, 4)
    np.testing.assert_allclose(result.delay, DELAYS, rtol=2e-3)


def test_the_column_as_a_callable():
    result = mor_fit.reduce(wood_berry, delay="auto", band=BAND)
    unseen = np.linspace(*BAND, 777)
    assert result.order == 4
    np.testing.assert_allclose(response_of(result, unseen), samples_of(wood_berry, unseen), 1e-5)


@pytest.mark.parametrize("norm", ["hinf", "rms"])
def test_the_error_is_that_of_the_model_with_its_delays(norm):
    samples = samples_of(wood_berry, OMEGA)
    result = mor_fit.reduce(samples, 2, delay=DELAYS, norm=norm)
    misfit = response_of(result, OMEGA) - samples.values
    peak, rms = np.linalg.norm(misfit, 2, axis=(1, 2)).max(), measures.rmse(0 * misfit, misfit)
    assert result.absolute_error == pytest.approx(peak if norm == "hinf" else rms)


def test_too_few_states_get_the_delays_that_suit_them():
    samples = samples_of(wood_berry, OMEGA)
    found, true = (mor_fit.reduce(samples, 2, delay=delay) for delay in ("auto", DELAYS))
    assert found.error < 0.98 * true.error


@pytest.mark.parametrize("noise", [0, 0.01])
@pytest.mark.parametrize("delay", [0, 0.5])
@pytest.mark.parametrize(
    "system",
    [(s + 0.2) / (s**3 + 2 * s**2 + s + 1), (1 - s) / (s + 1) / (s + 2), 1 / (s + 1) ** 3],
    ids=["minimum phase", "right-half-plane zero", "repeated pole"],
)
def test_a_delay_is_neither_invented_nor_mistaken(system, delay, noise):
    samples = samples_of(delayed(system, delay), np.geomspace(0.1, 10, 200), noise)
    result = mor_fit.reduce(samples, delay="auto")
    assert result.delay.item() == pytest.approx(delay, rel=max(noise, 1e-5), abs=0)
    assert result.order == len(system.poles())
    for zero in system.zeros():
        assert np.abs(result.system.zeros() / zero - 1).min() < 0.05


@pytest.mark.parametrize("noise", [0, 0.02])
def test_over_a_hundred_turns_with_samples_too_sparse_to_unwrap(noise):
    samples = samples_of(delayed(1 / (s**2 + 0.2 * s + 1), 8), np.geomspace(0.01, 100, 400), noise)
    result = mor_fit.reduce(samples, delay="auto")
    assert result.order == 2
    assert result.delay.item() == pytest.approx(8, rel=1e-4)


def test_an_unstable_plant():
    with pytest.warns(mor_fit.FitWarning, match="The model is unstable"):
        result = mor_fit.reduce(delayed(1 / (s - 1), 0.2), delay="auto", band=(0.01, 100))
    assert (result.delay.item(), *result.system.poles()) == pytest.approx((0.2, 1))


def test_an_unstable_plant_in_noise():
    function = delayed(1 / (s - 1) / (s / 10 + 1), 0.2)
    with pytest.warns(mor_fit.FitWarning, match="The model is unstable"):
        result = mor_fit.reduce(samples_of(function, 10 * OMEGA, 0.01), delay="auto")
    assert (result.delay.item(), result.system.poles().real.max()) == pytest.approx((0.2, 1), 0.01)


def test_a_delay_alone_needs_no_state():
    result = mor_fit.reduce(lambda point: 2 * np.exp(-3 * point), delay="auto", band=(0, 50))
    assert (result.order, result.delay.item(), result.system.D.item()) == pytest.approx((0, 3, 2))


def test_many_lags_become_one_lag_and_a_delay():
    plant = control.ss(1 / (s + 1) ** 8)
    result = mor_fit.reduce(plant, 1, delay="auto")
    assert 4 < result.delay.item() < 6
    assert result.error < 0.3 * mor_fit.reduce(plant, 1).error


@pytest.mark.parametrize(("periods", "noise"), [(0, 0.01), (1, 0), (23, 0.01)])
def test_discrete_time_gets_whole_periods(periods, noise):
    plant, omega = control.tf([0.1, 0.05], [1, -1.5, 0.7], DT), np.linspace(0, np.pi / DT, 257)
    function = delayed(lambda point: plant(np.exp(point * DT)), periods * DT)
    result = mor_fit.reduce(samples_of(function, omega, noise), delay="auto", dt=DT)
    assert (result.order, result.delay.item()) == (2, pytest.approx(periods * DT))
    assert result.pade().nstates == 2 + periods
    np.testing.assert_allclose(measures.response(result.pade(), omega), response_of(result, omega))


def test_a_backplane(data_file):
    samples = mor_fit.read_response(data_file("sweeps/backplane.npz"))
    result = mor_fit.reduce(samples, 12, delay="auto")
    assert result.delay.max() == pytest.approx(1.82e-9, rel=0.02)
    assert result.error < 0.02


def test_a_delayed_source_gets_a_hint():
    def hints(function):
        return " ".join(mor_fit.reduce(samples_of(function, OMEGA))._summary()["hints"])

    assert 'delay="auto"' in hints(delayed(1 / (s + 1), 0.5))
    assert "delay" not in hints((1 - s) / (s + 1) ** 4)


@pytest.mark.parametrize("delay", [-1, np.nan, 1j, "yes", True, [1, 2, 3]])
def test_a_bad_delay_is_refused(delay):
    with pytest.raises(ValueError, match=r"^delay"):
        mor_fit.reduce(samples_of(wood_berry, OMEGA), delay=delay)


@pytest.mark.parametrize("order", [1, 3, 6])
def test_pade_is_python_controls_in_each_entry(column, order):
    model = column.pade(order)
    assert (model.nstates, model.input_labels) == (4 + 4 * order, column.system.input_labels)
    for i, j in np.ndindex(2, 2):
        expected = (
            GAINS[i, j] / (LAGS[i, j] * s + 1) * control.tf(*control.pade(DELAYS[i, j], order))
        )
        np.testing.assert_allclose(model(1j * OMEGA)[i, j], expected(1j * OMEGA), 1e-5)


def test_delays_of_inputs_and_outputs_do_not_copy_an_unstable_pole():
    plant = control.ss(0.5, [[1, 2]], [[1], [3]], 0)
    delay = np.array([[0], [0.2]]) + np.array([0.1, 0.4])
    result = mor_fit.reduce(delayed(plant, delay), 1, delay=delay, band=(0.01, 20), stable=False)
    assert np.sum(result.pade().poles().real > 0) == 1
    omega = np.linspace(0, 20, 50)
    np.testing.assert_allclose(
        measures.response(result.pade(30), omega), response_of(result, omega)
    )


def test_a_fraction_of_a_period_is_approximated():
    omega = np.linspace(0, 10, 50)
    function = delayed(lambda point: 1 / (np.exp(point * DT) - 0.5), 0.73)
    result = mor_fit.reduce(samples_of(function, omega), 1, delay=0.73, dt=DT)
    np.testing.assert_allclose(
        measures.response(result.pade(), omega), response_of(result, omega), 2e-3
    )


@pytest.mark.parametrize("order", [3, 4, 6])
def test_pade_is_within_a_degree_as_far_as_it_says(lag, order):
    omega = np.array([(3 + 1.5 * (order - 3)) / lag.delay.item()])
    ratio = measures.response(lag.pade(order), omega) / response_of(lag, omega)
    assert abs(np.angle(ratio.item(), deg=True)) < 1


def test_the_plotted_phase_has_the_turns_that_the_samples_skip(column):
    from matplotlib.figure import Figure

    plot = column.bode_plot(ax=Figure().subplots(5, 2), deg=False)
    expected = -DELAYS[1, 0] * BAND[1] - np.arctan(LAGS[1, 0] * BAND[1])
    assert [line.get_ydata()[-1] for line in plot.lines[3, 0]] == pytest.approx([expected] * 2)


def test_compare_honours_it(column, lag):
    table = mor_fit.compare(wood_berry, {"whole": column, "without": column.system}, band=BAND)
    assert table.peak_error[0] < 1e-5 < 1 < table.peak_error[1]
    gap = mor_fit.compare(lag, {"without": lag.system}).peak_error.item()
    omega = np.linspace(0, 10, 10001)
    assert gap == pytest.approx(np.abs((1 - np.exp(-1j * omega)) / (1 + 1j * omega)).max(), 1e-2)


@pytest.mark.parametrize(("gain", "stable"), [(1, True), (2.1, True), (2.3, False), (20, False)])
@pytest.mark.parametrize("kind", ["callable", "samples", "reduction"])
def test_a_certificate_does_not_forget_it(lag, kind, gain, stable):
    function = delayed(1 / (s + 1), 1)
    plants = {
        "callable": (function, {"band": (0.01, 30)}),
        "samples": (samples_of(function, np.geomspace(0.01, 100, 600)), {}),
        "reduction": (lag, {}),
    }
    plant, options = plants[kind]
    assert mor_fit.check_loop(plant, lag, gain, **options).certified == stable
    assert not mor_fit.check_loop(plant, lag.system, 3 * gain, **options).certified


def test_a_certificate_in_discrete_time():
    plant = control.tf(1, [1, -0.5] + [0] * 7, DT)
    result = mor_fit.reduce(plant, delay="auto")
    assert result.order == 1
    for gain in (0.4, 0.9):
        stable = np.abs(control.feedback(plant, gain).poles()).max() < 1
        assert mor_fit.check_loop(result, result, gain).certified == stable == (gain < 0.5)


def test_a_controller_with_a_delay_is_refused(lag):
    with pytest.raises(ValueError, match="controller has a delay"):
        mor_fit.check_loop(1 / (s + 1), 1 / (s + 1), lag)


def test_the_design_function_sees_it(lag):
    def half_the_critical_gain(model):
        return control.margin(model)[0] / 2

    function = delayed(1 / (s + 1), 1)
    for plant, options in (function, {"band": (0.01, 30), "delay": "auto"}), (lag, {}):
        found = mor_fit.design_loop(plant, half_the_critical_gain, orders=[1, 2], **options)
        assert found.reduction.order == 1
        assert found.controller == pytest.approx(2.2618 / 2, rel=1e-3)
        with pytest.raises(mor_fit.DesignError):
            mor_fit.design_loop(plant, lambda model: 3, orders=[1], **options)


def test_a_loop_that_the_delay_makes_unstable_gets_a_warning():
    with pytest.warns(mor_fit.FitWarning, match="The loop is unstable"):
        mor_fit.reduce(delayed(1 / (s + 1), 1), 1, delay=1, band=(0.01, 30), loop=3)


def test_it_is_saved_as_version_2(column, tmp_path):
    column.save(path := tmp_path / "column.nc")
    assert xr.load_dataset(path, engine="h5netcdf").attrs["format_version"] == 2
    for again in mor_fit.load(path), pickle.loads(pickle.dumps(column)):
        np.testing.assert_array_equal(again.delay, column.delay)
        xr.testing.assert_identical(again.response, column.response)
    with pytest.warns(mor_fit.FitWarning, match="has a delay"):
        model = mor_fit.read_model(path)
    np.testing.assert_allclose(measures.response(model, OMEGA), response_of(column, OMEGA), 1e-3)
    column.save(tmp_path / "column.mat")
    np.testing.assert_array_equal(
        scipy.io.loadmat(tmp_path / "column.mat")["IODelay"], column.delay
    )


def test_stored_files_of_both_versions_load():
    folder = Path(__file__).parents[1] / "files"
    assert not mor_fit.load(folder / "version_1.nc").delay.any()
    result = mor_fit.load(folder / "version_2.nc")
    assert (result.delay.item(), *result.system.poles()) == pytest.approx((0.25, -2))


@pytest.mark.parametrize("flag", ["auto", "1,3;7,3"])
def test_the_command_line(flag, tmp_path, capsys):
    np.savez(path := tmp_path / "c.npz", omega=OMEGA, response=samples_of(wood_berry, OMEGA).values)
    assert main(["reduce", str(path), "--delay", flag, "--json"]) == 0
    np.testing.assert_allclose(json.loads(capsys.readouterr().out)["delay"], DELAYS)
