"""Files as other programs write them, by each format's own library where it has one."""

import bz2
import gzip
import io
import tarfile
import zipfile

import h5py
import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import xlwt
from scipy import sparse
from scipy.io import hb_write, mmwrite, savemat


def saved(save, *arguments, **options):
    save(file := io.BytesIO(), *arguments, **options)
    return file.getvalue()


def zipped(members, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(file := io.BytesIO(), "w", method) as archive:
        for name, data in members.items():
            archive.writestr(zipfile.ZipInfo(name), data, method)
    return file.getvalue()


def tarred(members):
    with tarfile.open(fileobj=(file := io.BytesIO()), mode="w") as archive:
        for name, data in members.items():
            (info := tarfile.TarInfo(name)).size = len(data)
            archive.addfile(info, io.BytesIO(data))
    return file.getvalue()


def mat(**variables):
    return saved(savemat, variables, do_compression=True)


def mat73(edit=None, **variables):
    """The layout of MATLAB's save -v7.3. A dict is a struct; `edit` may then change the open file."""

    def write(group, name, value):
        if isinstance(value, dict):
            item = group.create_group(name)
            for field, inner in value.items():
                write(item, field, inner)
        elif sparse.issparse(value):
            item, value = group.create_group(name), value.tocsc()
            item.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
            item["jc"] = value.indptr.astype(np.uint64)
            if value.nnz:
                item["ir"], item["data"] = value.indices.astype(np.uint64), numbers(value.data)
        else:
            item = group.create_dataset(name, data=numbers(np.atleast_2d(value).T), compression="gzip")
        item.attrs["MATLAB_class"] = np.bytes_("struct" if isinstance(value, dict) else "double")

    def numbers(array):
        return np.rec.fromarrays([array.real, array.imag], names="real,imag") if np.iscomplexobj(array) else array

    with h5py.File(file := io.BytesIO(), "w", userblock_size=512) as root:
        for name, value in variables.items():
            write(root, name, value)
        if edit:
            edit(root)
    return b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM" + file.getvalue()[128:]


def harwell_boeing(matrix, kind="RSA", value="(3D24.16)", right_sides=False):
    """In the narrowest columns that hold the indices, so that some touch."""
    stored = sparse.csc_array(np.tril(matrix) if kind[1] in "Ss" else matrix)
    width = len(str(max(stored.nnz + 1, len(matrix))))

    def cards(cells, count):
        return ["".join(cells[at : at + count]) for at in range(0, len(cells), count)]

    starts, rows = (cards([f"{k + 1:{width}d}" for k in part], 13) for part in (stored.indptr, stored.indices))
    values = cards([f"{x:24.16E}".replace("E", "D") for x in stored.data], 3) if kind[0] not in "Pp" else []
    counts = [len(starts) + len(rows) + len(values), len(starts), len(rows), len(values)]
    lines = [
        "A title, with 3 numbers: 1 2".ljust(72) + "KEY",
        "".join(f"{count:14d}" for count in counts + [int(right_sides)] * kind.isupper()),
        kind.ljust(14) + "".join(f"{size:14d}" for size in (*matrix.shape, stored.nnz, 0)),
        f"(13I{width})".ljust(16) * 2 + value * bool(values),
        *["F                          1             0"] * right_sides,
        *(starts + rows + values + ["  0.1D+01"] * right_sides),
    ]
    return "\n".join(lines).encode() + b"\n"


def scipy_harwell_boeing(matrix):
    hb_write(text := io.StringIO(), sparse.csc_array(matrix))
    return text.getvalue().encode()


def triplets(matrix, line="{} {} {}\n", base=1, header=""):
    entries = sparse.coo_array(matrix)
    rows = zip((entries.row + base).tolist(), (entries.col + base).tolist(), entries.data.tolist(), strict=True)
    return (header + "".join(line.format(*row, k=k) for k, row in enumerate(rows, 1))).encode()


def gwt(matrix):
    return triplets(matrix, header=f"0 {len(matrix)} layer key\n")


def xlsx(hidden=(), **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        sheet.sheet_state = "hidden" if name in hidden else "visible"
        for row in rows:
            sheet.append(row)
    return saved(book.save)


def xls(rows):
    book = xlwt.Workbook()
    sheet = book.add_sheet("Data")
    for i, row in enumerate(rows):
        for j, value in enumerate(row):
            sheet.write(i, j, value)
    return saved(book.save)


def ods(rows):
    cell = '<table:table-cell office:value-type="float" office:value="{}"/>'
    body = "".join(f"<table:table-row>{''.join(map(cell.format, row))}</table:table-row>" for row in rows)
    spaces = " ".join(f'xmlns:{n}="urn:oasis:names:tc:opendocument:xmlns:{n}:1.0"' for n in ("office", "table"))
    content = (
        f"<office:document-content {spaces}><office:body><office:spreadsheet>"
        f'<table:table table:name="Data">{body}</table:table>'
        "</office:spreadsheet></office:body></office:document-content>"
    )
    members = {"mimetype": "application/vnd.oasis.opendocument.spreadsheet", "META-INF/manifest.xml": "<manifest/>"}
    return zipped(members | {"content.xml": content}, zipfile.ZIP_STORED)


def parquet(**columns):
    pq.write_table(pa.table(columns), file := io.BytesIO(), row_group_size=7)
    return file.getvalue()


def _names(points):
    return [f"c{k}" for k in range(points.shape[1])]


def _npz(layout, **options):
    return lambda matrix: saved(sparse.save_npz, getattr(sparse.coo_array(matrix), f"to{layout}")(**options))


def rounding(name):
    """openpyxl writes 16 digits; every other writer here keeps all bits."""
    return 1e-15 if name.startswith("xlsx") else 0


# Each name begins with the format that the result should report.
MATRICES = {
    "matrix-market": lambda matrix: saved(mmwrite, sparse.coo_array(matrix)),
    **{f"npz {layout}": _npz(layout) for layout in ("csr", "csc", "coo", "dia")},
    "npz bsr": _npz("bsr", blocksize=(2, 1)),
    "npz dense": lambda matrix: saved(np.savez, K=matrix, y=matrix[0], note="text"),
    "npy": lambda matrix: saved(np.save, matrix),
    "npy big-endian complex": lambda matrix: saved(np.save, np.asfortranarray(matrix.astype(">c16"))),
    "mat dense": lambda matrix: saved(savemat, {"K": matrix, "shift": 1.0, "note": "text"}),
    "mat complex": lambda matrix: mat(K=sparse.csc_array(matrix + 0j)),
    "mat Problem": lambda matrix: mat(Problem={"Zeros": sparse.eye_array(4), "A": sparse.csc_array(matrix)}),
    "mat 7.3 dense": lambda matrix: mat73(K=matrix, shift=1.0),
    "mat 7.3 Problem": lambda matrix: mat73(Problem={"A": sparse.csc_array(matrix + 0j), "b": matrix[0]}),
    "harwell-boeing symmetric": harwell_boeing,
    "harwell-boeing with right sides": lambda matrix: harwell_boeing(matrix, "RUA", right_sides=True),
    "harwell-boeing Rutherford": lambda matrix: harwell_boeing(matrix, "rsa", "(1P,3E24.16)"),
    "harwell-boeing from SciPy": scipy_harwell_boeing,
    "gwt": gwt,
    "triplets": triplets,
    "triplets from 0": lambda matrix: triplets(matrix, "{:.18e},{:.18e},{}\n", 0),
    "triplets from R": lambda matrix: triplets(matrix, '"{k}";{};{};{}\n', 1, '"";"i";"j";"x"\n').replace(
        b".", b","
    ),
    "table": lambda matrix: saved(np.savetxt, matrix, delimiter=","),
    "xlsx": lambda matrix: xlsx(K=matrix.tolist()),
}
POINTS = {
    "table": lambda points: saved(np.savetxt, points, header=" ".join(_names(points))),
    "npy": lambda points: saved(np.save, points),
    "npy by columns": lambda points: saved(np.save, np.asfortranarray(points)),
    "npy records": lambda points: saved(np.save, np.rec.fromarrays(points.T, names=_names(points))),
    "npz": lambda points: saved(np.savez_compressed, X=points, seed=1),
    "mat": lambda points: mat(X=points, shift=1.0),
    "mat 7.3": lambda points: mat73(data={"X": points}),
    "xlsx": lambda points: xlsx(Notes=[["Read me"]], Data=[_names(points), *points.tolist()]),
    "xls": lambda points: xls([_names(points), *points.tolist()]),
    "ods": lambda points: ods(points.tolist()),
    "parquet": lambda points: parquet(**dict(zip(_names(points), points.T, strict=True))),
}
PACKINGS = {
    "plain": bytes,
    "gzip": lambda data: gzip.compress(data, mtime=0),
    "bzip2": bz2.compress,
    "zip": lambda data: zipped({"__MACOSX/._data": b"\0\5\x16\7", "README.txt": "1 2 3", "out/data": data}),
    "tar.gz": lambda data: gzip.compress(
        tarred({"m/m_b.mtx": b"1\n", "m/m.mtx": data, "m/m_x.mtx": b"2\n"}), mtime=0
    ),
}
