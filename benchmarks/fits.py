"""Whole fits with no starting values: time and distance from the exact optimum, beside GPBoost.

Our time is the whole request, with the points as a dataset, and includes the standard errors. GPBoost has its
defaults for a Vecchia approximation, and its time leaves them out. The part `real` needs --data.
"""

import csv
import gzip
from dataclasses import replace

import numpy as np
import scipy.linalg

from app.core.kernels.columns import View
from benchmarks import peers
from benchmarks.harness import arguments, ask, header, row, watched
from benchmarks.kernels import dense
from benchmarks.rings import exact_draw, exact_terms, rings
from tests.calibration.draws import between, one_of
from tests.model_oracle import Model, simulated
from tests.oracles import as_kernel, covers
from tests.support import as_file, serve, store


def fitted(table, kernel, **fields):
    """The last column is y. It runs on a server of its own, for the peak memory."""
    with serve(LOGDET_WORKERS=1) as server, watched(server) as peak:
        body = {"points": store(server.client, "points", as_file(table)), "y": table.shape[1] - 1, "seed": 0}
        return ask(server, body | {"kernel": kernel, "mean": "constant"} | fields, "/v1/gp/fit") | {"peak": peak()}


def values_of(result):
    return np.array([each["value"] for each in result["parameters"]])


def likelihood_of(logdet, form, n):
    return -(logdet + form + n * np.log(2 * np.pi)) / 2


class Disc:
    """A draw of a field with mean 3, and its exact likelihood."""

    def __init__(self, n, nu, lengthscale, shift):
        self._subject = replace(rings("disc", n, nu=nu, lengthscale=lengthscale), shift=shift)
        self._y = 3 + exact_draw(self._subject, rng := np.random.default_rng(1))
        self.table = rng.permutation(np.column_stack([self._subject.points, self._y]))

    def _terms(self, lengthscale, ratio):
        kernel = self._subject.kernel | {"lengthscale": lengthscale}
        return exact_terms(replace(self._subject, kernel=kernel, shift=ratio), self._y)

    def at(self, values):
        (variance, lengthscale, shift), n = values, len(self._y)
        logdet, form = self._terms(lengthscale, shift / variance)
        return likelihood_of(logdet + n * np.log(variance), form / variance, n)

    def most(self, values):
        """Two Newton steps by differences, with the variance profiled out. One direction runs along the ridge."""
        n, ridge = len(self._y), -2 * self._subject.kernel["nu"]

        def profile(z):
            moved = np.exp([0.02 * z[0], 0.02 * ridge * z[0] + 0.01 * z[1]])
            logdet, form = self._terms(*moved * [values[1], values[2] / values[0]])
            return likelihood_of(logdet + n * np.log(form / n), n, n)

        z, stencil = np.zeros(2), np.array([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1], [1, 1]])
        for _ in range(2):
            here, east, west, north, south, corner = (profile(z + step) for step in stencil)
            cross = corner - east - north + here
            curvature = [[east + west - 2 * here, cross], [cross, north + south - 2 * here]]
            z = z - np.linalg.solve(curvature, [(east - west) / 2, (north - south) / 2])
        return profile(z)


def disc(options):
    field = Disc(90_000, 1.5, 0.2, 0.1)
    ours = fitted(field.table, {"type": "matern", "nu": 1.5})
    most = field.most(values_of(ours))
    header("90,000 points", "Seconds", "Short of the exact optimum", "Error of its own likelihood", "Remarks")
    exact = field.at(values_of(ours))
    row("Ours", ours["elapsed"], most - exact, ours["log_likelihood"] - exact, remarks(ours, exact))
    if options.limit:
        settings = {"nu": 1.5, "covariates": field.table[:, :0]}
        found, seconds = peers.isolated(peers.gpboost_fit, field.table, options.limit, **settings)
        exact = seconds and field.at(found[0])
        row("GPBoost", *((seconds, most - exact, found[1] - exact) if seconds else (found,)))


def remarks(result, exact):
    known = [each for each in result["parameters"] if each["std_error"]]
    share = max((each["numerical_error"] / each["std_error"] for each in known), default=np.nan)
    return (
        f"converged {result['converged']}, covered {covers(result, exact)}, {result['peak']:.1f} GB, "
        f"numerical_error up to {share:.2f} std_error"
    )


def million(options):
    """It is given nine minutes."""
    baseline, field = peers.baseline(), Disc(options.n, options.nu, 0.3, 0.05)
    ours = fitted(field.table, {"type": "matern", "nu": options.nu}, time_limit=540)
    header("Points", "Seconds", "Baselines", "Estimates of 1, 0.3 and 0.05", "Remarks")
    found = values_of(ours)
    row(ours["n"], ours["elapsed"], ours["elapsed"] / baseline, found, remarks(ours, field.at(found)))


def read(folder, name, columns):
    with gzip.open(folder / "points" / f"{name}.csv.gz", "rt") as file:
        return np.array([[line[column] for column in columns] for line in csv.DictReader(file)], float)


def dense_likelihood(kernel, values, points, y, design):
    """By SciPy's Cholesky in panels, on the mean of y at each distinct point."""
    points, rows, copies = np.unique(points, axis=0, return_inverse=True, return_counts=True)
    block, (variance, *scales, shift) = np.column_stack([design, y]), values
    means = np.column_stack([np.bincount(rows, column) / copies for column in block.T])
    K = dense(kernel | {"variance": variance, "lengthscale": scales}, points, shift / copies)
    white, logdet = means.copy(), (len(y) - len(K)) * np.log(shift) + np.log(copies).sum()
    for start in range(0, len(K), 2048):
        own = slice(start, start + 2048)
        K[start:, own] -= K[start:, :start] @ K[own, :start].T
        corner = np.linalg.cholesky(K[own, own])
        K[own.stop :, own] = scipy.linalg.solve_triangular(corner, K[own.stop :, own].T, lower=True).T
        white[own] = scipy.linalg.solve_triangular(corner, white[own] - K[own, :start] @ white[:start], lower=True)
        logdet += 2 * np.log(corner.diagonal()).sum()
    form = np.linalg.qr(np.vstack([white, (block - means[rows]) / shift**0.5]), mode="r")[-1, -1] ** 2
    return likelihood_of(logdet, form, len(y))


def real(options):
    housing = read(options.data, "california_housing", ["longitude", "latitude", "median_house_value"])
    argo = read(options.data, "argo2016", ["lon", "lat", "day", "temp100"])
    header("Data", "Method", "Seconds", "Exact likelihood at its estimates", "Its own", "Remarks")
    for name, table, kernel, covariates in (
        ("housing", housing, {"type": "matern", "nu": 1.5}, housing[:, :0]),
        ("argo", argo, {"type": "matern", "nu": 0.5, "distance": "chordal"}, argo[:, 1:2] ** [1, 2]),
    ):
        points, y, design = table[:, :-1], table[:, -1], np.column_stack([np.ones(len(table)), covariates])
        ours = fitted(table, kernel, **{"covariates": covariates.tolist()} if covariates.size else {})
        exact = dense_likelihood(kernel, values_of(ours), points, y, design)
        row(name, "Ours", ours["elapsed"], f"{exact:.2f}", f"{ours['log_likelihood']:.2f}", remarks(ours, exact))
        if options.limit:
            places = View(as_kernel(kernel), tuple(range(points.shape[1])), name == "argo").coordinates(points)
            settings = {"nu": kernel["nu"], "covariates": covariates, "in_time": name == "argo"}
            found, seconds = peers.isolated(
                peers.gpboost_fit, np.column_stack([places, y]), options.limit, **settings
            )
            exact = seconds and dense_likelihood(kernel, found[0], points, y, design)
            row(name, "GPBoost", *((seconds, f"{exact:.2f}", f"{found[1]:.2f}", found[0]) if seconds else (found,)))


def simulation(seed):
    """Even or clustered points, with or without a covariate, known noise and REML."""
    rng = np.random.default_rng(seed)
    points = rng.random((n := int(rng.integers(2000, 2400)), 2))
    points = one_of(rng, points, points[rng.zipf(1.3, n) % 60] + rng.normal(0, 0.04, (n, 2)))
    values = np.array([1, between(rng, 0.03, 0.2), between(rng, 0.05, 0.5)])
    kernel, noise = {"type": "matern", "nu": one_of(rng, 0.5, 1.5, 2.5)}, rng.exponential(0.05, n) * rng.integers(2)
    design = np.column_stack([np.ones(n), points[:, 0]])[:, : rng.integers(1, 3)]
    y = simulated(rng, kernel | {"lengthscale": values[1]}, points, values[2] + noise) + 3 * design.sum(axis=1)
    return Model(kernel, points, y, design, noise, reml=bool(rng.integers(2)))


def simulations(options):
    found = []
    with serve(LOGDET_WORKERS=1) as server:
        for seed in range(options.first, options.first + options.fits):
            model = simulation(seed)
            body = {name: getattr(model, name).tolist() for name in ("points", "y", "noise")}
            body |= {"covariates": model.design[:, 1:].tolist()} if model.design.shape[1] > 1 else {}
            body |= {"kernel": model.kernel, "mean": "constant", "reml": model.reml, "seed": seed}
            result = ask(server, body | {"plan": {"strategy": "vecchia"}}, "/v1/gp/fit")
            names = "value", "std_error", "numerical_error"
            values, errors, numerical = np.array([[p[name] for p in result["parameters"]] for name in names], float)
            optimum, most, there, exact_errors = model.maximised(values, accuracy=2e-3)
            found.append(
                {
                    "Converged": result["converged"],
                    "Interval covers": covers(result, there.log_likelihood),
                    "Short of the exact optimum": most - there.log_likelihood,
                    "numerical_error ÷ std_error": (numerical / errors).max(),
                    "Distance to the exact optimum ÷ numerical_error": (np.abs(optimum - values) / numerical).max(),
                    "Relative error of std_error": np.abs(errors / exact_errors - 1).max(),
                }
            )
    header(f"{options.fits} fits, by the worst parameter", "Mean", "Median", "95th percentile", "Worst")
    for name in found[0]:
        column = np.array([each[name] for each in found], float)
        row(name, column.mean(), *np.percentile(column, [50, 95, 100]))


def main():
    parts = {part.__name__: part for part in (disc, real, million, simulations)}
    options = arguments(__doc__, data=True, parts=list(parts), limit=400.0, n=10**6, nu=0.5, fits=200, first=0)
    for part in options.parts:
        if options.data or part != "real":
            parts[part](options)
            print()


if __name__ == "__main__":
    main()
