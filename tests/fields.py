"""Precision matrices of Gaussian Markov random fields, as their users build them."""

import numpy as np
from scipy import sparse
from scipy.spatial import Delaunay


def finite_elements(n, rng):
    """C, G and G·C⁻¹·G for linear elements on random points of the unit square, which come in no order."""
    points = rng.random((n, 2))
    triangles = Delaunay(points).simplices
    sides = points[triangles[:, [2, 0, 1]]] - points[triangles[:, [1, 2, 0]]]
    areas = np.abs(sides[:, 0, 0] * sides[:, 1, 1] - sides[:, 0, 1] * sides[:, 1, 0]) / 2
    local = np.einsum("tik,tjk->tij", sides, sides) / (4 * areas[:, None, None])
    G = sparse.csr_array(
        (local.ravel(), (np.repeat(triangles, 3, 1).ravel(), np.tile(triangles, 3).ravel())), (n, n)
    )
    masses = np.bincount(triangles.ravel(), np.repeat(areas / 3, 3), n)
    square = G @ sparse.diags_array(1 / masses) @ G
    return sparse.diags_array(masses, format="csr"), (G + G.T) / 2, (square + square.T) / 2


def matern_terms(n, rng, kappa=20.0):
    """Matrices and weights of κ⁴·C + 2κ²·G + G·C⁻¹·G (Lindgren, Rue and Lindström, 2011)."""
    return list(zip(finite_elements(n, rng), (kappa**4, 2 * kappa**2, 1.0), strict=True))


def in_time(terms, times, correlation=0.8):
    """The field as an autoregression of order 1."""
    beside, diagonal = np.full(times - 1, -correlation), np.r_[1, np.full(times - 2, 1 + correlation**2), 1]
    chain = sparse.diags_array([beside, diagonal, beside], offsets=[-1, 0, 1])
    return [(sparse.kron(chain, matrix, format="csr"), weight) for matrix, weight in terms]


def random_walk(n, order):
    differences = sparse.eye_array(n, format="csr")
    for _ in range(order):
        differences = differences[1:] - differences[:-1]
    return sparse.csr_array(differences.T @ differences)


def summed(terms):
    return sum(weight * matrix for matrix, weight in terms)
