"""Gives a method native code, where that is the better choice."""

from typing import Any

from daelit.methods.automatic import Automatic
from daelit.methods.ho.lifted import Lifted
from daelit.methods.taylor import TaylorMethod
from daelit.native.explicit import NativeTaylor
from daelit.native.implicit import speed_up_ho
from daelit.native.library import Library

MOST_VARIABLES = 200  # the elimination is written for a full matrix
MOST_ROWS = 5000  # of the table: with more, no expansion stays within MOST_LINES
LEAST_ORDER = 4  # of the Taylor method; lower ones are only for experiments


def speed_up(method: Any, stages: Any, library: Library, corrections: int) -> None:
    """Let a method use the library's code. Some methods and models are left alone."""
    if len(stages.d) > MOST_VARIABLES or len(stages.series.c) > MOST_ROWS:
        return
    kind = type(method)
    if kind is Automatic:
        speed_up(method.taylor, stages, library, corrections)
        method.native = getattr(method.taylor, "native", None)
        method.explicit = method.taylor.step
        method.adapt = lambda ho: speed_up_ho(ho, library)
    elif kind is TaylorMethod and method.order >= LEAST_ORDER:
        method.native = NativeTaylor(method, library, corrections)
        method.step = method.native.step
    elif isinstance(getattr(method, "iteration", None), Lifted):
        speed_up_ho(method, library)
