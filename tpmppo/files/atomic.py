"""Output files appear whole or not at all."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from tpmppo.errors import InputError


@contextmanager
def atomic_path(path: Path) -> Iterator[Path]:
    """A scratch path to write to, which replaces `path` if the block ends well."""
    with _scratch_beside(path) as scratch:
        yield scratch
        scratch.replace(path)


def check_writable(path: Path, flag: str) -> None:
    """For a long run, which should fail before it starts. An old file is left as it is."""
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give {flag} a file name.")
    with _scratch_beside(path) as scratch:
        scratch.touch()


def write_text(path: Path, text: str) -> None:
    with atomic_path(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


@contextmanager
def _scratch_beside(path: Path) -> Iterator[Path]:
    scratch = path.parent / f".{path.stem}.{os.getpid()}.part{path.suffix}"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield scratch
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another path.") from error
    finally:
        with suppress(OSError):
            scratch.unlink()
