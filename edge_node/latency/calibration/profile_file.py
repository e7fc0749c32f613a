"""Latency profiles on disk: TOML files, with the same [profile] section as a scenario."""

import hashlib
import logging
from dataclasses import asdict
from pathlib import Path

from pydantic import BaseModel, ValidationError

from tpmppo.errors import InputError
from tpmppo.files.atomic import write_text
from tpmppo.files.toml_file import invalid, read_toml
from tpmppo.model.latency import LatencyProfile
from tpmppo.model.memory import KvMemory
from tpmppo.model.scenario import Profile

log = logging.getLogger(__name__)

Served = tuple[str, str, KvMemory]
"""An engine's kind, its model and its cache. If one of them changes, so may its speed."""

FORMAT_VERSION = 2
_KEYS = [f"profile.{key}" for key in Profile.model_fields]
_FIX = "`tpmppo calibrate --out FILE` writes a whole profile."


class _ProfileFile(BaseModel):
    profile: Profile


def profile_section(profile: LatencyProfile) -> str:
    return "[profile]\n" + "".join(f"{key} = {cost:.6g}\n" for key, cost in asdict(profile).items())


def write_profile(path: Path, profile: LatencyProfile, note: str) -> None:
    comment = "".join(f"# {line}\n" for line in note.splitlines())
    write_text(path, f"{comment}version = {FORMAT_VERSION}\n\n{profile_section(profile)}")


def read_profile(path: Path) -> LatencyProfile:
    """Other sections are ignored, so a scenario with a [profile] serves too."""
    file = read_toml(path, FORMAT_VERSION)
    try:
        return LatencyProfile(**_ProfileFile.model_validate(file.values).profile.model_dump())
    except ValidationError as error:
        raise InputError(f"The profile {path} is not valid:{invalid(error, [file], _KEYS, _FIX)}") from error


class KeptProfiles:
    """A cache of the profiles measured for the engine at `url`, so that a node need not measure it again.

    It is in memory, and with a `folder` also on disk.
    """

    def __init__(self, folder: Path | None = None, url: str = "") -> None:
        self._folder, self._url = folder, url
        self._profiles: dict[Served, LatencyProfile] = {}

    def find(self, served: Served) -> LatencyProfile | None:
        if served not in self._profiles and (path := self._path(served)):
            try:
                if path.is_file():
                    self._profiles[served] = read_profile(path)
                    log.info("Using the speed that was measured before. To measure again, delete %s.", path)
            except (InputError, OSError) as error:
                log.warning("The engine is measured again. %s", error)
        return self._profiles.get(served)

    def keep(self, served: Served, profile: LatencyProfile) -> None:
        self._profiles[served] = profile
        if path := self._path(served):
            try:
                write_profile(path, profile, f"Measured by tpmppo serve: {served[1]!a} on {served[0]}.")
            except InputError as error:
                log.warning("The engine's speed is not kept for the next start. %s See --state-dir.", error)

    def _path(self, served: Served) -> Path | None:
        kind, model, memory = served
        key = ascii((self._url, kind, model, memory.capacity_tokens, memory.context_tokens))
        return self._folder and self._folder / f"{hashlib.sha256(key.encode()).hexdigest()[:16]}.toml"
