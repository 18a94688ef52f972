"""The paper's methods through the real server: accuracy, budgets, seeds and honest intervals."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse

from tests.oracles import PUBLIC_DATA, as_coo, covers, dense_logdet, kernel_matrix, synthetic_spectra
from tests.paper_table import CELLS, LEAVE_ONE_OUT, RANKS
from tests.support import answer, codes, problem

SKETCHED = ["log-det-ective", "one-sample", "mixed", "low-rank", "slq"]
KERNEL = {"type": "matern", "nu": 1.5, "lengthscale": [1.0, 2.0]}
POINTS = np.random.default_rng(0).standard_normal((1500, 2))
REQUEST = {"kernel": KERNEL, "points": POINTS.tolist(), "shift": 0.05}
TRUTH = dense_logdet(kernel_matrix(KERNEL, POINTS), 0.05)


def spectrum(name):
    if name in synthetic_spectra():
        return synthetic_spectra()[name]
    if not PUBLIC_DATA.is_dir():
        pytest.skip("the public data in ../shared/data is absent")
    return np.load(PUBLIC_DATA / "paper_spectra.npz")[name]


def over_seeds(client, body, seeds):
    with ThreadPoolExecutor(2) as clients:
        return list(clients.map(lambda seed: answer(client, body, seed=seed), range(seeds)))


@pytest.mark.parametrize("name", CELLS)
def test_the_papers_examples_at_rank_200(client, name):
    eigenvalues = spectrum(name)
    truth, (error, one_sample) = np.log1p(eigenvalues).sum(), CELLS[name][RANKS.index(200)]
    body = {"matrix": as_coo(scipy.sparse.diags_array(eigenvalues)), "shift": 1, "budget": 210}
    results = over_seeds(client, body, 30)
    diagnostics = [result["diagnostics"] for result in results]

    assert 0.5 < np.mean([abs(result["logdet"] - truth) for result in results]) / truth / error < 2
    expected = ("one-sample", 200, 1, 210) if one_sample else ("mixed", 150, 6, 210)
    assert {(d["strategy"], d["rank"], d["probes"], d["matvecs"]) for d in diagnostics} == {expected}
    medians = np.median([[entry["error"] for entry in d["leave_one_out"]] for d in diagnostics], axis=0)
    np.testing.assert_allclose(medians, LEAVE_ONE_OUT[name], rtol=0.15)
    # An honest 95% interval covers fewer than 25 of 30 once in 300 tries.
    assert sum(covers(result, truth) for result in results) >= 25
    assert all(("truncation" in codes(result)) == (error > 0.1) != result["converged"] for result in results)


def test_the_diagnostics_show_the_switching_inequality(client):
    diagnostics = answer(client, REQUEST, budget=110, beta=0.5)["diagnostics"]
    small, large = diagnostics["leave_one_out"]
    assert (small["rank"], large["rank"]) == (25, 50)
    sides = {"left": 10 / (25 + 10) * small["error"] ** 2, "right": large["error"] ** 2}
    assert diagnostics["switch"] == pytest.approx(sides)
    assert (diagnostics["strategy"] == "one-sample") == (sides["left"] >= sides["right"])


@pytest.mark.parametrize("method", ["log-det-ective", "one-sample", "mixed", "slq"])
def test_intervals_cover_on_a_full_matrix_and_are_not_vacuous(client, method):
    points = POINTS[:600]
    truth = dense_logdet(kernel_matrix(KERNEL, points), 0.05)
    body = REQUEST | {"points": points.tolist(), "method": method, "budget": 120, "lanczos_steps": 40}
    results = over_seeds(client, body, 30)
    assert {result["diagnostics"]["method"] for result in results} == {method}
    assert sum(covers(result, truth) for result in results) >= 25
    rmse = np.sqrt(np.mean([(result["logdet"] - truth) ** 2 for result in results]))
    assert np.median([np.ptp(result["interval"]) / 2 for result in results]) < 4 * rmse


def test_ten_steps_on_an_ill_conditioned_matrix_say_so_and_the_default_goes_on(client):
    body = REQUEST | {"points": POINTS[:700].tolist(), "shift": 1e-4, "method": "slq", "seed": 0}
    truth = dense_logdet(kernel_matrix(KERNEL, POINTS[:700]), 1e-4)
    short, default = answer(client, body, budget=410), answer(client, body)
    assert short["logdet"] - truth > 10 * short["std_error"]
    assert covers(short, truth)
    assert (short["converged"], codes(short)) == (False, ["truncation"])
    assert default["converged"]
    assert default["diagnostics"]["truncation_bound"] < default["std_error"]
    assert abs(default["logdet"] - truth) < 5 * default["std_error"]


def test_low_rank_is_a_lower_bound_and_says_so(client):
    result = answer(client, REQUEST, method="low-rank", budget=200)
    assert result["logdet"] < TRUTH < result["interval"][1]
    assert "lower_bound" in codes(result)
    assert (result["diagnostics"]["rank"], result["diagnostics"]["probes"]) == (200, 0)


@pytest.mark.parametrize(("alpha", "rank", "probes"), [(0, 0, 11), (0.29, 29, 8), (1, 100, 1)])
def test_mixed_splits_the_budget_by_alpha(client, alpha, rank, probes):
    diagnostics = answer(client, REQUEST, method="mixed", alpha=alpha, budget=110)["diagnostics"]
    assert (diagnostics["rank"], diagnostics["probes"]) == (rank, probes)


@pytest.mark.parametrize("method", [*SKETCHED, "auto"])
@pytest.mark.parametrize("tolerance", [{}, {"rtol": 1e-5}])
def test_a_budget_is_never_exceeded(client, method, tolerance):
    for budget in (12, 13, 29, 111, 333):
        result = answer(client, REQUEST | tolerance, method=method, budget=budget)
        assert result["diagnostics"]["matvecs"] <= budget


@pytest.mark.parametrize("method", SKETCHED)
def test_a_drawn_seed_repeats_the_answer_to_the_bit_on_a_busy_server(client, method):
    body = REQUEST | {"method": method, "budget": 150}
    first = answer(client, body)
    with ThreadPoolExecutor(4) as clients:
        repeats = list(clients.map(lambda _: answer(client, body, seed=first["seed"]), range(4)))
    assert [(r["logdet"], r["interval"]) for r in repeats] == [(first["logdet"], first["interval"])] * 4
    assert answer(client, body, seed=first["seed"] + 1)["logdet"] != first["logdet"]


@pytest.mark.parametrize("method", SKETCHED)
def test_a_tolerance_grows_the_budget_until_it_is_met(client, method):
    rtol = 2e-2 if method in ("slq", "low-rank") else 3e-3
    result = answer(client, REQUEST, method=method, rtol=rtol, seed=0)
    assert result["converged"]
    assert result["diagnostics"]["strategy"] != "exact"
    assert np.abs(np.array(result["interval"]) - result["logdet"]).max() <= rtol * abs(result["logdet"])
    assert abs(result["logdet"] - TRUTH) <= 2 * rtol * abs(TRUTH)


def test_growing_the_budget_discards_no_products(client):
    diagnostics = answer(client, REQUEST, method="log-det-ective", rtol=1e-3, lanczos_steps=20, seed=0)[
        "diagnostics"
    ]
    assert diagnostics["rank"] > 100
    assert diagnostics["matvecs"] == diagnostics["rank"] + 20 * diagnostics["probes"]


def test_with_shift_0_auto_answers_and_says_so(client):
    kernel = {"type": "matern", "nu": 0.5}
    result = answer(client, REQUEST, kernel=kernel, method="mixed", alpha=0.5, shift=0)
    assert (result["diagnostics"]["method"], codes(result)) == ("auto", ["method_changed"])
    assert result["logdet"] == pytest.approx(dense_logdet(kernel_matrix(kernel, POINTS), 0), rel=2e-3)


def test_higher_confidence_widens_the_interval(client):
    narrow, wide = (answer(client, REQUEST, budget=110, seed=0, confidence=level) for level in (0.5, 0.999))
    assert wide["interval"][0] < narrow["interval"][0] < narrow["interval"][1] < wide["interval"][1]


@pytest.mark.parametrize("method", [*SKETCHED, "exact", "auto"])
def test_a_time_limit_too_short_for_anything_still_gives_true_bounds(client, method):
    result = answer(client, REQUEST, method=method, time_limit=1e-6)
    assert (result["converged"], codes(result)) == (False, ["time_limit"])
    assert covers(result, TRUTH)


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"budget": 11}, "at least 12"),
        ({"budget": 5, "method": "slq"}, "at least 10"),
        ({"alpha": 0.5}, "set `method` to mixed"),
        ({"method": "exact", "lanczos_steps": 5}, "no meaning"),
        ({"rtol": 0}, "above 0"),
    ],
)
def test_contradictions_are_refused_with_the_remedy(client, fields, words):
    assert words in problem(client.post("/v1/logdet", json=REQUEST | fields), 422, "invalid_request")
