"""Do the error bars of likelihoods, gradients, sweeps and spatial models hold, on problems of every kind?

Quadrature is forced where it can be: by a `plan`, or by a server with too little memory to factorise.
"""

from collections import defaultdict

import numpy as np
import scipy.sparse
import scipy.spatial

from benchmarks.harness import arguments, ask, header, row
from tests.oracles import as_coo, covers, dense_fit, derivatives, kernel_matrix, random_graph
from tests.random_problems import kernel_problem, sparse_problem
from tests.support import serve

SWEPT = 30


def observations(rng, matrix, shift):
    """Drawn from the model, or far from it, as they are at the start of a fit."""
    noise, kind = rng.standard_normal(len(matrix)), rng.integers(3)
    drawn = np.linalg.cholesky(matrix + shift * np.eye(len(matrix))) @ noise
    return (drawn, drawn + 0.3 * rng.standard_normal(len(noise)), 50 + 10 * drawn)[kind]


def likelihoods(rng, n, free, _):
    problem = kernel_problem(rng, n)
    # Differences of a dense inverse are no oracle at smaller shifts.
    body = problem.body | {"shift": 10 ** rng.uniform(-4, 0), "gradient": True, "rtol": 1e-3}
    kernel, points, shift = body["kernel"], body["points"], body["shift"]
    y = observations(rng, kernel_matrix(kernel, points), shift)
    value, slopes = dense_fit(kernel, points, shift, y)
    result = ask(free, body | {"y": y.tolist(), "plan": {"strategy": "vecchia"}}, "/v1/gp/likelihood")
    yield "Likelihood", problem, [result], [-(value + n * np.log(2 * np.pi)) / 2], 1e-9 * abs(value)
    yield "Its gradient", problem, *as_intervals(result, -slopes / 2)
    value, slopes = dense_fit(kernel, points, shift)
    result = ask(free, body | {"rtol": 1e-2})
    if result["diagnostics"]["strategy"] != "exact":
        yield f"Gradient in {result['diagnostics']['precision']}", problem, *as_intervals(result, slopes)


def as_intervals(result, slopes):
    """Three standard errors either way."""
    values, errors = derivatives(result)
    ends = zip(values - 3 * errors, values + 3 * errors, strict=True)
    return [result | {"interval": interval} for interval in ends], slopes, 1e-7 * np.abs(slopes).max()


def sweeps(rng, n, _, cramped):
    sparse = rng.random() < 0.4
    problem = sparse_problem(rng, n // 8) if sparse else kernel_problem(rng, n)
    body = {name: value for name, value in problem.body.items() if name != "shift"}
    if sparse:
        coo = body["matrix"]
        matrix = scipy.sparse.coo_array((coo["data"], (coo["row"], coo["col"])), (coo["n"],) * 2).toarray()
    else:
        matrix = kernel_matrix(body["kernel"], body["points"])
    eigenvalues, shifts = np.linalg.eigvalsh(matrix), 10 ** rng.uniform(-5, -1) * np.geomspace(1, 1e3, SWEPT)
    fields = {"rtol": 1e-3} if rng.random() < 0.7 else {"budget": 110}
    results = ask(cramped, body | fields | {"shifts": shifts.tolist()}, "/v1/sweep")["results"]
    truths = np.log(eigenvalues + shifts[:, None]).sum(axis=1)
    slack = 1e-15 * eigenvalues[-1] * np.sum(1 / (eigenvalues + shifts[0]))
    yield "Sweep, by tolerance" if "rtol" in fields else "Sweep, by budget", problem, results, truths, slack


def spatial(rng, n, _, cramped):
    if rng.random() < 0.5:
        name, weights = "graph", -random_graph(n, int(rng.integers(3, 20)), rng, spread=rng.uniform(0, 1))
    else:
        tree = scipy.spatial.KDTree(rng.random((n, 3)))
        name, weights = "distance band", tree.sparse_distance_matrix(tree, rng.uniform(1, 2) * n ** (-1 / 3))
    weights = np.maximum(weights.toarray(), 0)
    roots = np.sqrt(weights.sum(axis=1)) + 1e-300
    eigenvalues, rhos = np.linalg.eigvalsh(weights / roots / roots[:, None]), np.linspace(-0.9, 0.99, SWEPT)
    body = {"matrix": as_coo(weights), "row_standardize": True, "rho": rhos.tolist(), "rtol": 1e-2}
    results = ask(cramped, body, "/v1/spatial")["results"]
    yield "Spatial", name, results, np.log1p(-rhos[:, None] * eigenvalues).sum(axis=1), 1e-10


def main():
    parts = {part.__name__: part for part in (likelihoods, sweeps, spatial)}
    options, groups = arguments(__doc__, first=0, problems=40, n=2400, parts=list(parts)), defaultdict(list)
    with (
        serve(LOGDET_WORKERS=1) as free,
        serve(LOGDET_WORKERS=1, LOGDET_MAX_MEMORY_BYTES=4 * options.n**2) as cramped,
    ):
        for seed in range(options.first, options.first + options.problems):
            for part in options.parts:
                try:
                    found = list(parts[part](np.random.default_rng([seed, len(part)]), options.n, free, cramped))
                except RuntimeError as refusal:
                    print(f"{seed}: {part}: refused: {refusal}", flush=True)
                    continue
                for group, problem, results, truths, slack in found:
                    pairs = list(zip(results, truths, strict=True))
                    covered = [covers(result, truth, slack) for result, truth in pairs]
                    worst = max(
                        abs(t - np.mean(r["interval"])) / (np.ptp(r["interval"]) / 2 + slack) for r, t in pairs
                    )
                    converged = np.mean([result["converged"] for result in results])
                    groups[group].append((len(covered), np.mean(covered), converged, worst))
                    # The shift that a problem was drawn with is not the one used here.
                    name = getattr(problem, "name", problem).partition(", shift")[0]
                    print(f"{seed}: {group}: {name}: {np.round(groups[group][-1], 2)}", flush=True)
    header("Answer", "Problems", "Intervals", "Covered", "Converged", "Worst error, in half-widths")
    for group, runs in groups.items():
        counts, covered, converged, worst = np.array(runs).T
        row(group, len(runs), int(counts.sum()), f"{covered.mean():.1%}", f"{converged.mean():.1%}", worst.max())


if __name__ == "__main__":
    main()
