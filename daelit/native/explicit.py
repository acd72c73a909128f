"""The Taylor method, with its usual step in native code."""

from collections.abc import Callable

from daelit.engine.kernels import kernel
from daelit.engine.lu import Matrix
from daelit.engine.records import Record, bind
from daelit.engine.stages import Status
from daelit.engine.sweep import set_time
from daelit.methods.path import TAYLOR, accept
from daelit.methods.review import compare_ends
from daelit.methods.taylor import TaylorMethod
from daelit.native.assembly import Place
from daelit.native.library import NEVER, Learner, Library, Repertoire, Routine, perform
from daelit.native.machine import LANES, MachineCode
from daelit.native.choice import choose_pivots
from daelit.native.pivots import Pivots
from daelit.native.program import Program
from daelit.native.shadows import Memory
from daelit.native.stages import lasting_entries
from daelit.native.taylor import write_attempt
from daelit.start.points import State
from daelit.start.projection import settle_state


class NativeTaylor(Record):
    """Stands around the Taylor method's step."""

    method: TaylorMethod
    plain: Callable[[float], int]
    repertoire: Repertoire
    t_bound: float
    trial: State  # the end of the attempt, and its length
    h: float
    reads: bool  # the attempt reads the review's quantities itself
    ready: bool  # it has been made in a lane, and its guards hold
    steps: int  # that native code has taken

    def __init__(
        self, method: TaylorMethod, library: Library, corrections: int
    ) -> None:
        Q = method.review.now
        self.method = method
        self.plain = method.step
        self.trial = State(method.path.state.keys)
        self.reads = Q.is_j or len(Q.value) == Q.nodes
        self.corrections = corrections
        self.kind = method.stages.plan, method.order, corrections
        self.learner = TaylorLearner(library, self)
        self.repertoire = self.learner.repertoire
        self.step = bind(native_step, self)


def corrections_for(rtol: float) -> int:
    """How many corrections settle a stage, after a prediction this good."""
    return 1 + (rtol > 1e-9) + (rtol > 1e-5)


@kernel
def native_step(N: NativeTaylor, t_bound: float) -> int:
    """Take the native attempt if it holds, and else an ordinary step."""
    T, trial, path, state = N.method, N.trial, N.method.path, N.method.path.state
    ready, N.ready, N.t_bound = N.ready, False, t_bound
    if path.fresh:
        N.repertoire.current = 0
        return N.plain(t_bound)
    path.in_table = path.in_table and len(N.repertoire.routines) == 0
    if not (ready or perform(N.repertoire)):
        return N.plain(t_bound)
    if not (ready and N.reads):  # a lane has left the table alone
        set_time(T.stages.series, trial.t, T.stages.series.h)
    V = T.review
    if (compare_ends(V, trial.t) if N.reads else V.judge(trial.t, False)) < 1:
        return N.plain(t_bound)
    state.t, path.h = trial.t, N.h
    for r in range(len(state.value)):
        state.value[r], state.slope[r] = trial.value[r], trial.slope[r]
    accept(path, TAYLOR, T.order)
    N.steps += 1
    return Status.OK.value


# For lanes, the argument's first field is a list, whose items have a step as theirs.
IN_LANE = Place(Place(Place(None, 0), 0, by_lane=True), 0)


class TaylorLearner(Learner):
    """Writes the step, for the pivots of J."""

    def __init__(self, library: Library, native: NativeTaylor) -> None:
        super().__init__(library, native.method.stages.plan, "J")
        self.native = native

    def matrix(self) -> Matrix:
        S, path = self.native.method.stages, self.native.method.path
        path.in_table = S.factored = False
        settle_state(S, path.state, path.h)
        return S.J

    def choose(self, A: Matrix) -> Pivots:
        return choose_pivots(A, lasting_entries(self.native.method.stages))

    def code(self, pivots: Pivots, lanes: int) -> MachineCode | None:
        """The attempt. Lanes serve only smooth models, which need no table after it."""
        N = self.native

        def write() -> Program:
            memory = Memory()
            shadow = memory.shadow(N, None if lanes == 1 else IN_LANE)
            write_attempt(shadow, pivots, lanes == 1 or not N.reads)
            return memory

        key = "Taylor", N.method.order, N.corrections, pivots
        return self.library.code(self.plan, key, write, lanes)

    def routine(self, pivots: Pivots) -> Routine | None:
        code = self.code(pivots, 1)
        return Routine(code.on(self.native)) if code else None

    def for_lanes(self) -> MachineCode | None:
        """The attempt for a vector of members, with pivots that suit this one."""
        if not self.own and self.repertoire.patience < NEVER:
            self.learn()
        return self.code(self.own[0], LANES) if self.own else None
