"""Long-range kernels on many points: time and true error, beside GPBoost, HiGP and george.

Our time is the whole request, with the points as a dataset. A peer's includes its set-up, such as a neighbour
search. One baseline is a dense Cholesky factorisation of 20,000 rows. A --limit of 0 leaves the peers out.
"""

import statistics
from pathlib import Path

import numpy as np

from benchmarks import peers
from benchmarks.harness import arguments, ask, header, row, watched
from benchmarks.plot import time_against_error
from benchmarks.rings import SHAPES, exact_logdet, rings
from tests.oracles import covers, derivatives
from tests.support import as_file, serve, store


def sent(server, subject, *columns):
    """The request, with the points shuffled."""
    table = np.random.default_rng(0).permutation(np.column_stack([subject.points, *columns]))
    return {
        "points": store(server.client, "points", as_file(table)),
        "kernel": subject.kernel,
        "shift": subject.shift,
    }


def measured(subject, truth, rtol, seeds):
    """Median seconds, root mean square error, mean half-width, and peak gigabytes; on a server of its own."""
    with serve(LOGDET_WORKERS=1) as server, watched(server) as peak:
        body = sent(server, subject) | {"rtol": rtol}
        results = [ask(server, body | {"seed": seed}) for seed in range(seeds)]
        covered = "–" if truth is None else sum(covers(result, truth) for result in results)
        return (
            statistics.median(result["elapsed"] for result in results),
            "–"
            if truth is None
            else float(np.sqrt(np.mean([(result["logdet"] - truth) ** 2 for result in results]))),
            float(np.mean([np.ptp(result["interval"]) / 2 for result in results])),
            f"{covered} covered and {sum(result['converged'] for result in results)} converged, of {seeds}",
            peak(),
        )


def rivals(subject):
    for neighbours in (20, 60):
        yield "GPBoost", f"{neighbours} neighbours", peers.gpboost, {"neighbours": neighbours}
    # HiGP has no exponential kernel.
    if subject.kernel["nu"] == 1.5:
        yield "HiGP", "default", peers.higp, {}
    yield "george", "HODLR, tolerance 0.1", peers.george, {}


def shapes(options, baseline):
    header(
        "Points", "Method", "Setting", "Seconds", "Baselines", "True error", "Half-width", "Intervals", "Peak GB"
    )
    runs = []
    for shape in options.shapes:
        truth = exact_logdet(subject := rings(shape, options.n))
        for rtol in (1e-3, 1e-4):
            seconds, error, *rest = measured(subject, truth, rtol, options.seeds)
            row(shape, "auto", f"rtol {rtol:.0e}", seconds, seconds / baseline, error, *rest)
            runs.append((shape, "auto", seconds, error))
        points = np.random.default_rng(0).permutation(subject.points)
        for method, setting, peer, settings in rivals(subject) if options.limit else ():
            value, seconds = peers.isolated(
                peer, points, options.limit, shift=subject.shift, **subject.kernel, **settings
            )
            row(
                shape,
                method,
                setting,
                *((seconds, seconds / baseline, abs(value - truth)) if seconds else (value,)),
            )
            runs += [(shape, method, seconds, abs(value - truth))] if seconds else []
    if options.plot:
        time_against_error(runs, Path(options.plot))


def sizes(options, baseline):
    header("Points in a disc", "rtol", "Seconds", "Baselines", "True error", "Half-width", "Intervals", "Peak GB")
    for n in options.sizes:
        # Past a million the oracle outgrows the machine.
        subject, known = rings("disc", n), n <= 10**6
        rtol, seeds = (1e-4, options.seeds) if known else (1e-3, 1)
        seconds, *rest = measured(subject, exact_logdet(subject) if known else None, rtol, seeds)
        row(subject.n, rtol, seconds, seconds / baseline, *rest)


def likelihoods(options, baseline):
    header(
        "Likelihood and gradient", "Seconds", "Baselines", "Error", "Half-width", "Worst derivative, in std_error"
    )
    for nu in (0.5, 1.5):
        subject = rings("disc", 90_000, nu=nu)
        y = subject.sample(np.random.default_rng(1))
        (total, _), slopes = subject.fit(y, gradient=True)
        with serve(LOGDET_WORKERS=1) as server:
            body = sent(server, subject, y) | {"y": 2, "gradient": True}
            results = [ask(server, body | {"seed": seed}, "/v1/gp/likelihood") for seed in range(options.seeds)]
        truth, slopes = -(total + subject.n * np.log(2 * np.pi)) / 2, [-each.value / 2 for each in slopes.values()]
        seconds = statistics.median(result["elapsed"] for result in results)
        row(
            f"90,000 points, ν = {nu}",
            seconds,
            seconds / baseline,
            float(np.sqrt(np.mean([(result["log_likelihood"] - truth) ** 2 for result in results]))),
            float(np.mean([np.ptp(result["interval"]) / 2 for result in results])),
            max(float(np.max(np.abs(values - slopes) / errors)) for values, errors in map(derivatives, results)),
        )


def main():
    parts = {part.__name__: part for part in (shapes, sizes, likelihoods)}
    options = arguments(
        __doc__,
        parts=list(parts),
        shapes=list(SHAPES),
        n=160_000,
        sizes=[10**5, 10**6, 5 * 10**6],
        seeds=3,
        limit=120.0,
        plot="",
    )
    print(f"One baseline: {(baseline := peers.baseline()):.1f} s")
    for part in options.parts:
        print()
        parts[part](options, baseline)


if __name__ == "__main__":
    main()
