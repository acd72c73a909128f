"""On large grids the automatic method chooses by price, and loses no digits by it."""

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
        (2, (16, 16), 1e-10, "taylor"),
        (3, (150, 1), 1e-6, "ho"),
        (4, (6, 6), 1e-4, "ho"),
    ],
)
def test_the_stiff_method_suits_the_grid_and_the_tolerance(seed, shape, rtol, stiff):
    dae, flat, start = reaction(seed, shape)
    times, tight = [1.0, 4.0], {"rtol": 1e-12, "atol": 1e-12}
    exact = solve_ivp(flat, (0, 4), start.ravel(), "DOP853", times, **tight).y
    for _ in range(2):  # the second run must begin as the first did
        sol = dae.solve(
            (0, 4), dict(zip("uv", start)), rtol=rtol, atol=rtol, t_eval=times
        )
        assert set(sol.stats.methods) == {"taylor", stiff}
        assert abs(sol.y - exact).max() < 30 * rtol


def second_order(t, w):
    return diff(w.u, 2) - 1e4 * (laplacian(w.u) + np.sin(t) - w.u) + np.sin(t)


def first_order(t, w):
    pull = 1e4 * (laplacian(w.u) + np.sin(t) - w.u) - np.sin(t)
    return [diff(w.u) - w.v, pull - diff(w.v)]


def carried(t, w):
    across = sum(np.roll(w.u, 1, axis) - np.roll(w.u, -1, axis) for axis in (0, 1))
    return diff(w.u) - 300 * across - np.cos(t)


def upwind(t, w):
    across = sum(np.roll(w.u, 1, axis) - w.u for axis in (0, 1))
    return diff(w.u) - 300 * across - np.cos(t)


@pytest.mark.parametrize(
    "residual, more",
    [(second_order, {"u'": 1}), (first_order, {"v": 1}), (carried, {}), (upwind, {})],
)
@pytest.mark.parametrize("tol", [1e-3, 1e-4, 1e-6, 1e-8])
def test_fast_oscillating_modes_are_stepped_over(residual, more, tol):
    """They would make BDF unstable, and it would take tens of thousands of steps."""
    dae = DAE(residual, dict.fromkeys(["u", *more.keys() & {"v"}], (18, 18)))
    ripple = 1e-5 * tol * np.random.default_rng(0).standard_normal((18, 18))
    sol = dae.solve((0, 60), {"u": ripple} | more, rtol=tol, atol=tol, t_eval=[60])
    assert sol.final["u"] == pytest.approx(np.full((18, 18), np.sin(60)), abs=30 * tol)
    assert sol.stats.steps < 200


def test_ho_takes_over_when_a_flow_sets_in_later():
    """At the start there is only diffusion, so BDF is chosen."""

    def residual(t, w):
        across = np.roll(w.u, 1, 0) - np.roll(w.u, -1, 0)
        return diff(w.u) - 300 * laplacian(w.u) - 3 * t * t * across - np.cos(t)

    start = {"u": 1e-3 * np.random.default_rng(0).standard_normal((18, 18))}
    sol = DAE(residual, {"u": (18, 18)}).solve((0, 100), start, rtol=1e-4, atol=1e-4)
    assert sol.final["u"] == pytest.approx(np.full((18, 18), np.sin(100)), abs=3e-3)
    assert "bdf" in sol.stats.methods and sol.stats.steps < 12_000


@pytest.mark.parametrize("mu", [2.0, 5.0])
def test_a_quiet_grid_does_not_hide_the_error_of_what_drives_it(mu):
    def residual(t, w):
        pull = mu * (1 - w.x**2) * w.v - w.x
        heat = 2000 * laplacian(w.u) + 1e-3 * w.x
        return [diff(w.u) - heat, diff(w.x) - w.v, diff(w.v) - pull]

    def oscillator(t, y):
        return [y[1], mu * (1 - y[0] ** 2) * y[1] - y[0]]

    dae, times = (
        DAE(residual, {"u": (40, 40), "x": (), "v": ()}),
        np.linspace(0, 20, 99),
    )
    start = {"u": np.random.default_rng(0).random((40, 40)), "x": 2, "v": 0}
    sol = dae.solve((0, 20), start, rtol=1e-4, atol=1e-6, t_eval=times)
    exact = solve_ivp(oscillator, (0, 20), [2, 0], t_eval=times, rtol=1e-11, atol=1e-11)
    assert "bdf" in sol.stats.methods and abs(sol["x"] - exact.y[0]).max() < 1e-3
