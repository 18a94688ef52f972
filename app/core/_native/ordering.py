"""Points put in the order of a k-d tree, so that neighbours in memory are neighbours in space."""

import numpy as np

from app.core._native.jit import jit
from app.core.arrays import Floats, Integers


@jit
def spatial_order(points: Floats, leaf: int) -> Integers:
    """A permutation of the n×d points in which every aligned run of leaf·2**k is a cell of the tree."""
    n, dimension = points.shape
    order = np.arange(n)
    keys = np.empty(n)
    low, high = np.empty(dimension), np.empty(dimension)
    half = leaf
    while 2 * half < n:
        half *= 2
    while half >= leaf:
        for start in range(0, n - half, 2 * half):
            stop = min(n, start + 2 * half)
            for axis in range(dimension):
                low[axis], high[axis] = np.inf, -np.inf
            for at in range(start, stop, 1 + (stop - start) // 256):
                for axis in range(dimension):
                    value = points[order[at], axis]
                    low[axis], high[axis] = min(low[axis], value), max(high[axis], value)
            widest = 0
            for axis in range(dimension):
                if high[axis] - low[axis] > high[widest] - low[widest]:
                    widest = axis
            for at in range(start, stop):
                keys[at] = points[order[at], widest]
            select(keys, order, start, stop, start + half)
        half //= 2
    return order


@jit
def select(keys: Floats, labels: Integers, start: int, stop: int, middle: int) -> None:
    """Quickselect: permute both arrays from start to stop so that no key before `middle` exceeds one after."""
    last = stop - 1
    state = 1
    while start < last:
        # A scrambled pivot position keeps sorted and periodic input from taking quadratic time.
        state = state * 48271 % 2147483647
        pivot = keys[start + state % (last - start + 1)]
        i, j = start, last
        while i <= j:
            while keys[i] < pivot:
                i += 1
            while keys[j] > pivot:
                j -= 1
            if i <= j:
                keys[i], keys[j] = keys[j], keys[i]
                labels[i], labels[j] = labels[j], labels[i]
                i, j = i + 1, j - 1
        if middle <= j:
            last = j
        elif middle >= i:
            start = i
        else:
            return
