"""How much input is accepted."""

from dataclasses import dataclass
from typing import Literal

from app.core.runtime.resources import require_memory
from app.errors import TooLargeError

# The peak while entries are read, sorted and checked; and that for a dense array.
_BYTES_AN_ENTRY = {False: 48.0, True: 24.0}

LimitName = Literal[
    "max_upload_bytes",
    "max_json_bytes",
    "max_unpacked_bytes",
    "max_n",
    "max_entries",
    "max_dimension",
    "max_kernel_terms",
]


@dataclass(frozen=True)
class Limits:
    """Upper bounds on input. Each is set by LOGDET_ and its name in upper case."""

    max_upload_bytes: int = 8 * 2**30
    max_json_bytes: int = 2**30
    max_unpacked_bytes: int = 16 * 2**30
    max_n: int = 20_000_000
    max_entries: int = 400_000_000
    max_dimension: int = 10_000
    max_kernel_terms: int = 64

    def check(self, name: LimitName, value: int, what: str) -> None:
        """Refuse a value past the named limit. `what` starts the sentence: "The number of points"."""
        limit = getattr(self, name)
        if value > limit:
            # Python refuses to print integers of thousands of digits.
            shown = f"{value:,}" if value < 10**30 else "more than 1e30"
            raise TooLargeError(
                "too_large",
                f"{what} is {shown}, above the limit of {limit:,}. "
                f"Send less, or raise LOGDET_{name.upper()} on the server.",
            )

    def check_entries(self, count: int, what: str, *, dense: bool = False) -> None:
        """Refuse more entries than are allowed, or than there is memory to read."""
        self.check("max_entries", count, what)
        require_memory(
            _BYTES_AN_ENTRY[dense] * count,
            f"Reading {count:,} entries",
            "Send fewer, or raise LOGDET_MAX_MEMORY_BYTES on the server.",
        )
