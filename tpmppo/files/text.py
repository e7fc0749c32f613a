"""Text files, however an editor or a spreadsheet saved them."""

import codecs
import re
from functools import partial
from pathlib import Path

from tpmppo.errors import InputError

MAX_FILE_BYTES = 512 * 2**20
UNREADABLE = "\N{REPLACEMENT CHARACTER}"
SAVE_AS_UTF8 = 'Save the file as UTF-8 (in Excel, "CSV UTF-8")'

# Byte order marks. UTF-32's little-endian one starts with UTF-16's, so it comes first.
_MARKS = {
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
}
_NOT_TEXT = {
    b"\x1f\x8b": "is compressed. Unpack it with gunzip",
    b"PK\x03\x04": "is a workbook or a zip archive. Save or unpack it as CSV",
    b"PAR1": "is a Parquet file. Export it as CSV",
    b"version https://git-lfs": "is only a Git LFS pointer. Fetch the data with `git lfs pull`",
}
_FENCE = re.compile(r"^```\w* *$", re.MULTILINE)


def read_text(path: Path, *, lenient: bool = False) -> str:
    """The file's text, with plain line ends and spaces, and with no line added or removed.

    Bytes that are not Unicode are an error, since a legacy code page cannot be guessed. With `lenient` they
    become `UNREADABLE`, for readers that use only a part of the file.
    """
    data = _read_bytes(path)
    for start, problem in _NOT_TEXT.items():
        if data.startswith(start):
            raise InputError(f"{path} {problem}.")
    text = data.decode(_encoding(data), errors="replace")
    text = text.replace("\r\n", "\n").replace("\r", "\n").replace("\N{BYTE ORDER MARK}", "")
    if not lenient and UNREADABLE in text:
        line = text.count("\n", 0, text.index(UNREADABLE)) + 1
        raise InputError(f"{path}, line {line}: this is not UTF-8 text. Save the file as UTF-8.")
    # Text copied from a web page or a README may have no-break spaces and code fences.
    text = text.replace("\N{NO-BREAK SPACE}", " ").replace("\N{NARROW NO-BREAK SPACE}", " ")
    return _FENCE.sub("", text) if "```" in text else text


def excerpt(text: str) -> str:
    """A file's text for an error message: cut short, quoted, and with control characters escaped."""
    return repr(text if len(text) <= 100 else f"{text[:100]}...")


def _read_bytes(path: Path) -> bytearray:
    data = bytearray()
    try:
        with path.open("rb") as file:
            for block in iter(partial(file.read, 2**20), b""):
                data += block
                if len(data) > MAX_FILE_BYTES:
                    raise InputError(
                        f"{path} is larger than {MAX_FILE_BYTES // 2**20} MiB. "
                        "Take a part of it, for example with `head -n 1000000`."
                    )
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    return data


def _encoding(data: bytearray) -> str:
    for marks, encoding in _MARKS.items():
        if data.startswith(marks):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte of each ASCII character.
    for encoding, high_bytes in (("utf-16-le", data[1:64:2]), ("utf-16-be", data[0:64:2])):
        if high_bytes.count(0) > len(high_bytes) / 2:
            return encoding
    return "utf-8"
