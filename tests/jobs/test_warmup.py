"""After the warm-up, no request waits for the compiler."""

import subprocess
import sys
from pathlib import Path

# In a fresh interpreter, since other tests compile variants that no request needs.
SCRIPT = """
import gc
import numba
import numpy as np
from app.core import Kernel, KernelMatrix, Options, Term, logdet
from app.jobs.warmup import warm_up
from tests.oracles import grid_laplacian

def compiled():
    loops = [x for x in gc.get_objects() if type(x) is numba.core.registry.CPUDispatcher]
    return {(loop.__name__, str(signature)) for loop in loops for signature in loop.signatures}

warm_up()
before = compiled()
points = np.asfortranarray(np.random.default_rng(0).standard_normal((6000, 3)))
mesh = grid_laplacian((30, 30, 30))[0]
strategies = set()
for matrix, options in [
    (KernelMatrix(Kernel("matern", nu=0.7), points), Options(shift=0.1, rtol=1e-3)),
    (KernelMatrix(Kernel("rbf", 1.5), points), Options(shift=1e-3, rtol=1e-4)),
    (KernelMatrix(Kernel("rbf", 9), points), Options(shift=1e-6, rtol=1e-3)),
    (KernelMatrix(Kernel("rbf"), points[:900]), Options(shift=1, method="mixed", alpha=0.32, budget=110)),
    (KernelMatrix(Kernel("matern", variance=2), points[:, 0]), Options(shift=1, rtol=1e-3)),
    (mesh, Options(shift=0.1, rtol=1e-3)),
    (mesh, Options(rtol=1e-3)),
    (mesh[:5000, :5000], Options(method="exact")),
    ([Term(mesh), Term(mesh @ mesh, 0)], Options(method="exact", gradient=True)),
]:
    strategies.add(logdet(matrix, options).diagnostics.strategy)
assert strategies == {"vecchia", "pivoted", "mixed", "exact", "fsai"}, strategies
assert len(before) > 20
assert compiled() == before, compiled() - before
"""


def test_every_route_runs_on_loops_that_the_warm_up_compiled():
    root = Path(__file__).parents[2]
    process = subprocess.run([sys.executable, "-c", SCRIPT], cwd=root, capture_output=True, text=True)
    assert process.returncode == 0, process.stderr
