"""Reaches the selector and the solvers without a problem around them."""

import math
from contextlib import contextmanager
from dataclasses import replace

import pytest

from app.core import Options
from app.core.operators.products import Products
from app.core.operators.shifted import Shifted
from app.core.problems.running import as_operator, new_request
from app.core.runtime import resources
from app.core.runtime.clock import Clock
from app.core.select import ESTIMATORS, EXACT, LINEAR_TIME, Selector


def request_for(K, y=None, **fields):
    options = Options(**{"shift": K.shift, "seed": 0} | fields)
    request = new_request(options, Clock(options.time_limit or math.inf), K.operator.work)
    return replace(request, y=None if y is None else y.reshape(K.n, -1))


def posed(matrix, y=None, **fields):
    options = Options(**fields)
    K = Shifted(as_operator(matrix, options), options.shift)
    return K, request_for(K, y, **fields)


def chosen(matrix, y=None, **fields):
    """The name of the solver's class."""
    return type(Selector().choose(*posed(matrix, y, **fields)).solver).__name__


@contextmanager
def solvers_used():
    """Yields the class names of the solvers that are prepared within the block, in order."""
    used = []
    with pytest.MonkeyPatch.context() as patch:
        for kind in (*LINEAR_TIME, *EXACT, *ESTIMATORS):

            def prepare(solver, *arguments, original=kind.prepare):
                used.append(type(solver).__name__)
                return original(solver, *arguments)

            patch.setattr(kind, "prepare", prepare)
        yield used


@contextmanager
def limited(**share):
    resources.configure(**share)
    try:
        yield
    finally:
        resources.configure()


def always_hierarchical(monkeypatch):
    """However few the points are."""
    monkeypatch.setattr(Products, "_tiled_seconds", lambda *_: 1e3)
