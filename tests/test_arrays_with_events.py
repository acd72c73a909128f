"""Arrays and bounds together with events, actions, sensitivities and linear models."""

import os
import pickle

import numpy as np
import pytest
import scipy.optimize
from pytest import approx
from scipy.linalg import expm

from daelit import DAE, Event, InitializationError, IntegrationError, ModelError, diff

SEEDS = range(int(os.environ.get("DAELIT_SEEDS", "2")))
METHODS = ["taylor", "ho", "bdf"]
POSITIVE = (0, None)


def differences(function, x, h=1e-5):
    """The gradient, with the axes of x last."""
    steps = h * np.eye(x.size).reshape(-1, *x.shape)
    rows = [(function(x + e) - function(x - e)) / (2 * h) for e in steps]
    return np.stack(rows, axis=-1).reshape(*np.shape(rows[0]), *x.shape)


def stopped(dae, match, *args, **options):
    """The partial solution of a run that must fail."""
    with pytest.raises(IntegrationError, match=match) as caught:
        dae.solve(*args, **options)
    return caught.value.solution


def plant(seed):
    """x' = Ax + Bw with the mean of x as a variable, and A, B, gains and a start."""
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(3, 3)) - 3 * np.eye(3)
    B, K, start = rng.normal(size=(3, 2)), rng.normal(size=(2, 3)), rng.normal(size=3)

    def residual(t, u, w, K):
        return [diff(u.x) - A @ u.x - B @ w, u.mean - u.x.mean()]

    dae = DAE(residual, {"x": 3, "mean": ()}, {"w": [0, 0], "K": K})
    return dae, A, B, K, start


def control(point):
    return {"w": np.tanh(point.params["K"] @ point["x"]), "x": point["x"][::-1]}


@pytest.mark.parametrize("seed", SEEDS)
def test_a_controller_of_arrays_by_every_way_to_run(seed):
    dae, A, B, K, start = plant(seed)
    step = expm(np.block([[A, B], [np.zeros((2, 5))]]) / 4)

    def recursion(K, x=start):
        for _ in range(4):
            x = (step @ np.append(x[::-1], np.tanh(K @ x)))[:3]
        return x

    options = {"initial": {"x": start}, "events": Event.at(np.arange(4) / 4, control)}
    options = pickle.loads(pickle.dumps(options))
    sol = dae.solve((0, 1), **options, sensitivities=["K", "x"])
    sol = pickle.loads(pickle.dumps(sol))
    by_gains = differences(recursion, K)
    by_start = differences(lambda x: recursion(K, x), start)
    assert sol.final["x"] == approx(recursion(K))
    assert sol.final.sensitivity("x", "K") == approx(by_gains, abs=1e-8)
    assert sol.sensitivity("x", "x")[..., -1] == approx(by_start, abs=1e-8)
    assert sol.final.sensitivity("x", "K[1,2]") == approx(by_gains[:, 1, 2], abs=1e-8)
    assert sol.final.sensitivity("x", "x[1]") == approx(by_start[:, 1], abs=1e-8)
    assert sol.evaluate(lambda t, u, w: A @ u.x + B @ w) == approx(sol["x'"])

    stepper = dae.stepper(0, **options, sensitivities=["K[-1, 0]", "x[-1]"])
    end = [stepper.advance(t) for t in (0.1, 0.5, 1)][-1]
    assert end.sensitivity("x", "K[-1, 0]") == approx(by_gains[:, 1, 0], abs=1e-8)
    assert end.sensitivity("x", "x[-1]") == approx(by_start[:, 2], abs=1e-8)
    assert end.params["w"] == approx(sol.final.params["w"])

    runs = dae.solve_many((0, 1), [{"params": {"K": a * K}} for a in (2, 3)], **options)
    for a, run in zip((2, 3), runs):
        assert run.final["x"] == approx(recursion(a * K))


@pytest.mark.parametrize("seed", SEEDS)
def test_a_linear_model_of_arrays_and_of_their_items(seed):
    dae, A, B, _, start = plant(seed)
    rest = dae.steady(params={"w": start[:2]})
    assert rest["x"] == approx(-np.linalg.solve(A, B @ start[:2]))
    system = dae.linearize(rest, "w", ["x[-1]", "mean"])
    assert (system.inputs, system.outputs) == (["w[0]", "w[1]"], ["x[2]", "mean"])
    assert np.hstack([system.A, system.B]) == approx(np.hstack([A, B]))
    assert system.C == approx(np.array([[0, 0, 1], [1 / 3] * 3]))
    system = dae.linearize(rest, ["w[-1]", "w[0]"], ("x", 1))
    assert system.inputs == ["w[1]", "w[0]"]
    assert np.hstack([system.C, system.D]) == approx(np.hstack([A, B[:, ::-1]]))
    assert dae.linearize(rest, None, 3).outputs == ["mean"]


@pytest.mark.parametrize("seed", SEEDS)
def test_a_lagrangian_of_arrays_with_a_wall(seed):
    gravity = np.array([0, -np.random.default_rng(seed).uniform(8, 12)])
    dae = DAE.from_lagrangian(
        lambda t, q, v, g: v.r @ v.r / 2 + g @ q.r,
        {"r": 2},
        constraints=lambda t, q: q.r @ q.r - 1,
        params={"g": gravity},
    )
    wall = Event(lambda t, u: u.r[0], -1, action=lambda p: {"r'": -p["r'"] / 2})

    def run(g, **options):
        start = {"initial": {"r[0]": 0.6, "r[0]'": 0}, "guess": {"r": -1}}
        return dae.solve((0, 1), **start, params={"g": g}, events=wall, **options)

    sol = run(gravity, sensitivities="g")
    hit = sol.events[0][0]
    assert hit.sensitivity("t", "g[1]") == approx(-hit.t / (2 * gravity[1]))
    wanted = differences(lambda g: run(g).final["r"], gravity, 1e-4)
    assert sol.final.sensitivity("r", "g") == approx(wanted, abs=1e-6)
    energy = sol.evaluate(lambda t, u, g: diff(u.r) @ diff(u.r) / 2 - g @ (u.r + 1))
    assert energy == approx(-gravity[1] * np.where(sol.t < hit.t, 0.2, 0.05))
    system = dae.linearize(dae.steady(guess={"r": [0.1, -1]}), "g[0]", "r")
    assert np.append(system.A[1], system.B[1]) == approx([gravity[1], 0, 1])


TANKS = DAE(
    lambda t, u, q: diff(u.h) - q, {"h": 3}, {"q": np.zeros(3)}, bounds={"h": (0, 9)}
)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("seed", SEEDS)
def test_no_action_is_called_beyond_the_bounds(seed, method):
    rng = np.random.default_rng(seed)
    levels, rates, sense = *rng.uniform(1, 2, (2, 3)), rng.choice([-1, 1])
    first = np.argmin(levels / rates)
    empty, calls = sense * levels[first] / rates[first], []
    for event in (
        Event.at(1.01 * empty, calls.append),
        Event(lambda t, u: u.h[first] + 0.01, action=calls.append),
    ):
        start = {"initial": {"h": levels}, "params": {"q": -sense * rates}}
        match = rf"h\[{first}\] falls below"
        sol = stopped(
            TANKS, match, (0, 3 * sense), **start, events=event, method=method
        )
        assert sol.final.t == approx(empty)
        assert not calls and sol.events == [[]]


@pytest.mark.parametrize("sensitivities", [(), ["a"]])
@pytest.mark.parametrize("seed", SEEDS)
def test_an_action_after_a_dip_is_taken_back(seed, sensitivities):
    """x = (t - 1)² - depth leaves and returns within one step."""
    depth = np.random.default_rng(seed).uniform(1e-3, 1e-2)
    dae = DAE(
        lambda t, u, a: diff(u.x, 2) - a,
        {"x": 2},
        {"a": [2, 2]},
        bounds={"x": POSITIVE},
    )
    events = Event.at(1.2, lambda point: {"a": [1, 1]})
    start = {"x": [3, 1 - depth], "x'": -2}
    options = {"events": events, "sensitivities": sensitivities}
    sol = stopped(dae, r"x\[1\] falls below", (0, 5), start, **options)
    assert sol.final.t == approx(1 - np.sqrt(depth))
    assert sol.events == [[]] and sol.final.params["a"].tolist() == [2, 2]
    assert sol.final["x''"] == approx([2, 2])


@pytest.mark.parametrize("seed", SEEDS)
def test_bounds_move_nothing_at_an_action(seed):
    rng = np.random.default_rng(seed)
    start, rates, t = (
        rng.uniform(0.3, 0.4, 2),
        rng.uniform(1, 2, 2),
        rng.uniform(0, 0.2),
    )

    def mixture(t, u, total):
        return [diff(u.x) + rates * u.x, u.x.sum() + u.rest - total]

    dae = DAE(mixture, {"x": 2, "rest": ()}, {"total": 1}, bounds={"rest": POSITIVE})
    for result in ({"total": 0.3}, {"x[0]": 0.95}):
        event = Event.at(t, lambda point, result=result: result)
        end = stopped(dae, "rest falls below", (0, 1), {"x": start}, events=event).final
        assert (end.t, end["x[1]"]) == approx((t, start[1] * np.exp(-rates[1] * t)))


@pytest.mark.parametrize("seed", SEEDS)
def test_new_parameters_keep_the_state_and_take_the_root_within_the_bounds(seed):
    old, new = np.random.default_rng(seed).uniform(1, 5, (2, 2))

    def residual(t, u, a, b):
        return [diff(u.x) + 1, (u.c - a) * (u.c + a), u.y**2 + u.x - b]

    bounds = {"c": POSITIVE, "y": POSITIVE}
    dae = DAE(residual, {"x": (), "c": 2, "y": ()}, {"a": old, "b": 2}, bounds=bounds)
    turn = Event.at(0.5, lambda point: {"a": -new})
    assert dae.solve((0, 1), {"x": 1}, events=turn).final["c"] == approx(new)
    spoil = Event.at(0.5, lambda point: {"b": 0})
    end = stopped(dae, "cannot be carried out", (0, 1), {"x": 1}, events=spoil).final
    assert (end.t, end["x"], end.params["b"]) == approx((0.5, 0.5, 2))


@pytest.mark.parametrize("terminal", [False, True])
@pytest.mark.parametrize(("t", "end"), [(0, 0), (0, 1), (0.5, 1), (1, 1)])
def test_an_action_that_leaves_the_bounds_is_no_success(t, end, terminal):
    flood = Event.at(t, lambda point: {"h[1]": 10}, terminal)
    sol = stopped(TANKS, r"h\[1\] rises above", (0, end), {"h": 1}, events=flood)
    assert (sol.t[-1], sol["h[1]"][-1]) == (t, 10)
    spill = Event.at(t, lambda point: {"h": np.minimum(point["h"], 9)})
    assert TANKS.solve((0, end), {"h": 1}, events=[flood, spill]).final["h[1]"] == 9


@pytest.mark.parametrize("seed", SEEDS)
def test_a_steady_state_beyond_the_bounds_is_refused_quickly(seed, monkeypatch):
    minimize, counts = scipy.optimize.minimize, []

    def counted(*args, **options):
        result = minimize(*args, **options)
        counts.append(result.nfev)
        return result

    monkeypatch.setattr(scipy.optimize, "minimize", counted)
    inside = np.random.default_rng(seed).uniform(0.5, 1.5, 3)
    dae = DAE(
        lambda t, u, s: diff(u.v) + u.v - s,
        {"v": 3},
        {"s": inside},
        bounds={"v": (0, 2)},
    )
    assert dae.steady(guess={"v": -7})["v"] == approx(inside)
    with pytest.raises(InitializationError, match=r"confined by the bounds of v\[0\]"):
        dae.steady(params={"s": inside + 2})
    assert 0 < max(counts) < 200


@pytest.mark.filterwarnings("ignore:.*takes an impulse")
def test_an_action_that_fails_leaves_the_old_parameters():
    def residual(t, u, length):
        return [diff(u.r, 2) + u.lam * u.r - [0, 1], u.r @ u.r - length**2]

    dae = DAE(residual, {"r": 2, "lam": ()}, {"length": 1})
    start = {"initial": {"r[0]": 0.6, "r[0]'": 0}, "guess": {"r": 1}}
    longer = Event.at(0.3, lambda point: {"length": 2})
    sol = stopped(dae, "carried", (0, 1), **start, events=longer, sensitivities="r[0]")
    assert sol.final.params == {"length": 1}
    assert sol.evaluate(lambda t, u, length: u.r @ u.r - length**2) == approx(
        0, abs=1e-9
    )


@pytest.mark.parametrize("end", [1, -1])
def test_a_formula_sees_one_side_of_an_action_at_the_end(end):
    dae = DAE(lambda t, u, k: diff(u.x) + k * u.x, {"x": 2}, {"k": [1, 2]})
    event = Event.at([0, end / 2, end], lambda p: {"k": p.params["k"] + 1, "x": 1})
    sol = dae.solve((0, end), {"x": 3}, events=event)
    for times in (None, [0, end / 2, end]):
        for order in (0, 1):
            found = sol.evaluate(
                lambda t, u, k, m=order: diff(diff(u.x) + k * u.x, m), times
            )
            assert found == approx(0, abs=1e-5)
    assert sol.evaluate(lambda t, u, k: k * u.x, end) == approx([4, 5])


@pytest.mark.parametrize("shape", [(), (2,)])
def test_a_name_of_both_kinds_means_the_variable(shape):
    dae = DAE(lambda t, u, x: diff(u.x) - x, {"x": shape}, {"x": np.zeros(shape)})
    event = Event.at(0.5, lambda point: {"x": np.full(shape, 4)})
    assert dae.solve((0, 1), {"x": 0}, events=event).final["x"] == approx(4)


def test_an_action_names_a_parameter_by_its_symbol():
    sympy = pytest.importorskip("sympy")
    t, k = sympy.symbols("t k")
    x = sympy.Function("x")(t)
    dae = DAE.from_sympy([x.diff(t) - k], [x], {k: 1})
    sol = dae.solve((0, 2), {"x": 0}, events=Event.at(1, lambda point: {k: 3}))
    assert sol.final["x"] == approx(4)


@pytest.mark.parametrize(
    ("options", "error", "match"),
    [
        ({"events": 5}, TypeError, "list of Events"),
        ({"events": lambda t, u: u.h - 2}, ModelError, "not 3. Take their min or max"),
        ({"events": Event.at(0, lambda p: {"q[0]": 1})}, KeyError, "is set whole"),
        (
            {"events": Event.at(0, lambda p: {"h": [1, 2]})},
            ValueError,
            "h in an action",
        ),
        ({"sensitivities": ["q[3]"]}, ValueError, r"q has shape \(3,\)"),
        ({"sensitivities": True}, TypeError, "list of names"),
    ],
)
def test_mistakes(options, error, match):
    with pytest.raises(error, match=match):
        TANKS.solve((0, 1), {"h": 1}, **options)


def test_a_ragged_formula_is_refused():
    dae, _, _, _, start = plant(0)
    sol = dae.solve((0, 1), {"x": start})
    for function in (lambda t, u: u, lambda t, u, K: [K, K[:, :2]]):
        with pytest.raises(ModelError, match="differ in shape"):
            sol.evaluate(function)
    assert sol.evaluate(lambda t, u: np.hstack(u)) == approx(sol.y)
