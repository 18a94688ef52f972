"""Numbers as tables spell them: with a decimal point or comma, and perhaps with thousands separators."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from app.core.interface.result import Notice
from app.errors import InputError
from app.inputs.table.rows import Row
from app.inputs.text import quote


def _pattern(mark: str, separators: str) -> re.Pattern[str]:
    plain = rf"(?:[0-9]++(?:[{mark}][0-9]*+)?|[{mark}][0-9]++)(?:[eEdD][+−-]?[0-9]++)?"
    grouped = rf"[1-9][0-9]{{0,2}}(?:[{separators}][0-9]{{3}})++(?:[{mark}][0-9]*+)?"
    return re.compile(rf"[+−-]?(?:{plain}|{grouped})")


_SPACERS = " '’\u00a0\u202f\u2009"
_OTHER = {".": ",", ",": "."}
_PLAIN = {mark: _pattern(mark, _SPACERS) for mark in _OTHER}
_GROUPED = {mark: _pattern(mark, _SPACERS + other) for mark, other in _OTHER.items()}
_TO_PYTHON = {mark: str.maketrans(f"{mark}−dD", ".-ee", _SPACERS + other) for mark, other in _OTHER.items()}
_MISSING = re.compile(r"|n/?a|<na>|[+-]?(nan|inf|infinity)|null|none|missing|[-–—.?*]+|#n/?[av]|#\S+[!?]", re.I)
_LIKE_A_NUMBER = re.compile(r"[-+−<>~=($€£ ]*+[.,]?\d")


def is_number(cell: str) -> bool:
    """Whether the cell is a number under either decimal mark."""
    return bool(_GROUPED["."].fullmatch(cell) or _GROUPED[","].fullmatch(cell))


def is_missing(cell: str) -> bool:
    """Whether the cell is empty, or stands for a value that is absent or not finite."""
    return bool(_MISSING.fullmatch(cell))


def is_name(cell: str) -> bool:
    """Whether the cell could head a column. A mistyped number cannot, or its row would vanish."""
    return not (_LIKE_A_NUMBER.match(cell) or is_missing(cell))


@dataclass(frozen=True)
class Spelling:
    """A table's decimal mark, and the columns proven to use the other mark between thousands."""

    mark: str
    grouped: frozenset[int]

    def parse(self, cell: str, column: int) -> float | None:
        """The cell's value, or None if it is not a number in this spelling."""
        if (_GROUPED if column in self.grouped else _PLAIN)[self.mark].fullmatch(cell):
            return float(cell.translate(_TO_PYTHON[self.mark]))
        return None


def find_spelling(rows: Sequence[Row], used: Sequence[int], delimiter: str) -> tuple[Spelling, list[Notice]]:
    """The spelling that these rows prove. 1,234 proves nothing; 1,5 and 0,234 and 1.234,5 do."""
    proofs = {".": 0, ",": 0}
    other_proofs = {".": 0, ",": 0}
    grouped: dict[str, set[int]] = {".": set(), ",": set()}
    doubtful: dict[str, tuple[int, int, str]] = {}
    wanted = set(used)
    for row in rows:
        for column, cell in enumerate(row.cells):
            if "." not in cell and "," not in cell:
                continue
            marks = [mark for mark in _GROUPED if _GROUPED[mark].fullmatch(cell)]
            if len(marks) == 1:
                (proofs if column in wanted else other_proofs)[marks[0]] += 1
                if _OTHER[marks[0]] in cell:
                    grouped[marks[0]].add(column)
            elif marks and column in wanted:
                doubtful.setdefault("," if "," in cell else ".", (row.line, column, cell))

    notices = []
    if any(proofs.values()):
        mark = max(proofs, key=proofs.__getitem__)
    elif other_proofs[","] > other_proofs["."]:
        mark = ","
    elif delimiter == ";" and not other_proofs["."]:
        # Semicolons are what spreadsheets write where the comma is the decimal mark.
        mark = "." if list(doubtful) == ["."] else ","
        if mark in doubtful:
            line, _, cell = doubtful[mark]
            message = (
                f"{quote(cell)} on line {line:,} was read as {cell.replace(',', '.')}, with a decimal mark. "
                "If that mark separates thousands, save the table without such separators."
            )
            notices.append(Notice("decimal_mark_assumed", message))
    else:
        mark = "."
    return Spelling(mark, frozenset(grouped[mark])), notices


def misspelt(cell: str, place: str, spelling: Spelling) -> InputError:
    """The refusal of a number that does not fit the table's spelling."""
    if all(pattern.fullmatch(cell) for pattern in _GROUPED.values()):
        cause = "whose mark could be a decimal mark or separate thousands"
    else:
        mark = "point" if spelling.mark == "." else "comma"
        cause = f"but the table's first rows were read with a decimal {mark}"
    return InputError(
        "ambiguous_number",
        f"{place} holds {quote(cell)}, {cause}. Save the table with decimal points and no thousands separators.",
    )
