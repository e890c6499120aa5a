"""numba decorators: kernels are cached on disk where possible, and their compilation stops the clock."""

import functools
import inspect
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core import event

from gpukcsp.budget import clock

_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}


class _CompileListener(event.Listener):
    def on_start(self, compilation: Any) -> None:
        if self._is_ours(compilation):
            clock.pause()

    def on_end(self, compilation: Any) -> None:
        if self._is_ours(compilation):
            clock.resume()

    @staticmethod
    def _is_ours(compilation: Any) -> bool:
        return str(compilation.data["dispatcher"].py_func.__module__).startswith("gpukcsp.")


event.register("numba:compile", _CompileListener())


@functools.cache
def _checksum(file: str) -> int:
    return zlib.crc32(Path(file).read_bytes())


def _imported_code_stamp(function: Callable[..., Any]) -> str:
    """numba's cache watches only a kernel's own file; this stamp covers the helpers that the file imports."""
    helpers = [thing.py_func for thing in function.__globals__.values() if hasattr(thing, "py_func")]
    files = {inspect.getfile(helper) for helper in helpers} | {__file__, str(Path(__file__).with_name("simd.py"))}
    return f"{sum(map(_checksum, files - {inspect.getfile(function)})):x}"


def kernel(function: Callable[..., Any]) -> Any:
    """An entry point from Python. It releases the GIL and cannot allocate: the caller brings every array."""
    function.__qualname__ += "_" + _imported_code_stamp(function)
    try:
        compiled = numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # no cache folder is writable
        return numba.njit(**_OPTIONS)(function)
    save = compiled._cache.save_overload

    def save_if_possible(*compilation: Any) -> None:
        try:
            save(*compilation)
        except OSError:  # a full disk costs the cache, not the run
            compiled._cache.disable()

    compiled._cache.save_overload = save_if_possible
    return compiled


def helper(function: Callable[..., Any], inline: bool = False) -> Any:
    """A function that only kernels call."""
    compiled = numba.njit(no_cpython_wrapper=True, forceinline=inline, **_OPTIONS)(function)
    template = compiled.get_call_template
    # Left to itself, numba compiles it again for each constant that it is called with.
    compiled.get_call_template = lambda given, named: template(tuple(map(numba.types.unliteral, given)), named)
    return compiled


def inlined(function: Callable[..., Any]) -> Any:
    """A helper that is small, or that passes vectors, and so is always inlined."""
    return helper(function, inline=True)
