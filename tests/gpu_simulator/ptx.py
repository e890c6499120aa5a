"""Parses the text of one PTX kernel."""

import re
from dataclasses import dataclass, field
from typing import NamedTuple

_OPERAND = re.compile(r"\{[^}]*\}|\[[^\]]*\]|[^,\s]+")
_REGISTER = re.compile(r"%[a-z]+\d+")
_SOURCE_LINE = re.compile(r"[\w.]+\.py:\d+")


class Instruction(NamedTuple):
    name: str  # such as "ld"
    modifiers: tuple[str, ...]  # such as ("global", "v2", "b32")
    operands: tuple[str, ...]
    guard: str | None  # such as "%p1" or "!%p1"
    source: str  # its lines in the Python source, callers first

    @property
    def opcode(self):
        return ".".join((self.name, *self.modifiers))

    @property
    def _has_result(self):
        return bool(self.operands) and not self.operands[0].startswith("[")

    @property
    def written_registers(self):
        return _REGISTER.findall(self.operands[0]) if self._has_result else []

    @property
    def read_registers(self):
        return _REGISTER.findall(" ".join((*self.operands[self._has_result :], self.guard or "")))


@dataclass
class Kernel:
    name: str = ""
    parameters: list[str] = field(default_factory=list)
    instructions: list[Instruction] = field(default_factory=list)
    labels: dict[str, int] = field(default_factory=dict)  # the index of the instruction after each
    register_types: dict[str, str] = field(default_factory=dict)  # by the register's name without its number


def elements(operand):
    """Split a vector operand, such as {%r1, %r2}."""
    return [it.strip() for it in operand.strip("{}").split(",")]


def parse(text):
    kernel, source = Kernel(), "?"
    for whole_line in text[text.index(".entry") : text.index("$L__func_end")].splitlines():
        line, _, comment = (it.strip() for it in whole_line.partition("//"))
        if found := re.match(r"\.entry (\w+)", line):
            kernel.name = found[1]
        elif line.startswith(".param"):
            kernel.parameters.append(line.split()[-1].rstrip(","))
        elif found := re.match(r"\.reg \.(\w+)\s+(%?[A-Za-z]+)", line):
            kernel.register_types[found[2]] = found[1]
        elif re.match(r"\.loc\s", line):
            source = ">".join(reversed(_SOURCE_LINE.findall(comment)))
        elif line.endswith(":"):
            kernel.labels[line[:-1]] = len(kernel.instructions)
        elif line not in ("", "{", "}", ")") and not line.startswith("."):
            kernel.instructions += [_instruction(it, source) for it in line.split(";") if it.strip()]
    return kernel


def _instruction(text, source):
    found = re.fullmatch(r"\s*(?:@(!?%?\w+)\s+)?([\w.:]+)\s*(.*)", text)
    if found is None:
        raise NotImplementedError(text)
    guard, opcode, operands = found.groups()
    name, *modifiers = opcode.split(".")
    return Instruction(name, tuple(modifiers), tuple(_OPERAND.findall(operands)), guard, source)
