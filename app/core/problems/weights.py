"""Spatial weights: standardised, and made symmetric where a diagonal similarity can do it."""

from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components

from app.core.arrays import real_array
from app.core.interface.refusals import out_of_range
from app.core.interface.result import Notice
from app.core.operators.stored import canonical
from app.errors import InputError

# Weights written to six or seven digits pass. The determinant is even in the mismatch, so only its square counts.
_MISMATCH = 1e-5


def cleaned(weights: Any, *, drop_diagonal: bool, binary: bool) -> Any:
    W = canonical(real_array(weights) if isinstance(weights, np.ndarray) else weights)
    if not np.isfinite(W.data).all():
        raise InputError("not_finite", "A weight is not finite. Send finite numbers only.")
    W = canonical(W - scipy.sparse.diags_array(W.diagonal())) if drop_diagonal else W
    W = canonical(W != 0) if binary else W
    if not float(abs(W).sum()) < 1e150:
        raise out_of_range("The weights are very large")
    return W


def one_way_notices(W: Any) -> tuple[Notice, ...]:
    """Edge lists often have each link once. With no cycle at all, W is triangular in some order, and is refused."""
    links = canonical(W - scipy.sparse.diags_array(W.diagonal())) if W.diagonal().any() else W
    if not links.nnz or links.multiply(links.T).nnz:
        return ()
    remedy = "If each link is listed once and holds both ways, send `triangle` to mirror them."
    if links is W and connected_components(W, connection="strong")[0] == W.shape[0]:
        message = (
            "The weights are strictly triangular, in some order of the units, so the result is 0 for every `rho`."
        )
        raise InputError("triangular_weights", f"{message} {remedy}")
    return (Notice("links_one_way", f"No two units are each other's neighbours. {remedy}"),)


def standardised(W: Any) -> Any:
    """Each row divided by its sum. That of an island stays empty."""
    if W.nnz and W.data.min() < 0:
        row = int(np.searchsorted(W.indptr, W.data.argmin(), side="right"))
        raise InputError(
            "negative_weight",
            f"Row {row} (counting from 1) has the weight {W.data.min():.6g}, so it cannot be standardised. "
            "Send weights of at least 0, or leave out `row_standardize`.",
        )
    return scipy.sparse.csr_array(
        (W.data / np.repeat(W.sum(axis=1), np.diff(W.indptr)), W.indices, W.indptr), W.shape
    )


def symmetrised(W: Any) -> tuple[Any, float] | None:
    """D^(1/2)·W·D^(−1/2) for a positive diagonal D that makes it symmetric, and how far from that W is.

    Such a D exists for row-standardised symmetric weights, where it holds the row sums that were divided out.
    """
    T = W.T.tocsr()
    same_pattern = np.array_equal(W.indptr, T.indptr) and np.array_equal(W.indices, T.indices)
    if not (same_pattern and np.array_equal(W.data > 0, T.data > 0)):
        return None
    if np.array_equal(W.data, T.data):
        return W, 0.0
    # d_i·W_ij = d_j·W_ji fixes log d along a spanning forest, and every other pair must then agree.
    ratios = scipy.sparse.csr_array((np.log(np.abs(W.data)) - np.log(np.abs(T.data)), W.indices, W.indptr), W.shape)
    above = _forest(W)
    levels = ratios[above, np.arange(len(above))]
    while not np.array_equal(above, higher := above[above]):
        levels, above = levels + levels[above], higher
    mismatch = float(np.abs(levels[W.indices] - np.repeat(levels, np.diff(W.indptr)) - ratios.data).max())
    if not mismatch <= _MISMATCH:
        return None
    means = np.sign(W.data) * np.sqrt(np.abs(W.data)) * np.sqrt(np.abs(T.data))
    return scipy.sparse.csr_array((means, W.indices, W.indptr), W.shape), mismatch


def _forest(W: Any) -> Any:
    """Each unit's parent in a breadth-first search; a root is its own."""
    n = W.shape[0]
    roots = np.unique(connected_components(W, directed=False)[1], return_index=True)[1]
    # One more node, joined to a root of each component, lets a single search reach them all.
    indices, indptr = np.append(W.indices, roots), np.append(W.indptr, W.nnz + len(roots))
    joined = scipy.sparse.csr_array((np.ones(len(indices)), indices, indptr), (n + 1, n + 1))
    above = breadth_first_order(joined, n)[1][:n]
    above[roots] = roots
    return above
