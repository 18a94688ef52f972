"""The coordinates that each term of a kernel sees: some of the points' columns, perhaps as places on the Earth."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import cosdg, sindg

from app.core.arrays import EPS, Floats
from app.core.interface.kernel import Kernel
from app.core.interface.result import Notice
from app.errors import InputError

EARTH_RADIUS = 6371.0
# Degrees from which the Earth's curvature is worth a warning.
_CONTINENT = 20.0
_LONGITUDE = re.compile(r"(.*[\W_]|decimal)?(lon|long|lng|longitude)([\W_].*)?", re.IGNORECASE)
_LATITUDE = re.compile(r"(.*[\W_]|decimal)?(lat|latitude)([\W_].*)?", re.IGNORECASE)

Names = Sequence[str | None]


@dataclass(frozen=True)
class View:
    """A kernel that is no sum or product, with the columns and distance that it has or inherits."""

    kernel: Kernel
    columns: tuple[int, ...]
    chordal: bool

    @property
    def widths(self) -> tuple[int, ...]:
        """For each lengthscale of a list, the coordinates that it divides."""
        return (3,) + (1,) * (len(self.columns) - 2) if self.chordal else (1,) * len(self.columns)

    @property
    def error(self) -> float:
        """How far rounding may have moved the first coordinates."""
        return 4 * EPS * EARTH_RADIUS * self.chordal

    def coordinates(self, points: Floats) -> Floats:
        """Longitude and latitude become three Cartesian coordinates in km."""
        seen = points if self.columns == tuple(range(points.shape[1])) else points[:, self.columns]
        if not self.chordal:
            return seen
        for column, name, most in ((1, "latitude", 90), (0, "longitude", 720)):
            if abs(seen[row := int(np.abs(seen[:, column]).argmax()), column]) > most:
                raise InputError(
                    "invalid_points",
                    f"Point {row + 1} (counting from 1) has the {name} {seen[row, column]:.6g}. The distance "
                    "chordal takes longitude and then latitude, in degrees. Check their order in `columns`.",
                )
        longitude, latitude = seen[:, 0], seen[:, 1]
        unit = cosdg(latitude) * cosdg(longitude), cosdg(latitude) * sindg(longitude), sindg(latitude)
        return np.column_stack([*(EARTH_RADIUS * each for each in unit), seen[:, 2:]])

    def scales(self) -> Floats:
        """One lengthscale, or one for each coordinate."""
        scales = np.asarray(self.kernel.lengthscale, dtype=np.float64)
        if scales.size not in (1, len(self.widths)):
            wanted = "one for longitude and latitude together and one for each further column"
            raise InputError(
                "invalid_request",
                f"`kernel.lengthscale` has {scales.size} values but the points have {len(self.columns)} columns "
                f"that it sees. Send one number, or {wanted if self.chordal else 'one for each column'}.",
            )
        return scales if scales.size == 1 else np.repeat(scales, self.widths)


def views(kernel: Kernel, count: int, names: Names) -> list[View]:
    """Depth first, for points with this many columns."""
    return list(_within(kernel, tuple(range(count)), "euclidean", [*names, *[None] * count][:count]))


def _within(kernel: Kernel, outer: tuple[int, ...], distance: str, names: Names) -> Iterator[View]:
    columns = outer if kernel.columns is None else tuple(_position(each, names) for each in kernel.columns)
    if len(set(columns)) < len(columns) or not set(columns) <= set(outer):
        raise InputError(
            "invalid_columns",
            "`kernel.columns` has a column twice, or one that the sum or product around it leaves out. Correct it.",
        )
    distance = kernel.distance or distance
    for part in kernel.kernels or ():
        yield from _within(part, columns, distance, names)
    if kernel.kernels is None:
        if distance == "chordal" and (len(columns) < 2 or kernel.type in ("periodic", "linear", "polynomial")):
            raise InputError(
                "invalid_request",
                f"The distance chordal needs two columns and the type rbf, matern or rational_quadratic, but a "
                f"{kernel.type} term on {len(columns)} has it. Set `distance` on those terms that it is meant for.",
            )
        yield View(kernel, columns, distance == "chordal")


def _position(column: int | str, names: Names) -> int:
    if isinstance(column, int):
        found = [column] * (0 <= column < len(names))
    else:
        found = [k for k, name in enumerate(names) if name == column]
        found = found or [
            k for k, name in enumerate(names) if name and name.casefold() == column.strip().casefold()
        ]
    if len(found) != 1:
        listing = ", ".join(f"{k} {name or ''!r:.40}".removesuffix(" ''") for k, name in enumerate(names[:20]))
        raise InputError(
            "unknown_column",
            f"`kernel.columns` has {column!r:.40}, which is not one of the coordinates: {listing}. Send their "
            "positions from 0; or their names, if they come from a file or dataset that has some.",
        )
    return found[0]


def flat_earth(found: Sequence[View], points: Floats, names: Names) -> tuple[Notice, ...]:
    """A warning if columns named like longitude and latitude span a continent, and are taken as a plane."""
    for view in found:
        named = [(k, names[k] or "") for k in view.columns if k < len(names)]
        pair = [next((k for k, name in named if kind.fullmatch(name)), None) for kind in (_LONGITUDE, _LATITUDE)]
        if None in pair or view.kernel.type in ("linear", "polynomial"):
            continue
        if view.chordal and pair == [*view.columns[1::-1]]:
            message = "The distance chordal took the first column as longitude, but it is named like latitude."
            return (Notice("columns_swapped", f"{message} Send them in the other order."),)
        degrees = points[:, np.array(pair)]
        if not view.chordal and np.ptp(degrees, axis=0).max() > _CONTINENT and np.all(np.abs(degrees) <= (360, 90)):
            message = (
                "Longitude and latitude span a continent, and were taken as a plane. For distances on the Earth, "
                "send them first and in that order, with `kernel.distance` chordal and the lengthscale in km."
            )
            return (Notice("flat_earth", message),)
    return ()
