"""With default settings, are real kernels and Matrix Market files right within their intervals?"""

import numpy as np

from benchmarks.harness import arguments, ask, header, row, upload, watched
from tests.oracles import covers, public_cases, public_points
from tests.support import serve


def report(name, results, truth, decimals, peak):
    covered = [covers(result, truth, 0.5 * 10.0**-decimals) for result in results]
    last = results[-1]
    row(
        name,
        last["n"],
        last["diagnostics"]["strategy"],
        f"{sum(covered)}/{len(results)}",
        sum(result["converged"] for result in results),
        float(np.sqrt(np.mean([(result["logdet"] - truth) ** 2 for result in results]))),
        float(np.median([np.ptp(result["interval"]) / 2 for result in results])),
        last["diagnostics"]["matvecs"],
        float(np.median([result["elapsed"] for result in results])),
        peak(),
    )
    return covered if last["std_error"] else []


def main():
    options = arguments(__doc__, data=True, seeds=40, large=4)
    if not options.data:
        raise SystemExit("This benchmark needs --data.")
    covered = []
    header("Case", "n", "Strategy", "Covered", "Converged", "RMSE", "Half-width", "Matvecs", "Seconds", "Peak GB")
    for case in public_cases(options.data, "kernels"):
        body = {
            "kernel": case["kernel"],
            "points": public_points(options.data, case).tolist(),
            "shift": case["shift"],
        }
        with serve(LOGDET_WORKERS=1) as server, watched(server) as peak:
            seeds = range(options.seeds if case["n"] < 5000 else options.large)
            results = [ask(server, body | {"seed": seed}) for seed in seeds]
            covered += report(case["name"], results, case["logdet"], 4, peak)
    with serve(LOGDET_WORKERS=1) as server, watched(server) as peak:
        for case in public_cases(options.data, "matrices"):
            if case["file"].endswith(".mtx.gz"):
                content = (options.data / case["file"]).read_bytes()
                results = [upload(server, content, shift=case["shift"], seed=0)]
                seeds = range(1, options.seeds if results[0]["elapsed"] < 5 else options.large)
                if results[0]["std_error"]:
                    results += [upload(server, content, shift=case["shift"], seed=seed) for seed in seeds]
                name = f"{case['file'].split('/')[-1].split('.')[0]}, shift {case['shift']:g}"
                covered += report(name, results, case["logdet"], 6, peak)
    print(f"\nOf {len(covered)} stochastic runs, {np.mean(covered):.1%} cover the truth.")


if __name__ == "__main__":
    main()
