"""Machine code from an older source is never loaded."""

import os
import resource
import subprocess
import sys

import pytest

KERNEL = """
from gpukcsp.runtime.compiled.jit import kernel
from toy.near import NUMBER

@kernel
def number():
    return NUMBER + {}
"""


@pytest.fixture
def toy(tmp_path):
    (tmp_path / "toy").mkdir()
    for name, source in {"__init__": "", "far": "NUMBER = 1", "near": "from toy.far import NUMBER"}.items():
        (tmp_path / "toy" / f"{name}.py").write_text(source)
    (tmp_path / "toy" / "code.py").write_text(KERNEL.format(0))
    return tmp_path / "toy"


def number_and_cache_hits(toy, largest_file=resource.RLIM_INFINITY):
    done = subprocess.run(
        [sys.executable, "-B", "-c", "from toy.code import number; print(number(), len(number.stats.cache_hits))"],
        env={**os.environ, "NUMBA_DISABLE_JIT": "0"},
        cwd=toy.parent,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (largest_file, largest_file)),
        capture_output=True,
        check=True,
    )
    return tuple(map(int, done.stdout.split()))


def test_a_constant_from_afar_is_watched(toy):
    assert [number_and_cache_hits(toy) for _ in range(2)] == [(1, 0), (1, 1)]
    (toy / "far.py").write_text("NUMBER = 2")
    assert number_and_cache_hits(toy) == (2, 0)


def test_a_save_that_fails_halfway_leaves_no_pointer_to_old_code(toy):
    assert number_and_cache_hits(toy) == (1, 0)
    (toy / "code.py").write_text(KERNEL.format(5))
    assert number_and_cache_hits(toy, largest_file=3000) == (6, 0)  # room for the index, and not for the code
    assert number_and_cache_hits(toy) == (6, 0)
