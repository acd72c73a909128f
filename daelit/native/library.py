"""The routines that have been compiled for a model, and the choice among them."""

import threading
from collections.abc import Callable, Hashable
from typing import Any
from weakref import WeakKeyDictionary

from daelit.engine.kernels import inline, kernel
from daelit.engine.lu import Matrix
from daelit.engine.records import Record
from daelit.engine.stages import Plan
from daelit.model.tracing import collector_paused
from daelit.native.choice import serve
from daelit.native.machine import MachineCode
from daelit.native.pivots import Pivots
from daelit.native.program import Hopeless, Program, TooLong

BUDGET = 600_000  # lines for a whole model, with all its regimes: about a minute


class Library:
    """The machine code of one compiled DAE. All its runs and threads share it."""

    def __init__(self) -> None:
        self.shelves: WeakKeyDictionary[Plan, dict[Any, Any]] = WeakKeyDictionary()
        self.lock = threading.RLock()
        self.lines = 0

    def __reduce__(self) -> Any:
        """Machine code does not travel. It is made again where it is needed."""
        return Library, ()

    def code(
        self, plan: Plan, key: Hashable, write: Callable[[], Program], lanes: int = 1
    ) -> MachineCode | None:
        """The routine with this key, or None if it is not worth having."""
        with self.lock:
            shelf = self.shelves.setdefault(plan, {})
            if (key, lanes) not in shelf:
                shelf[key, lanes] = self.compiled(write, lanes)
            return shelf[key, lanes]

    def compiled(self, write: Callable[[], Program], lanes: int) -> MachineCode | None:
        """Write a program and compile it, as far as the budget goes."""
        if self.lines > BUDGET:
            return None
        try:
            with collector_paused():
                program = write()
        except (TooLong, Hopeless):
            return None
        self.lines += len(program.lines)
        return MachineCode(program, lanes)

    def pivots(self, plan: Plan, matrix: str) -> list[Pivots]:
        """The sequences of pivots that have been chosen for a plan's J or P."""
        with self.lock:
            return self.shelves.setdefault(plan, {}).setdefault(matrix, [])


class Routine(Record):
    """A piece of native code with its argument. It returns whether its guards hold."""

    run: Callable[[], int]

    def __init__(self, run: Any) -> None:
        self.run = run


@kernel
def run_routine(routine: Routine) -> int:
    """The way to call a routine from Python."""
    return routine.run()


class Repertoire(Record):
    """Routines that do the same work with different pivots."""

    routines: list[Routine]
    current: int  # the one that served last
    misses: int  # calls that none has served, since the last lesson
    patience: int  # so many of them lead to the next
    learn: Callable[[], int]  # returns whether it has added a routine, as the current


@inline
def perform(R: Repertoire) -> bool:
    """Try the routines in turn. Returns whether one of them has done the work."""
    for _ in range(len(R.routines)):
        if R.routines[R.current].run():
            return True
        R.current = (R.current + 1) % len(R.routines)
    R.misses += 1
    if R.misses < R.patience:
        return False
    return R.learn() == 1 and R.routines[R.current].run() == 1


MOST_SEQUENCES = 6  # of pivots, for one matrix
NEVER = 2**62


class Learner:
    """Fills a repertoire. Subclasses supply its matrix, and write its routines."""

    def __init__(self, library: Library, plan: Plan, matrix: str) -> None:
        self.library = library
        self.plan = plan
        self.shared = library.pivots(plan, matrix)
        self.own: list[Pivots] = []
        self.repertoire = Repertoire()
        self.repertoire.routines = []
        self.repertoire.learn = self.learn

    def matrix(self) -> Matrix:
        """The matrix, with its values at the present point."""
        raise NotImplementedError

    def choose(self, A: Matrix) -> Pivots:
        """New pivots for it."""
        raise NotImplementedError

    def routine(self, pivots: Pivots) -> Routine | None:
        """The routine with these pivots, if there can be one."""
        raise NotImplementedError

    def suitable(self, A: Matrix) -> Pivots | None:
        """Pivots that serve here: old ones if there are any, or else new ones."""
        with self.library.lock:
            for pivots in [*self.own, *self.shared]:
                if serve(pivots, A):
                    return pivots
            if len(self.shared) < MOST_SEQUENCES and serve(new := self.choose(A), A):
                self.shared.append(new)
                return new
        return None

    def learn(self) -> int:
        """Add a routine, if pivots were the trouble. If not, wait twice as long."""
        R, pivots = self.repertoire, self.suitable(self.matrix())
        R.misses = 0
        if pivots is None or pivots in self.own:
            R.patience = min(2 * R.patience + 1, NEVER)
            return 0
        routine = self.routine(pivots)
        if routine is None:
            R.patience = NEVER
            return 0
        R.routines = [*R.routines, routine]
        R.current = len(self.own)
        self.own.append(pivots)
        return 1
