"""Spatial weights as GeoDa, spdep and PySAL write them: GAL neighbour lists, and GWT pairs with weights.
R-INLA's graphs are GAL with one line for each unit.

All begin with the number of units, alone or as "0 n layer key". Units are named by any words.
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
from app.inputs.labels import Numbering
from app.inputs.reading import Choices, Format, Loaded, Matrix, loaded_matrix
from app.inputs.source import Source
from app.inputs.text import decode, quote, text_blocks, text_head

# R writes 100000 as 1e+05. Unless it is the usual "0 n layer key", the layer must be a name.
_COUNT = r"\d{1,20}|\d(?:\.\d{1,9})?e\+\d\d"
_LAYER = r"(?![-+.\d]+(?:[eEdD][-+]?\d+)?\s)\S[^\r\n]*"
_HEADER = re.compile(
    rf"\s*(?:0[ \t]+({_COUNT})[ \t]+\S+[ \t]+\S[^\r\n]*|[01][ \t]+({_COUNT})[ \t]+{_LAYER}"
    rf"|(?P<bare>{_COUNT})|0[ \t]+(?P<short>{_COUNT}))[ \t]*[\r\n]+",
    re.ASCII,
)
_FIRST_ROW = re.compile(r"\s*[^\s,;]+[ \t]+(?:(?P<count>\d+)|[^\s,;]+[ \t]+[^\s;]+)[ \t]*(?:[\r\n]|\Z)", re.ASCII)
_COMMENTS = re.compile(r"\A(?:\s*+#[^\r\n]*+)++")
_HEAD, _BLOCK_BYTES = 8000, 2**20
Lines = Iterator[tuple[int, list[str]]]


def _head(source: Source) -> str:
    """The start of the text, after any opening comments, which R-INLA allows."""
    return _COMMENTS.sub("", text_head(source))[:_HEAD]


def _shape(source: Source) -> tuple[int, str] | None:
    """The number of units, and the format."""
    if not (header := _HEADER.match(head := _head(source))):
        return None
    count, lines = header[header.lastindex or 0], head[header.end() :].splitlines()
    n, cut = int(count) if count.isdecimal() else int(float(count)), len(head) == _HEAD
    rows = [words for line in lines[: -1 if cut else None] if (words := line.split())]
    one_each = bool(header["bare"]) and len({words[0] for words in rows}) == len(rows) <= n
    counted = any(words[2:] for words in rows) and all(words[1:2] == [str(len(words) - 2)] for words in rows)
    # A few lines of three could be links that happen to fit.
    if one_each and counted and (len(rows) == n or cut or any(len(words) != 3 for words in rows)):
        return n, "inla-graph"
    if one_each and len(rows) > 3 and any(words[3:] for words in rows):
        return n, "stata"
    # Fractions name no units. They begin a matrix under its size.
    if rows and re.fullmatch(r"-?\d+\.\d*[1-9]\d*", "".join(rows[0][1:2])):
        return None
    if not (row := _FIRST_ROW.match(head, header.end())):
        return None
    # "0 n" could be the first link of a list, whose lines are all alike.
    if header["short"] and (row["count"] is None or not _alternates(rows)):
        return None
    return n, "gwt" if row["count"] is None else "gal"


def _alternates(rows: list[list[str]]) -> bool:
    """Whether a unit and its count are always followed by so many neighbours, and those are not always two."""
    following = iter(rows)
    for words in following:
        if len(words) != 2 or not re.fullmatch("[0-9]{1,18}", words[1]):
            return False
        if int(words[1]) and (names := next(following, None)) and len(names) != int(words[1]):
            return False
    return any(len(words) != 2 for words in rows)


def _bare(source: Source) -> bool:
    """Whether the first line is a count alone."""
    return bool((header := _HEADER.match(_head(source))) and header["bare"])


class _Links:
    """Units are numbered as they are first met."""

    def __init__(self, source: Source, n: int) -> None:
        self._limits, self.n = source.limits, n
        self.numbers = Numbering()
        self.rows, self.columns, self.weights = array("q"), array("q"), array("d")

    def number(self, word: str, line: int) -> int:
        number = self.numbers[word.strip('"')]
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
        if not all(re.fullmatch("[0-9]{1,18}", name) for name in self.numbers.names):
            return np.arange(len(self.numbers.names))
        names = np.array(list(map(int, self.numbers.names)))
        if len(np.unique(names)) < len(names):
            return np.arange(len(names))
        return names - 1 if names.min() >= 1 and names.max() <= self.n else np.argsort(np.argsort(names))


def _read(source: Source, choices: Choices) -> Loaded[Matrix]:
    n, format = _shape(source) or (0, "")
    if format == "stata":
        raise InputError(
            "unsupported_format",
            "The file looks like Stata's text weights: a count, and then a line for each unit. If it is an INLA "
            "graph, a line's count of neighbours is wrong. Convert it to GAL or GWT, as with libpysal.io.open.",
        )
    check_size(n, source.limits)
    links, notices = _Links(source, n), []
    with closing(text_blocks(source, _BLOCK_BYTES)) as blocks:
        texts = (pair for block in blocks for pair in enumerate(decode(block.data).split("\n"), block.line))
        lines = ((line, words) for line, text in texts if (words := text.split()))
        next(words for _, words in lines if not words[0].startswith("#"))
        _read_gwt(lines, links) if format == "gwt" else _read_gal(lines, links, inline=format != "gal")
    source.limits.check_entries(len(links.rows), "The number of links")
    places, weights = links.places(), np.array(links.weights)
    rows, columns = (places[np.array(part, np.int64)] for part in (links.rows, links.columns))
    if len(np.unique(rows * n + columns)) < len(rows):
        notices.append(Notice("links_repeated", "Some links are listed twice, and their weights were added."))
    # Weights link no unit to itself, so these may be a matrix's triplets under their count.
    if len(rows) == n > len(places) and (rows == columns).any() and _bare(source):
        message = f"The first line, {n:,}, was read as the size, as in GWT. If it counts the entries, remove it."
        notices.append(Notice("size_assumed", message))
    if choices.binary:
        weights[:] = 1
    elif len(weights) and (weights.min() != weights.max() or not weights.all()):
        message = "The third column was read as weights. GeoDa writes distances there: for those, send `binary`."
        if not weights.all():
            message += " Links at 0 count only if it is sent with the file itself."
        notices.append(Notice("weights_assumed", message))
    matrix = assemble(
        n, rows, columns, weights, index_base=0, named_from=1, triangle=choices.triangle, limits=source.limits
    )
    return loaded_matrix(matrix, format, len(weights), notices)


def _read_gal(lines: Lines, links: _Links, *, inline: bool) -> None:
    """For each unit, its name and its count of neighbours; then those, on as many lines as they take.

    In R-INLA's graphs they begin `inline`.
    """
    described = set()
    for line, words in lines:
        if len(words) < 2 or (words[2:] and not inline) or not re.fullmatch("[0-9]{1,18}", words[1]):
            raise _bad_line(line, words, "a unit and its number of neighbours")
        if (row := links.number(words[0], line)) in described:
            raise _bad_line(line, words, "a unit that has not been listed before")
        described.add(row)
        left, first = int(words[1]), words[2:]
        while left or first:
            at, names, first = *((line, first) if first else next(lines, (line, []))), []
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
