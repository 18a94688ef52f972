"""Does log-det-ective match the reference figures on the paper's spectra, and does its interval cover?

Without --data only the two spectra with closed forms are run.
"""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import scipy.sparse

from benchmarks.harness import arguments, ask, header, row
from tests.oracles import as_coo, covers, synthetic_spectra
from tests.paper_table import CELLS, LEAVE_ONE_OUT, RANKS
from tests.support import serve


def run_cell(server, eigenvalues, rank, seeds):
    body = {"matrix": as_coo(scipy.sparse.diags_array(eigenvalues)), "shift": 1, "budget": rank + 10}
    with ThreadPoolExecutor(2) as clients:
        return list(clients.map(lambda seed: ask(server, body | {"seed": seed}), range(seeds)))


def main():
    options = arguments(__doc__, data=True, seeds=200, ranks=list(RANKS))
    spectra = dict(np.load(options.data / "paper_spectra.npz")) if options.data else synthetic_spectra()
    pooled, leave_one_out, over_budget = [], {}, 0
    header(
        "Spectrum",
        "ℓ",
        "Mean error (reference)",
        "One-sample (reference)",
        "Covered",
        "Converged",
        "Half-width / RMSE",
    )
    with serve() as server:
        for name, eigenvalues in spectra.items():
            truth = np.log1p(eigenvalues).sum()
            for rank in options.ranks:
                results = run_cell(server, eigenvalues, rank, options.seeds if rank <= 400 else options.seeds // 10)
                errors = np.array([result["logdet"] - truth for result in results])
                widths = np.array([np.ptp(result["interval"]) / 2 for result in results])
                converged = np.array([result["converged"] for result in results])
                covered = [covers(result, truth) for result in results]
                diagnostics = [result["diagnostics"] for result in results]
                error, share = CELLS[name][RANKS.index(rank)]
                row(
                    name,
                    rank,
                    f"{np.abs(errors).mean() / truth:.2g} ({error or 'rounding'})",
                    f"{np.mean([d['strategy'] == 'one-sample' for d in diagnostics]):.2f} ({share})",
                    f"{np.mean(covered):.1%}",
                    f"{converged.mean():.0%}",
                    np.median(widths[converged]) / np.sqrt(np.mean(errors**2)) if converged.any() else "–",
                )
                pooled += covered if rank <= 400 else []
                over_budget += sum(d["matvecs"] > rank + 10 for d in diagnostics)
                if rank == 200:
                    leave_one_out[name] = np.median(
                        [[e["error"] for e in d["leave_one_out"]] for d in diagnostics], 0
                    )
    print(f"\nPooled coverage up to ℓ = 400: {np.mean(pooled):.1%} of {len(pooled)}. Over budget: {over_budget}.\n")
    header("Spectrum", "Leave-one-out at 112 / reference", "At 150 / reference")
    for name, medians in leave_one_out.items():
        row(name, *(medians / LEAVE_ONE_OUT[name]))


if __name__ == "__main__":
    main()
