"""`compare` on a time record, and its plot."""

import dataclasses

import control
import numpy as np
import pytest

import mor_fit
from benchmarks_slicot.records import DT, TWO_MODES, noisy, outputs, percent_fit
from mor_fit import Record
from tests.records.test_estimation import INPUTS, LAG, MIMO, closed_loop, multisine, s

U = INPUTS["noise"]


def fit(record, model):
    return mor_fit.compare(record, {"model": model})["fit"].values[0]


@pytest.mark.parametrize(
    "plant",
    [
        TWO_MODES,
        control.c2d(1 / (s + 1) ** 3, DT),
        control.c2d(1 / s**2, DT),
        control.tf([1, 2], [1, 0, 0, 0], DT),
        control.tf(2, 1, DT),
    ],
)
def test_the_true_model_fits_whatever_the_initial_state_and_offsets(plant):
    y = outputs(plant, U)[0]
    table = mor_fit.compare(Record(U[1000:] + 2, y[1000:] - 5, DT), {"true": plant})
    assert table["simulated"].values.ravel() == pytest.approx(y[1000:] - 5, abs=1e-6 * y.std())
    assert table["fit"].item() == pytest.approx(100, abs=1e-4)


def test_the_fit_is_that_of_a_plain_simulation():
    y, rough = noisy(outputs(TWO_MODES, U), 0.1, np.random.default_rng(0)), 0.8 * TWO_MODES
    assert fit(Record(U, y, DT), rough) == pytest.approx(percent_fit(y, outputs(rough, U)), abs=0.5)


def test_an_initial_state_does_not_excuse_a_wrong_gain_in_a_step_test():
    u = 1.0 * (np.arange(400) > 0)
    record = Record(u, outputs(LAG, u), DT)
    assert fit(record, LAG) == pytest.approx(100)
    assert fit(record, 1.5 * LAG) < 70


def test_an_unstable_model_is_validated_in_its_loop():
    plant = control.c2d(1 / (s**2 - 1), DT)
    u, y = closed_loop(plant, control.c2d(6 * (s + 1.2) / (0.08 * s + 1), DT, "tustin"), U, 0 * U)
    assert fit(Record(u, y, DT), plant) == pytest.approx(100, abs=1e-4)
    assert fit(Record(u, y, DT), 1.1 * plant) == pytest.approx(90, abs=0.5)


def test_each_entry_keeps_its_delay():
    u, periods = np.array([U, U[::-1]]), np.array([[2, 9], [5, 0]])
    y = [
        sum(np.pad(outputs(MIMO[i, j], u[j])[0], (periods[i, j], 0))[500:3000] for j in range(2))
        for i in range(2)
    ]
    model = dataclasses.replace(mor_fit.reduce(MIMO, 3), delay=DT * periods)
    table = mor_fit.compare(Record(u[:, 500:], y, DT), {"with": model, "without": model.system})
    assert table["fit"].sel(model="with").values == pytest.approx(100)
    assert (table["fit"].sel(model="without") < 80).all()
    assert table["simulated"].sel(model="with").isnull().sum("time").values.tolist() == [[9, 5]]


def test_a_continuous_model_on_band_limited_signals():
    plant, u = 4 / (s**2 + 0.4 * s + 4), multisine(np.random.default_rng(0), range(1, 100), 1000)
    y = np.fft.irfft(np.fft.rfft(u) * plant(2j * np.pi * np.fft.rfftfreq(1000, DT)))
    assert fit(Record(u[:700], y[:700], DT, continuous=True), plant) > 99.9


def test_a_record_with_no_response_still_validates():
    u = np.array([U, U])
    table = mor_fit.compare(Record(u, outputs(MIMO, u), DT), {"true": MIMO})
    assert "reference" not in table
    assert table["fit"].values == pytest.approx(100)


def test_models_that_do_not_suit_the_record():
    record = Record(U, outputs(LAG, U), DT)
    with pytest.raises(ValueError, match="timebases differ"):
        fit(record, 1 / (s + 1))
    with pytest.raises(ValueError, match="must be 1 x 1"):
        fit(record, MIMO)
    with pytest.warns(mor_fit.FitWarning, match="not simulated"):
        assert np.isnan(fit(record, lambda z: 1 / z))


def test_the_plot_has_each_experiment_and_the_fits():
    u = [np.array([U, U[::-1]]), np.random.default_rng(2).normal(size=(2, 20_000))]
    y = [outputs(MIMO, each) for each in u]
    table = mor_fit.compare(Record(u, y, DT, outputs=["$a$", "b"]), {"_true": MIMO})
    plot = mor_fit.time_plot(table)
    assert plot.axes.shape == (4, 2)
    assert [text.get_text() for text in plot.legend.get_texts()] == [
        "measured",
        "_true: fit 100.0%, 100.0%",
    ]
    drawn = plot.lines[0, 1][0].get_ydata()
    assert len(drawn) < 10_000
    assert (drawn.min(), drawn.max()) == (y[1][0].min(), y[1][0].max())
    part = mor_fit.time_plot(table.sel(experiment=0, output="b", time=slice(0, 4.99)))
    assert part.lines[0, 0][0].get_ydata() == pytest.approx(y[0][1, :100])
    assert mor_fit.bode_plot(table).axes.shape == (5, 2)
    with pytest.raises(TypeError, match="for a Record"):
        mor_fit.time_plot(mor_fit.compare(LAG, {"same": LAG}))


def test_a_constant_input_cannot_validate():
    with pytest.warns(mor_fit.FitWarning, match="never change"):
        fit(Record(np.ones(200), outputs(LAG, np.ones(200)), DT), -LAG)
