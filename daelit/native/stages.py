"""Part I's series and stages, on a shadow of the engine's table."""

from dataclasses import replace
from typing import Any

import numpy as np

from daelit.engine import stages
from daelit.engine.stages import Stages, Status
from daelit.model.graph import Node, Op
from daelit.native.choice import in_full
from daelit.native.pivots import FixedLU, Pivots
from daelit.native.program import RECORDING, known, record, require
from daelit.native.shadows import blank, fix, hide, replay, stand_in
from daelit.reference import series as plain
from daelit.reference.numbers import Number
from daelit.reference.recurrences import chain
from daelit.reference.series import Plan, Series, plan_for
from daelit.reference.stages import Expansion, System, system_jacobian


def system_of(S: Any) -> System:
    """The model for Part I, with the engine's constants as its parameters."""
    analysis, places = S.plan.analysis, S.plan.layout.places
    graph, changing = analysis.model.graph.copy(), set(S.floor_places)
    for v, place in places.items():
        if graph.nodes[v].op is not Op.CONST or place in changing:
            graph.nodes[v] = Node(Op.PARAM, (), place)
    model = replace(analysis.model, graph=graph)
    return System(replace(analysis, model=model), RECORDING, S.series.constants)


class RecordedExpansion(Expansion):
    """Part I's series in a time whose unit is h, with the stand-ins in force."""

    h: Number = 1.0
    pivots: Pivots = ()

    def compute(self, plan: Plan, shift: int = 0) -> None:
        replay(Series.compute, self, plan, shift)


@stand_in
def next_coefficient(series: RecordedExpansion, v: int) -> Number:
    """Part I's coefficient, with the scale, and for the operations of switches."""
    op, operands, data = series.graph.nodes[v]
    k, u = len(series.table[v]), [series.table[w] for w in operands]
    if op is Op.GATE and known(u[0][0]):
        return u[1][k] if u[0][0] else 0.0
    if op is Op.GATE:
        return record("select", u[0][0] == 0, 0, u[1][k])
    if op is Op.ARCTAN2 and k == 0:
        return RECORDING.apply("atan2", u[0][0], u[2][0])
    if op is Op.ARCTAN2:
        return replay(chain, u[0], u[1], k) + replay(chain, u[2], u[3], k)
    coefficient = replay(plain.next_coefficient, series, v)
    if op is Op.DIFF and series.graph.varies[v]:
        return coefficient * (1 / series.h) ** int(data)
    return coefficient * series.h if op is Op.TIME and k else coefficient


@stand_in
def factored_jacobian(expansion: RecordedExpansion) -> FixedLU:
    """J's factors for Part I's stages, with the pivots that were chosen."""
    return FixedLU(system_jacobian(expansion), expansion.pivots, stages.NOISE)


@stand_in
def sweep(series: Any, code: Any, first: int, last: int) -> None:
    """Let Part I compute a code's outputs, from the variables in the table."""
    if hasattr(code, "roots"):  # or else it only renews the table for the next sweep
        expansion = RecordedExpansion(series.system, series.c[series.n, 0], [])
        expansion.x = series.c
        expansion.h = series.h
        wanted = dict(sorted(code.roots))  # of a node's offsets, the largest remains
        expansion.compute(plan_for(expansion.graph, wanted), last)
        series.swept[id(code)] = expansion.table


@stand_in
def output(series: Any, code: Any, i: int, k: int) -> Number:
    """Coefficient k of a code's output i, from its last sweep."""
    return series.swept[id(code)][code.roots[i][0]][k]


def prepare_table(S: Any, keep_table: bool = True) -> System:
    """Make the shadow of some stages ready for the two stand-ins above."""
    system = system_of(S)
    fix(S.series, "rising")
    if not keep_table:
        blank(S.series, "c")
    hide(S.series, system=system, swept={}, inverse=[1.0] * len(S.series.inverse))
    for m in range(1, len(S.series.inverse)):
        S.series.inverse[m] = S.series.inverse[m - 1] / S.series.h
    return system


class FixedMatrix:
    """Stands for one of the engine's matrices, with these pivots."""

    def __init__(self, real: Any, pivots: Pivots) -> None:
        self.real = real
        self.pivots = pivots
        self.values: list[Number] = [0.0] * len(real.values)
        self.b: list[Number] = [0.0] * len(real.b)

    def factor(self) -> int:
        self.lu = FixedLU(in_full(self.real, self.values), self.pivots, self.real.noise)
        return 1

    def solve(self) -> None:
        self.x = self.lu.solve(self.b)

    def sign(self) -> Number:
        """The sign of the determinant."""
        permutation = np.zeros((len(self.b), len(self.b)))
        permutation[self.lu.order, self.lu.columns] = 1
        sign: Number = float(round(np.linalg.det(permutation)))
        for u in self.lu.pivots:
            sign *= np.sign(u) if known(u) else record("copysign", 1, u)
        return sign


@stand_in
def iterate(S: Any, s: int) -> Status:
    """Make a fixed number of corrections. The guard is that the last was settled."""
    for m in range(S.corrections):
        if m and s == 0:
            S.factored = S.constant
        replay(stages.factor_jacobian, S)
        size, _ = replay(stages.correct, S, s)
    require(size <= 1)
    S.stale = True
    return Status.OK


def lasting_entries(S: Stages) -> np.ndarray:
    """A mask of J's entries that do not vary."""
    lasting = np.zeros(len(S.J.values), dtype=bool)
    varies = S.plan.model.graph.varies
    lasting[S.places] = [not varies[v] for v in S.plan.analysis.jacobian[:, 3]]
    return lasting
