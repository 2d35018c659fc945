"""What the whole process shares stays as the user set it: BLAS threads and warning filters."""

import multiprocessing
import threading
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import control
import numpy as np
import pytest
from threadpoolctl import ThreadpoolController

import mor_fit
from mor_fit.common.threads import one_blas_thread

BLAS = ThreadpoolController().select(user_api="blas")
BAND = (0.1, 100)

forks = pytest.mark.skipif(
    "fork" not in multiprocessing.get_all_start_methods(), reason="needs fork"
)


def blas_threads():
    return {library.num_threads for library in BLAS.lib_controllers}


def lags(s):
    return 1 / (s + 1) + 1 / (s + 10)


@pytest.fixture(autouse=True)
def _three_threads():
    with BLAS.limit(limits=3):
        if blas_threads() != {3}:
            pytest.skip("needs a BLAS whose threads can be set")
        yield
        assert blas_threads() == {3}


@pytest.mark.parametrize("role", ["source", "source on threads", "weight", "method"])
def test_a_users_function_runs_on_the_users_threads(role):
    seen = set()

    def watched(function):
        def call(*arguments, **keywords):
            seen.update(blas_threads())
            return function(*arguments, **keywords)

        return call

    with ThreadPoolExecutor(2) as pool:
        options = {
            "source": {"source": watched(lags)},
            "source on threads": {"source": watched(lags), "executor": pool},
            "weight": {"source": lags, "weight": watched(lags)},
            "method": {"source": lags, "method": watched(mor_fit.rational.loewner)},
        }
        mor_fit.reduce(order=2, band=BAND, **options[role])
    assert seen == {3}


def test_the_limit_returns_after_a_users_function_and_ends_after_an_error():
    with one_blas_thread():
        mor_fit.frequency_response(lags, [1, 2])
        assert blas_threads() == {1}
        with pytest.raises(ValueError, match="raised KeyError"):
            mor_fit.frequency_response(lambda s: {}[s], [1, 2])
        assert blas_threads() == {1}


@forks
def test_a_pool_that_reduce_starts_keeps_the_users_threads():
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        mor_fit.reduce(lags, 2, band=BAND, executor=pool)
        assert pool.submit(blas_threads).result() == {3}


def limited_and_after():
    with one_blas_thread():
        limited = blas_threads()
    return limited, blas_threads()


@forks
def test_a_pool_forked_under_the_limit_is_free_of_it_and_can_set_it_again():
    with one_blas_thread(), ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        assert pool.submit(blas_threads).result() == {3}
        assert pool.submit(limited_and_after).result() == ({1}, {3})
        assert blas_threads() == {1}


def test_overlapping_reductions_restore_the_setting():
    plant = control.ss(np.diag([-1.0, -3, -10]), np.ones((3, 1)), np.ones((1, 3)), 0)
    with ThreadPoolExecutor(3) as pool:
        results = list(pool.map(lambda G: mor_fit.reduce(G, 2, band=BAND), [plant, lags, plant]))
    assert [result.order for result in results] == [2] * 3
    assert blas_threads() == {3}


def test_a_filter_that_another_thread_adds_during_a_submit_stays():
    class Interleaved(ThreadPoolExecutor):
        def submit(self, *arguments):
            other = threading.Thread(target=warnings.filterwarnings, args=("error", "the user's"))
            other.start()
            other.join()
            return super().submit(*arguments)

    with Interleaved(2) as executor:
        mor_fit.frequency_response(lags, [1, 2], executor=executor)
    with pytest.raises(UserWarning):
        warnings.warn("the user's", stacklevel=1)
