"""The approximate minimum degree ordering of Amestoy, Davis and Duff (1996).

A node of the quotient graph is a variable, until it is eliminated and becomes an element: the clique of the
variables that it touched. A variable lists its elements and then the variables beside it; an element its variables.
Variables with the same lists are merged, and the one that remains has their number as its weight.
"""

from typing import Any

import numpy as np

from app.core._native.jit import inlined, jit
from app.core._native.simd import item
from app.core.arrays import Integers

# `weight` is 0 once merged, and negative while in the new element. An element's `degree` is its variables' weight,
# and its `mark` is 0 once another has absorbed it. `next` and `previous` chain the variables of one degree or hash.
_NODE = np.dtype(
    [(name, np.int64) for name in ("start", "mark")]
    + [(name, np.int32) for name in ("length", "elements", "weight", "degree", "next", "previous")]
)


@jit
def elimination_steps(indptr: Integers, indices: Integers) -> Integers:
    """For each node of a symmetric graph without loops, the step at which it is eliminated."""
    n, free = len(indptr) - 1, len(indices)
    nodes, lists = np.empty(n, _NODE), np.empty(free + free // 3 + 2 * n, np.int32)
    by_degree, by_hash, leader = np.full(n + 1, -1, np.int32), np.full(n, -1, np.int32), np.full(n, -1, np.int32)
    steps = np.full(n, -1, np.int32)
    for at in range(free):
        lists[at] = indices[at]
    for i in range(n):
        node = nodes[i]
        node.start, node.length, node.elements, node.weight, node.mark = (
            indptr[i],
            indptr[i + 1] - indptr[i],
            0,
            1,
            1,
        )
        _link(nodes, by_degree, i, node.length)
    left, least, step, stamp = n, 0, 0, 2
    while left:
        while by_degree[least] < 0:
            least += 1
        p = by_degree[least]
        pivot = nodes[p]
        _unlink(nodes, by_degree, pivot)
        if free + least > len(lists):
            free = _compact(nodes, lists)
        left, steps[p], step = left - pivot.weight, step, step + 1
        free = _form_element(nodes, lists, by_degree, pivot, free)
        _measure_outside(nodes, lists, pivot, stamp)
        left -= _prune(nodes, lists, by_hash, leader, p, stamp)
        stamp = _merge_alike(nodes, lists, by_hash, leader, pivot, stamp + n + 1)
        kept = pivot.start
        for at in range(pivot.start, pivot.start + pivot.length):
            i = item(lists, at)
            node = nodes[np.uintp(i)]
            if node.weight:
                node.weight = -node.weight
                _link(nodes, by_degree, i, min(node.degree + pivot.degree, left) - node.weight)
                lists[kept], kept, least = i, kept + 1, min(least, node.degree)
        pivot.length = kept - pivot.start
    for i in range(n):
        root = i
        while steps[root] < 0:
            root = leader[root]
        while steps[i] < 0:
            steps[i], i = steps[root], leader[i]
    return steps


@inlined
def _link(nodes: Any, by_degree: Integers, i: int, degree: int) -> None:
    node = nodes[np.uintp(i)]
    node.degree, node.next, node.previous = degree, item(by_degree, degree), -1
    if node.next >= 0:
        nodes[node.next].previous = i
    by_degree[degree] = i


@inlined
def _unlink(nodes: Any, by_degree: Integers, node: Any) -> None:
    if node.next >= 0:
        nodes[node.next].previous = node.previous
    if node.previous >= 0:
        nodes[node.previous].next = node.next
    else:
        by_degree[node.degree] = node.next


@jit
def _compact(nodes: Any, lists: Integers) -> int:
    """Close the gaps between the lists. Together they never outgrow the graph."""
    packed, free = np.empty_like(lists), 0
    for node in nodes:
        for offset in range(node.length):
            packed[free + offset] = lists[node.start + offset]
        node.start, free = free, free + node.length
    for at in range(free):
        lists[at] = packed[at]
    return free


@inlined
def _form_element(nodes: Any, lists: Integers, by_degree: Integers, pivot: Any, free: int) -> int:
    """The union of the pivot's variables and those of its elements, which it absorbs."""
    start = end = free if pivot.elements else pivot.start
    pivot.weight = pivot.degree = 0
    for k in range(pivot.elements + 1):
        first, stop = pivot.start + pivot.elements, pivot.start + pivot.length
        if k < pivot.elements:
            element = nodes[np.uintp(item(lists, pivot.start + k))]
            first, stop, element.length, element.mark = element.start, element.start + element.length, 0, 0
        for at in range(first, stop):
            i = item(lists, at)
            node = nodes[np.uintp(i)]
            if node.weight > 0:
                pivot.degree, node.weight = pivot.degree + node.weight, -node.weight
                lists[np.uintp(end)], end = i, end + 1
                _unlink(nodes, by_degree, node)
    pivot.start, pivot.length = start, end - start
    return int(max(free, end))


@inlined
def _measure_outside(nodes: Any, lists: Integers, pivot: Any, stamp: int) -> None:
    """Leave each element that meets the new one with `stamp` plus its weight outside that as its mark."""
    for at in range(pivot.start, pivot.start + pivot.length):
        node = nodes[np.uintp(item(lists, at))]
        for k in range(node.start, node.start + node.elements):
            element = nodes[np.uintp(item(lists, k))]
            mark = element.mark if element.mark >= stamp else element.degree + stamp
            element.mark = mark + node.weight if element.mark else 0


@inlined
def _prune(nodes: Any, lists: Integers, by_hash: Integers, leader: Integers, p: int, stamp: int) -> int:
    """Shorten each variable's lists, and bound its degree outside the new element.

    One that has nothing outside is eliminated with the pivot. Their weight is returned.
    """
    pivot, gone = nodes[p], 0
    for at in range(pivot.start, pivot.start + pivot.length):
        i = item(lists, at)
        node = nodes[np.uintp(i)]
        end, degree, digest = node.start, 0, 0
        for k in range(node.start, node.start + node.elements):
            e = item(lists, k)
            element = nodes[np.uintp(e)]
            if element.mark > stamp:
                lists[np.uintp(end)], end, degree, digest = e, end + 1, degree + element.mark - stamp, digest + e
            else:
                element.mark = element.length = 0
        border = end
        for k in range(node.start + node.elements, node.start + node.length):
            j = item(lists, k)
            weight = nodes[np.uintp(j)].weight
            lists[np.uintp(end)] = j
            end, degree, digest = end + (weight > 0), degree + max(weight, 0), digest + j * (weight > 0)
        if not degree:
            gone, pivot.degree = gone - node.weight, pivot.degree + node.weight
            leader[i], node.weight, node.length = p, 0, 0
            continue
        # The list has lost the pivot or one of its elements, which leaves room for the new one in front.
        lists[end] = lists[border]
        lists[border] = lists[node.start]
        lists[node.start] = p
        node.elements, node.length, node.degree = (
            border - node.start + 1,
            end - node.start + 1,
            min(node.degree, degree),
        )
        node.previous = np.uint32(digest) % np.uint32(min(len(by_hash), 4 * pivot.length + 1))
        node.next, by_hash[node.previous] = by_hash[node.previous], i
    return gone


@inlined
def _merge_alike(nodes: Any, lists: Integers, by_hash: Integers, leader: Integers, pivot: Any, stamp: int) -> int:
    """Compare the variables of each hash. Returns a stamp above every mark."""
    for at in range(pivot.start, pivot.start + pivot.length):
        member = nodes[np.uintp(item(lists, at))]
        if not member.weight:
            continue
        i, by_hash[member.previous] = by_hash[member.previous], -1
        while i >= 0:
            node = before = nodes[i]
            marked = False
            while before.next >= 0:
                j = before.next
                other = nodes[j]
                alike = other.length == node.length and other.elements == node.elements
                for k in range(node.start + 1, node.start + node.length if alike and not marked else 0):
                    nodes[np.uintp(item(lists, k))].mark = stamp
                marked, k = marked or alike, other.start + 1
                while alike and k < other.start + other.length:
                    alike, k = nodes[np.uintp(item(lists, k))].mark == stamp, k + 1
                if alike:
                    node.weight, leader[j], before.next = node.weight + other.weight, i, other.next
                    other.weight = other.length = 0
                else:
                    before = other
            i, stamp = node.next, stamp + 1
    return stamp
