"""Array variables, against closed forms and against the same models written flat."""

import csv
import os
import pickle
import time

import matplotlib
import numpy as np
import pytest
from pytest import approx
from scipy.linalg import expm

from daelit import DAE, Event, IntegrationError, ModelError, Taylor, diff, where
from daelit.problems import Problem

matplotlib.use("agg")
seeds = pytest.mark.parametrize("seed", range(int(os.environ.get("DAELIT_SEEDS", "4"))))
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def decay(shapes):
    return DAE(lambda t, u: [du + x for du, x in zip(diff(u), u)], shapes)


@seeds
@pytest.mark.parametrize("method", ["auto", "ho", "bdf"])
def test_a_matrix_equation(seed, method):
    """X' = A X + X B has the solution exp(A t) X(0) exp(B t)."""
    rng = np.random.default_rng(seed)
    m, n = rng.integers(1, 5, 2)
    A, B, X0 = (rng.normal(size=shape) for shape in [(m, m), (n, n), (m, n)])

    def residual(t, u):
        total, X, rows = u
        return [total - u.X.sum(), diff(X) - A @ X - X @ B, rows - X.sum(axis=1)]

    dae = DAE(residual, {"total": (), "X": (m, n), "rows": m})
    sol = dae.solve((0, 1), {"X": X0}, method=method)
    times = rng.uniform(0, 1, (2, 3))

    def exact(times):
        return np.stack([expm(A * t) @ X0 @ expm(B * t) for t in times], axis=-1)

    close = {"rel": 1e-6, "abs": 1e-6}
    X = exact([1])[..., 0]
    assert sol["X"] == approx(exact(sol.t), **close)
    assert sol(times, "X") == approx(exact(times.flat).reshape(m, n, 2, 3), **close)
    assert sol.final["X'"] == approx(A @ X + X @ B, **close)
    assert sol.final["rows"] == approx(X.sum(axis=1), **close)
    assert sol.final[f"X[{m - 1},0]"] == sol.final["X[-1, 0]"] == sol.final["X"][-1, 0]
    assert np.array_equal(sol.y[1 : 1 + m * n], sol["X"].reshape(m * n, -1))
    assert dae.solve((1, 0), sol.final).final["X"] == approx(X0, abs=1e-4)


@pytest.mark.parametrize("options", [{}, {"method": Taylor(published=True)}])
def test_items_of_different_orders(options):
    """The ends of this string are algebraic, so they store fewer derivatives."""

    def string(t, u):
        return [u.y[0], diff(u.y[1:-1], 2) - np.diff(u.y, 2), u.y[-1]]

    shape, omega = np.sin(np.linspace(0, np.pi, 6)), 2 * np.sin(np.pi / 10)
    sol = DAE(string, {"y": 6}).solve((0, 2), guess={"y": shape, "y'": 0}, **options)
    for k in range(3):
        exact = np.outer(shape, omega**k * np.cos(omega * sol.t + k * np.pi / 2))
        assert sol["y", k] == approx(exact, abs=1e-7)
        assert sol(2, ("y", k)) == approx(exact[:, -1], abs=1e-7)
    with pytest.raises(KeyError, match=r"y\[0\]' is the highest"):
        sol.final["y''"]


def test_many_digits_take_text_for_an_array():
    import mpmath

    sol = decay({"x": 2}).solve((0, 1), {"x": ["0.1", "0.3"]}, digits=30)
    with mpmath.workdps(30):
        exact = np.array([1, 3]) / mpmath.e / 10
        assert max(abs(sol.final["x"] - exact)) < 1e-24
        assert max(abs(sol(1, "x") - exact)) < 1e-24


def test_an_item_overrides_its_array_and_rows_are_broadcast():
    dae = decay({"v": (2, 3)})
    for initial in [{"v": [1, 2, 3], "v[1,1]": 9}, {"v[1,1]": 9, "v": [1, 2, 3]}]:
        assert dae.consistent(0, initial)["v"].tolist() == [[1, 2, 3], [1, 9, 3]]
    point = dae.consistent(0, {"v[0,0]": 5}, guess={"v": 1})
    assert point["v"].tolist() == [[5, 1, 1], [1, 1, 1]]
    point["v"][:] = 0
    assert point["v[0,0]"] == 5 and "v" in point and "w" not in point


def test_atol_is_broadcast():
    dae = DAE(lambda t, u: diff(u.x) + [0, 20] * u.x, {"x": 2})
    sol = dae.solve((0, 1), {"x": [1, 1e-20]}, atol={"x": [1e-12, 1e-40]})
    assert sol.final["x"] == approx([1, 1e-20 * np.exp(-20)], rel=1e-7, abs=0)


def test_switches_events_and_actions():
    def residual(t, u):
        return diff(u.h) + where(t > 1, 2, 1) * np.array([1, 2, 3])

    refill = Event(lambda t, u: u.h[2], action=lambda point: {"h": point["h"] + 6})
    sol = DAE(residual, {"h": 3}).solve((0, 2), {"h": 6}, events=[refill])
    assert [point.t for point in sol.events[0]] == approx([1.5])
    assert sol.final["h"] == approx([9, 6, 3])


@seeds
def test_sensitivities_of_an_array_to_an_array(seed):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(3, 3))
    dae = DAE(lambda t, u, b: diff(u.x) - A @ u.x - b, {"x": 3}, {"b": np.ones(3)})
    sol = dae.solve((0, 1), {"x": 1}, sensitivities=["x", "b"])
    assert sol.sensitivity("x", "x")[..., -1] == approx(expm(A))
    by_b = np.linalg.solve(A, expm(A) - np.eye(3))
    assert sol.final.sensitivity("x", "b") == approx(by_b)
    assert sol.sensitivity("x[1]", "b")[:, -1] == approx(by_b[1])


def test_a_lagrangian_with_an_array():
    dae = DAE.from_lagrangian(
        lambda t, q, v: v.r @ v.r / 2, {"r": 2}, constraints=lambda t, q: q.r @ q.r - 1
    )
    end = dae.solve((0, 1), guess={"r": [1, 0], "r'": [0, 1]}).final
    assert end["r"] == approx([np.cos(1), np.sin(1)]) and end["lam0"] == approx(0.5)


def test_items_are_named_everywhere(tmp_path):
    dae = DAE(lambda t, u: {"law": diff(u.v) - u.v**2}, {"v": (2, 2)})
    assert "v[1,0]" in str(dae.structure) and "law[1,0]" in str(dae.structure)
    assert "v_{1,0}" in dae._repr_html_()
    with pytest.raises(IntegrationError, match=r"v\[1,0\] grows") as caught:
        dae.solve((0, 2), {"v": 0.1, "v[1,0]": 1})
    sol = pickle.loads(pickle.dumps(caught.value.solution))
    sol.to_csv(tmp_path / "run.csv")
    header = next(csv.reader((tmp_path / "run.csv").read_text().splitlines()))
    assert header == ["t", "v[0,0]", "v[0,1]", "v[1,0]", "v[1,1]"]
    legend = sol.plot().get_legend()
    assert [text.get_text() for text in legend.get_texts()] == header[1:]


def test_a_problem_counts_the_digits_of_an_array():
    start = np.arange(3.0)
    reference = {"x": start / np.e + [0, 0, 2e-5 / np.e]}
    problem = Problem(decay({"x": 3}), (0, 1), {"x": start}, reference=reference)
    assert problem.digits(problem.solve()) == approx(5, abs=0.01)


@pytest.mark.parametrize("options", [{}, {"t_eval": np.linspace(0, 1, 5)}])
def test_a_long_array_is_a_picture(options):
    start = {"T": np.arange(50), "v": np.arange(20).reshape(4, 5), "p": 1}
    sol = decay({"T": 50, "v": (4, 5), "p": ()}).solve((0, 1), start, **options)
    ax = sol.plot()
    mesh = ax.collections[0]
    edges = mesh.get_coordinates()[0, :, 0].data
    exact = np.outer(start["T"], np.exp(-(edges[1:] + edges[:-1]) / 2))
    assert not ax.lines and mesh.get_array().data == approx(exact)
    snapshot, curves = ax.figure.axes[1:3]
    assert snapshot.collections[0].get_array().data == approx(start["v"].T / np.e)
    assert len(curves.lines) == 1
    ax.figure.canvas.draw()


def test_a_run_of_no_length_is_plotted_as_a_profile():
    sol = decay({"T": 20}).solve((0, 0), {"T": np.arange(20)})
    assert sol.plot().lines[0].get_ydata() == approx(np.arange(20))


def test_a_dataset():
    sol = decay({"v": (2, 3), "p": ()}).solve((0, 1), {"v": [1, 2, 3], "p": 4})
    data = sol.to_xarray()
    assert data["v"].dims == ("v_dim_0", "v_dim_1", "t") and data["p"].dims == ("t",)
    assert data["v"].sel(t=1).values == approx(np.array([[1, 2, 3]] * 2) / np.e)
    assert sol.to_xarray("v'")["v'"].values == approx(-data["v"].values)
    with pytest.raises(ValueError, match="named t"):
        decay({"t": ()}).solve((0, 1), {"t": 1}).to_xarray()


def test_a_dataset_can_be_stored(tmp_path):
    import xarray

    data = decay({"v": (2, 3)}).solve((0, 1), {"v": 1}).to_xarray()
    data.to_netcdf(tmp_path / "run.nc", engine="scipy")
    assert xarray.load_dataset(tmp_path / "run.nc", engine="scipy").identical(data)


def test_reading_a_long_array_costs_less_than_solving_for_it():
    decay({"T": 20}).solve((0, 1), {"T": 1}).plot()
    began, start = time.process_time(), np.linspace(0, 1, 30_000)
    sol = decay({"T": len(start)}).solve((0, 1), {"T": start}, atol={"T": 1e-12})
    solved = time.process_time()
    results = (
        sol.final["T"],
        sol(1, "T"),
        -sol["T'"][:, -1],
        sol.to_xarray()["T"][:, -1],
    )
    assert abs(np.array(results) - start / np.e).max() < 1e-9
    assert sol.plot().collections[0].get_array().size <= 600**2
    assert time.process_time() - solved < solved - began


@pytest.mark.parametrize(
    ("initial", "words"),
    [
        ({"T": np.ones(4)}, r"T in initial has shape \(4,\)"),
        ({"T": [1, np.nan, 1]}, r"T\[1\] in initial must be finite"),
        ({"T": [1, 1j, 1]}, r"T\[1\] in initial must be a real"),
        ({"T": 1, ("T", 0): 1}, "gives T twice"),
        ({"T[2]": 1, "T[-1]": 1}, r"gives T\[2\] twice"),
        ({"T[3]": 1}, r"T has shape \(3,\)"),
        ({"T[0,0]": 1}, r"T has shape \(3,\)"),
        ({"p": [1, 2]}, "p in initial must be a real"),
        ({"Tt": 1}, "Did you mean T"),
    ],
)
def test_bad_values_are_named(initial, words):
    with pytest.raises((ValueError, TypeError), match=words):
        decay({"T": 3, "p": ()}).consistent(0, initial)


@pytest.mark.parametrize("shape", [0, -1, 2.5, True, "3", (2, 0), None])
def test_bad_shapes_are_named(shape):
    with pytest.raises(ValueError, match="shape of T"):
        decay({"T": shape})


def test_a_huge_shape_is_refused_before_it_is_built():
    with pytest.raises(ModelError, match="The limit is"):
        decay({"T": (10**6, 10**6)})
