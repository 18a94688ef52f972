"""Products with a thin block of vectors, where BLAS would spend longer packing the matrix than using it."""

from app.core._native.blas import Part
from app.core._native.jit import inlined, jit
from app.core._native.simd import item, load_panel, panel_lanes, store, zero_panel
from app.core._native.tiles import TILE, Program, evaluate, new_stack
from app.core.arrays import Floats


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
                    _eight_rows((tile, row * TILE, TILE, 1), TILE, source, (down, target, width))
                source = (block, (panel * block.shape[1] + i) * width, width)
                for row in range(0, TILE if i != j else 0, 8):
                    target = (panel * across.shape[1] + b * TILE + row) * width
                    _eight_rows((tile, row, 1, TILE), TILE, source, (across, target, width))


@jit
def thin_times(tall: Floats, small: Floats, out: Floats, start: int, stop: int) -> None:
    """out += tall·small on these rows, a multiple of 8. `small` is a whole number of panels wide."""
    rank, k = small.shape
    for row in range(start, stop, 8):
        for column in range(0, k, panel_lanes(small)):
            _eight_rows((tall, row * rank, rank, 1), rank, (small, column, k), (out, row * k + column, k))


@jit
def thin_inner(tall: Floats, block: Floats, out: Floats, start: int, stop: int) -> None:
    """out += tallᵀ·block over these rows. `tall` is a multiple of 8 wide, `block` a whole number of panels."""
    rank, k = out.shape
    # Few enough rows at a time for the prefetcher to follow them all.
    for row in range(start, stop, 24):
        for a in range(0, rank, 8):
            for column in range(0, k, panel_lanes(block)):
                left, count = (tall, row * rank + a, 1, rank), min(24, stop - row)
                _eight_rows(left, count, (block, row * k + column, k), (out, a * k + column, k))


@inlined
def _eight_rows(left: tuple[Floats, int, int, int], count: int, right: Part, result: Part) -> None:
    """result[a] += Σ_b left[a, b]·right[b] for a < 8, b < count, and one panel of columns.

    `left` is an array, an offset, and its strides in a and b. Eight sums at once keep both FMA units busy.
    """
    (matrix, start, down, along), (block, source, stride), (out, target, step) = left, right, result
    s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = zero_panel(block)
    for b in range(count):
        v = load_panel(block, source + b * stride)
        at = start + b * along
        s0, s1 = s0 + v * item(matrix, at), s1 + v * item(matrix, at + down)
        s2, s3 = s2 + v * item(matrix, at + 2 * down), s3 + v * item(matrix, at + 3 * down)
        s4, s5 = s4 + v * item(matrix, at + 4 * down), s5 + v * item(matrix, at + 5 * down)
        s6, s7 = s6 + v * item(matrix, at + 6 * down), s7 + v * item(matrix, at + 7 * down)
    for s in (s0, s1, s2, s3, s4, s5, s6, s7):
        store(out, target, load_panel(out, target) + s)
        target += step
