"""Many runs at once: on threads, processes, and a Dask cluster that loses a worker."""

import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from pytest import approx

from daelit import DAE, Event, IntegrationError, diff, problems

STARTS = [*np.linspace(-2, 0.5, 30), 2]


def check(executor, **options):
    cases = [{"initial": {"x": x}} for x in STARTS]
    *good, pole = DAE(lambda t, x: diff(x) - x * x, "x").solve_many(
        (0, 1), cases, executor=executor, **options
    )
    assert [sol.final["x"] for sol in good] == approx(
        [x / (1 - x) for x in STARTS[:-1]]
    )
    assert isinstance(pole, IntegrationError) and pole.solution(0.25, "x") == approx(4)


@pytest.mark.skipif("config.getoption('--compiled')", reason="lanes round otherwise")
def test_threads_give_the_bits_of_a_single_run():
    problem = problems.get("van_der_pol")
    cases = [
        {"params": {"mu": mu}, "method": method}
        for mu in (1, 30, 1000)
        for method in ("auto", "ho", "bdf")
    ] * 4
    with ThreadPoolExecutor(8) as pool:
        together = problem.dae.solve_many(
            (0, 50), cases, executor=pool, initial=problem.initial
        )
    assert [sol.final for sol in together] == [
        problem.dae.solve((0, 50), problem.initial, **case).final for case in cases
    ]


def test_processes():
    with ProcessPoolExecutor(
        2, mp_context=multiprocessing.get_context("spawn")
    ) as pool:
        check(pool, events=[Event(lambda t, u: t - 0.25)])


def test_a_dask_worker_is_lost_on_the_way(tmp_path):
    distributed, mark = pytest.importorskip("dask.distributed"), tmp_path / "lost"

    def die_once(point):
        if not mark.exists():
            mark.touch()
            os._exit(1)

    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with (
        distributed.LocalCluster(
            **options,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        check(
            client.get_executor(),
            events=[Event(lambda t, u: t - 0.25, action=die_once)],
        )
    assert mark.exists()
