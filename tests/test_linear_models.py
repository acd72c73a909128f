"""Steady states, linear models and `evaluate`, with known answers."""

import os

import numpy as np
import pytest
from pytest import approx
from scipy.linalg import block_diag, null_space

from daelit import DAE, InitializationError, ModelError, diff, interpolate, where

SEEDS = range(int(os.environ.get("DAELIT_SEEDS", "3")))
RATES = [0.3j, 1 + 2j, 20j]


def response(system, s):
    identity = np.eye(len(system.A))
    return system.C @ np.linalg.solve(s * identity - system.A, system.B) + system.D


@pytest.mark.parametrize("mixed", [False, True])
@pytest.mark.parametrize("seed", SEEDS)
def test_a_pencil_of_any_index(seed, mixed):
    """An ODE and a nilpotent chain. Mixed by whole numbers, they need a repair."""
    rng = np.random.default_rng(seed)
    f, index = rng.integers(1, 4), 1 + seed % 3
    n = f + index
    E = block_diag(np.eye(f), np.eye(index, k=1))
    A = block_diag(rng.integers(-3, 3, (f, f)), np.eye(index))
    A[:f, :f] -= 7 * np.eye(f)
    B = rng.integers(1, 4, (n, 2)).astype(float)
    P, Q = np.eye(n), np.eye(n)
    if mixed:
        P += np.tril(rng.integers(-1, 2, (n, n)), -1)
        Q += np.triu(rng.integers(-1, 2, (n, n)), 1)
    else:
        A[:f, f:] = rng.integers(1, 3, (f, index))  # the ODE feels the derivatives
    E, A, B, w = P @ E @ Q, P @ A @ Q, P @ B, rng.normal(size=2)
    dae = DAE(lambda t, x, w: E @ diff(x) - A @ x - B @ w, n, {"w": [0, 0]})
    rest = dae.steady(guess=dict.fromkeys(range(n), 0), params={"w": w})
    assert [rest[j] for j in range(n)] == approx(-np.linalg.solve(A, B @ w), abs=1e-10)
    for j in range(n):
        far = [abs(np.linalg.solve(s * E - A, B)[j]).max() for s in (1e3, 1e4)]
        if far[1] > 5 * far[0]:
            with pytest.raises(ModelError, match=f"x{j} depends on a derivative"):
                dae.linearize(rest, "w", [j])
            continue
        system = dae.linearize(rest, "w", [j])
        assert len(system.states) == f and system.inputs == ["w[0]", "w[1]"]
        for s in RATES:
            assert response(system, s)[0] == approx(
                np.linalg.solve(s * E - A, B)[j], abs=1e-9
            )


@pytest.mark.parametrize("seed", SEEDS)
def test_a_mechanism_has_the_modes_of_its_tangent_space(seed):
    rng = np.random.default_rng(seed)
    n, m = 5, rng.integers(1, 4)
    N, root, b = rng.normal(size=(m, n)), rng.normal(size=(n, n)), rng.normal(size=n)
    K, scales = root @ root.T + np.eye(n), 10.0 ** rng.uniform(-4, 4, m)

    def residual(t, u, w):
        q, lam = u[:n], u[n:]
        return [
            diff(q, 2) + K @ np.sin(q) + N.T @ lam - b * w,
            scales * (N @ np.tan(q)),
        ]

    dae = DAE(residual, n + m, {"w": 0})
    rest = dae.steady(guess=dict(enumerate(rng.normal(0, 0.05, n))))
    system, T = dae.linearize(rest, ["w"], range(n)), null_space(N)
    assert len(system.A) == 2 * (n - m)
    for s in RATES:
        exact = T @ np.linalg.solve(T.T @ (s * s * np.eye(n) + K) @ T, T.T @ b)
        assert response(system, s)[:, 0] == approx(exact, abs=1e-9)


@pytest.mark.parametrize("length", [1e-3, 1, 1e3])
@pytest.mark.parametrize("seed", SEEDS)
def test_a_pendulum_on_a_moving_pivot(seed, length):
    """The tension feels a sideways motion only to second order, so it is no fault."""

    def residual(t, u, pivot):
        x, y, a, b, lam = u
        motion = [diff(x) - a, diff(y) - b, diff(a) + lam * (x - pivot)]
        return [
            *motion,
            diff(b) + lam * y - 4 * length,
            (x - pivot) ** 2 + y**2 - length**2,
        ]

    rng = np.random.default_rng(seed)
    pivot = rng.normal() * length
    dae = DAE(residual, "x y a b lam", {"pivot": pivot})
    guess = {"x": pivot + 0.3 * length * rng.normal(), "y": length}
    system = dae.linearize(dae.steady(guess=guess), ["pivot"], ["x", "lam", "x''"])
    assert system.states == ["x", "a"]
    for s in RATES:
        swing = 4 / (s * s + 4)
        assert response(system, s)[:, 0] == approx(
            [swing, 0, s * s * swing], abs=1e-8 / length
        )


@pytest.mark.parametrize("seed", SEEDS)
def test_steady_states_of_a_chain_of_tanks(seed):
    rng = np.random.default_rng(seed)
    k, inflow = rng.uniform(0.5, 2, 6), rng.uniform(0.5, 3)

    def tanks(t, h, inflow):
        flows = np.concatenate([[inflow], k * np.sqrt(np.maximum(h, 0))])
        return diff(h) + np.diff(flows)

    dae = DAE(tanks, 6, {"inflow": 1})
    levels = (inflow / k) ** 2
    for guess in (np.ones(6), levels * (1 + 1e-9)):
        rest = dae.steady(guess=dict(enumerate(guess)), params={"inflow": inflow})
        assert [rest[j] for j in range(6)] == approx(levels, rel=1e-11)
    system = dae.linearize(rest, "inflow")
    assert np.diag(system.A) == approx(-(k**2) / (2 * inflow))
    assert response(system, 0)[:, 0] == approx(2 * levels / inflow)


def test_the_mode_at_the_point_sets_the_states():
    def clamp(t, u, source):
        v, s = u
        return [source - where(s < 0, s, 0) - v, diff(v) + v - 1 - where(s < 0, 0, s)]

    dae = DAE(clamp, "v s", {"source": 0})
    blocked = dae.linearize(dae.steady(), "source", "v")
    assert blocked.A == approx(-1) and response(blocked, 1) == approx(0)
    tied = dae.linearize(dae.steady(params={"source": 3}), "source", "v")
    assert tied.states == [] and tied.D == approx(1)
    with pytest.raises(ModelError, match="lies on a switch"):
        dae.linearize(dae.steady(params={"source": 1}), "source", "v")


def test_a_point_that_is_not_steady():
    """On the circle, x'' = -x x'² / (1 - x²)."""
    dae = DAE(
        lambda t, u: [diff(u[:2], 2) + u[2] * u[:2], u[:2] @ u[:2] - 1], "x y lam"
    )
    system = dae.linearize(dae.consistent(0, {"x": 0.6, "x'": 2}, guess={"y": 1}))
    assert system.states == ["x", "x'"] and system.B.shape == (2, 0)
    assert system.A[1] == approx([-4 * 1.36 / 0.64**2, -2.4 / 0.64])


def test_inputs_in_exponents_tables_and_long_chains():
    def residual(t, u, n, level):
        source = interpolate(level, [0, 1, 2], [0, 1, 4]) * np.cos(t)
        return diff(u) + u**n - source

    dae = DAE(residual, "x", {"n": 2, "level": 1.5})
    system = dae.linearize(dae.steady(guess={"x": 1}), ["n", "level"])
    assert system.B[0] == approx([-2.5 * np.log(2.5) / 2, 3])
    chain = DAE(lambda t, u, w: [u[0] - w, u[1:] - diff(u[:-1])], 8, {"w": 0})
    assert chain.linearize(chain.steady(), "w", [0]).D == approx(1)
    with pytest.raises(ModelError, match="x7 depends on a derivative"):
        chain.linearize(chain.steady(), "w", [7])


def test_a_stiff_reaction_with_a_conserved_total():
    def residual(t, u):
        fast, slow = 1e6 * (u[0] - 2 * u[1]), 1e-3 * (u[1] - u[2] ** 2)
        return diff(u) + np.stack([fast, slow - fast, -slow])

    dae = DAE(residual, "a b c")
    rest = dae.steady({"c": 3})
    assert (rest["a"], rest["b"], rest["a'"]) == approx((18, 9, 0), rel=1e-12)
    assert dae.solve((0, 10), rest).final["a"] == approx(18)


@pytest.mark.parametrize("rate", [1e-20, 1e-11, 1, 1e12])
def test_a_steady_state_does_not_depend_on_the_unit_of_time(rate):
    def steady(f):
        return DAE(lambda t, x: diff(x) - rate * f(x), "x").steady(guess={"x": 1})["x"]

    assert steady(lambda x: 25 - x**2) == approx(5, rel=1e-8)
    assert steady(lambda x: -(x**3)) == approx(0, abs=1e-11)
    for never in (lambda x: 1, lambda x: 1 / x, lambda x: np.exp(-x)):
        with pytest.raises(InitializationError, match="No steady state"):
            steady(never)


def test_a_balance_within_rounding_and_one_by_friction():
    hover = DAE(
        lambda t, z, m, F: diff(z, 2) - F / m + 0.3, "z", {"m": 1, "F": 0.1 + 0.2}
    )
    assert hover.steady({"z": 2})["z"] == 2
    block = DAE(lambda t, v: diff(v) + np.sign(v) - 0.5, "v")
    assert block.steady(block.solve((0, 1), {"v": 1}).final)["v"] == approx(0)


def test_mistakes_are_named():
    dae = DAE(lambda t, x, a: diff(x) - x**2 - a, "x", {"a": -1})
    rest = dae.steady(guess={"x": 2})
    with pytest.raises(InitializationError, match="No steady state.*f0"):
        dae.steady(params={"a": 1})
    with pytest.raises(InitializationError, match="No steady state"):
        dae.steady({"x": 3})
    with pytest.raises(ValueError, match="x' must be 0"):
        dae.steady({"x'": 3})
    with pytest.raises(ValueError, match="'b', which is no parameter"):
        dae.linearize(rest, ["b"])
    with pytest.raises(ValueError, match="'y' names no variable"):
        dae.linearize(rest, [], ["y"])
    with pytest.raises(TypeError, match="needs a Point"):
        dae.linearize({"x": 1})


FUNCTIONS = [np.sin, np.tan, np.tanh, np.cosh, np.expm1, np.arctan, np.arcsinh, abs]
FUNCTIONS += [lambda x: np.arctan2(x, x - 0.4), lambda x: np.maximum(x, 0.2) ** 1.5]
FUNCTIONS += [lambda x: interpolate(x, [-1, 0, 0.5, 2], [0, 1, 3, 2], "cubic")]


@pytest.mark.parametrize("seed", SEEDS)
def test_evaluate_computes_what_numpy_does(seed):
    dae = DAE(lambda t, x: diff(x, 2) + x, "x")
    sol = dae.solve((0, 9), {"x": 0, "x'": 1}, rtol=1e-13)
    t = np.random.default_rng(seed).uniform(0.1, 8.9, 5)
    for f in FUNCTIONS:
        found = sol.evaluate(lambda t, u, f=f: [f(u[0]), diff(t * f(u[0]))], t)
        ends = [(t + h) * f(np.sin(t + h)) for h in (1e-6, -1e-6)]
        assert found[0] == approx(f(np.sin(t)))
        assert found[1] == approx((ends[0] - ends[1]) / 2e-6, rel=1e-6, abs=1e-7)
    assert sol.evaluate(lambda t, u: 2).tolist() == [2] * len(sol.t)
    with pytest.raises(ValueError, match="known only"):
        sol.evaluate(lambda t, u: t, 10)
