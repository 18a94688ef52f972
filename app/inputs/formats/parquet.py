"""Parquet tables, through PyArrow. Only the columns that are used are unpacked."""

import os
import re
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from app.inputs.arrays import DATES, typed_columns
from app.inputs.dates import in_days
from app.inputs.frames import Frame
from app.inputs.isolation import isolated
from app.inputs.limits import Limits
from app.inputs.reading import ENTRY_FIELDS, Choices, Data, Format, Loaded
from app.inputs.source import Source


def _recognise(source: Source) -> bool:
    """A table may begin with these letters too, but not with a control character after them."""
    return bool(re.match(rb"PAR1[\0-\x08\x0e-\x1f]", source.head))


def _read(read: Callable[[Frame, Choices, Limits], Loaded[Data]], source: Source, choices: Choices) -> Loaded[Data]:
    file = source.file()
    return isolated(lambda: read(_frame(file), choices, source.limits), "Parquet", os.fstat(file.fileno()).st_size)


def _kind(field: Any) -> str | None:
    """As `typed_columns` takes it. The integers of an extension, such as pandas' periods, are no coordinates."""
    from pyarrow import types

    if extension := (field.metadata or {}).get(b"ARROW:extension:name"):
        return str(extension.decode(errors="replace"))
    if any(test(field.type) for test in (types.is_integer, types.is_floating, types.is_decimal, types.is_boolean)):
        return None
    return DATES if types.is_date(field.type) or types.is_timestamp(field.type) else str(field.type)


def _frame(file: IO[bytes]) -> Frame:
    import pyarrow as pa
    import pyarrow.parquet as pq

    table = pq.ParquetFile(file, pre_buffer=False, page_checksum_verification=True)
    schema, names = table.schema_arrow, table.schema_arrow.names
    kinds = list(map(_kind, schema))

    def load(k: int) -> NDArray[Any]:
        # Columns are asked for by name, which several may share.
        namesakes = table.read([names[k]], use_threads=False)
        column = namesakes.column(namesakes.schema.get_all_field_indices(names[k])[names[:k].count(names[k])])
        if kinds[k] is None:
            return np.asarray(column.cast(pa.float64(), safe=False).to_numpy())
        return in_days(column.to_numpy()) if kinds[k] == DATES else np.array(column.to_pylist(), object)

    columns, indices = typed_columns(names, kinds), (schema.pandas_metadata or {}).get("index_columns", ())
    labels = columns.blank | {k for k, name in enumerate(names) if name in indices}
    return Frame("parquet", table.metadata.num_rows, replace(columns, blank=labels), load)


FORMAT = Format(
    "a Parquet table",
    _recognise,
    partial(_read, Frame.matrix),
    partial(_read, Frame.points),
    frozenset(ENTRY_FIELDS),
)
