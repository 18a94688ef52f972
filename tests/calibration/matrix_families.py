"""Families of stored matrices, and of spatial weights."""

import numpy as np
import scipy.sparse
import scipy.spatial

from tests.calibration import graphs
from tests.calibration.draws import between, count, noise, one_of
from tests.calibration.matrix_oracles import (
    DirectedWeights,
    Factorised,
    RegularWeights,
    Singular,
    Spectrum,
    SymmetricWeights,
)
from tests.oracles import random_graph, with_spectrum


def _shifted(rng, graph):
    """With its nodes in a random order, and a shift relative to its largest degree."""
    order = rng.permutation(len(graph.eigenvalues))
    matrix = scipy.sparse.csr_array(graph.laplacian)[order][:, order]
    return Spectrum(matrix, graph.eigenvalues, float(matrix.diagonal().max()) / between(rng, 1e-2, 1e10))


def _expander(rng, n):
    """A regular graph with much fill, and only one small eigenvalue."""
    if rng.random() < 0.5:
        dimension = round(np.log2(n))
        return graphs.hypercube(2.0 ** (rng.integers(-1, 2, dimension) * one_of(rng, 0, 1)))
    return graphs.circulant(n, np.append(1, rng.integers(2, n // 2, count(rng, 4, 9))))


def _box(rng, n):
    return [round(n ** (1 / 3)) + int(k) for k in rng.integers(-3, 4, 3)]


def expander(rng):
    return _shifted(rng, _expander(rng, count(rng, 3500, 10_000)))


def large_graph(rng):
    n = count(rng, 20_000, 200_000)
    return _shifted(rng, _expander(rng, n) if rng.random() < 0.7 else graphs.grid(_box(rng, n), free=False))


def communities(rng):
    """Up to 50 copies of a graph, apart or weakly joined, each bringing one tiny eigenvalue."""
    copies = count(rng, 2, 50)
    joins = graphs.grid([copies]).times(one_of(rng, 0, 1, 1) * 2.0 ** -int(rng.integers(6, 36)))
    return _shifted(rng, graphs.product(joins, _expander(rng, count(rng, 6000, 14_000) // copies)))


def islands(rng):
    """Up to 49 components of 2 to 6 nodes beside a large one."""
    small = [graphs.grid([count(rng, 2, 6)]).times(2.0 ** rng.integers(-2, 3)) for _ in range(count(rng, 1, 49))]
    return _shifted(rng, graphs.union(_expander(rng, count(rng, 4000, 9000)), *small))


def mesh(rng):
    n = count(rng, 2000, 30_000)
    shape = one_of(rng, _box(rng, n), _box(rng, n), [int(np.sqrt(n))] * 2)
    return _shifted(rng, graphs.grid(shape, free=rng.random() < 0.5))


def squared_mesh(rng):
    """Not diagonally dominant."""
    laplacian, eigenvalues = graphs.grid(_box(rng, count(rng, 2000, 10_000)), free=False)
    return _shifted(rng, graphs.Graph(laplacian @ laplacian, eigenvalues**2))


def scaled_mesh(rng):
    """Rows and columns in very different units, and no shift. Powers of two keep the entries exact."""
    laplacian, eigenvalues = graphs.grid(_box(rng, count(rng, 4000, 30_000)), free=False)
    scales = 2.0 ** rng.integers(-10, 14, len(eigenvalues))
    scaling = scipy.sparse.diags_array(scales)
    # These are not its eigenvalues, but have the same product, which is all that a value at shift 0 needs.
    return Spectrum(scipy.sparse.csr_array(scaling @ laplacian @ scaling), eigenvalues * scales**2, 0.0)


def diagonal(rng):
    values = 10 ** rng.uniform(-8, rng.uniform(-4, 8), count(rng, 1000, 200_000))
    return Spectrum(scipy.sparse.diags_array(values, format="csr"), values, noise(rng))


def weighted_graph(rng):
    matrix = random_graph(count(rng, 1500, 2000), count(rng, 6, 24), rng, spread=rng.uniform(0, 2))
    return Factorised(matrix, float(matrix.diagonal().max()) / between(rng, 1e-2, 1e10))


def sparse_gram(rng):
    n = count(rng, 1500, 2000)
    root = scipy.sparse.random_array((n, 3 * n), density=3 / n, rng=rng, data_sampler=rng.standard_normal)
    return Factorised(scipy.sparse.csr_array(root @ root.T), noise(rng, 10))


def _decaying(rng, n, least):
    """Algebraic decay, geometric decay, or a few outliers over a flat floor."""
    index = np.arange(n)
    algebraic = (1.0 + index) ** (np.log(least) / np.log(n))
    outliers = np.where(index < count(rng, 1, 50), 1, least)
    return with_spectrum(one_of(rng, algebraic, least ** (index / n), outliers), rng)


def dense_array(rng):
    return Factorised(_decaying(rng, count(rng, 600, 1000), between(rng, 1e-14, 1e-2)), noise(rng))


def float32_file(rng):
    """From well conditioned to past what float32 can tell."""
    n = count(rng, 50, 700)
    if rng.random() < 0.5:
        return Factorised(_decaying(rng, n, between(rng, 1e-9, 0.1)), one_of(rng, 0.0, noise(rng)), np.float32)
    matrix = random_graph(n, count(rng, 4, 20), rng, spread=rng.uniform(0.1, 2))
    return Factorised(matrix, float(matrix.diagonal().max()) / between(rng, 1, 1e9), np.float32)


def singular_float32(rng):
    """A centred Gram matrix, or a graph's Laplacian."""
    n = count(rng, 20, 400)
    if rng.random() < 0.3:
        return Singular(random_graph(n, count(rng, 12, 20), rng, spread=1.0).astype(np.float32))
    rows = rng.standard_normal((n, count(rng, n, 5 * n)))
    rows -= rows.mean(axis=0)
    return Singular((rows @ rows.T * between(rng, 1e-3, 1e3)).astype(np.float32))


def regular_weights(rng):
    """The links of a regular graph, as they are or standardised."""
    n = count(rng, 2000, 5000)
    side = int(np.sqrt(n))
    torus = graphs.product(*[graphs.circulant(side, np.array([1]))] * 2)
    laplacian, eigenvalues = one_of(rng, torus, _expander(rng, n), _expander(rng, n))
    degree, standardise = laplacian.diagonal()[0], rng.random() < 0.5
    links = scipy.sparse.csr_array(degree * scipy.sparse.eye_array(len(eigenvalues)) - laplacian)
    spectrum = (degree - eigenvalues) / (degree if standardise else 1)
    return RegularWeights(links, spectrum, standardise)


def irregular_weights(rng):
    """A distance band or a weighted graph, standardised by rows. Some units have no neighbours."""
    n = count(rng, 1000, 1600)
    if rng.random() < 0.5:
        links = -random_graph(n, count(rng, 3, 30), rng, spread=rng.uniform(0, 1))
    else:
        tree = scipy.spatial.KDTree(rng.random((n, 3)))
        links = tree.sparse_distance_matrix(tree, rng.uniform(1, 2) * n ** (-1 / 3), output_type="coo_matrix")
    return SymmetricWeights(scipy.sparse.csr_array(links).maximum(0))


def nearest_neighbours(rng):
    n, k = count(rng, 300, 900), count(rng, 1, 12)
    points = rng.random((n, 2))
    _, nearest = scipy.spatial.KDTree(points).query(points, k + 1)
    links = np.ones(n * k), (np.repeat(np.arange(n), k), nearest[:, 1:].ravel())
    return DirectedWeights(scipy.sparse.csr_array(links, (n, n)))
