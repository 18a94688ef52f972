"""The mathematics, usable as a library. The names exported here are its whole public surface."""

from app.core.interface.kernel import Kernel
from app.core.interface.options import Options
from app.core.interface.plan import Plan
from app.core.interface.result import Result
from app.core.operators.base import Term
from app.core.operators.kernel import KernelMatrix
from app.core.problems.fit import Fit, fit
from app.core.problems.likelihood import Likelihood, likelihood
from app.core.problems.logdet import logdet
from app.core.problems.spatial import SpatialResult, spatial
from app.core.problems.sweep import sweep

__all__ = [
    "Fit",
    "Kernel",
    "KernelMatrix",
    "Likelihood",
    "Options",
    "Plan",
    "Result",
    "SpatialResult",
    "Term",
    "fit",
    "likelihood",
    "logdet",
    "spatial",
    "sweep",
]
