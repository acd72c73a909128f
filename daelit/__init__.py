"""Differential-algebraic equations of any index, solved as they are written."""

from daelit.errors import relying_on_numba as _relying_on_numba

with _relying_on_numba():  # these are the modules that use numba's internals
    from daelit.engine import kernels as _kernels, records as _records  # noqa: F401

from daelit import problems
from daelit.companions.projective import solve_projective
from daelit.interface.residual import solve_dae
from daelit.companions.tractability import tractability_index
from daelit.errors import DAEError, InitializationError, IntegrationError, ModelError
from daelit.start.points import Point
from daelit.reference.formula import ho_coefficients
from daelit.reference.nordsieck import hermite_nordsieck
from daelit.model.switches import where
from daelit.model.symbols import diff
from daelit.model.tables import interpolate
from daelit.interface.coefficients import taylor_coefficients, taylor_gradients
from daelit.interface.dae import DAE
from daelit.hybrid.events import Event
from daelit.run.options import BDF, HermiteObreschkoff, Taylor
from daelit.run.solution import Solution
from daelit.structure.offsets import offsets
from daelit.structure.tableau import Structure

__all__ = [
    "BDF",
    "DAE",
    "DAEError",
    "Event",
    "HermiteObreschkoff",
    "InitializationError",
    "IntegrationError",
    "ModelError",
    "Point",
    "Solution",
    "Structure",
    "Taylor",
    "diff",
    "hermite_nordsieck",
    "ho_coefficients",
    "interpolate",
    "offsets",
    "problems",
    "solve_dae",
    "solve_projective",
    "taylor_coefficients",
    "taylor_gradients",
    "tractability_index",
    "where",
]
