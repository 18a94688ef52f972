"""Points from Parquet, through PyArrow. Only the columns that are used are unpacked."""

import os
import re
from dataclasses import replace
from typing import IO, Any

from numpy.typing import NDArray

from app.core.interface.result import Notice
from app.errors import InputError
from app.inputs.arrays import typed_columns, typed_points
from app.inputs.isolation import isolated
from app.inputs.limits import Limits
from app.inputs.reading import Choices, Format, Loaded, Points
from app.inputs.source import Source
from app.inputs.text import quote

# How pandas names an unnamed index, and a column that was one before it went through CSV.
_ROW_LABELS = re.compile(r"__index_level_\d+__|Unnamed: 0")


def _recognise(source: Source) -> bool:
    """A table may begin with these letters too, but not with a control character after them."""
    return bool(re.match(rb"PAR1[\0-\x08\x0e-\x1f]", source.head))


def _read_points(source: Source, choices: Choices) -> Loaded[Points]:
    file = source.file()
    return isolated(lambda: _read(file, choices, source.limits), "Parquet", os.fstat(file.fileno()).st_size)


def _read(file: IO[bytes], choices: Choices, limits: Limits) -> Loaded[Points]:
    import pyarrow as pa
    import pyarrow.parquet as pq

    table = pq.ParquetFile(file, pre_buffer=False, page_checksum_verification=True)
    names, rows = table.schema_arrow.names, table.metadata.num_rows
    limits.check("max_n", rows, "The number of points")
    if not rows:
        raise InputError("no_points", "The Parquet file has no rows. Write one point to a row.")
    tests = pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_boolean
    kinds = [None if any(test(kind) for test in tests) else str(kind) for kind in table.schema_arrow.types]
    labels = frozenset(k for k, name in enumerate(names) if _ROW_LABELS.fullmatch(name))

    def load(used: list[int]) -> list[NDArray[Any]]:
        limits.check_entries(rows * len(used), "The number of coordinates", dense=True)
        columns = []
        for k in used:
            # Columns are asked for by name, which several may share.
            namesakes = table.read([names[k]], use_threads=False)
            column = namesakes.column(namesakes.schema.get_all_field_indices(names[k])[names[:k].count(names[k])])
            columns.append(column.cast(pa.float64(), safe=False).to_numpy())
        return columns

    loaded = typed_points(replace(typed_columns(names, kinds), blank=labels), load, choices, limits, "parquet")
    if not labels or choices.columns is not None:
        return loaded
    message = f"{quote(names[min(labels)])} was left out as row labels. To use it, list it in `columns`."
    return replace(loaded, notices=(Notice("column_dropped", message), *loaded.notices))


FORMAT = Format("a Parquet table", _recognise, points=_read_points)
