"""Numbers that record their arithmetic, and the straight-line program they leave."""

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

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
        key = (op, *[u.name if type(u) is Recorded else u for u in operands])
        if key not in self.lines:
            if len(self.lines) >= MOST_LINES:
                raise TooLong
            depths = [u.depth for u in operands if type(u) is Recorded]
            name = f"%v{len(self.lines)}"
            depth = 1 + max(depths, default=0)
            self.lines[key] = Recorded(self, op, operands, name, depth)
        return self.lines[key]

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
    return program.line(op, *[u if type(u) is Recorded else float(u) for u in operands])


def plus(a: Number, b: Number) -> Number:
    """a + b, where a is recorded."""
    if type(b) is not Recorded:
        return record("add", a, b) if b else a
    return record("add", a, b) if a.name < b.name else record("add", b, a)


def times(a: Number, b: Number) -> Number:
    """a b, where a is recorded. A literal factor is kept as the second operand."""
    if type(b) is Recorded:
        return record("mul", a, b) if a.name < b.name else record("mul", b, a)
    if a.op == "mul" and type(a.operands[1]) is not Recorded:
        return times(a.operands[0], a.operands[1] * b)
    if b == 0:
        return 0.0
    return a if b == 1 else record("mul", a, b)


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
class Recorded:
    """The result of a line of a program, whose value is not known yet."""

    program: Program
    op: str
    operands: tuple[Any, ...]
    name: str
    depth: int  # the length of the longest chain of lines that leads here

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

    __radd__ = __add__
    __rmul__ = __mul__


class Pair:
    """A complex number whose parts may be recorded."""

    __array_ufunc__ = None

    def __init__(self, real: Number, imag: Number) -> None:
        self.real = real
        self.imag = imag

    def __add__(self, other: Number) -> "Pair":
        return Pair(self.real + other.real, self.imag + other.imag)

    def __sub__(self, other: Number) -> "Pair":
        return Pair(self.real - other.real, self.imag - other.imag)

    def __rsub__(self, other: Number) -> "Pair":
        return Pair(other.real - self.real, other.imag - self.imag)

    def __mul__(self, other: Number) -> "Pair":
        return Pair(
            self.real * other.real - self.imag * other.imag,
            self.real * other.imag + self.imag * other.real,
        )

    def __truediv__(self, other: Number) -> Number:
        return self * (1 / other)

    def __rtruediv__(self, other: Number) -> "Pair":
        square = self.real * self.real + self.imag * self.imag
        return Pair(self.real / square, -self.imag / square) * other

    __radd__ = __add__
    __rmul__ = __mul__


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
