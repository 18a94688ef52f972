"""Stored matrices and spatial weights with exact answers."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from tests.calibration.truths import ENTRY_ERROR, Truth, sum_of_logs


class Stored:
    """What is sent for a stored matrix."""

    @property
    def n(self):
        return self.matrix.shape[0]

    @property
    def fields(self):
        return {}

    @property
    def data(self):
        return "matrix", self.matrix


@dataclass
class Spectrum(Stored):
    """A matrix whose entries are exact, and whose eigenvalues are known to a few roundings each."""

    matrix: Any
    eigenvalues: np.ndarray
    shift: float

    def logdet(self, shift):
        return sum_of_logs(self.eigenvalues + shift, ENTRY_ERROR * self.n)

    def fit(self, *, gradient):
        trace = float(np.sum(1 / (self.eigenvalues + self.shift)))
        return self.logdet(self.shift), {"shift": Truth(trace, 2 * ENTRY_ERROR * trace)} if gradient else {}


@dataclass
class Factorised(Stored):
    """Any matrix small enough for dense Cholesky. It is sent in this precision, and the truth is from before."""

    matrix: Any
    shift: float
    precision: type = np.float64

    @property
    def data(self):
        return "matrix", self.matrix.astype(self.precision)

    def logdet(self, shift):
        return self._solve(shift)[0]

    def fit(self, *, gradient):
        truth, trace = self._solve(self.shift)
        norm = min(trace, 1 / self.shift) if self.shift else trace
        return truth, {"shift": Truth(trace, norm * truth.slack)} if gradient else {}

    def _solve(self, shift):
        shifted = self.matrix.toarray() if scipy.sparse.issparse(self.matrix) else self.matrix.copy()
        shifted[np.diag_indices(self.n)] += shift
        root = scipy.linalg.cholesky(shifted.T, lower=True, check_finite=False)
        inverse_root, _ = scipy.linalg.lapack.dtrtri(root, lower=True)
        inverse_diagonal = np.einsum("ij,ij->j", inverse_root, inverse_root)
        truth = sum_of_logs(root.diagonal() ** 2, ENTRY_ERROR * shifted.diagonal() @ inverse_diagonal)
        return truth, float(inverse_diagonal.sum())


@dataclass
class Singular(Stored):
    """Singular before it was rounded, so that no value is right."""

    matrix: Any
    shift: float = 0.0

    def logdet(self, shift):
        return None


@dataclass
class RegularWeights(Stored):
    """Symmetric spatial weights with equal row sums. The eigenvalues are those after any standardising."""

    matrix: Any
    eigenvalues: np.ndarray
    standardise: bool

    @property
    def fields(self):
        return {"row_standardize": self.standardise}

    @property
    def ends(self):
        return 1 / self.eigenvalues.min(), 1 / self.eigenvalues.max()

    def logdet(self, rho):
        values = 1 - rho * self.eigenvalues
        return sum_of_logs(values, 2 * ENTRY_ERROR * abs(rho) * self.eigenvalues.max() * np.sum(1 / values))


@dataclass
class SymmetricWeights(Stored):
    """Symmetric weights, to be standardised by rows, which leaves them similar to a symmetric matrix."""

    matrix: Any

    @property
    def fields(self):
        return {"row_standardize": True}

    @cached_property
    def _similar(self):
        sums = self.matrix.sum(axis=1)
        scaling = scipy.sparse.diags_array(np.where(sums > 0, sums, 1) ** -0.5)
        return scaling @ self.matrix @ scaling

    @property
    def ends(self):
        return 1 / np.linalg.eigvalsh(self._similar.toarray())[0], 1.0

    def logdet(self, rho):
        """By Cholesky: computed eigenvalues are off by tens of roundings, which shows near the ends."""
        return Factorised(-rho * self._similar, 1.0).logdet(1.0)


@dataclass
class DirectedWeights(Stored):
    """Any weights with no empty row, to be standardised by rows."""

    matrix: Any
    ends = (-1.0, 1.0)

    @property
    def fields(self):
        return {"row_standardize": True}

    @cached_property
    def _standardised(self):
        dense = self.matrix.toarray()
        return dense / dense.sum(axis=1, keepdims=True)

    def logdet(self, rho):
        factors = scipy.linalg.lu_factor(np.eye(self.n) - rho * self._standardised)
        inverse, _ = scipy.linalg.lapack.dgetri(*factors)
        return sum_of_logs(np.abs(factors[0].diagonal()), ENTRY_ERROR * np.abs(inverse.diagonal()).sum())
