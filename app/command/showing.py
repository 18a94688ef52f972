"""Progress and results for a person at a terminal."""

import math
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from tqdm import tqdm

from app.core.runtime.progress import Progress


@contextmanager
def progress_bar() -> Iterator[Callable[[Progress], None]]:
    with tqdm(
        desc="reading", total=1.0, bar_format="{desc} |{bar}| {elapsed}{postfix}", leave=False, disable=None
    ) as bar:

        def report(progress: Progress) -> None:
            bar.n, left, parts = (
                progress.fraction or 0.0,
                progress.seconds_remaining,
                [f"{progress.matvecs} products"],
            )
            parts += [] if left is None else [f"about {tqdm.format_interval(math.ceil(left))} left"]
            if progress.estimate is not None and progress.interval:
                parts.append(_with_interval(progress.estimate, progress.interval))
            bar.set_postfix_str(", ".join(parts), refresh=False)
            bar.set_description_str(progress.phase)

        yield report


def show(answer: dict[str, Any]) -> None:
    results = answer.get("results", [answer])
    for result in results:
        name = "log_likelihood" if "log_likelihood" in result else "logdet"
        at = "rho" if "rho" in result else "shift"
        prefix = f"{at} {result[at]:<10.6g} " if "results" in answer else ""
        slope = (result["gradient"] or {}).get("rho")
        suffix = f"  d/d rho {slope['value']:.8g} (standard error {slope['std_error']:.2g})" if slope else ""
        print(f"{prefix}{name} {_with_interval(result[name], result['interval'])}{suffix}")
    first = results[0]
    for part in [*first.get("parameters", ()), *first.get("coefficients", ())]:
        errors = [
            (kind, part.get(key)) for kind, key in (("standard", "std_error"), ("numerical", "numerical_error"))
        ]
        shown = ", ".join(f"{kind} error {error:.2g}" for kind, error in errors if error is not None)
        print(_printable(f"{part['name']} {part['value']:.6g} ({shown or 'not determined'})"))
    for name, parts in (answer.get("gradient") or {}).items():
        for part in parts if isinstance(parts, list) else filter(None, [parts]):
            print(f"d/d {name} {part['value']:.8g} (standard error {part['std_error']:.2g})")
    if first.get("nullity"):
        print(f"nullity {first['nullity']}")
    if first.get("inverse_diagonal"):
        print("inverse_diagonal", *first["inverse_diagonal"], sep="\n")
    how = first["diagnostics"]
    work = "" if "results" in answer else f", {how['strategy']}, {how['matvecs']} products"
    seconds = max(result["diagnostics"]["seconds"] for result in results)
    read = f"n = {first['n']}, {first['input']['format']}"
    tell(f"{first['confidence']:.4g} confidence; {read}{work}, {seconds:.2g} s, seed {first['seed']}")
    for message in {
        warning["code"]: warning["message"] for result in results for warning in result["warnings"]
    }.values():
        tell(f"warning: {message}")


def tell(text: str) -> None:
    print(_printable(text), file=sys.stderr)


def _printable(text: str) -> str:
    """A server's or a file's text cannot drive the terminal."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def _with_interval(value: float, interval: tuple[float, float]) -> str:
    """To three digits of the interval's width."""
    low, high = interval
    digits = min(12, max(1, 2 - math.floor(math.log10(high - low)))) if high > low else 12
    return f"{value:.{digits}f} [{low:.{digits}f}, {high:.{digits}f}]"
