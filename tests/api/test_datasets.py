import math

import numpy as np
import pytest

from tests.inputs import writers
from tests.support import ENDLESS, answer, busy_worker, codes, problem, store, submit

LOWER = np.array([[2.0, 0, 0, 0], [1, 2, 0, 0], [0, 0, 0, 0], [0, 0, 0, 0]])
RBF = {"kernel": {"type": "rbf", "lengthscale": 5}, "shift": 1}


def test_points_from_upload_to_deletion(client):
    table = b"id,lon,lat\n1,0,0\n2,NA,1\n3,3,4\n"
    response = client.post(
        "/v1/datasets", files={"points": table}, data={"columns": "lon,lat", "drop_incomplete": 1}
    )
    dataset, url = response.json(), response.headers["location"]
    assert (response.status_code, dataset["kind"], dataset["n"]) == (201, "points", 2)
    assert client.get(url).json() == dataset
    assert dataset in client.get("/v1/datasets").json()["datasets"]

    result = answer(client, RBF, points={"dataset": [dataset["id"]]})
    assert result["logdet"] == pytest.approx(math.log(4 - math.exp(-1)))
    assert (result["input"], codes(result)) == (dataset["input"], ["rows_dropped"])
    assert client.get(url).json()["expires_at"] > dataset["expires_at"]
    misplaced = client.post("/v1/logdet", json={"matrix": {"dataset": dataset["id"]}})
    assert "stored as `points`" in problem(misplaced, 422, "invalid_request")

    assert client.delete(url).status_code == 204
    for response in (
        client.get(url),
        client.delete(url),
        client.post("/v1/logdet", json=RBF | {"points": {"dataset": dataset["id"]}}),
    ):
        assert "/v1/datasets again" in problem(response, 404, "dataset_not_found")


@pytest.mark.parametrize("formats", [("matrix-market", "npz csc", "mat Problem"), ("npy", "mat dense")])
def test_the_id_follows_the_content_and_not_the_file(client, formats):
    (id,) = {store(client, "matrix", writers.MATRICES[name](LOWER))["dataset"] for name in formats}
    whole = store(client, "matrix", writers.MATRICES[formats[0]](LOWER), triangle="lower")
    assert whole["dataset"] != id
    for request in ({"matrix": whole}, {"matrix": {"dataset": id}, "triangle": "lower"}):
        assert answer(client, request, shift=1)["logdet"] == pytest.approx(math.log(8))
    problem(client.post("/v1/logdet", json={"matrix": {"dataset": id}, "shift": 1}), 422, "not_symmetric")


def test_a_number_means_the_same_column_in_a_dataset_as_in_its_file(client):
    points = store(client, "points", b'"","a","b","c"\n"1",0,0,0\n"2",3,4,50\n')
    without_labels = store(client, "points", b"a,b,c\n0,0,0\n3,4,50\n")
    for dataset, columns in ((points, [1, 2]), (without_labels, [0, 1])):
        result = answer(client, RBF, points=dataset, columns=columns)
        assert result["logdet"] == pytest.approx(math.log(4 - math.exp(-1)))
    fitted = client.post("/v1/gp/likelihood", json=RBF | {"points": points, "y": 3}).json()
    assert fitted["quadratic_form"] == pytest.approx(2 * 50**2 / (4 - math.exp(-1)))
    refused = client.post("/v1/logdet", json=RBF | {"points": points, "columns": [0, 1]})
    assert "1 'a', 2 'b', 3 'c'" in problem(refused, 422, "unknown_column")


def test_a_matrix_of_zeros(client):
    zeros = store(client, "matrix", b"%%MatrixMarket matrix coordinate real general\n3 3 0\n")
    assert answer(client, {"matrix": zeros, "shift": 2})["logdet"] == pytest.approx(math.log(8))


def test_workers_map_the_file(server):
    points = store(server.client, "points", writers.saved(np.save, np.arange(50_000.0)))
    id = submit(server.client, ENDLESS | {"points": points})
    assert any(points["dataset"] in mapping.path for mapping in busy_worker(server).memory_maps())
    server.client.delete(f"/v1/jobs/{id}")


@pytest.mark.parametrize("id", ["", "..", "../public", "/etc", "0" * 64, "\0"])
def test_an_id_is_never_a_path(client, id):
    for route in ("/v1/logdet", "/v1/jobs"):
        problem(client.post(route, json={"matrix": {"dataset": id}}), 404, "dataset_not_found")


def test_refused_uploads(client):
    assert "a file" in problem(client.post("/v1/datasets", json={"points": [1]}), 415, "unsupported_media_type")
    assert '"shift"' in problem(
        client.post("/v1/datasets", files={"points": b"1"}, data={"shift": 1}), 422, "invalid_request"
    )
    problem(client.post("/v1/datasets", files={"points": b"x,y\n1,NA\n2,3\n"}), 422, "missing_value")
