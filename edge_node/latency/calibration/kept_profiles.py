"""The profiles that a node has measured, so that it measures no engine twice."""

import hashlib
import logging
from pathlib import Path

from edge_node.latency.calibration.profile_file import read_profile, write_profile
from tpmppo.errors import InputError
from tpmppo.model.latency import LatencyProfile
from tpmppo.model.memory import KvMemory

log = logging.getLogger(__name__)

Served = tuple[str, str, KvMemory]
"""An engine's kind, its model and its cache. If one of them changes, so may its speed."""


class KeptProfiles:
    """With a `folder` they outlast the process, for the engine at `url`."""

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
