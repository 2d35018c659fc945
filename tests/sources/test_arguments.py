import numpy as np
import pytest

from mor_fit.lti.timebase import Timebase
from mor_fit.sources.arguments import check_band, check_dt, check_omega, common_timebase

CONTINUOUS, DISCRETE = Timebase(0), Timebase(0.1)


def test_omega_is_points_in_the_callers_order():
    assert check_omega([5, 1], CONTINUOUS).tolist() == [5.0, 1.0]
    assert check_omega(3, CONTINUOUS).tolist() == [3.0]
    assert check_omega(np.float32([1, 2]), CONTINUOUS).dtype == np.float64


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
        check_omega(omega, DISCRETE)


def test_rounding_past_nyquist_is_undone():
    assert check_omega([np.nextafter(DISCRETE.top, 99)], DISCRETE)[0] == DISCRETE.top


def test_band_may_reach_the_top_of_the_axis():
    assert check_band((0, np.inf), CONTINUOUS) == (0, np.inf)
    assert check_band([1, np.inf], DISCRETE) == (1, DISCRETE.top)


@pytest.mark.parametrize(
    "band", [(2, 1), (1, 1), (-1, 1), (np.nan, 1), (1, 2, 3), 5, (1j, 2), (1, 40), (40, np.inf)]
)
def test_bad_band(band):
    with pytest.raises(ValueError, match="band"):
        check_band(band, DISCRETE)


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
    assert repr(check_dt(dt)) == repr(expected)


@pytest.mark.parametrize("dt", [-1, np.nan, np.inf, "0.1", 1j, [1, 2]])
def test_bad_dt(dt):
    with pytest.raises((ValueError, TypeError), match="dt must be"):
        check_dt(dt)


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
    assert repr(common_timebase(own, given, "plant").dt) == repr(expected)


@pytest.mark.parametrize(("own", "given"), [(0, 0.1), (0.1, 0), (0.1, 0.2), (True, 0), (0, True)])
def test_conflicting_timebases(own, given):
    with pytest.raises(ValueError, match="conflicts with plant's own dt"):
        common_timebase(own, given, "plant")
