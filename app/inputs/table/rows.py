"""From the lines of a table to rows of cells."""

import re
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

from app.errors import InputError

WHITESPACE = " "
_MOST_LINES_IN_A_ROW = 200
_MOST_CHARACTERS_IN_A_CELL = 2**16
# A bare # may begin data: #N/A, a colour, a rank.
_COMMENT = re.compile(r"\s*+(#++(\s|$)|#[+-]?\d++\.\d)")


class Row(NamedTuple):
    """Trimmed, unquoted cells, with the number and the text of the line on which they begin."""

    line: int
    cells: list[str]
    text: str


def is_comment(text: str) -> bool:
    """Whether the line is a comment in any table."""
    return "#" in text and not text.startswith("#\t") and bool(_COMMENT.match(text))


def split(text: str, delimiter: str) -> list[str] | None:
    """The cells of a row, or None if a quoted one is not properly closed."""
    if '"' not in text:
        return text.split() if delimiter == WHITESPACE else [cell.strip() for cell in text.split(delimiter)]
    pattern, cells, position = _cell_pattern(delimiter), [], 0
    text = text.strip() if delimiter == WHITESPACE else text
    while found := pattern.match(text, position):
        cells.append((found[2] if found[1] is None else found[1].replace('""', '"')).strip())
        if not found[3]:
            return cells
        position = found.end()
    return None


def quotes_are_plain(text: str, delimiter: str) -> bool:
    """Whether every quote in these lines encloses a whole cell on one line, which all readers take alike."""
    inside = rf"[^\n{delimiter}]"
    cell = rf'(?<!{inside})(?:"[^"\n]*+")++(?!{inside})'
    return '"' not in text or bool(re.fullmatch(rf'(?:[^"]*+{cell})*+[^"]*+', text))


def read_row(line: int, text: str, following: Iterator[tuple[int, str]], delimiter: str) -> Row | None:
    """The row that begins with this line, or None if it is empty. A quoted cell may go on in `following`."""
    if is_comment(text):
        return None
    cells = split(text, delimiter)
    if cells is None:
        cells = _split_across_lines(line, text, following, delimiter)
    # A lone "" is how a missing value is written in a table of one column.
    return Row(line, cells, text) if any(cells) or text.strip() == '""' else None


def _split_across_lines(line: int, text: str, following: Iterator[tuple[int, str]], delimiter: str) -> list[str]:
    whole = text
    for number, more in following:
        # Two stray quotes would otherwise swallow the points between them.
        like_a_row = more.count(delimiter) == text.count(delimiter) > 0 and re.search(
            rf"(^|[{delimiter}])\s?[-+]?\d[\d.]*+($|[{delimiter}])", more.partition('"')[0][:1000]
        )
        too_long = len(whole) > len(text) + _MOST_CHARACTERS_IN_A_CELL
        if like_a_row or too_long or number - line > _MOST_LINES_IN_A_ROW:
            break
        whole += "\n" + more
        if '"' in more and (cells := split(whole, delimiter)) is not None:
            return cells
    raise InputError(
        "unbalanced_quote",
        f"Line {line:,} opens a quote that does not close at the end of its cell. "
        'Remove it, or write a quote within a quoted cell as "".',
    )


@cache
def _cell_pattern(delimiter: str) -> re.Pattern[str]:
    if delimiter == WHITESPACE:
        return re.compile(r'(?:"((?:[^"]|"")*+)"|(?!")(\S++))(\s++|\Z)')
    return re.compile(rf' *+(?:"((?:[^"]|"")*+)" *+|(?!")([^{delimiter}]*+))([{delimiter}]|\Z)')
