"""numba decorators: kernels are cached on disk where possible, and their compilation stops the clock."""

import contextlib
import functools
import hashlib
import inspect
import re
import sys
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar, cast

import numba
from numba.core import caching, compiler_lock, event, registry
from numba.core.typing import Signature
from numba.cpython.unsafe import numbers
from numba.extending import intrinsic

from gpukcsp.runtime.budget import clock
from gpukcsp.runtime.forks import hold_during_fork

Function = TypeVar("Function", bound=Callable[..., object])
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}


class _CompileListener(event.Listener):
    def on_start(self, compilation: event.Event) -> None:
        if self._is_ours(compilation):
            clock.pause()

    def on_end(self, compilation: event.Event) -> None:
        if self._is_ours(compilation):
            clock.resume()

    @staticmethod
    def _is_ours(compilation: event.Event) -> bool:
        return str(compilation.data["dispatcher"].py_func.__module__).startswith("gpukcsp.")


event.register("numba:compile", _CompileListener())
hold_during_fork(compiler_lock.global_compiler_lock.acquire, compiler_lock.global_compiler_lock.release)


@functools.cache
def _source(module: str) -> bytes:
    """Empty for a name that is no module of a file, as that of an imported function is not."""
    top, *parts = module.split(".")
    file = Path(inspect.getfile(sys.modules[top])).parent.joinpath(*parts).with_suffix(".py")
    return file.read_bytes() if file.is_file() else b""


@functools.cache
def _imports(module: str) -> set[str]:
    """The modules of its own package that this one imports at its top."""
    found, package = set(), module.partition(".")[0].encode()
    for origin, names in re.findall(rb"(?m)^from (%b[\w.]*) import (\([^)]*|.*)" % package, _source(module)):
        found.add(origin.decode())
        found.update(f"{origin.decode()}.{name.decode()}" for name in re.findall(rb"\w+", names))
    return {name for name in found if _source(name)}


@functools.cache
def _stamp(module: str) -> str:
    """numba watches only a kernel's own file, but freezes the helpers and constants that it imports, at any depth."""
    reached, waiting = set(), {module}
    while waiting:
        reached |= waiting
        waiting = {name for importer in waiting for name in _imports(importer)} - reached
    return f"{zlib.crc32(b''.join(map(_source, sorted(reached)))):x}"


class _CacheFiles(caching.IndexDataCacheFile):
    """numba numbers its data files, and writes the index first. After a failed write, or a race between processes,
    the index would point at older code. Here a file is named by what it holds, and is complete before it is listed.
    """

    def save(self, key: object, data: object) -> None:
        digest = hashlib.sha256(repr((key, self._version, self._source_stamp)).encode())
        name = self._data_name(int(digest.hexdigest()[:12], 16))
        with contextlib.suppress(OSError):  # a full disk costs the cache, not the run
            self._save_data(name, data)
            self._save_index({**self._load_index(), key: name})


def load_numba() -> None:
    """numba imports most of itself when it first runs a kernel, which would be charged to whichever stage that is."""
    if not numba.config.DISABLE_JIT:
        registry.cpu_target.target_context.refresh()


def kernel(function: Function) -> Function:
    """An entry point from Python. It releases the GIL and cannot allocate: the caller brings every array."""
    if numba.config.DISABLE_JIT:
        return function
    function.__qualname__ += "_" + _stamp(function.__module__)
    try:
        compiled = numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # no cache folder is writable
        return cast(Function, numba.njit(**_OPTIONS)(function))
    compiled._cache._cache_file.__class__ = _CacheFiles
    return cast(Function, compiled)


def helper(function: Function, inline: bool = False) -> Function:
    """A function that only kernels call."""
    if numba.config.DISABLE_JIT:
        return function
    compiled = numba.njit(no_cpython_wrapper=True, forceinline=inline, **_OPTIONS)(function)
    template = compiled.get_call_template
    # Left to itself, numba compiles it again for each constant that it is called with.
    compiled.get_call_template = lambda given, named: template(tuple(map(numba.types.unliteral, given)), named)
    return cast(Function, compiled)


def inlined(function: Function) -> Function:
    """A helper that is small, or that passes vectors, and so is always inlined."""
    return helper(function, inline=True)


def _plain_trailing_zeros(word: int) -> int:
    return (int(word) & -int(word)).bit_length() - 1


@intrinsic
def _compiled_bit_count(_: object, word: numba.types.Type) -> tuple[Signature, Callable[..., object]]:
    return numba.types.int64(word), lambda context, builder, signature, values: builder.ctpop(values[0])


def _plain_bit_count(word: int) -> int:
    return int(word).bit_count()


bit_count = _plain_bit_count if numba.config.DISABLE_JIT else _compiled_bit_count  # of a uint64
trailing_zeros = _plain_trailing_zeros if numba.config.DISABLE_JIT else numbers.trailing_zeros
