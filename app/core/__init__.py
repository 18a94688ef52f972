"""The mathematics, usable as a library. The names exported here are its whole public surface."""

from app.core.compute import logdet
from app.core.kernel import Kernel
from app.core.operators.kernel import KernelMatrix
from app.core.options import Options
from app.core.result import Result

__all__ = ["Kernel", "KernelMatrix", "Options", "Result", "logdet"]
