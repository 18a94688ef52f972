import numpy as np
import pytest

from tests.oracles import kernel_matrix
from tests.support import answer

POINTS = np.random.default_rng(0).random((600, 2)) * 2
REQUEST = {"kernel": {"type": "rbf"}, "points": POINTS.tolist(), "shift": 0.01, "budget": 60, "seed": 1}


def test_a_trace_changes_nothing_and_ends_at_the_result(client):
    plain, traced = answer(client, REQUEST), answer(client, REQUEST, trace=True)
    assert (plain["interval"], plain["diagnostics"]["history"], plain["diagnostics"]["spectrum"]) == (
        traced["interval"],
        [],
        [],
    )
    history, spectrum = traced["diagnostics"]["history"], traced["diagnostics"]["spectrum"]
    assert len(history) > 2
    assert history[-1] == {"matvecs": 60, "logdet": traced["logdet"], "interval": traced["interval"]}
    largest = np.linalg.eigvalsh(kernel_matrix({"type": "rbf"}, POINTS))[::-1][:10]
    assert spectrum[:10] == pytest.approx(largest / 0.01, rel=1e-5)


def test_the_interval_after_one_lanczos_step_is_not_narrower_than_the_last(client):
    history = answer(
        client,
        REQUEST,
        budget=110,
        method="one-sample",
        kernel={"type": "matern", "nu": 2.5, "variance": 0.1},
        trace=True,
    )["diagnostics"]["history"]
    assert np.ptp(history[0]["interval"]) > 0.8 * np.ptp(history[-1]["interval"])
