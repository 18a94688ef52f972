"""The fused kernel product: each tile is made, used for both of its symmetric places, and dropped."""

from app.core.arrays import Floats
from app.core.loops.jit import inlined, jit
from app.core.loops.simd import item, load_panel, panel_lanes, store, zero_panel
from app.core.loops.tiles import TILE, Program, evaluate, new_stack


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
                source = panel * block.shape[1]
                target = (panel * down.shape[1] + a * TILE) * width
                _accumulate(tile, TILE, 1, block, (source + j) * width, down, target)
                if i != j:
                    target = (panel * across.shape[1] + b * TILE) * width
                    _accumulate(tile, 1, TILE, block, (source + i) * width, across, target)


@inlined
def _accumulate(tile: Floats, down: int, along: int, block: Floats, source: int, out: Floats, target: int) -> None:
    """out[a] += Σ_b tile[a·down + b·along]·block[b]. Eight sums at once keep both FMA units busy."""
    width = panel_lanes(block)
    for a in range(0, TILE, 8):
        s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = zero_panel(block)
        for b in range(TILE):
            v = load_panel(block, source + b * width)
            at = a * down + b * along
            s0, s1 = s0 + v * item(tile, at), s1 + v * item(tile, at + down)
            s2, s3 = s2 + v * item(tile, at + 2 * down), s3 + v * item(tile, at + 3 * down)
            s4, s5 = s4 + v * item(tile, at + 4 * down), s5 + v * item(tile, at + 5 * down)
            s6, s7 = s6 + v * item(tile, at + 6 * down), s7 + v * item(tile, at + 7 * down)
        at = target + a * width
        for s in (s0, s1, s2, s3, s4, s5, s6, s7):
            store(out, at, load_panel(out, at) + s)
            at += width
