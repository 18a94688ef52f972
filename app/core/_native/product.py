"""Products with a thin block of vectors, where BLAS would spend longer packing the matrix than using it."""

from typing import Any

from app.core._native.blas import Part
from app.core._native.jit import inlined, jit
from app.core._native.simd import MAX_LANES, PANEL_ROWS, item, load_panel, panel_lanes, store, zero_panel
from app.core._native.tiles import TILE, Program, evaluate, new_stack
from app.core.arrays import Floats, Integers


@jit
def multiply(
    program: Program,
    points: Floats,
    near: Floats,
    rows: int,
    columns: int,
    block: Floats,
    down: Floats,
    across: Floats,
) -> None:
    """Add K[I, J]·block[J] to `down` and K[J, I]·block[I] to `across`, for the tiles marked in `near`.

    Each tile is made, used for both of its symmetric places, and dropped.
    I starts at `rows` and J at `columns`. A tile on the diagonal is counted once. `block`, `down` and `across`
    are panels×n×lanes: their columns are cut into panels one vector wide, so each panel is read in sequence.
    """
    tile = new_stack(program, TILE * TILE)
    width = panel_lanes(block)
    for a in range(near.shape[0]):
        for b in range(near.shape[1]):
            if not near[a, b]:
                continue
            i, j = rows + a * TILE, columns + b * TILE
            evaluate(program, points, i, TILE, points, j, TILE, tile)
            for panel in range(block.shape[0]):
                source = (block, (panel * block.shape[1] + j) * width, width)
                for row in range(0, TILE, 8):
                    target = (panel * down.shape[1] + a * TILE + row) * width
                    eight_rows((tile, row * TILE, TILE, 1), TILE, source, (down, target, width))
                source = (block, (panel * block.shape[1] + i) * width, width)
                for row in range(0, TILE if i != j else 0, 8):
                    target = (panel * across.shape[1] + b * TILE + row) * width
                    eight_rows((tile, row, 1, TILE), TILE, source, (across, target, width))


@jit
def multiply_blocks(program: Program, points: Floats, blocks: Integers, width: int, x: Floats, y: Floats) -> None:
    """Add K[I, J]·x[J] to y[I] and K[J, I]·x[I] to y[J], for each block. One with I = J is counted once.

    A block is the start and length of I and then of J, all multiples of 8. x and y are panels×points×MAX_LANES, and
    the first `width` of their columns are in use.
    """
    tile, n = new_stack(program, TILE * TILE), x.shape[1]
    for block in range(len(blocks)):
        top, height, left, length = blocks[block, 0], blocks[block, 1], blocks[block, 2], blocks[block, 3]
        for i in range(top, top + height, TILE):
            for j in range(left, left + length, TILE):
                rows, columns = min(TILE, top + height - i), min(TILE, left + length - j)
                pitch = -(-columns // MAX_LANES) * MAX_LANES
                evaluate(program, points, i, rows, points, j, pitch, tile)
                for column in range(0, width, panel_lanes(x)):
                    base = column // MAX_LANES * n * MAX_LANES + column % MAX_LANES
                    down, across = base + i * MAX_LANES, base + j * MAX_LANES
                    for row in range(0, rows, 8):
                        result = (y, down + row * MAX_LANES, MAX_LANES)
                        eight_rows((tile, row * pitch, pitch, 1), columns, (x, across, MAX_LANES), result)
                    for row in range(0, columns if top != left else 0, 8):
                        result = (y, across + row * MAX_LANES, MAX_LANES)
                        eight_rows((tile, row, 1, pitch), rows, (x, down, MAX_LANES), result)


@jit
def move_runs(runs: Integers, whole: Floats, part: Floats, back: bool) -> None:
    """Copy runs of rows, each a start and a length, from `whole` to `part` end to end; or add them `back`."""
    for panel in range(len(part)):
        large, small, done = whole[panel].ravel(), part[panel].ravel(), 0
        for run in range(len(runs)):
            start, length = runs[run, 0] * MAX_LANES, runs[run, 1] * MAX_LANES
            there, here = large[start : start + length], small[done : done + length]
            if back:
                for at in range(len(here)):
                    there[at] += here[at]
            else:
                for at in range(len(here)):
                    here[at] = there[at]
            done += length


@jit
def thin_times(tall: Floats, small: Floats, out: Floats, start: int, stop: int) -> None:
    """out += tall·small on these rows, a multiple of 8. `small` is a whole number of panels wide."""
    rank, k = small.shape
    for row in range(start, stop, 8):
        for column in range(0, k, panel_lanes(small)):
            eight_rows((tall, row * rank, rank, 1), rank, (small, column, k), (out, row * k + column, k))


@jit
def thin_inner(tall: Floats, block: Floats, out: Floats, start: int, stop: int) -> None:
    """out += tallᵀ·block over these rows. `tall` is a multiple of 8 wide, `block` a whole number of panels."""
    rank, k = out.shape
    # Few enough rows at a time for the prefetcher to follow them all.
    for row in range(start, stop, 24):
        for a in range(0, rank, 8):
            for column in range(0, k, panel_lanes(block)):
                left, count = (tall, row * rank + a, 1, rank), min(24, stop - row)
                eight_rows(left, count, (block, row * k + column, k), (out, a * k + column, k))


@inlined
def eight_rows(left: tuple[Floats, int, int, int], count: int, right: Part, result: Part) -> None:
    """result[a] += Σ_b left[a, b]·right[b] for a < 8, b < count, and one panel of columns.

    `left` is an array, an offset, and its strides in a and b. Eight sums at once keep both FMA units busy.
    """
    (matrix, start, down, along), (block, source, stride), (out, target, step) = left, right, result
    for row in range(0, 8, PANEL_ROWS):
        s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = zero_panel(block)
        for b in range(count):
            v = load_panel(block, source + b * stride)
            at = start + row * down + b * along
            s0, s1 = s0 + v * item(matrix, at), s1 + v * item(matrix, at + down)
            s2, s3 = s2 + v * item(matrix, at + 2 * down), s3 + v * item(matrix, at + 3 * down)
            if PANEL_ROWS == 8:
                s4, s5 = s4 + v * item(matrix, at + 4 * down), s5 + v * item(matrix, at + 5 * down)
                s6, s7 = s6 + v * item(matrix, at + 6 * down), s7 + v * item(matrix, at + 7 * down)
        _add_rows(out, target, step, (s0, s1, s2, s3))
        if PANEL_ROWS == 8:
            _add_rows(out, target + 4 * step, step, (s4, s5, s6, s7))
        target += PANEL_ROWS * step


@inlined
def _add_rows(out: Floats, target: int, step: int, sums: Any) -> None:
    for k in range(4):
        store(out, target + k * step, load_panel(out, target + k * step) + sums[k])
