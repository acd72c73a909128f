"""Past a stated limit the solver refuses, and a long run keeps its memory small."""

import os
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest

from daelit import DAE, IntegrationError, ModelError, diff
from daelit.engine import patterns
from daelit.model import graph, packed, tracing
from daelit.run import loop as run

START = {"x": 0, "x'": 1}


@pytest.fixture(scope="module")
def oscillator():
    return DAE(lambda t, u: diff(u, 2) + u, "x")


def test_too_many_variables():
    with pytest.raises(ModelError, match="limit is 1,000,000"):
        DAE(lambda t, u: u, 10**9)


@pytest.mark.parametrize("order", [101, 10**9])
def test_too_high_a_derivative(order):
    with pytest.raises(ModelError, match="limit is 100"):
        DAE(lambda t, u: diff(u * u, order) + u, 1)


def test_too_much_output_is_refused_or_kept(oscillator, monkeypatch):
    monkeypatch.setattr(run, "MOST_STORED", 100_000)
    with pytest.raises(ValueError, match="fewer times"):
        oscillator.solve((0, 1), START, t_eval=np.linspace(0, 1, 50_000))
    with pytest.raises(IntegrationError, match="t_eval") as caught:
        oscillator.solve((0, 1e9), START)
    assert caught.value.solution(100, "x") == pytest.approx(np.sin(100), abs=1e-8)


def test_a_long_run_without_dense_output_stays_small(oscillator):
    oscillator.solve((0, 1), START)
    tracemalloc.start()
    sol = oscillator.solve((0, 2e6), START, t_eval=[2e6])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert sol.stats.steps > 1e6 and peak < 5e7
    assert sol["x"][0] == pytest.approx(np.sin(2e6), abs=1e-4)


@pytest.mark.parametrize(
    "module, name, words",
    [
        (graph, "MOST_NODES", "too many operations"),
        (packed, "MOST_PACKED", "too many operations"),
        (tracing, "MOST_VISITS", "too dense"),
        (patterns, "MOST_FILL", "when factored"),
    ],
)
def test_a_lowered_limit_refuses_a_tangled_model(monkeypatch, module, name, words):
    i, j = (np.random.default_rng(seed).permutation(500) for seed in (0, 1))
    monkeypatch.setattr(module, name, 2000)
    if module in (graph, tracing):  # these limits are on work that is done singly
        monkeypatch.setattr(packed, "MANY", 1000)
    with pytest.raises(ModelError, match=words):
        DAE(lambda t, u: 9 * u + u[i] + u[j] - t, 500)


def test_no_repair_is_tried_on_a_model_that_is_too_full(monkeypatch):
    """To look for redundant constraints would factor the same matrix."""
    i, j = (np.random.default_rng(seed).permutation(500) for seed in (0, 1))
    monkeypatch.setattr(patterns, "MOST_FILL", 2000)
    monkeypatch.setattr("daelit.run.variants.reduction_of", None)
    with pytest.raises(ModelError, match="when factored"):
        DAE(lambda t, u: 9 * u + u[i] + u[j] - t, 500)


CAPPED = """
import resource, time
import numpy as np
from daelit import *
DAE(lambda t, u: diff(u) + u, 1).solve((0, 1), {{0: 1}})  # compiling does not count
resource.setrlimit(resource.RLIMIT_AS, (4_096_000_000,) * 2)
rng = np.random.default_rng(0)
i, j, k = (rng.permutation(60_000) for _ in range(3))
M = range(20)
def decays(n):
    return DAE(lambda t, u: diff(u) + u, n)
def ones(n):
    return dict.fromkeys(range(n), 1)
{}
began = time.process_time()
try:
    {}
except (DAEError, ValueError) as error:
    print(time.process_time() - began, error)
"""
WAVES = "dae = DAE(lambda t, u: diff(u) - np.cos(t + np.arange(200)) * u, 200)"
LONG = "dae = DAE(lambda t, u: diff(u) + sum(u * np.sin(u + m) for m in M), 7000)"
PAST_A_LIMIT = {
    "operations": "DAE(lambda t, u: diff(u) + sum(m * u for m in M), 10**6)",
    "made singly": "DAE(lambda t, u: [diff(x) + x for x in u], 10**6)",
    "with events": "decays(10**6).solve((0, 1), events=[Event(lambda t, u: u[0])])",
    "dense matrix": "DAE(lambda t, u: diff(u) + rng.random((3300, 3300)) @ u, 3300)",
    "smaller one": "DAE(lambda t, u: diff(u) + rng.random((1220, 1220)) @ u, 1220)",
    "shared sum": "DAE(lambda t, u: diff(u) + u.sum(), 3300)",
    "fill": "DAE(lambda t, u: 9 * u + u[i] + u[j] + u[k] - t, 60_000)",
    "offsets": "DAE(lambda t, u: [u[0] - t, *(diff(u[:-1]) - u[1:])], 5000)",
    "coefficients": f"{LONG}; dae.solve((0, 1), ones(7000), method=Taylor(order=200))",
    "output": f"{WAVES}; dae.solve((0, 1e9), ones(200))",
    "condensed": "decays(2001).solve((0, 1), ones(2001), "
    "method=HermiteObreschkoff(form='condensed'))",
    "digits": "decays(1).solve((0, 1), ones(1), digits=1001)",
    "sigma": "decays(10_001).structure.sigma",
}


@pytest.mark.skipif(
    sys.platform != "linux" or "DAELIT_LIMITS" not in os.environ,
    reason="takes minutes, and needs Linux's cap on memory",
)
@pytest.mark.parametrize("name", PAST_A_LIMIT)
def test_a_true_limit_is_refused_within_20_seconds_and_4_gigabytes(name):
    building, _, statement = PAST_A_LIMIT[name].rpartition("; ")
    command = [sys.executable, "-c", CAPPED.format(building, statement)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=900)
    print(name, done.stdout)
    seconds, _, message = done.stdout.partition(" ")
    assert message, done.stderr
    assert float(seconds) < 20 and ("limit" in message or "to 1000" in message)
