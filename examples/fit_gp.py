"""Fit a Gaussian process's lengthscale, variance and noise by L-BFGS, over HTTP.

    python examples/fit_gp.py sites.csv --columns lon,lat --y price

The file is sent once. An optimiser needs a smooth objective, so each round holds the plan of its first answer.
"""

import argparse
import csv
import gzip
import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import httpx
import numpy as np
from scipy.optimize import minimize


def fit(client: httpx.Client, table: np.ndarray, kernel: dict[str, Any], **first: Any) -> dict[str, Any]:
    """Each row of `table` is a point and then its observation. `first` goes with each round's first request."""

    def post(route: str, **content: Any) -> Any:
        response = client.post(route, **content)
        if response.is_error:
            raise SystemExit(response.text)
        return response.json()

    np.save(file := io.BytesIO(), table)
    points = {"dataset": post("/v1/datasets", files={"points": file.getvalue()})["id"]}

    def ask(logs: Sequence[float], **fields: Any) -> Any:
        lengthscale, variance, noise = np.exp(logs).tolist()
        model = {"kernel": kernel | {"lengthscale": lengthscale, "variance": variance}, "shift": noise}
        return post("/v1/gp/likelihood", json={"points": points, "y": table.shape[1] - 1} | model | fields)

    def objective(logs: np.ndarray, plan: dict[str, Any]) -> tuple[float, np.ndarray]:
        """For each point, which keeps L-BFGS's first step short."""
        result = ask(logs.tolist(), plan=plan, gradient=True)
        slopes = result["gradient"]["lengthscale"][0], result["gradient"]["variance"], result["gradient"]["shift"]
        return -result["log_likelihood"] / len(table), -np.exp(logs) * [s["value"] for s in slopes] / len(table)

    spread, variance = table[:, :-1].std(axis=0).mean(), table[:, -1].var()
    logs = np.log([spread / 4, variance, variance / 4])
    bounds, calls = [(start - 9, start + 6) for start in logs], 0
    # A plan suits the parameters it was made for, so a rough round is followed by a fine one with a new plan.
    for gain in (1.0, 0.01):
        plan = ask(logs.tolist(), **first)["plan"]
        stop = {"ftol": gain / len(table), "gtol": gain / len(table)}
        found = minimize(objective, logs, args=(plan,), jac=True, method="L-BFGS-B", bounds=bounds, options=stop)
        logs, calls = found.x, calls + 1 + found.nfev
    parameters = dict(zip(("lengthscale", "variance", "noise"), np.exp(logs).tolist(), strict=True))
    return parameters | {
        "log_likelihood": -found.fun * len(table),
        "converged": found.success,
        "calls": calls,
        "plan": plan,
    }


def read_table(path: Path, names: Sequence[str]) -> np.ndarray:
    """These columns of a CSV file, the last one standardised."""
    with (gzip.open if path.suffix == ".gz" else open)(path, "rt", encoding="utf-8-sig") as file:
        table = np.array([[row[name] for name in names] for row in csv.DictReader(file)], float)
    table[:, -1] = (table[:, -1] - table[:, -1].mean()) / table[:, -1].std()
    return table


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("file", type=Path, help="a CSV file with a header")
    parser.add_argument("--columns", required=True, help="the coordinates, as lon,lat")
    parser.add_argument("--y", required=True, help="the observations, which are standardised")
    parser.add_argument("--url", default="http://localhost:8000")
    given = parser.parse_args()
    with httpx.Client(base_url=given.url, timeout=None) as client:
        table = read_table(given.file, [*given.columns.split(","), given.y])
        for name, value in fit(client, table, {"type": "matern", "nu": 1.5}).items():
            print(f"{name}: {value}")
