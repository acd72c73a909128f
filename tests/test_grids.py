"""On large grids the automatic method chooses by price, and loses no digits by it."""

from collections import Counter

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from daelit import DAE, diff


def laplacian(u):
    return sum(np.roll(u, way, axis) for way in (1, -1) for axis in (0, 1)) - 4 * u


def reaction(seed, shape):
    """A Brusselator with random rates, as a model and as a function for SciPy."""
    rng = np.random.default_rng(seed)
    b, spread = rng.uniform(3, 3.6), rng.uniform(100, 200)

    def slopes(u, v):
        made = u * u * v - b * u
        return 1 + made - u + spread * laplacian(u), spread * laplacian(v) - made

    def residual(t, w):
        return [diff(x) - slope for x, slope in zip(w, slopes(*w))]

    def flat(t, y):
        return np.ravel(slopes(*y.reshape(2, *shape)))

    return DAE(residual, {"u": shape, "v": shape}), flat, rng.uniform(1, 3, (2, *shape))


@pytest.mark.parametrize(
    "seed, shape, rtol, stiff",
    [
        (0, (16, 16), 1e-4, "bdf"),
        (1, (16, 16), 1e-6, "bdf"),
        (2, (16, 16), 1e-10, "ho"),
        (3, (150, 1), 1e-6, "ho"),
        (4, (6, 6), 1e-4, "ho"),
    ],
)
def test_the_stiff_method_suits_the_grid_and_the_tolerance(seed, shape, rtol, stiff):
    dae, flat, start = reaction(seed, shape)
    times, tight = [1.0, 4.0], {"rtol": 1e-12, "atol": 1e-12}
    exact = solve_ivp(flat, (0, 4), start.ravel(), "DOP853", times, **tight).y
    for _ in range(2):  # the second run must begin as the first did
        sol = dae.solve((0, 4), dict(zip("uv", start)), rtol=rtol, atol=rtol, t_eval=times)
        assert set(sol.stats.methods) == {"taylor", stiff}
        assert abs(sol.y - exact).max() < 30 * rtol


@pytest.mark.parametrize("damping", [0.0, 1e5])
def test_fast_oscillating_modes_do_not_hold_the_run_back(damping):
    """They make BDF unstable. With `damping`, the Taylor method is far behind too."""

    def residual(t, w):
        pull = 1e4 * (laplacian(w.u) + np.sin(t) - w.u) - np.sin(t)
        return [diff(w.u, 2) - pull, diff(w.z) + damping * (w.z - w.u[0, 0])]

    dae = DAE(residual, {"u": (18, 18), "z": ()})
    ripple = 1e-9 * np.random.default_rng(0).standard_normal((18, 18))
    start = {"u": ripple, "u'": 1, "z": 0}
    sol = dae.solve((0, 200), start, rtol=1e-4, atol=1e-4, t_eval=[200])
    assert sol.final["u"] == pytest.approx(np.full((18, 18), np.sin(200)), abs=3e-3)
    used = Counter(sol.stats.methods)
    assert used["bdf"] and sol.stats.steps < 7000, "Taylor would take 15,000 or more"
