"""Spreadsheets (.xlsx, .xls, .ods), through calamine.

A sheet has the same titles, headers and totals as its CSV export, so it is written out as a table, one line to
a row, and read as one.
"""

import os
import re
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import IO, Any

from app.errors import InputError, storing
from app.inputs.formats import delimited
from app.inputs.isolation import isolated
from app.inputs.limits import Limits
from app.inputs.packing import check_zip_member
from app.inputs.picking import pick
from app.inputs.reading import ENTRY_FIELDS, Choices, Data, Format, Loaded
from app.inputs.source import Source
from app.inputs.table.numbers import is_number

_OLD_OFFICE = b"\xd0\xcf\x11\xe0"
_LINE_BREAKS = re.compile(r"[\0-\x1f]")
_ROWS_SEARCHED = 1000


def _recognise(source: Source) -> bool:
    if source.zip is None:
        return source.head.startswith(_OLD_OFFICE)
    return b"opendocument.spreadsheet" in source.head[:100] or any(
        name.replace("\\", "/").startswith("xl/workbook.") for name in source.zip.namelist()
    )


def _read(reader: Callable[..., Loaded[Data]], source: Source, choices: Choices) -> Loaded[Data]:
    if source.zip is not None:
        for info in source.zip.infolist():
            check_zip_member(info)
        unpacked = sum(info.file_size for info in source.zip.infolist())
        source.limits.check("max_unpacked_bytes", unpacked, "The unpacked size of the workbook")
    file, text = source.file(), source.scratch()
    write = partial(_write_sheet, file, choices.sheet, source.limits, text)
    name = isolated(write, "workbook", os.fstat(file.fileno()).st_size)

    def rewound() -> nullcontext[IO[bytes]]:
        text.seek(0)
        return nullcontext(text)

    try:
        loaded = reader(source.inner("workbook", rewound), choices, "\t")
    except InputError as error:
        raise InputError(error.code, _in_rows(error.detail), error.choices) from None
    notices = tuple(replace(notice, message=_in_rows(notice.message)) for notice in loaded.notices)
    format = "xls" if source.zip is None else "ods" if "content.xml" in source.zip.namelist() else "xlsx"
    return Loaded(loaded.data, replace(loaded.input, format=format, sheet=name), notices)


def _in_rows(message: str) -> str:
    return re.sub(r"\bline (?=\d)", "row ", re.sub(r"^Line (?=\d)", "Row ", message))


def _write_sheet(file: IO[bytes], wanted: str | None, limits: Limits, out: IO[bytes]) -> str:
    from python_calamine import CalamineWorkbook, PasswordError, SheetTypeEnum, SheetVisibleEnum

    try:
        book = CalamineWorkbook.from_filelike(file)
    except PasswordError:
        raise InputError("unsupported_format", "The workbook is encrypted. Save it without a password.") from None
    tabs = [tab for tab in book.sheets_metadata if tab.typ == SheetTypeEnum.WorkSheet]
    names = [tab.name for tab in tabs if tab.visible == SheetVisibleEnum.Visible]
    if wanted is None and len(names) > 1:
        names = [name for name in names if _has_numbers(book.get_sheet_by_name(name))] or names[:1]
    if wanted is None and not names:
        raise InputError("no_points", "The workbook has no visible sheet of cells. Name one in `sheet`.")
    name = pick("sheet", wanted, {tab.name: "" for tab in tabs}, names)
    sheet = book.get_sheet_by_name(name)
    bottom, right = sheet.end or (0, 0)
    limits.check_entries((bottom + 1) * (right + 1), "The number of cells in the sheet")
    with storing("the unpacked file", "TMPDIR"):
        for row in sheet.to_python(skip_empty_area=False):
            out.write(("\t".join(map(_cell, row)) + "\n").encode(errors="replace"))
        out.flush()
    return name


def _has_numbers(sheet: Any) -> bool:
    return any(is_number(_cell(value).strip('"')) for row in sheet.to_python(nrows=_ROWS_SEARCHED) for value in row)


def _cell(value: object) -> str:
    """Dates are written as in ISO 8601. Truth values become text, so that they are never taken for coordinates."""
    if type(value) is float:
        text = repr(value).removesuffix(".0")
        # 1.234 could be a number with its thousands separated; 1.2340 cannot.
        return text + "0" if text[-4:-3] == "." and "e" not in text else text
    if type(value) is int or value == "":
        return str(value)
    return '"' + _LINE_BREAKS.sub(" ", str(value)).replace('"', '""') + '"'


FORMAT = Format(
    "a workbook",
    _recognise,
    partial(_read, delimited.read_matrix),
    partial(_read, delimited.read_points),
    frozenset({"sheet", *ENTRY_FIELDS}),
)
