"""The file of `--trace-out`: a restart continues it, in the newest format and with the same tenants' salt."""

import logging
import os
import secrets
import shutil
from contextlib import suppress
from io import FileIO
from pathlib import Path

from tpmppo.errors import InputError
from tpmppo.files.atomic import atomic_path
from tpmppo.files.trace import ADDED_COLUMNS, RECORDED_COLUMNS

SALT_BYTES = 16
_OLD_COLUMNS = [name for name in RECORDED_COLUMNS if name not in ADDED_COLUMNS]
_HEADER, _OLD_HEADER = (f"{','.join(names)}\n".encode() for names in (RECORDED_COLUMNS, _OLD_COLUMNS))

log = logging.getLogger(__name__)


def open_for_rows(path: Path) -> FileIO:
    """The file, unbuffered, with the newest header, and positioned at the start of a new line."""
    if path.exists() and not path.is_file():
        raise InputError(f"{path} is not a file. Give --trace-out a file name.")
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("ab+") as file:
        file.seek(0)
        if (header := file.readline(len(_HEADER))) not in (b"", _HEADER, _OLD_HEADER):
            raise InputError(f"{path} is not a trace that tpmppo recorded. Choose another --trace-out.")
        if not header:
            file.write(_HEADER)
        elif file.seek(-1, os.SEEK_END) and file.read() != b"\n":  # A power cut has torn its last row.
            file.write(b"\n")
    if header == _OLD_HEADER:
        _migrate(path.resolve())
    return FileIO(path, "a")


def _migrate(path: Path) -> None:
    """Give the rows of versions 1 and 2 an empty cell in each added column. They keep their version."""
    with atomic_path(path) as scratch, scratch.open("wb") as new, path.open("rb") as old:
        shutil.copymode(path, scratch)
        old.readline()
        new.write(_HEADER)
        for row in old:
            *cells, outcome = row.split(b",")
            whole = len(cells) + 1 == len(_OLD_COLUMNS)  # A torn row stays as it is.
            new.write(b",".join([*cells, *[b""] * len(ADDED_COLUMNS), outcome]) if whole else row)
        new.flush()
        os.fsync(new.fileno())  # Else a power cut just after the rename could leave an empty file.
    log.info("The trace %s now has the columns %s.", path, ", ".join(ADDED_COLUMNS))


def tenant_salt(trace: Path) -> bytes:
    """The salt is kept out of the trace: with it, a reader could try every address and find the tenants."""
    path = trace.with_name(f".{trace.name}.salt")
    with suppress(OSError):
        if len(salt := path.read_bytes()) == SALT_BYTES:
            return salt
    salt = secrets.token_bytes(SALT_BYTES)
    try:
        with atomic_path(path) as scratch:
            scratch.touch(mode=0o600)
            scratch.write_bytes(salt)
    except InputError:
        log.warning("Cannot write %s, so after a restart the trace will give its tenants new names.", path)
    return salt
