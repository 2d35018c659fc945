import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg

from mor_fit import frequency_response
from mor_fit.sources.conversion import as_source


def test_each_frequency_is_asked_for_once_as_a_python_complex():
    calls = []
    source = as_source(lambda s: calls.append(s) or [[s, 1, 2]])
    source.evaluate([2, 1, 2])
    assert source.evaluate([1, 3, -2])[:, 0, 0].tolist() == [1j, 3j, -2j]
    assert calls == [1j, 2j, 3j]
    assert {type(s) for s in calls} == {complex}
    assert (source.shape, source.inputs[-1], source.evaluations) == ((1, 3), "u[2]", 3)


def test_a_function_may_reuse_its_buffer():
    buffer = np.zeros((1, 1), complex)
    source = as_source(lambda s: np.add(s, 0, out=buffer))
    assert source.evaluate([1, 2]).ravel().tolist() == [1j, 2j]


INTEGRATORS = [
    lambda s: 1 / s,
    lambda s: np.ones((1, 1)) / s,
    lambda s: np.linalg.inv([[s]]),
    lambda s: scipy.sparse.linalg.splu(scipy.sparse.csc_array([[s]])).solve(np.ones(1)),
]


@pytest.mark.parametrize("integrator", INTEGRATORS)
def test_a_pole_gives_nan_even_before_the_shape_is_known(integrator):
    source = as_source(integrator)
    assert np.isnan(source.evaluate([0])).tolist() == [[[True]]]
    assert source.evaluate([2]).item() == -0.5j
    assert 0 not in source.evaluated().omega
    undamped = as_source(lambda s: integrator(s * s + 1)).evaluate([1, 2]).ravel()
    np.testing.assert_allclose(undamped, [np.nan, -1 / 3])


def fail():
    raise KeyError("no such mesh")


@pytest.mark.parametrize(
    ("above", "cause"),
    [
        (fail, "raised KeyError at 7 rad/s.*no such mesh"),
        (lambda: np.ones((2, 2)), r"changed shape: it returned \(2, 2\) at 7 rad/s"),
        (lambda: np.ones(3), r"returned shape \(3,\) at 7 rad/s"),
        (lambda: None, "NoneType that is not numbers at 7 rad/s"),
        (lambda: "1", "str that is not numbers at 7 rad/s"),
        (lambda: [[1, 2], [3]], "not numbers at 7 rad/s"),
        (lambda: np.nan, "no finite value at 7 rad/s"),
        (lambda: 1 / 0, "no finite value at 7 rad/s"),
        (lambda: np.broadcast_to(1, (10**6, 10**6)), "over the limit"),
    ],
)
def test_a_failure_names_the_frequency(above, cause):
    source = as_source(lambda s: 1.0 if abs(s) < 5 else above())
    with pytest.raises(ValueError, match=cause):
        source.evaluate([1, 7])
    assert source.evaluate([2]).item() == 1


@pytest.mark.parametrize(
    "error", [KeyError("mesh"), RuntimeError("the licence is exactly singular")]
)
def test_a_bug_at_zero_is_not_taken_for_a_pole(error):
    def broken(s):
        raise error

    with pytest.raises(ValueError, match=f"raised {type(error).__name__} at 0 rad/s") as caught:
        frequency_response(broken, [0])
    assert caught.value.__cause__ is error
