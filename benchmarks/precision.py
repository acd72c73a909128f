"""Work against precision beside the peers: a table at equal digits, and diagrams.

python benchmarks/precision.py [PROBLEM ...]

Each solver runs down a ladder of tolerances until it has the digits. Its time is that
of the first run that has them. Set-up, which is building the model and its first run,
is timed apart.
"""

import math
import sys
from contextlib import suppress
from functools import partial
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
import peers
from matplotlib.figure import Figure
from timing import least_seconds

from daelit import problems
from daelit.problems.problem import correct_digits

STIFF = {
    "CVODES": partial(peers.sundials, name="cvodes"),
    "IDAS": partial(peers.sundials, name="idas"),
    "SciPy Radau": peers.scipy_radau,
    "solve-dae": peers.solve_dae,
}
STIFF_PROBLEMS = ["van_der_pol", "oregonator", "robertson", "hires", "pollution"]
FEW_DIGITS = 4  # many users of stiff solvers ask for no more
CASES: dict[str, tuple[int, dict[str, Any]]] = {
    **dict.fromkeys(STIFF_PROBLEMS, (9, STIFF)),
    **dict.fromkeys(["pendulum", "pleiades"], (10, {"heyoka": peers.heyoka})),
    **dict.fromkeys(["heat", "medical_akzo"], (7, {"banded IDA": peers.banded_ida})),
}
SOLVERS = ["daelit", *STIFF, "heyoka", "banded IDA"]
FIGURE = Path(__file__).resolve().parent.parent / "docs" / "precision.png"


def built(name: str) -> problems.Problem:
    return problems.get(name, **({"cells": 10_000} if name == "heat" else {}))


def ladder(
    build: peers.Builder, ratio: float, reference: Any, digits: int
) -> list[tuple[float, float, peers.Run]]:
    """The digits, the seconds and the run, at each tolerance."""
    rungs, exponent = list[tuple[float, float, peers.Run]](), 1.0
    while exponent <= 15 and not (rungs and rungs[-1][0] >= digits):
        try:
            run = build(10**-exponent, ratio * 10**-exponent)
            reached = correct_digits(run(), reference)
            rungs.append((reached, least_seconds({"": run}, 1, 0.005)[""], run))
        except RuntimeError:  # SUNDIALS gives up at some tolerances
            reached = digits
        exponent += 0.5 if reached > digits - 3.5 or reached < FEW_DIGITS else 1.5
    return rungs


def report(
    name: str, digits: int, ladders: dict[str, Any], setup: dict[str, float]
) -> None:
    """A row for each solver, with the time of its first run that has the digits."""
    runs = {}
    for solver, rungs in ladders.items():
        if enough := [run for reached, _, run in rungs if reached >= digits]:
            runs[solver] = enough[0]
    seconds = least_seconds(runs, rounds=3)
    for solver in setup:
        time = seconds.get(solver, math.nan)
        cells = f"{1e3 * time:.3g} | {time / seconds['daelit']:.3g}"
        cells = cells if solver in runs else "too few digits | "
        row = f"| {name} | {digits} | {solver} | {cells} | {setup[solver]:.2g} |"
        print(row, flush=True)


def compare(name: str, ax: Any) -> None:
    (digits, others), problem = CASES[name], built(name)
    reference, ladders, setup = problem.reference, {}, {}
    if name == "medical_akzo":  # the published values have only seven digits
        tight = problem.solve(rtol=1e-13, atol=1e-15, t_eval=[20]).final
        reference = {key: tight[key] for key in reference}
    ratio = problem.options.get("atol", 1) / problem.options.get("rtol", 1)
    for solver, peer in {
        "daelit": lambda _: peers.daelit(built(name)),
        **others,
    }.items():
        began = perf_counter()
        with suppress(RuntimeError):
            (build := peer(problem))(1e-4, 1e-4 * ratio)()
        setup[solver] = perf_counter() - began
        rungs = ladders[solver] = ladder(build, ratio, reference, digits)
        ax.semilogy(
            *np.transpose([rung[:2] for rung in rungs]),
            "o-",
            ms=3,
            color=f"C{SOLVERS.index(solver)}",
            label=solver,
        )
    for wanted in (FEW_DIGITS, digits) if name in STIFF_PROBLEMS else (digits,):
        report(name, wanted, ladders, setup)
    ax.set(title=name, xlabel="correct digits", ylabel="seconds")


def main(names: list[str] | None = None) -> None:
    for name in ("van_der_pol", "medical_akzo"):  # load all kernels
        problem = built(name)
        for _ in range(2):  # a repeated run has a kernel of its own
            problem.solve(rtol=1e-4, atol=1e-4)
    figure = Figure(figsize=(11, 9), layout="constrained")
    print(
        "| problem | digits | solver | ms | times daelit's | set-up, s |\n"
        + "|---" * 6
        + "|"
    )
    for name, ax in zip(names or CASES, figure.subplots(3, 3).flat):
        compare(name, ax)
    lines = {line.get_label(): line for ax in figure.axes for line in ax.lines}
    figure.legend(handles=lines.values(), loc="outside upper center", ncols=len(lines))
    if not names:
        figure.savefig(FIGURE, dpi=80)


if __name__ == "__main__":
    main(sys.argv[1:])
