"""Fits that version 0.1.0 pickled still load.

The file maps each method's name to the function and its real fit of `lags` at 30 points. The fits
had been evaluated, so they hold their caches too.
"""

import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np

from mor_fit import rational
from tests.rational.functions import BETWEEN, distance, every_fitter, relative
from tests.sources.systems import solved

PICKLE = Path(__file__).parent / "data" / "fits_0_1_0.pickle"


def lags(s):
    return 1 / (s[:, None, None] + np.array([[1, 2], [2, 3]]))


@every_fitter
def test_an_old_fit_loads_and_works(fitter):
    function, fit = pickle.loads(PICKLE.read_bytes())[fitter.__name__]
    expected = lags(BETWEEN).sum(axis=(1, 2)) if fitter is rational.aaa else lags(BETWEEN)
    assert function is fitter
    assert isinstance(fit, rational.RationalFit)
    assert relative(fit(BETWEEN), expected) < 1e-10
    assert relative(solved(fit.realize(), BETWEEN).reshape(expected.shape), expected) < 1e-9
    assert distance([-1, -2, -3], fit.poles()) < 1e-8
    assert fit.error < 1e-12
    assert np.array_equal(pickle.loads(pickle.dumps(fit))(BETWEEN), fit(BETWEEN))


def test_an_old_fit_loads_before_any_import_and_hides_no_function():
    script = (
        "import pickle, sys; fits = pickle.load(sys.stdin.buffer); from mor_fit import rational; "
        "assert all(getattr(rational, name) is pair[0] for name, pair in fits.items())"
    )
    subprocess.run([sys.executable, "-c", script], input=PICKLE.read_bytes(), check=True)
