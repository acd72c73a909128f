"""Continuous switches on grids, against SciPy, and small jumps that are no kinks."""

import numpy as np
import pytest
from pytest import approx
from scipy.integrate import solve_ivp
from test_switch_families import SEEDS

from daelit import DAE, diff

END = 0.3


def minmod(a, b):
    return np.maximum(0, np.minimum(a, b)) + np.minimum(0, np.maximum(a, b))


def superbee(a, b):
    a, size = a * np.sign(b), abs(b)
    steepest = np.maximum(np.minimum(2 * a, size), np.minimum(a, 2 * size))
    return np.sign(b) * np.maximum(0, steepest)


LIMITERS = {
    "minmod": minmod,
    "where": lambda a, b: np.where(a * b > 0, np.where(abs(a) < abs(b), a, b), 0),
    "signs": lambda a, b: (np.sign(a) + np.sign(b)) / 2 * np.minimum(abs(a), abs(b)),
    "clip": lambda a, b: np.clip(a, np.minimum(b, 0), np.maximum(b, 0)),
    "central": lambda a, b: minmod((a + b) / 2, 2 * minmod(a, b)),
    "superbee": superbee,
}
SHAPES = {
    "sine": lambda x: np.sin(2 * np.pi * x),
    "bell": lambda x: np.exp(-150 * x**2),
    "square": lambda x: 1.0 * (abs(x) < 0.15),
}
every_seed = pytest.mark.parametrize("seed", range(SEEDS))
every_shape = pytest.mark.parametrize("shape", SHAPES)


def drawn(seed, shape):
    """A start on a grid, and a tolerance."""
    rng = np.random.default_rng([seed, len(shape)])
    x = np.linspace(0, 1, rng.integers(24, 36)) - rng.uniform(0.3, 0.7)
    return SHAPES[shape](x), 10 ** -rng.uniform(4, 8)


def ring(limiter, u, behind):
    flux = u + limiter(behind, np.roll(behind, -1)) / 2
    return len(u) * (np.roll(flux, 1) - flux)


def check(dae, rates, start, tolerance, regimes=0, others=None, method="auto"):
    """The run agrees with SciPy's, analyses no more regimes, and does not chatter."""
    initial = {"u": start} | (others or {})
    options = {"rtol": tolerance, "atol": tolerance, "method": method}
    stepper = dae.stepper(0, initial, max_steps=20 * len(start), **options)
    stepper.advance(END)
    solver = stepper._engine.solver
    exact = solve_ivp(rates, (0, END), start, "DOP853", rtol=1e-10, atol=1e-10)
    found = solver.state.point()["u"]
    assert found == approx(exact.y[:, -1], abs=10 * tolerance + 2e-7)
    assert len(solver.model.regimes) == regimes
    assert solver.watch.pace.count < 20 * len(start)


@every_seed
@every_shape
@pytest.mark.parametrize("limiter", LIMITERS)
def test_limiters(limiter, shape, seed):
    start, tolerance = drawn(seed, shape)

    def periodic(t, u):
        return ring(LIMITERS[limiter], u, u - np.roll(u, 1))

    def inflow(t, u):
        fed = np.where(t < 0.15, 1.0, 0.0) + 0 * u[:1]
        padded = np.concatenate([fed, fed, u, u[-1:]])
        slopes = padded[1:] - padded[:-1]
        flux = padded[1:-1] + LIMITERS[limiter](slopes[:-1], slopes[1:]) / 2
        return len(u) * (flux[:-1] - flux[1:])

    rates = inflow if seed % 2 else periodic
    dae = DAE(lambda t, w: diff(w.u) - rates(t, w.u), {"u": len(start)})
    check(dae, rates, start, tolerance, method="ho" if seed % 3 == 1 else "auto")


def advection(t, u):
    return ring(minmod, u, u - np.roll(u, 1))


@every_seed
@every_shape
def test_limiter_of_algebraic_slopes(shape, seed):
    start, tolerance = drawn(seed, shape)

    def residual(t, w):
        return [diff(w.u) - ring(minmod, w.u, w.a), w.a - w.u + np.roll(w.u, 1)]

    dae = DAE(residual, {"u": len(start), "a": len(start)})
    check(dae, advection, start, tolerance)


@every_seed
@every_shape
def test_only_the_friction_beside_a_limiter_slides(shape, seed):
    start, tolerance = drawn(seed, shape)

    def residual(t, w):
        block = diff(w.v) + np.sign(w.v) - 1.5 * np.sin(20 * t)
        return [diff(w.u) - advection(t, w.u), block]

    dae = DAE(residual, {"u": len(start), "v": ()})
    check(dae, advection, start, tolerance, regimes=1, others={"v": 0})


def burgers(t, u):
    """Godunov's flux, between limited values."""
    slope = minmod(u - np.roll(u, 1), np.roll(u, -1) - u)
    left, right = u + slope / 2, np.roll(u - slope / 2, -1)
    flux = np.maximum(np.maximum(left, 0) ** 2, np.minimum(right, 0) ** 2) / 2
    return len(u) * (np.roll(flux, 1) - flux)


def saturating(t, u):
    """Diffusion whose flux is bounded."""
    flux = np.clip(u - np.roll(u, -1), -0.05, 0.05)
    return 100 * (np.roll(flux, 1) - flux)


def spilling(t, u):
    """Basins that spill forward only."""
    flux = np.maximum(u - np.roll(u, -1), 0)
    return 40 * (np.roll(flux, 1) - flux)


@every_seed
@every_shape
@pytest.mark.parametrize("rates", [burgers, saturating, spilling])
def test_other_kinks(rates, shape, seed):
    start, tolerance = drawn(seed, shape)
    dae = DAE(lambda t, w: diff(w.u) - rates(t, w.u), {"u": len(start)})
    check(dae, rates, start, tolerance)


every_method = pytest.mark.parametrize("method", ["auto", "ho", "bdf"])
every_tolerance = pytest.mark.parametrize("rtol", [1e-3, 1e-6, 1e-10])


@every_method
@every_tolerance
def test_a_small_jump_slides_although_the_steps_are_short(method, rtol):
    def residual(t, u):
        v, y = u
        return [diff(v) + 1e-6 * (np.sign(v) - y / 2), diff(y) + 1e6 * (y - np.sin(t))]

    options = {"method": method, "rtol": rtol, "atol": rtol / 100, "max_steps": 1000}
    end = DAE(residual, "v y").solve((0, 2), {"v": 1e-12, "y": 1}, **options).final
    assert end["v"] == approx(0, abs=1e-18)


@every_method
@every_tolerance
def test_a_jump_that_grows_from_nothing_slides(method, rtol):
    dae = DAE(lambda t, x: diff(x) + t * np.sign(x) - t / 2, "x")
    options = {"method": method, "rtol": rtol, "atol": rtol / 100, "max_steps": 50}
    assert dae.solve((0, 3), {"x": 0}, **options).final["x"] == approx(0, abs=1e-18)


@every_method
def test_a_motion_below_the_tolerance_comes_to_rest(method):
    dae = DAE(lambda t, x: diff(x, 2) + 1e-6 * (2 * np.sign(x) + np.sign(diff(x))), "x")
    options = {"method": method, "rtol": 1e-3, "atol": 1e-5, "max_steps": 300}
    end = dae.solve((0, 10), {"x": 1e-6, "x'": 0}, **options).final
    assert end["x"] == approx(0, abs=1e-11)


@every_method
def test_a_relay_behind_kinks_switches_with_the_first(method):
    def chain(t, u):
        feeds = [1, *np.maximum(u[:3], 0), 1.0 * (u[3] > 0)]
        return [diff(x) - feed for x, feed in zip(u, feeds)]

    start = dict(enumerate([-1, 0, 0, 0, 0]))
    end = DAE(chain, 5).solve((0, 2), start, method=method).final
    assert end[4] == approx(1, abs=1e-9)
