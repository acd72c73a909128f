"""Bounds choose among roots, and stop a run only where its solution leaves them."""

import os
import pickle

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import brentq, lsq_linear

from daelit import DAE, Event, InitializationError, IntegrationError, diff, where

every_method = pytest.mark.parametrize("method", ["auto", "taylor", "ho", "bdf"])
seeds = pytest.mark.parametrize("seed", range(int(os.environ.get("DAELIT_SEEDS", "4"))))
pytestmark = pytest.mark.filterwarnings("error::UserWarning")
POSITIVE = (0, None)


def stop(dae, *args, words="bound", **options):
    with pytest.raises(IntegrationError, match=words) as caught:
        dae.solve(*args, **options)
    return caught.value


@seeds
def test_bounds_choose_any_root_of_a_polynomial(seed):
    rng = np.random.default_rng(seed)
    roots = np.cumsum(rng.uniform(0.5, 3, 5)) - 5
    for root in roots:
        bounds = {"x": (root - rng.uniform(0, 0.5), root + rng.uniform(0, 0.5))}
        dae = DAE(lambda t, u: np.prod(u[0] - roots), "x", bounds=bounds)
        assert dae.consistent(0, guess={"x": 9 * rng.normal()})["x"] == approx(root)


@seeds
@pytest.mark.parametrize("atol", [1e-12, 1e-24])
def test_an_acid_in_water_from_no_guess(seed, atol):
    """The reference reduces the system to one monotone equation in the pH."""
    rng = np.random.default_rng(seed)
    K = 10 ** -np.sort(rng.uniform(1, 12, 3))

    def residual(t, u, sodium):
        h, oh, acid = u
        charge = h + sodium - oh - np.arange(4) @ acid
        return [h * oh - 1e-14, h * acid[1:] - K * acid[:-1], acid.sum() - 0.1, charge]

    def charge(pH, sodium):
        h = 10**-pH
        shares = np.cumprod([1, *(K / h)])
        return h + sodium - 1e-14 / h - 0.1 * np.arange(4) @ shares / shares.sum()

    shapes = {"h": (), "oh": (), "acid": 4}
    dae = DAE(residual, shapes, {"sodium": 0}, bounds=dict.fromkeys(shapes, POSITIVE))
    for sodium in [0, *rng.uniform(0, 0.4, 5)]:
        point = dae.solve((0, 0), params={"sodium": sodium}, atol=atol).final
        assert -np.log10(point["h"]) == approx(brentq(charge, -1, 15, (sodium,)))


@seeds
def test_the_start_is_the_nearest_within_the_bounds(seed):
    """The reference is least squares within bounds, with the constraints weighted."""
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(3, 10))
    b, guess = A @ rng.uniform(0, 1, 10), rng.normal(0.5, 1, 10)

    def residual(t, u):
        return [diff(u.x) - A.T @ u.lam, A @ u.x - b]

    dae = DAE(residual, {"x": 10, "lam": 3}, bounds={"x": (0, 1)})
    rows, right = np.vstack([1e5 * A, np.eye(10)]), np.append(1e5 * b, guess)
    nearest = lsq_linear(rows, right, (0, 1), method="bvls", tol=1e-14).x
    assert dae.consistent(0, guess={"x": guess})["x"] == approx(nearest, abs=1e-6)


def test_a_guess_moves_into_the_bounds_and_a_fixed_value_is_refused():
    dae = DAE(lambda t, u: diff(u) + u, "x", bounds={"x": (1, 2)})
    assert dae.consistent(0, guess={"x": 7})["x"] == 2
    with pytest.raises(InitializationError, match="x = 7 in initial is outside"):
        dae.consistent(0, {"x": 7})


def test_a_root_on_a_bound_and_none_within():
    dae = DAE(lambda t, u, p: (u - p) * (u + 5), "c", {"p": 0}, bounds={"c": POSITIVE})
    assert dae.solve((0, 1), guess={"c": 3}).final["c"] == approx(0, abs=1e-14)
    with pytest.raises(InitializationError, match="bounds of c"):
        dae.consistent(0, params={"p": -1})


@pytest.mark.parametrize("events", [(), [Event(lambda t, u: t - 5)]])
def test_the_state_yields_to_the_bounds_of_a_linear_output(events):
    dae = DAE(lambda t, u: [diff(u[0]), u[1] - u[0] + 2], "x y", bounds={"y": POSITIVE})
    assert dae.solve((0, 1), guess={"x": 0}, events=events).final["x"] == approx(2)
    with pytest.raises(InitializationError, match="bounds of y"):
        dae.solve((0, 1), {"x": 0}, events=events)


@seeds
def test_bounds_do_not_mislead_the_search_for_a_mode(seed):
    """Twelve coupled diodes, with planted currents that change at t = 1."""
    rng = np.random.default_rng(seed)
    B, planted = rng.normal(size=(12, 12)), rng.normal(size=(2, 12))
    R = B @ B.T + np.eye(12)
    sources = np.maximum(planted, 0) @ R + np.minimum(planted, 0)

    def residual(t, u):
        loop = R @ u.i + where(u.s < 0, u.s, 0) - where(t < 1, *sources)
        return [loop, u.i - where(u.s < 0, 0, u.s)]

    sol = DAE(residual, {"s": 12, "i": 12}, bounds={"i": POSITIVE}).solve((0, 2))
    assert sol([0, 2], "s") == approx(planted.T)


def test_a_pendulum_starts_on_the_allowed_side():
    def residual(t, u):
        x, y, lam = u
        return [diff(x, 2) + lam * x, diff(y, 2) + lam * y - 1, x**2 + y**2 - 25]

    dae = DAE(residual, "x y lam", bounds={"y": POSITIVE})
    assert dae.consistent(0, {"x": 3, "x'": 0}, guess={"y": -4})["y"] == approx(4)
    point = dae.consistent(0, guess={"x": 3, "y": -4, "x'": 0, "y'": 0})
    assert [point["x"], point["y"]] == approx([5, 0], abs=1e-9)


@seeds
@every_method
def test_a_restart_takes_the_root_within_the_bounds(seed, method):
    """After the jump, Newton's method from the old root goes to the negative one."""
    rng = np.random.default_rng(seed)
    root, other = rng.uniform(20, 50), -rng.uniform(0.1, 0.5)

    def residual(t, u):
        x, c = u
        return [diff(x) - c, (c - other) * (c - where(t < 1, 0.1, root))]

    dae = DAE(residual, "x c", bounds={"c": POSITIVE})
    end = dae.solve((0, 2), {"x": 0}, method=method).final
    assert [end["x"], end["c"]] == approx([0.1 + root, root])


def test_a_jump_out_of_the_bounds_stops_the_run():
    dae = DAE(lambda t, u: u - where(t < 1, 1, -1), "c", bounds={"c": POSITIVE})
    assert stop(dae, (0, 2), words="bounds of c").t == 1


@seeds
@every_method
@pytest.mark.parametrize("switched", [False, True])
def test_the_first_item_to_leave_stops_the_run(seed, method, switched):
    rng = np.random.default_rng(seed)
    unit, origin = 10.0 ** rng.integers(-9, 9), rng.uniform(-50, 50)
    omega, level = rng.uniform(1, 2, 5), rng.uniform(0.9, 0.999, 5)
    sign = rng.choice([-1, 1])

    def residual(t, u):
        return diff(u.x, 2) + omega**2 * u.x * (where(t > 99, 2, 1) if switched else 1)

    dae = DAE(residual, {"x": 5}, bounds={"x": (-unit * level, unit * level)})
    times = np.arcsin(level) / omega
    first = times.argmin()
    words = rf"x\[{first}\] " + ("rises above" if sign > 0 else "falls below")
    start, span = {"x": 0, "x'": unit * omega}, (origin, origin + sign * 20)
    error = stop(dae, span, start, words=words, method=method, atol=1e-12 * unit)
    assert error.t == approx(origin + sign * times[first], abs=1e-6)
    sol = error.solution
    assert sol.t[-1] == sol.final.t == error.t and not sol.success
    assert sol.final["x"] / unit == approx(
        sign * np.sin(omega * times[first]), abs=1e-6
    )


@every_method
@pytest.mark.parametrize("rtol", [1e-4, 1e-10])
def test_a_solution_that_only_touches_its_bounds_goes_on(method, rtol):
    def residual(t, u):
        x, a, b = u
        return [diff(x, 2) + x - 1, diff(b) - 5 * a, a + b - 1]

    dae = DAE(residual, "x a b", bounds={"x": (0, 2), "a": (0, 1), "b": (0, 1)})
    sol = dae.solve((0, 200), {"x": 0, "x'": 0, "b": 0}, method=method, rtol=rtol)
    assert sol.final["x"] == approx(1 - np.cos(200), abs=2000 * rtol)


@every_method
def test_switches_that_keep_the_bounds(method):
    def rectifier(t, u):
        v, s, current = u
        loop = np.sin(t) - where(s < 0, s, 0) - v
        return [loop, diff(v) + v / 10 - current, current - where(s < 0, 0, s)]

    bounds = {"v": (0, 1), "current": POSITIVE}
    ends = [
        DAE(rectifier, "v s current", bounds=b).solve((0, 30), {"v": 0}, method=method)
        for b in (bounds, None)
    ]
    assert ends[0].final["v"] == approx(ends[1].final["v"], rel=1e-8)


@pytest.mark.parametrize("height", [0, -1e-13])
def test_a_start_on_the_bound_is_not_where_it_is_left(height):
    ball = DAE(lambda t, y: diff(y, 2) + 2, "y", bounds={"y": POSITIVE})
    assert stop(ball, (0, 90), {"y": height, "y'": 1}).t == approx(1)
    assert stop(ball, (0, 90), {"y": height, "y'": -1}).t == 0


def test_events_on_the_bound_beyond_it_and_out_of_it():
    ball = DAE(lambda t, y: diff(y, 2) + 2, "y", bounds={"y": POSITIVE})
    start = {"y": 1, "y'": 0}
    floor = Event(lambda t, u: u[0], action=lambda point: {"y'": -point["y'"]})
    assert len(ball.solve((0, 40), start, events=[floor]).events[0]) == 20
    cellar = Event(lambda t, u: u[0] + 0.01)
    for late in [cellar, Event(cellar.function, terminal=True)]:
        error = stop(ball, (0, 9), start, events=[late])
        assert error.t == approx(1) and error.solution.events == [[]]
    push = Event(lambda t, u: t - 0.5, action=lambda point: {"y": -1})
    assert stop(ball, (0, 9), start, events=[push], words="y falls").t == approx(0.5)


@every_method
def test_a_stepper_goes_up_to_the_bound_and_back(method):
    dae = DAE(lambda t, u: diff(u) + 1, "mass", bounds={"mass": POSITIVE})
    stepper = dae.stepper(0, {"mass": 1}, method=method)
    assert stepper.advance(0.999)["mass"] == approx(0.001)
    for _ in range(2):
        with pytest.raises(IntegrationError, match="mass falls"):
            stepper.advance(2)
        assert stepper.t == approx(1)
    assert stepper.advance(-1)["mass"] == approx(2)


def test_bounds_survive_pickling_repair_and_sensitivities():
    def floating(t, u, k):
        a, b = u
        return [3 - a - diff(a - b), diff(a - b) - b / k]

    dae = DAE(floating, "a b", {"k": 2}, bounds={"b": (0.5, None)})
    dae = pickle.loads(pickle.dumps(dae))
    assert dae.structure.repairs
    for wanted in [(), ["k"], ()]:
        error = stop(dae, (0, 9), {"a": 2.5}, sensitivities=wanted, words="b falls")
        assert error.t == approx(3 * np.log(2))


def test_the_published_methods_refuse_bounds():
    dae = DAE(lambda t, u: diff(u) + u, "x", bounds={"x": POSITIVE})
    with pytest.raises(ValueError, match="Bounds are beyond"):
        dae.solve((0, 1), {"x": 1}, digits=20)


@pytest.mark.parametrize(
    "bounds",
    [
        {"x": 0},
        {"x": (0, 1, 2)},
        {"x": (1, 0)},
        {"x": (np.nan, 1)},
        {"x": (np.inf, None)},
        {"x": ("0", 1)},
        {"x": ([0, 0, 0], None)},
        {"x'": POSITIVE},
        {"xx": POSITIVE},
        [POSITIVE],
    ],
)
def test_bad_bounds_are_named(bounds):
    with pytest.raises((ValueError, TypeError), match="x"):
        DAE(lambda t, u: diff(u.x), {"x": 2}, bounds=bounds)
