"""Checked entries as a CSR matrix, on all threads. SciPy's conversion takes as long as parsing their text does."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from app.core._native import bands
from app.core.runtime.parallel import for_each, spans

# A band fits the cache, unless there would then be too many for it to hold the end of each.
_BAND_ENTRIES, _MOST_BANDS = 2**15, 512
_TASK_ENTRIES = 2**20


def compress(
    n: int, rows: NDArray[Any], columns: NDArray[Any], values: NDArray[np.float64], *, mirror: bool
) -> sparse.csr_array:
    """Repeats are summed. With `mirror`, each entry off the diagonal also stands for its mirror image.

    Indices must be from 0 to n − 1, since nothing here checks them.
    """
    rows, columns, values = (np.require(part, requirements=("C", "A", "W")) for part in (rows, columns, values))
    # A row's place in its band is kept in 16 bits.
    bits = min(16, (n // min(_MOST_BANDS, 1 + len(values) // _BAND_ENTRIES)).bit_length())
    by_band, tasks = spans(n, 2**bits), list(enumerate(spans(len(values), _TASK_ENTRIES)))
    counts = np.zeros((len(tasks), len(by_band)), np.int64)
    for_each(lambda task: bands.count(rows[task[1]], columns[task[1]], mirror, bits, counts[task[0]]), tasks)

    starts = np.append(0, counts.sum(axis=0).cumsum())
    cursors, size = starts[:-1] + counts.cumsum(axis=0) - counts, int(starts[-1])
    out = places, indices, data = np.empty(size, np.uint16), np.empty(size, rows.dtype), np.empty(size)
    indptr = np.zeros(n + 1, rows.dtype if size < 2**31 else np.int64)

    def deal(task: tuple[int, slice]) -> None:
        k, part = task
        bands.deal(rows[part], columns[part], values[part], mirror, bits, cursors[k], out)

    def sort(band: int) -> None:
        part = slice(starts[band], starts[band + 1])
        bands.sort(places[part], indices[part], data[part], indptr[1:][by_band[band]])

    for_each(deal, tasks)
    for_each(sort, range(len(by_band)))
    matrix = sparse.csr_array((data, indices, np.cumsum(indptr, out=indptr)), shape=(n, n))
    matrix.sum_duplicates()
    return matrix
