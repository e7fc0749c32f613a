"""A service's standard output and error. A full disk or an unread pipe costs lines, and nothing more."""

import atexit
import io
import os
import stat
import sys
import threading
from collections import deque
from typing import Any

from prometheus_client import Counter

DROPPED_LINES = Counter("tpmppo_dropped_log_lines", "Lines that could not be written.", registry=None)
MAX_UNWRITTEN_BYTES = 2**20
_LAST_LINES_S = 1.0


class LossyFile(io.RawIOBase):
    """A write never blocks or fails. What finds no room is dropped.

    A pipe or a terminal may block for ever, so a thread writes to it. A file on disk is written at once.
    """

    def __init__(self, descriptor: int) -> None:
        self._descriptor, self._changed = descriptor, threading.Condition()
        self._unwritten, self._unwritten_bytes = deque[bytes](), 0
        self._on_disk = stat.S_ISREG(os.fstat(descriptor).st_mode)
        threading.Thread(target=self._keep_writing, name="output", daemon=True).start()

    def writable(self) -> bool:
        return True

    def fileno(self) -> int:
        return self._descriptor

    def isatty(self) -> bool:
        return os.isatty(self._descriptor)

    def write(self, data: Any) -> int:
        lines = bytes(data)
        with self._changed:
            if self._on_disk:
                self._write_or_drop(lines)
            elif self._unwritten_bytes > MAX_UNWRITTEN_BYTES:
                DROPPED_LINES.inc(lines.count(b"\n"))
            else:
                self._unwritten.append(lines)
                self._unwritten_bytes += len(lines)
                self._changed.notify_all()
        return len(lines)

    def wait_until_written(self, timeout_s: float = _LAST_LINES_S) -> None:
        with self._changed:
            self._changed.wait_for(lambda: not self._unwritten, timeout_s)

    def _keep_writing(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._unwritten)
            self._write_or_drop(self._unwritten[0])
            with self._changed:
                self._unwritten_bytes -= len(self._unwritten.popleft())
                self._changed.notify_all()

    def _write_or_drop(self, lines: bytes) -> None:
        try:
            while lines:
                lines = lines[os.write(self._descriptor, lines) :]
        except OSError:
            DROPPED_LINES.inc(lines.count(b"\n"))


def make_output_lossy() -> None:
    """Call it before logging is set up. It also covers whatever a plug-in scheduler prints."""
    for name in ("stdout", "stderr"):
        if stream := getattr(sys, name):
            file: Any = LossyFile(stream.fileno())
            lossy = io.TextIOWrapper(file, stream.encoding, "backslashreplace", line_buffering=True)
            setattr(sys, name, lossy)
            atexit.register(file.wait_until_written)
            atexit.register(lossy.flush)  # The last one registered runs first.
