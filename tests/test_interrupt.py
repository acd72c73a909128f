"""Ctrl-C stops a run that would otherwise go on for hours."""

import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from daelit import DAE, diff, solve_projective
from daelit.companions import projective
from daelit.engine.lu import Matrix
from daelit.engine.patterns import Pattern
from daelit.run.driver import Driver

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")

MODEL = """
import signal
from daelit.problems import Problem, get

# A test runner may have the signal ignored.
signal.signal(signal.SIGINT, signal.default_int_handler)
swing = get("pendulum")
swing.solve(method={method!r}, t_span=(0, 1))  # compiles whatever the long run needs
endless = {{"method": {method!r}, "t_eval": [1e12], "max_steps": 10**15}}
problem = Problem(swing.dae, (0, 1e12), swing.initial, swing.guess, options=endless)
print("running", flush=True)
"""
SCRIPT = """
try:
    problem.solve()
except KeyboardInterrupt:
    print(swing.digits(swing.solve()))
"""


def interrupt(*arguments, delay=2):
    """The status, output and errors of a process that gets Ctrl-C in its long run."""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([sys.executable, *arguments], text=True, **pipes) as process:
        try:
            assert process.stdout.readline() == "running\n", process.stderr.read()
            time.sleep(delay)  # so that the signal finds it among the compiled steps
            process.send_signal(signal.SIGINT)
            output, errors = process.communicate(timeout=120)
        finally:
            process.kill()
    return process.returncode, output, errors


@pytest.mark.parametrize("method", ["taylor", "ho"])
def test_a_run_stops_and_the_model_still_works(method):
    status, digits, errors = interrupt("-c", MODEL.format(method=method) + SCRIPT)
    assert status == 0, errors
    assert float(digits) > 6


CHATTER = """
import signal
import numpy as np
from daelit import DAE, diff

signal.signal(signal.SIGINT, signal.default_int_handler)
relay = DAE(lambda t, x: diff(x, 2) + np.sign(x), "x")
relay.solve((0, 9), {"x": 0, "x'": 1})
print("running", flush=True)
try:
    relay.solve((0, 1e12), {"x": 0, "x'": 1}, t_eval=[1, 1e12], max_steps=10**15)
except KeyboardInterrupt as interrupt:
    print(interrupt.solution["x"][0])
"""


def test_a_run_that_is_all_switches_stops():
    status, first, errors = interrupt("-c", CHATTER, delay=0.5)
    assert status == 0, errors
    assert float(first) == pytest.approx(0.5)


def test_the_command_stops_without_a_traceback(tmp_path):
    (tmp_path / "endless.py").write_text(MODEL.format(method="auto"))
    status, _, errors = interrupt("-m", "daelit", "run", tmp_path / "endless.py")
    assert status == 130
    assert "interrupted" in errors and "Traceback" not in errors


def stop():
    raise KeyboardInterrupt


ENSEMBLE = """
cases = [{"t_span": (0, 1)}, endless, endless]
try:
    swing.dae.solve_many((0, 1e12), cases, initial=swing.initial, guess=swing.guess)
except KeyboardInterrupt as interrupt:
    print([case and case.final.t for case in interrupt.solutions])
"""


def test_an_ensemble_stops_its_threads_and_keeps_what_is_done():
    script = MODEL.format(method="auto") + ENSEMBLE
    status, done, errors = interrupt("-c", script, delay=1)
    assert (status, done) == (0, "[1.0, None, None]\n"), errors


def test_a_batch_keeps_its_finished_cases_and_the_executor_still_works():
    class Times:
        def __init__(self, k):
            self.k = k

        def __array__(self, *args, **options):
            return stop() if self.k == 2 else np.array([1.0])

    decay = DAE(lambda t, x: diff(x) + x, "x")
    cases = [{"t_eval": Times(k)} for k in range(10_000)]
    with ThreadPoolExecutor(1) as pool:
        with pytest.raises(KeyboardInterrupt) as caught:
            decay.solve_many((0, 1), cases, executor=pool, initial={"x": 1})
        first, second, third = caught.value.solutions[:3]
        assert first.success and second.success and third is None
        assert pool.submit(decay.solve, (0, 1), {"x": 1}).result(120).success


# The timer's signal is handled as Ctrl-C is, and can be sent many times in a second.
STORM = """
import signal
import numpy as np
from daelit import solve_dae

def solve(end):
    solve_dae(lambda t, y, yp: yp - [y[1], -y[0]], (0, end), [1, 0], trace=False)

solve(1)
signal.signal(signal.SIGALRM, signal.default_int_handler)
for delay in np.random.default_rng(0).uniform(0.005, 0.02, 200):
    try:
        signal.setitimer(signal.ITIMER_REAL, delay)
        solve(1e9)
    except KeyboardInterrupt as interrupt:
        if sol := getattr(interrupt, "solution", None):
            assert len(sol.t) in (0, sol.stats.steps + 1)
            assert np.allclose(sol["y[0]"], np.cos(sol.t), atol=1e-6)
"""
# LLVM's callback asks for `_find_module_ptr`, so the signal arrives inside it.
COMPILING = """
import signal
import numba
from llvmlite.binding import ExecutionEngine
from daelit.engine.kernels import kernel

signal.signal(signal.SIGINT, signal.default_int_handler)
find = ExecutionEngine._find_module_ptr

def interrupted(*args):
    ExecutionEngine._find_module_ptr = find
    signal.raise_signal(signal.SIGINT)
    return find(*args)

kernel(lambda x: x)(1)
helper = numba.njit(lambda x: 2 * x)  # compiled as numba's own helpers are
double = kernel(lambda x: helper(x))
ExecutionEngine._find_module_ptr = interrupted
try:
    double(1)
except KeyboardInterrupt:
    assert double(2) == 4
else:
    raise SystemExit("the interrupt was lost")
"""


@pytest.mark.parametrize("script", [STORM, COMPILING], ids=["black box", "compiling"])
def test_no_interrupt_is_lost_in_a_callback(script):
    command = [sys.executable, "-c", script]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0 and "ignored" not in done.stderr, done.stderr


@pytest.mark.parametrize("t_eval", [None, np.linspace(0, 1, 100_001)])
def test_a_step_that_has_moved_the_state_is_kept(monkeypatch, t_eval):
    accept = projective.accept

    def accept_and_stop(path, *args):
        accept(path, *args)
        if path.state.t > 0.5:
            stop()

    monkeypatch.setattr(projective, "accept", accept_and_stop)
    swing = (lambda t, x, v: np.array([0, -1.0]), lambda x: [x @ x - 1])
    with pytest.raises(KeyboardInterrupt) as caught:
        solve_projective(
            *swing, (0, 1), [1, 0], [0, 0], t_eval=t_eval, dense_output=True
        )
    sol = caught.value.solution
    assert sol.stats.ends[-1] == sol.final.t > 0.5
    assert sol.t[-1] == pytest.approx(sol.final.t, abs=1e-5)
    assert sol(sol.final.t, "x[0]") == pytest.approx(sol.final["x[0]"])


def test_an_interrupt_while_the_buffers_are_emptied_stores_nothing_twice(monkeypatch):
    def write(D, name, value):
        if name == "logged" and D.steps:
            monkeypatch.undo()
            stop()
        object.__setattr__(D, name, value)

    decay = DAE(lambda t, x: diff(x) + x, "x")
    monkeypatch.setattr(Driver, "__setattr__", write, raising=False)
    with pytest.raises(KeyboardInterrupt) as caught:
        decay.solve((0, 5), {"x": 1})
    sol = caught.value.solution
    assert np.array_equal(sol.stats.ends, sol.t[1:])


def test_sparse_factorisations_pause_for_python():
    diagonal = np.arange(10_000)
    A = Matrix(Pattern(diagonal, diagonal, diagonal, trusted=False))
    A.values[:], A.pause = 1.0, stop
    with pytest.raises(KeyboardInterrupt):
        for _ in range(1000):
            A.factor()


def test_the_search_for_a_start_pauses_for_python(monkeypatch):
    monkeypatch.setattr("daelit.engine.lu.heed_interrupt", stop)
    with pytest.raises(KeyboardInterrupt):
        DAE(lambda t, x: x * x + 1, "x").consistent(0, guess={"x": 2})
