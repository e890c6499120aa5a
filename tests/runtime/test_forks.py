"""A forked process does not wait for what another thread of its parent held."""

import os
import signal
import threading
import time

import pytest
from numba.core.compiler_lock import global_compiler_lock
from oracle import hard_to_prove

import gpukcsp
from gpukcsp.runtime.budget import clock

HELD = {
    "a pause of the clock": clock.stopped,
    "a cached property": lambda: getattr(gpukcsp.Problem.best_gains, "lock", threading.Lock()),
    "the compiler": lambda: global_compiler_lock,
}


@pytest.mark.filterwarnings("ignore:.*multi-threaded.*fork")
@pytest.mark.parametrize("held", HELD)
def test_a_time_limit_still_ends(held):
    gpukcsp.solve(hard_to_prove(), samples=8, sdp="none", polish=False)
    holding = threading.Event()

    def hold():
        with HELD[held]():
            holding.set()
            time.sleep(0.5)

    other = threading.Thread(target=hold)
    other.start()
    holding.wait()
    if not (child := os.fork()):
        status = 1
        try:
            signal.alarm(100)
            with global_compiler_lock:
                pass
            result = gpukcsp.solve(hard_to_prove(), time_limit=0.1, sdp="none", polish=False, threads=1)
            status = int(result.stopped != "time")
        finally:
            os._exit(status)
    other.join()
    assert os.waitpid(child, 0)[1] == 0
