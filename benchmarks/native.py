"""Compiled models beside ordinary ones, and beside heyoka, at equal correct digits.

python benchmarks/native.py
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from statistics import geometric_mean
from time import perf_counter
from typing import Any

import heyoka as hy
import numpy as np
import peers
from precision import STIFF_PROBLEMS, ladder
from timing import least_seconds

from daelit import problems
from daelit.native.machine import LANES
from daelit.problems import Problem

MEMBERS = 128
GRAVITIES = np.linspace(9, 10, MEMBERS)


def row(work: str, ours: float, peer: str, theirs: float) -> None:
    cells = f"{1e3 * ours:.3g} | {peer} | {1e3 * theirs:.3g} | {theirs / ours:.2f}"
    print(f"| {work} | {cells} |", flush=True)


def at_digits(problem: Problem, digits: int, **builders: peers.Builder) -> list[float]:
    """Each solver's seconds, at the loosest tolerance that gives the digits."""
    ratio = problem.options.get("atol", 1) / problem.options.get("rtol", 1)
    runs = {}
    for name, build in builders.items():
        reached, _, runs[name] = ladder(build, ratio, problem.reference, digits)[-1]
        assert reached >= digits, name
    return list(least_seconds(runs, rounds=15).values())


def stiff() -> None:
    """The five stiff problems. A model is compiled once, for both counts of digits."""
    gains: dict[int, list[float]] = {4: [], 9: []}
    for name in STIFF_PROBLEMS:
        problem = problems.get(name)
        builders = {"native": peers.compiled_daelit(problem)}
        builders["plain"] = peers.daelit(problem)
        for digits in gains:
            ours, theirs = at_digits(problem, digits, **builders)
            row(f"{name}, {digits} digits", ours, "uncompiled", theirs)
            gains[digits].append(theirs / ours)
    for digits, own in gains.items():
        mean = geometric_mean(own)
        print(
            f"| their geometric mean, {digits} digits | | uncompiled | | {mean:.2f} |"
        )


def smooth() -> None:
    """The two problems that are not stiff, beside heyoka's unrolled code."""
    for name in ("pendulum", "pleiades"):
        problem = problems.get(name)
        ours, plain, theirs = at_digits(
            problem,
            10,
            native=peers.compiled_daelit(problem),
            plain=peers.daelit(problem),
            heyoka=peers.heyoka(problem),
        )
        row(f"{name}, 10 digits", ours, "uncompiled", plain)
        row(f"{name}, 10 digits", ours, "heyoka", theirs)


def heyoka_batches(problem: Problem, tolerance: float) -> Callable[[], np.ndarray]:
    """All members in batches of the processor's width. A run returns their last x."""
    system, start, _ = peers.pendulum_ode(problem, hy.par[0])
    width = hy.recommended_simd_size()
    starts = np.tile(start[:, None], width)
    batch = hy.taylor_adaptive_batch(system, starts, tol=tolerance)

    def run() -> np.ndarray:
        ends = []
        for gravities in GRAVITIES.reshape(-1, width):
            batch.set_time(0.0)
            batch.state[:] = starts
            batch.pars[0] = gravities
            batch.propagate_until(float(problem.t_span[1]))
            ends.append(batch.state[0].copy())
        return np.concatenate(ends)

    return run


def ensemble() -> None:
    """Pendula with different g on one thread, each solver with 9 digits in all."""
    problem, one = problems.get("pendulum"), ThreadPoolExecutor(1)
    cases = [{"params": {"g": g}} for g in GRAVITIES]
    given = dict(initial=problem.initial, guess=problem.guess, t_eval=[100])

    def many(dae: Any, tolerance: float) -> Callable[[], np.ndarray]:
        options = given | dict(rtol=tolerance, atol=tolerance, executor=one)
        return lambda: np.array(
            [sol.final["x"] for sol in dae.solve_many((0, 100), cases, **options)]
        )

    fast, exact = problem.dae.compile(), many(problem.dae, 1e-14)()
    builders = {
        "native": lambda tolerance: many(fast, tolerance),
        "plain": lambda tolerance: many(problem.dae, tolerance),
        "heyoka": lambda tolerance: heyoka_batches(problem, tolerance),
    }
    runs = {}
    for name, build in builders.items():
        rungs = map(build, 10 ** -np.arange(8, 15, 0.5))
        runs[name] = next(run for run in rungs if abs(run() - exact).max() < 1e-8)
    ours, plain, theirs = least_seconds(runs, rounds=10).values()
    work = f"{MEMBERS} pendula in {LANES} lanes, 9 digits"
    row(work, ours, "uncompiled", plain)
    row(work, ours, "heyoka's batch mode", theirs)


def compilation() -> None:
    """The first run of a new model, beside heyoka's construction without its cache."""
    for name in ("pendulum", "pleiades"):
        problem = problems.get(name)
        run = peers.compiled_daelit(problem)(1e-10, 1e-10)
        build = peers.heyoka(problem)
        hy.llvm_state.clear_memcache()
        getattr(hy.llvm_state, "set_diskcache_enabled", bool)(False)
        times = [perf_counter()]
        for work in (run, lambda build=build: build(1e-11, 0)):
            work()
            times.append(perf_counter())
        row(f"compiling {name}", times[1] - times[0], "heyoka", times[2] - times[1])


def main() -> None:
    print("| work | ms | peer | its ms | times as fast |\n" + "|---" * 5 + "|")
    for measure in (stiff, smooth, ensemble, compilation):
        measure()


if __name__ == "__main__":
    main()
