"""Numbers that record their arithmetic, and the straight-line program they leave."""

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from daelit.native.pairs import Pair
from daelit.reference.numbers import Kind, Number

MOST_LINES = 150_000  # a second to record, and ten to compile


class TooLong(Exception):
    """A program has outgrown what is worth compiling."""


class Program:
    """A list of operations without branches or repetitions."""

    def __init__(self) -> None:
        self.lines: dict[tuple[Any, ...], Recorded] = {}
        self.guards: list[Recorded] = []
        self.stores: dict[Any, Number] = {}  # by place in memory

    def line(self, op: str, *operands: Any) -> "Recorded":
        """The result of an operation, which is appended if it is new."""
        names, depth = [op], 0
        for u in operands:
            if type(u) is Recorded:
                names.append(u.name)
                depth = u.depth if u.depth > depth else depth
            else:
                names.append(u)
        key, count = tuple(names), len(self.lines)
        if count >= MOST_LINES:
            raise TooLong
        new = Recorded(self, op, operands, f"%v{count}", depth + 1)
        return self.lines.setdefault(key, new)

    def needed(self) -> list["Recorded"]:
        """The lines on which a store or a guard depends, in their order."""
        results = [*self.stores.values(), *self.guards]
        live = {u.name for u in results if type(u) is Recorded}
        for line in reversed(self.lines.values()):
            if line.name in live:
                live.update(u.name for u in line.operands if type(u) is Recorded)
        return [line for line in self.lines.values() if line.name in live]


def record(op: str, *operands: Number) -> "Recorded":
    """Append an operation to the program that one of its operands belongs to."""
    program = next(u.program for u in operands if type(u) is Recorded)
    return program.line(op, *operands)


def plus(a: Number, b: Number) -> Number:
    """a + b, where a is recorded."""
    if type(b) is not Recorded:
        return a.program.line("add", a, b) if b else a
    return a.program.line("add", *((a, b) if a.name < b.name else (b, a)))


def times(a: Number, b: Number) -> Number:
    """a b, where a is recorded. A literal factor is kept as the second operand."""
    if type(b) is Recorded:
        return a.program.line("mul", *((a, b) if a.name < b.name else (b, a)))
    if a.op == "mul" and type(a.operands[1]) is not Recorded:
        return times(a.operands[0], a.operands[1] * b)
    if b == 0:
        return 0.0
    return a if b == 1 else a.program.line("mul", a, b)


def reciprocal(a: Number) -> Number:
    """1 / a. A division is dear, so all quotients by a share this one."""
    if type(a) is not Recorded:
        return 1 / a if a else math.inf
    if a.op == "div":
        return a.operands[1]
    if a.op == "mul" and type(a.operands[1]) is not Recorded:
        return reciprocal(a.operands[0]) / a.operands[1]
    return record("div", 1, a)


@dataclass(slots=True, eq=False, repr=False)
class Line:
    """An operation of a program, and so also its result, whose value is not known."""

    program: Program
    op: str
    operands: tuple[Any, ...]
    name: str
    depth: int  # the length of the longest chain of lines that leads here


class Arithmetic(Line):
    """Each operator appends lines, and returns the last."""

    __slots__ = ()
    __array_ufunc__ = None  # NumPy's numbers are to leave the arithmetic to us
    imag = 0.0

    @property
    def real(self) -> Number:
        return self

    def __add__(self, other: Number) -> Number:
        return NotImplemented if type(other) is Pair else plus(self, other)

    def __mul__(self, other: Number) -> Number:
        if isinstance(other, (Pair, complex)):
            return Pair(self * other.real, self * other.imag)
        return times(self, other)

    def __truediv__(self, other: Number) -> Number:
        return self * reciprocal(other)

    def __rtruediv__(self, other: Number) -> Number:
        return reciprocal(self) * other

    def __neg__(self) -> Number:
        return self * -1

    def __sub__(self, other: Number) -> Number:
        return self + -other

    def __rsub__(self, other: Number) -> Number:
        return -self + other

    def __abs__(self) -> Number:
        return record("fabs", self)

    def __pow__(self, exponent: int) -> Number:
        return math.prod([self] * exponent)

    __radd__ = __add__
    __rmul__ = __mul__


class Recorded(Arithmetic):
    """A number that records its arithmetic, and the questions that it is asked."""

    __slots__ = ()

    def __lt__(self, other: Number) -> Number:
        return record("olt", self, other)

    def __le__(self, other: Number) -> Number:
        return record("ole", self, other)

    def __gt__(self, other: Number) -> Number:
        return record("olt", other, self)

    def __ge__(self, other: Number) -> Number:
        return record("ole", other, self)

    def __eq__(self, other: Number) -> Number:
        return record("oeq", self, other)

    def __ne__(self, other: Number) -> bool:
        return True  # our code asks this only to skip work that would do no harm

    def __bool__(self) -> bool:
        """Answer a comparison with yes, and make that a guard."""
        if self.op not in ("olt", "ole", "oeq"):
            raise TypeError("A recorded number has no value to branch on.")
        self.program.guards.append(self)
        return True


class Hopeless(Exception):
    """A guard fails whatever the inputs are."""


def require(condition: Any) -> None:
    """Make a comparison a guard of its program."""
    if not condition:
        raise Hopeless


def oldest_first(terms: Iterable[Number]) -> Number:
    """A sum that waits as little as it can, and takes a repeated term only once."""
    terms = list(terms)
    total = sum(u for u in terms if type(u) is not Recorded)
    lines = {u.name: u for u in terms if type(u) is Recorded}
    counts = Counter(u.name for u in terms if type(u) is Recorded)
    ordered = sorted(lines.values(), key=lambda u: (u.depth, u.name))
    for count in sorted(set(counts.values())):
        total += count * sum(u for u in ordered if counts[u.name] == count)
    return total


def known(*numbers: Number) -> bool:
    """Whether none of these is recorded."""
    return all(type(u) is not Recorded for u in numbers)


class Recording(Kind):
    """The kind of number that Part I computes in, when it is to write a program."""

    def number(self, value: Any) -> Number:
        return super().number(value) if known(value) else value

    def apply(self, name: str, *arguments: Number) -> Number:
        if known(*arguments):
            return super().apply(name, *arguments)
        if name == "pow" and known(arguments[1]) and arguments[1] % 1 == 0.5:
            base, exponent = arguments  # a root is many times as quick as a power
            power = base ** int(abs(exponent)) * record("sqrt", base)
            return power if exponent > 0 else 1 / power
        return record(name, *arguments)


RECORDING = Recording()
