"""What factorising a sparse matrix will take, found out in steps that each cost more than the one before."""

import hashlib
from collections.abc import Mapping
from dataclasses import fields
from functools import cache, cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from app.core import cost_model
from app.core._native.jit import digest_of
from app.core.operators.assembly_tree import AssemblyTree
from app.core.operators.orderings import Graph, Ordering, metis_version, sampled_flops
from app.core.runtime import cache as caches
from app.core.runtime.clock import check_time
from app.core.runtime.resources import require_memory


class Guess(NamedTuple):
    #: The seconds that the next step of the analysis would take; and those that would then remain, for a value.
    analysis: float
    seconds: float


class Pattern:
    """The pattern of a symmetric CSR matrix. It is analysed at most once, for any shift or scaling of that.

    A cache shortens the steps and changes nothing else: the order depends on the pattern alone, and `guess` on the
    steps that were asked for. So no choice between solvers, and no bit of a result, depends on what is kept.
    """

    def __init__(self, matrix: Any) -> None:
        self._matrix = matrix
        self._guesses: list[Guess] = []
        self._so_far: tuple[Graph, Ordering] | None = None
        #: Once the last step has been taken.
        self.tree: AssemblyTree | None = None

    @property
    def guess(self) -> Guess:
        if not self._guesses:
            self._guesses = [Guess(*self._kept["guesses"][0].tolist()) if self._kept else self._by_sample()]
        return self._guesses[-1]

    def step(self) -> None:
        """Order by minimum degree; or after that, where it may pay, by nested dissection."""
        taken = len(self._guesses) if self.guess else 0
        if (kept := self._kept) and taken < len(kept["guesses"]):
            self._guesses.append(Guess(*kept["guesses"][taken].tolist()))
        elif kept:
            self.tree = AssemblyTree(**{field.name: kept[field.name] for field in fields(AssemblyTree)})
        elif ordering := self._ordering():
            self.tree, self._so_far = AssemblyTree.of(self._matrix, ordering), None
            if (store := caches.current.get()) is not None:
                store.store(self._key, vars(self.tree) | {"guesses": np.array(self._guesses)})

    def analysed(self) -> AssemblyTree:
        while self.tree is None:
            self.step()
        return self.tree

    def _by_sample(self) -> Guess:
        n, entries, flops = self._matrix.shape[0], self._matrix.nnz, sampled_flops(self._matrix)
        return Guess(cost_model.minimum_degree(n, entries), cost_model.after_minimum_degree(n, entries, flops))

    def _ordering(self) -> Ordering | None:
        """None if another step is to follow."""
        n, entries = self._matrix.shape[0], self._matrix.nnz
        needed = cost_model.ordering_bytes(n, entries, dissects=self._so_far is not None)
        require_memory(needed, "Ordering this sparse matrix", "Allow the service more memory.")
        check_time()
        if self._so_far:
            graph, ordering = self._so_far
            return min(ordering, graph.nested_dissection(), key=lambda each: each.flops)
        ordering = (graph := Graph(self._matrix)).minimum_degree()
        if not (metis_version() and cost_model.worth_dissecting(n, entries, ordering.flops)):
            return ordering
        seconds = cost_model.after_dissection(n, entries, ordering.flops)
        self._guesses.append(Guess(cost_model.nested_dissection(n, entries), seconds))
        self._so_far = graph, ordering
        return None

    @cached_property
    def _key(self) -> str:
        digest = hashlib.sha256(_version().encode())
        for array in (self._matrix.indptr, self._matrix.indices):
            digest.update(f"{array.dtype} {len(array)}".encode())
            digest.update(array.data)
        return digest.hexdigest()

    @cached_property
    def _kept(self) -> Mapping[str, Any] | None:
        return None if (store := caches.current.get()) is None else store.load(self._key)


@cache
def _version() -> str:
    """Other code might order otherwise, so what it kept is not used."""
    return f"{digest_of(Path(__file__).parents[1].rglob('*.py'))} {metis_version()}"
