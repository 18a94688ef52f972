"""The ways to multiply by one kernel matrix, and the choice between them by the cost model."""

import math
from functools import cached_property
from typing import NamedTuple

from app.core import cost_model
from app.core.arrays import EPS, Floats
from app.core.kernels.parameters import Parameter
from app.core.operators.cluster_tree import ClusterTree, cluster_trees
from app.core.operators.hierarchical_product import HierarchicalProduct
from app.core.operators.precision import KernelProduct, Precision
from app.core.operators.skeletons import Skeletons
from app.core.operators.tiled_product import TiledProduct
from app.core.operators.tiling import expected_entries
from app.core.runtime.resources import memory, require_memory


class Accuracy(NamedTuple):
    #: The Frobenius norm of tiles that may be left out.
    skipped: float = 0.0
    #: The Euclidean norm of a row's error that a far field may aim at; 0 if there may be none.
    far_field: float = 0.0
    #: Those whose derivatives will be multiplied by too.
    parameters: tuple[Parameter, ...] = ()


class Products:
    """`places` is the features in float64, D×n. The trees and the finest skeletons so far serve later calls too."""

    def __init__(self, exact: Precision, places: Floats) -> None:
        self._exact, self._formula, self._places = exact, exact.formula, places
        self._n, self._variance = places.shape[1], float(exact.formula.diagonal.mean())
        self._skeletons: list[Skeletons] = []
        self._accuracy = Accuracy()
        self._entries: dict[float, float] = {}

    @property
    def finest(self) -> float:
        """The least `far_field` that rounding allows."""
        return 64 * EPS * self._variance * math.sqrt(self._n)

    def tiled(self, precision: Precision, skipped: float = 0.0) -> TiledProduct:
        return TiledProduct(precision, self._places, self._at_least_rounding(skipped))

    def seconds(self, precision: Precision, accuracy: Accuracy, count: float) -> float:
        """The forecast for this many block products by `cheapest`, with any preparation."""
        tiled = count * self._tiled_seconds(precision, accuracy)
        return min(tiled, self._hierarchical_seconds(precision, accuracy, count, tiled))

    def prefers_hierarchy(self, precision: Precision, accuracy: Accuracy, count: float) -> bool:
        return self.seconds(precision, accuracy, count) < count * self._tiled_seconds(precision, accuracy)

    def cheapest(self, precision: Precision, accuracy: Accuracy, count: float) -> KernelProduct:
        if self.prefers_hierarchy(precision, accuracy, count):
            if not self._built(accuracy):
                self._skeletons = []
                require_memory(
                    self._forecast(precision, accuracy).bytes, "A hierarchical product", "Send less data."
                )
                self._skeletons = [Skeletons(tree, self._exact, *accuracy[1:]) for tree in self._trees]
                self._accuracy = accuracy
            # Only now are the ranks known.
            product = HierarchicalProduct(self._skeletons, precision, self._exact)
            if product.seconds < self._tiled_seconds(precision, accuracy):
                return product
        return self.tiled(precision, accuracy.skipped)

    @cached_property
    def _trees(self) -> list[ClusterTree]:
        return cluster_trees(self._formula, self._places)

    def _built(self, accuracy: Accuracy) -> bool:
        return (
            bool(self._skeletons)
            and self._accuracy.far_field <= accuracy.far_field
            and set(accuracy.parameters) <= set(self._accuracy.parameters)
        )

    def _at_least_rounding(self, skipped: float) -> float:
        """What is smaller than the rounding of the diagonal is always left out."""
        return max(skipped, EPS * self._variance)

    def _tiled_seconds(self, precision: Precision, accuracy: Accuracy) -> float:
        if (allowed := self._at_least_rounding(accuracy.skipped)) not in self._entries:
            self._entries[allowed] = expected_entries(self._formula, self._places, allowed)
        return cost_model.kernel_blocks(self._entries[allowed], self._formula.work, precision.features.itemsize)

    def _hierarchical_seconds(self, precision: Precision, accuracy: Accuracy, count: float, rival: float) -> float:
        if not accuracy.far_field or rival < cost_model.least_hierarchy(self._n, count):
            return math.inf
        if not all(len(tree.pairs) for tree in self._trees):
            return math.inf
        forecast = self._forecast(precision, accuracy)
        seconds = count * forecast.product + (0.0 if self._built(accuracy) else forecast.building)
        return seconds if forecast.bytes < memory() / 2 else math.inf

    def _forecast(self, precision: Precision, accuracy: Accuracy) -> cost_model.HierarchyCosts:
        digits = math.log10(self._variance * math.sqrt(self._n) / accuracy.far_field + 1)
        work, itemsize = self._formula.work, precision.features.itemsize
        parts = [cost_model.hierarchy(self._n, tree.counts, digits, work, itemsize) for tree in self._trees]
        return cost_model.HierarchyCosts(*map(sum, zip(*parts, strict=True)))
