import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import xglm
from cases import sample
from xglm_backends import threads


def blas_threads():
    return [library["num_threads"] for library in threadpool_info()]


class Spy(xglm.Link):
    """The log link, which notes its threads and can be made to raise."""

    def __init__(self, error=None):
        self.error, self.threads = error, set()

    def link(self, mu, xp):
        return xp.log(mu)

    def inverse(self, eta, xp):
        self.threads.add(threading.get_ident())
        if self.error and eta.size > 1:
            raise self.error
        return xp.exp(eta)

    derivative = inverse


@pytest.mark.parametrize("shape", [{"batch": (4000,), "n": 200}, {"n": 400_000, "p": 4}])
def test_results_do_not_depend_on_the_thread_count(shape, monkeypatch):
    data, fits = sample("poisson", **shape), []
    for count in (1, 3):  # Whatever this machine allows.
        link = Spy()
        monkeypatch.setattr(threads, "allowed_threads", lambda count=count: count)
        with threadpool_limits(count):
            fits.append(xglm.fit(**data, family="poisson", link=link, engine="arrays"))
        assert (len(link.threads) > 1) == (count > 1)
    np.testing.assert_array_equal(*([fit.coef, fit.se] for fit in fits))


def test_limits_are_respected(monkeypatch):
    link = Spy()
    with threadpool_limits(1):
        xglm.fit(**sample("poisson", batch=(4000,), n=200), family="poisson", link=link)
    assert len(link.threads) == 1
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    assert threads.allowed_threads() == 1


@pytest.mark.parametrize("error", [ZeroDivisionError, KeyboardInterrupt])
def test_blas_is_left_as_found_after_an_error(error):
    with threadpool_limits(2):
        before, running = blas_threads(), threading.active_count()
        with pytest.raises(error):
            xglm.fit(**sample("poisson", batch=(4000,), n=200), family="poisson", link=Spy(error))
        assert (blas_threads(), threading.active_count()) == (before, running)


def overlap(limits):
    """Two threads hold BLAS, and the first one in is the first out. Gives the limits that each sees meanwhile."""
    with ThreadPoolExecutor(1) as first, ThreadPoolExecutor(1) as second:
        for pool in (first, second):
            pool.submit(threads.blas_hold.__enter__).result()
        seen = [pool.submit(limits).result() for pool in (first, second)]
        for pool in (first, second):
            pool.submit(threads.blas_hold.__exit__).result()
        return seen, [pool.submit(limits).result() for pool in (first, second)]


def test_overlapping_fits_leave_blas_as_they_found_it():
    def limits():
        return {library.get_num_threads() for library in threads._blas_libraries()}

    with threadpool_limits(2):  # This thread then controls OpenBLAS.
        assert overlap(limits) == ([{1}] * 2, [{2}] * 2)
    assert overlap(limits) == ([{1}] * 2, [limits()] * 2)


def test_a_limit_that_belongs_to_a_thread_is_restored_in_that_thread(monkeypatch):
    class PerThread(threading.local):
        internal_api, count = "mkl", 4

        def get_num_threads(self):
            return self.count

        def set_num_threads(self, count):
            self.count = count

    library = PerThread()
    monkeypatch.setattr(threads, "_blas_libraries", lambda: [library])
    assert overlap(library.get_num_threads) == ([1, 1], [4, 4])


FORK = """
import os, signal, threading, xglm
from threadpoolctl import threadpool_info, threadpool_limits
inside, forked = threading.Event(), threading.Event()

class Slow(xglm.Link):
    def link(self, mu, xp):
        if threading.current_thread().name == "busy" and threads_of_blas() == {1}:
            inside.set()
            forked.wait()
        return xp.log(mu)
    def inverse(self, eta, xp):
        return xp.exp(eta)
    derivative = inverse

def threads_of_blas():
    return {library["num_threads"] for library in threadpool_info()}

def fit():
    return xglm.fit([1, 2, 3, 4], [2, 1, 4, 6], "poisson", Slow())

fit()
threadpool_limits(2)
threading.Thread(target=fit, name="busy").start()
assert inside.wait(20)
if (child := os.fork()) == 0:
    signal.alarm(20)
    os._exit(int(not (fit().converged and threads_of_blas() == {2})))
forked.set()
assert os.waitpid(child, 0)[1] == 0
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_child_that_is_forked_during_a_fit_can_fit_and_has_its_blas_back():
    result = subprocess.run([sys.executable, "-c", FORK], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
