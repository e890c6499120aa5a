"""Loading the numerical libraries where the address space is limited, as by `ulimit -v`."""

import functools
import mmap
import sys

from gpukcsp.runtime import costs

_BUFFERED_ORDER = 128  # OpenBLAS multiplies smaller matrices without its buffer


def has_address_space(size: float) -> bool:
    if sys.platform != "linux":
        return True
    try:
        mmap.mmap(-1, int(size), mmap.MAP_PRIVATE, prot=0).close()  # it only reserves addresses
    except (OSError, MemoryError):
        return False
    return True


@functools.cache
def load_blas_first() -> None:
    """OpenBLAS exits, or tries for ever, if it cannot map its buffers. So it gets them before torch and numba load."""
    if "torch" not in sys.modules and not has_address_space(costs.LIBRARY_BYTES):
        raise MemoryError("the limit on the address space leaves too little to load the libraries")
    import numpy as np
    import scipy.linalg

    square = np.zeros((_BUFFERED_ORDER, _BUFFERED_ORDER))
    scipy.linalg.blas.dgemm(1.0, square @ square, square)  # NumPy and scipy each have their own copy
