"""The config file of `serve` and `controller`: engines, aliases and tenants."""

import hashlib
import os
import re
from collections import Counter
from collections.abc import Iterable
from functools import cached_property
from pathlib import Path
from typing import Annotated, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    model_validator,
)

from tpmppo.errors import InputError
from tpmppo.files.toml_file import invalid, read_toml
from tpmppo.model.outcome import Limits
from tpmppo.model.scenario import MAX_NODES, MAX_TOKENS
from tpmppo.model.spec import MAX_PRIORITY, OnMiss
from tpmppo.protocol.base import MAX_SLO_S, EngineKind
from tpmppo.service.client import is_http_url

FORMAT_VERSION = 1
OTHER_TENANTS = "(other)"  # The name under which all that the file does not have are counted.
_LONGEST_NAME = 64


def key_hash(key: bytes) -> str:
    return hashlib.sha256(key).hexdigest()


def checked_name(name: str) -> str:
    if not (0 < len(name) <= _LONGEST_NAME and name.isprintable() and name == name.strip() != OTHER_TENANTS):
        raise ValueError(f"a name has 1 to {_LONGEST_NAME} printable characters, with no space at either end")
    return name


def _url(url: str) -> str:
    if not is_http_url(url):
        raise ValueError("should be an address such as http://127.0.0.1:11434")
    return url.rstrip("/").removesuffix("/v1")


def _hash(text: str) -> str:
    if not re.fullmatch("[0-9a-fA-F]{64}", text):
        raise ValueError("should be a key's SHA-256 hash, and not the key. `tpmppo key NAME` prints both")
    return text.lower()


def _variable(name: str) -> str:
    if not (key := os.environ.get(name, "").strip() if name.isidentifier() else ""):
        raise ValueError("should name an environment variable that is set when the process starts")
    if not (key.isascii() and key.isprintable()):
        raise ValueError("names a variable with other than printable ASCII characters")
    return name


_as_list = BeforeValidator(lambda value: [value] if isinstance(value, str) else value)
Name = Annotated[str, AfterValidator(checked_name)]
Variable = Annotated[str, AfterValidator(_variable)]
ModelName = Annotated[str, Field(min_length=1, max_length=256)]
Models = Annotated[list[ModelName], _as_list, Field(min_length=1)]
Seconds = Annotated[float, Field(gt=0, le=MAX_SLO_S)]
Count = Annotated[int, Field(gt=0, le=10**12)]


class _Section(BaseModel):
    model_config = ConfigDict(strict=True, extra="forbid", frozen=True, allow_inf_nan=False)


class EngineConfig(_Section):
    name: Name
    url: Annotated[str, AfterValidator(_url)]
    kind: EngineKind = "auto"
    api_key_env: Variable | None = None
    context_tokens: Annotated[int, Field(ge=16, le=MAX_TOKENS)] | None = None
    max_requests: Count | None = None
    kv_tokens: Annotated[Count, Field(ge=16)] | None = None
    drain: bool = False

    @property
    def api_key(self) -> str | None:
        return self.api_key_env and os.environ[self.api_key_env].strip()

    @model_validator(mode="after")
    def _has_a_capacity(self) -> Self:
        if self.kind == "openai" and not (self.max_requests or self.kv_tokens):
            raise ValueError('kind = "openai" needs max_requests or kv_tokens')
        return self


class TenantConfig(_Section):
    name: Name
    key_sha256: Annotated[list[Annotated[str, AfterValidator(_hash)]], _as_list] | None = None
    key_env: Annotated[list[Variable], _as_list] | None = None
    weight: Annotated[float, Field(ge=0.001, le=1000)] = 1.0
    priority: Annotated[int, Field(ge=-MAX_PRIORITY, le=MAX_PRIORITY)] = 0
    slo_s: Seconds | None = None
    ttft_s: Seconds | None = None
    tpot_s: Seconds | None = None
    on_miss: OnMiss | None = None
    models: Models | None = None
    requests_per_minute: Count | None = None
    tokens_per_minute: Count | None = None
    max_in_flight: Count | None = None

    @cached_property
    def limits(self) -> Limits | None:
        stated = self.slo_s, self.ttft_s, self.tpot_s
        return Limits.stated(*stated) if any(stated) else None

    @cached_property
    def key_hashes(self) -> set[str]:
        keys = (os.environ[name].strip().encode() for name in self.key_env or ())
        return {*(self.key_sha256 or ()), *map(key_hash, keys)}


class Config(_Section):
    engines: Annotated[list[EngineConfig], Field(max_length=MAX_NODES)] = []
    aliases: dict[ModelName, Models] = {}
    tenants: list[TenantConfig] = []

    @property
    def has_keys(self) -> bool:
        """An empty list counts too, so that revoking the last key does not let everyone in."""
        return any(each.key_sha256 is not None or each.key_env is not None for each in self.tenants)

    @model_validator(mode="after")
    def _nothing_twice(self) -> Self:
        if name := _repeated(each.name for each in self.engines):
            raise ValueError(f"two engines are named {name!r}. Rename one")
        if url := _repeated(each.url for each in self.engines):
            names = " and ".join(repr(each.name) for each in self.engines if each.url == url)
            raise ValueError(f"the engines {names} have the same url. Keep one")
        if name := _repeated(each.name for each in self.tenants):
            raise ValueError(f"two tenants are named {name!r}. Give one a list of keys, or rename one")
        if key := _repeated(key for each in self.tenants for key in each.key_hashes):
            names = " and ".join(repr(each.name) for each in self.tenants if key in each.key_hashes)
            raise ValueError(f"the tenants {names} have the same key. Make another with `tpmppo key`")
        for alias, names_in_it in self.aliases.items():
            if inner := next((each for each in names_in_it if each != alias and each in self.aliases), None):
                raise ValueError(f"the alias {alias!r} has the alias {inner!r}. List the engines' own names")
        return self


_KEYS = [
    *Config.model_fields,
    *(f"engines.{key}" for key in EngineConfig.model_fields),
    *(f"tenants.{key}" for key in TenantConfig.model_fields),
]


def read_config(path: Path) -> Config:
    """An error never quotes the file, which is shown on the live page: someone may have pasted a key in."""
    file = read_toml(path, FORMAT_VERSION, quoting=False)
    try:
        return Config.model_validate(file.values)
    except ValidationError as error:
        raise InputError(
            f"The config {path} is not valid:{invalid(error, [file], _KEYS, 'Add it.')}"
        ) from None


def _repeated(items: Iterable[str]) -> str | None:
    return next((item for item, count in Counter(items).items() if count > 1), None)
