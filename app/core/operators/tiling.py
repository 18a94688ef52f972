"""Which tiles of a kernel matrix a product visits, grouped into independent tasks."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from app.core._native.tiles import TILE
from app.core.arrays import EPS, Floats
from app.core.kernels.formula import Formula
from app.core.runtime.parallel import spans


@dataclass(frozen=True)
class Task:
    """A rectangle on or below the diagonal, counted in points, and its tiles that matter."""

    rows: slice
    columns: slice
    near: Floats


@dataclass(frozen=True)
class Tiling:
    tasks: list[Task]
    #: Entries that one product evaluates.
    entries: int
    #: A bound on the Frobenius norm of all that is left out.
    skipped: float


def expected_entries(formula: Formula, points: Floats, allowed: float) -> float:
    """About those of `plan_tiles`, from a few rows of tiles, and so in linear time."""
    low, high = _boxes(points)
    count = low.shape[1]
    rows = slice(count // 32, count, 1 + count // 16)
    squares = np.sort(_squares(formula, low, high, rows, slice(None)), axis=None)
    each = count**2 / len(squares) / 2
    return float((np.count_nonzero(np.cumsum(squares) * each > allowed**2) * each + count / 2) * TILE**2)


def plan_tiles(formula: Formula, points: Floats, allowed: float) -> Tiling:
    """Leave out the faintest tiles, up to a Frobenius norm of `allowed`. `points` is D×n."""
    low, high = _boxes(points)
    tiles = low.shape[1]
    # Dozens of tasks at least, for balance; each a cell of the spatial order, so that far ones go whole.
    groups = spans(tiles, min(64, max(4, 2 ** int(math.log2(max(1, tiles / 8))))))
    firsts = [group.start for group in groups]
    group_low, group_high = (
        np.minimum.reduceat(low, firsts, axis=1),
        np.maximum.reduceat(high, firsts, axis=1),
    )

    spent, candidates = 0.0, []
    for index, rows in enumerate(groups):
        coarse = _squares(formula, group_low, group_high, slice(index, index + 1), slice(0, index))[0]
        far = coarse <= (allowed / tiles) ** 2
        spent += coarse[far].sum() * groups[0].stop ** 2
        for columns in [*(groups[other] for other in np.flatnonzero(~far)), rows]:
            bounds = _squares(formula, low, high, rows, columns)
            if columns == rows:
                bounds = np.tril(bounds)
                np.fill_diagonal(bounds, np.inf)
            # With a long lengthscale most tasks keep every tile, and a million points make 30,000 tasks.
            candidates.append(
                (rows, columns, _filled(bounds.shape, np.inf) if bounds.min() > allowed**2 else bounds)
            )

    faint = np.sort(np.concatenate([bounds[bounds <= allowed**2] for _, _, bounds in candidates]))
    count = int(np.searchsorted(np.cumsum(faint), allowed**2 - spent, side="right"))
    threshold = max(faint[count] if count < len(faint) else allowed**2, math.ulp(0))
    tasks = [
        Task(_in_points(rows), _in_points(columns), _filled(near.shape, True) if near.all() else near)
        for rows, columns, bounds in candidates
        if (near := bounds >= threshold).any()
    ]
    entries = sum(np.count_nonzero(task.near) for task in tasks) * TILE**2
    return Tiling(tasks, int(entries), math.sqrt(spent + faint[faint < threshold].sum()))


def _boxes(points: Floats) -> tuple[Floats, Floats]:
    starts = np.arange(0, points.shape[1], TILE)
    low, high = np.minimum.reduceat(points, starts, axis=1), np.maximum.reduceat(points, starts, axis=1)
    # The features are rounded, and the boxes must hold the exact ones.
    return low - EPS * np.abs(low), high + EPS * np.abs(high)


def _squares(formula: Formula, low: Floats, high: Floats, rows: slice, columns: slice) -> Floats:
    """Bounds on a tile's and its mirror's squared norm, between the boxes of these rows and columns."""
    ahead = low[:, rows, None] - high[:, None, columns]
    behind = low[:, None, columns] - high[:, rows, None]
    bounds: Floats = 2 * np.square(TILE * formula.envelope(np.maximum(np.maximum(ahead, behind), 0)))
    return bounds


@lru_cache(maxsize=64, typed=True)
def _filled(shape: tuple[int, ...], value: float) -> Floats:
    return np.full(shape, value)


def _in_points(tiles: slice) -> slice:
    return slice(tiles.start * TILE, tiles.stop * TILE)
