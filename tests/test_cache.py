"""The cache of compiled kernels, tried on a small package of three files."""

import os
import subprocess
import sys

import pytest

KERNEL = """
from daelit.engine.kernels import kernel
{imports}

@kernel
def {name}(x):
    return {body}
"""
MAIN = """
from daelit.engine.kernels import numbers
from toy.outer import outer

print("ready", flush=True)
input()
print(outer(10.0), next(numbers) - 1)
"""


def write_kernel(folder, name, body, callee=None):
    imports = f"from toy.{callee} import {callee}" if callee else ""
    (folder / "toy" / f"{name}.py").write_text(
        KERNEL.format(name=name, body=body, imports=imports)
    )


@pytest.fixture
def folder(tmp_path):
    """Holds a package where outer(x) = 2 * (x + 1) + 100, by way of two more files."""
    (tmp_path / "toy").mkdir()
    (tmp_path / "toy" / "__init__.py").touch()
    write_kernel(tmp_path, "inner", "x + 1")
    write_kernel(tmp_path, "middle", "2 * inner(x)", callee="inner")
    write_kernel(tmp_path, "outer", "middle(x) + 100", callee="middle")
    return tmp_path


def start(folder, **settings):
    """A process that imports the package, waits for a line, and calls a kernel."""
    env = {
        name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"
    }
    home = str(folder / "home")
    env |= {
        "HOME": home,
        "XDG_CACHE_HOME": home,
        "PYTHONDONTWRITEBYTECODE": "1",
    } | settings
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    process = subprocess.Popen(
        [sys.executable, "-c", MAIN], cwd=folder, env=env, text=True, **pipes
    )
    assert process.stdout.readline() == "ready\n", process.stderr.read()
    return process


def release(process):
    print(file=process.stdin, flush=True)
    return process


def finish(process):
    """The kernel's value, whether all came from the cache, and what went to stderr."""
    output, notice = process.communicate(timeout=600)
    assert process.returncode == 0, notice
    value, made = output.split()
    return float(value), made == "0", notice


def run(folder, **settings):
    return finish(release(start(folder, **settings)))


def entries(folder):
    return sorted((folder / "toy" / "__pycache__").iterdir())


def test_the_notice_appears_at_first_and_not_later(folder):
    value, cached, notice = run(folder)
    assert (value, cached) == (122, False)
    assert notice.count("compiling") == 1 and "once" in notice
    assert run(folder) == (122, True, "")


def test_a_changed_callee_in_another_file_is_not_run_stale(folder):
    assert run(folder)[0] == 122
    before = entries(folder)
    write_kernel(folder, "inner", "x + 2")
    assert run(folder)[:2] == (124, False)
    assert len(entries(folder)) == len(before) and not set(entries(folder)) & set(
        before
    )


def test_no_folder_to_write_to(folder):
    """Files stand where the folders would be: permissions do not bind every user."""
    (folder / "toy" / "__pycache__").touch()
    (folder / "home").touch()
    value, cached, notice = run(folder)
    assert (value, cached) == (122, False)
    assert "NUMBA_CACHE_DIR" in notice and not list(folder.rglob("*.nbc"))

    advice = {"NUMBA_CACHE_DIR": str(folder / "elsewhere")}
    assert run(folder, **advice)[:2] == (122, False)
    assert run(folder, **advice) == (122, True, "")


def test_two_processes_at_once(folder):
    waiting = [start(folder), start(folder)]
    running = [release(process) for process in waiting]
    assert [finish(process)[0] for process in running] == [122, 122]
    assert [entry.suffix for entry in entries(folder)] == [".nbc"] * 4  # one wrapper
    assert run(folder) == (122, True, "")


def test_a_truncated_entry_is_compiled_again(folder):
    run(folder)
    for entry in entries(folder):
        entry.write_bytes(entry.read_bytes()[:100])
    assert run(folder)[:2] == (122, False)
    assert run(folder) == (122, True, "")


@pytest.mark.parametrize(
    "damage, words",
    [
        ("del numba.extending.lower_getattr_generic", "pip install"),
        ("numba.core.dispatcher._FunctionCompiler.compile = None", "pip install"),
        ("", "NUMBA_DISABLE_JIT"),
    ],
    ids=["at import", "at compilation", "switched off"],
)
def test_a_numba_that_does_not_suit_is_named(tmp_path, damage, words):
    code = f"import numba.extending\n{damage}\nfrom daelit import DAE\n"
    code += "DAE(lambda t, u: u - t, 1).consistent(0)"
    env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    env["NUMBA_DISABLE_JIT"] = "0" if damage else "1"
    done = subprocess.run(
        [sys.executable, "-c", code], env=env, capture_output=True, text=True
    )
    last = done.stderr.strip().splitlines()[-1]
    assert "UnsuitableNumba" in last and words in last
