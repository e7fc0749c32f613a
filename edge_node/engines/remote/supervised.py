"""An inference server as a child process of the node, which restarts it after any fault."""

import asyncio
import contextlib
import logging
import os
import re
import shlex
import signal
import subprocess
import threading
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from io import FileIO
from pathlib import Path
from typing import IO, NamedTuple

from edge_node.engines.base import EngineDown, EngineError
from edge_node.engines.remote.dialect import NOT_STATED, StatedCapacity
from edge_node.engines.remote.engine import RemoteEngine
from tpmppo.errors import InputError
from tpmppo.model.memory import KvMemory
from tpmppo.protocol.base import EngineKind
from tpmppo.service.server import listen

LOOPBACK = "127.0.0.1"
# A shell wrapper that kills the server's process group when the node's pipe closes, however the node ends.
# vLLM is several processes, and any that is left behind keeps the GPU's memory.
_TETHER = 'exec 3<&0; (read -r _ <&3; kill -KILL 0) >/dev/null 2>&1 & exec "$@" </dev/null 3<&-'
MOST_LOG_BYTES = 5_000_000
_LAST_LINES = 25
_STOP_S = 5.0

log = logging.getLogger(__name__)


class Launch(NamedTuple):
    """A server's command, without host and port. `advice` gives a hint if it exits while starting.

    The address goes into the variable `address_variable`, or else into the flags `--host` and `--port`.
    """

    kind: EngineKind
    title: str
    command: Sequence[str]
    environment: Mapping[str, str]
    advice: Callable[[], str]
    address_variable: str | None = None
    model: str | None = None  # For a server that has several.


class ServerLog:
    """A server's output, in a bounded file that only its owner can read: it may quote prompts.

    It rotates, with one backup named `NAME.1`. After a failed write it stops, and `path` is None.
    """

    def __init__(self, path: Path) -> None:
        self.path: Path | None = path
        self._file: FileIO | None = None
        self.write(b"")

    def write(self, line: bytes) -> None:
        if self.path is None:
            return
        try:
            if self._file and self._file.tell() + len(line) > MOST_LOG_BYTES:
                self.close()
                self.path.replace(f"{self.path}.1")
            self._file = self._file or _opened(self.path)
            self._file.write(line[:MOST_LOG_BYTES])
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


class ServerProcess:
    """The processes of one server on a free loopback port."""

    def __init__(self, launch: Launch, output: ServerLog | None = None) -> None:
        with listen(LOOPBACK, 0) as listener:
            port = listener.getsockname()[1]
        self.url = f"http://{LOOPBACK}:{port}"
        variable = launch.address_variable
        flags = () if variable else ("--host", LOOPBACK, "--port", str(port))
        self.process = subprocess.Popen(
            ["/bin/sh", "-c", _TETHER, "sh", *launch.command, *flags],
            env={**launch.environment, variable: self.url} if variable else launch.environment,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            process_group=0,
        )
        self._output = output
        self._last_lines: deque[bytes] = deque(maxlen=_LAST_LINES)
        self._errors: deque[bytes] = deque(maxlen=3)
        self._reader = threading.Thread(target=self._read, args=[self.process.stdout], daemon=True)
        self._reader.start()

    def stop(self) -> None:
        assert self.process.stdin
        if self.process.stdin.closed:
            return
        self.process.terminate()
        with contextlib.suppress(subprocess.TimeoutExpired):
            self.process.wait(_STOP_S)
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(self.process.pid, signal.SIGKILL)
        self.process.wait()
        self.process.stdin.close()
        self._reader.join(_STOP_S)

    def last_output(self) -> str:
        """The server's last error lines, or if there are none its last lines of any kind."""
        return b"".join(self._errors or self._last_lines).decode(errors="replace").rstrip()

    def _read(self, output: IO[bytes]) -> None:
        with output:
            for line in output:
                if self._output:
                    self._output.write(line)
                self._last_lines.append(line)
                if re.search(rb"\b(\w+Error|error): ", line):
                    self._errors.append(line)


class SupervisedEngine(RemoteEngine):
    """An engine that runs its own server. Errors quote only its first start's output, before any prompt."""

    def __init__(
        self,
        launch: Launch,
        api_key: str | None,
        token_bytes_otherwise: int,
        log_path: Path,
        stated: StatedCapacity = NOT_STATED,
    ) -> None:
        super().__init__("", api_key, launch.model, token_bytes_otherwise, kind=launch.kind, stated=stated)
        self._launch, self._output = launch, ServerLog(log_path)
        self._connection.log_path = self._output.path
        self._server: ServerProcess | None = None
        self._connected = self._has_served = False

    async def connect(self) -> KvMemory:
        """Start the server, or restart it: the node connects a second time only after a fault."""
        title = self._launch.title
        if self._server and (self._connected or self._server.process.poll() is not None):
            await asyncio.to_thread(self._server.stop)
            if not self._has_served:
                raise InputError(
                    f"{title} exited with status {self._server.process.returncode} while starting. "
                    f"{self._launch.advice()} It said:\n{self._server.last_output()}"
                )
            self._server, self._connected = None, False
        if self._server is None:
            self._server = ServerProcess(self._launch, self._output)
            self._connection.url = self._server.url
            log.info("Started %s at %s, as process %d.", title, self._server.url, self._server.process.pid)
        try:
            memory = await super().connect()
        except EngineDown:
            raise EngineError(f"{title} is starting. That can take a minute, plus any download.") from None
        self._connected = self._has_served = True
        return memory

    async def aclose(self) -> None:
        await super().aclose()
        if self._server:
            await asyncio.to_thread(self._server.stop)
        self._output.close()


def split_flags(flags: str, option: str) -> list[str]:
    try:
        return shlex.split(flags)
    except ValueError as error:
        raise InputError(f"Cannot read {option}: {error}. Quote them as for a shell.") from None


def inherited_environment() -> dict[str, str]:
    """This process's environment without the TPMPPO_ variables, which hold the cell's secret."""
    return {key: value for key, value in os.environ.items() if not key.startswith("TPMPPO_")}
