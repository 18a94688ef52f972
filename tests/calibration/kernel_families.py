"""Families of points with a kernel and a shift."""

from dataclasses import replace

import numpy as np

from tests.calibration.draws import between, count, matern, noise, one_of, short_range, stationary
from tests.calibration.formulas import entries
from tests.calibration.kernel_oracles import REACH, Clusters, Features, Globe, Lattice, Line, Rings

#: A lengthscale that takes its column out of a term.
IGNORED = 1e15


def _size(rng):
    """Few enough for dense algebra, and too many to factorise on the smallest server."""
    return int(rng.integers(1450, 1650))


def _dense(rng, kernel, points, shift=None):
    if shift is None:
        shift = noise(rng, float(entries(kernel, points, points).max()))
    return Clusters(kernel, points[None], shift)


def _cloud(rng, dimensions=(1, 2, 2, 3, 5, 10)):
    shape = _size(rng), one_of(rng, *dimensions)
    return rng.uniform(-2, 2, shape) if rng.random() < 0.5 else rng.standard_normal(shape)


def _scales(rng, points):
    """From about one spacing to more than the whole of a `_cloud`."""
    n, dimension = points.shape
    scale = between(rng, 3 * n ** (-1 / dimension), 4 * np.sqrt(dimension))
    return scale if dimension > 3 or rng.random() < 0.5 else (scale * 2 ** rng.uniform(-1, 1, dimension)).tolist()


def _variance(rng):
    return one_of(rng, 1.0, between(rng, 1e-4, 1e4))


def spread(rng):
    points = _cloud(rng)
    return _dense(rng, stationary(rng, _scales(rng, points), _variance(rng)), points)


def smooth(rng):
    """Of low numerical rank."""
    points = _cloud(rng, (1, 2, 2, 3))
    kernel = {"type": "rbf", "lengthscale": between(rng, 1, 30), "variance": _variance(rng)}
    return _dense(rng, kernel, points)


def clustered(rng):
    points = _cloud(rng)
    cluster = rng.zipf(1.5, len(points)) % 30
    points = points[cluster] + points * 10 ** rng.uniform(-3, -0.5, 30)[cluster, None]
    return _dense(rng, stationary(rng, _scales(rng, points), _variance(rng)), points)


def twins(rng):
    """Some points repeat others, exactly or nearly."""
    points = _cloud(rng)
    repeats = count(rng, 1, len(points) // 4)
    jitter = one_of(rng, 0, between(rng, 1e-12, 1e-3), between(rng, 1e-7, 1e-3))
    points[:repeats] = points[rng.integers(repeats, 2 * repeats, repeats)]
    points[:repeats] += jitter * rng.standard_normal(points[:repeats].shape)
    return _dense(rng, stationary(rng, _scales(rng, points), _variance(rng)), points)


def hidden_twins(rng):
    """Twins in the columns of the strong term, which are far apart in the column of the weak one."""
    n, repeats, variance = _size(rng), count(rng, 1, 50), between(rng, 1, 1e3)
    side = np.sqrt(n) * between(rng, 2, 100)
    points = rng.random((n, 3)) * [side, side, between(rng, 1e3, 1e6)]
    points[-repeats:, :2] = points[:repeats, :2]
    weak = variance / between(rng, 1e2, 1e7)
    terms = [
        short_range(rng, [1.0, 1.0, IGNORED], variance),
        short_range(rng, [IGNORED, IGNORED, between(rng, 0.03, 1)], weak),
    ]
    return _dense(rng, {"type": "sum", "kernels": terms}, points, weak * between(rng, 0.1, 10))


def tracks(rng):
    """Smooth paths, sampled far more densely along than across."""
    n, paths = _size(rng), count(rng, 1, 30)
    heading = np.cumsum(rng.normal(0, between(rng, 0.01, 0.5), n))
    steps = np.column_stack([np.cos(heading), np.sin(heading)]) * rng.exponential(1, (n, 1)) ** one_of(rng, 0, 1)
    starts = rng.random((paths, 2)) * between(rng, 10, 1e7)
    points = np.cumsum(steps, axis=0) + starts[np.arange(n) * paths // n]
    return _dense(rng, stationary(rng, between(rng, 1, 100), _variance(rng)), points)


def one_hot(rng):
    """Categories of uneven sizes beside a few numbers, so that distances tie."""
    numbers = _cloud(rng, (1, 2))
    levels = [count(rng, 2, 8) for _ in range(count(rng, 1, 3))]
    columns = [np.eye(k)[rng.zipf(1.3, len(numbers)) % k] for k in levels]
    points = np.hstack([numbers * between(rng, 0.3, 30), *columns])
    return _dense(rng, stationary(rng, between(rng, 0.2, 5), _variance(rng)), points)


def _other_term(rng, points, variance):
    scales = [between(rng, 0.5, 5)] * points.shape[1]
    return {"variance": variance} | one_of(
        rng,
        stationary(rng, between(rng, 0.3, 30), variance),
        stationary(rng, _scales(rng, points), variance),
        {"type": "periodic", "period": between(rng, 0.1, 3), "lengthscale": scales},
        {"type": "polynomial", "degree": one_of(rng, 2, 3), "offset": 1.0, "lengthscale": scales[0]},
        {"type": "linear", "offset": one_of(rng, 0.0, 1.0), "lengthscale": scales[0]},
    )


def unequal_sum(rng):
    points = _cloud(rng, (1, 2, 2, 3))
    terms = [stationary(rng, between(rng, 1e-3, 1)), _other_term(rng, points, between(rng, 1e-6, 1e6))]
    return _dense(rng, {"type": "sum", "kernels": terms, "variance": _variance(rng)}, points)


def faint_trend(rng):
    """Nearly white noise plus a weak smooth term, which lives in a few eigenvectors."""
    points = rng.random((_size(rng), 2))
    trend = {"type": "rbf", "lengthscale": between(rng, 0.3, 5), "variance": between(rng, 1e-3, 0.1)}
    kernel = {"type": "sum", "kernels": [short_range(rng, between(rng, 3e-4, 1e-2)), trend]}
    return _dense(rng, kernel, points, between(rng, 1e-5, 0.1))


def unequal_product(rng):
    points = _cloud(rng, (1, 2, 2, 3))
    other = _other_term(rng, points, between(rng, 1e-4, 1e4))
    if rng.random() < 0.3:
        other = {"type": "sum", "kernels": [other, short_range(rng, between(rng, 1e-3, 1), between(rng, 1e-4, 1))]}
    terms = [stationary(rng, between(rng, 0.01, 100), between(rng, 1e-4, 1e4)), other]
    return _dense(rng, {"type": "product", "kernels": terms}, points)


def seasons(rng):
    """Time stamps over very many periods."""
    period = between(rng, 0.1, 1e3)
    span = period * between(rng, 1e2, 1e9)
    points = one_of(rng, 0, 1.7e9) + span * rng.random((_size(rng), 1))
    cycle = {"type": "periodic", "period": period, "lengthscale": between(rng, 0.05, 2)}
    kernel = {"type": "product", "kernels": [cycle, short_range(rng, span * between(rng, 1e-3, 1))]}
    return _dense(rng, kernel, points)


def no_shift(rng):
    """A rough kernel on points that keep their distance, so that it needs no shift."""
    side = int(np.sqrt(_size(rng))) + 1
    points = np.indices((side, side)).reshape(2, -1).T + rng.uniform(-0.4, 0.4, (side**2, 2))
    kernel = matern(one_of(rng, 0.5, 1.5, 2.5)) | {"lengthscale": between(rng, 0.3, 10), "variance": _variance(rng)}
    return _dense(rng, kernel, points, 0.0)


def _bursts(rng, n):
    size, dimension, scale = count(rng, 4, 50), one_of(rng, 1, 1, 2, 3), between(rng, 1e-2, 1e2)
    number, width = -(-n // size), between(rng, 0.3, 30)
    least = 2 * (REACH + width)
    pitch = between(rng, least, 1e9 / number)
    centres = rng.random((number, 1, dimension)) * pitch * number
    centres[:, 0, 0] = pitch * (np.arange(number) + rng.random(number) / 2)
    groups = one_of(rng, 0, 1.7e9) + scale * (centres + width * rng.random((number, size, dimension)))
    variance = _variance(rng)
    return Clusters(short_range(rng, scale, variance), groups, noise(rng, variance))


def bursts(rng):
    """Tight groups over an extent of up to 1e9 lengthscales."""
    return _bursts(rng, count(rng, 1500, 5000))


def many_bursts(rng):
    return _bursts(rng, count(rng, 20_000, 200_000))


def _line(rng, n, kernel):
    """Even or random steps, and perhaps a few long gaps."""
    steps = one_of(rng, np.ones(n), rng.exponential(1, n))
    steps[rng.integers(n, size=10)] += one_of(rng, 0, np.round(between(rng, 1e2, 1e8)))
    points = one_of(rng, 0, 1.7e9) + np.cumsum(steps)[:, None]
    return Line(kernel, points, noise(rng, kernel["variance"]))


def series(rng):
    return _line(rng, count(rng, 1500, 8000), short_range(rng, between(rng, 0.3, 4), _variance(rng)))


def long_series(rng):
    """Half are RBF, as Matérn kernels on a line have an exact route."""
    kernel = short_range(rng, between(rng, 0.4, 1.5))
    kernel = one_of(rng, kernel, {"type": "rbf", "lengthscale": kernel["lengthscale"], "variance": 1.0})
    return _line(rng, count(rng, 20_000, 200_000), kernel)


def _lattice(rng, n, dimension, scale):
    sides = [int(np.ceil(n ** (1 / dimension))) + int(rng.integers(3)) for _ in range(dimension)]
    origin, variance = one_of(rng, 0.0, between(rng, 1e3, 1e9)), _variance(rng)
    scales = (scale * 2 ** rng.uniform(-0.5, 0.5, dimension)).tolist()
    kernel = {"type": "rbf", "lengthscale": scales, "variance": variance}
    return Lattice(kernel, [origin + np.arange(side) for side in sides], noise(rng, variance))


def lattice(rng):
    return _lattice(rng, count(rng, 1500, 3000), one_of(rng, 2, 2, 3), between(rng, 0.4, 30))


def large_lattice(rng):
    """Of short range, or of low rank."""
    n = count(rng, 20_000, 100_000)
    return _lattice(rng, n, 2, one_of(rng, between(rng, 0.4, 0.9), np.sqrt(n) * between(rng, 0.3, 2)))


def raster(rng):
    """Large and regular, so that a bias in a derivative outgrows its sampling error."""
    subject = _lattice(rng, count(rng, 8000, 25_000), one_of(rng, 2, 2, 3), between(rng, 0.8, 2))
    return replace(subject, shift=subject.kernel["variance"] * between(rng, 1e-3, 1))


def rings(rng):
    """Discs, bands and solids."""
    number, turns, dimension = count(rng, 50, 100), count(rng, 70, 120), one_of(rng, 2, 2, 3)
    seeds = rng.uniform(-1, 1, (number, dimension))
    seeds[:, 0] += one_of(rng, 0, between(rng, 1, 10))
    return Rings(stationary(rng, between(rng, 0.01, 1)), seeds, turns, noise(rng))


def smooth_rings(rng):
    """Long-range and smooth, with little noise, where a coarse far field goes wrong. Some lie on a sphere."""
    number, turns = count(rng, 40, 110), count(rng, 70, 130)
    seeds = rng.standard_normal((number, one_of(rng, 2, 2, 3, 3)))
    lengths = np.linalg.norm(seeds, axis=1, keepdims=True)
    bands = rng.choice([0.3, 0.6, 1], lengths.shape) + 0.03 * rng.random(lengths.shape)
    seeds *= one_of(rng, 0.5, lengths**2 / 4, bands / lengths, 1 / lengths if seeds.shape[1] == 3 else 0.5)
    shape = one_of(rng, matern(1.5), matern(2.5), matern(2.5), {"type": "rational_quadratic", "alpha": 1.0}, None)
    kernel = (shape or {"type": "rbf"}) | {
        "lengthscale": between(rng, 0.05, 1 if shape else 0.2),
        "variance": _variance(rng),
    }
    return Rings(kernel, seeds, turns, kernel["variance"] * between(rng, 1e-8, 1e-2))


def _globe(rng, number, turns):
    """All of the Earth, or a cap of it; with stations that nearly coincide at a pole."""
    heights = 1 - one_of(rng, 2, 2, between(rng, 0.01, 1)) * rng.random(number) ** one_of(rng, 1, 3)
    radii, angles = np.sqrt(1 - heights**2), rng.uniform(0, 7, number)
    seeds = 6371 * np.column_stack([radii * np.cos(angles), radii * np.sin(angles), heights])
    return Globe(stationary(rng, between(rng, 100, 5000)), seeds, turns, noise(rng))


def globe(rng):
    return _globe(rng, count(rng, 35, 55), count(rng, 40, 50))


def large_globe(rng):
    return _globe(rng, count(rng, 50, 100), count(rng, 70, 120))


def towns(rng):
    """Enough points for a hierarchy: clusters of all sizes, roads and strays, under sums and products."""
    n, dimension = count(rng, 2600, 3000), one_of(rng, 1, 2, 2, 2, 3)
    town, shape = rng.zipf(1.4, n) % 40, (40, dimension)
    along = rng.standard_normal((n, 1)) * (rng.standard_normal(shape) * (rng.random((40, 1)) < 0.2))[town]
    points = rng.uniform(-2, 2, shape)[town] + along / 3
    points += rng.standard_t(2, (n, dimension)) * 10 ** rng.uniform(-3, -1, (40, 1))[town]
    parts = [
        stationary(rng, (between(rng, 0.2, 3) * 3 ** rng.uniform(-1, 1, dimension)).tolist()) for _ in range(2)
    ]
    kernel = one_of(rng, parts[0], *({"type": kind, "kernels": parts} for kind in ("sum", "product")))
    return _dense(rng, kernel, points + one_of(rng, 0, 1e6), between(rng, 1e-6, 1))


def features(rng):
    """Regressors of very different sizes, some with a mean."""
    n, dimension = count(rng, 1500, 20_000), count(rng, 1, 30)
    points = (rng.standard_normal((n, dimension)) + one_of(rng, 0, 10)) * 10 ** rng.uniform(-3, 3, dimension)
    kernel = {"type": "linear", "offset": 0.0, "lengthscale": between(rng, 0.1, 10), "variance": _variance(rng)}
    return Features(kernel, points, noise(rng, float(entries(kernel, points, points).max())))
