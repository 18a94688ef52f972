"""Where an answer departs from a recorded one by more than a later release may."""

import math

from scipy.stats import t

CONFIDENCE = 0.9999
# A derivative's standard error comes from as few as 16 probes.
_STANDARD_ERRORS = t.ppf((1 + CONFIDENCE) / 2, 15)
# Exact values here are sums of some hundreds of logarithms. A derivative with no error bar is held to six digits.
_ROUNDING, _DERIVATIVE_ROUNDING = 1e-10, 1e-6

# Only the type of these is held. All else must be equal, or is a number that `_numbers` compares.
_FREE = {"reason", "detail", "message", "title", "bytes", "created_at", "started_at", "finished_at", "expires_at"}
_OF_RESULT = {"logdet", "log_likelihood", "quadratic_form", "std_error", "interval", "converged"}
# Another solver may have no cause for these. They are held only where a request was made to provoke one.
_SOLVERS_WARNINGS = {"truncation", "tolerance_missed", "rounding", "indefinite", "definiteness_unproven"}


def departures(old, new, place="", *, held=True):
    """Every recorded field must be there with its type, and if `held` with an agreeing value."""
    if _kind(old) != _kind(new):
        yield f"{place} was {old!r}, and is of another type: {new!r}"
    elif isinstance(old, dict):
        if gone := old.keys() - new.keys():
            yield f"{place} lacks {sorted(gone)}"
        elif "diagnostics" in old:
            yield from _result(old, new, place)
        elif "progress" in old:
            yield from _job(old, new, place)
        else:
            yield from _fields(old, new, place, old, held)
    elif isinstance(old, list):
        if held and len(old) != len(new):
            yield f"{place} had {len(old)} items, and has {len(new)}"
        for k, pair in enumerate(zip(old, new, strict=False)):
            yield from departures(*pair, f"{place}[{k}]", held=held)
    elif held and old != new:
        yield f"{place} was {old!r}, and is {new!r}"


def changes(old, new, place=""):
    """For what was stored: fields may be added, and nothing else may differ."""
    if isinstance(old, dict) and isinstance(new, dict) and old.keys() <= new.keys():
        for name in old:
            yield from changes(old[name], new[name], f"{place}.{name}")
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        for k, pair in enumerate(zip(old, new, strict=True)):
            yield from changes(*pair, f"{place}[{k}]")
    elif old != new or _kind(old) != _kind(new):
        yield f"{place} was {old!r}, and is {new!r}"


def codes_in(value):
    """Of every problem and warning."""
    if isinstance(value, dict):
        own = {value["code"]} if "code" in value else set()
        return own | codes_in(list(value.values()))
    return set().union(*map(codes_in, value)) if isinstance(value, list) else set()


def _kind(value):
    """JSON has one type of number. That a field is whole is the schema's to say."""
    return float if type(value) is int else type(value)


def _fields(old, new, place, names, held):
    for name in names:
        if name == "warnings" and isinstance(new[name], list):
            if gone := codes_in(old[name]) - codes_in(new[name]) - _SOLVERS_WARNINGS:
                yield f"{place} no longer warns of {sorted(gone)}"
            yield from departures(old[name], new[name], f"{place}.{name}", held=False)
        else:
            yield from departures(old[name], new[name], f"{place}.{name}", held=held and name not in _FREE)


def _nullable(old, new, place):
    """The types of fields that are null or not as the solver or the moment has it."""
    if isinstance(new, dict) and old.keys() <= new.keys():
        old = {name: value for name, value in old.items() if value is not None and new[name] is not None}
    yield from departures(old, new, place, held=False)


def _job(old, new, place):
    yield from _nullable(old["progress"], new["progress"], f"{place}.progress")
    yield from departures(old["id"], new["id"], f"{place}.id", held=False)
    if old["finished_at"] is None:
        # How far it has come is a matter of timing.
        yield from _fields(old, new, place, ("kind", "seed", "created_at"), True)
    else:
        yield from _fields(old, new, place, sorted(old.keys() - {"id", "progress"}), True)


def _result(old, new, place):
    apart = {"diagnostics", "gradient", "plan"}
    found = [
        *_fields(old, new, place, sorted(old.keys() - _OF_RESULT - apart), True),
        *_fields(old, new, place, sorted(old.keys() & (_OF_RESULT | {"gradient"})), False),
        *_nullable(old["diagnostics"], new["diagnostics"], f"{place}.diagnostics"),
    ]
    if found:
        yield from found
        return
    before, after = old["diagnostics"], new["diagnostics"]
    yield from _fields(before, after, f"{place}.diagnostics", ["method"], True)
    if before["strategy"] == after["strategy"]:
        if emptied := [name for name, x in before.items() if isinstance(x, list | dict) and x and not after[name]]:
            yield f"{place}.diagnostics no longer fills {emptied}"
        if old["plan"]:
            yield from _nullable(old["plan"], new["plan"], f"{place}.plan")
    # These work until they converge, unless a plan fixes the work.
    if before["method"] in ("auto", "exact") and not old["plan"] and old["converged"] and not new["converged"]:
        yield f"{place} no longer converges"
    yield from _numbers(old, new, place)
    for name, parts in (old["gradient"] or {}).items():
        yield from _derivatives(parts, new["gradient"][name], f"{place}.gradient.{name}")


def _numbers(old, new, place):
    main = "log_likelihood" if "log_likelihood" in old else "logdet"
    (low, high), (lower, upper) = old["interval"], new["interval"]
    if not lower <= new[main] <= upper:
        yield f"{place}.{main} is outside its own interval"
    before, after = old["diagnostics"], new["diagnostics"]
    exact = before["method"] == "exact" or before["strategy"] == after["strategy"] == "exact"
    for name in sorted(old.keys() & {"logdet", "log_likelihood", "quadratic_form"}):
        rounding, gap = _ROUNDING * max(1, abs(old[name])), abs(old[name] - new[name])
        if exact:
            agrees = gap <= rounding + before["rounding_bound"]
        elif name == main:
            agrees = max(low, lower) <= min(high, upper) + rounding
        else:
            # A likelihood's interval covers half the error of each of its terms.
            agrees = gap <= 2 * (high - low + upper - lower) + rounding
        if not agrees:
            yield f"{place}.{name} was {old[name]}, and is {new[name]}; intervals {low, high} and {lower, upper}"


def _derivatives(old, new, place):
    before, after = (x if isinstance(x, list) else [x] if x else [] for x in (old, new))
    if len(before) != len(after):
        yield f"{place} had {len(before)} derivatives, and has {len(after)}"
    for one, other in zip(before, after, strict=False):
        sampling = _STANDARD_ERRORS * math.hypot(one["std_error"], other["std_error"])
        if not abs(one["value"] - other["value"]) <= sampling + _DERIVATIVE_ROUNDING * abs(one["value"]):
            yield f"{place} was {one}, and is {other}"
