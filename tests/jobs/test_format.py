"""Data folders as released versions wrote them. These are never edited: a new format adds its own."""

import asyncio
import json
import math
import sqlite3
from contextlib import closing

import numpy as np
import pytest

from app.api.job_views import as_json
from app.inputs.limits import Limits
from app.inputs.request.bodies import JsonBody
from app.jobs import requests
from app.jobs.records import Records
from app.jobs.tasks import Compute

ID = "ab" * 32
JOBS_1 = """
CREATE TABLE jobs (
    number INTEGER PRIMARY KEY, id TEXT NOT NULL UNIQUE, owner TEXT NOT NULL, kind TEXT NOT NULL,
    status TEXT NOT NULL, seed INTEGER NOT NULL, dataset TEXT, idempotency_key TEXT, fingerprint TEXT NOT NULL,
    request_id TEXT, created REAL NOT NULL, started REAL, finished REAL, crashes INTEGER NOT NULL, progress TEXT,
    error TEXT, request TEXT, result BLOB, UNIQUE (owner, idempotency_key)
);
INSERT INTO jobs VALUES
    (1, 'done', 'public', 'logdet', 'succeeded', 1, NULL, 'k', 'f', 'r', 1, 2, 3, 0,
     '{"phase": "finished", "matvecs": 0, "estimate": 0.5, "interval": [0.5, 0.5]}', NULL, NULL,
     CAST('{"logdet": 0.5}' AS BLOB)),
    (2, 'failed', 'public', 'sweep', 'failed', 1, NULL, NULL, 'f', 'r', 1, 2, 3, 0, NULL,
     '{"kind": "InputError", "code": "not_symmetric", "detail": "Why."}', NULL, NULL),
    (3, 'waiting', 'public', 'logdet', 'queued', 7, NULL, NULL, 'f', 'r', 1, NULL, NULL, 0, NULL, NULL,
     '{"form": true, "parts": {"shift": "MQ==", "matrix": null}}', NULL);
PRAGMA user_version = 1;
"""
DATASET_1 = {
    "version": 1,
    "input": {"kind": "matrix", "format": "npz", "dataset": None, "packing": [], "member": None, "variable": None}
    | {"sheet": None, "n": 2, "stored_entries": 2, "nonzeros": 2, "columns": None, "rows_dropped": None},
    "warnings": [{"code": "size_assumed", "message": "Why."}],
}


def run(body, datasets):
    return json.loads(Compute(body, "logdet", datasets, 7).run(Limits(), print).json)


def test_jobs_of_format_1(tmp_path):
    with closing(sqlite3.connect(tmp_path / "jobs.sqlite3")) as database:
        database.executescript(JOBS_1)
    (tmp_path / "matrix").write_text("%%MatrixMarket matrix array real general\n1 1\n2\n")
    with closing(Records(tmp_path / "jobs.sqlite3")) as records:
        done, failed = (json.loads(as_json(asyncio.run(records.get("public", id)))) for id in ("done", "failed"))
        (waiting,) = asyncio.run(records.unfinished())
    assert (done["result"], done["progress"]["estimate"], failed["error"]["status"]) == ({"logdet": 0.5}, 0.5, 422)
    assert run(requests.decode(waiting.request, tmp_path), tmp_path)["logdet"] == pytest.approx(math.log(3))


def test_a_dataset_of_format_1(tmp_path):
    (folder := tmp_path / ID).mkdir()
    (folder / "dataset.json").write_text(json.dumps(DATASET_1))
    for name, array in {"data": [2.0, 3], "indices": np.int32([0, 1]), "indptr": np.int32([0, 1, 2])}.items():
        np.save(folder / f"{name}.npy", array)
    result = run(JsonBody(json.dumps({"matrix": {"dataset": ID}}).encode()), tmp_path)
    assert (result["logdet"], result["warnings"]) == (pytest.approx(math.log(6)), DATASET_1["warnings"])
