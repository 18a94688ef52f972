"""Graph Laplacians with their eigenvalues in closed form. Weights are powers of two, so degrees are exact."""

from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from tests.oracles import grid_laplacian


class Graph(NamedTuple):
    laplacian: Any
    eigenvalues: np.ndarray

    def times(self, weight):
        return Graph(self.laplacian * weight, self.eigenvalues * weight)


def grid(shape, *, free=True):
    return Graph(*grid_laplacian(shape, free=free))


def product(*graphs):
    """The Cartesian product."""

    def pair(a, b):
        laplacian = scipy.sparse.kronsum(b.laplacian, a.laplacian, format="csr")
        return Graph(laplacian, np.add.outer(a.eigenvalues, b.eigenvalues).ravel())

    return reduce(pair, graphs)


def union(*graphs):
    laplacians, eigenvalues = zip(*graphs, strict=True)
    return Graph(scipy.sparse.block_diag(laplacians, format="csr"), np.concatenate(eigenvalues))


def hypercube(weights):
    return product(*(grid([2]).times(weight) for weight in weights))


def circulant(n, jumps):
    """Node i is joined to i ± each jump, modulo n."""
    nodes = np.arange(n)
    ends = np.add.outer(jumps, nodes) % n
    links = scipy.sparse.csr_array((np.ones(ends.size), (np.tile(nodes, len(jumps)), ends.ravel())), (n, n))
    # Reduced in integers, so that the small eigenvalues keep their digits.
    phases = np.multiply.outer(jumps, nodes) % n
    eigenvalues = 4 * np.sum(np.sin(np.pi * np.minimum(phases, n - phases) / n) ** 2, axis=0)
    return Graph(2 * len(jumps) * scipy.sparse.eye_array(n, format="csr") - links - links.T, eigenvalues)
