"""How time and memory grow with a model's size. Each size runs in its own process.

    python benchmarks/scaling.py

Memory is the growth of the process's peak over that after a small run of the same
model.
"""

import resource
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from time import perf_counter

import numpy as np

from daelit import DAE, Solution, diff, problems


def heat(cells: int) -> Solution:
    return problems.get("heat", cells=cells).solve(rtol=1e-8, atol=1e-8, t_eval=[5])


def heat_with_total(cells: int) -> Solution:
    """One equation sums all unknowns, and all equations feel the sum."""

    def residual(t: object, u: np.ndarray) -> list[object]:
        curvature = np.diff(np.concatenate([[0], u[1:], [0]]), 2) * cells**2
        return [u[0] - u[1:].sum() / cells, *(diff(u[1:]) - curvature + u[0])]

    start = {(j, 0): np.sin(np.pi * j / (cells + 1)) for j in range(1, cells + 1)}
    return DAE(residual, cells + 1).solve(
        (0, 0.1), start, rtol=1e-8, atol=1e-8, t_eval=[0.1]
    )


def chain(links: int, method: str = "taylor") -> Solution:
    """Rigid links of length 1 that hang from the origin, with a kick to the side."""

    def residual(t: object, u: np.ndarray) -> list[object]:
        place, tension = u[: 2 * links].reshape(links, 2), u[2 * links :]
        rod = np.diff(np.concatenate([[[0, 0]], place]), axis=0)
        pull = np.concatenate([tension[:, None] * rod, [[0, 0]]])
        return [
            diff(place, 2) - np.diff(pull, axis=0) - [0, 9.8 / links],
            (rod**2).sum(1) - 1,
        ]

    start = {(2 * i, k): k * np.sin(i / 10) for i in range(links) for k in (0, 1)}
    guess = {(2 * i + 1, 0): i + 1 for i in range(links)}
    return DAE(residual, 3 * links).solve(
        (0, 50), start, guess=guess, t_eval=[50], method=method
    )


def chain_by_ho(links: int) -> Solution:
    return chain(links, "ho")


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e6 if sys.platform == "darwin" else 1e6 / 1024
    )


def measure(
    model: Callable[[int], Solution], size: int
) -> tuple[float, float, float, int]:
    model(90)  # loads the kernels
    memory, times, stepping = peak_megabytes(), [], []
    for repeat in range(3):
        begin, stats = perf_counter(), model(size).stats
        times.append(perf_counter() - begin)
        stepping.append(stats.seconds / stats.steps)
        memory = peak_megabytes() - memory if repeat == 0 else memory
    return min(times), 1e3 * min(stepping), memory, stats.steps


CASES = [(heat, 2000), (heat_with_total, 2000), (chain, 100), (chain_by_ho, 100)]


def main() -> None:
    print(
        "| model | size | build and solve, s | per step, ms | memory, MB | steps |\n"
        + "|---" * 6
        + "|"
    )
    for model, size in CASES:
        if model.__name__ in sys.argv or len(sys.argv) == 1:
            with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
                small, large = (
                    pool.submit(measure, model, n).result() for n in (size, 10 * size)
                )
            for n, (total, step, memory, steps) in [(size, small), (10 * size, large)]:
                print(
                    f"| {model.__name__} | {n} | {total:.2f} | {step:.2f} | "
                    f"{memory:.0f} | {steps} |",
                    flush=True,
                )


if __name__ == "__main__":
    main()
