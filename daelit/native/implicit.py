"""The lifted HO method, with its straight parts and its factors in native code."""

from collections.abc import Callable, Iterator
from itertools import count
from typing import Any

import numpy as np

from daelit.engine.kernels import kernel
from daelit.engine.lu import ComplexMatrix, Matrix
from daelit.engine.records import Complexes, Record, bind
from daelit.methods.ho.lifted import Lifted
from daelit.methods.ho.step import Obreschkoff
from daelit.native.library import (
    Learner,
    Library,
    Repertoire,
    Routine,
    perform,
    run_routine,
)
from daelit.native.choice import choose_pivots, in_full
from daelit.native.pivots import FixedLU, Pivots, size
from daelit.native.program import Program, require
from daelit.native.shadows import Memory, blank, fix, hide, replay
from daelit.native.stages import prepare_table
from daelit.reference.numbers import Number


class NativeFactors(Record):
    """Stands around the `factor` and `solve` of a complex matrix."""

    matrix: ComplexMatrix
    numbers: Complexes  # the factors, if they are native
    repertoire: Repertoire
    solvers: list[Routine]  # one for each routine of the repertoire
    native: bool  # the present factors are
    factor: Callable[[], int]  # the ordinary two
    solve: Callable[[], None]

    def __init__(self, matrix: ComplexMatrix, library: Library, plan: Any) -> None:
        self.matrix = matrix
        self.numbers = np.zeros(len(matrix.b) ** 2)
        self.solvers = []
        self.repertoire = FactorLearner(library, plan, self).repertoire
        self.factor = matrix.factor
        self.solve = matrix.solve
        matrix.factor = bind(native_factor, self)
        matrix.solve = bind(native_solve, self)


@kernel
def native_factor(F: NativeFactors) -> int:
    """Factor by a routine whose pivots serve, or else in the ordinary way."""
    F.native = perform(F.repertoire)
    return 1 if F.native else F.factor()


@kernel
def native_solve(F: NativeFactors) -> None:
    """Solve with the factors that were last made."""
    if F.native:
        F.solvers[F.repertoire.current].run()
    else:
        F.solve()


class Inverted:
    """A divisor of which only the reciprocal is kept."""

    def __init__(self, reciprocal: Number) -> None:
        self.reciprocal = reciprocal

    def __rtruediv__(self, other: Number) -> Number:
        return other * self.reciprocal


def through_memory(lu: FixedLU, move: Callable[[int, Number], Number]) -> None:
    """Number the entries of the factors, and replace each by `move` of it."""
    numbers: Iterator[int] = count()
    lu.pivots = [Inverted(move(next(numbers), 1 / u)) for u in lu.pivots]
    for row in [*lu.lower, *lu.upper]:
        row[:] = [(j, move(next(numbers), u)) for j, u in row]


def factor_program(real: NativeFactors, pivots: Pivots, solving: bool) -> Program:
    """The program that stores the factors, or the one that loads and uses them."""
    memory = Memory()
    F = memory.shadow(real)
    lu = FixedLU(in_full(real.matrix, F.matrix.values), pivots, 0.0)
    if solving:
        memory.guards.clear()
        through_memory(lu, lambda n, u: F.numbers[n])
        for j, u in enumerate(lu.solve(list(F.matrix.b))):
            F.matrix.x[j] = u
    else:
        through_memory(lu, F.numbers.__setitem__)
    return memory


class FactorLearner(Learner):
    """Writes the factorisation and the solution, for the pivots of P."""

    def __init__(self, library: Library, plan: Any, factors: NativeFactors) -> None:
        super().__init__(library, plan, "P")
        self.factors = factors

    def matrix(self) -> Matrix:
        return self.factors.matrix

    def choose(self, A: Matrix) -> Pivots:
        return choose_pivots(A, A.pattern.preferred[A.pattern.cols] == A.pattern.rows)

    def routine(self, pivots: Pivots) -> Routine | None:
        F, code = self.factors, self.library.code
        factor = code(
            self.plan, ("LU", pivots), lambda: factor_program(F, pivots, False)
        )
        solve = code(self.plan, ("x", pivots), lambda: factor_program(F, pivots, True))
        if not (factor and solve):
            return None
        F.solvers = [*F.solvers, Routine(solve.on(F))]
        return Routine(factor.on(F))


class Shortcut(Record):
    """Stands around one of the method's kernels, with a routine for each order."""

    method: Obreschkoff
    lifted: Lifted
    plain: Callable[[], None]
    routines: list[Routine]
    predicts: bool  # it is written for a last piece of the same order

    def __init__(
        self, H: Obreschkoff, owner: Record, name: str, library: Library
    ) -> None:
        self.method = H
        self.lifted = H.iteration
        self.plain = getattr(owner, name)
        self.routines = [Routine(self.learn)] * (H.control.highest + 1)
        self.predicts = name == "predict"
        self.name = name
        self.library = library
        setattr(owner, name, bind(take_shortcut, self))

    def learn(self) -> int:
        """Put a routine in the place of this call, and run it."""
        C, plan = self.method.control, self.method.ends.stages.plan
        key = self.name, C.order, C.highest, C.stride
        code = self.library.code(plan, key, lambda: shortcut_program(self))
        routines = self.routines.copy()
        routines[C.order] = Routine(code.on(self) if code else bind(decline, self))
        self.routines = routines
        return run_routine(routines[C.order])


@kernel
def decline(C: Shortcut) -> int:
    """The routine for an order that has no native code."""
    return 0


@kernel
def take_shortcut(C: Shortcut) -> None:
    """Run the routine for this order. If its guards fail, run the kernel."""
    order, degree = C.method.control.order, C.method.path.piece.degree
    if (C.predicts and degree != order) or not C.routines[order].run():
        C.plain()


def shortcut_program(real: Shortcut) -> Program:
    """One of the method's kernels, at its present order."""
    memory = Memory()
    C = memory.shadow(real)
    H, F = C.method, C.lifted.frozen
    prepare_table(H.ends.stages)
    fix(H, "constants")
    blank(H, "work")
    fix(H.ends, "alpha", "beta")
    blank(F, "rho")
    hide(F, roots=real.lifted.frozen.roots)
    kernel, (owner,) = real.plain.func, real.plain.args  # type: ignore[attr-defined]
    replay(kernel, memory.shadows[id(owner)])
    if real.name == "pose":  # only the ordinary sweep knows the limits at 0 and ∞
        require(sum(map(size, F.P[0].b)) < np.inf)
    return memory


def speed_up_ho(H: Obreschkoff, library: Library) -> None:
    """Let the lifted method use native code."""
    L, F = H.iteration, H.iteration.frozen
    parts = [(H, "predict"), (F, "fill"), (L, "pose"), (L, "correct")]
    for owner, name in [*parts, (H, "assess"), (H, "keep")]:
        Shortcut(H, owner, name, library)
    for P in F.P:
        NativeFactors(P, library, H.ends.stages.plan)
