"""The server's settings, read from LOGDET_* environment variables."""

import os
from dataclasses import asdict
from typing import Any

from pydantic import Field, PositiveInt, ValidationError, create_model
from pydantic_settings import BaseSettings, SettingsConfigDict

from app.core.resources import cores
from app.inputs.limits import Limits

PREFIX = "LOGDET_"


def _default_workers() -> int:
    """Two, so that one long request blocks nobody; few, as each holds memory and one can use every core."""
    return max(2, min(4, cores() // 2))


class Settings(BaseSettings):
    """`load_settings` adds one field for each limit."""

    model_config = SettingsConfigDict(env_prefix=PREFIX, env_ignore_empty=True, frozen=True)

    workers: PositiveInt = Field(default_factory=_default_workers)
    max_memory_bytes: PositiveInt | None = None

    @property
    def limits(self) -> Limits:
        return Limits(**self.model_dump(exclude=set(Settings.model_fields)))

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
        lines = (f"{PREFIX}{str(e['loc'][0]).upper()} is {e['input']!r}. {e['msg']}." for e in error.errors())
        raise SystemExit("\n".join(lines)) from None
