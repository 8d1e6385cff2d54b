"""Reading the text of a compiled XLA program, to count its launches and its memory traffic."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

_INSTRUCTION = re.compile(r"\s+(?:ROOT )?%?([\w.\-]+) = (.*?) ([a-z][\w\-]*)\((.*?)\)(?:, (.*))?$")
_FREE = {
    "parameter",
    "constant",
    "tuple",
    "get-tuple-element",
    "bitcast",
    "opt-barrier",
    "fusion-done",
}
_SLICES = {"gather", "slice", "dynamic-slice"}
_UPDATE = "dynamic-update-slice"
_VIEWS = {"bitcast", "reshape", "transpose", "copy"}


class Instruction(NamedTuple):
    name: str
    shape: str
    operation: str
    operands: list[str]
    attributes: str

    @property
    def bytes(self) -> int:
        arrays = re.findall(r"\b(?:pred|[a-z]+(\d+))\[([\d,]*)\]", self.shape)
        return sum(
            int(bits or 8) // 8 * math.prod(int(n) for n in sizes.split(",") if n)
            for bits, sizes in arrays
        )

    def called(self, key: str) -> str:
        return re.findall(rf"{key}=%?([\w.\-]+)", self.attributes)[0]


class Program:
    """The computations of a module, each a dictionary of instructions in order."""

    def __init__(self, text: str) -> None:
        self.computations: dict[str, dict[str, Instruction]] = {}
        for line in re.sub(r"/\*.*?\*/", "", text).splitlines():
            if header := re.match(r"(ENTRY )?%?([\w.\-]+) \(.*\{$", line):
                instructions = self.computations[header[2]] = {}
                if header[1]:
                    self.entry = header[2]
            elif (match := _INSTRUCTION.match(line)) and self.computations:
                name, shape, operation, operands, attributes = match.groups("")
                names = re.findall(r"%([\w.\-]+)", operands) or [operands]
                instructions[name] = Instruction(name, shape, operation, names, attributes)

    def launches(self, name: str | None = None) -> Iterator[tuple[Instruction, int, int]]:
        """Each kernel, with how often it runs and the bytes of one run.

        A loop whose trip count is not fixed counts once.
        """
        instructions = self.computations[name or self.entry]
        for one in instructions.values():
            if one.operation in ("while", "call"):
                known = re.search(r'known_trip_count":\{"n":"(\d+)', one.attributes)
                body = one.called("body" if one.operation == "while" else "to_apply")
                for kernel, times, size in self.launches(body):
                    yield kernel, times * (int(known[1]) if known else 1), size
            elif one.operation == "fusion":
                yield one, 1, self._fusion_bytes(one)
            elif one.operation == "fusion-start":  # whose shape also lists its operands
                root = [*self.computations[one.called("calls")].values()][-1]
                yield one, 1, self._fusion_bytes(one._replace(shape=root.shape))
            elif one.operation not in _FREE:
                yield (
                    one,
                    1,
                    one.bytes
                    + sum(instructions[x].bytes for x in one.operands if x in instructions),
                )

    def heaviest_loop(self) -> tuple[str, int]:
        """The body of the loop of unknown length that moves most, and the host's waits in it."""
        bodies = [
            x.called("body")
            for instructions in self.computations.values()
            for x in instructions.values()
            if x.operation == "while" and "known_trip_count" not in x.attributes
        ]
        body = max(bodies, key=lambda name: sum(n * x for _, n, x in self.launches(name)))
        return body, 1 + self._waits(body)

    def _waits(self, name: str) -> int:
        """The least: one for each branch, and two for each loop of unknown length."""
        waits = 0
        for one in self.computations[name].values():
            waits += one.operation == "conditional"
            if one.operation == "while":
                known = re.search(r'known_trip_count":\{"n":"(\d+)', one.attributes)
                inner = self._waits(one.called("body"))
                waits += int(known[1]) * inner if known else 2 + inner
        return waits

    def scatters(self) -> Iterator[tuple[Instruction, list[str]]]:
        """Each scatter, with the operations of its combiner."""
        for instructions in self.computations.values():
            for one in instructions.values():
                if one.operation == "scatter":
                    combiner = self.computations[one.called("to_apply")].values()
                    yield one, [x.operation for x in combiner if x.operation != "parameter"]

    def _fusion_bytes(self, fusion: Instruction) -> int:
        """It writes its output, and reads each input once; of a sliced input, only the slices.

        An array that is updated in place is written only where it changes, and is not read.
        """
        inside = self.computations[fusion.called("calls")]

        def read(value: Instruction) -> int:
            total, users = 0, [x for x in inside.values() if value.name in x.operands]
            for user in users:
                if user.operation in _SLICES and user.operands[0] == value.name:
                    total += user.bytes
                elif user.operation != _UPDATE or user.operands[0] != value.name:
                    total += read(user) if user.operation in _VIEWS else value.bytes
            return min(total, value.bytes) if users else value.bytes

        updates = [x for x in inside.values() if x.operation == _UPDATE]
        written = fusion.bytes - sum(x.bytes - inside[x.operands[1]].bytes for x in updates)
        return written + sum(read(x) for x in inside.values() if x.operation == "parameter")
