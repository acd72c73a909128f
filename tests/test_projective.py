"""`solve_projective` as a user meets it: forces that depend on time, and bad input."""

import doctest

import numpy as np
import pytest
from pytest import approx

from daelit import InitializationError, ModelError, solve_projective
from daelit.companions import projective

FORMS = ["damped", "rotating"]
SWING = {
    "force": lambda t, x, v: [0, -1],
    "constraints": lambda x: [x @ x - 1],
    "t_span": (0, 1),
    "x0": [1, 0],
    "v0": [0, 0],
}


def test_the_example_in_the_docstring():
    results = doctest.testmod(projective)
    assert results.attempted and not results.failed


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("end", [2, -2])
def test_a_driven_bead_on_a_line(form, end):
    asked = []

    def force(t, x, v):
        asked.append(t)
        return [2 * np.cos(t), 0]

    t = np.linspace(0, end, 9)
    model = force, lambda x: [x[0] - x[1]]
    sol = solve_projective(
        *model, (0, end), [0, 0], [0, 0], regularization=form, t_eval=t
    )
    assert sol.y[1] == approx(1 - np.cos(t), abs=1e-6)
    assert min(np.sign(end) * np.array(asked)) >= 0


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"beta": 0}, ValueError, "beta"),
        ({"beta": 1e13}, ValueError, "beta"),
        ({"regularization": "spring"}, ValueError, "regularization"),
        ({"v0": [0, 0, 0]}, ValueError, "v0"),
        ({"force": lambda t, x, v: [0]}, ValueError, "2 numbers"),
        ({"force": lambda t, x, v: [np.nan, 0]}, InitializationError, "finite"),
        ({"constraints": lambda x: [abs(x[0]) - 1]}, ModelError, "smooth"),
        ({"x0": [0, 0]}, InitializationError, "gradient is 0"),
    ],
)
def test_bad_input_is_named(change, error, words):
    with pytest.raises(error, match=words):
        solve_projective(**SWING | change)
