"""The `logdet` command."""

import argparse
import signal
import sys

import uvicorn

# Docker kills a container 10 seconds after asking it to stop.
_DRAIN_SECONDS = 5
_INTERRUPTED = 130


def main() -> None:
    parser = argparse.ArgumentParser(prog="logdet", description="log det(H + shift·I), with an error bar.")
    commands = parser.add_subparsers(dest="command", required=True)
    serve = commands.add_parser(
        "serve",
        help="start the service",
        description="Start the service. Other settings are LOGDET_* environment variables.",
        allow_abbrev=False,
    )
    serve.add_argument("--host", default="127.0.0.1", help="the address to listen on (default: %(default)s)")
    serve.add_argument("--port", default=8000, type=_port, help="the port to listen on (default: %(default)s)")
    commands.add_parser("estimate", help="compute for one file, here or on a server")
    commands.add_parser("fit", help="fit a Gaussian process to one file, here or on a server")
    # Uvicorn raises the signal again once it has shut down; treated as Ctrl-C, it ends in status 0.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    if sys.argv[1:2] in (["estimate"], ["fit"]):
        sys.exit(_estimate(sys.argv[2:], sys.argv[1]))
    arguments = parser.parse_args()
    uvicorn.run(
        "app.main:app",
        host=arguments.host,
        port=arguments.port,
        # Otherwise WEB_CONCURRENCY would start several servers, each with a pool that takes every core.
        workers=1,
        log_config=None,
        timeout_graceful_shutdown=_DRAIN_SECONDS,
    )


def _estimate(words: list[str], command: str) -> int:
    try:
        # Its options come from the API's models, which take seconds to load.
        from app.command.estimate import estimate

        return estimate(words, command)
    except KeyboardInterrupt:
        return _INTERRUPTED


def _port(text: str) -> int:
    if not (text.isdecimal() and int(text) < 2**16):
        raise argparse.ArgumentTypeError(f"{text!r} is not a number from 0 to 65535")
    return int(text)
