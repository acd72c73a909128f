"""A trace computes what NumPy computes, or is refused with a ModelError.

Every entry of the two tables is held against NumPy at seeded points, with every option
of its signature. The graph is evaluated in plain Python. Only the last test solves.
"""

import functools
import inspect
import itertools
import math
import operator
import os

import numpy as np
import pytest
from scipy import integrate, interpolate, linalg, sparse, special

from daelit import DAE, ModelError, diff
from daelit.interface.residual import faithful_trace, trial_points
from daelit.methods.bdf.blackbox import BlackBox
from daelit.model.arrays import DESCRIBING
from daelit.model.evaluation import values_at
from daelit.model.graph import Graph, Op
from daelit.model.symbols import ELEMENTWISE, WHOLE_ARRAY, node_of, symbols
from daelit.model.tracing import call

SEEDS = range(int(os.environ.get("DAELIT_SEEDS", 2)))
NAMES = dict(np=np, math=math, ss=special, si=interpolate, sl=linalg, sparse=sparse)
NAMES |= dict(A=np.array([[0.0, 1, 2], [3, 1, 0], [1, -1, 4]]))
NAMES |= dict(XS=np.array([-2.0, -1.5, 0, 1, 3]), YS=np.array([1.0, 4, 2, 5, 1]))
pytestmark = pytest.mark.filterwarnings("ignore")


def points():
    """Generic numbers, and halves, which lie on the boundaries of the switches."""
    for seed in SEEDS:
        rng = np.random.default_rng(seed)
        yield 2 * rng.normal(size=15)
        yield rng.integers(-5, 6, size=15) / 2


def run(source, numbers):
    """The value of `a; b; c`, with scalars x, y, z, vectors u, v and a matrix M."""
    numbers = numbers.copy()
    u, v, M = numbers[:3], numbers[3:6], numbers[6:].reshape(3, 3)
    scope = dict(NAMES, u=u, v=v, M=M, **dict(zip("xyz", u)))
    *statements, last = source.split("; ")
    for statement in statements:
        exec(statement, scope)
    return eval(last, scope)


def parts(result):
    if isinstance(result, list | tuple):
        return [part for item in result for part in parts(item)]
    return [np.asarray(result)]


def check(source, may_refuse=False):
    """Compare shapes and values, wherever NumPy has a finite value."""
    graph = Graph()
    try:
        traced = parts(call(lambda w: run(source, w), symbols(graph, Op.VAR, 15)))
        nodes = [node_of(graph, item) for part in traced for item in part.flat]
    except ModelError:
        if may_refuse:
            return
        raise
    compared = 0
    for point in points():
        try:
            wanted = parts(run(source, point))
        except np.linalg.LinAlgError:
            continue
        assert [p.shape for p in traced] == [p.shape for p in wanted], source
        theirs = np.array([float(item) for part in wanted for item in part.flat])
        ours = np.array(values_at(graph, nodes, 0.0, [point]), dtype=float)
        finite = np.isfinite(theirs)
        assert ours[finite] == pytest.approx(theirs[finite], 1e-11, 1e-12), source
        compared += finite.sum()
    assert compared or may_refuse, source


def numpy_accepts(source):
    try:
        result = parts(run(source, next(points())))
    except Exception:
        return False
    return all(part.dtype.kind in "biuf" for part in result)


def split(table):
    return [s.strip() for line in table.strip().splitlines() for s in line.split(" | ")]


USES = {
    1: split("F(u) | F(x) | F(abs(M) + 1) | F(u / 9) | F(np.append(u, 1))"),
    2: split("F(u, v) | F(x, y) | F(M, u) | F(x, 2) | F(1.5, u) | F(u, [1, 2, 0.5])"),
}
ON_TRUTHS = {1: "F(u > 0)", 2: "F(u > 0, v > 0)"}
OPTIONS = split("""
    o = v * 1; F(ARGS, out=o); o | o = v * 1; F(ARGS, o); o | F(ARGS, out=v)
    F(ARGS, out=v * 1, where=[True, False, True]) | F(ARGS, out=v * 1, where=v > 0)
    F(ARGS, out=np.zeros(3)) | F(ARGS, dtype=float) | F(ARGS, dtype=np.float32)
    F(ARGS, subok=False) | F(ARGS, casting='unsafe', dtype=int)
    F.reduce(M) | F.reduce(M, axis=1, keepdims=True) | F.reduce(M, axis=None)
    F.reduce(u, initial=2) | F.reduce(u[:1]) | F.reduce(u[:0]) | F.reduce(u > 0)
    F.reduce(u, where=[True, False, True], initial=1) | F.reduce(M, out=v)
    F.accumulate(u) | F.accumulate(M > 0, axis=1) | F.outer(u, v)
    F.reduceat(M, [0, 2]) | F.at(u, [0, 0, 2], v); u | F.at(u, [1]); u
""")


def is_double(source):
    """NumPy takes functions of truth values in small types, and we in doubles."""
    small = (np.int8, np.float16, np.float32)
    return parts(run(source, next(points())))[0].dtype not in small


def reduces_wrongly(name):
    """With AVX-512, NumPy 2.4's own power.reduce and arctan2.reduce skip items."""
    if name not in ("power", "arctan2"):
        return False
    ufunc, items = getattr(np, name), np.linspace(0.5, 1, 4)
    return not np.isclose(ufunc.reduce(items), ufunc.accumulate(items)[-1])


@pytest.mark.parametrize("name", sorted(set(ELEMENTWISE) - {"clip"}))
def test_a_ufunc_with_every_option_and_method(name):
    module = "np" if hasattr(np, name) else "ss"
    count = getattr(NAMES[module], name).nin
    start = f"F = {module}.{name}; "
    if "power" in name:  # an exponent that varies needs a positive base
        start += "u, v, M, x = (abs(w) + 0.25 for w in (u, v, M, x)); "
    if name in ("fmax", "maximum", "logaddexp"):
        check(start + "F(u, -np.inf)")
    uses = [start + use for use in USES[count] if numpy_accepts(start + use)]
    for source in uses or [start + ON_TRUTHS[count]]:
        check(source, may_refuse=name[:3] == "arc" and name != "arctan2")
    for option in [*OPTIONS, ON_TRUTHS[count]]:
        if module == "ss" and "where" in option:
            continue  # SciPy 1.17's own ufuncs write out of bounds with it
        if "F.reduce" in option and reduces_wrongly(name):
            continue
        source = start + option.replace("ARGS", ", ".join(["u", "M[0]"][:count]))
        if numpy_accepts(source) and ("float32" in source or is_double(source)):
            if "power" not in name or ">" not in option:
                check(source, may_refuse=True)


ARGUMENTS = {
    "M": """all amax amin any around atleast_1d atleast_2d atleast_3d average copy
        count_nonzero cumprod cumsum diag diagflat diagonal diff ediff1d fix flip fliplr
        flipud gradient imag iscomplexobj isrealobj matrix_transpose max mean min ndim
        ones_like prod ptp ravel real rot90 round shape sinc size squeeze std sum trace
        transpose trapezoid tril triu unstack var zeros_like linalg.det linalg.diagonal
        linalg.inv linalg.matrix_transpose linalg.norm linalg.trace
        linalg.vector_norm""",
    "u": "cumulative_prod cumulative_sum polyder vander linalg.norm gradient",
    "u, v": """append broadcast_arrays convolve correlate cross inner isclose kron
        linspace meshgrid outer polyadd polysub polyval vdot vecdot linalg.cross
        linalg.outer linalg.vecdot trapezoid dot matmul""",
    "M, u": "dot matmul linalg.matmul linalg.solve vecdot",
    "A, M": "dot matmul linalg.solve tensordot linalg.tensordot",
    "[u, v]": "block column_stack concatenate dstack hstack stack vstack",
    "M, 1": """array_split delete expand_dims full_like hsplit pad repeat roll rollaxis
        split take tile vsplit""",
    "M, 0, 1": "clip insert moveaxis swapaxes",
    "M, (1, 9)": "reshape resize",
    "u, (2, 3)": "broadcast_to",
    "M[None], 3": "dsplit",
    "[0, 1, 0], [u, v]": "choose",
    "[True, False, True], u": "compress extract",
    "M, np.array([[0, 2, 1]]), 0": "take_along_axis",
    "u, 2": "divmod lib.stride_tricks.sliding_window_view",
    "M, -2": "linalg.matrix_power",
    "'ij,j', M, u": "einsum",
    "[A, M, u]": "linalg.multi_dot",
    "x, y, M": "polynomial.polynomial.polyval2d",
    "np.max, 0, M": "apply_along_axis",
    "u > 0, u, v": "where",
    "[u > 0, v > 0], [u, v]": "select",
    "u, [u < 0, u > 1], [np.exp, 3, lambda s: s * x]": "piecewise",
    "u, XS, YS": "interp",
    "x, XS, M.ravel()[:5]": "interp",
}
CHANGING = {
    "copyto": "u, v",
    "empty_like": "u",
    "fill_diagonal": "M, x",
    "place": "u, [True, False, True], v",
    "put": "M, [0, 4], v[:2]",
    "put_along_axis": "M, np.array([[0, 2, 1]]), x, 0",
    "putmask": "u, [True, False, True], v",
}
CALLS = [(name, args) for args, names in ARGUMENTS.items() for name in names.split()]
VALUES = split("""
    0 | 1 | -1 | 2 | 3 | 1.5 | True | False | None | np.inf | -np.inf | (0, 1) | (1, 0)
    int | float | bool | 'F' | 'fro' | 'nuc' | 'same' | 'full' | 'ij' | 'wrap' | 'edge'
    'reflect' | 'mean' | 'maximum' | 'linear_ramp' | abs(z) + 1 | abs(v) + 1
    [True, False, True] | v > 0
""")


def function_named(name):
    return operator.attrgetter(name)(np) if "." in name or hasattr(np, name) else None


def test_every_function_of_arrays_is_tried():
    tried = {function_named(name) for name in [*dict(CALLS), *CHANGING, *DESCRIBING]}
    assert set(WHOLE_ARRAY) <= tried


@pytest.mark.parametrize("name, args", CALLS)
def test_a_function_with_every_option(name, args):
    if (function := function_named(name)) is None:
        pytest.skip("this NumPy does not have it")
    check(f"np.{name}({args})")
    try:
        options = inspect.signature(function).parameters
    except ValueError:  # older versions do not tell it for their C functions
        options = ["axis", "out", "dtype"]
    sources = [f"np.{name}({args}, {value})" for value in VALUES]
    sources += [f"np.{name}({args}, {o}={value})" for o in options for value in VALUES]
    sources += [f"o = 1.0 * np.{name}({args}) * x; np.{name}({args}, out=o); o"]
    sources += [f"u, v, M = u > 0, v > 0, M > 0; np.{name}({args})"]
    for source in sources:
        # An array of symbols has no type, to which a result could be cast.
        casts = source.endswith("v > 0)") and ("out=" in source or name == "choose")
        if not casts and numpy_accepts(source) and is_double(source):
            check(source, may_refuse=True)


@pytest.mark.parametrize("name", CHANGING)
def test_a_function_that_changes_its_argument(name):
    check(f"np.{name}({CHANGING[name]}); [u, M]")


IDIOMS = split("""
    u[u < 0] = 0; u | v[u > 0] = np.log(u[u > 0]); v | u[v > 0] *= x; u
    M[M > 1] -= 1; M | u[u > 0].sum() | np.sum(u[v < 0] ** 2)
    w = np.zeros_like(u); w[(u > 0) & (v < 1)] = x; w | (u > 0).astype(float) + (v > 0)
    np.divide(u, v, out=np.zeros_like(u), where=v != 0) | np.add.at(u, [0, 0], v[:2]); u
    np.matmul(A, u, out=v); v += u; v | (u > 0).sum() | (u > 0).mean() | sum(u > 0)
    (x > 0) * (y > 0) * z | (x > 0) ^ (y > 0) | 1.0 * (x > 0) + (y > 0)
    round(x) | round(x, 1) | np.round(25 * u, -1) | divmod(x, 2) | math.trunc(x)
    math.floor(x) | x.clip(0, 1) | x.real | x.item() | x.shape + (1,) | x.round()
    np.isscalar(x) | u.max() | M.min(axis=0) | u.clip(min=0) | u.clip(1, -1) | u.std()
    M.var(axis=1, ddof=1) | M.trace() | u.dot(v) | A.dot(u) | (u > 0).any() | M.all(0)
    np.floor(49 * np.rint(u) / 49) | 49 * np.rint(u) % 49 | (0 * u + 49) // 49
    np.exp(36.0) * ss.erfc(6 + u / 99) | np.exp(50.0) * ss.expit(u - 50)
    np.exp(50.0) * np.logaddexp(u - 50, 0) | ss.expit(999 * u) | np.sinc(u / 1e9)
    np.interp(3 * u, [0, 1, 2.0], [0, 3, 5.0], period=2) | np.interp(u, [1], [2])
    np.interp(u, XS.astype(object).tolist(), YS, -1, x) | np.interp(0.3, XS[1:4], u)
    np.gradient(M, 0.1, [0, 1, 3], edge_order=2) | np.gradient(u, abs(x) + 1)
    np.gradient(XS[:3], np.cumsum(abs(u) + 1)) | np.gradient(u[:2])
    np.linalg.norm(u, 3) | np.linalg.norm(M, np.inf) | np.linalg.norm(M, 1, axis=0)
    np.linalg.solve(A * z + 7 * np.eye(3), u) | np.linalg.solve(A, u)
    np.linalg.solve(np.stack([M, M.T]), A) | np.linalg.det(np.stack([M, M + A]))
    np.piecewise(x, [x < 0, x >= 0], [-1, np.sqrt]) | np.piecewise(u, u > 0, [1])
    sparse.csr_array(A) @ u | u @ sparse.csr_array(A) | sparse.csr_matrix(A) * u
    u @ A | M @ A | np.sin(np.array([x, y])) | np.vectorize(np.exp)(u)
    np.polynomial.Polynomial([1, 2, 3])(x) | np.poly1d([1, 2, 3])(u)
    np.append(u, [x, 1]) > 0 | abs(np.concatenate([[x], u])) | np.hstack([x, u]) > 0
    np.maximum(u, [x, 0, y]) | np.where(u > 0, [x, y, 1], 0) > 0 | np.stack([x, 1]) > 0
    np.block([[x, y], [1, z]]) | np.linalg.solve(M, [x, 1, y]) | np.polyval([x, 1], y)
    np.linalg.solve(np.array([[x, 1], [-1, x]]), [y, 2]) | np.linalg.solve(A, [x, y, 1])
    np.linalg.inv([[x, 1], [-1, x]]) | np.linalg.det(np.array([[x, 1], [y, z]]))
    text = f'{x} {u} {M!r}'; x | np.zeros(3, np.result_type(u, v)) + u
    np.r_[0, u, 1] | np.c_[u, v] | np.full(3, x) | np.ones_like(u) ** -1
    si.CubicSpline(XS, YS)(M) | si.CubicSpline(XS, YS)(x, 2)
    si.CubicSpline(XS, YS)(x, 5) | si.CubicSpline(XS, np.c_[XS, YS])(x)
    si.CubicSpline(XS, YS, bc_type='periodic')(3 * u) | si.PchipInterpolator(XS, YS)(u)
    si.Akima1DInterpolator(XS, YS)(u) | si.make_interp_spline(XS, YS)([x, 0.5])
    si.CubicSpline(XS, np.outer(A[0], YS), axis=1)(M)
    si.BPoly.from_derivatives(XS, np.c_[YS, XS])(u)
    si.make_interp_spline(XS, YS, 1)(u) | si.CubicSpline(XS, YS).derivative()(u)
""")


@pytest.mark.parametrize("source", IDIOMS)
def test_an_idiom_has_numpys_value(source):
    check(source)


@pytest.mark.parametrize(
    "source, advice",
    [
        ("(x > 0) + (y > 0)", "for a count"),
        ("z * ((u > 0) + (v > 0))", "for a count"),
        ("import functools; functools.cache(np.sin)(x)", "A cache"),
    ],
)
def test_a_doubtful_idiom_has_numpys_value_and_a_warning(source, advice):
    with pytest.warns(UserWarning, match=advice):
        check(source)


REFUSALS = {
    "np.asarray": "M * np.matrix(A) | u + np.ma.array(A[0])",
    "for a count": "np.diff(u > 0)",
    "np.where": "u[u > 0].size | len(u[u > 0]) | v[u > 0] = v[v > 0]; v | A[u > 0]",
    "CubicSpline": "si.interp1d(XS, YS)(x) | si.make_interp_spline(XS, YS, 4)(x)",
    "needs numbers": "sl.solve(M, u) | f'{x:.3f}' | np.hypot(1, np.array([x, y]))",
    "no numerical value": "u.astype(int) | math.exp(x) | w = np.zeros(3); w += u; w",
    "np.select": "{0: 1}.get(np.floor(x), 2) | np.rint(x) in {1, 2}",
    "branches": "max(x, y) | sorted(u) | u.argmax() | np.array([x, y]) > 0",
    "cannot be traced": """np.sort(u) | np.nan_to_num(u) | np.linalg.eigvalsh(M)
        np.linalg.norm(M, 2) | np.where(u > 0) | ss.gamma(x) | np.isnan(x)
        ss.round(x) | np.linalg.det(np.kron(M, M))""",
    "parentheses": "(x > 0) & 2",
}


@pytest.mark.parametrize(
    "advice, source",
    [(advice, s) for advice, table in REFUSALS.items() for s in split(table)],
)
def test_a_refusal_has_advice_that_fits(advice, source):
    assert numpy_accepts(f"{source}; 0")
    with pytest.raises(ModelError, match=advice):
        check(source)


@pytest.mark.parametrize(
    "source", split("np.arctan(y, x) | np.hypot(x, y, z) | u[3] | u + M[0, :2] | w")
)
def test_a_mistake_is_the_error_that_numpy_raises(source):
    with pytest.raises(Exception) as theirs:
        run(source, next(points()))
    with pytest.raises(theirs.type):
        check(source)


def compared(fun, y):
    names = [f"y{j}" for j in range(len(y))]
    return faithful_trace(BlackBox(fun), names, trial_points(0, 10, y, 0 * y))


@pytest.mark.parametrize("seed, scale", [*itertools.product(SEEDS, [1e-30, 1, 1e30])])
def test_the_comparison_tells_rounding_from_another_function(seed, scale):
    rng = np.random.default_rng(seed)
    K = linalg.hilbert(4) + 1e-6 * rng.normal(size=(4, 4))
    y = rng.normal(size=4)

    def honest(t, y, yp):
        cancelling = (y / 49 + 1e9) - 1e9 + np.floor(t / 49) + (y - y[::-1]) / 3
        return scale * (yp - np.linalg.solve(K, K @ y) + cancelling - np.sign(y))

    def typed(t, y, yp):
        late = np.where(t > 7, 1e-6, 0) * y if isinstance(t, float) else 0
        return scale * (yp + y + late)

    assert len(compared(honest, y).residuals) == 4
    with pytest.raises(ModelError, match="on numbers, but"):
        compared(typed, y)


INTEGRANDS = split("""
    np.sinc(x) | ss.expit(400 * x) | np.logaddexp(x, 1 - x) | ss.erfc(x) | np.rint(x)
    49 * x // 49 | si.CubicSpline(XS, YS)(x) | u[u < 0] *= -2; u.sum()
    si.CubicSpline(XS, YS, bc_type='periodic')(2 * x) | np.linalg.norm(u, np.inf)
    np.interp(x, [0, 1, 2.0], [0, 3, 5.0], period=2) | np.any(u > 2) * 1.0
    np.linalg.solve([[np.cos(x), -np.sin(x)], [np.sin(x), np.cos(x)]], [1, 2])[0]
""")


@pytest.mark.parametrize("source", INTEGRANDS)
def test_the_solver_integrates_a_traced_function(source):
    """x runs from -3 to 3, as a variable and as the time. Any jump is at a half."""

    def f(x):
        return run(source, x * np.linspace(1, -6, 15))

    def residual(t, u, by_time):
        return [diff(u[0]) - 1, diff(u[1]) - f(t if by_time else u[0])]

    jumps = [*np.arange(-2.5, 3, 0.5), -0.05, 0.05]
    exact = integrate.quad(lambda x: float(f(x)), -3, 3, points=jumps, epsabs=1e-11)[0]
    for by_time, method in itertools.product([False, True], ["taylor", "ho", "bdf"]):
        dae = DAE(functools.partial(residual, by_time=by_time), "x area")
        sol = dae.solve((-3, 3), {"x": -3, "area": 0}, method=method)
        assert sol.final["area"] == pytest.approx(exact, abs=1e-6), (by_time, method)
