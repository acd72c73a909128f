"""A repeated run starts by one kernel, and must be the run that a new model makes."""

import os

import numpy as np
import pytest

from daelit import DAE, InitializationError, diff

SEEDS = range(int(os.environ.get("DAELIT_SEEDS", 3)))


def bead(t, u, g, stiffness):
    x, y, lam, z = u
    motion = [diff(x, 2) + lam * x, diff(y, 2) + lam * y - g, x**2 + y**2 - 1]
    return [*motion, diff(z) + stiffness * (z - x)]


def model():
    return DAE(bead, "x y lam z", {"g": 1.0, "stiffness": 1.0})


def question(rng):
    """Arguments of a few forms, whose numbers do not always have a start."""
    x, speed, z = rng.uniform(-1.02, 1.02, 3)
    starts = [
        dict(initial={"x": x, "x'": speed, "z": z}, guess={"y": rng.choice([-1, 1])}),
        dict(initial={"z": z}, guess={"x": x, "y": 0.5, "x'": speed, "y'": 0}),
        dict(initial={"x": x, "x'": speed, "z''": z}, guess={"y": 1, "z": 0}),
    ]
    options = [{}, {"method": "ho", "rtol": 1e-6}, {"atol": 1e-6, "max_step": 0.2}]
    params = [None, {"g": rng.uniform(1, 2)}, {"stiffness": 1e4}]
    span = {"t_span": tuple(np.sort(rng.uniform(-1, 2, 2)))}
    chosen = starts[rng.integers(3)] | options[rng.integers(3)]
    return span | chosen | {"params": params[rng.integers(3)]}


def outcome(dae, arguments):
    try:
        sol = dae.solve(**arguments)
    except InitializationError as error:
        return str(error)
    return sol.t.tolist(), sol.y.tolist(), sol.final.params, sol.stats.rejected


@pytest.mark.parametrize("seed", SEEDS)
def test_no_run_depends_on_those_before_it(seed, monkeypatch):
    rng, used = np.random.default_rng(seed), model()
    general, start = [], used._families.start
    monkeypatch.setattr(
        used._families, "start", lambda *args: general.append(1) or start(*args)
    )
    for _ in range(40):
        arguments = question(rng)
        expected = outcome(model(), arguments)
        assert outcome(used, arguments) == outcome(used, arguments) == expected
    assert len(general) < 55


@pytest.mark.parametrize(
    "bad", ["1", None, 1j, np.complex128(1j), np.nan, np.inf, [1, 2]]
)
def test_a_bad_number_is_refused_in_a_known_form(bad):
    dae = DAE(lambda t, x, k: diff(x) + k * x, "x", {"k": 1.0})
    dae.solve((0, 1), {"x": 1.0})
    with pytest.raises((TypeError, ValueError), match="x in initial"):
        dae.solve((0, 1), {"x": bad})
    with pytest.raises((TypeError, ValueError), match="parameter k"):
        dae.solve((0, 1), {"x": 1.0}, params={"k": bad})
    assert dae.solve((0, 1), {"x": 2}).final["x"] == pytest.approx(2 / np.e)


@pytest.mark.parametrize(
    "twin", [{"initial": {0.0: 1}}, {"max_steps": 99 + 0j}, {"rtol": 1e-3 + 0j}]
)
def test_what_only_equals_a_known_form_is_still_checked(twin):
    dae = DAE(lambda t, x: diff(x) + x, "x")
    known = {"initial": {0: 1}, "max_steps": 99, "rtol": 1e-3}
    dae.solve((0, 1), **known)
    with pytest.raises((TypeError, KeyError), match="must be a|names no variable"):
        dae.solve((0, 1), **known | twin)


def test_a_warning_comes_every_time():
    dae = DAE(lambda t, x: diff(x, 2) + x, "x")
    for _ in range(2):
        with pytest.warns(UserWarning, match="No initial value determines x'"):
            dae.solve((0, 1), {"x": 1})
        with pytest.warns(UserWarning, match="beyond double precision"):
            dae.solve((0, 1), {"x": 1, "x'": 0}, rtol=1e-17)


def test_a_parameter_that_changes_the_structure_is_noticed():
    dae = DAE(lambda t, x, mass: mass * diff(x) + x - t, "x", {"mass": 1.0})
    for mass, end in [(1.0, 1 / np.e), (1.0, 1 / np.e), (0.0, 1), (1.0, 1 / np.e)]:
        sol = dae.solve((0, 1), {"x": 0}, params={"mass": mass})
        assert sol.final["x"] == pytest.approx(end)
