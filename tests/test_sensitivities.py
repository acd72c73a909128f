"""Sensitivities across switches, against central differences of tight runs."""

import numpy as np
import pytest
from pytest import approx

from daelit import DAE, IntegrationError, diff, interpolate, where

MODELS = {
    "clock": lambda t, x, p: diff(x, 2) + x - where(t % p[0] < p[1], 1, -1),
    "state": lambda t, x, p: diff(x, 2) + p[0] * np.sign(x - p[1]),
    "kink": lambda t, x, p: diff(x, 2) + p[1] * abs(diff(x)) * diff(x) + p[0] * x,
    "table": lambda t, x, p: (
        diff(x, 2)
        + interpolate(x * p[0], [-1, 0, 0.5], [-1, -0.3, 2], "previous")
        + p[1] * x
    ),
    "samples": lambda t, x, p: diff(x, 2) + x - np.interp(t, [1, 3], p),
}


@pytest.mark.parametrize("method", ["taylor", "ho", "bdf"])
@pytest.mark.parametrize("name", MODELS)
def test_against_differences(name, method):
    dae, values = DAE(MODELS[name], "x", {"p": [1.3, 0.4]}), np.array([1.3, 0.4, 1.0])

    def end(v, **options):
        return dae.solve(
            (0, 6), {"x": v[2], "x'": 0}, params={"p": v[:2]}, **options
        ).final

    point = end(values, sensitivities=["p", "x"], method=method)
    for key in ["x", "x'"]:
        steps = 1e-5 * np.eye(3)
        exact = [
            (end(values + h, rtol=1e-14)[key] - end(values - h, rtol=1e-14)[key]) / 2e-5
            for h in steps
        ]
        assert [*point.sensitivity(key, "p"), point.sensitivity(key, "x")] == approx(
            exact, rel=1e-5, abs=1e-6
        )


def test_a_small_jump_at_a_loose_tolerance():
    dae = DAE(lambda t, x, p: diff(x) - where(x < p, 1, 1.005), "x", {"p": 1})
    assert dae.solve(
        (0, 2), {"x": 0}, sensitivities=["p"], rtol=1e-3
    ).final.sensitivity("x", "p") == approx(-0.005)


def test_what_cannot_be_differentiated_is_refused():
    dae = DAE(lambda t, x, a: diff(x) - (t > a) - 2 * (t > 1), "x", {"a": 1})
    with pytest.raises(IntegrationError, match="coincides"):
        dae.solve((0, 2), {"x": 0}, sensitivities=["a"])
    with pytest.raises(IntegrationError, match="jump"):
        DAE(lambda t, x, a: diff(x * (1 + (t > a))), "x", {"a": 1}).solve(
            (0, 2), {"x": 1}, sensitivities=["a"]
        )
