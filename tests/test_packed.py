"""A packed graph is the model that a plain one would be, and large models run right."""

import pickle
import tracemalloc

import numpy as np
import pytest
from scipy import sparse
from scipy.linalg import expm

from daelit import DAE, Event, ModelError, diff, problems
from daelit.engine.schedule import Nodes, schedule
from daelit.engine.sweep import Workspace, series_of, set_time, sweep
from daelit.engine.tape import Layout
from daelit.model import packed, stencils
from daelit.model.tracing import trace

N = 120
UNARY = [np.sin, np.cos, np.tanh, np.arctan, np.negative, np.square, np.expm1]
UNARY += [lambda u: u**3, lambda u: (2 + u * u) ** 1.5, lambda u: np.log(2 + u * u)]
UNARY += [diff, abs, lambda u: 1 / (3 + u * u), lambda u: 2.0**u]
BINARY = [np.add, np.subtract, np.multiply, lambda a, b: a / (2 + b * b), np.maximum]
BINARY += [lambda a, b: np.arctan2(a, 3 + b * b), lambda a, b: a * b + a]


def random_array(rng, t, u, p, depth):
    """An expression on arrays, whose items are alike only in part."""
    if depth == 0:
        matrix = sparse.random_array((N, N), density=2 / N, random_state=rng)
        leaves = [
            lambda: u,
            lambda: np.roll(u, rng.integers(-2, 3)),
            lambda: u[rng.integers(0, N, N)],
            lambda: u[np.where(rng.random(N) < 0.3, np.arange(N), 7)],
            lambda: np.concatenate([[0.0, 1.0, 2], u[3:]]),
            lambda: u * rng.choice([0.0, 1.0, -1.0, 0.3], N),
            lambda: u / rng.uniform(1, 2, N) + p,
            lambda: u * (rng.random(N) < 0.5) + np.arange(N) / N * t,
            lambda: (1.5 + u) ** rng.integers(0, 4, N),
            lambda: (matrix + sparse.eye_array(N)) @ u,
            lambda: p * np.sin(t + np.arange(N)) - u[0],
        ]
        return leaves[rng.integers(len(leaves))]()
    if rng.random() < 0.4:
        return UNARY[rng.integers(len(UNARY))](random_array(rng, t, u, p, depth - 1))
    operands = [random_array(rng, t, u, p, rng.integers(depth)) for _ in range(2)]
    return BINARY[rng.integers(len(BINARY))](*operands)


def random_model(seed):
    def residual(t, u, p):
        return diff(u) + random_array(np.random.default_rng(seed), t, u, p, 3)

    return trace(residual, N, {"p": np.linspace(0.1, 0.9, N)})


def values_of(model):
    """Series of the residuals and partials, with every frozen node set as its guard."""
    table = model.partials[np.lexsort(model.partials.T[2::-1])]
    graph, roots = model.graph, [*model.residuals, *table[:, 3]]
    signs = graph.having(packed.Op.SIGN)
    layout = Layout(graph, N)
    code = layout.code(roots, [0] * len(roots))
    guards = layout.code([graph.nodes[v].args[0] for v in signs], [0] * len(signs))
    space = Workspace(layout)
    space.reserve(8)
    set_time(space.series, 0.3, 1.0)
    space.series.c[:N, :8] = np.random.default_rng(0).uniform(-0.4, 0.4, (N, 8))
    for _ in range(4):
        space.set_parameters(model.parameters.defaults)
        sides = np.sign(series_of(space, guards, 0)[:, 0])
        space.series.constants[layout.places[signs]] = sides
    space.set_parameters(model.parameters.defaults)
    return table[:, :3], series_of(space, code, 2)


@pytest.mark.parametrize("seed", range(40))
def test_a_packed_model_has_the_structure_and_values_of_a_plain_one(seed, monkeypatch):
    monkeypatch.setattr(packed, "MANY", 10**9)
    monkeypatch.setattr(packed, "LARGE", 10**9)
    places, values = values_of(random_model(seed))
    monkeypatch.setattr(packed, "MANY", [1, 8, 32][seed % 3])
    monkeypatch.setattr(packed, "LARGE", 1)
    model = random_model(seed)
    assert isinstance(model.graph, packed.PackedGraph)
    assert len(set(model.graph.nodes)) == len(model.graph.nodes), "no node twice"
    own_places, own_values = values_of(model)
    assert own_places.tolist() == places.tolist()
    assert np.isfinite(values).all()
    np.testing.assert_allclose(own_values, values, rtol=1e-10, atol=1e-11)


@pytest.mark.parametrize("seed", range(6))
def test_runs_are_swept_as_single_instructions_are(seed, monkeypatch):
    monkeypatch.setattr(packed, "LARGE", 1)
    monkeypatch.setattr("daelit.engine.tape.LONG_RUN", 1)
    model = random_model(seed)
    layout = Layout(model.graph, N)
    code, tables = layout.code(model.residuals, np.arange(N) % 2), []
    assert len(code.ends)
    for ends in (code.ends, code.ends[:0]):
        code.ends, space = ends, Workspace(layout)
        space.reserve(8)
        space.set_parameters(model.parameters.defaults)
        space.series.c[:N] = np.random.default_rng(0).uniform(-0.4, 0.4, (N, 1))
        sweep(space.series, code, -code.reach, 3)
        tables.append(space.series.c)
    np.testing.assert_array_equal(*tables)


def test_an_item_compared_with_itself_is_a_truth_value():
    def residual(t, u):
        either = (u >= u) + (u <= u)  # as in NumPy, True + True is True, and not 2
        return diff(u) + (either - 1) * u

    with pytest.warns(UserWarning):
        model = trace(residual, 300)
    assert model.partials[:, 2].tolist() == [1] * 300, "only the derivatives are left"


def test_a_copy_of_a_graph_grows_on_its_own():
    graph = trace(lambda t, u: diff(u) + u, 300).graph
    size, other = len(graph.nodes), graph.copy()
    variables = np.array(graph.having(packed.Op.VAR))
    packed.append_many(other, packed.Op.EXP, [variables], 0)
    assert (len(graph.nodes), len(other.nodes)) == (size, size + 300)
    assert graph.node(packed.Op.SIN, (variables.item(0),)) == size
    assert other.nodes[size].op is packed.Op.EXP
    steps, _ = schedule(Nodes(other), np.array([size]), np.zeros(1))
    assert steps.op.tolist() == [packed.Op.EXP]


@pytest.mark.parametrize(
    "residual, words",
    [
        (lambda t, u: diff(u) + u / np.arange(300), "divides by the constant 0"),
        (lambda t, u: diff(u) + u * np.r_[np.ones(299), np.nan], "NaN"),
        (lambda t, u: diff(u) + u * np.full(300, 1j), "real number"),
        (lambda t, u: diff(u) + np.array(["a"] * 300, dtype=object) * u, "real number"),
    ],
)
def test_bad_numbers_in_a_long_array_are_refused(residual, words):
    with pytest.raises(ModelError, match=words):
        DAE(residual, 300)


def second_difference(n):
    return sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n))


@pytest.fixture(scope="module")
def rod():
    A = 1000 * second_difference(300)
    dae = DAE(lambda t, w, k: diff(w.u) - k * (A @ w.u), {"u": 300}, {"k": 1.0})
    return dae, A.toarray(), np.random.default_rng(0).random(300)


def test_a_large_model_travels_and_has_events_and_sensitivities(rod):
    dae, A, start = rod
    event = Event(lambda t, w: w.u[0] - 0.05, terminal=True)
    for model in (dae, pickle.loads(pickle.dumps(dae))):
        sol = model.solve((0, 1), {"u": start}, sensitivities=["k"])
        exact = expm(A) @ start
        assert sol.final["u"] == pytest.approx(exact, abs=1e-9)
        assert sol.final.sensitivity("u", "k") == pytest.approx(A @ exact, abs=1e-8)
        end = model.solve((0, 1), {"u": start}, events=[event]).final
        assert (expm(A * end.t) @ start)[0] == pytest.approx(0.05, abs=1e-9)


def test_a_repeated_run_takes_new_arrays(rod):
    dae, A, start = rod
    flow = expm(A)
    for given in (start, start[::-1], 2, np.arange(300), start.tolist(), start[:1]):
        end = dae.solve((0, 1), {"u": given}, t_eval=[1]).final["u"]
        assert end == pytest.approx(flow @ np.broadcast_to(given, 300), rel=1e-8)
    for _ in range(2):
        end = dae.solve((0, 1), {"u[5]": 1.0, "u": 0.0}, t_eval=[1]).final["u"]
        assert end == pytest.approx(flow[5], abs=1e-10)
    for bad, words in [(start[:7], "shape"), (start * np.nan, "finite")]:
        with pytest.raises(ValueError, match=words):
            dae.solve((0, 1), {"u": bad}, t_eval=[1])


def test_too_large_for_a_walk_is_refused(rod, monkeypatch):
    dae, _, start = rod
    monkeypatch.setattr(packed, "MOST_NODES", 1000)
    with pytest.raises(ModelError, match="With switches, the limit is 1,000"):
        DAE(lambda t, u: diff(u) + abs(u), 300)
    with pytest.raises(ModelError, match="events or sensitivities"):
        dae.solve((0, 1), {"u": start}, sensitivities=["u[0]"])


def test_a_grid_makes_no_object_for_a_node():
    problems.get("heat").dae.consistent(0, problems.get("heat").initial)
    tracemalloc.start()
    problem = problems.get("heat", cells=20_000)
    problem.dae.consistent(0, problem.initial)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    graph = problem.dae._families.main.default.pool().plan.model.graph
    assert len(graph.nodes.keys()) < 200 and peak < 20_000 * 3300


@pytest.mark.parametrize("coupling", [np.mean, np.std, np.linalg.norm])
def test_the_search_for_stencils_gives_up_on_a_global_coupling(coupling, monkeypatch):
    compare, calls = stencils.compare, []
    monkeypatch.setattr(stencils, "compare", lambda *x: calls.append(1) or compare(*x))
    model = trace(lambda t, u: diff(u) + u * coupling(u), 256)
    assert len(model.partials) == 256 * 257 and 0 < len(calls) < 10


def test_a_loop_over_cells_is_swept_in_runs_and_its_steps_can_be_dropped(monkeypatch):
    monkeypatch.setattr("daelit.engine.stages.MOST_KEPT_STEPS", 0)
    rates = np.linspace(0.1, 0.2, 200)
    dae = DAE(
        lambda t, u: [diff(x) + k * x * np.sqrt(x) for k, x in zip(rates, u)], 200
    )
    end = dae.solve((0, 3), dict.fromkeys(range(200), 1)).y[:, -1]
    assert end == pytest.approx((1 + 1.5 * rates) ** -2, rel=1e-9)
    code = dae._families.main.default.pool().plan.residuals
    assert 0 < len(code.ends) < 30 and code.kept_steps is None
    assert sorted(code.steps.op) == sorted(code.op)
