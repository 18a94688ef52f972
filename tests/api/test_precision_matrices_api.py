"""`terms`, `null_space` and `inverse_diagonal` in every kind of request, and the cache of analyses."""

import json
import math

import numpy as np
import pytest

from tests.fields import matern_terms, random_walk, summed
from tests.oracles import as_coo, grid_laplacian
from tests.support import ENDLESS, answer, as_file, job_when, problem, serve, store, submit

TERMS = matern_terms(300, np.random.default_rng(0))
INVERSE = np.linalg.inv(summed(TERMS).toarray())
WALK = as_coo(random_walk(6, 1))


def check(result):
    assert result["logdet"] == pytest.approx(-np.linalg.slogdet(INVERSE)[1], rel=1e-9)
    assert result["inverse_diagonal"] == pytest.approx(INVERSE.diagonal(), rel=1e-6)
    expected = [(matrix * INVERSE).sum() for matrix, _ in TERMS]
    assert [each["value"] for each in result["gradient"]["weights"]] == pytest.approx(expected, rel=1e-6)
    assert (result["input"]["format"], result["input"]["n"], result["nullity"]) == ("terms", 300, None)


def test_terms_inline_stored_and_uploaded(client):
    terms = [{"matrix": as_coo(matrix), "weight": weight} for matrix, weight in TERMS]
    terms[1]["matrix"] = store(client, "matrix", as_file(TERMS[1][0]))
    asked = {"gradient": True, "inverse_diagonal": True}
    check(answer(client, asked, terms=terms))
    check(job_when(client, submit(client, asked | {"terms": terms}), "succeeded")["result"])

    files = {f"terms[{k}]": as_file(matrix) for k, (matrix, _) in enumerate(TERMS)}
    form = asked | {"terms": ",".join(str(weight) for _, weight in TERMS)}
    check(client.post("/v1/logdet/upload", data=form, files=files).json())
    del files["terms[1]"]
    form["terms"] = json.dumps([TERMS[0][1], terms[1], {}])
    check(job_when(client, client.post("/v1/jobs", data=form, files=files).json()["id"], "succeeded")["result"])


@pytest.mark.parametrize("null_space", ["constant", ["constant"], [1] * 6, [[2] * 6], [[1]] * 6])
def test_a_null_space_as_each_client_writes_it(client, null_space):
    result = answer(client, {"terms": [{"matrix": WALK, "weight": [2]}], "null_space": null_space})
    assert (result["logdet"], result["nullity"]) == (pytest.approx(math.log(6 * 2**5)), 1)
    form = {"null_space": null_space if isinstance(null_space, str) else json.dumps(null_space)}
    uploaded = client.post("/v1/logdet/upload", data=form, files={"matrix": as_file(random_walk(6, 1))}).json()
    assert uploaded["logdet"] == pytest.approx(math.log(6))


@pytest.mark.parametrize(
    ("route", "body", "code", "words"),
    [
        ("logdet", {"terms": [{"matrix": WALK}], "matrix": WALK}, "invalid_request", "both `terms` and `matrix`"),
        ("logdet", {"terms": [{"matrix": WALK}, {"weight": 1}]}, "invalid_request", "`terms[1].matrix` is missing"),
        ("logdet", {"terms": [{"matrix": WALK | {"n": "6"}}]}, "invalid_request", "`terms[0].matrix.n` is"),
        ("logdet", {"terms": [{"matrix": WALK | {"n": 5}}]}, "index_out_of_range", "In `terms[0]`"),
        ("logdet", {"terms": [{"matrix": WALK}, {"matrix": WALK | {"n": 7}}]}, "size_mismatch", "`terms[1]` has 7"),
        ("logdet", {"matrix": WALK, "null_space": "all"}, "invalid_request", "`null_space` is"),
        ("logdet", {"matrix": WALK}, "not_positive_definite", "`null_space`"),
        ("sweep", {"matrix": WALK, "shifts": [1], "inverse_diagonal": True}, "invalid_request", "/v1/logdet"),
        ("spatial", {"terms": [{"matrix": WALK}], "rho": [0]}, "invalid_request", "/v1/logdet or /v1/sweep"),
    ],
)
def test_refusals(client, route, body, code, words):
    assert words in problem(client.post(f"/v1/{route}", json=body), 422, code)


@pytest.mark.parametrize(("weights", "words"), [("1", "`terms[1]` has no weight"), ("1,2,3", "`terms[2].matrix`")])
def test_each_file_needs_a_weight_and_each_weight_a_file(client, weights, words):
    files = {f"terms[{k}]": as_file(np.eye(2)) for k in range(2)}
    response = client.post("/v1/logdet/upload", data={"terms": weights}, files=files)
    assert words in problem(response, 422, "invalid_request")


def test_the_cache_is_private_bounded_and_safe_to_lose(tmp_path):
    settings = {"LOGDET_DATA_DIR": tmp_path, "LOGDET_API_KEYS": "first,second", "LOGDET_MAX_CACHE_BYTES": 200_000}
    with serve(LOGDET_WORKERS=1, **settings) as server:
        client, mesh = server.client, grid_laplacian((40, 40))[0]

        def entries():
            return {path: path.stat().st_ino for path in tmp_path.glob("cache/*/*")}

        def exact(matrix):
            return answer(client, {"matrix": matrix, "method": "exact"})["interval"]

        client.headers["authorization"] = "Bearer first"
        expected = exact(as_coo(mesh))
        assert not entries()
        stored = store(client, "matrix", as_file(mesh))
        assert exact(stored) == expected
        ((path, _),) = (before := entries()).items()
        # Another matrix of this pattern is served by the same entry.
        exact(doubled := store(client, "matrix", as_file(2 * mesh)))
        assert (exact(stored), entries()) == (expected, before)

        whole = path.read_bytes()
        for damaged in (b"", whole[:-50], whole[:3000] + bytes(8) + whole[3008:]):
            path.write_bytes(damaged)
            assert exact(stored) == expected
            assert path.read_bytes()[3000:3008] == whole[3000:3008]

        # A job holds the dataset of every term.
        endless = submit(client, ENDLESS)
        waiting = submit(client, {"terms": [{"matrix": stored}, {"matrix": doubled}]})
        problem(client.delete(f"/v1/datasets/{doubled['dataset']}"), 409, "dataset_in_use")
        client.delete(f"/v1/jobs/{endless}")
        job_when(client, waiting, "succeeded")
        assert client.delete(f"/v1/datasets/{stored['dataset']}").status_code == 204
        assert not entries()

        exact(doubled)
        client.headers["authorization"] = "Bearer second"
        assert exact(store(client, "matrix", as_file(mesh))) == expected
        assert len({path.parent for path in entries()}) == 2
        for side in range(41, 47):
            exact(store(client, "matrix", as_file(grid_laplacian((side, side))[0])))
        assert 0 < sum(path.stat().st_size for path in entries()) <= 200_000
