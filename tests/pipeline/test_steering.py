"""band, weight, match_dc and feedthrough."""

import control
import numpy as np
import pytest
import xarray as xr

import benchmarks_slicot
import mor_fit
from benchmarks_slicot import measures
from tests.pipeline.systems import METHODS, assert_real_and_stable, random_system, s, sampled

PLANT = random_system(30, 2, 2, damping=(0.02, 0.2))
OMEGA = np.geomspace(0.01, 1000, 400)
FINE = np.geomspace(1e-3, 1e5, 6000)
LOW_PASS = control.ss(1 / (s + 1) ** 2)


def misfit(result, omega=FINE, plant=PLANT):
    return measures.response(plant, omega) - measures.response(result.system, omega)


def peak(values):
    return np.linalg.norm(values, 2, axis=(1, 2)).max()


def test_a_band_is_worth_a_factor_of_ten_on_iss():
    plant, band = benchmarks_slicot.load("iss"), (0.5, 5)
    plain, limited = (mor_fit.reduce(plant, 10, band=edges) for edges in (None, band))
    assert_real_and_stable(limited, 10)
    error = measures.peak_error(plant, limited.system, band)
    assert error == pytest.approx(limited.absolute_error, rel=0.02)
    assert error <= 0.1 * measures.peak_error(plant, plain.system, band)


def test_channels_are_evened_out():
    plant = benchmarks_slicot.load("CDplayer")
    plain, even = (mor_fit.reduce(plant, 12, weight=weight) for weight in (None, "channels"))
    assert plain.response.channel_error.max() > 1e4 * plain.response.channel_error.min()
    assert even.response.channel_error.max() < 3 * even.response.channel_error.min()
    assert even.response.channel_error.max() < plain.response.channel_error.max()
    assert even.response.channel_error.max() <= 1.01 * even.absolute_error


def weights():
    gain = measures.response(LOW_PASS, FINE)
    side = random_system(3, 1, 2, seed=4, feedthrough=True)
    G, left = measures.response(PLANT, FINE), measures.response(side, FINE)
    labelled = xr.DataArray(np.abs(gain[:, 0, 0]), coords={"omega": FINE})
    yield LOW_PASS, lambda E: gain * E
    yield labelled, lambda E: np.abs(gain) * E
    yield (side, LOW_PASS), lambda E: left @ E * gain
    yield (None, np.diag([1, 0.01])), lambda E: E * [1, 0.01]
    yield "relative", lambda E: E / np.abs(G)
    yield "channels", lambda E: E / np.abs(G).max(axis=0)


@pytest.mark.parametrize(("weight", "apply"), list(weights()))
def test_the_weighted_error_is_true_and_lower_than_the_plain_reductions(weight, apply):
    plain, weighted = (mor_fit.reduce(PLANT, 14, weight=w) for w in (None, weight))
    assert_real_and_stable(weighted, 14)
    error = peak(apply(misfit(weighted)))
    assert weighted.absolute_error == pytest.approx(error, rel=0.03)
    assert weighted.error == pytest.approx(
        error / peak(apply(measures.response(PLANT, FINE))), rel=0.03
    )
    assert error < peak(apply(misfit(plain)))


def test_an_array_weight_is_in_the_callers_order():
    weight, order = 1.0 * (OMEGA < 1), np.random.default_rng(0).permutation(len(OMEGA))
    result = mor_fit.reduce(sampled(PLANT, OMEGA[order]), 12, weight=weight[order])
    same = mor_fit.reduce(sampled(PLANT, OMEGA), 12, weight=weight)
    np.testing.assert_array_equal(result.system.A, same.system.A)
    assert peak(misfit(result, OMEGA[OMEGA < 1])) < 0.01 * peak(misfit(result, OMEGA))


@pytest.mark.parametrize("refine", [True, False])
@pytest.mark.parametrize("method", METHODS)
def test_match_dc_by_every_method(method, refine):
    result = mor_fit.reduce(PLANT, 8, match_dc=True, method=method, refine=refine)
    assert_real_and_stable(result, 8)
    np.testing.assert_allclose(result.system.dcgain(), PLANT.dcgain(), rtol=1e-10)
    assert not result.system.D.any()


@pytest.mark.parametrize(
    "options",
    [
        {"feedthrough": "free"},
        {"feedthrough": 0.5},
        {"band": (2, 20)},
        {"norm": "h2", "weight": LOW_PASS},
        {"weight": "relative", "band": (0, 5), "feedthrough": "free"},
        {"loop": 0.01 * np.eye(2), "weight": "channels"},
        {"omega": OMEGA},
    ],
)
@pytest.mark.parametrize("dt", [0, 0.003])
def test_match_dc_combines(options, dt):
    plant = control.c2d(PLANT, dt) if dt else PLANT
    if dt and options.get("weight") is LOW_PASS:
        options = options | {"weight": control.c2d(LOW_PASS, dt)}
    result = mor_fit.reduce(plant, 12, match_dc=True, **options)
    assert_real_and_stable(result, 12)
    np.testing.assert_allclose(result.system.dcgain(), plant.dcgain(), rtol=1e-10)
    assert result.error <= 1.5 * mor_fit.reduce(plant, 10, **options).error


def test_a_given_feedthrough_is_exact():
    D = np.array([[0.1, 0], [0, -0.2]])
    np.testing.assert_array_equal(mor_fit.reduce(PLANT, 8, feedthrough=D).system.D, D)
    np.testing.assert_array_equal(mor_fit.reduce(PLANT, 8, feedthrough=0.1).system.D, 0.1)


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (PLANT, {"order": 1, "match_dc": True}, "least order is 2"),
        (1 / s + 1 / (s + 1), {"match_dc": True}, "no finite value at omega = 0"),
        (lambda point: 1 / point, {"match_dc": True, "band": (1, 2)}, "no finite value"),
        (sampled(PLANT, OMEGA), {"match_dc": True}, "no finite value at omega = 0"),
        (PLANT, {"norm": "h2", "feedthrough": 1}, "error would be infinite"),
        (PLANT, {"weight": np.ones(7)}, "no fixed samples"),
        (PLANT, {"weight": np.ones(7), "omega": OMEGA}, "there are 400 samples"),
        (PLANT, {"weight": -np.ones(400), "omega": OMEGA}, "negative"),
        (PLANT, {"weight": "dB"}, "channels or relative"),
        (PLANT, {"weight": PLANT}, "pair"),
        (PLANT, {"loop": LOW_PASS}, "needs 2 x 2"),
        (PLANT, {"loop": control.c2d(PLANT, 0.1)}, "dt"),
        (PLANT, {"feedthrough": np.ones(3)}, "shape"),
        (PLANT, {"feedthrough": "zero"}, "'free'"),
        (PLANT, {"order": 2.5}, "whole number"),
        (PLANT, {"order": -1}, "whole number"),
        (PLANT, {"order": np.nan}, "whole number"),
        (PLANT, {"order": 10**9}, "limit"),
        (PLANT, {"tol": 0}, "between 0 and 1"),
        (PLANT, {"method": "irka"}, "'loewner', 'vf', 'rkfit', 'block_aaa'"),
        (PLANT, {"norm": "l1"}, "'hinf'"),
        (lambda point: 1 / point, {}, "band"),
        (sampled(PLANT, OMEGA), {"band": (1e4, 1e5)}, "none of the samples"),
    ],
)
def test_what_cannot_be_met_is_refused(source, options, message):
    with pytest.raises(ValueError, match=message):
        mor_fit.reduce(source, **options)


@pytest.mark.parametrize("options", [{"order": "4"}, {"order": True}, {"refine": 1}, {"rng": "x"}])
def test_wrong_types_are_named(options):
    with pytest.raises(TypeError, match=next(iter(options))):
        mor_fit.reduce(PLANT, **options)


@pytest.mark.parametrize("order", [5, 9, 16])
def test_a_wide_band_or_a_mild_weight_never_loses_to_the_plain_reduction(order):
    plain, band, mild = mor_fit.reduce(PLANT, order), (0.01, 1000), (s + 3.3) / (s + 3)
    errors = [
        measures.peak_error(PLANT, result.system, band)
        for result in (mor_fit.reduce(PLANT, order, band=band), plain)
    ]
    assert errors[0] <= 1.001 * errors[1]
    gain, weighted = mild(1j * FINE)[:, None, None], mor_fit.reduce(PLANT, order, weight=mild)
    assert peak(gain * misfit(weighted)) <= 1.001 * peak(gain * misfit(plain))


@pytest.mark.parametrize("options", [{"order": 2}, {"order": 4, "norm": "h2"}, {"tol": 0.05}])
def test_match_dc_reaches_a_decoupled_channel_too_weak_to_get_a_state(options):
    plant = control.append(control.ss(1 / (s + 1)), 100 * random_system(8, damping=(0.02, 0.1)))
    result = mor_fit.reduce(plant, match_dc=True, **options)
    np.testing.assert_allclose(result.system.dcgain(), plant.dcgain(), rtol=1e-10, atol=1e-10)
    assert not result.system.D.any()


def test_a_relative_error_stays_finite_at_a_zero_at_dc():
    plant = random_system(8, damping=(0.05, 0.2)) * control.ss(s / (s + 1))
    result = mor_fit.reduce(plant, 8, weight="relative")
    true = np.abs(misfit(result, plant=plant) / measures.response(plant, FINE)).max()
    assert true <= 1.05 * result.error < 1


@pytest.mark.parametrize(("weight", "where"), [((s + 1) / s, 0), (1 / (s**2 + 9), 3)])
def test_a_weight_with_a_pole_in_the_band_is_warned_of(weight, where):
    plant = random_system(6)
    with pytest.warns(mor_fit.FitWarning, match=f"weight is infinite at {where} rad/s"):
        mor_fit.reduce(plant, 4, weight=weight)
    assert mor_fit.reduce(plant, 4, weight=weight, band=(4, 40)).order == 4


def test_a_continuous_weight_on_a_discrete_source_is_told_how_to_match():
    with pytest.raises(ValueError, match=r"control\.c2d\(weight, 0\.1\)"):
        mor_fit.reduce(PLANT.sample(0.1), 4, weight=LOW_PASS)


def test_a_model_worse_than_none_is_warned_of():
    with pytest.warns(mor_fit.FitWarning, match="further from the source than a gain of zero"):
        mor_fit.reduce(LOW_PASS, 1, feedthrough=5)
