"""A start that differs from an earlier one only in its numbers, made by one kernel."""

import struct
from collections.abc import Hashable
from itertools import chain
from typing import Any

import numpy as np

from daelit.engine.kernels import inline, kernel
from daelit.engine.records import Floats, Ints, Record
from daelit.engine.stages import Stages, Status, expand, expand_state
from daelit.engine.sweep import Series, set_time, sweep
from daelit.engine.tape import Code
from daelit.hybrid.events import ParameterValues
from daelit.methods.path import Path
from daelit.run.audits import Shaking, shakes, shaking_of
from daelit.run.engines import Pool, SmoothEngine
from daelit.run.options import LEAST_RTOL, Settings
from daelit.run.variants import Families
from daelit.start.nearest import agrees, nearest
from daelit.start.points import store
from daelit.start.systems import InitialData, System


class Rerun(Record):
    """What an engine's last start had in common with all starts of its form."""

    path: Path
    stages: Stages
    data: InitialData
    width: int  # of its tables
    systems: list[System]  # the stages that need a search
    numbers: Floats  # the guesses, and then the fixed values
    guesses: int
    j: Ints  # number p is for derivative k[p] of variable j[p]
    k: Ints
    parameters: Floats
    slots: Ints  # the constant slots[p] is the parameter sources[p]
    sources: Ints
    hoisted: Series
    constants: Code
    shaking: Shaking
    rtol: float
    atol: float
    max_step: float

    def __init__(self, engine: Any, pairs: list[Any], settings: Settings) -> None:
        S, starter = engine.stages, engine.starter
        fixed, _, last, _ = starter.question
        self.path = engine.path
        self.stages = S
        self.data = starter.data
        self.width = starter.data.value.shape[1]
        self.systems = [starter.system(s, s) for s in range(S.first, last + 1)]
        self.numbers = np.zeros(len(pairs))
        self.guesses = len(pairs) - len(fixed)
        self.j, self.k = np.reshape(pairs, (-1, 2)).T
        self.parameters = S.plan.model.parameters.defaults.copy()
        self.slots = S.workspace.slots
        self.sources = S.workspace.numbers
        self.hoisted = S.workspace.hoisted
        self.constants = S.plan.layout.constants
        self.shaking = shaking_of(S)
        self.rtol = settings.rtol
        self.atol = settings.atol
        self.max_step = settings.max_step
        self.settings = settings
        self.method = engine.method
        self.pack = struct.Struct(f"{len(pairs)}d").pack_into


@inline
def reset(R: Rerun) -> None:
    """Forget the last run, and take the tolerances and parameters of this one."""
    path, state, S = R.path, R.path.state, R.stages
    state.rtol, path.max_step = R.rtol, R.max_step
    path.fresh = True
    path.rejected = path.worst = path.halted = 0
    for r in range(len(state.value)):
        state.atol[r], state.noise[r] = R.atol, 0.0
    for j in range(len(S.d)):
        R.data.atol[j], S.floor[j] = R.atol, 0.01 * R.atol
    for p in range(len(R.slots)):
        S.series.constants[R.slots[p]] = R.parameters[R.sources[p]]
    sweep(R.hoisted, R.constants, 0, 0)
    S.factored = False
    S.J.known = 0


@inline
def load_numbers(R: Rerun) -> bool:
    """Put the numbers into the tables. Returns whether they are finite."""
    data, series = R.data, R.stages.series
    for j in range(len(R.stages.d)):
        for k in range(R.width):
            data.value[j, k] = data.fixed[j, k] = series.c[j, k] = 0.0
    for p in range(len(R.numbers)):
        j, k, number = R.j[p], R.k[p], R.numbers[p]
        if not abs(number) < np.inf:
            return False
        if k < R.width:
            data.value[j, k], data.fixed[j, k] = number, p >= R.guesses
            series.c[j, k] = number / series.rising[k, 0]
    return True


@inline
def is_plain_root(Z: System) -> bool:
    """Make the first attempt of Chapter 20. Returns whether that settles the stage."""
    converged = nearest(Z)
    singular = Z.linear or not converged
    if not (converged or agrees(Z)):
        return False
    for u in range(len(Z.x)):
        singular = singular and Z.free[u] == 1
    return not singular


@kernel
def start_again(R: Rerun, t: float, span: float, doubtful: bool) -> bool:
    """Go to the consistent point. Returns False if anything is out of the ordinary."""
    S = R.stages
    if len(R.data.value[0]) != R.width:  # a start of another form has been there
        return False
    reset(R)
    set_time(S.series, t, 1.0)
    if not load_numbers(R):
        return False
    sweep(S.series, S.residuals, -S.residuals.reach, S.first - 1)
    for s in range(len(R.systems)):
        if not is_plain_root(R.systems[s]):
            return False
    if expand_state(S, 0) != Status.OK:
        return False
    for j in range(len(S.d)):
        if not abs(S.series.c[j, S.d[j]]) < np.inf:
            return False
    expand(S, 1, 1)
    store(S.series, R.path.state)
    R.path.h = 0.1 * span if span else 1.0
    return not (doubtful and shakes(R.shaking))


SIMPLE = (dict, type(None))


def form_of(start: Any, options: tuple[Any, ...], library: Any) -> Hashable:
    """All of a run's arguments but its numbers, or None if they are not simple."""
    initial, guess, _ = start
    if type(initial) not in SIMPLE or type(guess) not in SIMPLE:
        return None
    form = (*(initial or ()), None, *(guess or ()), options, library)
    try:
        hash(form)
    except TypeError:
        return None
    return form


MOST_FORMS = 8  # for one engine


class Reruns:
    """Starts the runs of a model whose forms its engines have met."""

    def __init__(self, families: Families) -> None:
        self.families = families
        self.parameters = families.model.parameters
        self.pool: Pool | None = None

    def __reduce__(self) -> Any:
        return Reruns, (self.families,)

    def remember(
        self, form: Any, start: Any, pool: Pool, engine: Any, settings: Settings
    ) -> None:
        """Note the form of a start that has been made, if that was ordinary."""
        main, model = self.families.main, pool.plan.model
        base = main.default.base
        plain = type(engine) is SmoothEngine and pool is main.default.pools.get(())
        if not (form and plain):
            return
        pairs = [
            model.names.select(key) for key in chain(start[1] or (), start[0] or ())
        ]
        beyond = model.bounds or model.sums or base.local or not base.generic
        special = len(engine.stages.floored) or len(engine.escape.dividing)
        warned = engine.starter.silences[1] or settings.rtol == LEAST_RTOL
        coupled = engine.starter.question[3]
        arrays = np.ndim(settings.atol) or any(np.ndim(j) for j, _ in pairs)
        if not (beyond or special or warned or coupled or arrays):
            if len(engine.reruns) >= MOST_FORMS:
                engine.reruns.clear()
            engine.reruns[form] = Rerun(engine, pairs, settings)
            self.pool = pool

    def start(
        self, form: Any, t: float, span: float, start: Any
    ) -> tuple[Pool, Any, Settings] | None:
        """An engine that is ready to step, or None if it takes the general way."""
        if not (form and self.pool):
            return None
        initial, guess, params = start
        values = self.parameters.values(params)
        engine: Any = self.pool.take()
        if R := engine.reruns.get(form):
            R.parameters[:] = values
            doubtful = self.families.reducible or params is not None
            if packed(R, guess or {}, initial or {}) and start_again(
                R, t, span, doubtful
            ):
                engine.state.params = ParameterValues(self.parameters, values)
                engine.take_up(R.method)
                return self.pool, engine, R.settings
        self.pool.idle.append(engine)
        return None


def packed(R: Rerun, guess: Any, initial: Any) -> bool:
    """Copy the user's numbers. Returns False if one of them is none."""
    try:
        R.pack(R.numbers.data, 0, *guess.values(), *initial.values())
    except (struct.error, TypeError, OverflowError):
        return False
    return True
