import fcntl
import json
import math
import os
import pty
import signal
import struct
import subprocess
import sys
import termios
from contextlib import suppress
from pathlib import Path

import pytest

from app.command.estimate import estimate
from app.core.runtime import resources
from tests.support import free_port, wait_until

COMMAND = [Path(sys.executable).with_name("logdet"), "estimate"]
MATRIX = "%%MatrixMarket matrix coordinate real symmetric\n2 2 3\n1 1 2\n2 1 1\n2 2 2\n"
LINE = "\n".join(str(k + 0.5) for k in range(600))


@pytest.fixture(params=["here", "on a server"])
def run(request, tmp_path, capsys):
    """The exit status, and what was printed to each stream."""
    where = ["--url", request.getfixturevalue("server").url] * (request.param != "here")

    def run(content, *words):
        (tmp_path / "input").write_text(content)
        return estimate([str(tmp_path / "input"), *words, *where]), *capsys.readouterr()

    yield run
    resources.configure()


def test_a_matrix_for_people_and_as_json(run):
    status, out, err = run(MATRIX, "--shift", "1", "--gradient")
    assert (status, float(out.split()[1])) == (0, pytest.approx(math.log(8)))
    assert ("d/d shift 0.75 " in out, "n = 2, matrix-market, exact" in err, "\r" in err) == (True, True, False)
    assert json.loads(run(MATRIX, "--shift=1", "--json")[1])["input"]["nonzeros"] == 4


@pytest.mark.parametrize(
    "kernel", [["rbf", "--lengthscale", "6,8", "--variance", "1"], ['{"type": "rbf", "lengthscale": [6, 8]}']]
)
def test_points(run, kernel):
    table, options = (
        "id,x,y\n7,0,0\n8,NA,1\n9,3,4\n",
        ["--columns", "x,y", "--drop-incomplete", "--time_limit", "60"],
    )
    status, out, err = run(table, "--shift", "1", *options, "--kernel", *kernel)
    assert (status, float(out.split()[1])) == (0, pytest.approx(math.log(4 - math.exp(-0.5))))
    assert "warning: 1 of 3 rows" in err


def test_the_other_routes(run):
    assert [float(line.split()[3]) for line in run(MATRIX, "--shifts", "1,0")[1].splitlines()] == pytest.approx(
        [math.log(8), math.log(3)]
    )
    assert float(run(MATRIX, "--rho", "-0.25,0.1")[1].split()[3]) == pytest.approx(math.log(1.25 * 1.75))
    assert float(run("x,y\n0.5,0\n", "--kernel", "rbf", "--y", "y")[1].split()[1]) == pytest.approx(
        -math.log(2 * math.pi) / 2
    )


def test_exit_statuses(run):
    status, out, err = run(MATRIX.replace("2 1 1", "2 1 9"), "--json")
    assert (status, json.loads(out)["code"], "not positive definite" in err) == (3, "not_positive_definite", True)
    assert (
        run(LINE, "--kernel", "rbf", "--shift", "1", "--budget", "30", "--rtol", "1e-9", "--method", "slq")[0] == 4
    )
    assert "\x1b" not in run("\x1b[31m,x\n1,a\n", "--kernel", "rbf")[2]
    with pytest.raises(SystemExit, match="2"):
        run(MATRIX, "--lengthscale", "1")


def test_a_missing_file_and_a_missing_server(tmp_path, capsys):
    assert estimate([str(tmp_path / "absent")]) == 2
    for url in (f"http://127.0.0.1:{free_port()}", "127.0.0.1"):
        assert estimate([__file__, "--url", url]) == 1
        assert "Check --url" in capsys.readouterr().err


def test_a_pipe_a_bar_on_a_terminal_and_ctrl_c(server):
    ours, terminal = pty.openpty()
    fcntl.ioctl(terminal, termios.TIOCSWINSZ, struct.pack("4H", 24, 120, 0, 0))
    os.set_blocking(ours, False)
    words = ["-", "--kernel", "rbf", "--shift", "1", "--method", "slq", "--budget", "49000", "--url", server.url]
    seen = bytearray()

    def shows_an_estimate():
        with suppress(BlockingIOError):
            seen.extend(os.read(ours, 2**16))
        return b"probing |" in seen and b"[" in seen

    def as_from_a_terminal():
        """Whatever a script starts in the background inherits an ignored SIGINT."""
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    streams = {"stdin": subprocess.PIPE, "stderr": terminal}
    with subprocess.Popen([*COMMAND, *words], **streams, preexec_fn=as_from_a_terminal) as process:
        try:
            process.stdin.write("\n".join(str(k + 0.5) for k in range(50_000)).encode())
            process.stdin.close()
            wait_until(shows_an_estimate)
            process.send_signal(signal.SIGINT)
            # A terminal that nobody reads would block the bar.
            wait_until(lambda: shows_an_estimate() and process.poll() is not None)
        finally:
            process.kill()
    assert process.returncode == 130
    assert wait_until(lambda: not server.metric("workers_busy"))
    for descriptor in (ours, terminal):
        os.close(descriptor)


def test_terms_from_several_files(run, tmp_path):
    (tmp_path / "other").write_text(MATRIX.replace("2 1 1", "2 1 0"))
    status, out, _ = run(MATRIX, str(tmp_path / "other"), "--terms", "-1,2", "--gradient", "--inverse-diagonal")
    assert (status, float(out.split()[1])) == (0, pytest.approx(math.log(3)))
    assert "d/d weights 3.3333333 " in out
    assert list(map(float, out.split("inverse_diagonal")[1].split())) == pytest.approx([2 / 3, 2 / 3])
