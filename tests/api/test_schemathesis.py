"""Generated requests, valid and not, get no 5xx and no response that departs from the schema."""

import os
import subprocess
import sys
from pathlib import Path

from tests.support import serve

CHECKS = "not_a_server_error,status_code_conformance,content_type_conformance,response_schema_conformance"


def test_a_seeded_run(tmp_path):
    # Small limits keep a generated size or budget from becoming a long computation.
    with serve(LOGDET_MAX_N=300) as server:
        command = [Path(sys.executable).with_name("schemathesis"), "run", f"{server.url}/openapi.json"]
        options = ["--checks", CHECKS, "--seed", "1", "--max-examples", "15", "--phases", "examples,fuzzing"]
        options += ["--suppress-health-check", "all", "--generation-database", "none", "--no-color"]
        environment = os.environ | {"NO_PROXY": "127.0.0.1"}
        done = subprocess.run([*command, *options], cwd=tmp_path, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout[-6000:]
        assert server.metric('requests_total{method="POST"') > 100
