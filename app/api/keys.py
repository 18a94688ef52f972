"""Bearer keys. Each key is an owner, who sees only their own jobs and datasets."""

import hashlib
import hmac
from collections.abc import Sequence

from fastapi import Request

from app.errors import InputError

_EVERYONE = "public"


class Keys:
    """A dependency of every route under /v1."""

    def __init__(self, keys: Sequence[str]) -> None:
        # An owner's name is on the disk, so it is made slow to guess a key from.
        self._owners = [
            (_digest(key), hashlib.pbkdf2_hmac("sha256", key.encode(), b"logdet owner", 50_000, 16).hex())
            for key in keys
        ]

    async def __call__(self, request: Request) -> None:
        request.state.owner = self._owner(request.headers.get("authorization", "")) if self._owners else _EVERYONE

    def _owner(self, authorization: str) -> str:
        scheme, _, key = authorization.strip().partition(" ")
        # Digests have one length, and all are compared, so the time taken tells nothing.
        given = _digest(key.strip())
        matches = [owner for digest, owner in self._owners if hmac.compare_digest(digest, given)]
        if scheme.lower() != "bearer":
            raise InputError(
                "unauthorized", "This server needs a key. Send the header `Authorization: Bearer KEY`."
            )
        if not matches:
            raise InputError("unauthorized", "The key is not one that this server knows. Check it, or ask for one.")
        return matches[0]


def _digest(key: str) -> bytes:
    return hashlib.sha256(key.encode()).digest()
