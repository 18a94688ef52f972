"""Is the cost model right, and are its constants well set? In-process.

costs: each kind of work, timed against its formula. Only the spread of the ratios matters.
constants: each is halved and doubled, and the problems that read it are timed again.
"""

import math
import statistics
from types import ModuleType

import numpy as np
from scipy import sparse

from app.core import Kernel, KernelMatrix, Options, cost_model, likelihood, logdet, spatial, sweep
from app.core.operators.covariance import merge_repeats
from app.core.operators.products import Accuracy
from app.core.preconditioners.neighbourhoods import Neighbourhoods
from app.core.preconditioners.nystrom import Sketch
from app.core.preconditioners.pivoted import smooth_factor
from app.core.preconditioners.vecchia import Vecchia
from app.core.problems.running import computing
from app.core.select import Selector
from app.core.selected import Selected
from app.core.warmup import warm_up
from benchmarks.harness import arguments, header, row, timed
from tests.core.support import posed
from tests.oracles import grid_laplacian

RNG = np.random.default_rng(0)


def points(n, columns, kind="matern", **fields):
    return KernelMatrix(Kernel(kind, **fields), RNG.random((n, columns)))


def mesh(*shape):
    return grid_laplacian(shape)[0]


def best_time(work):
    return min(timed(work)[1] for _ in range(3))


def exact_solvers():
    for name, matrix in (
        ("3,000 points", points(3000, 2)),
        ("a series of 200,000", points(200_000, 1)),
        ("a 300² mesh", mesh(300, 300)),
        ("a 24³ mesh", mesh(24, 24, 24)),
    ):
        for gradient in (False, True):
            K, request = posed(matrix, shift=0.1, method="exact", gradient=gradient)
            choice = Selector().choose(K, request)

            def work(K=K, request=request):
                F = Selected(Selector(), K, request)
                return request.gradient and F.traces(), F.logdet()

            yield f"{choice.solver.name}, {name}{', gradient' * gradient}", choice.forecast.seconds, best_time(work)


def parts():
    for name, matrix in (("300²", mesh(300, 300)), ("40³", mesh(40, 40, 40))):
        H = posed(matrix)[0].operator
        yield f"Analysis, {name}", H.pattern.guess.analysis, timed(H.pattern.step)[1]
        block = np.ones((H.n, cost_model.BATCH))
        yield f"A sparse product, {name}", H.product_seconds, best_time(lambda H=H, x=block: H.multiply(x))
    for columns in (2, 8):
        K, request = posed(points(20_000, columns), shift=0.1)
        K, rank, width, block = merge_repeats(K), 512, 32, np.ones((K.n, cost_model.BATCH))
        H, costs, neighbourhoods = K.operator, K.operator.costs(np.float64), Neighbourhoods(K.operator)
        pivots, name = neighbourhoods.coarse_to_fine[:rank], f"20,000 × {columns}"
        yield f"A kernel product, {name}", H.product_seconds, best_time(lambda H=H, x=block: H.multiply(x))
        F, seconds = timed(lambda K=K, pivots=pivots: smooth_factor(K, K.operator.precision, pivots).F)
        yield f"A factor of rank {rank}, {name}", costs.factor(rank), seconds
        P, seconds = timed(lambda K=K, F=F, near=neighbourhoods: Vecchia(K, K.operator.precision, F, near, 32))
        yield f"{width - 1} neighbours beside it", costs.vecchia(rank, width) + costs.gram(rank), seconds
        seconds = best_time(lambda P=P, x=block: P.apply(P.apply_transposed(x)))
        yield "Applying both halves", costs.apply(rank, width), seconds
    for columns in (2, 3):
        H, accuracy = posed(points(40_000, columns, lengthscale=0.3))[0].operator, Accuracy(far_field=1e-4)
        forecast = H.products.seconds(H.precision, accuracy, 10)
        product, seconds = timed(lambda H=H, accuracy=accuracy: H.products.cheapest(H.precision, accuracy, 10))
        seconds += 10 * best_time(lambda product=product: product.multiply(np.ones((40_000, cost_model.BATCH))))
        yield f"A hierarchy and ten products, 40,000 × {columns}", forecast, seconds
    K, request = posed(mesh(200, 200), shift=0.1)
    sketch = Sketch(K)
    seconds = timed(lambda: (sketch.grow(400, RNG, request.clock), sketch.preconditioner()))[1]
    yield "A sketch of rank 400, 200²", cost_model.sketch(K.n, 400) + 25 * K.operator.product_seconds, seconds


def costs():
    header("Work", "Model", "Seconds", "Ratio")
    with computing(Options()):
        for name, model, seconds in (*exact_solvers(), *parts()):
            row(name, model, seconds, seconds / model)


def problems():
    """Functions of a seed, of the kinds that users bring."""

    def value(matrix, **fields):
        return lambda seed: [logdet(matrix, Options(**{"shift": 0.05, "rtol": 1e-3, "seed": seed} | fields))]

    plane, few, cube, shifts = (
        points(12_000, 2, lengthscale=0.1),
        points(3000, 2),
        mesh(30, 30, 30),
        np.geomspace(0.01, 10, 30),
    )
    flat, y = mesh(150, 150), RNG.standard_normal(3000)
    return [
        value(plane),
        value(plane, rtol=1e-4, gradient=True),
        value(plane, rtol=1e-5, time_limit=0.5),
        value(points(60_000, 2, "rbf", lengthscale=0.005)),
        value(points(8000, 8, "rbf")),
        value(points(8000, 3, "rbf", lengthscale=0.5), shift=1e-3),
        value(points(1500, 3, nu=0.5, lengthscale=0.3)),
        value(points(3000, 5, nu=2.5), rtol=1e-4),
        value(few, method="log-det-ective"),
        value(few, rtol=None),
        value(cube),
        value(cube, shift=1e-4, gradient=True),
        value(mesh(20, 20, 20) @ mesh(20, 20, 20), shift=0),
        value(flat),
        value(mesh(16, 16)),
        lambda seed: sweep(cube, shifts, Options(rtol=1e-4, seed=seed)),
        lambda seed: sweep(few, shifts, Options(rtol=1e-3, seed=seed)),
        lambda seed: [likelihood(few, y, Options(shift=0.05, seed=seed))],
        lambda seed: spatial(sparse.eye_array(150**2) - flat / 4, np.linspace(-0.9, 0.9, 99), Options(seed=seed)),
    ]


def measure(problem, seed):
    """Seconds; and the work done, which tells a changed choice from the noise of the clock."""
    results, seconds = timed(lambda: problem(seed))
    return seconds, [(r.diagnostics.strategy, r.diagnostics.matvecs, r.diagnostics.entries) for r in results]


def constants_read(problem):
    read = set()

    class Watched(ModuleType):
        def __getattribute__(self, name):
            read.add(name)
            return super().__getattribute__(name)

    cost_model.__class__ = Watched
    try:
        problem(0)
    finally:
        cost_model.__class__ = ModuleType
    return read


def ratio(problem, name, changed, seed):
    """The time with the constant changed, over that without; exactly 1 where the work is the same."""
    before, work = measure(problem, seed)
    usual = getattr(cost_model, name)
    setattr(cost_model, name, changed)
    try:
        after, changed_work = measure(problem, seed)
    finally:
        setattr(cost_model, name, usual)
    return 1.0 if changed_work == work else after / before


def constants(names):
    readers = [(problem, constants_read(problem)) for problem in problems()]
    header("Constant", "Value", "Problems", "Halved: mean time (best, worst)", "Doubled")
    for name, usual in list(vars(cost_model).items()):
        tunable = name.isupper() and not name.startswith("_") and isinstance(usual, int | float) and name != "BATCH"
        if not tunable or (names and name not in names):
            continue
        reading, cells = [problem for problem, read in readers if name in read], []
        for factor in (0.5, 2):
            changed = math.ceil(usual * factor) if isinstance(usual, int) else usual * factor
            found = [ratio(problem, name, changed, seed) for seed, problem in enumerate(reading)] or [1.0]
            cells.append(f"{statistics.geometric_mean(found):.2f} ({min(found):.2f}, {max(found):.2f})")
        row(name, usual, len(reading), *cells)


def main():
    options = arguments(__doc__, parts=["costs", "constants"], names=[""])
    warm_up()
    for part in options.parts:
        {"costs": costs, "constants": lambda: constants(set(options.names) - {""})}[part]()
        print()


if __name__ == "__main__":
    main()
