"""What a waiting user sees, and that a run's seconds leave compilation out."""

import io
import os
import re
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import redirect_stderr, suppress
from time import perf_counter

import pytest

from daelit import DAE, cli, diff, progress
from daelit.engine import kernels
from daelit.engine.kernels import kernel
from daelit.native.library import Library
from daelit.progress import Stopwatch, line, off_the_clock, say, showing
from daelit.run import loop
from daelit.run.loop import Progress

HOUR = 3600.0


class Terminal(io.StringIO):
    def __init__(self):
        super().__init__()
        self.written = threading.Event()

    def isatty(self):
        return True

    def flush(self):
        self.written.set()


def visible(text):
    """The lines that a terminal is left with."""
    rows = []
    for row in text.split("\n"):
        shown = ""
        for part in row.split("\r"):
            shown = part + shown[len(part) :]
        rows.append(shown.rstrip())
    return rows


@pytest.fixture(autouse=True)
def outside_a_notebook(monkeypatch):
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    yield
    assert not (line.work or line.bars or line.text or progress.compilation.open)


def test_quick_work_shows_nothing(monkeypatch):
    monkeypatch.setattr(progress, "QUIET", HOUR)
    with redirect_stderr(Terminal()) as screen, showing("building"):
        line.draw()
    assert screen.getvalue() == ""


@pytest.mark.parametrize("stream", [io.StringIO(), None], ids=["a log", "no stream"])
def test_nothing_is_drawn_where_nobody_watches(stream):
    with redirect_stderr(stream), showing("building", spent=HOUR):
        line.draw()
    assert not (stream and stream.getvalue())


def test_a_notebook_is_watched(monkeypatch):
    monkeypatch.setitem(sys.modules, "ipykernel", None)
    with redirect_stderr(io.StringIO()) as screen, showing("building", spent=HOUR):
        assert "building" in screen.getvalue()


def test_the_line_appears_while_the_work_is_blocked(monkeypatch):
    monkeypatch.setattr(progress, "QUIET", 0.1)
    with redirect_stderr(Terminal()) as screen, showing("building"):
        assert screen.written.wait(60)
    assert "daelit: building" in screen.getvalue()
    assert visible(screen.getvalue()) == [""]


def test_nested_work_shares_a_line_that_an_error_wipes():
    with redirect_stderr(Terminal()) as screen, suppress(KeyboardInterrupt):
        with showing("building", spent=HOUR):
            with showing("a long name " * 20):
                line.draw()
                [shown] = visible(screen.getvalue())
                assert shown.startswith("daelit: a long name") and len(shown) < 80
            [shown] = visible(screen.getvalue())
            assert re.fullmatch(r"daelit: building \(\d+ s\)", shown)
            say("a notice")
            line.draw()
            raise KeyboardInterrupt
    assert visible(screen.getvalue()) == ["a notice", ""]


def test_a_bar_takes_the_line_in():
    with redirect_stderr(Terminal()) as screen:
        bar = Progress(True)
        with showing("compiling", spent=HOUR):
            bar.show(0.5, "t = 1")
            line.draw()
            [shown] = visible(screen.getvalue())
            assert shown.startswith(" 50%") and "compiling" in shown
            say("a notice")
        bar.show(1.0, "t = 2")
        bar.close()
    notice, last, empty = visible(screen.getvalue())
    assert (notice, empty) == ("a notice", "")
    assert last.startswith("100%") and last.endswith("t = 2")


ON_A_TERMINAL = """
import signal
from daelit import progress
from daelit.engine import kernels
from toy.twice import twice

signal.signal(signal.SIGINT, signal.default_int_handler)
progress.QUIET = 0
finished = kernels.finished

def interrupted(*args):
    kernels.finished = finished
    signal.raise_signal(signal.SIGINT)

kernels.finished = interrupted
try:
    twice(1)
except KeyboardInterrupt:
    print("interrupted", flush=True)
print(twice(21))
"""


def on_a_terminal(folder):
    ours, theirs = os.openpty()
    command = [sys.executable, "-c", ON_A_TERMINAL]
    env = os.environ | {"NUMBA_CACHE_DIR": str(folder / "cache")}
    streams = {"stdout": theirs, "stderr": theirs}
    subprocess.run(command, cwd=folder, env=env, timeout=300, **streams)
    os.close(theirs)
    text = b""
    with suppress(OSError):  # this is how Linux tells of the end
        while part := os.read(ours, 4096):
            text += part
    os.close(ours)
    return text.decode()


@pytest.mark.skipif(not hasattr(os, "openpty"), reason="needs a pseudo-terminal")
def test_compilation_is_shown_and_interrupted_and_loading_is_silent(tmp_path):
    (tmp_path / "toy").mkdir()
    (tmp_path / "toy" / "twice.py").write_text(
        "from daelit.engine.kernels import kernel\n"
        "@kernel\ndef twice(x):\n    return 2 * x\n"
    )
    first = on_a_terminal(tmp_path)
    notice, *rest = visible(first)
    assert "compiling kernel 1, twice" in first
    assert "once" in notice and rest == ["interrupted", "42", ""]
    assert on_a_terminal(tmp_path) == "42\r\n"


@pytest.fixture
def an_hour_passes(monkeypatch):
    """A function that moves the clock on, so that nothing rests on the true time."""
    hours = []
    monkeypatch.setattr(progress, "perf_counter", lambda: perf_counter() + sum(hours))
    monkeypatch.setattr(progress.compilation, "balance", (0.0, None))
    return lambda: hours.append(HOUR)


def slow_down(monkeypatch, owner, name, an_hour_passes):
    usual = getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *args: an_hour_passes() or usual(*args))


def test_only_compilation_is_left_out(an_hour_passes):
    watch = Stopwatch()
    with off_the_clock(), off_the_clock():
        an_hour_passes()
    an_hour_passes()
    assert watch.seconds() // HOUR == progress.compilation.seconds() // HOUR == 1


def test_a_wait_for_another_thread_is_left_out_but_work_is_not(an_hour_passes):
    def wait():
        watch = Stopwatch()
        an_hour_passes()
        while progress.thread_time() - progress.share.seconds - watch.worked < 0.05:
            pass
        return watch.seconds()

    with off_the_clock(), ThreadPoolExecutor(1) as pool:
        assert 0.04 < pool.submit(wait).result() < HOUR


def test_kernels_are_left_out_of_a_run(monkeypatch, an_hour_passes):
    slow_down(monkeypatch, kernels, "install", an_hour_passes)
    new, drive = kernel(lambda steps: steps), loop.drive
    monkeypatch.setattr(loop, "drive", lambda D, steps: drive(D, new(steps)))
    sol = DAE(lambda t, x: diff(x) + x, "x").solve((0, 1), {"x": 1})
    assert 0 < sol.stats.seconds < HOUR < progress.compilation.seconds()


@pytest.mark.parametrize("count", [1, 20])
def test_native_code_is_left_out_of_a_run(monkeypatch, an_hour_passes, count):
    slow_down(monkeypatch, Library, "compiled", an_hour_passes)
    decay = DAE(lambda t, x: diff(x) + x, "x").compile()
    cases = [{"initial": {"x": 1 + k}} for k in range(count)]
    for sol in decay.solve_many((0, 1), cases, method="taylor"):
        assert 0 < sol.stats.seconds < HOUR < progress.compilation.seconds()


MODEL = """
from daelit import DAE, diff
from daelit.problems import Problem

decay = DAE(lambda t, x: diff(x) + x, "x").compile()
problem = Problem(decay, (0, 1), {"x": 1})
"""


def test_the_command_states_compilation_apart(
    monkeypatch, an_hour_passes, tmp_path, capsys
):
    slow_down(monkeypatch, Library, "compiled", an_hour_passes)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    (tmp_path / "decay.py").write_text(MODEL)
    assert cli.main(["run", str(tmp_path / "decay.py")]) == 0
    times = re.search(r"in (\S+) s\ncompilation: (\S+) s", capsys.readouterr().out)
    assert float(times[1]) < HOUR <= float(times[2])
