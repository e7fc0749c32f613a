"""`--trace-out`: the cell's traffic as a trace that the simulator replays. It never holds a user's text."""

import hashlib
import logging
import math
import secrets
import time
from bisect import bisect_left
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from io import FileIO
from pathlib import Path

from controller.monitoring.trace_file import SALT_BYTES, open_for_rows, tenant_salt
from controller.state.prefixes import Prefix
from controller.state.requests import TrackedRequest
from tpmppo.errors import InputError
from tpmppo.files.trace import RECORDED_BLOCK_TOKENS, RECORDED_VERSION, model_cell
from tpmppo.model.outcome import Record
from tpmppo.model.scenario import MAX_TOKENS
from tpmppo.protocol.schedule import Reason

_SAME_DENSITY = math.log(1.3)  # Prompts within this factor of each other count as equally dense.
_MOST_BLOCKS = 8192  # With more, the field would be longer than CSV readers accept.

log = logging.getLogger(__name__)


class TraceRecorder:
    """Writes each request as it ends, unbuffered, so a kill loses only those in flight."""

    def __init__(self, file: FileIO, limit_bytes: int, tenant_salt: bytes) -> None:
        self._file, self._limit_bytes, self._tenant_salt = file, limit_bytes, tenant_salt
        self._epoch_s = time.time() - time.monotonic()
        self._block_salt = secrets.token_bytes(SALT_BYTES)
        self._densities: list[float] = []
        self.named_tenants: Collection[str] = ()  # The operator chose these names, so they are not hashed.

    def ended(self, request: TrackedRequest | None, record: Record, reason: Reason | None) -> None:
        if request is None or not request.spec.prompt_tokens or self._file.closed:
            return
        spec, answered = request.spec, record.timing is not None
        most = math.inf if spec.open_cap else spec.max_output_tokens
        output = min(max(record.output_tokens // len(spec.prompt_tokens), 1), most) if answered else ""
        cap = "" if spec.open_cap else min(spec.max_output_tokens, MAX_TOKENS)
        limits = ",".join(f"{limit_s:.6g}" if limit_s < math.inf else "" for limit_s in spec.limits)
        # The letter keeps a spreadsheet from reading a hash such as 12e345 as a number.
        tenant = spec.tenant and f"t{salted(spec.tenant, self._tenant_salt)}"
        if spec.tenant in self.named_tenants:
            tenant = model_cell(spec.tenant)
        added = f"{'wait' if spec.patient else 'reject'},{tenant},{spec.priority},{model_cell(spec.model)}"
        rows = (
            f"{RECORDED_VERSION},{self._epoch_s + request.arrived_s:.4f},{prompt},{output},{cap},"
            f"{limits},{self._hash_ids(request.prefix, prompt)},{added},{record.outcome}\n"
            for prompt in (request.progress or spec).prompt_tokens
        )
        self._append("".join(rows).encode())

    def _append(self, rows: bytes) -> None:
        size = self._file.tell()
        if size + len(rows) > self._limit_bytes:
            self._stop("It is full. Raise --trace-limit-mb, or give another file")
            return
        try:
            if self._file.write(rows) != len(rows):
                raise OSError(0, "Only a part of a row was written")
        except OSError as error:
            with suppress(OSError):
                self._file.truncate(size)
            self._stop(f"{error.strerror}. Check its disk")

    def _stop(self, why: str) -> None:
        log.warning("The trace %s records no more requests. %s.", self._file.name, why)
        with suppress(OSError):
            self._file.close()

    def _hash_ids(self, prefix: Prefix, prompt_tokens: int) -> str:
        """For each of the trace's blocks, the hash of the text up to about its end."""
        count = min(prompt_tokens // RECORDED_BLOCK_TOKENS, _MOST_BLOCKS)
        if not prefix.blocks or not count:
            return ""
        block_size = RECORDED_BLOCK_TOKENS * self._density(prefix.size / prompt_tokens)
        places = (bisect_left(prefix.ends, block_size * (n + 1)) for n in range(count))
        blocks = (prefix.blocks[place] for place in places if place < len(prefix.blocks))
        return f"[{' '.join(salted(str(block), self._block_salt) for block in blocks)}]"

    def _density(self, own: float) -> float:
        """The characters per token by which to cut a prompt into blocks, given its own.

        Similar prompts get the same value, so that the turns of a chat have the same blocks.
        """
        for known in self._densities:
            if abs(math.log(known / own)) < _SAME_DENSITY:
                return known
        self._densities.append(own)
        return own


def salted(text: str, salt: bytes) -> str:
    return hashlib.blake2s(text.encode(), digest_size=6, key=salt).hexdigest()


@contextmanager
def recording(path: Path | None, limit_mb: float) -> Iterator[TraceRecorder | None]:
    """A trace from an earlier run is continued."""
    if path is None:
        yield None
        return
    try:
        file = open_for_rows(path)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another --trace-out.") from error
    with file:
        yield TraceRecorder(file, int(limit_mb * 1e6), tenant_salt(path))
