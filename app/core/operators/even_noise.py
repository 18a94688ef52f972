"""H + diag(d) as S·H·S + shift·I, for S = (shift / d)^(1/2). A sketch needs the second form."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from app.core.arrays import Floats
from app.core.operators.base import Operator
from app.core.operators.shifted import Shifted


class _Scaled(Operator):
    def __init__(self, H: Operator, scales: Floats) -> None:
        super().__init__(H.diagonal * scales**2)
        self.like(H)
        # No scale is above 1, so the product's error does not grow.
        self._H, self.scales, self.product_name, self.product_error = (
            H,
            scales[:, None],
            H.product_name,
            H.product_error,
        )

    def multiply(self, block: Floats) -> Floats:
        product: Floats = self.scales * self._H.multiply(self.scales * block)
        return product


@dataclass(frozen=True)
class _Evened(Shifted):
    operator: _Scaled

    @cached_property
    def offset(self) -> float:
        return -2 * float(np.log(self.operator.scales).sum())


def with_even_noise(H: Operator, K: Shifted) -> Shifted:
    """H is K's operator, or one that stands in for it."""
    return _Evened(_Scaled(H, np.sqrt(K.shift / K.noise)), K.shift)
