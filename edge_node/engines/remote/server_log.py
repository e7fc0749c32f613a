"""A supervised server's output, in a bounded file that only its owner can read: it may quote prompts."""

import logging
import os
from io import FileIO
from pathlib import Path

MOST_BYTES = 5_000_000

log = logging.getLogger(__name__)


class ServerLog:
    """A rotating log, with one backup named `NAME.1`. After a failed write it stops, and `path` is None."""

    def __init__(self, path: Path) -> None:
        self.path: Path | None = path
        self._file: FileIO | None = None
        self.write(b"")

    def write(self, line: bytes) -> None:
        if self.path is None:
            return
        try:
            if self._file and self._file.tell() + len(line) > MOST_BYTES:
                self.close()
                self.path.replace(f"{self.path}.1")
            self._file = self._file or _opened(self.path)
            self._file.write(line[:MOST_BYTES])
        except OSError as error:
            log.warning("Cannot keep the engine's log in %s: %s. Set --state-dir.", self.path, error.strerror)
            self.close()
            self.path = None

    def close(self) -> None:
        if self._file:
            self._file.close()
        self._file = None


def _opened(path: Path) -> FileIO:
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    file = FileIO(os.open(path, os.O_WRONLY | os.O_APPEND | os.O_CREAT | os.O_NOFOLLOW, 0o600), "a")
    os.fchmod(file.fileno(), 0o600)
    return file
