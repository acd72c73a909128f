"""Records whose numbers are recorded, and kernels that run on them in Python."""

import functools
import inspect
import sys
from collections.abc import Callable
from types import FunctionType
from typing import Any

import numpy as np

from daelit.engine.kernels import Kernel
from daelit.engine.records import WORDS, Record
from daelit.engine.tape import Code
from daelit.native.assembly import Place
from daelit.native.pairs import Pair
from daelit.native.program import Program, known, oldest_first, record
from daelit.reference.numbers import Number


class Memory(Program):
    """A program that reads and writes the records that it can reach from one."""

    def __init__(self) -> None:
        super().__init__()
        self.shadows: dict[int, Shadow] = {}

    def read(self, place: Place) -> Number:
        """What was last written to a place, or else what it holds at the start."""
        return self.stores[place] if place in self.stores else self.line("load", place)

    def shadow(self, real: Record, place: Place | None = None) -> Any:
        """The one shadow of a record, whose address is at this place."""
        if id(real) not in self.shadows:
            self.shadows[id(real)] = Shadow(self, real, place)
        return self.shadows[id(real)]


class Cells:
    """The shadow of a vector, whose first number is at a given place."""

    def __init__(self, memory: Memory, first: Place, real: np.ndarray) -> None:
        self.memory = memory
        self.first = first
        self.length = len(real)
        self.words = real.itemsize // 8  # 2 for a complex number

    def places(self, i: int) -> list[Place]:
        if not 0 <= i < self.length:
            raise IndexError(i)
        base, _, row, width, _ = self.first
        return [Place(base, self.words * i + k, row, width) for k in range(self.words)]

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, i: int) -> Number:
        parts = [self.memory.read(place) for place in self.places(i)]
        return parts[0] if self.words == 1 else Pair(*parts)

    def __setitem__(self, i: int, u: Number) -> None:
        self.memory.stores.update(zip(self.places(i), (u.real, u.imag)))


class Rows(list[Any]):
    """The shadow of a table: a list of rows that also takes a pair as its index."""

    def __getitem__(self, index: Any) -> Any:
        if type(index) is tuple:
            return super().__getitem__(index[0])[index[1]]
        return super().__getitem__(index)

    def __setitem__(self, index: Any, u: Number) -> None:
        super().__getitem__(index[0])[index[1]] = u


class Shadow:
    """Stands for a record. Its whole numbers are known, and its floats are recorded."""

    def __init__(self, memory: Memory, real: Record, place: Place | None) -> None:
        fields = real._numba_type_.fields  # type: ignore[attr-defined]
        places = {name: Place(place, WORDS * n) for n, name in enumerate(fields)}
        vars(self).update(_memory=memory, _real=real, _places=places)

    def __getattr__(self, name: str) -> Any:
        real, place = getattr(self._real, name), self._places.get(name)
        if place and type(real) is float:
            return self._memory.read(place)
        vars(self)[name] = shadow_of(self._memory, real, place) if place else real
        return vars(self)[name]

    def __setattr__(self, name: str, value: Any) -> None:
        if type(getattr(self._real, name)) is not float:
            vars(self)[name] = value
            value = np.int64(value).view(float)  # the same bits, to be stored as such
        self._memory.stores[self._places[name]] = value


def shadow_of(memory: Memory, real: Any, place: Place) -> Any:
    """The shadow of what a record's field holds. That field is at the place."""
    if isinstance(real, Record) and not isinstance(real, Code):
        return memory.shadow(real, place)
    if isinstance(real, list):
        return [memory.shadow(item, Place(place, n)) for n, item in enumerate(real)]
    if not isinstance(real, np.ndarray):
        return real
    if real.dtype.kind == "i":
        return real.tolist()
    if real.ndim == 1:
        return Cells(memory, Place(place, 0), real)
    width = Place(place.base, place.words + 2)
    return Rows(
        Cells(memory, Place(place, 0, r, width), row) for r, row in enumerate(real)
    )


def hide(shadow: Shadow, **fields: Any) -> None:
    """Give a shadow fields of its own, which the program neither reads nor writes."""
    vars(shadow).update(fields)


def fix(shadow: Shadow, *names: str) -> None:
    """The same for tables that never change, whose entries become literals."""
    for name in names:
        real = getattr(shadow._real, name)
        hide(shadow, **{name: Rows(real.tolist()) if real.ndim == 2 else real.tolist()})


def blank(shadow: Shadow, *names: str) -> None:
    """The same for work space, which starts with zeros."""
    for name in names:
        real = np.zeros_like(getattr(shadow._real, name))
        hide(shadow, **{name: Rows(real.tolist()) if real.ndim == 2 else real.tolist()})


def larger(a: Number, b: Number) -> Number:
    """The built-in max, without a branch."""
    return max(a, b) if known(a, b) else record("select", a < b, b, a)


def smaller(a: Number, b: Number) -> Number:
    """The built-in min, without a branch."""
    return min(a, b) if known(a, b) else record("select", b < a, b, a)


STAND_INS: dict[str, Any] = dict(
    max=larger, min=smaller, sum=oldest_first, complex=Pair
)


def stand_in(function: Callable[..., Any]) -> Any:
    """Have replayed code call this, in place of the function with its name."""
    STAND_INS[function.__name__] = function
    return function


@functools.cache
def scope_of(module: str) -> dict[str, Any]:
    """The names that a module's functions see when they are replayed."""
    scope = vars(sys.modules[module]).copy()
    for name, value in scope.items():
        if isinstance(value, Kernel) or (
            inspect.isfunction(value) and value.__module__.startswith("daelit.ref")
        ):
            scope[name] = functools.partial(replay, value)
    return scope | STAND_INS


def replay(function: Any, *arguments: Any) -> Any:
    """Run a kernel or a function of Part I in Python, with the stand-ins."""
    plain = getattr(function, "py_func", function)
    scope = scope_of(plain.__module__)
    return FunctionType(plain.__code__, scope, argdefs=plain.__defaults__)(*arguments)
