"""Gaussian elimination with pivots that were chosen beforehand, and their check."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from daelit.engine.lu import KEEP
from daelit.native.program import require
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
