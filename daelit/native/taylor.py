"""The whole Taylor step as one program."""

import math
from types import SimpleNamespace
from typing import Any

from daelit.methods.path import too_short
from daelit.methods.quantities import read
from daelit.methods.taylor import GROWTH, SAFETY, cancels, defect, settle_at, term_size
from daelit.model.graph import Op
from daelit.native.pivots import Pivots
from daelit.native.program import known, record, require
from daelit.native.shadows import blank, hide, replay, smaller
from daelit.native.stages import FixedMatrix, RecordedExpansion, prepare_table
from daelit.reference.numbers import Number
from daelit.reference.recurrences import derivative
from daelit.reference.stages import System, expand
from daelit.start.points import store


def expanded(system: System, state: Any, p: int, pivots: Pivots) -> RecordedExpansion:
    """Part I's stages from 1 on, at a state that the last step has settled."""
    derivatives: list[list[Number]] = [[] for _ in system.d]
    for r, (j, k) in enumerate(zip(state.variable, state.derivative)):
        derivatives[j].append(state.value[r])
        if k == system.d[j] - 1:
            derivatives[j].append(state.slope[r])
    system.alpha = 0
    expansion = RecordedExpansion(system, state.t, derivatives)
    expansion.pivots = pivots
    return replay(expand, expansion, p if 0 in system.d else p - 1)


SMALLEST, LARGEST = 1e-280, 1e150  # of hᵖ, so that no term that matters underflows


def write_polynomial(expansion: Any, path: Any, p: int, scale: Number) -> None:
    """Give the path its piece, at the scale of the last step."""
    state, piece = path.state, path.piece
    piece.degree, piece.origin, piece.scale = p, state.t, scale
    for r, (j, k) in enumerate(zip(state.variable, state.derivative)):
        for i in range(p + 1):
            piece.a[r, i] = derivative(expansion.x[j], k, i) * scale**i
    require(SMALLEST < abs(scale**p))
    require(abs(scale**p) < LARGEST)


def rough_log2(u: Number) -> Number:
    """The binary logarithm of u ≥ 0 to within 0.05, read off its bits."""
    if known(u):
        return math.log2(max(u, 1e-300))
    return record("convert", record("bits", u)) * 2.0**-52 - 1022.957


def rough_exp2(u: Number) -> Number:
    """2 to a power between -3 and 3, to within 0.2%."""
    y = u * (math.log(2) / 8)
    result = (1 + y) + y * y * (1 / 2 + y / 6)
    for _ in range(3):
        result *= result
    return result


def step_ratio(state: Any, piece: Any) -> Number:
    """The θ of Appendix B.28, if that is not far below 1."""
    p, exponent = piece.degree, math.log2(GROWTH)
    for i in (p, p - 1) if p > 2 else (p,):
        size = replay(term_size, state, piece, i, 0.5)
        exponent = smaller(exponent, (math.log2(SAFETY) - rough_log2(size)) / i)
    require(exponent > -2)  # or else the sizes of the rows were misjudged
    theta = rough_exp2(exponent)
    if p > 20:
        replay(cancels, state, piece, theta)
    return theta


def require_one_branch(expansion: RecordedExpansion, S: Any, h: Number) -> None:
    """Guard that each root's first term outweighs the rest, so that it has no zero."""
    for step in S.residuals.steps:
        if step.op in (Op.SQRT, Op.POW):
            first, *others = expansion.table[step.node]
            rest: Number = 0.0
            for term in reversed(others):
                rest = (rest + abs(term)) * h
            require(rest < abs(first))


def read_quantities(Q: Any, J: FixedMatrix) -> None:
    """The critical quantities at the step's end, for its review."""
    if Q.is_j:
        blocks = SimpleNamespace(matrix=J, sized=False, sign=[J.sign()])
        hide(Q, blocks=blocks)
        blocks.find = lambda: None
    replay(read, Q, False)


def write_far_end(N: Any, t: Number, scale: Number, pivots: Pivots) -> None:
    """Project at the time t, judge the polynomial there, and keep the new point."""
    T, S = N.method, N.method.stages
    blank(T.probe, "value", "slope")
    hide(S, J=FixedMatrix(S._real.J, pivots), factored=False, corrections=N.corrections)
    replay(settle_at, T.probe, t, scale)
    replay(defect, T.probe, t - T.path.state.t)
    replay(store, S.series, N.trial)
    if N.reads:
        read_quantities(T.review.now, S.J)
    S.factored = S.stale = False  # the engine's own factors are of an earlier point


STRETCH = 1.05  # the engine halves what is left, if that is less than so many steps


def write_attempt(N: Any, pivots: Pivots, keep_table: bool) -> None:
    """Record an attempt at a step, on the shadow of a `NativeTaylor`."""
    T = N.method
    path, S, state = T.path, T.stages, T.path.state
    system = prepare_table(S, keep_table)
    direction = record("copysign", 1, N.t_bound - state.t)

    expansion = expanded(system, state, T.order, pivots)
    write_polynomial(expansion, path, T.order, direction * path.h)
    h = N.h = smaller(path.h * step_ratio(state, path.piece), path.max_step)
    t = state.t + direction * h
    require(STRETCH * h < abs(N.t_bound - state.t))  # or else `next_time` adjusts it
    replay(too_short, path, t, N.t_bound)
    require_one_branch(expansion, S, h)
    write_far_end(N, t, direction * h, pivots)
