"""Threaded algebra on tall matrices, against NumPy."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from app.core.block_algebra import gram, inner, times


@settings(max_examples=80, deadline=None, derandomize=True)
@given(
    st.integers(1, 5000),
    st.sampled_from([1, 8, 13, 264]),
    st.sampled_from([1, 4, 11, 16, 17, 32, 33]),
    st.sampled_from([np.float32, np.float64]),
)
def test_products_of_every_shape(n, rank, width, dtype):
    rng = np.random.default_rng(n)
    tall, block, small = (rng.standard_normal(shape, dtype) for shape in ((n, rank), (n, width), (rank, width)))
    exact, error = tall.astype(float), 20 * (n + rank) * np.finfo(dtype).eps
    np.testing.assert_allclose(inner(tall, block), exact.T @ block, rtol=0, atol=error)
    np.testing.assert_allclose(times(tall, small), exact @ small, rtol=0, atol=error)
    np.testing.assert_allclose(gram(tall), exact.T @ exact, rtol=0, atol=error)
