"""A program as text in LLVM's language, for one lane or for several."""

import struct
from itertools import accumulate, groupby
from typing import NamedTuple

from daelit.native.program import Program, Recorded
from daelit.reference.numbers import Number

# {0}, {1} are the operands, {v} the type of a number and {b} that of a truth value.
INSTRUCTIONS = {
    "add": "fadd contract {v} {0}, {1}",
    "mul": "fmul contract {v} {0}, {1}",
    "div": "fdiv {v} {0}, {1}",
    "olt": "fcmp olt {v} {0}, {1}",
    "ole": "fcmp ole {v} {0}, {1}",
    "oeq": "fcmp oeq {v} {0}, {1}",
    "select": "select {b} {0}, {v} {1}, {v} {2}",
    "bits": "bitcast {v} {0} to {i}",
    "convert": "sitofp {i} {0} to {v}",
}
INTRINSICS = ("fabs", "sqrt", "copysign")  # the processor has these for vectors too


class Place(NamedTuple):
    """The address `base` + 8 (`words` + `row` times the number at `width`).

    `base` is the address that is stored at another place, or else the argument's.
    """

    base: "Place | None"
    words: int
    row: int = 0
    width: "Place | None" = None
    by_lane: bool = False  # each lane has its own word, one after another


class Addresses:
    """Writes the instructions that find places in memory."""

    def __init__(self, lanes: int) -> None:
        self.lanes = lanes
        self.text: list[str] = []
        self.made: dict[str, str] = {}
        self.parked: dict[str, str] = {}  # the instruction that fetches a line's result

    def emit(self, instruction: str) -> str:
        """The name of an instruction's result. None is written twice."""
        if instruction not in self.made:
            self.made[instruction] = f"%a{len(self.text)}"
            self.text.append(f"{self.made[instruction]} = {instruction}")
        return self.made[instruction]

    def word(self, place: Place, lane: int) -> str:
        """The whole number that is stored at a place."""
        return self.emit(f"load i64, i64* {self.pointer(place, lane, 'i64')}")

    def pointer(self, place: Place, lane: int, kind: str = "double") -> str:
        """A pointer to the place, as this lane sees it."""
        start = self.word(place.base, lane) if place.base else "%argument"
        if place.row and place.width:
            skip = self.emit(f"mul i64 {self.word(place.width, lane)}, {8 * place.row}")
            start = self.emit(f"add i64 {start}, {skip}")
        start = self.emit(f"inttoptr i64 {start} to {kind}*")
        words = place.words + lane * place.by_lane
        return self.emit(f"getelementptr {kind}, {kind}* {start}, i64 {words}")


class Operands(Addresses):
    """Writes numbers, and moves them between memory and vectors."""

    def type(self, item: str) -> str:
        """The type that has such an item for each lane."""
        return item if self.lanes == 1 else f"<{self.lanes} x {item}>"

    def operand(self, u: Number) -> str:
        """A line's name, or a literal in all its bits."""
        if type(u) is Recorded:
            return self.emit(self.parked[u.name]) if u.name in self.parked else u.name
        bits = "0x" + struct.pack(">d", u).hex()
        if self.lanes == 1:
            return bits
        return f"<{', '.join([f'double {bits}'] * self.lanes)}>"

    def item(self, u: Number, lane: int) -> str:
        """One lane of a number."""
        if self.lanes == 1:
            return self.operand(u)
        vector = f"{self.type('double')} {self.operand(u)}"
        return self.emit(f"extractelement {vector}, i32 {lane}")

    def gathered(self, instructions: list[str]) -> str:
        """An instruction for the vector of the results of these, one for each lane."""
        if self.lanes == 1:
            return instructions[0]
        vector, v = "undef", self.type("double")
        for lane, item in enumerate(map(self.emit, instructions)):
            vector = self.emit(f"insertelement {v} {vector}, double {item}, i32 {lane}")
        return f"bitcast {v} {vector} to {v}"

    def store(self, place: Place, u: Number) -> None:
        """Write each lane of a number to its place."""
        for lane in range(self.lanes):
            item, pointer = self.item(u, lane), self.pointer(place, lane)
            self.text.append(f"store double {item}, double* {pointer}")


class Assembly(Operands):
    """Writes the lines of a program."""

    def __init__(self, lanes: int) -> None:
        super().__init__(lanes)
        self.declarations: set[str] = set()

    def call(self, function: str, kind: str, arguments: list[str]) -> str:
        """The instruction that calls a function of numbers of this type."""
        kinds = ", ".join([kind] * len(arguments))
        self.declarations.add(f"declare {kind} @{function}({kinds})")
        return f"call {kind} @{function}({', '.join(f'{kind} {u}' for u in arguments)})"

    def instruction(self, line: Recorded) -> str:
        """The instruction for a line, after any that prepare it."""
        lanes, v = range(self.lanes), self.type("double")
        if line.op == "load":
            pointers = [self.pointer(line.operands[0], lane) for lane in lanes]
            return self.gathered([f"load double, double* {p}" for p in pointers])
        operands = [self.operand(u) for u in line.operands]
        if line.op in INSTRUCTIONS:
            types = {"v": v, "b": self.type("i1"), "i": self.type("i64")}
            return INSTRUCTIONS[line.op].format(*operands, **types)
        if line.op in INTRINSICS:
            suffix = "f64" if self.lanes == 1 else f"v{self.lanes}f64"
            return self.call(f"llvm.{line.op}.{suffix}", v, operands)
        items = [[self.item(u, lane) for u in line.operands] for lane in lanes]
        return self.gathered([self.call(line.op, "double", own) for own in items])

    def end_block(self, number: int, names: list[str]) -> None:
        """Park these results in memory, and add a branch that is never taken."""
        v = self.type("double")
        for name in names:
            self.text.append(f"store {v} {name}, {v}* {name}s")
            self.parked[name] = f"load {v}, {v}* {name}s"
        if self.parked:
            self.made.clear()
        never = self.emit(f"icmp eq i64 %argument, {number}")
        self.text += [f"br i1 {never}, label %end, label %b{number}", f"b{number}:"]

    def verdict(self, guards: list[Recorded]) -> str:
        """A whole number with a bit for each lane, which is set if all guards hold."""
        b, holds = self.type("i1"), ""
        for guard in guards:
            holds = self.emit(f"and {b} {holds or guard.name}, {guard.name}")
        if not holds:
            return str(2**self.lanes - 1)
        bits = self.emit(f"bitcast {b} {holds} to i{self.lanes}")
        return self.emit(f"zext i{self.lanes} {bits} to i64")


def store_times(program: Program, lines: list[Recorded]) -> dict[str, list[Place]]:
    """The places to be written after each line: when computed, and no longer read."""
    number = {line.name: n for n, line in enumerate(lines)}
    read = {line.operands[0]: n for n, line in enumerate(lines) if line.op == "load"}
    due: dict[str, list[Place]] = {}
    for place, u in program.stores.items():
        if type(u) is Recorded and read.get(place, 0) <= number[u.name]:
            due.setdefault(u.name, []).append(place)
        else:
            due.setdefault("", []).append(place)
    return due


# This is how numba calls a kernel: with room for its result and for an exception.
FUNCTION = """define i32 @routine(i64* %result, i64* %exception, i64 %argument) {{
  {}
  store i64 {}, i64* %result
  br label %end
end:
  ret i32 0
}}
"""
BLOCK = 400  # lines and stores
LONG = 6000  # lines: in a shorter program, results stay in registers between blocks


def in_blocks(lines: list[Recorded], due: dict[str, list[Place]]) -> dict[str, int]:
    """The number of each line's block."""
    costs = (1 + len(due.get(line.name, ())) for line in lines)
    return {line.name: cost // BLOCK for line, cost in zip(lines, accumulate(costs))}


def to_be_parked(lines: list[Recorded], block: dict[str, int]) -> set[str]:
    """The numbers of a long program that a later block uses."""
    return {
        u.name
        for line in (lines if len(lines) > LONG else ())
        for u in line.operands
        if type(u) is Recorded and block[u.name] < block[line.name]
        if u.op not in ("olt", "ole", "oeq", "bits")
    }


def assembled(program: Program, lanes: int = 1) -> str:
    """The text of a function that runs the program, and says where its guards hold."""
    code, lines = Assembly(lanes), program.needed()
    due = store_times(program, lines)
    block = in_blocks(lines, due)
    parked = to_be_parked(lines, block)
    for number, own in groupby(lines, lambda line: block[line.name]):
        waiting = []
        for line in own:
            code.text.append(f"{line.name} = {code.instruction(line)}")
            for place in due.get(line.name, ()):
                code.store(place, line)
            waiting += [line.name] if line.name in parked else []
        code.end_block(number, waiting)
    for place in due.get("", ()):
        code.store(place, program.stores[place])
    verdict = code.verdict(program.guards)
    room = [f"{name}s = alloca {code.type('double')}" for name in code.parked]
    function = FUNCTION.format("\n  ".join(room + code.text), verdict)
    return function + "\n".join(sorted(code.declarations))
