"""Runs the members of an ensemble side by side, in the lanes of a vector."""

from collections.abc import Callable, Iterator
from time import perf_counter
from typing import Any

from daelit.engine.kernels import inline, unlocked
from daelit.engine.records import Record
from daelit.engine.stages import Status
from daelit.engine.views import heed_interrupt
from daelit.methods.path import TAYLOR
from daelit.native.explicit import NativeTaylor
from daelit.native.machine import LANES
from daelit.run.driver import Driver, drive, is_full
from daelit.run.loop import PooledRun, next_budget


class Lane(Record):
    """One member's place. An idle lane repeats the attempts of a busy one."""

    native: NativeTaylor  # this field is the first, where the code looks for it
    driver: Driver
    busy: bool
    max_steps: int
    status: int  # of its last step

    def __init__(self) -> None:
        self.number = 0  # of its case
        self.run: Any = None


class Vector(Record):
    """The lanes, and the code that makes an attempt in all of them."""

    lanes: list[Lane]  # and so is this
    attempt: Callable[[], int]


@inline
def advance(lane: Lane, holds: bool) -> bool:
    """Let a member take its step. Returns whether it can go on without Python."""
    D = lane.driver
    lane.native.ready, D.path.in_table = holds, False
    lane.status = drive(D, 1)
    lane.native.ready = False
    ends = lane.status != Status.OK or D.finished or D.steps >= lane.max_steps
    return not (ends or is_full(D) or D.path.method != TAYLOR)


@unlocked
def drive_lanes(V: Vector, rounds: int) -> int:
    """Step all members, until some need Python. Returns a bit for each of those."""
    for _ in range(rounds):
        holds, waiting = V.attempt(), 0
        for k in range(len(V.lanes)):
            if V.lanes[k].busy and not advance(V.lanes[k], (holds >> k) & 1 == 1):
                waiting |= 1 << k
        if waiting:
            return waiting
    return 0


def outcome(function: Callable[..., Any], *arguments: Any) -> Any:
    """A function's result, or the exception that it raises."""
    try:
        return function(*arguments)
    except Exception as error:
        return error


class Convoy:
    """Fills the lanes with the runs that `begin` makes of the cases."""

    def __init__(self, begin: Callable[[Any], Any], cases: dict[int, Any]) -> None:
        self.begin = begin
        self.cases = iter(cases.items())
        self.vector = Vector()
        self.vector.lanes = [Lane() for _ in range(LANES)]
        self.kind: Any = None  # of step, that the code is written for

    def admits(self, run: Any) -> bool:
        """Whether the code suits a run. The first one that can have code decides it."""
        method = isinstance(run, PooledRun) and run.engine.method
        native = getattr(method, "native", None)
        if not native:
            return False
        if self.kind is None and (code := native.learner.for_lanes()):
            self.kind = native.kind
            self.vector.attempt = code.on(self.vector)
        return native.kind == self.kind

    def fill(self, lane: Lane) -> Iterator[tuple[int, Any]]:
        """Give a lane the next run that it admits. Others are finished on the way."""
        for number, case in self.cases:
            heed_interrupt()
            run = outcome(self.begin, case)
            if self.admits(run):
                lane.number, lane.run = number, run
                lane.native, lane.driver = run.engine.method.native, run.engine.driver
                lane.native.t_bound = lane.driver.t_end
                lane.max_steps, lane.busy = run.max_steps, True
                return
            yield number, outcome(run.complete) if isinstance(run, PooledRun) else run
        lane.run, lane.busy = None, False

    def attend(self, lane: Lane) -> Iterator[tuple[int, Any]]:
        """Empty a member's buffers. If it ends, fails or turns stiff, replace it."""
        if not lane.run.goes_on(lane.status):
            yield lane.number, outcome(lane.run.complete, lane.status)
            yield from self.fill(lane)

    def results(self) -> Iterator[tuple[int, Any]]:
        """The number and the result of each case, as they come."""
        lanes, rounds = self.vector.lanes, 100
        for lane in lanes:
            yield from self.fill(lane)
        while len(busy := [lane for lane in lanes if lane.run]) > 1:
            for lane in lanes if len(busy) < LANES else ():
                lane.native = lane.native if lane.run else busy[0].native
            heed_interrupt()
            before = perf_counter()
            waiting = drive_lanes(self.vector, rounds)
            if not waiting:
                rounds = next_budget(rounds, perf_counter() - before)
            for k, lane in enumerate(lanes):
                if waiting >> k & 1:
                    yield from self.attend(lane)
        for lane in busy:
            yield lane.number, outcome(lane.run.complete)
