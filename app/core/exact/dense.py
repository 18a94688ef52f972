"""Threaded Cholesky factorisation that holds one triangle only."""

from functools import partial

import numpy as np

from app.core.arrays import Floats
from app.core.estimate import Estimate
from app.core.exact.rounding import PROBES, factorised, failed_pivot, probes
from app.core.loops import blas
from app.core.operators.covariance import Covariance
from app.core.parallel import for_each, spans
from app.core.resources import require_memory
from app.core.run import Run

_ROWS, _EXTRA = 1024, 1 + PROBES


def dense_bytes(n: int) -> float:
    return 4.0 * n * (n + 2 * _width(n))


def factorise(
    run: Run, covariance: Covariance, right: Floats | None = None, factor: Floats | None = None
) -> tuple[Estimate, Floats]:
    """The log-determinant of K = L·Lᵀ, and L⁻¹·right. L itself is kept only if there is a `factor` to fill."""
    operator, n = covariance.operator, covariance.operator.n
    require_memory(
        dense_bytes(n),
        f"A dense factorisation of size {n}",
        "Send `rtol` and a `shift` above 0, with no `method`.",
    )
    diagonal = operator.diagonal + covariance.noise
    extra = np.column_stack([np.zeros(n) if right is None else right, probes(diagonal)])
    # A panel holds some columns from the diagonal down, then `right` and the rounding probes as further rows.
    columns = spans(n, _width(n))
    panels = [np.empty((n - span.start + _EXTRA, span.stop - span.start)) for span in columns]

    def fill(index: int) -> None:
        span, panel = columns[index], panels[index]
        operator.read(span.start, span.start, panel[:-_EXTRA])
        np.fill_diagonal(panel, diagonal[span])
        panel[-_EXTRA:] = extra[span].T

    for_each(fill, range(len(panels)))
    logs, whitened, gram = np.empty(n), np.empty(n), np.zeros((PROBES, PROBES))
    for span in columns:
        panel = panels.pop(0)
        _eliminate(run, panel, diagonal[span])
        logs[span] = 2 * np.log(panel.diagonal())
        gram += panel[-PROBES:] @ panel[-PROBES:].T
        whitened[span] = panel[-_EXTRA]
        if factor is not None:
            factor[span.start :, span] = np.tril(panel[:-_EXTRA])
        updates = [(later, rows) for later in panels for rows in spans(len(later), _ROWS)]
        for_each(partial(_update, panel), updates)
    return factorised(run, np.append(logs, covariance.offset), gram), whitened


def _width(n: int) -> int:
    return 128 if n < 2000 else 256 if n < 8000 else 384


def _eliminate(run: Run, panel: Floats, diagonal: Floats) -> None:
    width = panel.shape[1]
    if failed := blas.cholesky((panel, 0, width), width):
        raise failed_pivot(run, panel[failed - 1, failed - 1] / diagonal[failed - 1])
    for_each(
        lambda rows: blas.divide(
            (panel, rows.start * width, width), (panel, 0, width), rows.stop - rows.start, width
        ),
        spans(len(panel), _ROWS // 2, width),
    )


def _update(panel: Floats, task: tuple[Floats, slice]) -> None:
    later, rows = task
    depth, width, top = panel.shape[1], later.shape[1], len(panel) - len(later)
    blas.subtract_product(
        (later, rows.start * width, width),
        (panel, (top + rows.start) * depth, depth),
        (panel, top * depth, depth),
        rows.stop - rows.start,
        width,
        depth,
    )
