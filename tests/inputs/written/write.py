"""Writes the files named pysal.* beside it, with libpysal: python write.py"""

import libpysal

grid = libpysal.weights.lat2W(3, 2)
for suffix, format in (
    ("gal", None),
    ("gwt", None),
    ("mtx", None),
    ("swm", None),
    ("dat", None),
    ("txt", "stata_text"),
):
    file = libpysal.io.open(f"pysal.{suffix}", "w", format)
    file.write(grid)
    file.close()
graph = libpysal.graph.Graph.from_W(grid)
graph.to_parquet("pysal.parquet")
graph.adjacency.to_csv("pysal.csv")
