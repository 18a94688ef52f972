"""Do the error bars hold? Every route and question, on seeded problems with exact answers.

Exits with 1 if a target is missed. To replay problem 123: --first 123 --problems 1 --log replay.jsonl
--cache names a folder that keeps the oracles' answers; --log a file for every answer, as JSON lines.
--read scores such a file instead of asking again.
"""

import json
import multiprocessing
import os
import sys
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

from tqdm import tqdm

from benchmarks.harness import arguments, header, row
from tests.calibration.asking import answers, servers
from tests.calibration.problems import FAMILIES, QUESTIONS, problems
from tests.calibration.scoring import Score, numbers, share_right, verdicts

COLUMNS = {
    "Problems": lambda score: len(numbers(score.records)),
    "Requests": lambda score: len(score.records),
    "Refused": lambda score: len(score.refused),
    "Not converged": lambda score: len(score.unconverged),
    "Covered": lambda score: share_right(score.misses()),
    "Stochastic": lambda score: len(score.misses(stochastic=True)),
    "Of those, covered": lambda score: share_right(score.misses(stochastic=True)),
    "Far out": lambda score: len(score.far_out),
    "Worst, in half-widths": lambda score: score.worst,
    "Derivatives within 3 σ": lambda score: share_right(score.slope_misses(stochastic=True)),
    "Half-width ÷ error": lambda score: score.width_ratio or "",
}


def collect(options):
    chosen, records = problems(options.problems, options.first, options.families, options.questions), []
    with (
        servers(options.workers) as urls,
        ProcessPoolExecutor(options.workers, multiprocessing.get_context("spawn")) as pool,
        Path(options.log or os.devnull).open("w") as log,
    ):
        started = time.perf_counter()
        work = partial(answers, urls=urls, seeds=options.seeds, cache_folder=options.cache or None)
        for found in tqdm(pool.map(work, chosen), total=len(chosen), disable=None):
            records += found
            print(*map(json.dumps, found), sep="\n", file=log, flush=True)
        print(f"{len(chosen)} problems in {time.perf_counter() - started:.0f} s, {options.workers} at a time\n")
    return records


def table(title, names, rows):
    header(title, *names)
    for cells in rows:
        row(*cells)
    print()


def report(score):
    """Prints the tables, and tells whether every target was met."""
    groups = {"Family": score.by("family"), "Question": score.by("question"), "Route": score.by_route()}
    for title, scores in groups.items():
        lines = (scores | {"all": score}).items()
        table(title, COLUMNS, [(name, *(cell(part) for cell in COLUMNS.values())) for name, part in lines])
    refusals = Counter((record["refusal"], record["family"]) for record in score.refused)
    table("Refusal", ["Family", "Requests"], [(*key, times) for key, times in sorted(refusals.items())])
    found = verdicts(score)
    table("Target", ["Found", "Verdict"], [(v.target, v.found, "met" if v.met else "MISSED") for v in found])
    return all(verdict.met for verdict in found)


def main():
    choices = {"families": list(FAMILIES), "questions": list(QUESTIONS)}
    options = arguments(__doc__, problems=2000, first=0, **choices, seeds=3, workers=2, cache="", log="", read="")
    for name, known in choices.items():
        if unknown := set(getattr(options, name)) - set(known):
            sys.exit(f"Unknown {name}: {', '.join(sorted(unknown))}. See --help.")
    if options.read:
        records = map(json.loads, Path(options.read).read_text().splitlines())
        records = [r for r in records if r["family"] in options.families and r["question"] in options.questions]
    else:
        records = collect(options)
    sys.exit(0 if report(Score(records)) else 1)


if __name__ == "__main__":
    main()
