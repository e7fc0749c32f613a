"""A `tpmppo` command as a child process that cannot outlive its parent."""

import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import IO

# Tells the child that its standard input is a pipe from the parent, which closes however the parent ends.
_TETHERED = "TPMPPO_TETHERED"
_DRAIN_S = 10.0


class Child:
    """A child in its own process group, so that Ctrl-C reaches only the parent, which then stops it."""

    def __init__(
        self,
        arguments: Sequence[str],
        environment: Mapping[str, str],
        output: IO[bytes] | int,
        prefix: Sequence[str] = (),
    ) -> None:
        self.process = subprocess.Popen(
            [*prefix, sys.executable, "-P", "-m", "testbed", *arguments],
            env={**environment, _TETHERED: "1", "PYTHONUNBUFFERED": "1"},
            stdin=subprocess.PIPE,
            stdout=output,
            stderr=subprocess.STDOUT,
            process_group=0,
        )
        self._killed = False

    @property
    def running(self) -> bool:
        return self.process.poll() is None

    def kill(self) -> None:
        """End it and all that it started, at once."""
        if not self._killed:
            self._killed = True
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(self.process.pid, signal.SIGKILL)
        self.process.wait()
        assert self.process.stdin
        self.process.stdin.close()


def stop(children: Iterable[Child], drain_s: float = _DRAIN_S) -> None:
    """Ask all of them to drain, and kill what is left after `drain_s`."""
    children = list(children)
    deadline_s = time.monotonic() + drain_s
    try:
        for child in children:
            child.process.terminate()
        for child in children:
            with suppress(subprocess.TimeoutExpired):
                child.process.wait(max(deadline_s - time.monotonic(), 0))
    finally:
        for child in children:
            child.kill()


def end_with_parent() -> None:
    """Run in the child: if the parent dies, drain on SIGTERM and then kill the process group."""

    def watch() -> None:
        os.read(sys.stdin.fileno(), 1)
        os.kill(os.getpid(), signal.SIGTERM)
        time.sleep(_DRAIN_S)
        os.killpg(0, signal.SIGKILL)

    if os.environ.pop(_TETHERED, None):
        threading.Thread(target=watch, daemon=True).start()
