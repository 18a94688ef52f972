"""Time and true error on sparse matrices at rtol 1e-4: `auto` beside SciPy's splu, CHOLMOD and imate.

Our time is the computation the server reports, without the upload. With --data the public matrices are added.
"""

import io

import numpy as np
import scipy.io
import scipy.sparse

from benchmarks import peers
from benchmarks.harness import arguments, header, row, upload
from tests.oracles import grid_laplacian, public_cases
from tests.support import serve


def problems(folder):
    for name, shape in (("300² Laplacian", (300, 300)), ("64³ Laplacian", (64, 64, 64))):
        matrix, eigenvalues = grid_laplacian(shape)
        yield name, matrix, 0.01, float(np.log(eigenvalues + 0.01).sum())
    for case in public_cases(folder, "matrices") if folder else ():
        path = folder / case["file"]
        if path.suffix == ".mat":
            matrix = scipy.io.loadmat(path)["Problem"]["A"][0, 0]
        elif path.suffix == ".gz":
            matrix = scipy.io.mmread(path)
        else:
            matrix = symmetric_harwell_boeing(path)
        yield path.name.split(".")[0], scipy.sparse.csr_array(matrix), case["shift"], case["logdet"]


def symmetric_harwell_boeing(path):
    """SciPy reads only the unsymmetric type, so relabel the file and mirror what it holds."""
    lines = path.read_text().splitlines(keepends=True)
    lines[2] = "RUA" + lines[2][3:]
    lower = scipy.io.hb_read(io.StringIO("".join(lines)))
    return lower + scipy.sparse.tril(lower, -1).T


def main():
    options = arguments(__doc__, data=True, rounds=3, limit=120.0)
    header(
        "Matrix",
        "n",
        "Shift",
        "Strategy",
        "Ours, s (error)",
        "splu, s",
        "CHOLMOD, s",
        "imate, s (error)",
        "Ours / splu",
        "CHOLMOD / ours",
    )
    with serve(LOGDET_WORKERS=1) as server:
        for name, matrix, shift, truth in problems(options.data):
            n, file = matrix.shape[0], io.BytesIO()
            scipy.io.mmwrite(file, matrix, symmetry="general")
            shifted = matrix + shift * scipy.sparse.eye_array(n, format="csr")
            results, seconds = [], {peers.splu: [], peers.cholmod: []}
            for seed in range(options.rounds):
                results.append(upload(server, file.getvalue(), shift=shift, rtol=1e-4, seed=seed))
                for peer, times in seconds.items():
                    # splu would take many minutes on the 3-D mesh, and one slow factorisation says enough.
                    if not (peer is peers.splu and n > 200000) and not (times and times[0] > 10):
                        value, elapsed = peers.isolated(peer, shifted, options.limit)
                        times += [elapsed] if elapsed and abs(value - truth) < 0.1 else []
            ours = float(np.median([result["diagnostics"]["seconds"] for result in results]))
            error = np.sqrt(np.mean([(result["logdet"] - truth) ** 2 for result in results]))
            splu, cholmod = (float(np.median(times)) if times else None for times in seconds.values())
            value, elapsed = peers.isolated(peers.imate, shifted, options.limit)
            row(
                name,
                n,
                f"{shift:g}",
                results[0]["diagnostics"]["strategy"],
                f"{ours:.3g} ({error:.1g})",
                splu or "–",
                cholmod or "–",
                f"{elapsed:.2g} ({abs(value - truth):.0f})" if elapsed else value,
                ours / splu if splu else "–",
                cholmod / ours if cholmod else "–",
            )


if __name__ == "__main__":
    main()
