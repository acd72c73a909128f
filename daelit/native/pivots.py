"""Gaussian elimination with pivots that were chosen beforehand, and their check."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from daelit.engine.lu import CHOOSE, KEEP, Matrix
from daelit.native.program import Hopeless, require
from daelit.reference.linear import LU, eliminate, nonzeros
from daelit.reference.numbers import Number

Pivots = tuple[tuple[int, int], ...]  # the row and the column of each, in their order
RANGE = 1e150  # a pivot's square and its reciprocal must not overflow


def size(z: Number) -> Number:
    """The engine's cheap magnitude, for real and complex numbers."""
    return abs(z.real) + abs(z.imag)


def require_pivot(rows: list[Any], k: int, norms: list[Number], noise: float) -> None:
    """The engine's two tests of an old pivot, as guards."""
    pivot = size(rows[k][k])
    for row, norm in zip(rows[k + 1 :], norms[k + 1 :]):
        if row[k] != 0:
            require(KEEP * size(row[k]) * norms[k] <= pivot * norm)
    terms = sum(size(rows[k][m] * rows[m][k]) for m in range(k)) if noise else 0
    require(noise * terms + 1 / RANGE < pivot)
    require(pivot < RANGE)


class FixedLU(LU):
    """Part I's LU, with guards in place of the search for pivots."""

    def __init__(self, matrix: list[Any], pivots: Pivots, noise: float) -> None:
        n = len(matrix)
        self.order = [i for i, _ in pivots]
        self.columns = [j for _, j in pivots]
        rows = [[matrix[i][j] for j in self.columns] for i in self.order]
        norms = [sum(map(size, row)) for row in rows]
        for k in range(n):
            require_pivot(rows, k, norms, noise)
            eliminate(rows, k)
        self.pivots = [rows[k][k] for k in range(n)]
        self.lower = [nonzeros(rows[k], range(k)) for k in range(n)]
        self.upper = [nonzeros(rows[k], range(k + 1, n)) for k in range(n)]

    def solve(self, b: Sequence[Number]) -> list[Number]:
        z = super().solve(b)
        return [z[k] for k in np.argsort(self.columns)]


def in_full(A: Matrix, values: Any) -> list[Any]:
    """The rows of a matrix that has A's pattern and these values."""
    rows = [[0.0] * A.pattern.n for _ in range(A.pattern.n)]
    for p, (i, j) in enumerate(zip(A.pattern.rows.tolist(), A.pattern.cols.tolist())):
        rows[i][j] = values[p]
    return rows


def serve(pivots: Pivots, A: Matrix) -> bool:
    """Whether these pivots pass their guards, at A's present values."""
    try:
        FixedLU(in_full(A, A.values.tolist()), pivots, A.noise)
    except Hopeless:
        return False
    return True


CLEAR = 0.5  # of the largest in its column: such a pivot is likely to last


@np.errstate(all="ignore")
def choose_pivots(A: Matrix, favoured: np.ndarray) -> Pivots:
    """Pivots for A's present values. `favoured` marks the entries that should last."""
    values = np.array(in_full(A, A.values))
    present = np.array(in_full(A, np.ones(len(favoured)))) > 0
    lasting = np.array(in_full(A, favoured)) > 0
    values /= size(values).sum(axis=1, keepdims=True)
    pivots = []
    for _ in range(len(values)):
        share = np.nan_to_num(size(values) / size(values).max(axis=0))
        fill = np.outer(present.sum(axis=1) - 1, present.sum(axis=0) - 1)
        ranks = [~present, lasting & (share > 2 * KEEP), share > CLEAR, share > CHOOSE]
        rank = np.select(ranks, [4, 0, 1, 2], 3)
        best = np.lexsort([-share.ravel(), fill.ravel(), rank.ravel()])[0]
        i, j = divmod(int(best), len(values))
        pivots.append((i, j))
        values -= np.outer(values[:, j] / values[i, j], values[i])
        present |= np.outer(present[:, j], present[i])
        values[i] = values[:, j] = present[i] = present[:, j] = 0
    return tuple(pivots)
