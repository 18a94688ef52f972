"""Matrices with answers that owe nothing to the code under test."""

import json
from pathlib import Path

import numpy as np
import scipy.sparse
from sklearn.gaussian_process import kernels
from sklearn.metrics import pairwise

from app.core import Kernel

PUBLIC_DATA = Path(__file__).parents[2] / "shared" / "data"


def as_kernel(spec):
    """The library's Kernel for a kernel as the API spells it."""
    parts = {"kernels": [as_kernel(part) for part in spec["kernels"]]} if "kernels" in spec else {}
    return Kernel(**spec | parts)


def kernel_matrix(spec, points):
    """The dense matrix for a kernel as the API spells it, by scikit-learn's formulas."""
    kind, variance = spec["type"], spec.get("variance", 1.0)
    if kind in ("sum", "product"):
        inherited = {name: spec[name] for name in ("columns", "distance") if name in spec}
        parts = [kernel_matrix(inherited | part, points) for part in spec["kernels"]]
        return variance * (np.sum if kind == "sum" else np.prod)(parts, axis=0)
    points = np.asarray(points, float).reshape(len(points), -1)
    points, scale = points[:, spec.get("columns", slice(None))], np.asarray(spec.get("lengthscale", 1.0), float)
    if spec.get("distance") == "chordal":
        return variance * _on_the_earth(spec, points, np.broadcast_to(scale, points.shape[1] - 1))
    if kind == "periodic":
        groups = zip(np.split(points, scale.size, axis=1), scale.ravel(), strict=True)
        return variance * np.prod([kernels.ExpSineSquared(s, spec.get("period", 1.0))(x) for x, s in groups], 0)
    formula = {
        "rbf": kernels.RBF(),
        "matern": kernels.Matern(nu=spec.get("nu", 1.5)),
        "rational_quadratic": kernels.RationalQuadratic(alpha=spec.get("alpha", 1.0)),
        "linear": lambda x: pairwise.linear_kernel(x) + spec.get("offset", 0.0),
        "polynomial": lambda x: pairwise.polynomial_kernel(
            x, degree=spec.get("degree", 3), gamma=1, coef0=spec.get("offset", 1.0)
        ),
    }[kind]
    matrix = formula(points / scale)
    if kind == "matern":
        # For general ν scikit-learn nudges distance 0 to eps, which shows when ν is small.
        matrix[(points[:, None] == points).all(axis=2)] = 1
    return variance * matrix


def _on_the_earth(spec, points, scales):
    """Chords from great circles, and the kernel as a function of distance alone."""
    chords = 2 * 6371 * np.sin(pairwise.haversine_distances(np.radians(points[:, 1::-1])) / 2)
    squares = (chords / scales[0]) ** 2 + np.square((points[:, None, 2:] - points[:, 2:]) / scales[1:]).sum(axis=2)
    profile = kernels.RBF() if spec["type"] == "rbf" else kernels.Matern(nu=spec.get("nu", 1.5))
    return profile(np.sqrt(squares).reshape(-1, 1), [[0.0]]).reshape(squares.shape)


def dense_logdet(matrix, shift):
    matrix = matrix.toarray() if scipy.sparse.issparse(matrix) else np.asarray(matrix, float)
    return 2 * float(np.log(np.linalg.cholesky(matrix + shift * np.eye(len(matrix))).diagonal()).sum())


def with_spectrum(eigenvalues, rng):
    basis, _ = np.linalg.qr(rng.standard_normal((len(eigenvalues),) * 2))
    matrix = (basis * eigenvalues) @ basis.T
    return (matrix + matrix.T) / 2


def rbf_grid(side, lengthscale, shift, rng):
    """A rotated, shuffled square grid of spacing 1, and its log-determinant: RBF on it is a Kronecker product."""
    axis = np.arange(float(side))
    line = np.maximum(np.linalg.eigvalsh(kernel_matrix({"type": "rbf", "lengthscale": lengthscale}, axis)), 0)
    rotation, _ = np.linalg.qr(rng.standard_normal((2, 2)))
    points = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2) @ rotation
    return rng.permutation(points), float(np.log(np.outer(line, line) + shift).sum())


def grid_laplacian(shape, *, free=False):
    """The Laplacian of a grid with fixed or free edges, and its eigenvalues in closed form."""
    matrix, eigenvalues = scipy.sparse.csr_array((1, 1)), np.zeros(1)
    for side in shape:
        diagonal = np.full(side, 2.0)
        diagonal[[0, -1]] -= free
        line = scipy.sparse.diags_array([-np.ones(side - 1), diagonal, -np.ones(side - 1)], offsets=[-1, 0, 1])
        angles = np.arange(side) / side if free else np.arange(1, side + 1) / (side + 1)
        matrix = scipy.sparse.kronsum(matrix, line, format="csr")
        eigenvalues = np.add.outer(eigenvalues, 4 * np.sin(np.pi * angles / 2) ** 2).ravel()
    return matrix, eigenvalues


def random_graph(n, degree, rng, *, spread=0.0):
    """A weighted graph's Laplacian; weights range over 10**±spread."""
    rows, columns = rng.integers(n, size=(2, n * degree // 2))
    weights = scipy.sparse.coo_array((10 ** rng.uniform(-spread, spread, len(rows)), (rows, columns)), (n, n))
    return scipy.sparse.csr_array(scipy.sparse.csgraph.laplacian(weights + weights.T))


def synthetic_spectra():
    """Eigenvalues of A for the two examples of the paper that involve no random points."""
    index = np.arange(1.0, 4001)
    return {"alg": index**-2 / 1e-2, "geom": np.exp(-0.1 * index) / 1e-4}


def public_cases(folder, kind):
    return json.loads((Path(folder) / "cases.json").read_text())[kind]


def public_points(folder, case):
    return np.loadtxt(
        Path(folder) / case["file"],
        delimiter=",",
        skiprows=int(case["header"]),
        usecols=case["columns"],
        max_rows=case["n"],
        ndmin=2,
        encoding="utf-8-sig",
    )


def as_coo(matrix):
    """The `matrix` field of a JSON request."""
    coo = scipy.sparse.coo_array(matrix)
    entries = {"row": coo.row.tolist(), "col": coo.col.tolist(), "data": coo.data.tolist()}
    return {"format": "coo", "n": coo.shape[0], **entries}


def covers(result, truth, slack=0.0):
    """`slack` is for a truth that is itself rounded."""
    low, high = result["interval"]
    return low - slack <= truth <= high + slack


def dense_fit(spec, points, shift, y=None):
    """log det K + yᵀ·K⁻¹·y, and its derivatives in the API's order."""
    matrix = kernel_matrix(spec, points)
    inverse = np.linalg.inv(matrix + shift * np.eye(len(matrix)))
    a = np.zeros(len(matrix)) if y is None else inverse @ y
    total = dense_logdet(matrix, shift) + (0 if y is None else a @ y)
    return total, contracted(spec, points, inverse - np.outer(a, a))


def contracted(spec, points, weights):
    """trace(weights·∂K) in the API's order, by differences of scikit-learn's matrices."""

    def slope(holder, key):
        value, ends = holder[key], []
        for factor in (1 + 1e-5, 1 - 1e-5):
            holder[key] = value * factor
            ends.append(kernel_matrix(spec, points))
        holder[key] = value
        return np.vdot(weights, ends[0] - ends[1]) / (2e-5 * value)

    def walk(term):
        yield term
        for part in term.get("kernels", ()):
            yield from walk(part)

    terms = list(walk(spec := json.loads(json.dumps(spec))))
    for term in terms:
        term.setdefault("variance", 1.0)
    scales = [
        term.update(lengthscale=list(np.ravel(term.get("lengthscale", 1.0)))) or term["lengthscale"]
        for term in terms
        if "kernels" not in term
    ]
    slopes = [weights.trace(), slope(spec, "variance")]
    slopes += [slope(values, k) for values in scales for k in range(len(values))]
    return np.array(slopes + [slope(term, "variance") for term in terms[1:]])


def derivatives(result):
    """A result's derivatives in the order of `dense_fit`, and their standard errors."""
    gradient = result["gradient"]
    parts = [gradient["shift"], gradient["variance"], *gradient["lengthscale"], *gradient["term_variance"]]
    return np.array([[part["value"], part["std_error"]] for part in parts if part]).T
