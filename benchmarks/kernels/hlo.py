"""Counting the work in the text of a compiled HLO module."""

import dataclasses
import math
import re
from typing import NamedTuple

# Operations that only name memory, or that move it while kernels run.
_NO_LAUNCH = re.compile(
    r"parameter|constant|tuple|get-tuple-element|bitcast|after-all|add-dependency|opt-barrier"
    r"|(copy|slice)-(start|done)"
)
# Custom calls that XLA uses for its own book-keeping on a TPU.
_NO_LIBRARY = re.compile(r"AllocateBuffer|ConcatBitcast|AssumeGatherIndicesInBound")
_HEADER = re.compile(r"(?:ENTRY )?%(\S+) \(.*\{")
_INSTRUCTION = re.compile(r"\s+(?:ROOT )?%(\S+) = (.*?[\]})]) ([a-z][a-z-]*)\((.*?)\)(, .*)?")
_ARRAY = re.compile(r"\b(?:pred|[a-z]+(\d+)\w*)\[([\d,]*)\]")
_CALLED = re.compile(r"(?:calls|to_apply|body|\w+_computations?)=(\{.*?\}|%[\w.-]+)")
_NAME = re.compile(r"%([\w.-]+)")


class Instruction(NamedTuple):
    """One line of a computation. `attributes` is all that follows its operands."""

    name: str
    shape: str
    opcode: str
    operands: str
    attributes: str

    @property
    def called(self) -> list[str]:
        """The computations that it runs. A loop's condition is left out."""
        return _NAME.findall(" ".join(_CALLED.findall(self.attributes)))

    @property
    def bytes(self) -> int:
        """The size of its result."""
        return sum(
            math.prod(map(int, re.findall(r"\d+", sizes))) * int(bits or 8) // 8
            for bits, sizes in _ARRAY.findall(self.shape)
        )


@dataclasses.dataclass(frozen=True)
class Work:
    """What one pass through a computation does.

    Attributes:
        kernels: Launches of any kind, the next two included.
        copies: Kernels that only copy an array.
        library_calls: Calls out of XLA's own code, such as to cuBLAS or cuSOLVER.
        waits: Conditionals, and loops whose length depends on data. A GPU asks its host at each.
        bytes: The sizes of all kernels' operands and results. A kernel that touches only a slice
            counts the whole array, so this is an upper bound.
        cycles: The TPU compiler's own estimate. The GPU's gives none.
    """

    kernels: int = 0
    copies: int = 0
    library_calls: int = 0
    waits: int = 0
    bytes: int = 0
    cycles: int = 0

    def __add__(self, other: "Work") -> "Work":
        pairs = zip(dataclasses.astuple(self), dataclasses.astuple(other), strict=True)
        return Work(*map(sum, pairs))

    def __mul__(self, times: int) -> "Work":
        return Work(*(x * times for x in dataclasses.astuple(self)))


class Module:
    """The computations in the output of `jax.stages.Compiled.as_text`."""

    def __init__(self, text: str) -> None:
        self.computations: dict[str, list[Instruction]] = {}
        for line in text.splitlines():
            if header := _HEADER.fullmatch(line):
                instructions = self.computations[header[1]] = []
            elif line.startswith("  ") and self.computations:
                if not (parts := _INSTRUCTION.fullmatch(line)):
                    raise ValueError(f"This line of HLO was not understood: {line[:300]}")
                instructions.append(Instruction(*parts.groups(default="")))

    def loop_around(self, scope: str) -> str:
        """The body of the innermost loop that has operations from a `jax.named_scope`.

        Raises a ValueError unless there is exactly one.
        """
        loops = [x for each in self.computations.values() for x in each if x.opcode == "while"]
        bodies = [body for loop in loops for body in loop.called if self._has_scope(body, scope)]
        if len(bodies) != 1:
            raise ValueError(f"{len(bodies)} loops have operations from the scope {scope!r}.")
        return bodies[0]

    def work(self, computation: str, *, worst: bool) -> Work:
        """The work of one pass through a computation.

        A conditional counts as its side with the fewest kernels, or the most if `worst`. A loop
        whose length depends on data counts as one round.
        """
        instructions, total = self.computations[computation], Work()
        sizes = {each.name: each.bytes for each in instructions}
        for each in instructions:
            if each.opcode == "while":
                rounds = self._rounds(each)
                body = self.work(each.called[0], worst=worst)
                total += body + Work(waits=1) if rounds is None else body * rounds
            elif each.opcode == "conditional":
                sides = [self.work(side, worst=worst) for side in each.called]
                total += (max if worst else min)(sides, key=lambda x: x.kernels) + Work(waits=1)
            elif each.opcode == "call":
                total += self.work(each.called[0], worst=worst)
            elif not _NO_LAUNCH.fullmatch(each.opcode):
                total += _kernel(each, sum(sizes[name] for name in _NAME.findall(each.operands)))
        return total

    def _has_scope(self, computation: str, scope: str) -> bool:
        return any(
            re.search(rf'op_name="[^"]*\b{scope}\b', each.attributes)
            or any(self._has_scope(name, scope) for name in each.called)
            for each in self.computations[computation]
            if each.opcode != "while"
        )

    def _rounds(self, loop: Instruction) -> int | None:
        """A loop's length, or `None` if it depends on data."""
        if known := re.search(r'"known_trip_count":\{"n":"(\d+)"', loop.attributes):
            return int(known[1])
        # The TPU compiler does not note the length, so look for the bare test `counter < n`.
        test = self.computations[re.search(r"condition=%([\w.-]+)", loop.attributes)[1]]
        constants = [each.operands for each in test if each.opcode == "constant"]
        opcodes = {each.opcode for each in test if not _NO_LAUNCH.fullmatch(each.opcode)}
        is_counted = len(constants) == 1 and constants[0].isdigit() and opcodes == {"compare"}
        return int(constants[0]) if is_counted else None


def _kernel(instruction: Instruction, operand_bytes: int) -> Work:
    target = re.search(r'custom_call_target="(.*?)"', instruction.attributes)
    cycles = re.search(r'"estimated_cycles":"(\d+)"', instruction.attributes)
    return Work(
        kernels=1,
        copies=int(instruction.opcode == "copy"),
        library_calls=int(bool(target) and not _NO_LIBRARY.fullmatch(target[1])),
        bytes=operand_bytes + instruction.bytes,
        cycles=int(cycles[1]) if cycles else 0,
    )
