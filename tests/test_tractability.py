"""The tractability index of DAEs whose ranks are known, and the paper's longest run."""

import doctest

import numpy as np
import pytest
import scipy.linalg

from daelit import tractability_index
from daelit.companions import tractability
from daelit.companions.matrices import product


@pytest.mark.parametrize("choice", [tractability.pivoted, tractability.orthogonal])
@pytest.mark.parametrize("seed", range(20))
def test_mixed_blocks_keep_their_ranks_in_any_units(choice, seed):
    rng = np.random.default_rng(seed)
    blocks = rng.integers(1, 5, size=rng.integers(1, 4))
    E = scipy.linalg.block_diag(1, *(np.eye(size, k=-1) for size in blocks))
    n = len(E)
    U, V = np.zeros((2, n, n, 9))
    for mixing in (U, V):
        mixing[:, :, 0] = scipy.linalg.qr(rng.normal(size=(n, n)))[0]
        mixing[:, :, 1:3] = 0.1 * rng.normal(size=(n, n, 2))
    U *= 10.0 ** rng.integers(-8, 9, size=(n, 1, 1))
    used = E.any(axis=0)
    A = np.einsum("ijk,jl->ilk", U, E[:, used])
    found = tractability.chain_of(A, product(U, V), V[used], choice, 1e-12)
    assert found.ranks == [n - sum(blocks > i) for i in range(max(blocks) + 1)]
    assert found.index == max(blocks)


@pytest.mark.parametrize(("k", "index"), [(0, 2), (1, None)])
def test_dependent_components_of_d(k, index):
    """The second equation minus t times the first is (1 - k) x₁ = 0."""
    found = tractability_index(
        lambda z, x, t: [z[0] + x[1], z[1] + t * x[1] - k * x[0]],
        lambda x, t: [x[0], t * x[0]],
        lambda t: [t, t],
        0.3,
    )
    assert found.index == index


def test_the_second_example_with_10003_coefficients():
    found = tractability_index(
        lambda z, x, t: [
            z[0] + x[0] + x[3],
            z[1] + t * x[3],
            z[2] + x[0] + x[1] + x[2],
            x[2] - 1,
        ],
        lambda x, t: x[:3],
        lambda t: [np.sin(t), np.cos(t), np.sin(2 * t), np.cos(2 * t)],
        1.0,
        degree=10_002,
    )
    assert (found.index, found.ranks) == (3, [3, 3, 3, 4])
    k = np.arange(20)
    series = (-1.0) ** k * (0.5 ** (k + 1) - 1)  # of -1 / (t + t²)
    assert found.projectors[2][:20, 0, 2] == pytest.approx(series, abs=1e-12)


def test_the_example_in_the_docstring():
    assert doctest.testmod(tractability) == (0, 2)
