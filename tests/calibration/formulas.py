"""Kernel entries and their analytic derivatives, accurate however far the points are from the origin."""

import math

import numpy as np
from scipy import special


def parameters(kernel):
    """The names and values of a gradient's parameters after the shift, in the API's order."""
    terms = list(_walk(kernel))
    scales = [float(value) for term in terms if "kernels" not in term for value in np.ravel(term["lengthscale"])]
    return [
        ("variance", kernel.get("variance", 1.0)),
        *((f"lengthscale {k}", value) for k, value in enumerate(scales)),
        *((f"term_variance {k}", term.get("variance", 1.0)) for k, term in enumerate(terms[1:])),
    ]


def entries(kernel, x, z):
    """The kernel between points x and z, which broadcast, with their coordinates on the last axis."""
    return _term(kernel, x, z, slopes=False)[0]


def log_slopes(kernel, x, z):
    """The derivatives of `entries` in the logarithms of the `parameters`."""
    _, in_scales, (in_variance, *in_terms) = _term(kernel, x, z, slopes=True)
    return [in_variance, *in_scales, *in_terms]


def _walk(kernel):
    yield kernel
    for part in kernel.get("kernels", ()):
        yield from _walk(part)


def _term(kernel, x, z, slopes):
    """The entries, their slopes in the lengthscales, and those in the variances from this term's own down."""
    variance = kernel.get("variance", 1.0)
    if "kernels" not in kernel:
        shares = list(_shares(kernel, x, z))
        total = sum(shares[1:], shares[0])
        value, slope = _PROFILES[kernel["type"]](kernel, total)
        value = variance * value
        if not slopes:
            return value, [], []
        # Every share goes as lengthscale⁻².
        factor = -2 * variance * slope()
        return (
            value,
            [factor * part for part in (shares if np.size(kernel["lengthscale"]) > 1 else [total])],
            [value],
        )
    values, in_scales, in_variances = zip(*(_term(part, x, z, slopes) for part in kernel["kernels"]), strict=True)
    is_sum = kernel["type"] == "sum"
    value = variance * (sum(values) if is_sum else math.prod(values))
    if not slopes:
        return value, [], []
    others = [variance * (1 if is_sum else math.prod(values[:k] + values[k + 1 :])) for k in range(len(values))]

    def chained(groups):
        return [other * slope for other, group in zip(others, groups, strict=True) for slope in group]

    return value, chained(in_scales), [value, *chained(in_variances)]


def _shares(kernel, x, z):
    """What each column adds to the profile's argument. Coordinates are subtracted before they are scaled."""
    for k, scale in enumerate(np.broadcast_to(kernel["lengthscale"], x.shape[-1])):
        a, b = x[..., k], z[..., k]
        if kernel["type"] in ("linear", "polynomial"):
            yield a * b / scale**2
        elif kernel["type"] == "periodic":
            period = kernel["period"]
            yield (2 * np.sin(np.pi * (np.fmod(a, period) - np.fmod(b, period)) / period) / scale) ** 2
        else:
            yield ((a - b) / scale) ** 2


def _decay(exponent):
    """exp(−exponent), with 0 in place of numbers so small that their products would be subnormal, and slow."""
    return np.exp(-np.minimum(exponent, 150)) * (exponent < 150)


def _gaussian(_, square):
    value = _decay(square / 2)
    return value, lambda: -value / 2


def _matern(kernel, square):
    nu = kernel["nu"]
    z = np.sqrt(2 * nu * square)
    if nu in (0.5, 1.5, 2.5):
        decay = _decay(z)
        if nu == 0.5:
            return decay, lambda: -decay / (2 * np.where(z > 0, z, 1))
        if nu == 1.5:
            return (1 + z) * decay, lambda: -1.5 * decay
        return (1 + z + z * z / 3) * decay, lambda: -5 / 6 * (1 + z) * decay
    safe = np.where(z > 0, np.minimum(z, 150), 1)
    front = 2 ** (1 - nu) / math.gamma(nu) * safe**nu * (z < 150)
    return np.where(z > 0, front * special.kv(nu, safe), 1), lambda: -nu * front / safe * special.kv(nu - 1, safe)


def _rational_quadratic(kernel, square):
    alpha = kernel["alpha"]
    value = np.exp(-alpha * np.log1p(square / (2 * alpha)))
    return value, lambda: -value / (2 + square / alpha)


def _polynomial(kernel, dot):
    degree, base = kernel.get("degree", 1), dot + kernel["offset"]
    return base**degree, lambda: degree * base ** (degree - 1)


# Each gives its value, and a function for its derivative in the argument.
_PROFILES = {
    "rbf": _gaussian,
    "periodic": _gaussian,
    "matern": _matern,
    "rational_quadratic": _rational_quadratic,
    "linear": _polynomial,
    "polynomial": _polynomial,
}
