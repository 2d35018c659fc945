import control
import numpy as np
import pytest

from mor_fit import Descriptor, frequency_response

GAIN = control.ss([], [], [], 2)  # takes any timebase
DISCRETE, NYQUIST = control.ss(0.5, 1, 1, 0, 0.1), np.pi / 0.1


def test_omega_is_points_and_never_limits():
    assert frequency_response(GAIN, [5, 1]).omega.values.tolist() == [1.0, 5.0]
    assert frequency_response(GAIN, 3).omega.values.tolist() == [3.0]
    assert frequency_response(GAIN, np.float32([1, 2])).omega.dtype == np.float64


@pytest.mark.parametrize(
    ("omega", "error", "cause"),
    [
        ([], ValueError, "empty"),
        ([1, np.nan], ValueError, "NaN"),
        ([[1, 2]], ValueError, "one-dimensional"),
        ([1, [2, 3]], ValueError, "ragged"),
        ([1j], TypeError, "give omega, not"),
        ("1", TypeError, "numbers"),
        ([1, None], TypeError, "numbers"),
        ([1, 32], ValueError, "Nyquist"),
        ([-32], ValueError, "Nyquist"),
        (np.broadcast_to(1.0, 10**12), ValueError, "limit"),
    ],
)
def test_bad_omega(omega, error, cause):
    with pytest.raises(error, match=f"omega.*{cause}"):
        frequency_response(DISCRETE, omega)


def test_rounding_past_nyquist_is_undone():
    assert frequency_response(DISCRETE, [np.nextafter(NYQUIST, 99)]).omega.item() == NYQUIST


def test_band_may_reach_the_top_of_the_axis():
    assert frequency_response(GAIN, [0, 1e300], band=(0, np.inf)).omega.size == 2
    omega = frequency_response(DISCRETE, band=[1, np.inf]).omega.values
    assert (omega[0], omega[-1]) == pytest.approx((1, NYQUIST))


@pytest.mark.parametrize(
    "band", [(2, 1), (1, 1), (-1, 1), (np.nan, 1), (1, 2, 3), 5, (1j, 2), (1, 40), (40, np.inf)]
)
def test_bad_band(band):
    with pytest.raises(ValueError, match="band"):
        frequency_response(DISCRETE, band=band)


@pytest.mark.parametrize(
    ("dt", "expected"),
    [
        (None, None),
        (False, 0),
        (0.0, 0),
        (np.True_, True),
        (np.int64(2), 2.0),
        (np.array(0.5), 0.5),
    ],
)
def test_dt_becomes_what_python_control_accepts(dt, expected):
    assert repr(Descriptor(-1, 1, 1, dt=dt).dt) == repr(expected)


@pytest.mark.parametrize("dt", [-1, np.nan, np.inf, "0.1", 1j, [1, 2]])
def test_bad_dt(dt):
    with pytest.raises((ValueError, TypeError), match="dt must be"):
        frequency_response(GAIN, [1], dt=dt)


@pytest.mark.parametrize(
    ("own", "given", "expected"),
    [
        (None, None, 0),
        (None, True, True),
        (True, None, True),
        (True, 0.1, 0.1),
        (0.1, True, 0.1),
        (0.3, 0.1 + 0.2, 0.3),
        (0, 0, 0),
    ],
)
def test_compatible_timebases(own, given, expected):
    attrs = frequency_response(Descriptor(-1, 1, 1, dt=own), [1], dt=given).attrs
    assert attrs == ({"dt": 1, "dt_unspecified": 1} if expected is True else {"dt": expected})


@pytest.mark.parametrize(("own", "given"), [(0, 0.1), (0.1, 0), (0.1, 0.2), (True, 0), (0, True)])
def test_conflicting_timebases(own, given):
    with pytest.raises(ValueError, match="conflicts with source's own dt"):
        frequency_response(Descriptor(-1, 1, 1, dt=own), [1], dt=given)
