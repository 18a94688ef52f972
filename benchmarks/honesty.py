"""Do the intervals of `auto` cover the truth, and is a converged result ever off by twice its tolerance?

At sizes that a dense oracle can check, `auto` often just factorises. So each problem also goes to a server with
too little memory for that, where quadrature has to answer however hard the problem is.
"""

from collections import defaultdict

import numpy as np

from benchmarks.harness import arguments, ask, header, row
from tests.oracles import covers
from tests.random_problems import random_problem
from tests.support import serve


def main():
    options = arguments(__doc__, first=0, problems=130, n=4000, seconds=10.0)
    groups = defaultdict(list)
    with (
        serve(LOGDET_WORKERS=1) as free,
        serve(LOGDET_WORKERS=1, LOGDET_MAX_MEMORY_BYTES=4 * options.n**2) as cramped,
    ):
        for seed in range(options.first, options.first + options.problems):
            problem = random_problem(seed, options.n)
            for number, server in enumerate((free, cramped, cramped)):
                try:
                    result = ask(server, problem.body | {"seed": 3 * seed + number, "time_limit": options.seconds})
                except RuntimeError as refusal:
                    print(f"{seed}: {problem.name}: refused: {refusal}", flush=True)
                    continue
                diagnostics = result["diagnostics"]
                error = abs(result["logdet"] - problem.truth) / (problem.body["rtol"] * abs(result["logdet"]))
                covered = covers(result, problem.truth, problem.slack)
                groups[diagnostics["strategy"]].append((covered, result["converged"], error))
                plan = [
                    diagnostics[key]
                    for key in ("strategy", "precision", "rank", "neighbours", "probes", "lanczos_steps")
                ]
                verdict = ("" if covered else " MISSED") + ("" if result["converged"] else " not converged")
                print(
                    f"{seed}: {problem.name}: {plan}, {result['elapsed']:.2f} s, {error:.2f} tolerances{verdict}",
                    flush=True,
                )
    groups["all but exact"] = [run for name, runs in groups.items() if name != "exact" for run in runs]
    header("Strategy", "Runs", "Covered", "Converged", "Worst converged error, in tolerances")
    for name, runs in groups.items():
        covered, converged, errors = np.array(runs).T
        row(name, len(runs), f"{covered.mean():.1%}", f"{converged.mean():.1%}", (errors * converged).max())


if __name__ == "__main__":
    main()
