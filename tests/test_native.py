"""Compiled models: seeded families with known answers, and that native code ran."""

import os
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from pytest import approx
from scipy.linalg import expm
from scipy.special import ellipj, ellipk, erf, erfc

from daelit import DAE, Event, IntegrationError, Taylor, diff, problems, where
from daelit.native import library, program
from daelit.native.machine import LANES

SEEDS = range(int(os.environ.get("DAELIT_SEEDS", 3)))


def native_steps(dae):
    """How many Taylor steps native code has taken, in the model's idle engines."""
    count = 0
    for pool in dae._families.main.default.pools.values():
        for engine in pool.idle:
            for core in engine.solver.met if engine.switched else [engine]:
                methods = getattr(core, "methods", {}).values()
                count += sum(m.native.steps for m in methods if hasattr(m, "native"))
    return count


def routines(dae):
    """The names of the routines that the model's library has compiled."""
    shelves = dae._library.shelves.values()
    return {k[0][0] for s in shelves for k in s if isinstance(k, tuple) and s[k]}


FUNCTIONS = {
    "circular": lambda u: np.sin(u) * np.cos(2 * u) + np.tan(u),
    "inverse": lambda u: np.arcsin(u) + np.arccos(u / 2) * np.arctan(u),
    "hyperbolic": lambda u: np.sinh(u) * np.tanh(3 * u) - np.cosh(u),
    "area": lambda u: np.arcsinh(u) * np.arccosh(2 + u) + np.arctanh(u),
    "exponential": lambda u: np.exp(u) * np.expm1(u) + np.log(u) * np.log1p(u),
    "powers": lambda u: u**1.5 - u**-2.5 + u**0.3 + np.cbrt(u) / np.sqrt(u) + u**u,
    "errors": lambda u: erf(u) * erfc(2 * u) + np.arctan2(u, 1 + u) + u / 49,
}


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.parametrize("method", ["taylor", "ho"])
def test_every_function_has_its_series(name, method):
    """z' is the derivative of f(x), so z is f(x)."""
    f = FUNCTIONS[name]

    def residual(t, u):
        return [diff(u[0]) - 0.2 * np.cos(t), diff(u[1]) - diff(f(u[0]))]

    dae = DAE(residual, "x z").compile()
    options = dict(method=method, rtol=1e-9 if method == "taylor" else 1e-6, atol=1e-9)
    sol = dae.solve((0, 30), {"x": 0.5, "z": f(0.5)}, **options)
    exact = f(0.5 + 0.2 * np.sin(sol.t))
    assert sol["z"] == approx(exact, abs=1e3 * options["rtol"])
    if method == "taylor":
        assert native_steps(dae) > 0.7 * sol.stats.steps
    else:
        assert routines(dae) >= {"predict", "pose", "LU", "x", "correct", "assess"}


def pendulum(t, u, g, length):
    x, y, lam = u
    return [diff(x, 2) + lam * x, diff(y, 2) + lam * y - g, x**2 + y**2 - length**2]


def swung(t, g, length):
    """The x of a pendulum that is released from the horizontal."""
    sine = ellipj(ellipk(0.5) - t * np.sqrt(g / length), 0.5)[0]
    return length * np.sin(2 * np.arcsin(0.5**0.5 * sine))


@pytest.fixture(scope="module")
def swing():
    return DAE(pendulum, "x y lam", {"g": 1.0, "length": 1.0}).compile()


def release(g, length):
    params = {"g": g, "length": length}
    return dict(initial={"y": 0, "y'": 0}, guess={"x": length}, params=params)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("rtol", [1e-4, 1e-7, 1e-10, 1e-14])
def test_pendula_in_any_units(swing, seed, rtol):
    """The pivots that serve depend on the length, and change with the angle."""
    rng = np.random.default_rng(seed)
    length, unit = 10 ** rng.uniform(-4, 4, 2)
    end, g = rng.choice([-40, 40]) * unit, length / unit**2
    before = native_steps(swing)
    atol = rtol * min(length, length / unit, unit**-2)
    sol = swing.solve((0, end), **release(g, length), rtol=rtol, atol=atol)
    t = np.linspace(0, end, 101)
    assert sol(t, "x") == approx(swung(t, g, length), abs=3e3 * rtol * length)
    assert np.hypot(sol["x"], sol["y"]) == approx(length, rel=1e-13)
    assert native_steps(swing) - before > 0.5 * sol.stats.steps


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("method", ["taylor", "ho"])
def test_a_matrix_that_turns_through_all_its_pivots(seed, method):
    """Q(t) (x' - A x) = 0, where each entry of the rotation Q passes through zero."""
    rng = np.random.default_rng(seed)
    A, start = rng.normal(size=(3, 3)), rng.normal(size=3)
    A -= A.T

    def residual(t, x):
        r = list(diff(x) - A @ x)
        for i, j, angle in [(0, 1, t), (1, 2, 0.7 * t)]:
            c, s = np.cos(angle), np.sin(angle)
            r[i], r[j] = c * r[i] - s * r[j], s * r[i] + c * r[j]
        return r

    dae = DAE(residual, 3).compile()
    sol = dae.solve((0, 60), dict(enumerate(start)), method=method, rtol=1e-11)
    assert sol.y[:, -1] == approx(expm(60 * A) @ start, abs=1e-8)
    (shelf,) = dae._library.shelves.values()
    assert len(shelf["J" if method == "taylor" else "P"]) > 1


@pytest.mark.parametrize("seed", SEEDS)
def test_stiff_linear_systems_with_a_constraint(seed):
    rng = np.random.default_rng(seed)
    Q = np.linalg.qr(rng.normal(size=(3, 3)))[0]
    rates = np.array([1, 10 ** rng.uniform(1, 3), 10 ** rng.uniform(4, 6)])
    A, start = -Q * rates @ Q.T, rng.normal(size=3)
    dae = DAE(lambda t, u: [*(diff(u[:3]) - A @ u[:3]), u[3] ** 3 + u[3] - u[0]], 4)
    sol = (fast := dae.compile()).solve((0, 3), dict(enumerate(start)), rtol=1e-8)
    *x, z = sol.y[:, -1]
    assert x == approx(Q @ (np.exp(-3 * rates) * (Q.T @ start)), abs=1e-8)
    assert z**3 + z == approx(x[0], abs=1e-8) and "pose" in routines(fast)


@pytest.mark.parametrize("name", ["car_axis", "akzo", "pendula"])
def test_published_problems(name):
    problem = problems.get(name)
    options = problem.options | dict(guess=problem.guess, rtol=1e-10, atol=1e-12)
    options["t_span"] = (0, min(problem.t_span[1], 5))
    plain, fast = (
        dae.solve(initial=problem.initial, **options).y[:, -1]
        for dae in (problem.dae, problem.dae.compile())
    )
    assert fast == approx(plain, rel=1e-6, abs=1e-8)


def test_switches_events_and_sensitivities():
    """A spring of stiffness 1 on one side and k on the other."""
    dae = DAE(lambda t, x, k: diff(x, 2) + where(x > 0, 1, k) * x, "x", {"k": 4})
    fast = pickle.loads(pickle.dumps(dae.compile()))
    rising = Event(lambda t, u: u[0], 1)
    options = dict(events=[rising], sensitivities=["k"], max_step=0.1)
    sol = fast.solve((0, 10), {"x": 0, "x'": 1}, **options)
    assert [point.t for point in sol.events[0]] == approx([1.5 * np.pi, 3 * np.pi])
    assert sol.events[0][1].sensitivity("t", "k") == approx(-np.pi / 8)
    assert native_steps(fast) > 0.7 * sol.stats.steps and dae._library is None


def test_the_review_still_sees_a_pulse_and_a_pole():
    bump = DAE(lambda t, u: diff(u) - [1, np.exp(-1e4 * (u[0] - 7.3) ** 2)], "x z")
    sol = bump.compile().solve((0, 10), {"x": 0, "z": 0}, max_step=1)
    assert sol.final["z"] == approx(np.sqrt(np.pi) / 100)
    with pytest.raises(IntegrationError) as caught:
        DAE(lambda t, x: diff(x) - x * x, "x").compile().solve((0, 2), {"x": 1})
    assert caught.value.t == approx(1, abs=1e-8)


def test_a_root_does_not_change_its_branch():
    dae = DAE(lambda t, h: diff(h) + np.sqrt(h), "h").compile()
    sol = dae.solve((0, 3), {"h": 1}, max_step=0.07)
    assert sol["h"] == approx(np.maximum(1 - sol.t / 2, 0) ** 2, abs=1e-9)


@pytest.mark.parametrize("module, name", [(program, "MOST_LINES"), (library, "BUDGET")])
@pytest.mark.parametrize("method", ["taylor", "ho"])
def test_beyond_a_limit_the_kernels_take_over(monkeypatch, module, name, method):
    monkeypatch.setattr(module, name, -1)
    dae = DAE(pendulum, "x y lam", {"g": 1, "length": 1}).compile()
    sol = dae.solve((0, 10), **release(1, 1), method=method)
    assert sol.final["x"] == approx(swung(10, 1, 1)) and not routines(dae)


def test_programs_that_are_given_up_use_up_the_budget():
    def endless():
        attempts.append(1)
        raise program.TooLong

    attempts, shelves = [], library.Library()
    assert not any(shelves.compiled(endless, 1) for _ in range(1000))
    assert len(attempts) < 50


@pytest.mark.parametrize("seed", SEEDS)
def test_lanes_get_pivots_that_suit_whatever_ran_before(seed):
    """J is a rotation by the angle a, so no pivots serve both at 0 and at π/2."""

    def residual(t, u, a):
        r, c, s = diff(u) - [u[1], -u[0]], np.cos(a), np.sin(a)
        return [c * r[0] - s * r[1], s * r[0] + c * r[1]]

    def with_lanes():
        return {k for s in dae._library.shelves.values() for k in s if k[-1] == LANES}

    rng = np.random.default_rng(seed)
    dae, starts = DAE(residual, "x y", {"a": 1}).compile(), rng.normal(size=LANES)
    cases = [{"initial": {"x": x, "y": 0}} for x in starts]
    for n, a in enumerate(rng.permutation([1e-9, np.pi / 2]).tolist() * 2):
        results = dae.solve_many((0, 20), cases, params={"a": a})
        assert [sol.final["x"] for sol in results] == approx(starts * np.cos(20))
        assert len(with_lanes()) == min(n + 1, 2)


@pytest.mark.parametrize("seed", SEEDS)
def test_each_member_has_its_own_steps_span_and_output(swing, seed):
    rng = np.random.default_rng(seed)
    cases = []
    for _ in range(5 * LANES + 3):
        end = rng.choice([0, 1, -1, 1, 1]) * rng.uniform(1, 50)
        case = release(*rng.uniform(0.5, 2, 2)) | {"t_span": (0, end)}
        extras = [
            {"t_eval": np.linspace(0, end, 7)},
            {"rtol": 1e-11},
            {"max_step": 0.1},
        ]
        cases.append(case | [*extras, {"method": "bdf"}, {}, {}][rng.integers(6)])
    with ThreadPoolExecutor(1 + seed % 2) as pool:
        results = swing.solve_many((0, 1), cases, executor=pool)
    for case, sol in zip(cases, results, strict=True):
        assert sol.t[-1] == case["t_span"][1]
        assert sol["x"] == approx(swung(sol.t, **case["params"]), abs=1e-5)
        alone = swing.solve(**case)
        assert sol.stats.steps == approx(alone.stats.steps, abs=2)
        assert sol.y[:, -1] == approx(alone.y[:, -1], abs=1e-8)
    assert any(k[-1] == LANES for s in swing._library.shelves.values() for k in s)


@pytest.mark.parametrize("seed", SEEDS)
def test_members_that_fail_or_turn_stiff_leave_their_lanes(seed):
    """x' = x² has a pole for x > 1, and y follows sin t at any rate."""
    rng = np.random.default_rng(seed)

    def residual(t, u, rate):
        x, y = u
        return [diff(x) - x * x, diff(y) + rate * (y - np.sin(t)) - np.cos(t)]

    starts, rates = rng.uniform(-2, 2, 30), 10 ** rng.uniform(-1, 6, 30)
    cases = [
        {"initial": {"x": x, "y": 1}, "params": {"rate": rate}}
        for x, rate in zip(starts, rates)
    ]
    bad = [{"params": {"tare": 1}}, {"rtoll": 1}, cases[0] | {"max_steps": 2}]
    dae = DAE(residual, "x y", {"rate": 1}).compile()
    *results, name, option, short = dae.solve_many((0, 1), cases + bad, rtol=1e-8)
    for x, rate, result in zip(starts, rates, results, strict=True):
        if x > 1:
            assert result.t == approx(1 / x, abs=1e-6)
            assert result.solution(0.5 / x, "x") == approx(2 * x)
        else:
            assert result.y[:, -1] == approx([x / (1 - x), np.sin(1) + np.exp(-rate)])
            assert rate < 1e4 or "ho" in result.stats.methods
    assert "tare" in str(name) and "rtoll" in str(option) and "max_steps" in str(short)


def test_members_whose_output_overflows_the_buffers(swing):
    t = np.linspace(0, 30, 40_001)
    cases = [release(g, 1.0) for g in (0.5, 1.0, 1.5)]
    for options in ({"t_eval": t}, {"max_step": 1e-3, "method": Taylor(order=5)}):
        for case, sol in zip(cases, swing.solve_many((0, 30), cases, **options)):
            assert len(sol.t) > 30_000
            assert abs(sol["x"] - swung(sol.t, **case["params"])).max() < 1e-7


def test_the_lanes_change_their_pivots():
    """Those that serve a long pendulum at its release do not last."""
    dae = DAE(pendulum, "x y lam", {"g": 1, "length": 1}).compile()
    cases = [release(g, 1000) for g in np.linspace(900, 1000, 2 * LANES)]
    with ThreadPoolExecutor(1) as pool:
        results = dae.solve_many((0, 100), cases, executor=pool)
    for case, sol in zip(cases, results):
        assert sol["x"] == approx(swung(sol.t, **case["params"]), abs=1e-5)
    (shelf,) = dae._library.shelves.values()
    assert sum(key[-1] == LANES for key in shelf) > 1


def test_a_stiff_model_of_middling_size_compiles_only_its_factors():
    x = np.linspace(0, np.pi, 62)[1:-1]
    rate = 2 * (1 - np.cos(x[0])) / x[0] ** 2
    heat = DAE(
        lambda t, u: diff(u) - np.diff(np.pad(u, 1), 2) / x[0] ** 2, 60
    ).compile()
    sol = heat.solve((0, 1), dict(enumerate(np.sin(x))), method="ho")
    assert sol.y[:, -1] == approx(np.exp(-rate) * np.sin(x))
    assert routines(heat) == {"LU", "x"}
