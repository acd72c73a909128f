"""`pytest --compiled` runs the tests with every model compiled, and `--packed`
with every graph packed and every operation stamped."""

import pytest

from daelit import DAE
from daelit.model import packed
from daelit.native.library import Library


def pytest_addoption(parser):
    parser.addoption("--compiled", action="store_true", help="compile every model")
    parser.addoption("--packed", action="store_true", help="pack every graph")


def pytest_configure(config):
    if config.getoption("--packed"):
        packed.LARGE = packed.MANY = 1


@pytest.fixture
def all_compiled(monkeypatch):
    """Each model that a test makes is as if it had been compiled."""
    adopt = DAE._adopt

    def adopt_compiled(dae, *arguments):
        adopt(dae, *arguments)
        dae._library = Library()

    monkeypatch.setattr(DAE, "_adopt", adopt_compiled)


@pytest.fixture(autouse=True)
def compiled_on_request(request):
    if request.config.getoption("--compiled"):
        request.getfixturevalue("all_compiled")
