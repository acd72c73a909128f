"""The choice of pivots for a routine, from a matrix's values at one point."""

from typing import Any

import numpy as np

from daelit.engine.lu import CHOOSE, KEEP, Matrix
from daelit.native.pivots import FixedLU, Pivots, size
from daelit.native.program import Hopeless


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
