"""The examples in the package's docstrings run, and print what they show."""

import doctest
import importlib
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import pytest

import daelit

PACKAGE = Path(daelit.__file__).parent


def module_name(path):
    parts = path.relative_to(PACKAGE.parent).with_suffix("").parts
    return ".".join(parts).removesuffix(".__init__")


WITH_EXAMPLES = [
    module_name(path)
    for path in sorted(PACKAGE.rglob("*.py"))
    if ">>> " in path.read_text(encoding="utf-8")
]


def test_the_examples_are_found():
    assert {"daelit.interface.dae", "daelit.run.solution"} <= set(WITH_EXAMPLES)


@pytest.mark.parametrize("name", WITH_EXAMPLES)
@pytest.mark.filterwarnings("error::UserWarning")
def test_the_examples_of_a_module(name):
    module = importlib.import_module(name)
    matplotlib.use("agg")
    try:
        failed, attempted = doctest.testmod(module, verbose=False)
    finally:
        plt.close("all")
    assert attempted and not failed
