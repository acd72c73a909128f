"""Timed events, actions on parameters and their sensitivities, with known answers."""

import math
import os
import pickle

import numpy as np
import pytest
from pytest import approx
from scipy.linalg import expm

from daelit import DAE, Event, IntegrationError, diff, solve_dae, where

SEEDS = range(int(os.environ.get("DAELIT_SEEDS", "2")))
METHODS = ["auto", "taylor", "ho", "bdf"]
IMPULSE = pytest.mark.filterwarnings("ignore:.*takes an impulse")


def complex_step(function, x):
    """The gradient of an analytic function, with the directions as the last axis."""
    rows = [function(x + 1e-30j * e).imag / 1e-30 for e in np.eye(len(x))]
    return np.stack(rows, axis=-1)


def differences(function, x, h=1e-5):
    steps = h * np.eye(len(x))
    return np.stack([(function(x + e) - function(x - e)) / (2 * h) for e in steps], -1)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("seed", SEEDS)
def test_a_sampled_controller_follows_its_recursion(seed, method):
    rng = np.random.default_rng(seed)
    A, B, K = rng.normal(size=(3, 3)), rng.normal(size=(3, 2)), rng.normal(size=(2, 3))
    start, sense = rng.choice([0.0, -7.0, 1e3]), rng.choice([-1, 1])
    times = start + sense * np.append(0, np.sort(rng.uniform(0, 2, 12)))
    end, x0 = start + 2 * sense, rng.normal(size=3)

    def recursion(gains):
        x, M = x0, np.block([[A, B], [np.zeros((2, 5))]])
        for h in np.diff([*times, end]):
            x = (expm(M * h) @ np.append(x, np.tanh(gains.reshape(2, 3) @ x)))[:3]
        return x

    def control(point):
        return {"w": np.tanh(point.params["K"] @ [point[j] for j in range(3)])}

    dae = DAE(lambda t, x, w, K: diff(x) - A @ x - B @ w, 3, {"w": [0, 0], "K": K})
    clock = Event.at(rng.permutation(times), control)
    options = {"initial": dict(enumerate(x0)), "events": [clock], "method": method}
    sol = dae.solve((start, end), **options)
    assert [point.t for point in sol.events[0]] == list(times)
    assert sol.y[:, -1] == approx(recursion(K), rel=1e-6, abs=1e-7)
    held = sol.evaluate(lambda t, x, w: w, times)
    assert held == approx(np.tanh(K @ sol(times)), abs=1e-7)
    final = dae.solve((start, end), **options, sensitivities=["K"]).final
    found = np.reshape([final.sensitivity(j, "K") for j in range(3)], (3, 6))
    assert found == approx(complex_step(recursion, K.ravel()), rel=1e-6, abs=1e-6)
    assert dae.consistent(0, options["initial"]).params["w"].tolist() == [0, 0]


@pytest.mark.parametrize("root", [np.sqrt, math.sqrt])
@pytest.mark.parametrize("seed", SEEDS)
def test_a_ball_on_a_rising_floor(seed, root):
    """The action reads the time, and a parameter that it has changed before."""
    values = np.random.default_rng(seed).uniform([8, 0.7, 0.1, 3], [11, 0.9, 0.4, 5])

    def by_hand(v):
        g, e, rise, y = v
        t = speed = 0
        for _ in range(3):
            closing = speed - rise
            flight = (closing + np.sqrt(closing**2 + 2 * g * (y - rise * t))) / g
            t = t + flight
            y, speed = rise * t, rise - e * (closing - g * flight) + np.sqrt(t)
            e = e * e
        return np.array([t, speed, y])

    def bounce(point):
        e, rise = point.params["e"], point.params["rise"]
        return {"y'": rise - e * (point["y'"] - rise) + root(point.t), "e": e * e}

    params = dict(zip(["g", "e", "rise"], values))
    dae = DAE(lambda t, y, g, e, rise: diff(y, 2) + g, "y", params)
    floor = Event(lambda t, u, rise: u[0] - rise * t, -1, action=bounce)
    names, end = [*params, "y"], by_hand(values)[0] + 0.05
    sol = dae.solve(
        (0, end), {"y": values[3], "y'": 0}, events=[floor], sensitivities=names
    )

    def exact(v):
        t, speed, y = by_hand(v)
        return np.array([t, y + speed * (end - t) - v[0] * (end - t) ** 2 / 2])

    found = [
        [sol.events[0][2].sensitivity("t", name) for name in names],
        [sol.final.sensitivity("y", name) for name in names],
    ]
    assert np.array(found) == approx(complex_step(exact, values), rel=1e-7)


def second_order(t, u, p):
    x, y, lam = u
    return [diff(x, 2) + lam * x, diff(y, 2) + lam * y - p[0], x**2 + y**2 - p[1] ** 2]


def first_order(t, u, p):
    x, y, lam, a, b = u
    motion = [diff(x) - a, diff(y) - b, diff(a) + lam * x, diff(b) + lam * y - p[0]]
    return [*motion, x**2 + y**2 - p[1] ** 2]


def rough(t, u, p):
    return diff(u, 2) + p[1] * u + 0.1 * p[0] * np.sign(diff(u)) * p[2] - (t > p[2])


def powered(t, u, p):
    x, z = u
    return [diff(x, 2) + z, z**3 + z - p[0] * x - abs(x) ** 3 * p[1]]


def turn(*keys):
    return lambda point: {key: -point.params["p"][2] * point[key] for key in keys}


SWING, SPRING = {"x": 0.7, "x'": 0}, {"x": 1, "x'": 0}
KINDS = {
    "one velocity": (second_order, "x y lam", SWING, turn("x'")),
    "both velocities": (second_order, "x y lam", SWING, turn("x'", "y'")),
    "first order": (first_order, "x y lam a b", {"x": 0.7, "a": 0}, turn("a")),
    "reads the tension": (
        second_order,
        "x y lam",
        SWING,
        lambda point: {"p": point.params["p"] + [0.01 * point["lam'"], 0, 0]},
    ),
    "with switches": (rough, "x", {"x": 3, "x'": -0.1}, turn("x'")),
    "sets an algebraic value": (powered, "x z", SPRING, lambda p: {"z": 3 - p["x'"]}),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", SEEDS)
def test_sensitivities_through_actions_match_differences(seed, kind):
    residual, names, start, action = KINDS[kind]
    values = np.random.default_rng(seed).uniform([5, 1, 0.6], [9, 1.3, 0.9])
    dae = DAE(residual, names, {"p": values})
    wall = Event(lambda t, u, p: u[0] - 0.2 * p[2], -1, action=action)
    guess = {"y": 1} if "y" in names else None

    def run(p, **options):
        return dae.solve(
            (0, 2.5), start, guess=guess, params={"p": p}, events=[wall], **options
        )

    def results(p):
        sol = run(p, rtol=1e-13, atol=1e-14)
        return np.append(sol.y[:, -1], sol.events[0][-1].t)

    sol = run(values, sensitivities=["p"], method=METHODS[(seed + len(kind)) % 4])
    found = [sol.final.sensitivity(key, "p") for key in names.split()]
    found.append(sol.events[0][-1].sensitivity("t", "p"))
    assert np.array(found) == approx(differences(results, values), rel=2e-5, abs=2e-6)


def test_an_event_that_a_switch_brings_about_moves_with_it():
    dae = DAE(
        lambda t, u, a: [diff(u[0]) - u[1], u[1] - where(t > a**2, 2, 1)],
        "x v",
        {"a": 1},
    )
    double = Event(lambda t, u: u[1] - 1.5, action=lambda point: {"x": 2 * point["x"]})
    sol = dae.solve((0, 3), {"x": 0}, events=[double], sensitivities=["a"])
    assert sol.events[0][0].sensitivity("t", "a") == approx(2)
    assert sol.final["x"] == approx(6)  # 2 a² + 2 (3 - a²)
    assert sol.final.sensitivity("x", "a") == approx(0, abs=1e-9)


def test_a_timer_that_an_action_sets():
    """x reaches b at t = b, and stops a second later."""
    dae = DAE(lambda t, x, b, until: diff(x) - (t < until), "x", {"b": 2, "until": 99})
    timer = Event(lambda t, u, b: u[0] - b, action=lambda point: {"until": point.t + 1})
    end = dae.solve((0, 9), {"x": 0}, events=[timer], sensitivities=["b"]).final
    assert (end["x"], end.sensitivity("x", "b")) == approx((3, 1))


def test_a_parameter_without_a_slope_does_no_harm():
    dae = DAE(lambda t, x, a, n: diff(x) + a * (x - 2) ** n, "x", {"a": 1, "n": 1})
    options = {"events": [Event.at(1, lambda p: {"x": 0})], "sensitivities": ["a"]}
    end = dae.solve((0, 2), {"x": 0}, **options).final
    assert end.sensitivity("x", "a") == approx(2 / np.e)


def test_an_action_that_does_nothing_does_not_hinder():
    dae = DAE(lambda t, x, a: diff(x) - (t > a), "x", {"a": 1})
    idle = Event.at(1, lambda point: None)
    end = dae.solve((0, 2), {"x": 0}, events=[idle], sensitivities=["a"]).final
    assert end.sensitivity("x", "a") == approx(-1)


def test_an_action_with_a_memory():
    """With dual numbers the memory is differentiated too. With floats it is refused."""
    dae = DAE(lambda t, x, w, k: diff(x) - w, "x", {"w": 0, "k": 2})

    def run(convert):
        memory = [0]

        def integrate(point):
            memory[0] = memory[0] + convert(point.params["k"])
            return {"w": memory[0]}

        events = [Event.at([0, 1, 2], integrate)]
        return dae.solve((0, 3), {"x": 0}, events=events, sensitivities=["k"]).final

    assert (run(abs)["x"], run(abs).sensitivity("x", "k")) == approx((12, 6))
    with pytest.raises(IntegrationError, match="differs from call to call"):
        run(float)


@IMPULSE
def test_a_projection_with_a_choice_is_refused():
    dae = DAE(second_order, "x y lam", {"p": [9, 1, 0]})
    longer = Event.at(0.3, lambda point: {"p": [9, 2, 0]})
    end = dae.solve((0, 1), SWING, guess={"y": 1}, events=[longer]).final
    assert np.hypot(end["x"], end["y"]) == approx(2)
    with pytest.raises(IntegrationError, match="others had to move"):
        dae.solve((0, 1), SWING, guess={"y": 1}, events=[longer], sensitivities=["x"])


LINE = DAE(lambda t, x, v: diff(x) - v, "x", {"v": 1})


def test_events_at_one_instant_keep_their_order():
    def append(digit):
        return lambda point: {"v": 10 * point.params["v"] + digit}

    events = [
        Event.at(1, append(2)),
        Event(lambda t, u: t - 1, action=append(3)),
        Event.at([1, 1], append(4)),
        Event(lambda t, u, v: v - 100, action=append(5)),
    ]
    assert LINE.solve((0, 2), {"x": 0}, events=events).final.params == {"v": 12345}


def test_the_start_and_the_end_are_included():
    add = Event.at([-1, 0, 2, 3], lambda point: {"x": point["x"] + 10})
    for t_eval in (None, [0, 2]):
        sol = LINE.solve((0, 2), {"x": 0}, events=[add], t_eval=t_eval)
        assert sol["x"][[0, -1]] == approx([10, 22])
        assert [point["x"] for point in sol.events[0]] == approx([0, 12])
    assert LINE.solve((0, 0), {"x": 0}, events=[add]).final["x"] == 10
    for t in (0, 0.7):
        sol = LINE.solve((0, 2), {"x": 0}, events=[Event.at(t, terminal=True)])
        assert sol.t[-1] == t and "Event 0 ended" in sol.message
    assert LINE.solve((0, 2), {"x": 0}, events=[Event.at([])]).events == [[]]


@pytest.mark.parametrize("method", METHODS)
def test_samples_that_meet_a_clock_within_rounding(method):
    dae = DAE(lambda t, x, w: diff(x) - w * np.floor(t / 0.1), "x", {"w": 0})
    count = Event.at(np.arange(30) / 10, lambda point: {"w": point.params["w"] + 1})
    sol = dae.solve((0, 3), {"x": 0}, events=[count], method=method)
    assert sol.final["x"] == approx(sum(0.1 * k * (k + 1) for k in range(30)))


def test_a_stepper_meets_each_time_once_in_each_direction():
    faster = Event.at([0, 1, 2], lambda point: {"v": point.params["v"] + 1})
    run = LINE.stepper(0, {"x": 0}, events=[faster])
    assert run.advance(1)["x"] == approx(2) and run.point.params == {"v": 3}
    assert run.advance(2)["x"] == approx(5) and run.advance(0.5)["x"] == approx(-1.5)
    assert [point.t for point in run.events[0]] == [0, 1, 2, 1]


def test_a_parameter_switches_a_mode_and_the_structure():
    def circuit(t, u, closed):
        v, i = u
        return [diff(v) + v - i, where(closed > 0, v - 2, i)]

    toggle = Event.at([1, 2], lambda point: {"closed": 1 - point.params["closed"]})
    with pytest.warns(UserWarning, match="v jump from 0.367879 to 2"):
        sol = DAE(circuit, "v i", {"closed": 0}).solve(
            (0, 3), {"v": 1}, events=[toggle]
        )
    assert sol([0.5, 1.5, 3], "v") == approx([np.exp(-0.5), 2, 2 / np.e])


@IMPULSE
def test_a_new_parameter_acts_as_the_same_switch_would():
    """A kerb of height k passes the impulse 3 k through the damper."""

    def car(t, u, road, k):
        body, wheel = u
        return [
            diff(body, 2) + 3 * diff(body - wheel) + 2 * (body - wheel),
            wheel - road,
        ]

    dae, t = DAE(car, "body wheel", {"road": 0, "k": 1}), np.array([0.5, 1])
    kerb = Event.at(1, lambda point: {"road": point.params["k"]})
    options = {"initial": {"body": 0, "body'": 0}, "events": [kerb], "t_eval": 1 + t}
    step = 1 + np.exp(-t) - 2 * np.exp(-2 * t)
    assert dae.solve((0, 2), **options)["body"] == approx(step)
    flat = dae.solve((0, 2), **options, params={"k": 0}, sensitivities=["k"])
    assert flat.sensitivity("body", "k") == approx(step)
    tied = DAE(
        lambda t, u, road, k: [diff(u[0]) - u[1], u[0] - road], 2, {"road": 0, "k": 1}
    )
    end = tied.solve((0, 2), events=[kerb], sensitivities=["k"]).final
    assert end.sensitivity(0, "k") == approx(1)


def test_mistakes_in_an_action_are_named():
    for result, error, words in [
        ({"speed": 1}, ValueError, "The parameters are v"),
        ({"v": [1, 2]}, ValueError, "shape"),
        ({"v": np.nan}, ValueError, "finite"),
        (3, TypeError, "dict"),
    ]:
        for wrt in ([], ["v"]):
            wrong = Event.at(1, lambda point, result=result: result)
            with pytest.raises(error, match=words):
                LINE.solve((0, 2), {"x": 0}, events=[wrong], sensitivities=wrt)
    root = DAE(lambda t, x, a: x**2 - a, "x", {"a": 1})
    for t in (0, 1):
        with pytest.raises(IntegrationError, match="cannot be carried out") as caught:
            root.solve(
                (0, 2), guess={"x": 1}, events=[Event.at(t, lambda p: {"a": -1})]
            )
        assert caught.value.t == t and caught.value.solution.final.params == {"a": 1}


def test_a_pickled_solution_knows_its_parameters():
    sol = LINE.solve((0, 2), {"x": 0}, events=[Event.at(1, lambda point: {"v": 3})])
    copy = pickle.loads(pickle.dumps(sol))
    assert copy.evaluate(lambda t, u, v: v * u[0], [0.5, 1, 2]) == approx([0.5, 3, 12])
    plain = LINE.solve((0, 2), {"x": 0}, params={"v": "0.5"}, digits=20)
    assert plain.final.params == {"v": 0.5}
    assert plain.evaluate(lambda t, u, v: v * u[0] + diff(u[0]), 1) == approx(0.75)


@pytest.mark.parametrize("trace", [True, False])
@pytest.mark.parametrize("seed", SEEDS)
def test_solve_dae_finds_the_zeros_of_a_sine(seed, trace):
    rng = np.random.default_rng(seed)
    w, sense = rng.uniform(0.5, 30), rng.choice([-1, 1])

    def fun(t, y, yp, w):
        return [yp[0] - w * y[1], yp[1] + w * y[0], y[2] - 2 * y[0]]

    def zero(t, y, yp, w):
        return y[2]

    def crest(t, y, yp, w):
        return yp[0]

    crest.direction = -1
    span, options = (0, sense * 10 / w), {"args": [w], "trace": trace}
    sol = solve_dae(fun, span, [0, 1, 0], events=[zero, crest], **options)
    phases = [[abs(point.t) * w / np.pi for point in found] for found in sol.events]
    assert phases[0] == approx([1, 2, 3]) and phases[1] == approx([0.5, 2.5])
    zero.terminal = True
    sol = solve_dae(fun, span, [0, 1, 0], events=[zero, crest], **options)
    assert sol.t[-1] == approx(sense * np.pi / w) and sol.final[1] == approx(-1)
