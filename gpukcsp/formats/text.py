"""The one layer that turns a file, however it was packed and saved, into clean text."""

import bz2
import codecs
import contextlib
import gzip
import io
import lzma
import os
import re
import sys
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Protocol, runtime_checkable

from gpukcsp.errors import InputError, located
from gpukcsp.runtime.files import PathLike, path_name
from gpukcsp.runtime.limits import TooLarge, memory_budget

COMPRESSED_SUFFIXES = (".gz", ".xz", ".bz2", ".lzma")
_CHUNK = 1 << 22
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)

BYTES_PER_CHARACTER = 14  # of a file that is read


@runtime_checkable
class OpenFile(Protocol):
    def read(self, size: int, /) -> bytes | str: ...


Source = PathLike | OpenFile


@dataclass
class Text:
    """A file's content as UTF-8 with \\n line ends, and the warnings that reading it raised."""

    name: str
    data: bytes
    guessed_code_page: bool = False
    warnings: list[str] = field(default_factory=list)

    def line_at(self, offset: int) -> int:
        return self.data.count(b"\n", 0, offset) + 1

    def error(self, cause: str, line: int | None = None) -> InputError:
        return InputError(cause, self.name, line)

    def warn(self, message: str, line: int | None = None) -> None:
        self.warnings.append(located(message, self.name, line))

    @contextlib.contextmanager
    def locating(self, line: Callable[[], int]) -> Iterator[None]:
        """Give errors this place, unless they have one."""
        try:
            yield
        except InputError as error:
            raise (error if error.file else type(error)(error.cause, self.name, line())) from None

    def with_names(self) -> str:
        """The text for a format whose names matter, where a guessed code page is worth a warning."""
        if self.guessed_code_page:
            self.warn("the file is not UTF-8; its names were read as Windows-1252")
        return self.data.decode()


def load(source: Source) -> Text:
    """Read a file by its path, an open one, or standard input for "-". Compression is known by content, not by name."""
    name = _name_of(source)
    try:
        with _opened(source) as stream:
            raw = _read_within_budget(stream, name, _size_on_disk(source))
        for _ in range(3):  # browsers and servers sometimes pack a packed file again
            unpacker = _unpacker(raw)
            if unpacker is None:
                break
            raw = _read_within_budget(unpacker(io.BytesIO(raw)), name)
    except (EOFError, lzma.LZMAError, zlib.error) as error:
        raise InputError(f"the compressed data is damaged or cut short ({error})", name) from error
    except OSError as error:
        raise InputError(f"cannot read: {error.strerror or error}", name) from error
    except InputError:
        raise
    except ValueError as error:  # a closed file, or text that its encoding does not suit
        raise InputError(f"cannot read: {error}", name) from error
    return decode(raw, name)


def _name_of(source: Source) -> str:
    if isinstance(source, OpenFile):
        name = getattr(source, "name", None)
        return name if isinstance(name, str) and name else "<open file>"
    return "<stdin>" if source == "-" else path_name(source)


def _opened(source: Source) -> contextlib.AbstractContextManager[OpenFile]:
    if isinstance(source, OpenFile):
        return contextlib.nullcontext(source)
    return contextlib.nullcontext(sys.stdin.buffer) if path_name(source) == "-" else open(source, "rb")


def _unpacker(raw: bytes) -> Callable[[io.BytesIO], io.BufferedIOBase] | None:
    if raw.startswith(b"\x1f\x8b"):
        return gzip.open
    if re.match(rb"BZh[1-9](1AY&SY|\x17rE8P)", raw):
        return bz2.open
    if raw.startswith((b"\xfd7zXZ\x00", b"\x5d\x00\x00")):
        return lzma.open
    return None


def _size_on_disk(source: Source) -> int:
    return 0 if isinstance(source, OpenFile) or path_name(source) == "-" else os.path.getsize(source)


def _read_within_budget(stream: OpenFile, name: str, expected: int = 0) -> bytes:
    """What is `expected` comes in one piece, which spares a copy."""
    most = memory_budget() // BYTES_PER_CHARACTER
    chunks: list[bytes] = []
    size = 0
    while piece := stream.read(max(_CHUNK, min(expected, int(most) + 1) - size)):
        chunk = piece.encode(errors="replace") if isinstance(piece, str) else piece
        size += len(chunk)
        if size > most:
            raise TooLarge(
                f"the content is larger than {most / 1e6:.0f} MB, the most that fits the memory limit; "
                "raise it with --memory-limit",
                name,
            )
        if chunk.count(0, 0, _CHUNK) == _CHUNK:
            raise InputError("this is not a text file: it holds a long run of zero bytes", name)
        chunks.append(chunk)
    return b"".join(chunks)


def decode(raw: bytes, name: str) -> Text:
    if raw.startswith(b"PK\x03\x04"):
        raise InputError("this is a zip archive, not a text file; unpack it first", name)
    guessed = False
    if not raw.isascii() or b"\0" in raw[:4]:
        encoding = _marked_encoding(raw)
        try:
            content = raw.decode(encoding or "utf-8")
        except UnicodeError as error:
            if encoding:
                raise InputError(f"the file is not valid {encoding}, or is cut short", name) from error
            content, guessed = raw.decode("cp1252", errors="replace"), True
        raw = content.replace("\ufeff", "").encode(errors="replace")
    if b"\r" in raw:
        raw = raw.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    text = Text(name, raw.rstrip(b"\x1a\0 \t\n"), guessed)  # DOS ended files with Ctrl-Z
    if b"\0" in text.data:
        raise text.error("this is not a text file: it holds a zero byte", text.line_at(text.data.index(b"\0")))
    return text


def _marked_encoding(raw: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    if len(raw) >= 2 and (raw[0] == 0) != (raw[1] == 0):
        return "utf-16-be" if raw[0] == 0 else "utf-16-le"
    declared = re.match(rb"""\s*<\?xml[^>]*encoding=["']([\w.-]{1,30})["']""", raw)
    if declared and not declared[1].lower().startswith(b"utf"):
        with contextlib.suppress(LookupError, UnicodeError):
            if b"<?xml".decode(declared[1].decode()) == "<?xml":
                return declared[1].decode()
    return None
