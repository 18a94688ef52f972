"""Which character separates a table's cells."""

import re
from collections import Counter
from collections.abc import Sequence

from app.core.interface.result import Notice
from app.errors import InputError
from app.inputs.table.numbers import is_name, is_number
from app.inputs.table.rows import WHITESPACE, is_comment, split
from app.inputs.text import quote

# In order of precedence: a comma is more often part of a cell than the others are.
_DELIMITERS = "\t;|,"
# Any delimiter that does not occur will do for a single column.
_ONE_COLUMN = "\t"
DECLARATION = re.compile(r'"?sep=([\t;|,])"?[\t;|, ]*', re.IGNORECASE)


def find_delimiter(lines: Sequence[tuple[int, str]], *, two_columns: bool) -> tuple[str, list[Notice]]:
    """The delimiter that uncovers the most digits as numbers. `two_columns`: the caller asked for several."""
    if lines and (declared := DECLARATION.fullmatch(lines[0][1])):
        return declared[1], []
    lines = [(line, text) for line, text in lines if text.strip() and not is_comment(text)]
    texts = [text for _, text in lines]
    digits = {d: _digits(texts, d) for d in _DELIMITERS if any(d in text for text in texts)}
    digits = {d: count for d, count in digits.items() if count}
    best = max(digits, key=digits.__getitem__, default=None)
    if _is_whitespace(texts, best, digits[best] if best else 0):
        return WHITESPACE, [] if two_columns else _spaces_or_thousands(lines)
    if best == ",":
        return _comma_or_decimal_mark(lines, two_columns)
    return best or _ONE_COLUMN, []


def _digits(texts: Sequence[str], delimiter: str) -> int:
    """The digits in cells that are numbers, or 0 if no line with a number is split at all."""
    total, splits, header_width = 0, False, 0
    for text in texts:
        cells = split(text, delimiter) or []
        if not cells and text.count('"') % 2:
            # Part of a row whose quoted cell spans lines.
            cells = split(text.replace('"', "x"), delimiter) or []
        numbers = [cell for cell in cells if is_number(cell)]
        if not numbers:
            header_width = len(cells)
        elif delimiter == "," and len(cells) != header_width:
            # Cut at its commas, "1,5 200,5" would pass for three numbers.
            numbers = [cell for cell in numbers if " " not in cell]
        total += sum(map(str.isdigit, "".join(numbers)))
        splits |= len(cells) > 1 and bool(numbers)
    return total if splits else 0


def _is_whitespace(texts: Sequence[str], rival: str | None, rival_digits: int) -> bool:
    """Spaces also occur within cells ("Site 12"), so they need more than a higher count to beat a rival."""
    if any(re.search(r"\d[\u00a0\u202f\u2009]\d{3}", text) for text in texts):
        return False
    if _digits(texts, WHITESPACE) <= rival_digits:
        return False
    if rival is None:
        return _usual_width(texts, WHITESPACE) > 1
    width = _usual_width(texts, rival)
    if width == 1:
        return True
    if any(len(names := split(text, rival) or []) == width and all(map(is_name, names)) for text in texts):
        return False
    rows = [cells for text in texts if (cells := split(text, WHITESPACE)) and any(map(is_number, cells))]
    if rival == ",":
        fitting = [
            sum(map(is_number, cells)) > 1 and all(is_number(cell) for cell in cells if "," in cell)
            for cells in rows
        ]
    else:
        fitting = [all(map(is_number, cells)) for cells in rows]
    return 2 * sum(fitting) > len(rows)


def _usual_width(texts: Sequence[str], delimiter: str) -> int:
    widths = Counter(
        len(cells) for text in texts if (cells := split(text, delimiter)) and any(map(is_number, cells))
    )
    return max(widths, key=lambda width: (widths[width], width), default=1)


def _spaces_or_thousands(lines: Sequence[tuple[int, str]]) -> list[Notice]:
    """Lines such as 1 234,5 are two numbers, or one with a space between its thousands."""
    data = [(line, text.strip()) for line, text in lines if any(map(is_number, text.split()))]
    if not data or not all(is_number(text) for _, text in data):
        return []
    line, text = data[0]
    message = (
        f"{quote(text)} on line {line:,} was read as separate columns. If the space separates thousands, "
        "remove it. Naming the `columns` confirms them."
    )
    return [Notice("delimiter_assumed", message)]


def _comma_or_decimal_mark(lines: Sequence[tuple[int, str]], two_columns: bool) -> tuple[str, list[Notice]]:
    """Lines such as 1,5 are two whole numbers, or one number with a decimal comma."""
    start = next((k for k, (_, text) in enumerate(lines) if is_number(text.strip())), len(lines))
    above = split(lines[start - 1][1], ",") or [] if start else []
    body = [text.strip() for _, text in lines[start:]]
    with_comma = [(line, text) for line, text in lines[start:] if "," in text and is_number(text.strip())]
    if two_columns or len(above) > 1 or not with_comma or not all(is_number(t) for t in body if "," in t):
        return ",", []
    line, text = with_comma[0]
    # No one writes a whole number as 05, and a second column would be there in every row.
    one_column = any(re.search(r",0\d|^-0,", t) or "," not in t for t in body)
    if above and one_column:
        message = (
            f"The table was read as one column, with {quote(text)} on line {line:,} as one number. "
            "If it has two, give both a name in the header."
        )
        return _ONE_COLUMN, [Notice("decimal_mark_assumed", message)]
    if above or any(re.search(r",0\d|^-0,", t) for t in body):
        raise InputError(
            "ambiguous_table",
            f"Line {line:,} is {quote(text)}, which could be one number or two columns. For one column, "
            "write decimal points and no commas; for two, add a header such as x,y or send columns=0,1.",
        )
    if any("." in t for t in body):
        return ",", []
    message = (
        f"{quote(text)} on line {line:,} was read as separate columns. If the comma is a decimal mark, write "
        "a point instead. A header such as x,y, or columns=0,1, confirms the columns."
    )
    return ",", [Notice("delimiter_assumed", message)]
