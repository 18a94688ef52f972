"""The larger inputs, which recordings name as {"$": NAME}. Recorded answers rest on them: add, but never change."""

import base64
from functools import cache


def uniform(count, seed):
    """Lehmer's generator, since NumPy's streams may change with its version."""
    values = []
    for _ in range(count):
        seed = seed * 48271 % 2147483647
        values.append(seed / 2147483647)
    return values


def points(n):
    values = uniform(2 * n, 20260101)
    return [values[k : k + 2] for k in range(0, 2 * n, 2)]


def observations(n):
    return [4 * (u - 0.5) * (v - 0.5) + e - 0.5 for (u, v), e in zip(points(n), uniform(n, 7654321), strict=True)]


def sites(n):
    rows = (f"{u!r},{v!r},{y!r}\n" for (u, v), y in zip(points(n), observations(n), strict=True))
    return "lon,lat,price\n" + "".join(rows)


def coo(n, entries):
    row, col, data = map(list, zip(*entries, strict=True))
    return {"format": "coo", "n": n, "row": row, "col": col, "data": data}


def lattice(side, diagonal, link):
    """Each node of a square grid is linked to its four neighbours."""
    n = side * side
    links = [(k, k + 1) for k in range(n) if (k + 1) % side] + [(k, k + side) for k in range(n - side)]
    entries = [(i, j, link) for pair in links for i, j in (pair, pair[::-1])]
    return coo(n, entries + [(k, k, diagonal) for k in range(n) if diagonal])


def matrix_market(matrix):
    lines = [f"{i + 1} {j + 1} {x}\n" for i, j, x in zip(matrix["row"], matrix["col"], matrix["data"], strict=True)]
    size = f"{matrix['n']} {matrix['n']} {len(lines)}\n"
    return "%%MatrixMarket matrix coordinate real general\n" + size + "".join(lines)


_INPUTS = {
    "points": lambda: points(700),
    "y": lambda: observations(700),
    "sites.csv": lambda: sites(700),
    "few points": lambda: points(60),
    "few y": lambda: observations(60),
    "few sites.csv": lambda: sites(60),
    "many points": lambda: points(3000),
    "line": lambda: list(range(50_000)),
    "line.csv": lambda: "x\n" + "".join(f"{k}\n" for k in range(50_000)),
    "mesh": lambda: lattice(27, 4, -1),
    "mesh.mtx": lambda: matrix_market(lattice(27, 4, -1)),
    "small mesh.mtx": lambda: matrix_market(lattice(6, 4, -1)),
    "weights": lambda: lattice(27, 0, 1),
    "swaps": lambda: coo(600, [(k, k ^ 1, 1) for k in range(600)]),
    "padding": lambda: " " * 3_000_000,
}


@cache
def _input(name):
    return _INPUTS[name]()


def expand(value):
    """With the named inputs in place, and bytes for each {"$base64": TEXT}."""
    if isinstance(value, list):
        return [expand(item) for item in value]
    if not isinstance(value, dict):
        return value
    if "$" in value:
        return _input(value["$"])
    if "$base64" in value:
        return base64.b64decode(value["$base64"])
    return {name: expand(item) for name, item in value.items()}


def as_bytes(value):
    content = expand(value)
    return content.encode() if isinstance(content, str) else content
