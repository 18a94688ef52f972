"""One pass over a stored matrix that finds what is worst about it."""

import numpy as np

from app.core._native.jit import inlined, jit
from app.core._native.simd import item
from app.core.arrays import Floats, Integers

# Rows of the report; each holds the worst score, then its row and column.
NOT_FINITE, ASYMMETRY, MINOR, UNSHIFTED_MINOR = range(4)


@jit
def inspect_dense(matrix: Floats, root: Floats, unshifted: Floats, report: Floats, sums: Floats) -> None:
    """`root` is √(H_ii + shift) and `unshifted` is √H_ii; `sums` gains each row's |off-diagonal| entries."""
    n = len(matrix)
    for top in range(0, n, 32):
        for left in range(0, top + 1, 32):
            for i in range(top, min(top + 32, n)):
                for j in range(left, min(left + 32, i)):
                    _note(i, j, matrix[i, j], matrix[j, i], root, unshifted, report)
                    sums[i] += abs(matrix[i, j])
                    sums[j] += abs(matrix[j, i])


@jit
def inspect_sparse(
    indptr: Integers,
    indices: Integers,
    data: Floats,
    root: Floats,
    unshifted: Floats,
    report: Floats,
    sums: Floats,
) -> None:
    """The same for CSR with sorted rows. Mirror entries are met in order, so a cursor in each row finds them."""
    cursor, mirrored = indptr[:-1].copy(), _is_mirrored(indptr, indices, data)
    for i in range(len(root)):
        total, plain = 0.0, mirrored
        for at in range(item(indptr, i), item(indptr, i + 1)):
            j, size = item(indices, at), abs(item(data, at))
            total += size if j != i else 0.0
            plain &= (size <= item(unshifted, i) * item(unshifted, j)) | (j >= i)
        sums[i] += total
        for at in range(indptr[i], indptr[i] if plain else indptr[i + 1]):
            j = indices[at]
            if j == i:
                continue
            if mirrored:
                if j < i:
                    _note(i, j, data[at], data[at], root, unshifted, report)
                continue
            while cursor[j] < indptr[j + 1] and indices[cursor[j]] < i:
                cursor[j] += 1
            found = cursor[j] < indptr[j + 1] and indices[cursor[j]] == i
            if j < i or not found:
                _note(i, j, data[at], data[cursor[j]] if found else 0.0, root, unshifted, report)


@inlined
def _is_mirrored(indptr: Integers, indices: Integers, data: Floats) -> bool:
    """Whether 64-bit hashes of the two halves agree. Looking each mirror entry up would miss the cache."""
    bits, balance = data.view(np.uint64), np.uint64(0)
    for i in range(len(indptr) - 1):
        for at in range(indptr[i], indptr[i + 1]):
            j = item(indices, at)
            digest = mix(item(bits, at) + mix(np.uint64(min(i, j) * len(indptr) + max(i, j))))
            balance += digest * np.uint64(np.sign(j - i))
    return bool(balance == 0)


@inlined
def mix(x: np.uint64) -> np.uint64:
    """The finaliser of SplitMix64: every bit of the result depends on every bit of x."""
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))


@inlined
def _note(i: int, j: int, entry: float, mirror: float, root: Floats, unshifted: Floats, report: Floats) -> None:
    size, scale = max(abs(entry), abs(mirror)), root[i] * root[j]
    if not (np.isfinite(entry) and np.isfinite(mirror)):
        _keep(report, NOT_FINITE, 1.0, j if np.isfinite(entry) else i, i if np.isfinite(entry) else j)
        return
    if entry != mirror:
        _keep(report, ASYMMETRY, abs(entry - mirror) / max(size, scale), i, j)
    if size > scale:
        _keep(report, MINOR, size / scale, i, j)
    if size > unshifted[i] * unshifted[j]:
        _keep(report, UNSHIFTED_MINOR, size / (unshifted[i] * unshifted[j]), i, j)


@inlined
def _keep(report: Floats, kind: int, score: float, i: int, j: int) -> None:
    if score > report[kind, 0]:
        report[kind, 0], report[kind, 1], report[kind, 2] = score, i, j
