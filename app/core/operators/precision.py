"""A kernel matrix in one float type, and what any way of multiplying by it offers."""

from dataclasses import dataclass
from typing import Literal, Protocol

import numpy as np
from numpy.typing import DTypeLike

from app.core._native import tiles
from app.core.arrays import Floats, aligned_zeros, round_up
from app.core.interface.result import ProductName
from app.core.kernels.expression import differentiated
from app.core.kernels.formula import Formula
from app.core.kernels.parameters import Parameter


@dataclass(frozen=True)
class Precision:
    formula: Formula
    program: tiles.Program
    #: The rows that the program reads.
    features: Floats

    @property
    def dtype(self) -> DTypeLike:
        return self.program.tables.dtype

    @property
    def name(self) -> Literal["float32", "float64"]:
        return "float32" if self.dtype == np.float32 else "float64"

    @property
    def entry_error(self) -> float:
        return self.formula.arithmetic_error(self.dtype) + self.formula.displacement_error(self.dtype)

    def program_for(self, parameter: Parameter | None) -> tiles.Program:
        """That of the derivative in the parameter's logarithm; or, for None, of the kernel."""
        if parameter is None:
            return self.program
        return self.formula.program(self.dtype, differentiated(self.formula.expression, parameter))


class KernelProduct(Protocol):
    name: ProductName
    precision: Precision

    @property
    def seconds(self) -> float:
        """The forecast for a block of BATCH columns."""

    @property
    def skipped(self) -> float:
        """A bound on the Frobenius norm of entries that are left out. A far field's error is not in it."""

    def multiply(self, block: Floats, parameter: Parameter | None = None) -> Floats:
        """With the matrix, or with its derivative as for `Precision.program_for`."""


def padded_features(features: Floats, dtype: DTypeLike) -> Floats:
    """D×n features with the last point repeated, so that a tile may start at any point."""
    n = features.shape[1]
    # The odd 16 keep the rows from all falling on the same cache sets.
    padded = aligned_zeros(len(features), round_up(n, tiles.TILE) + tiles.TILE + 16, dtype)
    padded[:, :n], padded[:, n:] = features, features[:, -1:]
    return padded
