import os
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.parametrize(
    ("arguments", "env", "expected"),
    [
        ([], {}, "serve"),
        (["serve", "--port", "70000"], {}, "0 to 65535"),
        (["serve", "--port", "0"], {"LOGDET_WORKERS": "0", "LOGDET_MAX_N": "many"}, "LOGDET_MAX_N is 'many'"),
        (["serve", "--port", "0"], {"LOGDET_DATA_DIR": "/dev/null/data"}, "LOGDET_DATA_DIR cannot be used"),
    ],
)
def test_mistakes_are_named_without_a_traceback(arguments, env, expected):
    command = [Path(sys.executable).with_name("logdet"), *arguments]
    done = subprocess.run(command, env=os.environ | env, capture_output=True, text=True, timeout=120)
    assert done.returncode != 0
    assert expected in done.stderr
    assert "Traceback" not in done.stderr
