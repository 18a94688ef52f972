"""What is asked about a matrix: each question draws a request, and has the oracle work out its answer."""

from dataclasses import dataclass, field, replace

import numpy as np

from tests.calibration.draws import between, count, one_of
from tests.calibration.truths import Truth

# The oracle checks this many of a sweep's results.
CHECKED = 5


@dataclass(frozen=True)
class Request:
    route: str
    fields: dict
    #: By position among the results. None where the matrix is singular.
    truths: dict
    slopes: dict = field(default_factory=dict)
    #: Whether to send it to a server with too little memory to factorise.
    cramped: bool = False


def _tolerance(rng, subject):
    if rng.random() < 0.15:
        return {"atol": subject.n * between(rng, 1e-4, 1e-2)}
    return {"rtol": between(rng, 1e-4, 1e-2)}


def _value(subject, fields, *, cramped=False):
    truths = {0: subject.logdet(subject.shift)}
    return Request("/v1/logdet", {"shift": subject.shift} | fields, truths, cramped=cramped)


def auto(rng, subject):
    return _value(subject, _tolerance(rng, subject), cramped=rng.random() < 0.85)


def exact(_, subject):
    return _value(subject, {"method": "exact"})


def _sketch_method(rng):
    method = one_of(rng, None, None, None, "one-sample", "mixed", "slq", "low-rank")
    return {"method": method} if method else {}


def sketch_by_default(rng, subject):
    return _value(subject, _sketch_method(rng))


def sketch_by_budget(rng, subject):
    steps = one_of(rng, {}, {}, {"lanczos_steps": count(rng, 5, 20)})
    fields = _sketch_method(rng)
    fields |= {} if fields.get("method") == "low-rank" else steps
    return _value(subject, fields | {"budget": count(rng, 40, 400)})


def sketch_by_tolerance(rng, subject):
    fields = {"method": "log-det-ective"} | _sketch_method(rng)
    # With no budget the work may reach n products.
    fields |= {} if subject.n < 2000 and rng.random() < 0.5 else {"budget": 500}
    return _value(subject, fields | {"rtol": between(rng, 1e-3, 3e-2)})


def _plan(rng):
    """Left to the service, or set by hand and often poor."""
    by_hand = {"rank": one_of(rng, 0, 0, count(rng, 4, 100)), "neighbours": one_of(rng, 15, count(rng, 3, 30))}
    return {
        "plan": {"strategy": "vecchia"} | one_of(rng, {}, by_hand, by_hand | {"probes": one_of(rng, 4, 8, 16, 32)})
    }


def _gradient(subject, fields, *, cramped):
    truth, slopes = subject.fit(gradient=True)
    return Request("/v1/logdet", {"shift": subject.shift, "gradient": True} | fields, {0: truth}, slopes, cramped)


def gradient(rng, subject):
    if subject.n < 2000 and rng.random() < 0.1:
        return _gradient(subject, one_of(rng, {"method": "exact"}, {"budget": 400}), cramped=False)
    return _gradient(subject, {"rtol": between(rng, 1e-3, 1e-2)}, cramped=rng.random() < 0.7)


def planned_gradient(rng, subject):
    return _gradient(subject, _plan(rng) | {"rtol": 1e-2}, cramped=False)


def _observations(rng, subject):
    """Drawn from the model, or far from it, as they are at the start of a fit."""
    drawn = subject.sample(rng)
    size = drawn.std()
    noisy = drawn + size * between(rng, 0.01, 1) * rng.standard_normal(subject.n)
    return one_of(rng, drawn, drawn, noisy, 50 * size + 10 * drawn)


def _likelihood(rng, subject, *, gradient, design=None, reml=False):
    y, freedom = _observations(rng, subject), subject.n
    if design is not None:
        y, freedom = y + y.std() * design @ rng.normal(0, 5, design.shape[1]), freedom - reml * design.shape[1]
    (value, slack), slopes = subject.fit(y, design, gradient=gradient, reml=reml)
    constant = freedom * float(np.log(2 * np.pi))
    truth = Truth(value + constant, slack + float(np.spacing(abs(value) + constant))).times(-0.5)
    tolerance = {"rtol": between(rng, 3e-4, 1e-2)}
    how, cramped = one_of(rng, *[(tolerance, True)] * 3, *[(tolerance | _plan(rng), False)] * 2, ({}, False))
    fields = {"shift": subject.shift, "y": y.tolist(), "gradient": gradient} | how
    slopes = {name: slope.times(-0.5) for name, slope in slopes.items()}
    return Request("/v1/gp/likelihood", fields, {0: truth}, slopes, cramped)


def likelihood(rng, subject):
    return _likelihood(rng, subject, gradient=False)


def likelihood_gradient(rng, subject):
    return _likelihood(rng, subject, gradient=True)


def _with_noise(rng, subject):
    """Variances that differ by up to eight decades. Some may be 0."""
    size, decades = subject.shift or subject.kernel["variance"] * 1e-3, one_of(rng, 0.3, 2, 4, 8)
    noisy, variances = subject.with_noise(
        lambda shape: size * 10 ** rng.uniform(-1, decades, shape) * (rng.random(shape) > one_of(rng, 0, 0, 0.9))
    )
    return noisy, {"noise": variances.tolist()}


def _with_fields(request, fields):
    return replace(request, fields=request.fields | fields)


def uneven_noise(rng, subject):
    subject, fields = _with_noise(rng, subject)
    questions = [auto, auto, auto, gradient, planned_gradient]
    questions += [sketch_by_budget, sketch_by_default, sweep_by_tolerance] * bool(subject.shift)
    return _with_fields(one_of(rng, *questions)(rng, subject), fields)


def _regression(rng, subject, *, gradient):
    """Covariates may be smooth, and so nearly confounded with the process; or rough; or mark a few points."""
    subject, fields = _with_noise(rng, subject) if rng.random() < 0.5 else (subject, {})
    x = subject.points[:, 0] - subject.points[:, 0].mean()
    kinds = [x / x.std(), (x / x.std()) ** 2, rng.normal(20, 1, subject.n), rng.permutation(subject.n) < 5]
    design = np.column_stack([np.ones(subject.n), *(kind for kind in kinds if rng.random() < 0.4)])
    fields |= {"mean": "constant", "reml": bool(rng.integers(2))}
    fields |= {"covariates": design[:, 1:].tolist()} if design.shape[1] > 1 else {}
    return _with_fields(_likelihood(rng, subject, gradient=gradient, design=design, reml=fields["reml"]), fields)


def regression(rng, subject):
    return _regression(rng, subject, gradient=False)


def regression_gradient(rng, subject):
    return _regression(rng, subject, gradient=True)


def _sweep(rng, subject, fields, *, cramped):
    shifts = (subject.shift * np.geomspace(1, between(rng, 3, 1e3), count(rng, 8, 40))).tolist()
    truths = {k: subject.logdet(shifts[k]) for k in rng.choice(len(shifts), CHECKED, replace=False).tolist()}
    return Request("/v1/sweep", {"shifts": shifts} | fields, truths, cramped=cramped)


def sweep_by_tolerance(rng, subject):
    return _sweep(rng, subject, {"rtol": between(rng, 1e-3, 1e-2)}, cramped=True)


def sweep_by_budget(rng, subject):
    return _sweep(rng, subject, {"budget": count(rng, 40, 150)}, cramped=False)


def spatial(rng, subject):
    low, high = subject.ends
    low, high = low * (1 - between(rng, 1e-6, 0.3)), high * (1 - between(rng, 1e-6, 0.1))
    rhos = np.linspace(low, high, count(rng, 6, 30)).tolist()
    checked = [0, len(rhos) - 1, *rng.choice(range(1, len(rhos) - 1), CHECKED - 2, replace=False).tolist()]
    # The value is 0 at rho 0, where no relative tolerance can be met.
    tolerance = {"rtol": between(rng, 1e-3, 1e-2), "atol": subject.n * between(rng, 1e-4, 1e-3)}
    fields = tolerance if subject.n >= 2000 or rng.random() < 0.7 else {}
    truths = {k: subject.logdet(rhos[k]) for k in checked}
    return Request("/v1/spatial", {"rho": rhos} | fields, truths, cramped=bool(fields))
