"""Applies the config file whenever it changes, and on SIGHUP. A bad file changes nothing."""

import asyncio
import logging
import signal
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Literal

from controller.config.file import Config, read_config
from tpmppo.errors import InputError

# A change is applied once the file has stayed the same for this long, so that its writer can finish.
POLL_S = 0.5

Cause = Literal["unreadable", "invalid"]

log = logging.getLogger(__name__)


class ConfigWatcher:
    """`check` raises InputError for a config that this command cannot use. So may the constructor.

    `problem` and `cause` say why the file is not the one in force, if it is not.
    """

    def __init__(self, path: Path, check: Callable[[Config], None]) -> None:
        self._path, self._check = path, check
        self._tried = self._content()
        self.config = self._read()
        self.problem = ""
        self.cause: Cause | None = None
        self.reloads = 0
        self.on_change: list[Callable[[Config], None]] = []

    async def watch(self) -> None:
        """It polls the content, which also follows the symlinks that Kubernetes swaps."""
        asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, self.reload)
        seen = self._tried
        while True:
            await asyncio.sleep(POLL_S)
            before, seen = seen, self._content()
            if self._tried != seen == before:
                self.reload()

    def reload(self) -> None:
        self._tried = self._content()
        try:
            config = self._read()
        except InputError as error:
            self.problem, self.cause = str(error), "unreadable" if self._tried is None else "invalid"
            log.warning("The last good config stays in force. %s", error)
            return
        self.config, self.problem, self.cause = config, "", None
        self.reloads += 1
        counts = len(config.engines), len(config.aliases), len(config.tenants)
        log.info("Applied %s. Engines: %d, aliases: %d, tenants: %d.", self._path, *counts)
        for notify in self.on_change:
            notify(config)

    def _read(self) -> Config:
        self._check(config := read_config(self._path))
        return config

    def _content(self) -> bytes | None:
        with suppress(OSError):
            return self._path.read_bytes() if self._path.is_file() else None
        return None
