"""A Reduction that is given to python-control names the cure."""

import copy
import dataclasses

import control
import pytest

import mor_fit

K = control.ss(control.tf(1, [1, 2]))
RESULT = mor_fit.reduce(control.tf(1, [1, 1]), 1)
USES = [
    lambda result: control.feedback(result, K),
    lambda result: control.feedback(K, result),
    lambda result: control.series(K, result),
    lambda result: control.lqr(result, 1, 1),
    lambda result: control.mixsyn(result, K, K),
    lambda result: control.c2d(result, 0.1),
    lambda result: K * result,
    lambda result: 2 * result,
    lambda result: result - K,
    lambda result: result.A,
    control.bode_plot,
    control.step_response,
    control.ss,
    control.poles,
    control.norm,
]


@pytest.mark.parametrize("use", USES)
def test_the_error_says_to_use_the_system(use):
    with pytest.raises((TypeError, AttributeError), match=r"Use its \.system\.$"):
        use(RESULT)
    with pytest.raises((TypeError, AttributeError), match=r"Use its \.pade\(\)"):
        use(dataclasses.replace(RESULT, delay=1.0))


def test_it_is_an_ordinary_object_elsewhere():
    assert RESULT.__class__ is mor_fit.Reduction
    assert not isinstance(RESULT, control.LTI)
    assert not hasattr(RESULT, "A")
    assert copy.deepcopy(RESULT).order == 1
    with pytest.raises(AttributeError, match=r"has no attribute 'eror'$"):
        _ = RESULT.eror
