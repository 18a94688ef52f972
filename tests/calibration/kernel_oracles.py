"""Kernel matrices whose structure gives exact answers. Each has `points`, a `kernel` and a `shift`."""

from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np
import scipy.linalg

from tests.calibration.formulas import entries, log_slopes, parameters
from tests.calibration.truths import ENTRY_ERROR, EPS, Truth, sum_of_logs

#: In lengthscales. Beyond it exp(−r) is under 1e-21.
REACH = 50


class OnPoints:
    """What is sent for a kernel matrix."""

    @property
    def n(self):
        return len(self.points)

    @property
    def fields(self):
        return {"kernel": self.kernel}

    @property
    def data(self):
        return "points", self.points


class BlockDiagonal(OnPoints):
    """A matrix that some unitary map turns into equal blocks, so that dense algebra answers every question.

    A subclass gives the `blocks`, of which the lower triangles are read; `contract`, the traces of such blocks
    with the `log_slopes`; and the map `into` the blocks' basis and `out_of` it.
    """

    entry_error, noise = ENTRY_ERROR, 0.0

    def with_noise(self, draw):
        """A copy with further noise, which `draw` gives for any shape; and each point's variance."""
        other = replace(self)
        other.noise, variances = other._noise_from(draw)
        return other, variances

    def logdet(self, shift):
        return self._value(shift, *self._factors(shift), 0.0)

    def sample(self, rng):
        """A draw from N(0, K)."""
        root, _ = self._own_factors
        return self.out_of(root @ self.into(rng.standard_normal(self.n)))

    def fit(self, y=None, design=None, *, gradient, reml=False):
        """log det K + rᵀ·K⁻¹·r, for REML with log det DᵀK⁻¹D; and its derivatives by name."""
        root, inverse_root = self._own_factors
        white = inverse_root @ self.into(np.zeros(self.n) if y is None else y)
        basis, of_mean, size = white[..., :0], 0.0, np.linalg.norm(white)
        if design is not None:
            columns = np.concatenate([inverse_root @ self.into(column) for column in design.T], axis=2)
            Q, R = np.linalg.qr(columns.reshape(self.n, -1))
            white = white - (Q @ (Q.conj().T @ white.ravel())).reshape(white.shape)
            if reml:
                basis, of_mean = Q.reshape(columns.shape), 2 * float(np.log(np.abs(R.diagonal())).sum())
        solved = _adjoint(inverse_root) @ np.concatenate([white, basis], axis=2)
        quadratic = float(np.sum(np.abs(white) ** 2))
        logdet = self._value(self.shift, root, inverse_root, np.sum(np.abs(solved) ** 2, axis=2))
        slack = logdet.slack + self.entry_error * float(size) * quadratic**0.5
        truth = Truth(logdet.value + quadratic + of_mean, slack)
        if not gradient:
            return truth, {}
        inverse = _in_place("lauum", inverse_root.copy())
        inverse += _adjoint(np.tril(inverse, -1))
        weights = inverse - solved @ _adjoint(solved)
        # A derivative D moves by ‖K⁻¹·D‖ times what the value does, and twice that in the quadratic form. For the
        # shift that norm is ‖K⁻¹‖. In a logarithm it is largest for RBF's lengthscale: 2·log of K's condition.
        norm = min(float(np.linalg.norm(inverse, axis=(1, 2)).max()), 1 / self.shift if self.shift else np.inf)
        steepness = 2 * np.log(np.e + norm * float(self._diagonal.sum(axis=1).max()))
        slopes = {"shift": Truth(_trace(weights), 2 * norm * truth.slack)}
        for (name, value), slope in zip(parameters(self.kernel), self.contract(weights), strict=True):
            slopes[name] = Truth(float(slope), float(2 * steepness * truth.slack)).times(1 / value)
        return truth, slopes

    @cached_property
    def _diagonal(self):
        return np.einsum("bii->bi", self.blocks).real

    @cached_property
    def _own_factors(self):
        return self._factors(self.shift)

    def _factors(self, shift):
        """The Cholesky factors, and their inverses."""
        shifted = self.blocks.copy()
        np.einsum("bii->bi", shifted)[:] += shift + self.noise
        root = _in_place("potrf", shifted)
        return root, _in_place("trtri", root.copy())

    def _value(self, shift, root, inverse_root, extra):
        inverse_diagonal = np.einsum("bij,bij->bj", inverse_root, inverse_root.conj()).real
        sensitivity = np.sum((self._error_scale + shift + self.noise) * (inverse_diagonal + extra))
        return sum_of_logs(np.einsum("bii->bi", root).real ** 2, self.entry_error * sensitivity)

    @property
    def _error_scale(self):
        return self._diagonal


def _in_place(routine, blocks):
    """Apply a LAPACK routine to each lower triangle, which in Fortran's order is an upper one."""
    function = scipy.linalg.get_lapack_funcs(routine, [blocks])
    overwrite = {"overwrite_a" if routine == "potrf" else "overwrite_c": True}
    for block in blocks:
        if function(block.T, **overwrite)[1]:
            raise np.linalg.LinAlgError(f"{routine} failed")
    return blocks


def _adjoint(blocks):
    return blocks.conj().swapaxes(1, 2)


def _trace(blocks):
    return float(np.einsum("bii->", blocks).real)


@dataclass
class Clusters(BlockDiagonal):
    """Equal groups of points, over REACH lengthscales apart. A single group is the plain dense oracle."""

    kernel: dict
    groups: np.ndarray
    shift: float

    @property
    def points(self):
        return self.groups.reshape(-1, self.groups.shape[-1])

    @cached_property
    def blocks(self):
        count, size, _ = self.groups.shape
        blocks = np.zeros((count, size, size))
        for rows, x, z in self._strips():
            blocks[:, rows, : rows.stop] = entries(self.kernel, x, z)
        return blocks

    def contract(self, weights):
        total = 0.0
        for rows, x, z in self._strips():
            strip = weights[:, rows, : rows.stop].copy()
            strip[..., : rows.start] *= 2
            total += np.array([np.vdot(strip, slope) for slope in log_slopes(self.kernel, x, z)])
        return total

    def into(self, vector):
        return vector.reshape(len(self.groups), -1, 1)

    def out_of(self, blocks):
        return blocks.ravel()

    def _noise_from(self, draw):
        noise = draw(self.groups.shape[:2])
        return noise, noise.ravel()

    def _strips(self):
        """The lower triangles, in strips that stay in cache."""
        size = self.groups.shape[1]
        for start in range(0, size, 16):
            rows = slice(start, min(start + 16, size))
            yield rows, self.groups[:, rows, None], self.groups[:, None, : rows.stop]


@dataclass
class Rings(BlockDiagonal):
    """Points turned in equal steps about the origin of their first two columns.

    An isotropic kernel's matrix is then block-circulant, and an FFT over the turns leaves Hermitian blocks.
    """

    kernel: dict
    seeds: np.ndarray
    turns: int
    shift: float

    @cached_property
    def _turned(self):
        phases = np.exp(2j * np.pi * np.arange(self.turns) / self.turns)
        plane = phases[:, None] * (self.seeds[:, 0] + 1j * self.seeds[:, 1])
        turned = np.tile(self.seeds, (self.turns, 1, 1))
        turned[..., 0], turned[..., 1] = plane.real, plane.imag
        return turned

    @property
    def points(self):
        return self._turned.reshape(-1, self.seeds.shape[1])

    @property
    def entry_error(self):
        """The turned points are rounded, so the matrix is only nearly circulant."""
        return ENTRY_ERROR + EPS * np.abs(self.seeds).max() / self.kernel["lengthscale"]

    @property
    def _error_scale(self):
        """The FFT spreads the errors of a row's entries over all blocks."""
        return np.sqrt(np.mean(self._diagonal**2, axis=0))

    @cached_property
    def blocks(self):
        column = [entries(self.kernel, turn[:, None], self.seeds) for turn in self._turned]
        return np.ascontiguousarray(np.fft.fft(column, axis=0))

    def contract(self, weights):
        column = self.turns * np.fft.ifft(weights, axis=0).real
        return sum(
            np.array([np.vdot(part, slope) for slope in log_slopes(self.kernel, turn[:, None], self.seeds)])
            for part, turn in zip(column, self._turned, strict=True)
        )

    def into(self, vector):
        return np.fft.fft(vector.reshape(self.turns, -1, 1), axis=0, norm="ortho")

    def out_of(self, blocks):
        return np.fft.ifft(blocks, axis=0, norm="ortho").real.ravel()

    def _noise_from(self, draw):
        noise = draw(len(self.seeds))
        return noise, np.tile(noise, self.turns)


class Globe(Rings):
    """Rings on the Earth, in km. They are sent as latitude, a column that the kernel ignores, and longitude."""

    @property
    def fields(self):
        return {"kernel": self.kernel | {"columns": [2, 0], "distance": "chordal"}}

    @property
    def data(self):
        x, y, z = self.points.T
        degrees = np.degrees([np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)])
        return "points", np.column_stack([degrees[0], np.arange(self.n), degrees[1]])


@dataclass
class Line(OnPoints):
    """Sorted points on a line under a short-range kernel, whose matrix is banded."""

    kernel: dict
    points: np.ndarray
    shift: float

    @cached_property
    def _bands(self):
        x = self.points
        ends = np.searchsorted(x[:, 0], x[:, 0] + REACH * self.kernel["lengthscale"], side="right")
        bands = np.zeros((np.max(ends - np.arange(self.n)), self.n))
        for k, band in enumerate(bands):
            band[: self.n - k] = entries(self.kernel, x[k:], x[: self.n - k])
        return bands

    def logdet(self, shift):
        diagonal, pivots = self._bands[0, 0] + shift, self._pivots(shift)
        # The trace of the inverse is the slope in the shift.
        step = shift / 10
        trace = np.log(self._pivots(shift + step) / pivots).sum() / step
        return sum_of_logs(pivots, ENTRY_ERROR * diagonal * trace)

    def _pivots(self, shift):
        bands = self._bands.copy(order="F")
        bands[0] += shift
        return scipy.linalg.cholesky_banded(bands, lower=True, overwrite_ab=True, check_finite=False)[0] ** 2


@dataclass
class Lattice(OnPoints):
    """RBF on the product of some axes, which is a Kronecker product."""

    kernel: dict
    axes: list
    shift: float

    @cached_property
    def points(self):
        return np.stack(np.meshgrid(*self.axes), axis=-1).reshape(-1, len(self.axes))

    @cached_property
    def _spectrum(self):
        """Eigenvalues, and their errors: each factor's are off by about eps times its largest."""
        values, errors = self.kernel["variance"], 0.0
        for axis, scale in zip(self.axes, self.kernel["lengthscale"], strict=True):
            factor = entries({"type": "rbf", "lengthscale": scale}, axis[:, None, None], axis[:, None])
            own = np.maximum(np.linalg.eigvalsh(factor), 0)
            errors = np.multiply.outer(errors, own) + np.multiply.outer(values, np.full_like(own, EPS * own[-1]))
            values = np.multiply.outer(values, own)
        return values, errors

    def logdet(self, shift):
        values, errors = self._spectrum
        return sum_of_logs(values + shift, 2 * np.sum(errors / (values + shift)))

    def fit(self, *, gradient):
        """In the factors' eigenvectors, the diagonal of each derivative is a Kronecker product too."""
        truth, values = self.logdet(self.shift), self._spectrum[0]
        inverse, own, moved = 1 / (values + self.shift), [], []
        for axis, scale in zip(self.axes, self.kernel["lengthscale"], strict=True):
            factor, slope = log_slopes({"type": "rbf", "lengthscale": scale}, axis[:, None, None], axis[:, None])
            eigenvalues, vectors = np.linalg.eigh(factor)
            own.append(eigenvalues)
            moved.append(np.sum(vectors * (slope @ vectors), axis=0))
        diagonals = [values]
        for k in range(len(own)):
            diagonals.append(
                reduce(np.multiply.outer, [*own[:k], moved[k], *own[k + 1 :]], self.kernel["variance"])
            )
        slopes, steepness = (
            {"shift": Truth(float(inverse.sum()), truth.slack / self.shift)},
            np.log(np.e + values.max() / self.shift),
        )
        for (name, value), diagonal in zip(parameters(self.kernel), diagonals, strict=True):
            slopes[name] = Truth(float(np.vdot(inverse, diagonal)), float(4 * steepness * truth.slack)).times(
                1 / value
            )
        return truth, slopes


@dataclass
class Features(OnPoints):
    """A linear kernel with no offset, whose eigenvalues are the points' squared singular values, and zeros."""

    kernel: dict
    points: np.ndarray
    shift: float

    def logdet(self, shift):
        roots = scipy.linalg.svdvals(self.points * np.sqrt(self.kernel["variance"]) / self.kernel["lengthscale"])
        values = np.pad(roots**2, (0, self.n - len(roots))) + shift
        return sum_of_logs(values, 2 * ENTRY_ERROR * np.sum(roots[0] * roots / (roots**2 + shift)))
