"""Dates and times, as days since 1970-01-01 UTC. A time with no zone is taken as UTC."""

import re
from datetime import date
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from app.errors import InputError

DateOrder = Literal["dmy", "mdy"]
UNIT = "days since 1970-01-01 UTC"

_TIME = (
    r"(?:[T ](?P<hour>\d\d?):(?P<minute>[0-5]\d)(?::(?P<second>(?:[0-5]\d|60)(?:[.,]\d+)?))? ?(?P<half>[AP]M)?"
    r" ?(?:Z|UTC|GMT|(?P<sign>[+-])(?P<hours>\d\d):?(?P<minutes>\d\d)?)?)?"
)
_YEAR_FIRST = re.compile(
    r"(?P<year>\d{4})(?:-(?P<alone>\d\d)|([-/])(?P<a>\d\d?)\3(?P<b>\d\d?))" + _TIME, re.A | re.I
)
_YEAR_LAST = re.compile(r"(?P<a>\d\d?)(?P<mark>[-/.])(?P<b>\d\d?)(?P=mark)(?P<year>\d{4})" + _TIME, re.A | re.I)
_EPOCH = date(1970, 1, 1).toordinal()
# Above every date in days.
_UNSETTLED, _DOTTED = 10**7, 10**8


def is_date(cell: str) -> bool:
    return parse_date(cell) is not None


def parse_date(cell: str) -> float | None:
    """In days. But for one like 03/04/2021, whose order only its column can tell, a number for `settled`."""
    if not (found := _YEAR_FIRST.fullmatch(cell) or _YEAR_LAST.fullmatch(cell)):
        return None
    part = found.groupdict()
    year, a, b, hour = (
        int(part["year"]),
        int(part["a"] or part["alone"]),
        int(part["b"] or 1),
        int(part["hour"] or 0),
    )
    if hour > (12 if part["half"] else 24):
        return None
    hour = hour % 12 + 12 * (part["half"].upper() == "PM") if part["half"] else hour
    zone = (60 * int(part["hours"] or 0) + int(part["minutes"] or 0)) * (-1 if part["sign"] == "-" else 1)
    minutes = 60 * hour + int(part["minute"] or 0) - zone
    time = (60 * minutes + float((part["second"] or "0").replace(",", "."))) / 86400
    if "mark" in part:
        start = _DOTTED if part["mark"] == "." else _UNSETTLED
        return start + 4 * (1024 * year + 32 * a + b) + 1 + time if 0 < min(a, b) <= 12 and max(a, b) < 32 else None
    try:
        return date(year, a, b).toordinal() - _EPOCH + time
    except ValueError:
        return None


def settled(values: NDArray[np.float64], label: str, order: DateOrder | None) -> NDArray[np.float64]:
    """A whole column from `parse_date`, in days. A first or second number above 12 tells the order."""
    if not (open_ := values >= _UNSETTLED).any():
        return values
    dotted = values[open_] >= _DOTTED
    codes, times = np.divmod(values[open_] - np.where(dotted, _DOTTED, _UNSETTLED), 4)
    years, a, b = codes.astype(np.int64) // 1024, codes.astype(np.int64) // 32 % 32, codes.astype(np.int64) % 32
    # With points between them, the day comes first nearly everywhere.
    order = order or ("dmy" if dotted.all() and b.max() <= 12 else None)
    if order is None and max(a.max(), b.max()) <= 12 and (a != b).any():
        k = int(np.argmax(a != b))
        raise InputError(
            "ambiguous_date",
            f"The dates of {label}, such as {a[k]:02}/{b[k]:02}/{years[k]}, could have the day or the month first. "
            f"Send `date_order` dmy or mdy, or write them as {years[k]}-MM-DD.",
        )
    order = order or ("dmy" if a.max() > 12 else "mdy")
    day, month = (a, b) if order == "dmy" else (b, a)
    months = (12 * (years - 1970) + month - 1).astype("M8[M]")
    dates = months.astype("M8[D]") + (day - 1)
    for k in np.flatnonzero((month > 12) | (dates.astype("M8[M]") != months))[:1]:
        message = f"In {label}, {a[k]:02}/{b[k]:02}/{years[k]} is no date in the order {order}."
        raise InputError("not_a_number", f"{message} Correct it, or write the dates as YYYY-MM-DD.")
    values = values.copy()
    # The time was kept to about a millisecond.
    values[open_] = dates.astype(np.int64) + np.round((times - 1) * 8.64e6) / 8.64e6
    return values


def in_days(values: NDArray[Any]) -> NDArray[Any]:
    """NumPy's dates and times, with NaN for those that are missing. Other arrays stay as they are."""
    if values.dtype.kind != "M":
        return values
    days = values.astype("M8[D]")
    exact = values if np.datetime_data(values.dtype)[0] not in ("Y", "M") else days
    result: NDArray[Any] = days.astype(np.int64) + (exact - days) / np.timedelta64(1, "D")
    return result
