from unittest import mock

import pytest
import torch
from gpu_simulator import simulated_gpu
from hypothesis import HealthCheck, settings
from oracle import no_enumeration

from gpukcsp.kernels import selftest

torch.set_num_threads(1)

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=60, suppress_health_check=list(HealthCheck)
)
settings.register_profile("long", settings.get_profile("seeded"), derandomize=False, max_examples=1500)
settings.load_profile("seeded")


@pytest.fixture
def gpu():
    """The real GPU if there is one, and else the simulated one, on which no kernel may race."""
    pytest.importorskip("triton")
    if torch.cuda.is_available():
        yield torch.device("cuda:0")
        return
    # The self-tests have tests of their own, and would take most of the time here.
    with simulated_gpu() as simulated, mock.patch.object(selftest, "fault_of", return_value=None):
        yield torch.device("cuda:0")
    assert not simulated.races


@pytest.fixture(autouse=True)
def self_tests_forgotten():
    """One test's broken device must not be held against the next one's."""
    verdicts = selftest.fault_of
    yield
    verdicts.cache_clear()


@pytest.fixture
def without_enumeration():
    with no_enumeration():
        yield
