"""Large models: their building, and their runs beside a peer at equal correct digits.

    python benchmarks/large.py [building] [runs]

Each size is built in a process of its own. Its memory is the growth of that process's
peak over that after a small run. A run's time at so many digits is interpolated
between the two tolerances that enclose them.
"""

import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from time import perf_counter
from typing import Any

import numpy as np
import peers
from scaling import peak_megabytes
from scipy.integrate import solve_ivp
from timing import least_seconds

from daelit import DAE, diff, problems

Runner = Callable[[float], np.ndarray]  # from a tolerance to the final values
METHODS = ("auto", "taylor", "ho", "bdf")
HEAT_TOLERANCE = 4e-4  # which gives about seven digits at the end


def build_and_run(cells: int) -> str:
    options = {"rtol": HEAT_TOLERANCE, "atol": HEAT_TOLERANCE, "t_eval": [5]}
    problems.get("heat", cells=300).solve(**options)
    before, began = peak_megabytes(), perf_counter()
    problem = problems.get("heat", cells=cells)
    problem.dae.consistent(0, problem.initial)
    built, memory = perf_counter(), peak_megabytes() - before
    sol = problem.solve(**options)
    seconds, peak = perf_counter() - built, peak_megabytes()
    error = abs(sol.y[:-1, -1] - [*problem.reference.values()]).max()
    return (
        f"| {cells:,} | {1e6 * (built - began) / cells:.0f} "
        f"| {1e3 * memory / cells:.1f} | {1e6 * seconds / cells:.0f} "
        f"| {sol.stats.steps} | {-np.log10(error):.1f} | {peak / 1e3:.2f} |"
    )


def building() -> None:
    print(
        "| cells | to build, analyse and start: µs a cell | kB a cell "
        "| first run: µs a cell | steps | digits | whole process, GB |"
    )
    print("|---" * 7 + "|")
    for cells in (10_000, 100_000, 1_000_000):
        with ProcessPoolExecutor(1) as pool:
            print(pool.submit(build_and_run, cells).result(), flush=True)


def heat() -> tuple[dict[str, Runner], np.ndarray]:
    problem = problems.get("heat", cells=10_000)

    def own(method: str) -> Runner:
        options = {"method": method, "t_eval": [5]}
        return lambda tol: problem.solve(rtol=tol, atol=tol, **options).y[:-1, -1]

    def ida(tol: float) -> np.ndarray:
        return np.array([*peers.banded_ida(problem)(tol, tol)().values()])

    runners = {method: own(method) for method in METHODS if method != "taylor"}
    return runners | {"peer": ida}, np.array([*problem.reference.values()])


def beside_dop853(
    slopes: Callable[[Any], Any], start: np.ndarray, end: float
) -> tuple[dict[str, Runner], np.ndarray]:
    """Both solvers get the same NumPy function."""
    dae = DAE(lambda t, w: diff(w.u) - slopes(w.u), {"u": start.shape})

    def own(method: str) -> Runner:
        options = {"method": method, "t_eval": [end]}
        return lambda tol: dae.solve(
            (0, end), {"u": start}, rtol=tol, atol=tol, **options
        ).y[:, -1]

    def dop853(tol: float) -> np.ndarray:
        def flat(t: float, y: np.ndarray) -> np.ndarray:
            return slopes(y.reshape(start.shape)).ravel()

        options = {"rtol": tol, "atol": tol, "t_eval": [end]}
        return solve_ivp(flat, (0, end), start.ravel(), "DOP853", **options).y[:, -1]

    return {method: own(method) for method in METHODS} | {"peer": dop853}, dop853(1e-13)


def brusselator(n: int = 32) -> tuple[dict[str, Runner], np.ndarray]:
    """On a torus, with slices and not np.roll, which would slow the peer."""

    def slopes(w: Any) -> Any:
        down = np.concatenate([w[:, -1:], w, w[:, :1]], axis=1)
        across = np.concatenate([w[:, :, -1:], w, w[:, :, :1]], axis=2)
        around = down[:, 2:] + down[:, :-2] + across[:, :, 2:] + across[:, :, :-2]
        u, v = w
        made = u * u * v - 3.4 * u
        return 0.1 * n * n * (around - 4 * w) + np.stack([1 + made - u, -made])

    x, y = np.mgrid[:n, :n] / n
    start = np.array([22 * y * (1 - y) ** 1.5, 27 * x * (1 - x) ** 1.5])
    return beside_dop853(slopes, start, 11.5)


def advection(n: int = 200) -> tuple[dict[str, Runner], np.ndarray]:
    """A bump goes once round a ring."""

    def slopes(u: Any) -> Any:
        wide = np.concatenate([u[-2:], u, u[:1]])
        rises = wide[1:] - wide[:-1]
        a, b = rises[:-1], rises[1:]
        minmod = np.maximum(0, np.minimum(a, b)) + np.minimum(0, np.maximum(a, b))
        flux = wide[1:-1] + 0.5 * minmod
        return n * (flux[:-1] - flux[1:])

    x = (np.arange(n) + 0.5) / n
    return beside_dop853(slopes, np.exp(-100 * (x - 0.5) ** 2), 1.0)


def enclosing(
    run: Runner, exact: np.ndarray, digits: float
) -> list[tuple[float, float]]:
    """The first tolerance that is enough and the one before, with their digits."""
    found = []
    for tol in 10.0 ** -np.arange(2, 13, 0.5):
        found.append((tol, -np.log10(abs(run(tol) - exact).max())))
        if found[-1][1] >= digits:
            break
    return found[-2:]


def seconds_at(runners: dict[str, Runner], exact: np.ndarray, digits: float) -> Any:
    pairs = {name: enclosing(run, exact, digits) for name, run in runners.items()}
    runs = {
        f"{name} {tol}": lambda name=name, tol=tol: runners[name](tol)
        for name in pairs
        for tol, _ in pairs[name]
    }
    least = least_seconds(runs, 4)
    return {
        name: np.interp(
            digits, [d for _, d in own], [least[f"{name} {t}"] for t, _ in own]
        )
        for name, own in pairs.items()
    }


CASES = [
    ("heat, 10,000 cells", heat, "banded IDA", 7),
    ("Brusselator, 32 × 32", brusselator, "DOP853", 6),
    ("minmod, 200 cells", advection, "DOP853", 6),
]


def runs() -> None:
    print(f"| model | digits | peer | its seconds | {' | '.join(METHODS)} |")
    print("|---" * 8 + "|")
    for title, case, peer, digits in CASES:
        seconds = seconds_at(*case(), digits)
        ratios = [
            f"{seconds[m] / seconds['peer']:.2f}" if m in seconds else ""
            for m in METHODS
        ]
        cells = [title, str(digits), peer, f"{seconds['peer']:.2f}", *ratios]
        print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    for part in (building, runs):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
            print()
