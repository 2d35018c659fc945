"""Reduction.step_plot."""

import control
import matplotlib.pyplot as plt
import numpy as np
import pytest

import mor_fit

s = control.tf("s")
SMALL = mor_fit.reduce(1 / (s + 1), 1)


def drawn(plot, place=(0, 0)):
    """The time and the values of each line, after the step."""
    lines = (line.get_xydata() for line in plot.lines[place])
    return [line[line[:, 0] > 0].T for line in lines]


def test_both_lines_are_what_python_control_simulates(reduced):
    plant, result = reduced
    plot = result.step_plot()
    for place in np.ndindex(plant.D.shape):
        for system, (time, values) in zip((plant, result.system), drawn(plot, place), strict=True):
            wanted = control.step_response(system[place], np.append(0, time)).outputs[1:]
            np.testing.assert_allclose(values, wanted, atol=2e-3 * np.abs(wanted).max())


def test_each_entry_has_its_own_delay():
    delay, lags = np.array([[1.0, 3.0]]), np.array([[2.0, 5.0]])
    result = mor_fit.reduce(
        lambda s: np.exp(-delay * s) / (lags * s + 1), 1, band=(1e-3, 100), delay=delay
    )
    plot = result.step_plot(20)
    for j in range(2):
        (time, source), (_, model) = drawn(plot, (0, j))
        wanted = 1 - np.exp(-np.maximum(time - delay[0, j], 0) / lags[0, j])
        np.testing.assert_allclose(source, wanted, atol=3e-3)
        assert not model[time < delay[0, j]].any()
        assert np.abs(model - wanted).max() > 0.03


def test_whole_periods_of_delay():
    plant = control.tf(0.5, [1, -0.5, 0, 0, 0], 0.1)
    for time, values in drawn(mor_fit.reduce(plant, 1, delay=0.3).step_plot()):
        np.testing.assert_allclose(values, 1 - 0.5 ** np.maximum(10 * time - 3, 0), atol=1e-6)


@pytest.mark.filterwarnings("ignore::mor_fit.FitWarning")
@pytest.mark.parametrize(
    ("plant", "band", "reason"),
    [
        (1 / (s + 1), (3, 1e3), "not known below 3"),
        (1 / (s + 1), (0.01, 2), "not known above 2"),
        (1 / (s + 1) + 1 / (s - 2), (0.01, 1e3), "unstable poles"),
    ],
)
def test_a_source_that_the_samples_do_not_determine_is_left_out(plant, band, reason):
    data = plant.frequency_response(np.geomspace(*band, 100))
    plot = mor_fit.reduce(data, 1, stable=True).step_plot()
    assert len(plot.lines[0, 0]) == 1
    assert reason in " ".join(plot.legend.get_title().get_text().split())


def test_signals_are_chosen_and_named_as_text():
    plant = control.ss(-1, 1, [[1], [2]], 0, inputs=r"$\x$", outputs=["a", r"$\y$"])
    _, ax = plt.subplots()
    mor_fit.reduce(plant, 1).step_plot(5, outputs=r"$\y$", ax=ax).figure.draw_without_rendering()
    assert (ax.get_ylabel(), ax.get_xlim()) == (r"$\y$", (0, 5))
    assert ax.lines[1].get_ydata()[-1] == pytest.approx(2 - 2 * np.exp(-5), rel=1e-3)


@pytest.mark.parametrize("dt", [0, True])
def test_a_gain(dt):
    for _, values in drawn(mor_fit.reduce(control.ss([], [], [], 2, dt), 0).step_plot()):
        np.testing.assert_allclose(values, 2)


@pytest.mark.parametrize("T", [0, np.inf, "1", np.arange(3)])
def test_bad_time(T):
    with pytest.raises(ValueError, match="T must be the final time"):
        SMALL.step_plot(T)


def test_overflow():
    with pytest.raises(ValueError, match="shorter T"):
        mor_fit.reduce(1 / (s - 1), 1).step_plot(1e4)
