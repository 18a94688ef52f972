"""H = Σ wₖ·Aₖ, whose pattern is that of all its terms whatever the weights."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse

from app.core._native.graphs import add_entries, drop_cancelled, largest_ratio
from app.core.arrays import EPS, Floats, real_array
from app.core.interface.refusals import out_of_range
from app.core.operators.base import Term
from app.core.operators.screening import symmetric
from app.core.operators.stored import DenseOperator, SparseOperator, StoredOperator, canonical
from app.core.runtime.resources import require_memory
from app.core.storage import Storage, storage_of
from app.errors import InputError


def weighted_sum(given: Sequence[Term], shift: float | Floats) -> StoredOperator:
    """The terms are square, real and of one size. The sum is dense if any of them is."""
    terms = [_checked(k, term) for k, term in enumerate(given)]
    n, dense = terms[0].matrix.shape[0], any(isinstance(A, np.ndarray) for A, _ in terms)
    needed = 24.0 * n**2 if dense else 28.0 * sum(A.nnz for A, _ in terms)
    require_memory(
        needed, "Adding the terms", "Send every term as a sparse matrix, or allow the service more memory."
    )
    total, sizes = _dense_sum(terms) if dense else _sparse_sum(terms)
    if not math.isfinite(sizes.sum()):
        raise out_of_range("The sum of the terms overflowed")
    drop_cancelled((total if dense else total.data).reshape(-1), sizes.reshape(-1), EPS * len(terms))
    H = DenseOperator(total, shift) if dense else SparseOperator(total, shift, Storage(), is_canonical=True)
    scales = np.where(H.diagonal + shift > 0, H.diagonal + shift, np.inf) ** -0.5
    H.terms, H.cancellation = tuple(terms), max(1.0, _largest(total, sizes, scales)) * max(1.0, len(terms) / 4)

    # A term that was stored in float32 spoils the sum only as far as it counts in it.
    storages = [storage_of(A if isinstance(A, np.ndarray) else A.data) for A, _ in terms]
    lost = [
        Term(A, weight * it.error) for (A, weight), it in zip(terms, storages, strict=True) if weight * it.error
    ]
    error = _largest(*(_dense_sum if dense else _sparse_sum)(lost), scales) / H.cancellation if lost else 0.0
    H.storage = Storage(error, any(it.certain for it in storages)) if error > EPS else Storage()
    return H


def _largest(total: Any, sizes: Floats, scales: Floats) -> float:
    """Of the sizes on the pattern of `total`, scaled to a unit diagonal."""
    if sizes.ndim == 2:
        return float(((sizes * scales).max(axis=1) * scales).max())
    return largest_ratio(total.indptr, total.indices, sizes, scales)


def _checked(k: int, term: Term) -> Term:
    A = np.ascontiguousarray(real_array(term.matrix)) if isinstance(term.matrix, np.ndarray) else term.matrix
    try:
        return Term(symmetric(A if isinstance(A, np.ndarray) else canonical(A)), float(term.weight))
    except InputError as error:
        raise InputError(error.code, f"In `terms[{k}]`: {error.detail}") from None


def _dense_sum(terms: list[Term]) -> tuple[Any, Floats]:
    """The sum, and for each entry the sum of its parts' sizes."""
    total, sizes = np.zeros(terms[0].matrix.shape), np.zeros(terms[0].matrix.shape)
    for A, weight in terms:
        part = weight * A if isinstance(A, np.ndarray) else (weight * A).toarray()
        total += part
        sizes += np.abs(part, out=part)
    return total, sizes


def _sparse_sum(terms: list[Term]) -> tuple[Any, Floats]:
    """The same. SciPy's own sum would drop entries that cancel. Often one term's pattern holds the others'."""
    whole = max((A for A, _ in terms), key=lambda A: A.nnz)
    while True:
        onto, sums, sizes = (whole.indptr, whole.indices), np.zeros(whole.nnz), np.zeros(whole.nnz)
        if all(add_entries(A.indptr, A.indices, A.data, weight, onto, sums, sizes) for A, weight in terms):
            return scipy.sparse.csr_array((sums, whole.indices, whole.indptr), whole.shape), sizes
        whole = canonical(sum(A.astype(bool).astype(float) for A, _ in terms))
