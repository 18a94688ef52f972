"""A fit ends at the optimum that dense algebra finds, or says why it does not."""

from dataclasses import asdict, replace

import numpy as np
import pytest

from app.core import Kernel, KernelMatrix, Options, Plan, fit, likelihood
from app.core.runtime import clock
from app.errors import InputError
from benchmarks.fits import simulation
from tests.model_oracle import Model, exact, simulated
from tests.oracles import as_kernel, covers, kernel_matrix
from tests.support import codes

MATERN = {"type": "matern", "nu": 1.5}
TRUE = MATERN | {"lengthscale": 0.15, "variance": 2.0}
STOCHASTIC = Options(plan=Plan(strategy="vecchia"), seed=0)


def field(n=300, seed=0, columns=2, noise=0.2):
    points = (rng := np.random.default_rng(seed)).random((n, columns))
    return points, simulated(rng, TRUE, points, noise)


def table(found):
    return np.array([(each.value, each.std_error, each.numerical_error) for each in found.parameters], float).T


def fitted(points, y, options=None, kernel=MATERN, **fields):
    return fit(KernelMatrix(as_kernel(kernel), points), y, options or Options(seed=0), **fields)


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize(
    ("columns", "n", "options"),
    [(1, 500, None), (2, 300, None), (2, 700, STOCHASTIC)],
    ids=["Kalman", "dense", "probes"],
)
def test_estimates_and_both_their_errors(columns, n, options, reml):
    points, y = field(n, columns=columns)
    noise, x = np.random.default_rng(1).exponential(0.05, n), points[:, 0] ** 2
    found = fitted(points, y := y + 7 + 3 * x, options, noise=noise, covariates=x, reml=reml)
    model = Model(MATERN, points, y, np.column_stack([np.ones(n), x]), noise, reml)
    values, errors, numerical = table(found)
    optimum, most, there, exact_errors = model.maximised(values)
    assert found.converged
    assert (found.diagnostics.strategy == "exact") == (options is None)
    assert most - there.log_likelihood < 0.05
    assert covers(vars(found), there.log_likelihood, 1e-7)
    assert np.all(np.abs(values - optimum) <= numerical + 2e-4 * errors)
    assert np.all(numerical < errors / 3)
    assert errors == pytest.approx(exact_errors, rel=0.1)
    assert [each.value for each in found.coefficients] == pytest.approx(there.coefficients, rel=1e-3)


def test_a_far_field_is_refined_where_more_probes_do_not_help():
    """On these clusters its error stays the same over two decades of its aim."""
    model = simulation(167)
    known = {"noise": model.noise, "mean": "constant", "reml": model.reml}
    known |= {"covariates": model.design[:, 1:]} if model.design.shape[1] > 1 else {}
    _, errors, numerical = table(
        fitted(model.points, model.y, replace(STOCHASTIC, seed=167), model.kernel, **known)
    )
    assert np.all(numerical < errors / 3)


@pytest.mark.parametrize(("length", "size"), [(1e-6, 1e8), (1e7, 1e-9)])
def test_units_do_not_matter(length, size):
    points, y = field()
    plain, scaled = fitted(points, y), fitted(length * points + 100 * length, size * y)
    assert scaled.converged
    assert table(scaled)[:2] / [size**2, length, size**2] == pytest.approx(table(plain)[:2], rel=0.01)


@pytest.mark.parametrize(("lengthscale", "variance", "shift"), [(1e-9, 1e9, 1e-9), (1e6, 1e-8, 1e6)])
def test_a_bad_start_does_no_harm(lengthscale, variance, shift):
    points, y = field()
    found = fitted(points, y, Options(shift=shift), MATERN | {"lengthscale": lengthscale, "variance": variance})
    assert found.log_likelihood == pytest.approx(fitted(points, y).log_likelihood, abs=0.01)


def test_a_lengthscale_for_each_column_in_its_own_units():
    points, y = field(400)
    points = points * [1e-3, 1e4]
    found = fitted(points, y, kernel=MATERN | {"lengthscale": [1, 1]})
    optimum, most, *_ = Model(MATERN, points, y).maximised(np.array([2, 0.15e-3, 0.15e4, 0.2]))
    assert found.log_likelihood == pytest.approx(most, abs=1e-3)
    assert found.kernel.lengthscale == pytest.approx(optimum[1:3], rel=0.01)


@pytest.mark.parametrize("kind", ["sum", "product"])
def test_the_optimum_of_two_terms_can_be_sent_back(kind):
    rng, terms = np.random.default_rng(2), [{"type": "rbf", "columns": [2]}, MATERN | {"columns": [0, 1]}]
    points = rng.random((350, 3)) * [1, 1, 365]
    truth = {"type": kind, "kernels": [terms[0] | {"lengthscale": 60.0}, terms[1] | {"lengthscale": 0.3}]}
    y = np.linalg.cholesky(K := kernel_matrix(truth, points) + 0.05 * np.eye(350)) @ rng.standard_normal(350)
    found = fitted(points, y, kernel={"type": kind, "kernels": terms})
    assert found.converged
    assert not np.isnan(table(found)).any()
    assert 0 < found.log_likelihood - exact(K, y).log_likelihood < 10
    again = likelihood(KernelMatrix(found.kernel, points), y, Options(shift=found.shift, gradient=True))
    assert again.log_likelihood == pytest.approx(found.log_likelihood, abs=1e-8)
    scales = [term.lengthscale for term in found.kernel.kernels]
    assert [each.value for each in again.gradient.lengthscale] * np.array(scales) == pytest.approx([0, 0], abs=0.05)


def test_a_faint_field_that_no_subset_shows():
    rng, faint = np.random.default_rng(6), MATERN | {"lengthscale": 0.1, "variance": 0.06}
    points = rng.random((2000, 2))
    truth = Model(MATERN, points, y := simulated(rng, faint, points, 1.0)).at([0.06, 0.1, 1])[0].log_likelihood
    assert min(fitted(points, y, Options(seed=seed)).log_likelihood for seed in range(3)) > truth - 0.5


@pytest.mark.parametrize("start", [{}, {"lengthscale": 0.3, "variance": 500.0}], ids=["none", "given"])
@pytest.mark.parametrize("n", [300, 900])
def test_seasons_on_a_trend_are_not_taken_for_noise(n, start):
    """One maximum follows the trend, and a far higher one the seasons."""
    years, rbf = np.arange(n) / 12, {"type": "rbf"}
    y = years + 3 * np.sin(2 * np.pi * years) + np.random.default_rng(7).normal(0, 0.2, n)
    model = Model(rbf, years[:, None], y, np.ones((n, 1)))
    found = fitted(years, y, Options(shift=0.04 * bool(start), seed=0), rbf | start, mean="constant")
    assert found.log_likelihood > model.maximised(np.array([y.var(), 0.5, 0.04])).log_likelihood - 0.5


def test_a_few_very_noisy_points():
    points, y = field()
    noise = np.where(np.arange(300) % 10, 0.01, 1e14)
    y = y + np.sqrt(noise) * np.random.default_rng(8).standard_normal(300)
    most = Model(MATERN, points, y, np.ones((300, 1)), noise).maximised(np.array([2, 0.15, 0.2])).log_likelihood
    assert fitted(points, y, noise=noise, mean="constant").log_likelihood == pytest.approx(most, abs=0.01)


def test_a_term_that_the_mean_takes_up_goes_to_zero():
    """The average information is 0 along the offset's variance, but the likelihood is not level there."""
    years = 1700 + np.arange(300.0)
    y = 0.05 * years + field(columns=1)[1]
    plain, offset = (
        fitted(years, y, kernel={"type": "sum", "kernels": [linear, MATERN]}, mean="constant")
        for linear in ({"type": "linear"}, {"type": "linear", "offset": 1.0, "variance": 7e3, "lengthscale": 2e3})
    )
    assert offset.log_likelihood > plain.log_likelihood - 0.1


def test_fixed_parameters_are_held():
    points, y = field()
    found = fitted(points, y, Options(shift=0.25), TRUE, fixed=["shift", "lengthscale"])
    assert (found.shift, found.kernel.lengthscale) == (0.25, 0.15)
    assert [each.name for each in found.parameters] == ["variance"]
    model, best = Model(MATERN, points, y), found.kernel.variance
    around = [model.at([best * factor, 0.15, 0.25])[0].log_likelihood for factor in (0.99, 1, 1.01)]
    assert around[1] == max(around)
    held = fitted(points, y, Options(shift=0.25), TRUE, fixed=["shift", "lengthscale", "variance"])
    assert (held.converged, held.parameters) == (True, ())
    assert held.log_likelihood == pytest.approx(model.at([2, 0.15, 0.25])[0].log_likelihood)


@pytest.mark.parametrize(
    ("n", "y", "fields", "code"),
    [
        (50, lambda x: 0 * x + 3.3, {"mean": "constant"}, "constant_response"),
        (50, lambda x: 0 * x + 3.3, {}, "constant_response"),
        (50, lambda x: 0 * x, {}, "constant_response"),
        (50, lambda x: 2 * x + 1, {"covariates": np.arange(50.0)}, "constant_response"),
        (4, np.sin, {"mean": "constant"}, "too_few_points"),
        (50, np.sin, {"covariates": np.ones(50)}, "collinear_covariates"),
        (50, np.sin, {"fixed": ["nugget"]}, "invalid_request"),
        (50, np.sin, {"options": Options(budget=100)}, "invalid_request"),
        (50, np.sin, {"options": Options(method="slq")}, "invalid_request"),
    ],
)
def test_refusals(n, y, fields, code):
    with pytest.raises(InputError) as refusal:
        fitted(x := np.arange(float(n)), y(x), **fields)
    assert refusal.value.code == code


def warned_of(found, code):
    return " ".join(notice.message for notice in found.warnings if notice.code == code)


@pytest.mark.parametrize("options", [None, STOCHASTIC], ids=["exact", "probes"])
def test_noise_that_goes_to_zero(options):
    points = np.random.default_rng(3).random((300, 2))
    y, rough = np.sin(5 * points).sum(axis=1), {"type": "matern", "nu": 0.5}
    found = fitted(points, y, options, rough)
    assert "`shift`" in warned_of(found, "parameter_at_bound")
    model, values = Model(rough, points, y), table(found)[0]
    assert found.converged
    assert model.maximised(values * [1, 1, 1e-9]).log_likelihood - model.at(values)[0].log_likelihood < 0.5


def test_a_lengthscale_that_runs_away():
    points, _ = field()
    y = np.sin(6 * points[:, 0]) + np.random.default_rng(4).normal(0, 0.01, 300)
    found = fitted(points, y, kernel=MATERN | {"lengthscale": [1, 1]}, mean="constant")
    assert "`lengthscale[1]`" in warned_of(found, "parameter_at_bound")


def test_white_noise_determines_no_lengthscale():
    rng = np.random.default_rng(5)
    found = fitted(rng.random((300, 2)), y := rng.standard_normal(300), mean="constant")
    assert {"parameter_at_bound", "parameter_undetermined"} & set(codes(asdict(found)))
    assert found.log_likelihood > -150 * np.log(2 * np.pi * np.e * y.var()) - 0.5


def test_a_mean_that_was_forgotten():
    points, y = field()
    assert warned_of(fitted(points, y + 100), "mean_not_zero")


def test_time_may_run_out_anywhere(monkeypatch):
    """The answer is then the best point so far, and its interval holds for the likelihood there."""
    points, y = field(700)
    model, calls, last = Model(MATERN, points, y, np.ones((700, 1))), 0, np.inf

    def monotonic():
        nonlocal calls
        calls += 1
        return 0.0 if calls < last else 1e9

    monkeypatch.setattr(clock, "monotonic", monotonic)
    options = Options(time_limit=1e3, seed=0, confidence=0.999999, plan=Plan(strategy="vecchia"))
    assert fitted(points, y, options, mean="constant").converged
    for last in np.linspace(2, 0.9 * calls, 8):  # noqa: B007
        calls = 0
        found = fitted(points, y, options, mean="constant")
        assert warned_of(found, "time_limit")
        there = model.at([found.kernel.variance, found.kernel.lengthscale, found.shift])[0]
        assert covers(vars(found), there.log_likelihood, 1e-7)


def test_a_seed_gives_the_same_fit():
    points, y = field(650)
    first, second = (fit(KernelMatrix(Kernel("matern"), points), y, STOCHASTIC) for _ in range(2))
    assert first.parameters == second.parameters
