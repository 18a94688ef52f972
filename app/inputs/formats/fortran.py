"""Numbers as Fortran writes them: D exponents, and fixed columns with no space between."""

import math
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from app.errors import InputError
from app.inputs.text import Block, decode, quote

# The exponent is marked by D or Q too, and by no letter when it has three digits.
_NUMBER = re.compile(r"([+-]?(?:[0-9]++\.?[0-9]*+|\.[0-9]++))(?:[edq]([+-]?[0-9]++)|([+-][0-9]{3}))?", re.I)
_LAYOUT = re.compile(
    r"\((?:([+-]?\d)P,?)?(\d{0,3})\(?(?:([+-]?\d)P,?)?(I|E[SN]?|[DFG])([1-9]\d?)(?:\.(\d\d?))?(?:E\d)?\)?\)",
    re.ASCII,
)
EXPONENTS = bytes.maketrans(b"Dd", b"ee")
_LINES_AT_ONCE = 20_000


def parse_number(word: str, line: int) -> float:
    found = _NUMBER.fullmatch(word)
    if found and math.isfinite(value := float(f"{found[1]}e{found[2] or found[3] or 0}")):
        return value
    if found or word.lower().lstrip("+-") in ("nan", "na", "inf", "infinity"):
        raise InputError("not_finite", f"Line {line:,} holds {quote(word)}. Every entry must be a finite number.")
    raise InputError(
        "not_a_number",
        f"Line {line:,} holds {quote(word)}, which is not a number. Write numbers like -1234.5 or 1.2e-3, "
        "with a decimal point and no commas.",
    )


@dataclass(frozen=True)
class Layout:
    """A format such as (1P,4E20.12): `count` numbers to a line, each `width` characters wide."""

    count: int
    letter: str
    width: int
    decimals: int
    scale: int


def parse_layout(text: str) -> Layout | None:
    found = _LAYOUT.fullmatch(text.replace(" ", "").upper())
    if not found or not int(found[2] or 1):
        return None
    return Layout(int(found[2] or 1), found[4], int(found[5]), int(found[6] or 0), int(found[1] or found[3] or 0))


class Cards:
    """The lines after the first `skipped`, less blank ones, read as one list of numbers after another."""

    def __init__(self, blocks: Iterator[Block], skipped: int) -> None:
        self._lines = (
            (number, line)
            for block in blocks
            for number, line in enumerate(block.data.split(b"\n"), block.line)
            if number > skipped and line.strip()
        )

    def skip(self) -> None:
        next(self._lines, None)

    def read(self, count: int, layout: Layout, what: str) -> NDArray[np.float64]:
        parts, left = [np.empty(0)], count
        while left:
            wanted = min(left, layout.count * _LINES_AT_ONCE)
            lines = list(islice(self._lines, needed := -(-wanted // layout.count)))
            if len(lines) < needed:
                raise _cut_short(what, count)
            words = _words(lines, wanted, layout, what)
            if (left := left - wanted) == 0 and _last_is_cut(words, layout):
                raise _cut_short(what, count)
            parts.append(_numbers(words, lines, layout))
        return np.concatenate(parts)

    def finish(self, *, more_allowed: bool) -> None:
        """Read to the end, where a compressed file has its checksum."""
        for number, _ in self._lines:
            if not more_allowed:
                raise InputError(
                    "wrong_entry_count",
                    f"The entries that the header calls for end before line {number:,}, but the file goes on. "
                    "Correct the header, or export the matrix again.",
                )


def _cut_short(what: str, count: int) -> InputError:
    return InputError("truncated_file", f"The file ends within its {count:,} {what}. Export or download it again.")


def _words(lines: list[tuple[int, bytes]], count: int, layout: Layout, what: str) -> list[bytes]:
    """Split at spaces where that gives the right count: SciPy writes narrower columns than it declares."""
    words: list[bytes] = []
    for number, line in lines:
        wanted = min(layout.count, count - len(words))
        if len(found := line.split()) != wanted or len(line.rstrip()) > layout.count * layout.width:
            cells = [line[at : at + layout.width].strip() for at in range(0, wanted * layout.width, layout.width)]
            # Past a full card's columns there may be a sequence number, but not within them.
            if all(cells) and not line[wanted * layout.width : max(72, layout.count * layout.width)].strip():
                found = cells
        if len(found) != wanted:
            raise InputError(
                "invalid_line",
                f"Line {number:,} is {quote(decode(line).strip())}, but by the header it holds {wanted} {what}. "
                "Correct the header; if the file was cut short, export it again.",
            )
        words += found
    return words


def _last_is_cut(words: list[bytes], layout: Layout) -> bool:
    """In a fixed format, real numbers all have the same count of characters after their point."""
    *others, last = (len(word.partition(b".")[2]) for word in words[-8:])
    return layout.letter != "I" and len(set(others)) == 1 and others[0] >= max(layout.decimals, last + 1)


def _numbers(words: list[bytes], lines: list[tuple[int, bytes]], layout: Layout) -> NDArray[np.float64]:
    text = b" ".join(words).translate(EXPONENTS)
    if layout.letter != "F" and not text.translate(None, b"0123456789+-.eE "):
        with suppress(ValueError):
            values = np.array(list(map(float, text.split())))
            if len(values) == len(words) and np.isfinite(values).all():
                return values
    return np.array([_number(decode(word), lines[k // layout.count][0], layout) for k, word in enumerate(words)])


def _number(word: str, line: int, layout: Layout) -> float:
    # Old compilers wrote a blank for the exponent's plus sign.
    value = parse_number(re.sub(r"(?i)(?<=[ed]) (?=\d)", "+", word), line)
    if layout.letter != "F" or not value or re.search("[eEdD]", word):
        return value
    if "." not in word and layout.decimals:
        raise InputError(
            "ambiguous_number",
            f"Line {line:,} holds {quote(word)}, in which Fortran would take the last {layout.decimals} digits "
            "for decimals. Write the decimal point.",
        )
    return value / 10.0**layout.scale
