"""The examples in the schema. A test sends each to a real server."""

from typing import Any

JSON_REQUESTS = {
    "kernel": {
        "summary": "Points and a kernel",
        "value": {
            "kernel": {"type": "matern", "nu": 1.5, "lengthscale": 0.5},
            "points": [[0.1, 2.0], [0.4, 1.7]],
            "shift": 0.05,
        },
    },
    "estimate": {
        "summary": "An estimate within a budget, on a flat list of points",
        "value": {
            "kernel": {"type": "rbf", "lengthscale": 10},
            "points": list(range(40)),
            "shift": 0.01,
            "budget": 30,
            "seed": 1,
        },
    },
    "kernel_sum": {
        "summary": "A sum of kernels, with a lengthscale for each column",
        "value": {
            "kernel": {
                "type": "sum",
                "kernels": [{"type": "rbf", "lengthscale": [1, 5]}, {"type": "linear", "variance": 0.1}],
            },
            "points": [[0, 0], [1, 3], [2, 1]],
            "shift": 0.1,
        },
    },
    "coo": {
        "summary": "A sparse matrix as triplets, to a tolerance",
        "value": {
            "matrix": {"format": "coo", "n": 2, "row": [0, 1], "col": [0, 1], "data": [2.0, 3.0]},
            "shift": 1,
            "rtol": 1e-4,
        },
    },
    "csc": {
        "summary": "The lower triangle by columns, counted from 1",
        "value": {
            "matrix": {
                "format": "csc",
                "n": 2,
                "indptr": [1, 3, 4],
                "indices": [1, 2, 2],
                "data": [2, 1, 2],
                "index_base": 1,
            },
            "triangle": "lower",
            "shift": 1,
        },
    },
    "terms": {
        "summary": "A weighted sum, with the derivatives in its weights and the marginal variances",
        "value": {
            "terms": [
                {"matrix": {"format": "coo", "n": 2, "row": [0, 1], "col": [0, 1], "data": [1, 1]}, "weight": 0.5},
                {"matrix": {"format": "dense", "data": [[1, -1], [-1, 1]]}, "weight": 2},
            ],
            "gradient": True,
            "inverse_diagonal": True,
        },
    },
    "null_space": {
        "summary": "A graph Laplacian, without its eigenvalue 0",
        "value": {"matrix": {"format": "dense", "data": [[1, -1], [-1, 1]]}, "null_space": "constant"},
    },
    "dense": {
        "summary": "A dense matrix",
        "value": {"matrix": {"format": "dense", "data": [[2, 1], [1, 2]]}, "method": "exact"},
    },
}

UPLOAD_FORMS: dict[str, Any] = {
    "matrix": {
        "summary": "A Matrix Market file",
        "value": {
            "matrix": "%%MatrixMarket matrix coordinate real symmetric\n2 2 3\n1 1 2\n2 1 1\n2 2 2\n",
            "shift": 1,
        },
    },
    "points": {
        "summary": "Two columns of a CSV file",
        "value": {
            "points": "site,lon,lat\nA,0.1,2.0\nB,0.4,1.7\n",
            "columns": "lon,lat",
            "kernel": {"type": "rbf", "lengthscale": 2},
            "shift": 0.05,
        },
    },
}

DATASET_FORMS = {
    name: {
        "summary": form["summary"],
        "value": {k: v for k, v in form["value"].items() if k not in ("kernel", "shift")},
    }
    for name, form in UPLOAD_FORMS.items()
}

_POINTS = {"kernel": {"type": "rbf", "lengthscale": 2}, "points": [[0.1, 2.0], [0.4, 1.7], [1.5, 0.2]]}
_TABLE = {
    "kernel": _POINTS["kernel"],
    "points": "lon,lat,price\n0.1,2.0,0.3\n0.4,1.7,0.5\n1.5,0.2,-0.8\n",
    "columns": "lon,lat",
}
_PATH = {"format": "coo", "n": 3, "row": [0, 1, 1, 2], "col": [1, 0, 2, 1], "data": [1, 1, 1, 1]}
_SERIES = [5.1, 5.9, 6.1, 7.2, 6.8, 7.1, 6.0, 5.7, 4.4, 4.3, 3.1, 3.4, 2.8, 3.9, 4.1, 5.4, 5.6, 6.9, 6.7, 7.3]
_FIT = {"kernel": {"type": "matern", "nu": 2.5}, "mean": "constant"}
_RHO = {"rho": [-0.5, 0.5, 0.9], "row_standardize": True}

#: For each other kind of request, its examples as JSON and as a form.
OF_KIND: dict[Any, Any] = {
    kind: tuple({name: {"summary": summary, "value": value}} for value in values)
    for kind, name, summary, *values in (
        ("sweep", "shifts", "Three shifts", *(data | {"shifts": [0.01, 0.1, 1]} for data in (_POINTS, _TABLE))),
        (
            *("likelihood", "gradient", "With its gradient"),
            _POINTS | {"y": [0.3, 0.5, -0.8], "shift": 0.1, "gradient": True},
            _TABLE | {"y": "price", "shift": 0.1, "gradient": True},
        ),
        (
            *("fit", "series", "A short series, with an unknown mean"),
            {"points": list(range(len(_SERIES))), "y": _SERIES} | _FIT,
            {
                "points": "day,level\n" + "".join(f"{k},{y}\n" for k, y in enumerate(_SERIES)),
                "columns": "day",
                "y": "level",
            }
            | _FIT,
        ),
        (
            "spatial",
            "path",
            "Three units in a row",
            {"matrix": _PATH} | _RHO,
            {"matrix": "3\n1 1\n2\n2 2\n1 3\n3 1\n2\n"} | _RHO,
        ),
    )
}
