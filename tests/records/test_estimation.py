"""From a time record to its response and its model."""

import control
import numpy as np
import pytest
import scipy.signal

import mor_fit
from benchmarks_slicot.records import (
    DT,
    TWO_MODES,
    noisy,
    output_error_fit,
    outputs,
    percent_fit,
    steady_state_error,
)
from mor_fit import Record

s = control.tf("s")
LAG = control.c2d(2 / (3 * s + 1), DT)
TIMES = DT * np.arange(3000)
MIMO = control.c2d(
    control.ss(
        [[-0.1, 3, 0], [-3, -0.1, 0], [0, 0, -1]],
        [[1, 0], [0, 1], [1, -1]],
        [[1, 0, 1], [0, 2, -1]],
        0,
    ),
    DT,
)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def at(system, omega):
    return system(np.exp(1j * np.asarray(omega) * DT), squeeze=False)


def error(result, truth):
    omega = np.linspace(0.05, 0.95 * np.pi / DT, 2000)
    return np.linalg.norm(at(result.pade(), omega) - at(truth, omega)) / np.linalg.norm(
        at(truth, omega)
    )


def in_noise_units(response, truth):
    return abs(response.values - at(truth, response.omega)) / response.noise.values


def multisine(rng, lines, period, shape=()):
    spectrum = np.zeros((*shape, period // 2 + 1), complex)
    spectrum[..., lines] = np.exp(2j * np.pi * rng.random((*shape, len(lines))))
    return np.fft.irfft(spectrum, period)


INPUTS = {
    "noise": np.random.default_rng(1).normal(size=3000),
    "chirp": scipy.signal.chirp(TIMES, 0.02, TIMES[-1], 4),
    "steps": np.repeat(np.random.default_rng(1).normal(size=20), 150),
    "step": 1.0 * (TIMES > 1),
    "pulse": 1.0 * (abs(TIMES - 1) < 0.15),
    "prbs": np.tile(scipy.signal.max_len_seq(9)[0], 6)[:3000],
}


@pytest.mark.parametrize("name", INPUTS)
@pytest.mark.parametrize(("share", "allowed"), [(0, 1e-3), (0.03, 0.015)])
def test_any_excitation_gives_the_plant(name, share, allowed, rng):
    u = INPUTS[name]
    result = mor_fit.reduce(Record(u + 3, noisy(outputs(TWO_MODES, u), share, rng) - 7, DT))
    assert (result.order, result.system.dt) == (4, DT)
    assert error(result, TWO_MODES) < allowed


@pytest.mark.parametrize("share", [0.02, 0.1, 0.3])
def test_a_short_record_not_at_rest_is_as_good_as_an_output_error_fit(share, rng):
    u, new = rng.normal(size=(2, 1000))
    u, y = u[500:], noisy(outputs(TWO_MODES, u), share, rng)[0, 500:]
    models = mor_fit.reduce(Record(u, y, DT)).system, output_error_fit(u, y, TWO_MODES)
    ours, best = (percent_fit(outputs(TWO_MODES, new), outputs(m, new)) for m in models)
    assert ours > best - 3


def test_the_noise_is_that_of_the_estimate(rng):
    u = rng.normal(size=(2, 5000))
    response = mor_fit.frequency_response(Record(u, noisy(outputs(MIMO, u), 0.1, rng), DT))
    assert np.mean(in_noise_units(response, MIMO) ** 2) == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize("period", [400, None])
def test_a_multisine_gives_its_own_lines_without_the_transient(period, rng):
    lines = np.arange(1, 120, 2)
    u = np.tile(multisine(rng, lines, 400), 6)
    y = noisy(outputs(TWO_MODES, u), 0.01, rng)
    response = mor_fit.frequency_response(Record(u, y, DT, period=period))
    assert response.omega.values == pytest.approx(2 * np.pi * lines / (400 * DT))
    assert np.mean(in_noise_units(response, TWO_MODES) ** 2) == pytest.approx(1, abs=0.5)


def test_periodic_experiments_with_several_inputs(rng):
    u = np.tile(multisine(rng, np.arange(1, 200), 512, (3, 2)), 5)
    y = np.array([noisy(outputs(MIMO, each), 0.01, rng) for each in u])
    result = mor_fit.reduce(Record(u, y, DT, period=512, inputs=["a", "b"], name="rig"))
    assert (result.order, result.system.input_labels) == (3, ["a", "b"])
    assert error(result, MIMO) < 3e-3


def test_experiments_of_unequal_length_in_any_units(rng):
    u = [rng.normal(size=(2, n)) for n in (900, 500, 1400)]
    y = [noisy(outputs(MIMO, each), 0.02, rng)[:, 100:] * [[1e-9], [1e3]] for each in u]
    result = mor_fit.reduce(Record([each[:, 100:] * [[1e6], [1]] for each in u], y, DT))
    unscaled = np.diag([1e9, 1e-3]) @ (result.system(1j) @ np.diag([1e6, 1]))
    assert result.order == 3
    assert unscaled == pytest.approx(MIMO(1j), abs=0.01 * abs(MIMO(1j)).max())


def test_a_sensors_noise_is_no_excitation(rng):
    u = scipy.signal.lfilter(*scipy.signal.butter(10, 0.1), rng.normal(size=8000))
    y = noisy(outputs(TWO_MODES, u), 0.01, rng)
    response = mor_fit.frequency_response(Record(noisy(u, 0.01, rng), y, DT))
    assert response.omega.max() < 0.2 * np.pi / DT


def test_band_limited_signals_give_a_continuous_model(rng):
    plant, u = 4 / (s**2 + 0.4 * s + 4), multisine(rng, np.arange(1, 100), 1000)
    y = np.fft.irfft(np.fft.rfft(u) * plant(2j * np.pi * np.fft.rfftfreq(1000, DT)))
    result = mor_fit.reduce(Record(u, y, DT, period=1000, continuous=True))
    assert result.system.dt == 0
    assert np.sort(result.system.poles()) == pytest.approx(np.sort(plant.poles()))


def closed_loop(plant, controller, r, v):
    u = outputs(control.feedback(controller, plant), r - v)
    return u, outputs(control.feedback(plant * controller), r - v) + v


def test_a_reference_takes_away_the_bias_of_feedback(rng):
    plant, (r, e) = control.tf(0.5, [1, -0.8], DT), rng.normal(size=(2, 40_000))
    u, y = closed_loop(plant, control.tf(1.2, 1, DT), r, scipy.signal.lfilter([0.5], [1, -0.6], e))
    assert error(mor_fit.reduce(Record(u, y, DT, reference=r), 1), plant) < 0.03
    assert error(mor_fit.reduce(Record(u, y, DT), 1), plant) > 0.2


def test_an_unstable_plant_in_its_loop(rng):
    plant, (r, e) = control.c2d(1 / (s**2 - 1), DT), rng.normal(size=(2, 10_000))
    u, y = closed_loop(
        plant, control.c2d(6 * (s + 1.2) / (0.08 * s + 1), DT, "tustin"), r, 0.02 * e
    )
    with pytest.warns(mor_fit.FitWarning, match="unstable"):
        result = mor_fit.reduce(Record(u, y, DT, reference=r))
    assert np.sort(result.system.poles()) == pytest.approx(np.exp([-DT, DT]), abs=2e-3)


@pytest.mark.parametrize(
    ("name", "periods"), [("noise", 0), ("noise", 7), ("steps", 7), ("step", 60)]
)
def test_dead_time(name, periods, rng):
    u, plant = INPUTS[name], LAG / control.tf([1, 0], 1, DT) ** periods
    y = noisy(np.pad(outputs(LAG, u)[0], (periods, 0))[: len(u)], 0.01, rng)
    result = mor_fit.reduce(Record(u, y, DT), delay="auto")
    assert (result.order, result.delay.item()) == (1, pytest.approx(periods * DT))
    assert error(result, plant) < 0.01


@pytest.mark.parametrize(
    "simulation",
    [
        lambda: control.step_response(MIMO, 40),
        lambda: control.impulse_response(MIMO, 40),
        lambda: control.forced_response(MIMO, inputs=[INPUTS["noise"], INPUTS["prbs"]]),
    ],
)
def test_python_controls_simulations_are_sources(simulation):
    assert error(mor_fit.reduce(simulation()), MIMO) < 1e-8


def test_the_motor_bench(data_file):
    record = mor_fit.read_record(data_file("records/motor_bench.npz"), inputs="u", outputs="y")
    result = mor_fit.reduce(record)
    assert record.period == 2500
    assert 4 <= result.order <= 6
    assert result.stable


def test_the_mirror_beats_its_authors_linear_model(data_file):
    train = mor_fit.read_record(data_file("records/mirror_train.npz"), inputs="u", outputs="y")
    with np.load(data_file("records/mirror_test.npz")) as test:
        assert steady_state_error(mor_fit.reduce(train, 28).system, test["u"], test["y"]) < 0.059


U = INPUTS["noise"]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Record([U, 2 * U], U, DT), "cannot be told apart"),
        (lambda: Record([U, 0 * U + 1], U, DT), r"'u\[1\]' is constant"),
        (lambda: Record(U, U[1:], DT), "3000 samples, but y has 2999"),
        (lambda: Record(U, np.where(TIMES == DT, np.nan, U), DT), "gaps.*index 1"),
        (lambda: Record(U, U, TIMES + (TIMES > 5)), "gap: the step from sample 101"),
        (lambda: Record(U, U, TIMES**2), "not evenly spaced"),
        (lambda: Record(np.ones((3000, 2)), U, DT), "transpose"),
        (lambda: Record(U, U, 0), "continuous=True"),
        (lambda: Record(U, U, DT, period=0.5), "samples, not seconds"),
        (lambda: Record(U, U, DT, period=500), "does not repeat"),
        (lambda: Record(U[:12], U[:12], DT), "too short"),
        (lambda: Record([U, U[::-1]], U, DT, reference=U), "too few to tell"),
        (lambda: control.initial_response(MIMO, 10, [1, 0, 0]), "no input"),
    ],
)
def test_a_record_that_cannot_be_used_says_why(make, message):
    with pytest.raises(ValueError, match=message):
        mor_fit.reduce(make())


@pytest.mark.parametrize(
    ("plant", "periods"), [(2 / (3 * s + 1) / (s + 1), 7), ((1 - s) / (3 * s + 1) / (s + 1), 0)]
)
def test_a_noisy_step_tells_a_short_delay_from_a_zero(plant, periods, rng):
    u = 1.0 * (TIMES > 5)
    y = noisy(np.pad(outputs(control.c2d(plant, DT), u)[0], (periods, 0))[: len(u)], 0.003, rng)
    result = mor_fit.reduce(Record(u, y, DT), delay="auto")
    assert (result.order, result.delay.item()) == (2, pytest.approx(periods * DT))


@pytest.mark.parametrize("seed", range(3))
def test_a_short_delay_is_not_taken_for_the_length_of_the_record(seed):
    u, plant = 1.0 * (TIMES > 5), control.c2d(2 / (3 * s + 1) / (s + 1), DT)
    y = noisy(np.pad(outputs(plant, u)[0], (7, 0))[: len(u)], 0.01, np.random.default_rng(seed))
    assert mor_fit.reduce(Record(u, y, DT), 2, delay="auto").delay.item() < 1


def test_an_unstable_pole_is_not_mimicked_by_resonances_between_the_lines(rng):
    plant, r = control.c2d(5 / (s - 1) / (s + 5), DT), multisine(rng, np.arange(1, 150), 400)
    r = np.tile(r / r.std(), 5)
    u, y = closed_loop(plant, control.tf(3, 1, DT), r, 0.01 * rng.normal(size=len(r)))
    with pytest.warns(mor_fit.FitWarning, match="unstable"):
        result = mor_fit.reduce(Record(u, y, DT, reference=r))
    assert np.sort(result.system.poles()) == pytest.approx(np.exp([-5 * DT, DT]), abs=2e-3)


def test_a_settled_step_test_has_independent_errors_of_the_stated_size():
    plant, u = control.c2d(2 / (1.5 * s + 1), DT), 1.0 * (np.arange(300) >= 40)
    squares = []
    for seed in range(20):
        y = outputs(plant, u) + 0.04 * np.random.default_rng(seed).normal(size=300)
        squares += [
            in_noise_units(mor_fit.frequency_response(Record(u, y, DT)), plant)[0, 0, :8] ** 2
        ]
    assert np.mean(squares) == pytest.approx(1, abs=0.35)
