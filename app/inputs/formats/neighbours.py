"""Spatial weights as GeoDa, spdep and PySAL write them: GAL neighbour lists, and GWT pairs with weights.

Both begin with the number of units, alone or as "0 n layer key". Units are named by any words.
"""

import re
from array import array
from collections.abc import Iterator
from contextlib import closing

import numpy as np
from numpy.typing import NDArray

from app.core.interface.result import Notice
from app.errors import InputError
from app.inputs.entries import assemble, check_size
from app.inputs.formats.fortran import parse_number
from app.inputs.reading import Choices, Format, Loaded, Matrix, loaded_matrix
from app.inputs.source import Source
from app.inputs.text import decode, quote, text_blocks, text_head

_HEADER = re.compile(r"\s*(?:0[ \t]+(\d{1,20})[ \t]+\S+[ \t]+\S[^\r\n]*|(\d{1,20}))[ \t]*[\r\n]+", re.ASCII)
_FIRST_ROW = re.compile(r"\s*[^\s,;]+[ \t]+(?:(?P<count>\d+)|[^\s,;]+[ \t]+[^\s;]+)[ \t]*(?:[\r\n]|\Z)", re.ASCII)
_BLOCK_BYTES = 2**20
Lines = Iterator[tuple[int, list[str]]]


def _shape(source: Source) -> tuple[int, bool] | None:
    """The number of units, and whether the file is GAL."""
    head = text_head(source)[:2000]
    if (header := _HEADER.match(head)) and (row := _FIRST_ROW.match(head, header.end())):
        return int(header[1] or header[2]), row["count"] is not None
    return None


class _Links:
    """Units are numbered as they are first met."""

    def __init__(self, source: Source, n: int) -> None:
        self._limits, self.n = source.limits, n
        self.numbers: dict[str, int] = {}
        self.rows, self.columns, self.weights = array("q"), array("q"), array("d")

    def number(self, word: str, line: int) -> int:
        number = self.numbers.setdefault(word.strip('"'), len(self.numbers))
        if number >= self.n:
            raise InputError(
                "index_out_of_range",
                f"Line {line:,} names the unit {quote(word)}, one more than the {self.n:,} that the first line "
                "declares. Correct that count, or spell each unit in one way.",
            )
        return number

    def add(self, row: int, column: int, weight: float) -> None:
        self.rows.append(row)
        self.columns.append(column)
        self.weights.append(weight)
        if len(self.rows) % 2**16 == 0:
            self._limits.check_entries(len(self.rows), "The number of links so far")

    def places(self) -> NDArray[np.int64]:
        """Units named by numbers keep their order, so that `triangle` and messages mean what they say."""
        if not all(re.fullmatch("[0-9]{1,18}", name) for name in self.numbers):
            return np.arange(len(self.numbers))
        names = np.array(list(map(int, self.numbers)))
        if len(np.unique(names)) < len(names):
            return np.arange(len(names))
        return names - 1 if names.min() >= 1 and names.max() <= self.n else np.argsort(np.argsort(names))


def _read(source: Source, choices: Choices) -> Loaded[Matrix]:
    n, is_gal = _shape(source) or (0, False)
    check_size(n, source.limits)
    links, notices = _Links(source, n), []
    with closing(text_blocks(source, _BLOCK_BYTES)) as blocks:
        texts = (pair for block in blocks for pair in enumerate(decode(block.data).split("\n"), block.line))
        lines = ((line, words) for line, text in texts if (words := text.split()))
        next(lines)
        (_read_gal if is_gal else _read_gwt)(lines, links)
    source.limits.check_entries(len(links.rows), "The number of links")
    places, weights = links.places(), np.array(links.weights)
    rows, columns = (places[np.array(part, np.int64)] for part in (links.rows, links.columns))
    if len(np.unique(rows * n + columns)) < len(rows):
        notices.append(Notice("links_repeated", "Some links are listed twice, and their weights were added."))
    if len(weights) and weights.min() != weights.max():
        message = "The third column was read as weights. GeoDa writes distances there: for those, send `binary`."
        notices.append(Notice("weights_assumed", message))
    matrix = assemble(
        n, rows, columns, weights, index_base=0, named_from=1, triangle=choices.triangle, limits=source.limits
    )
    return loaded_matrix(matrix, "gal" if is_gal else "gwt", len(weights), notices)


def _read_gal(lines: Lines, links: _Links) -> None:
    """For each unit, its name and its count of neighbours; then those, on as many lines as they take."""
    described = set()
    for line, words in lines:
        if len(words) != 2 or not re.fullmatch("[0-9]{1,18}", words[1]):
            raise _bad_line(line, words, "a unit and its number of neighbours")
        if (row := links.number(words[0], line)) in described:
            raise _bad_line(line, words, "a unit that has not been listed before")
        described.add(row)
        left = int(words[1])
        while left:
            at, names = next(lines, (line, []))
            if not 0 < len(names) <= left:
                raise _bad_line(at, names or words, f"the {words[1]} neighbour(s) of {quote(words[0])}")
            left -= len(names)
            for name in names:
                links.add(row, links.number(name, at), 1.0)
    if len(described) < links.n:
        raise InputError(
            "wrong_entry_count",
            f"The first line declares {links.n:,} units, but the file lists {len(described):,}. If it was cut "
            "short, export it again; an island is listed with 0 neighbours.",
        )


def _read_gwt(lines: Lines, links: _Links) -> None:
    """One link to a line. Islands do not appear."""
    for line, words in lines:
        if len(words) != 3:
            raise _bad_line(line, words, "two units and a weight")
        links.add(links.number(words[0], line), links.number(words[1], line), parse_number(words[2], line))


def _bad_line(line: int, words: list[str], wanted: str) -> InputError:
    return InputError(
        "invalid_line",
        f"Line {line:,} is {quote(' '.join(words))}, where the file should give {wanted}. "
        "Correct it; if the file was cut short, export it again.",
    )


FORMAT = Format(
    "a GAL or GWT file of spatial weights", lambda source: _shape(source) is not None, _read, signed=False
)
