"""The discrete choices of a computation on a kernel. With them held, its result is smooth in the parameters."""

from dataclasses import dataclass
from types import NoneType
from typing import Literal

from app.core.interface.checks import check_kind, check_number, use_python_numbers
from app.core.interface.kernel import Kernel
from app.errors import InputError

# Larger integers do not survive a JSON round trip in JavaScript or R.
MAX_SEED = 2**53 - 1
MAX_PROBES = 1024


@dataclass(frozen=True, kw_only=True)
class Plan:
    """Send it back unchanged for an objective that is smooth in the kernel's parameters and the shift."""

    strategy: Literal["exact", "vecchia"]
    rank: int | None = None
    neighbours: int | None = None
    probes: int | None = None
    seed: int | None = None
    #: The kernel whose distances order the points, and choose the pivots and neighbours.
    kernel: Kernel | None = None

    def __post_init__(self) -> None:
        use_python_numbers(self)
        for name, low, high in (
            ("rank", 0, 8192),
            ("neighbours", 1, 255),
            ("probes", 4, MAX_PROBES),
            ("seed", 0, MAX_SEED),
        ):
            check_number(f"plan.{name}", getattr(self, name), low, high, closed=True, whole=True)
        check_kind("plan.kernel", self.kernel, Kernel, NoneType)
        if self.strategy not in ("exact", "vecchia"):
            raise InputError("invalid_request", "`plan.strategy` must be exact or vecchia.")
        given = [name for name in ("rank", "neighbours", "probes", "kernel") if getattr(self, name) is not None]
        if self.strategy == "exact" and given:
            raise InputError("invalid_request", f"`plan.{given[0]}` has no meaning in an exact plan. Leave it out.")
