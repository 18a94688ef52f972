"""The hot loops, compiled by Numba. They check no bounds: callers pass shapes as each docstring gives them."""
