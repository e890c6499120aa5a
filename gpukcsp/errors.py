"""The errors that users see, and the checks of plain arguments that raise them."""

import contextlib
import difflib
import importlib
import math
import numbers
import secrets
from collections.abc import Callable, Iterable
from decimal import Decimal
from types import ModuleType

Warn = Callable[[str], None]


class InputError(ValueError):
    """Bad input or usage. `file` and `line` say where, when that is known, and `cause` says what."""

    def __init__(self, cause: str, file: str | None = None, line: int | None = None) -> None:
        self.cause, self.file, self.line = cause, file, line
        super().__init__(located(cause, file, line))


class EmptyFile(InputError):
    """Most likely a failed download or export."""


class DeviceFailure(InputError):
    """A device that was asked for by name has stopped working."""


class WorkerError(RuntimeError):
    """Another worker of a distributed job failed or could not be reached."""


def located(message: str, file: str | None, line: int | None = None) -> str:
    place = [part for part in (file, None if line is None else f"line {line}") if part]
    return ": ".join([*place, message])


def shown(thing: object) -> str:
    """A repr that is short enough for a message."""
    if isinstance(thing, int) and thing.bit_length() > 256:
        return f"about 1e{round(thing.bit_length() * math.log10(2))}"
    text = repr(thing)
    return text if len(text) <= 60 else text[:57] + "..."


def first_line(error: BaseException) -> str:
    """Return the first line of a library's message, which may run to pages."""
    return str(error).strip().partition("\n")[0][:200] or type(error).__name__


def suggestion(word: object, known: Iterable[object]) -> str:
    names = [name for name, _ in zip(known, range(5000), strict=False) if isinstance(name, str)]
    near = difflib.get_close_matches(str(word).lower(), names, n=1) or difflib.get_close_matches(str(word), names, n=1)
    return f"; did you mean {near[0]!r}?" if near else ""


def one_of(what: str, word: str, known: Iterable[str]) -> str:
    choices = list(known)
    if word not in choices:
        raise InputError(f"unknown {what} {shown(word)}: choose from {', '.join(choices)}{suggestion(word, choices)}")
    return word


def plain_number(number: object) -> object:
    """A NumPy or torch scalar as Python's own, whose arithmetic neither overflows nor rounds to a narrow type."""
    if getattr(number, "ndim", None) == 0 and hasattr(number, "item"):
        return number.item()
    return number


def real_number(what: str, given: object) -> int | float:
    """`given` as an int where it is whole and no float, so that it stays exact, and otherwise as a float."""
    number = plain_number(given)
    if isinstance(number, bool) or not isinstance(number, numbers.Real | Decimal):
        raise InputError(f"{what} must be a number, not {shown(given)}")
    if isinstance(number, float):
        return float(number)
    try:
        whole = int(math.floor(number))
        return whole if whole == number else float(number)
    except (OverflowError, ValueError):
        raise InputError(f"{what} must be a finite number, not {shown(given)}") from None


def whole_number(what: str, given: object, least: int = 0, most: int = 2**62) -> int:
    """`given` as an int; 1e6 is accepted."""
    with contextlib.suppress(InputError):
        number = real_number(what, given)
        if least <= number <= most and number == int(number):
            return int(number)
    raise InputError(f"{what} must be a whole number from {least} to {most}, not {shown(given)}")


def checked_seed(seed: int | None) -> int:
    """The given 64-bit seed, or a fresh one that JSON readers with 53-bit numbers keep intact."""
    return secrets.randbits(53) if seed is None else whole_number("the seed", seed, 0, 2**64 - 1)


def import_extra(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"{error.name or module} is not installed; it comes with the '{extra}' extra, gpukcsp[{extra}]: "
            f"run pip install '.[{extra}]' in the project's folder"
        ) from error
