"""What record.py asks of a release. The test reads the recordings alone, so these may change freely."""

import base64
import bz2
import gzip
import io

import numpy as np
import scipy.sparse

from tests.compatibility.agreement import CONFIDENCE
from tests.inputs import writers
from tests.support import as_file

SURE = {"seed": 1, "confidence": CONFIDENCE}
RBF = {"type": "rbf"}
MATERN = {"type": "matern", "nu": 1.5, "lengthscale": 0.2}
SUM = {"type": "sum", "kernels": [MATERN | {"lengthscale": [0.2, 0.3]}, {"type": "rbf", "variance": 0.5}]}
FEW = {"points": {"$": "few points"}, "kernel": MATERN, "shift": 0.05} | SURE
KERNEL = FEW | {"points": {"$": "points"}}
MESH = {"matrix": {"$": "mesh"}, "shift": 0.5} | SURE
ENDLESS = {"points": {"$": "line"}, "kernel": RBF, "shift": 1, "method": "slq", "budget": 49_000} | SURE
PAIR = np.array([[2.0, 1], [1, 3]])
BANNER = "%%MatrixMarket matrix coordinate real general\n"
MTX = BANNER + "2 2 4\n1 1 2\n2 1 1\n1 2 1\n2 2 3\n"
HALF = BANNER + "2 2 3\n1 1 2\n2 1 1\n2 2 3\n"
GAL = "4\n1 1\n2\n2 2\n1 3\n3 2\n2 4\n4 1\n3\n"
TRIPLETS = "0 0 2\n1 0 1\n0 1 1\n1 1 3\n"

KEYS = ("first-key", "second-key")
ORIGIN = "https://example.org"
SETTINGS = {
    "LOGDET_API_KEYS": ",".join(KEYS),
    "LOGDET_CORS_ORIGINS": f"https://example.com,{ORIGIN}",
    "LOGDET_WORKERS": 1,
    "LOGDET_MAX_QUEUE": 2,
    "LOGDET_TOTAL_MEMORY_BYTES": 3_000_000_000,
    "LOGDET_MAX_MEMORY_BYTES": 2_000_000_000,
    "LOGDET_MAX_STORED_BYTES": 300_000,
    "LOGDET_DATASET_EXPIRY_SECONDS": 10**10 - 1,
    "LOGDET_JOB_EXPIRY_SECONDS": 10**10,
    "LOGDET_MAX_UPLOAD_BYTES": 2_000_000,
    "LOGDET_MAX_JSON_BYTES": 1_000_000,
    "LOGDET_MAX_UNPACKED_BYTES": 500_000,
    "LOGDET_MAX_N": 60_000,
    "LOGDET_MAX_ENTRIES": 100_000,
    "LOGDET_MAX_DIMENSION": 5,
    "LOGDET_MAX_KERNEL_TERMS": 3,
}


def bearer(key):
    return {"authorization": f"Bearer {key}"} if key else {}


def file(content):
    return {"$base64": base64.b64encode(content).decode()} if isinstance(content, bytes) else content


def dense(rows, **fields):
    return {"matrix": {"format": "dense", "data": rows}} | SURE | fields


def sparse(format="coo", **fields):
    return {"matrix": {"format": format, "n": 2} | fields} | SURE


def swept(body, shifts):
    return {name: value for name, value in body.items() if name != "shift"} | {"shifts": shifts}


def upload(ask, name, kind, content, code=None, path="/v1/logdet/upload", **form):
    form = ({"kernel": RBF, "shift": 0.1} if kind == "points" else {}) | SURE | form
    return ask(name, path, files={kind: file(content)}, form=form, provokes=code)


def npz(**arrays):
    np.savez_compressed(content := io.BytesIO(), **arrays)
    return content.getvalue()


def with_default_settings(ask):
    for part in (_routes, _methods, _fitting, _plans, _formats, _refusals, _tables, _datasets_and_jobs):
        part(ask)


def _routes(ask):
    for path in ("/healthz", "/readyz", "/metrics", "/", "/docs"):
        ask(f"GET {path}", path, "GET")
    ask("no origin is allowed", "/healthz", "GET", headers={"origin": ORIGIN})
    ask("request id", "/healthz", "GET", headers={"x-request-id": "mine-1"})
    ask("no such route", "/v1/nothing", "GET", provokes="not_found")
    ask("wrong method", "/v1/logdet", "GET", provokes="method_not_allowed")
    ask("dense", json=dense(PAIR.tolist(), shift=1))
    ask("defaults", json={"matrix": {"format": "dense", "data": PAIR.tolist()}, "seed": 1})
    ask("no content type", content='{"matrix": {"format": "dense", "data": [[2]]}, "seed": 1, "rtol": null}')
    ask("coo", json=sparse(row=[1, 2, 2], col=[1, 1, 2], data=[2, 1, 3], index_base=1) | {"triangle": "lower"})
    for layout, half in (("csr", "upper"), ("csc", "lower")):
        ask(layout, json=sparse(layout, indptr=[0, 2, 3], indices=[0, 1, 1], data=[2, 1, 3]) | {"triangle": half})
    from_r = {"points": [0.1235, 1], "kernel": {"type": ["rbf"]}, "shift": [0.1], "seed": [1], "budget": {}}
    ask("from jsonlite", json=from_r, provokes="numbers_rounded")
    ask("records", json=FEW | {"points": [{"x": 0.1, "y": 2}, {"x": 0.4, "y": 1.7}]})


def _methods(ask):
    for kind in ("rbf", "matern", "rational_quadratic", "periodic", "linear", "polynomial"):
        ask(f"{kind} with its defaults", json=FEW | {"kernel": {"type": kind}, "points": [0, 0.3, 0.7, 1.9]})
    for kernel in (
        MATERN | {"nu": 0.8, "variance": 2},
        {"type": "rational_quadratic", "alpha": 2, "lengthscale": 0.4},
        {"type": "periodic", "period": 0.7, "lengthscale": [1, 2]},
        {"type": "polynomial", "degree": 2, "offset": 0.5},
        SUM,
        SUM | {"type": "product"},
    ):
        ask(f"exact gradient, {kernel['type']}", json=FEW | {"kernel": kernel, "method": "exact", "gradient": True})
    for name, body in (("kernel", KERNEL), ("sparse", MESH)):
        ask(f"{name}, default method", json=body)
        for method, fields in {
            "log-det-ective": {"budget": 200, "beta": 0.5},
            "one-sample": {"budget": 200},
            "mixed": {"budget": 400, "alpha": 0.4},
            "low-rank": {"budget": 200},
            "slq": {"budget": 500, "lanczos_steps": 20},
            "exact": {},
            "auto": {"rtol": 1e-3, "time_limit": 600},
        }.items():
            ask(f"{name}, {method}", json=body | {"method": method} | fields)
    ask("auto, larger", json=KERNEL | {"points": {"$": "many points"}, "atol": 20})
    ask("trace", json=KERNEL | {"budget": 60, "trace": True})
    ask("sketch at shift 0", json=MESH | {"shift": 0, "method": "one-sample"}, provokes="method_changed")
    ask("one step", json=KERNEL | {"method": "slq", "lanczos_steps": 1, "budget": 50}, provokes="truncation")
    ask("small budget", json=KERNEL | {"method": "slq", "rtol": 1e-9, "budget": 50}, provokes="tolerance_missed")
    ask("indefinite", json=MESH | {"matrix": {"$": "swaps"}, "shift": 2}, provokes="indefinite")
    ask("near singular", json=dense([[1, 1], [1, 1]], shift=1e-13), provokes="rounding")
    ask("out of time", json=ENDLESS | {"time_limit": 0.001, "gradient": True}, provokes="no_gradient")


def _fitting(ask):
    ask("gradient, sparse", json=MESH | {"gradient": True, "rtol": 1e-2})
    ask("gradient beside a sketch", json=KERNEL | {"gradient": True, "budget": 400})
    ask("gradient, larger", json=KERNEL | {"points": {"$": "many points"}, "gradient": True, "rtol": 1e-2})
    ask("sweep, exact", "/v1/sweep", json=swept(FEW, [1, 0.01]) | {"method": "exact"})
    ask("sweep, kernel", "/v1/sweep", json=swept(KERNEL, [0.05, 0.06, 0.07, 0.1]) | {"rtol": 1e-2})
    ask("sweep, sparse", "/v1/sweep", json=swept(MESH, [0.5, 2]) | {"method": "slq", "budget": 400})
    upload(ask, "sweep, form", "matrix", {"$": "mesh.mtx"}, path="/v1/sweep", shifts="0.1,1", rtol=1e-3)
    path, observed = "/v1/gp/likelihood", KERNEL | {"y": {"$": "y"}}
    ask("likelihood", path, json=observed | {"gradient": True})
    ask("likelihood, sketch", path, json=observed | {"method": "log-det-ective", "budget": 300})
    upload(ask, "likelihood, form", "points", {"$": "few sites.csv"}, path=path, columns="lon,lat", y="price")
    path, weights = "/v1/spatial", {"matrix": {"$": "weights"}, "row_standardize": True} | SURE
    ask("spatial", path, json=weights | {"rho": [-0.5, 0.9]})
    ask("spatial, slq", path, json=weights | {"rho": [0.5], "method": "slq", "budget": 400})
    uneven = dense([[1, 2, 0], [0, 0, 3], [1, 1, 0]], rho=[0.2])
    ask("spatial, unsymmetric", path, json=uneven, provokes="self_neighbours")
    ask("spatial, binary", path, json=uneven | {"binary": True, "drop_diagonal": True})
    upload(ask, "spatial, GAL", "matrix", GAL, path=path, rho="-0.5,0.5", row_standardize=True)
    upload(ask, "spatial, GWT", "matrix", "0 2 a b\n1 2 1\n1 2 2\n2 1 3\n", "links_repeated", path, rho="0.1")
    ask("rho too large", path, json=weights | {"rho": [1.5]}, provokes="rho_out_of_range")
    negative = dense([[0, -1], [1, 0]], rho=[0.1], row_standardize=True)
    ask("negative weight", path, json=negative, provokes="negative_weight")


def _plans(ask):
    moved_sum = SUM | {"kernels": [MATERN | {"lengthscale": [0.22, 0.27]}, {"type": "rbf", "variance": 0.6}]}
    for path, extra in (("/v1/logdet", {}), ("/v1/gp/likelihood", {"y": {"$": "y"}})):
        for name, strategy, kernel, moved in (
            ("exact", "exact", MATERN, MATERN | {"lengthscale": 0.25}),
            ("vecchia", "vecchia", MATERN, MATERN | {"lengthscale": 0.25, "variance": 1.2}),
            ("vecchia on a sum", "vecchia", SUM, moved_sum),
        ):
            name = f"plan, {name}, {path.rpartition('/')[2]}"
            body = KERNEL | extra | {"kernel": kernel, "gradient": True}
            body["plan"] = ask(name, path, json=body | {"plan": {"strategy": strategy}})["plan"]
            if strategy == "vecchia":
                del body["seed"]
            ask(f"{name}, sent back", path, json=body)
            ask(f"{name}, moved", path, json=body | {"kernel": moved, "shift": 0.06})
    by_hand = {"strategy": "vecchia", "rank": 20, "neighbours": 10, "probes": 16, "seed": 1}
    plan = ask("plan, by hand", json=KERNEL | {"plan": by_hand})["plan"]
    form = {"columns": "0,1", "kernel": MATERN, "shift": 0.05, "plan": plan}
    upload(ask, "plan, in a form", "points", {"$": "sites.csv"}, **form)


def _formats(ask):
    two, archive = npz(A=PAIR, B=2 * PAIR), writers.zipped({"a.mtx": MTX, "b.mtx": HALF})
    book = writers.xlsx(one=PAIR.tolist(), two=(2 * PAIR).tolist())
    for name, content, code, form in (
        ("Matrix Market", MTX, None, {}),
        ("one triangle", HALF, None, {"triangle": "lower"}),
        ("Harwell-Boeing", writers.scipy_harwell_boeing(scipy.sparse.csc_array(PAIR)), None, {}),
        ("triplets", TRIPLETS, None, {"n": 2, "index_base": 0}),
        ("triplets of no size", TRIPLETS, "size_assumed", {}),
        ("npy", as_file(PAIR), None, {}),
        ("sparse npz", as_file(scipy.sparse.csr_array(PAIR)), None, {}),
        ("mat", writers.mat(K=PAIR), None, {}),
        ("gzip", gzip.compress(MTX.encode(), mtime=0), None, {}),
        ("tar in bzip2", bz2.compress(writers.tarred({"a.mtx": MTX.encode()})), None, {}),
        ("variable", two, None, {"variable": "B"}),
        ("no variable named", two, "variable_required", {}),
        ("wrong variable", two, "unknown_variable", {"variable": "C"}),
        ("member", archive, None, {"member": "a.mtx"}),
        ("no member named", archive, "member_required", {}),
        ("wrong member", archive, "unknown_member", {"member": "c.mtx"}),
        ("sheet", book, None, {"sheet": "two"}),
        ("no sheet named", book, "sheet_required", {}),
        ("wrong sheet", book, "unknown_sheet", {"sheet": "three"}),
    ):
        upload(ask, f"file, {name}", "matrix", content, code, **form)
    upload(ask, "file, Parquet", "points", writers.parquet(x=[0.1, 0.7], y=[0.3, 0.2]))
    packed = gzip.compress(MTX.encode(), mtime=0)
    for code, content in {
        "empty_file": "",
        "truncated_file": BANNER,
        "corrupt_file": packed[:-8] + bytes(8),
        "unsupported_format": b"\xfd7zXZ\0" + bytes(20),
        "not_text": MTX + "\0\n",
        "invalid_header": "%%MatrixMarket matrix coordinate odd general\n1 1 1\n1 1 1\n",
        "invalid_line": BANNER + "1 1 1\n1 1 1 1 1\n",
        "invalid_index": BANNER + "2 2 1\n1.5 1 1\n",
        "wrong_entry_count": BANNER + "2 2 3\n1 1 1\n",
        "not_a_matrix": "%%MatrixMarket vector array real general\n1\n1\n",
        "complex_matrix": as_file(PAIR * 1j),
        "not_finite": as_file(PAIR * np.inf),
        "no_variable": writers.mat(note="text"),
    }.items():
        upload(ask, code, "matrix", content, code)
    upload(ask, "invalid_points", "points", as_file(np.ones((2, 2, 2))), "invalid_points")
    upload(ask, "wide_array", "points", as_file(np.arange(60.0).reshape(2, 30)), "wide_array")


def _refusals(ask):
    for code, body in {
        "invalid_request": FEW | {"shift": -1},
        "invalid_indptr": sparse("csr", indptr=[0, 2, 1], indices=[0, 1], data=[1, 1]),
        "index_out_of_range": sparse(row=[2], col=[0], data=[1]),
        "length_mismatch": sparse(row=[0, 1], col=[0], data=[1]),
        "empty_matrix": sparse(n=0, row=[], col=[], data=[]),
        "not_square": dense([[1, 2, 3], [4, 5, 6]]),
        "not_symmetric": dense([[2, 1], [0.5, 2]]),
        "triangle_mismatch": dense([[2, 1], [0.5, 2]], triangle="lower"),
        "not_positive_definite": dense([[1, 2], [2, 1]]),
        "not_semidefinite": MESH | {"matrix": {"$": "swaps"}, "shift": 2, "method": "low-rank"},
        "rounding_limit": dense([[1, 1], [1, 1]], shift=1e-17),
        "out_of_range": FEW | {"kernel": {"type": "polynomial", "degree": 100}, "points": [1e100, 1]},
        "too_large": sparse(n=20_000_001, row=[0], col=[0], data=[1]),
        "dataset_not_found": {"matrix": {"dataset": "0" * 64}},
    }.items():
        ask(code, json=body, provokes=code)
    ask("invalid_json", content="{", provokes="invalid_json")
    form = {"content-type": "multipart/form-data; boundary=x"}
    ask("invalid_form", "/v1/logdet/upload", content="broken", headers=form, provokes="invalid_form")
    ask("form to the JSON route", files={"matrix": MTX}, provokes="unsupported_media_type")
    ask("job_not_found", f"/v1/jobs/{'0' * 32}", "GET", provokes="job_not_found")


def _tables(ask):
    rows = "0.5,1.5\n2.5,0.25\n1.25,3.5\n"
    for code, content, form in (
        ("unknown_column", "x,y\n" + rows, {"columns": "z"}),
        ("invalid_columns", "x,y\n" + rows, {"columns": "x,x"}),
        ("ambiguous_column", "x,x\n" + rows, {"columns": "x"}),
        ("columns_required", "name,x\na,1.5\nb,2.5\n", {}),
        ("missing_value", "x,y\n" + rows + "NA,1\n", {}),
        ("rows_dropped", "x,y\n" + rows + "NA,1\n", {"drop_incomplete": True}),
        ("no_points", "x,y\nNA,1\n2,NA\n", {"drop_incomplete": True}),
        ("not_a_number", "x,y\n" + rows + "one,1\n", {"columns": ["x", "y"]}),
        ("ragged_row", "x,y\n" + rows + "1,2,3\n" + rows, {}),
        ("unbalanced_quote", "x,y\n" + rows + '"1,2\n', {}),
        ("ambiguous_number", "x\ty\n1,234\t2,345\n3,456\t4,567\n", {}),
        ("ambiguous_table", "x\n1,5\n2,5\n", {}),
        ("decimal_mark_assumed", "x;y\n1,234;2,345\n3,456;4,567\n", {}),
        ("delimiter_assumed", "1,5\n2,7\n4,1\n", {}),
        ("lines_skipped", "Survey of sites\nx,y\n" + rows, {}),
        ("header_assumed", "0,1\n" + rows, {}),
        ("header_doubtful", "2019,2020\n" + rows, {}),
        ("column_dropped", ",x\n0,0.5\n1,2.5\n2,1.25\n", {}),
        ("row_numbers_used", "id,x\n" + "".join(f"{k},{k * k % 7}.5\n" for k in range(1, 13)), {}),
        ("totals_dropped", "name,x\na,1.5\nb,2.5\nc,3\nTotal,7\n", {"columns": "x"}),
        ("totals_doubtful", "name,x\na,1.5\nb,2.5\nc,3\nTotal,9\n", {"columns": "x"}),
    ):
        upload(ask, code, "points", content, code, **form)


def _datasets_and_jobs(ask):
    sites = ask("store points", "/v1/datasets", files={"points": {"$": "sites.csv"}})["id"]
    mesh = ask("store a matrix", "/v1/datasets", files={"matrix": HALF}, form={"triangle": "lower"})["id"]
    ask("get a dataset", f"/v1/datasets/{sites}", "GET")
    stored = KERNEL | {"points": {"dataset": sites}, "columns": ["lon", 1]}
    ask("use stored points", json=stored)
    ask("use a stored matrix", json=MESH | {"matrix": {"dataset": mesh}})
    ask("delete a dataset", f"/v1/datasets/{mesh}", "DELETE")
    ask("list datasets", "/v1/datasets", "GET")
    key = {"idempotency-key": "fit-17"}
    for name, request in {
        "logdet": {"json": FEW, "headers": key},
        "sweep": {"files": {"matrix": MTX}, "form": SURE | {"shifts": "1,2"}},
        "likelihood": {"json": stored | {"y": "price"}},
        "spatial": {"files": {"matrix": GAL}, "form": SURE | {"rho": "0.3"}},
        "failing": {"json": dense([[1, 2], [2, 1]])},
    }.items():
        id = ask(f"job, {name}", "/v1/jobs", **request)["id"]
        ask(f"job, {name}, events", f"/v1/jobs/{id}/events", "GET")
    ask("job, same key", "/v1/jobs", json=FEW, headers=key)
    ask("job, same key and other body", "/v1/jobs", json=MESH, headers=key, provokes="idempotency_mismatch")
    ask("list jobs", f"/v1/jobs?limit=2&before={id}", "GET")
    ask("get a job", f"/v1/jobs/{id}", "GET")
    ask("delete a job", f"/v1/jobs/{id}", "DELETE")
    ask("get a deleted job", f"/v1/jobs/{id}", "GET", provokes="job_not_found")
    line = ask("store a line", "/v1/datasets", files={"points": {"$": "line.csv"}})["id"]
    id = ask("job, endless", "/v1/jobs", json=ENDLESS | {"points": {"dataset": line}})["id"]
    ask("job, endless, running", f"/v1/jobs/{id}", "GET", until="running")
    ask("dataset_in_use", f"/v1/datasets/{line}", "DELETE", provokes="dataset_in_use")
    ask("job, endless, cancel", f"/v1/jobs/{id}/cancel")


def with_settings(ask):
    """For a server with SETTINGS. Each refusal is of something that the defaults allow."""
    ask("no key", "/v1/limits", "GET", provokes="unauthorized")
    ask("wrong key", "/v1/limits", "GET", headers=bearer("other"), provokes="unauthorized")
    ask("allowed origin", "/healthz", "GET", headers={"origin": ORIGIN})
    ask("other origin", "/healthz", "GET", headers={"origin": "https://example.net"})
    ask("preflight", "/v1/jobs", "OPTIONS", headers={"origin": ORIGIN, "access-control-request-method": "POST"})
    key = bearer(KEYS[1])
    ask("limits", "/v1/limits", "GET", headers=key)
    for name, request in {
        "JSON": {"content": {"$": "padding"}},
        "upload": {"files": {"matrix": {"$": "padding"}}},
        "unpacked": {
            "files": {"matrix": file(bz2.compress((BANNER + "%\n" * 300_000 + "1 1 1\n1 1 1\n").encode()))}
        },
        "n": {"json": sparse(n=60_001, row=[0], col=[0], data=[1])},
        "entries": {"files": {"matrix": BANNER + "1000 1000 100001\n1 1 1\n"}},
        "dimension": {"json": FEW | {"points": [[1] * 6] * 7}},
        "kernel terms": {"json": FEW | {"kernel": {"type": "sum", "kernels": [RBF] * 3}}},
    }.items():
        path = "/v1/logdet/upload" if "files" in request else "/v1/logdet"
        ask(f"limit of {name}", path, headers=key, provokes="too_large", **request)
    exact = FEW | {"points": {"$": "line"}, "kernel": {"type": "rbf", "lengthscale": 1e4}, "method": "exact"}
    ask("limit of memory", json=exact, headers=key, provokes="memory_limit")
    ask("quota", "/v1/datasets", files={"points": {"$": "line.csv"}}, headers=key, provokes="quota_exceeded")
    ids = [ask("first job", "/v1/jobs", json=ENDLESS, headers=key)["id"]]
    ask("first job, running", f"/v1/jobs/{ids[0]}", "GET", headers=key, until="running")
    ids += [ask(f"waiting job {k}", "/v1/jobs", json=FEW, headers=key)["id"] for k in (1, 2)]
    ask("full queue", "/v1/jobs", json=FEW, headers=key, provokes="queue_full")
    ask("job of another key", f"/v1/jobs/{ids[0]}", "GET", headers=bearer(KEYS[0]), provokes="job_not_found")
    for k, id in enumerate(ids):
        ask(f"delete job {k}", f"/v1/jobs/{id}", "DELETE", headers=key)


DATASETS = {
    "points": {"files": {"points": {"$": "few sites.csv"}}},
    "picked": {"files": {"points": "a,b,c\nx,1.5,2\ny,NA,3\nz,0.5,4\n"}}
    | {"form": {"columns": "b,c", "drop_incomplete": True}},
    "sparse": {"files": {"matrix": {"$": "small mesh.mtx"}}},
    "dense": {"files": {"matrix": file(as_file(PAIR))}},
}


def uses(ids):
    """A request for each of DATASETS, given their ids."""
    return {
        "points": FEW | {"points": {"dataset": ids["points"]}, "columns": ["lon", "lat"]},
        "picked": FEW | {"points": {"dataset": ids["picked"]}, "columns": [2]},
        "sparse": MESH | {"matrix": {"dataset": ids["sparse"]}},
        "dense": MESH | {"matrix": {"dataset": ids["dense"]}},
    }


def ended_jobs(use):
    return [
        {"json": use["points"] | {"y": "price", "gradient": True}, "headers": {"idempotency-key": "ended"}},
        {"json": use["points"] | {"plan": {"strategy": "vecchia"}}},
        {"json": swept(use["sparse"], [1, 2])},
        {"files": {"matrix": GAL}, "form": SURE | {"rho": "0.3"}, "headers": {"idempotency-key": "form"}},
        {"json": dense([[1, 2], [2, 1]])},
        {"files": {"points": "x,y\n0.5,1.5\n2.5,1\n"}, "form": SURE | {"kernel": RBF, "columns": "z"}},
    ]


def queued_jobs(use):
    return [
        {"json": use["points"] | {"y": "price"}, "headers": {"idempotency-key": "queued"}},
        {"files": {"matrix": MTX}, "form": SURE | {"shifts": "1,2"}},
        {"json": dense(PAIR.tolist())},
        {"files": {"matrix": GAL}, "form": SURE | {"rho": "0.3"}},
    ]


def _command(words, files=None, **more):
    return {"words": words.split(), "files": {name: file(x) for name, x in (files or {}).items()}} | more


_SURE = f"--seed 1 --confidence {CONFIDENCE} --json"
_SITES, _MESH = {"sites.csv": {"$": "sites.csv"}}, {"mesh.mtx": {"$": "mesh.mtx"}}
_ON_SITES = f"estimate sites.csv {_SURE} --columns lon,lat --shift 0.05"
_ON_MESH = f"estimate mesh.mtx {_SURE} --shift 0.5"
COMMANDS = {
    "help of serve": _command("serve --help"),
    "help of estimate": _command("estimate --help"),
    "text": _command("estimate pair.mtx --seed 1", {"pair.mtx": MTX}),
    "standard input": _command(f"estimate - --triangle lower {_SURE}", {"half.mtx": HALF}, stdin="half.mtx"),
    "matern": _command(
        f"{_ON_SITES} --kernel matern --nu 2.5 --lengthscale 0.2,0.3 --variance 2 --rtol 1e-3", _SITES
    ),
    "periodic": _command(f"{_ON_SITES} --kernel periodic --period 2 --lengthscale 1,1 --method exact", _SITES),
    "polynomial": _command(f"{_ON_SITES} --kernel polynomial --degree 2 --offset 3 --drop-incomplete", _SITES),
    "plan": _command(_ON_SITES + ' --kernel {"type":"matern"} --plan {"strategy":"vecchia"}', _SITES),
    "likelihood": _command(f"{_ON_SITES} --kernel rbf --y price --gradient", _SITES),
    "mixed": _command(f"{_ON_MESH} --method mixed --alpha 0.3 --budget 400 --lanczos-steps 20", _MESH),
    "beta": _command(f"{_ON_MESH} --beta 0.5 --lanczos_steps 20 --time-limit 600", _MESH),
    "trace": _command(f"{_ON_MESH} --method exact --trace", _MESH),
    "sweep": _command(f"estimate t.txt --n 2 --index-base 0 --shifts 1,2 --atol 1e-6 {_SURE}", {"t.txt": TRIPLETS}),
    "spatial": _command(
        f"estimate w.gal --row-standardize --binary --drop-diagonal --rho -0.5,0.5 {_SURE}", {"w.gal": GAL}
    ),
    "parts": _command(
        f"estimate two.zip --member a.npz --variable B {_SURE}",
        {"two.zip": writers.zipped({"a.npz": npz(A=PAIR, B=2 * PAIR), "b.mtx": MTX})},
    ),
    "on a server": _command(f"{_ON_MESH} --url URL --rtol 1e-3", _MESH, environment={"LOGDET_API_KEY": KEYS[1]}),
    "without its key": _command(f"{_ON_MESH} --url URL", _MESH),
    "no address": _command(f"{_ON_MESH} --url nowhere", _MESH),
    "a setting": _command(_ON_MESH, _MESH, environment={"LOGDET_MAX_N": "10"}),
    "wrong usage": _command("estimate mesh.mtx --nu 1", _MESH),
    "no file": _command("estimate absent.mtx"),
    "refused": _command("estimate half.mtx --json", {"half.mtx": HALF}),
    "not converged": _command(f"{_ON_MESH} --method slq --budget 50 --rtol 1e-9", _MESH),
}

_OPTIONS = f"shift=0.05, seed=1, confidence={CONFIDENCE}"
_KERNEL = "KernelMatrix(Kernel('matern', 0.2, nu=1.5), np.array(points))"
_SPARSE = "scipy.sparse.csr_array((mesh['data'], (mesh['row'], mesh['col'])))"
CALLS = {
    name: {"code": code, "given": {x: {"$": x} for x in ("points", "mesh") if x in code}}
    for name, code in {
        "array": "logdet(np.array([[2.0, 1], [1, 3]]), Options(seed=1))",
        "kernel": f"logdet({_KERNEL}, Options({_OPTIONS}, rtol=1e-3))",
        "sketch": f"logdet(matrix={_KERNEL}, options=Options({_OPTIONS}, budget=200))",
        "sum": "logdet(KernelMatrix(Kernel('sum', kernels=[Kernel('rbf'), Kernel('linear')]), points), "
        f"Options({_OPTIONS}, method='exact', gradient=True))",
        "plan": f"logdet({_KERNEL}, Options({_OPTIONS}, "
        f"plan=logdet({_KERNEL}, Options({_OPTIONS}, gradient=True, rtol=1e-2)).plan))",
        "sparse": f"logdet({_SPARSE}, Options({_OPTIONS}, method='exact'))",
        "operator": f"logdet(scipy.sparse.linalg.aslinearoperator({_SPARSE} * 1.0), Options({_OPTIONS}))",
        "no options": "logdet(np.array([[1.0, 2], [2, 1]]))",
        "no matrix": "logdet('text')",
        "bad option": "Options(shift=-1)",
        "bad kernel": "Kernel('rbf', nu=1)",
    }.items()
}
