"""Other solvers, each in its best form. A peer takes a problem and returns a builder.

A builder takes (rtol, atol) and returns a run, and a run returns the final values by
key.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
import sympy
from translate import FirstOrder

from daelit.problems import Problem

Run = Callable[[], Any]
Builder = Callable[[float, float], Run]


def daelit(problem: Problem, dae: Any = None) -> Builder:
    """The problem's own model, or another one with the same equations."""
    solve, span = (dae or problem.dae).solve, problem.t_span
    options = dict(problem.options, guess=problem.guess, t_eval=[span[1]])

    def build(rtol: float, atol: float) -> Run:
        own = options | dict(rtol=rtol, atol=atol)
        return lambda: solve(span, problem.initial, **own).final

    return build


def compiled_daelit(problem: Problem) -> Builder:
    return daelit(problem, problem.dae.compile())


def sundials(problem: Problem, name: str) -> Builder:
    """CasADi's virtual machine evaluates the equations and their sparse Jacobian."""
    import casadi

    form = FirstOrder(problem)
    y, t = casadi.SX.sym("y", len(form.y)), casadi.SX.sym("t")
    function = sympy.lambdify([form.t, form.y], form.slopes(), [vars(casadi)], cse=True)
    ode = {"x": y, "t": t, "ode": casadi.vertcat(*function(t, casadi.vertsplit(y)))}

    def build(rtol: float, atol: float) -> Run:
        options = {
            "reltol": rtol,
            "abstol": atol,
            "max_num_steps": 10**5,
            "disable_internal_warnings": True,
        }
        if name == "idas":
            options |= {"calc_ic": False, "init_xdot": form.yp0.tolist()}
        integrate = casadi.integrator(
            "run", name, ode, *map(float, problem.t_span), options
        )
        return lambda: form.by_key(integrate(x0=form.y0)["xf"].full().ravel())

    return build


def compiled(form: FirstOrder) -> tuple[Any, Any]:
    """The right-hand side and its Jacobian, compiled by numba."""
    slopes, n = sympy.Matrix(form.slopes()), len(form.y)
    f, jac = (
        numba.njit(
            sympy.lambdify(
                [form.t, sympy.DeferredVector("v")],
                tuple(
                    sympy.Add(e, sympy.Float(1e-300), evaluate=False).xreplace(
                        {y: sympy.DeferredVector("v")[k] for k, y in enumerate(form.y)}
                    )
                    for e in matrix
                ),
                "math",
            )
        )
        for matrix in (slopes, slopes.jacobian(form.y))
    )
    return numba.njit(lambda t, y: np.array(f(t, y))), numba.njit(
        lambda t, y: np.array(jac(t, y)).reshape(n, n)
    )


def scipy_radau(problem: Problem) -> Builder:
    from scipy.integrate import solve_ivp

    f, jac = compiled(form := FirstOrder(problem))
    return lambda rtol, atol: (
        lambda: form.by_key(
            solve_ivp(
                f, problem.t_span, form.y0, "Radau", jac=jac, rtol=rtol, atol=atol
            ).y[:, -1]
        )
    )


def solve_dae(problem: Problem) -> Builder:
    """Radau IIA with seven stages, its quickest at these tolerances."""
    from solve_dae.integrate import solve_dae

    f, jac = compiled(form := FirstOrder(problem))
    options = {
        "method": "Radau",
        "stages": 7,
        "jac": lambda t, y, yp: (-jac(t, y), np.eye(len(y))),
    }
    return lambda rtol, atol: (
        lambda: form.by_key(
            solve_dae(
                lambda t, y, yp: yp - f(t, y),
                problem.t_span,
                form.y0,
                form.yp0,
                rtol=rtol,
                atol=atol,
                **options,
            ).y[:, -1]
        )
    )


def pendulum_ode(problem: Problem, g: Any) -> tuple[Any, np.ndarray, Any]:
    """The pendulum for heyoka: its equations in x and y, their start, and the keys."""
    import heyoka as hy

    x, y, u, v = hy.make_vars(*"xyuv")
    lam = (u * u + v * v + g * y) / (x * x + y * y)
    point = problem.dae.consistent(0, problem.initial, guess=problem.guess)

    def by_key(s: np.ndarray) -> Any:
        return {"x": s[0], "y": s[1], "lam": (s[2] ** 2 + s[3] ** 2 + g * s[1]) / 100}

    system = [(x, u), (y, v), (u, -lam * x), (v, g - lam * y)]
    return system, np.array([point[key] for key in ("x", "y", "x'", "y'")]), by_key


def heyoka(problem: Problem) -> Builder:
    """On the ODE, unrolled. The pendulum's multiplier is eliminated by hand."""
    import heyoka as hy

    if problem.dae.structure.index:
        system, start, by_key = pendulum_ode(problem, 9.8)
    else:
        form = FirstOrder(problem)
        system = [
            (hy.from_sympy(y), hy.from_sympy(f)) for y, f in zip(form.y, form.slopes())
        ]
        start, by_key = form.y0, form.by_key

    def build(rtol: float, atol: float) -> Run:
        integrator = hy.taylor_adaptive(system, start, tol=rtol)

        def run() -> Any:
            integrator.time, integrator.state[:] = 0.0, start
            integrator.propagate_until(float(problem.t_span[1]))
            return by_key(integrator.state)

        return run

    return build


@numba.njit
def heat(
    t: float, u: np.ndarray, up: np.ndarray, out: np.ndarray, supply: float
) -> None:
    n = len(u)
    for i in range(n):
        left, right = u[i - 1] if i else supply, u[i + 1] if i + 1 < n else u[n - 2]
        out[i] = up[i] - 0.96 * (n / 10) ** 2 * (left - 2 * u[i] + right)


@numba.njit
def tumour(
    t: float, x: np.ndarray, xp: np.ndarray, out: np.ndarray, supply: float
) -> None:
    n = len(x) // 2
    for i in range(n):
        s, u, v = (i + 1) / n - 1, x[2 * i], x[2 * i + 1]
        left, right = x[2 * i - 2] if i else supply, x[min(2 * i + 2, 2 * n - 2)]
        flow = s**3 * n / 16 * (right - left) + s**4 * n * n / 16 * (
            right - 2 * u + left
        )
        out[2 * i] = xp[2 * i] - flow + 100 * u * v
        out[2 * i + 1] = xp[2 * i + 1] + 100 * u * v


def banded_ida(problem: Problem) -> Builder:
    """A residual compiled by numba, and a restart at the known jump."""
    from sksundae.ida import IDA

    names, start = list(problem.initial), np.array([*problem.initial.values()])
    residual, band, parts = (
        (tumour, 2, [(0, 5, 2.0), (5, 20, 0.0)])
        if "v1" in names
        else (heat, 1, [(0, 5, 1.0)])
    )

    def fill(
        t: float, y: np.ndarray, yp: np.ndarray, out: np.ndarray, supply: float
    ) -> None:
        residual(t, y, yp, out, supply)

    def run(rtol: float, atol: float) -> Any:
        y, minus_yp = start, np.zeros(len(start))
        for t0, t1, supply in parts:
            residual(t0, y, 0 * y, minus_yp, supply)
            options = {
                "linsolver": "band",
                "lband": band,
                "uband": band,
                "max_num_steps": 10**5,
            }
            solver = IDA(fill, userdata=supply, rtol=rtol, atol=atol, **options)
            solver.init_step(t0, y, -minus_yp)
            y = solver.step(t1, tstop=t1).y
        return dict(zip(names, y))

    return lambda rtol, atol: lambda: run(rtol, atol)
