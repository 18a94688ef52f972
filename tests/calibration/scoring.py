"""From records of answers to coverage, widths and verdicts.

The intervals of one sweep, and the derivatives of one gradient, share their probes. So the unit is the request,
which counts with the share of its answers that missed.
"""

import math
from collections import defaultdict
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import stats

from tests.calibration.asking import is_stochastic

MISS_RATE = 0.05
SLOPE_MISS_RATE = 0.01
FAR_OUT = 2.5
WIDTH_RATIO = 4
#: The chance that an honest service fails the test of families.
SIGNIFICANCE = 0.01
#: A derivative whose standard error is 0, as on exact routes, is held to this relative error.
EXACT_SLOPE = 1e-6


def half_widths_out(answer):
    """The truth's distance from the interval's middle, less the oracle's slack, over the half-width."""
    low, high = answer["interval"]
    beyond = max(low - answer["truth"], answer["truth"] - high) - answer["slack"]
    if high == low:
        return math.inf if beyond > 0 else 0.0
    return max(0.0, 1 + beyond / ((high - low) / 2))


def slope_missed(answer):
    allowed = 3 * answer["std_error"] or EXACT_SLOPE * abs(answer["truth"])
    return not abs(answer["value"] - answer["truth"]) <= allowed + answer["slack"]


def chance_of(misses, rate):
    """Of so many misses in independent requests. Shares between 0 and 1 vary less than the binomial does."""
    return float(stats.binom.sf(math.floor(sum(misses) + 1e-9) - 1, len(misses), rate))


def assert_rare(misses, rate):
    """An honest service misses in Binomial(requests, rate) of them or fewer, and fails this once in 1,000 runs."""
    assert len(misses)
    assert sum(misses) <= stats.binom.isf(1e-3, len(misses), rate), f"{sum(misses)} of {len(misses)} missed"


def _shares(groups, missed):
    return [float(np.mean([missed(answer) for answer in group])) for group in groups if group]


@dataclass(frozen=True)
class Score:
    """The figures for a group of records."""

    records: list

    def answers(self, part, *, stochastic=None):
        """The "values" or "slopes" of each request: all, or those of one kind."""
        return [[a for a in record[part] if stochastic in (None, is_stochastic(a))] for record in self.records]

    def misses(self, *, stochastic=None):
        return _shares(self.answers("values", stochastic=stochastic), lambda a: half_widths_out(a) > 1)

    def slope_misses(self, *, stochastic):
        return _shares(self.answers("slopes", stochastic=stochastic), slope_missed)

    @property
    def chance(self):
        """Of coverage this low. Stochastic answers are also tested alone, as exact ones would dilute them."""
        return min(1.0, 2 * min(chance_of(self.misses(stochastic=kind), MISS_RATE) for kind in (None, True)))

    @property
    def worst(self):
        return max(map(_worst, self.records), default=0.0)

    @property
    def far_out(self):
        return [record for record in self.records if _worst(record) > FAR_OUT]

    @property
    def refused(self):
        return [record for record in self.records if "refusal" in record]

    @property
    def failed(self):
        return [record for record in self.records if record["status"] >= 500]

    @property
    def unconverged(self):
        return [record for record in self.records if not all(a["converged"] for a in record["values"])]

    @property
    def unwarned(self):
        """Singular matrices that were given a value and no warning."""
        return [r for r in self.records if r["singular"] and "refusal" not in r and not r["warnings"]]

    @property
    def width_ratio(self):
        return float(np.median(ratios)) if (ratios := self.width_ratios) else None

    @property
    def width_ratios(self):
        """For each stochastic problem, the half-width ÷ the root mean square error over its seeds.

        A sweep counts with the median over its shifts. Errors that the oracle cannot resolve are left out.
        """
        over_seeds, ratios = defaultdict(list), defaultdict(list)
        for record, answers in zip(self.records, self.answers("values", stochastic=True), strict=True):
            for answer in answers:
                over_seeds[record["number"], answer["name"]].append(answer)
        for (number, _), answers in over_seeds.items():
            error = math.sqrt(np.mean([(a["value"] - a["truth"]) ** 2 for a in answers]))
            if error > answers[0]["slack"]:
                ratios[number].append(np.mean([np.ptp(a["interval"]) / 2 for a in answers]) / error)
        return [np.median(own) for own in ratios.values()]

    def by(self, key):
        groups = defaultdict(list)
        for record in self.records:
            groups[record[key]].append(record)
        return {name: Score(groups[name]) for name in sorted(groups)}

    def by_route(self):
        """A sweep counts under each route that it took."""
        groups = defaultdict(list)
        for record in self.records:
            for route in {_route(answer) for answer in record["values"]}:
                own = {part: [a for a in record[part] if _route(a) == route] for part in ("values", "slopes")}
                groups[route].append(record | own)
        return {name: Score(groups[name]) for name in sorted(groups)}

    def low_families(self, significance=SIGNIFICANCE):
        """Those significantly under 95%, with Bonferroni's allowance for their number."""
        families = self.by("family")
        return [name for name, score in families.items() if score.chance < significance / len(families)]


def _worst(record):
    return max((half_widths_out(answer) for answer in record["values"] if answer["converged"]), default=0.0)


def _route(answer):
    hierarchical = ["hierarchical"] * (answer.get("product") == "hierarchical")
    return ", ".join([answer["strategy"], answer["precision"], *hierarchical])


def numbers(records):
    """The problems that these records are of."""
    return sorted({record["number"] for record in records})


def share_right(misses):
    return f"{1 - np.mean(misses):.1%}" if misses else ""


class Verdict(NamedTuple):
    target: str
    found: str
    met: bool


def verdicts(score):
    def at_least(target, misses, rate):
        found = f"{share_right(misses)} of {len(misses)} requests" if misses else "not asked"
        return Verdict(f"{target}: at least {1 - rate:.0%}", found, sum(misses) <= rate * len(misses))

    def none(target, found):
        shown = ", ".join(map(str, found[:12])) + (", …" if len(found) > 12 else "")
        return Verdict(f"{target}: none", f"{len(found)}: {shown}" if found else "none", not found)

    ratio = score.width_ratio
    return [
        at_least("Coverage", score.misses(), MISS_RATE),
        at_least("Coverage on stochastic routes", score.misses(stochastic=True), MISS_RATE),
        none("Families significantly under 95%", score.low_families()),
        none(f"Problems with a converged answer over {FAR_OUT} half-widths out", numbers(score.far_out)),
        at_least("Derivatives within 3 standard errors", score.slope_misses(stochastic=True), SLOPE_MISS_RATE),
        at_least(
            f"Exact derivatives within {EXACT_SLOPE:g}", score.slope_misses(stochastic=False), SLOPE_MISS_RATE
        ),
        Verdict(
            f"Median half-width ÷ RMS error on stochastic routes: under {WIDTH_RATIO}",
            "not asked" if ratio is None else f"{ratio:.2f}",
            ratio is None or ratio < WIDTH_RATIO,
        ),
        none("Singular problems answered with no warning", numbers(score.unwarned)),
        none("Problems that met a server error", numbers(score.failed)),
    ]
