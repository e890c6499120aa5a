"""A forked process has only the thread that forked. What the others held at that moment would stay held for ever."""

import functools
import os
import sys
import threading
from collections.abc import Callable


def after_fork(reset: Callable[[], None]) -> None:
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=reset)


def hold_during_fork(acquire: Callable[[], object], release: Callable[[], object]) -> None:
    """Make a fork wait for a lock whose holder leaves things half done."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(before=acquire, after_in_parent=release, after_in_child=release)


def _renew_locks_of_cached_properties() -> None:
    """Python 3.11 has a lock for each, which all objects of the class share."""
    modules = [module for name, module in list(sys.modules.items()) if name.startswith("gpukcsp.") and module]
    for owner in (it for module in modules for it in vars(module).values() if isinstance(it, type)):
        for member in vars(owner).values():
            if isinstance(member, functools.cached_property):
                vars(member)["lock"] = threading.RLock()


if sys.version_info < (3, 12):
    after_fork(_renew_locks_of_cached_properties)
