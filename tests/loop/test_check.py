"""check_loop with dense plants."""

import pickle

import control
import numpy as np
import pytest
import scipy.linalg

import benchmarks_slicot
from mor_fit import Descriptor, check_loop, reduce
from tests.loop.loops import as_callable, is_stable, lqg, peak_chordal_distance, random_loop

s = control.tf("s")
LAG = 1 / (s + 1)


def gain(value, dt=0):
    return control.ss([], [], [], value, dt)


def diagonal(*systems):
    return control.append(*map(control.ss, systems))


def in_another_basis(system, seed=0):
    T = np.random.default_rng(seed).normal(size=system.A.shape)
    return control.similarity_transform(system, T)


def test_500_random_loops():
    certified = unstable = unstable_plants = close = close_and_certified = 0
    for seed in range(500):
        plant, reduced, controller = random_loop(seed)
        check = check_loop(plant, reduced, controller)
        assert check.stable == is_stable(plant, controller), seed
        # The certificate's own three conditions, without help from the eigenvalues.
        response = check.response
        under_margin = bool((response.scaled_distance < response.scaled_margin).all())
        assert check.certified == (under_margin and "winding" not in check.reason), seed
        # Scaling loses no certificate that the units as given would have had.
        assert check.certified or check.nu_gap == 1 or any(response.distance >= response.margin)
        assert check.stable or not check.certified, seed
        certified += check.certified
        unstable += not check.stable
        unstable_plants += check.certified and not is_stable(plant, gain(0 * plant.D.T, plant.dt))
        close += check.nu_gap < 0.9 * check.margin
        close_and_certified += check.nu_gap < 0.9 * check.margin and check.certified
    print(f"{unstable=} {certified=} {unstable_plants=} {close=} {close_and_certified=}")
    assert close_and_certified == close > 150
    assert certified > close + 50
    assert min(unstable, unstable_plants) > 50


@pytest.mark.parametrize(
    ("plant", "reduced", "gap"),
    [
        (gain(2.0), gain(0.5), 1.5 / np.sqrt(5 * 1.25)),
        (2 / s, 3 / s, 1 / 5),
        (2 / s**2, 3 / s**2, 1 / 5),
        (2 / (s**2 + 1), 3 / (s**2 + 1), 1 / 5),
        (1 / s, 1 / (s + 0.1), 0.1 / np.sqrt(1.01)),
        (100 / (2 * s + 1), 100 / (2 * s - 1), 200 / 10001),
        (100 / (2 * s + 1), gain(0.0), 100 / np.sqrt(10001)),
        (0.5 / (s - 1), 0.5 / (s + 1), 1),  # 0.8 apart at most, but with the wrong winding number
        (diagonal(2 / s, LAG), diagonal(3 / s, LAG), 1 / 5),
        (control.tf(2, [1, -1], 0.1), control.tf(3, [1, -1], 0.1), None),
    ],
)
def test_nu_gap_has_its_closed_form(plant, reduced, gap):
    if gap is None:  # |z − 1| only reaches 2, short of the worst point, √6
        gap = 2 / np.sqrt((4 + 4) * (4 + 9))
    assert check_loop(plant, reduced, 1).nu_gap == pytest.approx(gap, rel=1e-6)
    assert check_loop(reduced, plant, 1).nu_gap == pytest.approx(gap, rel=1e-6)


def test_distance_and_margin_agree_with_state_space_norms():
    compared = 0
    for seed in range(40):
        plant, reduced, controller = random_loop(seed)
        if plant.dt or plant.D.any() or not is_stable(reduced, controller):
            continue
        check, (p, m) = check_loop(plant, reduced, controller), plant.D.shape
        distance = peak_chordal_distance(plant, reduced)
        assert check.response.distance.max() == pytest.approx(distance, rel=1e-5)
        swap = np.block([[np.zeros((m, p)), -np.eye(m)], [np.eye(p), np.zeros((p, m))]])
        both = control.feedback(diagonal(reduced, controller), gain(-swap))
        four_blocks = gain(scipy.linalg.block_diag(np.eye(p), -np.eye(m))) * both
        four_blocks += gain(np.eye(p + m, m + p, -p) * (np.arange(m + p) < m))
        assert check.margin == pytest.approx(1 / control.linfnorm(four_blocks)[0], rel=1e-5)
        compared += 1
    assert compared > 15


def test_margin_of_an_integrator_under_unit_feedback():
    check = check_loop(1 / s, 1 / s, 1)
    assert check.margin == pytest.approx(np.sqrt(0.5))
    assert (check.certified, check.stable, check.nu_gap, check.assumptions) == (True, True, 0, ())


def test_the_test_is_frequency_by_frequency():
    plant = 1 / (s + 1) + 0.2 / (s**2 + 0.002 * s + 1e4) * 5
    check = check_loop(plant, LAG, 30 / (s + 0.1) / (s / 8 + 1) * (s + 1) / (s + 3))
    assert check.nu_gap > 2 * check.margin
    assert check.certified


def test_spillover_is_caught_at_its_frequency():
    plant = 1 / s**2 - 1 / (s**2 + 2e-4 * s + 400)
    check = check_loop(plant, 1 / s**2, 3 * (s + 0.5) / (s + 3))
    assert check.stable is False
    assert not check.certified
    assert check.critical_frequency == pytest.approx(20, rel=1e-2)
    assert "Not certified" in str(check)
    assert "UNSTABLE" in str(check)


def test_a_small_missing_unstable_pole_fails_the_winding_number():
    check = check_loop(LAG + 1e-3 / (s - 2), LAG, 1)
    assert (check.response.distance < 0.01).all()
    assert (check.certified, check.stable, check.nu_gap) == (False, False, 1)
    assert "winding" in check.reason


@pytest.mark.parametrize("pole", [1.0, 0.0])
@pytest.mark.parametrize("side", ["input", "output"])
@pytest.mark.parametrize("dt", [0, 0.1])
def test_a_hidden_unstable_mode_is_never_certified(pole, side, dt):
    B, C = ([[1], [0]], [[1, 1]]) if side == "input" else ([[1], [1]], [[1, 0]])
    plant, reduced = in_another_basis(control.ss(np.diag([-1, pole]), B, C, 0)), control.ss(LAG)
    if dt:
        plant, reduced = plant.sample(dt), reduced.sample(dt)
    check = check_loop(plant, reduced, 1)
    assert (check.certified, check.stable) == (False, False)
    assert check.nu_gap < 1e-6
    assert "hidden" in check.reason


@pytest.mark.parametrize(
    ("factor", "dt"), [(s - 1, 0), (s**2 - s + 4, 0), ((s - 2) ** 2, 0), (s - 1.01, 0.1)]
)
def test_an_unstable_pole_that_a_transfer_function_cancels_is_hidden(factor, dt):
    common, reduced = factor.num[0][0], control.tf(1, [1, 0.5], dt)
    check = check_loop(control.tf(common, common, dt) * reduced, reduced, 0.1)
    assert (check.certified, check.stable) == (False, False)
    assert "minreal" in check.reason


@pytest.mark.parametrize(
    "plant",
    [
        1 / s + 1 / s**2,
        control.tf([[[1, -1]], [[1]]], [[[1, 0, -1]], [[1, 0, -1]]]),  # seen at the second output
        control.sample_system(1 / s**3, 0.1),
    ],
)
def test_other_common_factors_hide_nothing(plant):
    controller = lqg(control.minreal(control.ss(plant), verbose=False))
    assert check_loop(plant, plant, controller).certified


def test_the_result_is_true_only_if_certified():
    assert check_loop(LAG, LAG, 1)
    assert not check_loop(LAG, LAG, -2)


@pytest.mark.parametrize(
    ("name", "order", "weight", "stable", "certified"),
    [
        ("iss", 6, 1e6, True, False),
        ("iss", 30, 1e6, True, True),
        ("CDplayer", 4, 100, False, False),
        ("CDplayer", 30, 1, True, True),
    ],
)
def test_lightly_damped_benchmarks(name, order, weight, stable, certified):
    plant = benchmarks_slicot.load(name)
    reduced = control.balred(plant, order)
    controller = lqg(reduced, weight, weight)
    check = check_loop(plant, reduced, controller)
    assert check.stable == is_stable(plant, controller) == stable
    assert check.certified == certified
    if name == "CDplayer":  # the Riccati equations of iss take seconds
        distance = peak_chordal_distance(plant, reduced)
        assert check.response.distance.max() == pytest.approx(distance, rel=1e-3)


def test_the_margin_of_an_optimal_h_infinity_controller():
    modes = [(1, 3), (2, -4), (3, -4), (4, 5)]
    plant = sum(control.ss(residue / (s**2 + 0.01 * k**2 * s + k**4)) for k, residue in modes)
    plant = control.balred(plant, 8)
    A, B, C = plant.A, plant.B, plant.C
    D = [[0, 0, 0], [0, 0, 0.1], [0, 0.1, 0]]
    general = control.ss(A, np.hstack([B, 0 * B, B]), np.vstack([C, 0 * C, C]), D)
    controller = -control.hinfsyn(general, 1, 1)[0]
    assert np.abs(controller.poles()).max() > 1e7
    check = check_loop(plant, plant, controller)
    assert check.certified
    margin = check.response.margin[1:-1]
    P, K = (
        np.array([as_callable(part)(1j * w).item() for w in margin.omega.values])
        for part in (plant, controller)
    )
    expected = abs(1 + P * K) / np.hypot(1, abs(P)) / np.hypot(1, abs(K))
    np.testing.assert_allclose(margin, expected, rtol=1e-3)


@pytest.mark.parametrize("dt", [0, 0.05])
def test_integrators_in_both_plant_and_controller(dt):
    parts = [control.ss(part) for part in (LAG / s / (s / 50 + 1), LAG / s, 0.5 + 0.1 / s)]
    plant, reduced, controller = (part.sample(dt) if dt else part for part in parts)
    assert check_loop(plant, reduced, controller).certified
    data = plant.frequency_response(np.geomspace(1e-2, 60, 200))
    assert check_loop(data, reduced, controller).certified
    check = check_loop(plant, reduced, 200 * controller)
    assert (check.certified, check.stable) == (False, False)


@pytest.mark.parametrize("seed", range(10))
def test_a_pole_cancelled_on_the_axis_is_not_stable(seed):
    plant = in_another_basis(control.ss(s / ((s + 1) * (s + 2))), seed)
    check = check_loop(plant, plant, (s + 1) / s)
    assert (check.certified, check.stable, check.margin) == (False, False, 0)


def test_a_gain_that_just_reaches_the_boundary_is_not_stable():
    assert check_loop(1 / (s - 0.3), 1 / (s - 0.3), 0.1 + 0.2).stable is False
    assert "within rounding" in check_loop(1 / s, 1 / s, 0).reason


@pytest.mark.parametrize(("size", "rate"), [(1e9, 1), (1e-9, 1), (1, 1e10), (1, 1e-6)])
def test_scaling_keeps_the_verdict(size, rate):
    def scaled(system, size):
        system = control.ss(system)
        return control.ss(rate * system.A, rate * system.B, size * system.C, size * system.D)

    plant, reduced = (s + 101) / ((s - 1) * (s + 100)), 1 / (s - 1)
    check = check_loop(
        scaled(plant, size), scaled(reduced, size), scaled(3 / (s / 50 + 1), 1 / size)
    )
    assert check.stable
    assert check.certified


def test_an_ill_posed_loop():
    plant = (2 - s) / (s + 1)
    check = check_loop(plant, plant, 1)
    assert (check.certified, check.stable, check.margin) == (False, False, 0)
    assert "ill-posed" in check.reason
    check = check_loop(plant, 3 / (s + 1), 1)
    assert (check.certified, check.stable) == (False, False)


@pytest.mark.parametrize("pole", [0, 1, -1, 1j])
def test_discrete_poles_at_the_origin_and_on_the_circle(pole):
    reduced = control.ss(control.tf(1, np.poly([*{pole, np.conj(pole)}, 0]).real, True))
    controller = lqg(reduced)
    check = check_loop(reduced + control.tf(0.01, [1, -0.5], True), reduced, controller)
    assert check.certified
    assert 0 < check.nu_gap < 0.03


def test_integrators_in_a_general_basis_leave_no_noise():
    rigid = diagonal(1 / s**2, 1 / (s**2 + 4))
    plant = in_another_basis(rigid + diagonal(0.01 / (s + 50), 0.01 / (s + 60)))
    check = check_loop(plant, in_another_basis(rigid, 1), lqg(rigid))
    assert check.certified
    assert check.nu_gap == pytest.approx(peak_chordal_distance(plant, rigid), rel=1e-3)


IMPROPER = Descriptor(  # 0.01 s + 1 / (s + 1)
    np.diag([-1.0, 1, 1]), [1, 0, -0.01], [1, 1, 0], E=[[1, 0, 0], [0, 0, 1], [0, 0, 0]]
)


@pytest.mark.parametrize("plant", [IMPROPER, 0.01 * s + LAG])
def test_an_improper_plant(plant):
    close = 0.01 * s / (s / 1e4 + 1) + LAG
    check = check_loop(plant, close, 2)
    assert (check.certified, check.stable) == (True, True)
    assert check.nu_gap == pytest.approx(0.01, rel=0.02)
    # 1 − 0.5 P has a zero near s = 200.
    check = check_loop(plant, LAG, -0.5)
    assert (check.certified, check.stable) == (False, False)
    # The poles are stable, but P / (1 + K P) still differentiates.
    check = check_loop(plant, close, 2 / (s + 1))
    assert (check.certified, check.stable) == (False, False)


def test_an_improper_plant_with_a_closed_loop_pole_twelve_decades_up():
    slow = 1 / (1e3 * s + 1)
    assert check_loop(1e-9 * s + slow, slow, 2).stable  # the pole is at −1.5e9
    assert check_loop(-1e-9 * s + slow, slow, 2).stable is False


def test_reductions_and_static_gains_are_taken():
    plant = diagonal(LAG, 2 / (s + 2)) + diagonal(1e-3 / (s + 40), 1e-3 / (s + 50))
    result = reduce(plant, 2)
    checks = [check_loop(plant, result, K) for K in (2, 2 * np.eye(2), [[2, 0], [0, 2]])]
    checks.append(check_loop(plant, result.system, gain(2 * np.eye(2), None)))
    assert all(check.certified and check.margin == checks[0].margin for check in checks)


def test_a_dense_plant_is_checked_beyond_the_band():
    plant = LAG - 50 / (s**2 + 0.01 * s + 1e4) * s
    assert not check_loop(plant, LAG, 1, band=(0.1, 10)).certified
    assert not check_loop(plant, LAG, 1, omega=np.geomspace(0.01, 10)).certified


def test_the_result_pickles():
    check = check_loop(2 / s, 3 / s, 1)
    assert str(pickle.loads(pickle.dumps(check))) == str(check)


@pytest.mark.parametrize(
    ("arguments", "options", "error", "message"),
    [
        ((LAG, diagonal(LAG, LAG), 1), {}, ValueError, "reduced has the shape 2 x 2"),
        ((LAG, LAG, np.eye(2)), {}, ValueError, "controller has the shape 2 x 2"),
        ((LAG, LAG, control.tf(1, [1, 0.5], 0.1)), {}, ValueError, "timebases differ"),
        ((LAG, LAG, s**2), {}, ValueError, "so is the loop gain"),
        ((LAG, LAG + 0.1, s + 1), {}, ValueError, "feedthrough=0"),
        ((LAG, s + 1, 1), {}, ValueError, "reduced is improper"),
        ((1e200 * LAG, 1e200 * LAG, 1e200), {}, ValueError, "Choose units"),
        ((LAG, LAG, np.nan), {}, ValueError, "NaN"),
        ((LAG, LAG, 1j), {}, ValueError, "complex"),
        ((LAG, lambda s: 1, 1), {}, TypeError, "reduced must be a StateSpace"),
        ((LAG, LAG, "pid"), {}, TypeError, "controller must be .* or a gain"),
        ((lambda s: 1, LAG, 1), {}, ValueError, "band"),
        ((LAG, LAG, 1), {"unstable_poles": -1}, ValueError, "unstable_poles"),
        ((LAG, LAG, 1), {"unstable_poles": 0.5}, TypeError, "unstable_poles"),
        ((LAG, LAG, 1), {"unstable_poles": 1}, ValueError, "dense model with 0"),
        ((control.tf([1, 0], 1, 1), gain(1, 1), 1), {}, ValueError, "improper in discrete time"),
    ],
)
def test_bad_input(arguments, options, error, message):
    with pytest.raises(error, match=message):
        check_loop(*arguments, **options)
