"""The server's settings, read from LOGDET_* environment variables."""

import os
import re
import sys
from dataclasses import asdict
from functools import cached_property
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    NonNegativeInt,
    PositiveInt,
    ValidationError,
    create_model,
)
from pydantic_settings import BaseSettings, NoDecode, SettingsConfigDict

from app.core.runtime.resources import cores, default_memory
from app.inputs.limits import Limits

PREFIX = "LOGDET_"
_WEEK = 7 * 24 * 3600


def _default_workers() -> int:
    """Few, as each holds memory and one can use every core."""
    return max(2, min(4, cores() // 2))


def _split(value: object) -> object:
    return [item.strip() for item in value.split(",") if item.strip()] if isinstance(value, str) else value


def _each(pattern: str, remedy: str) -> AfterValidator:
    def check(items: tuple[str, ...]) -> tuple[str, ...]:
        if not items or not all(re.fullmatch(pattern, item) for item in items):
            raise ValueError(remedy)
        return items

    return AfterValidator(check)


def _needs_dask(address: str) -> str:
    if find_spec("distributed") is None:
        raise ValueError("Dask is not installed: install this package with its extra `cluster`, or unset this")
    return address


_Listed = Annotated[tuple[str, ...], NoDecode, BeforeValidator(_split)]
_Keys = Annotated[_Listed, _each(r"(?![\[\"'])[!-~]+", "Give keys of printable ASCII, with commas between them")]
_Origins = Annotated[_Listed, _each(r"\*|\w+://[^/\s]+", "Give * or origins such as https://example.org, no path")]
_Hosts = Annotated[_Listed, _each(r"\*|[\w.:\[\]-]+", "Give * or names such as logdet.example.org, no scheme")]


class Settings(BaseSettings):
    """`load_settings` adds one field for each limit."""

    model_config = SettingsConfigDict(env_prefix=PREFIX, env_ignore_empty=True, frozen=True, validate_default=False)

    workers: PositiveInt = Field(default_factory=_default_workers)
    max_memory_bytes: PositiveInt | None = None
    total_memory_bytes: PositiveInt | None = None
    max_queue: PositiveInt = 256
    data_dir: Path | None = None
    max_stored_bytes: PositiveInt = 32 * 2**30
    max_cache_bytes: NonNegativeInt = 2 * 2**30
    dataset_expiry_seconds: Annotated[int, Field(gt=0, le=10**10)] = _WEEK
    job_expiry_seconds: Annotated[int, Field(gt=0, le=10**10)] = _WEEK
    api_keys: _Keys = Field(default=(), repr=False)
    cors_origins: _Origins = ()
    allowed_hosts: _Hosts = ()
    #: Apple's Accelerate does not survive a fork.
    start_method: Literal["fork", "spawn"] = "spawn" if sys.platform == "darwin" else "fork"
    dask_scheduler: Annotated[str, AfterValidator(_needs_dask)] | None = None
    dask_min_entries: PositiveInt = 50_000_000

    @cached_property
    def limits(self) -> Limits:
        return Limits(**self.model_dump(exclude=set(Settings.model_fields)))

    @property
    def total_memory(self) -> int:
        """What all computations together may take."""
        return self.total_memory_bytes or max(default_memory(), self.max_memory_bytes or 0)

    @property
    def memory(self) -> int:
        """What one may take."""
        return min(self.max_memory_bytes or self.total_memory, self.total_memory)

    def unknown_variables(self) -> list[str]:
        """Variables that look like settings but are none."""
        known = {PREFIX + name.upper() for name in type(self).model_fields}
        return sorted(name for name in map(str.upper, os.environ) if name.startswith(PREFIX) and name not in known)


def load_settings() -> Settings:
    """The settings in the environment. A bad value ends the program, saying which."""
    limits: dict[str, Any] = {name: (PositiveInt, default) for name, default in asdict(Limits()).items()}
    try:
        return create_model("Settings", __base__=Settings, **limits)()
    except ValidationError as error:
        lines = []
        for finding in error.errors():
            name = str(finding["loc"][0])
            value = "not valid" if name == "api_keys" else repr(finding["input"])
            lines.append(f"{PREFIX}{name.upper()} is {value}. {finding['msg'].removeprefix('Value error, ')}.")
        raise SystemExit("\n".join(lines)) from None
