"""Versioned TOML files, and errors that point at their lines."""

import re
import tomllib
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from difflib import SequenceMatcher
from pathlib import Path
from typing import Any

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from tpmppo.errors import InputError
from tpmppo.files.text import excerpt, read_text
from tpmppo.files.versions import check_version

_MOST_PROBLEMS = 8
_HOW_TO_WRITE = "Put text in straight quotes, and write numbers like 40000 or 0.5."
_SECTION_OR_KEY = re.compile(r"\s*(?:\[(?P<item>\[)?(?P<section>[^\[\]]+)\]\]?\s*(?:#.*)?$|(?P<key>[^=#]+)=)")


@dataclass(frozen=True)
class TomlFile:
    """A parsed file. `values` holds every key but `version`. Without `quoting`, no error shows its text."""

    path: Path
    text: str
    values: dict[str, Any]
    quoting: bool = True

    def place_of(self, key: str, item: int = 0) -> str | None:
        """The file and line that set a dotted key. `item` counts sections such as [[tenants]]."""
        section, items = "", Counter[str]()
        for number, line in enumerate(self.text.split("\n"), 1):
            if match := _SECTION_OR_KEY.match(line):
                name = re.sub(r"\s*\.\s*", ".", (match["section"] or match["key"]).strip(" \t\"'"))
                if match["section"]:
                    section = f"{name}."
                    items[section] += bool(match["item"])
                elif section:
                    name = section + name
                if name == key and items[section] in (0, item + 1):
                    return f"{self.path}, line {number}"
        return None


def read_toml(path: Path, newest: int, *, quoting: bool = True) -> TomlFile:
    text = read_text(path)
    if not text.strip():
        raise InputError(f"{path} is empty. It should be TOML that starts with: version = {newest}")
    try:
        values = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        hint = _quoted_line(text, str(error)) if quoting else ""
        raise InputError(f"{path} is not valid TOML: {error}.{hint} {_HOW_TO_WRITE}") from error
    check_version(path, values.pop("version", None), newest)
    return TomlFile(path, text, values, quoting)


def invalid(error: ValidationError, files: Sequence[TomlFile], known: Sequence[str], if_missing: str) -> str:
    """One line for each problem, which points at the first of the `files` that sets its key."""
    lines = []
    # An unknown key comes first, since it is often why another one is missing.
    problems = sorted(error.errors(), key=lambda problem: problem["type"] != "extra_forbidden")
    for problem in problems[:_MOST_PROBLEMS]:
        key = ".".join(part for part in problem["loc"] if isinstance(part, str))
        places = (file.place_of(key.removeprefix("node_mix.")) for file in files)
        match problem["loc"]:
            case (str(section), int(item), *_) if files and f"[[{section}]]" in files[0].text:
                places = (files[0].place_of(name, item) for name in (key, section))
        described = _describe(problem, key, known, if_missing, not files or files[0].quoting)
        lines.append("\n  " + ": ".join(filter(None, (next(filter(None, places), None), key, described))))
    return "".join(dict.fromkeys(lines))


def _quoted_line(text: str, message: str) -> str:
    if not (match := re.search(r"at line (\d+)", message)):
        return ""
    line = text.split("\n")[int(match[1]) - 1]
    return f" The line is {excerpt(line)}."


def _describe(problem: ErrorDetails, key: str, known: Sequence[str], if_missing: str, quoting: bool) -> str:
    if problem["type"] == "extra_forbidden":
        return f"unknown key. Did you mean {_nearest(key.lower(), known)}?"
    if problem["type"] == "missing":
        return f"missing. {if_missing}"
    shown = quoting and not isinstance(problem["input"], dict)
    got = f" (got {excerpt(str(problem['input']))})" if shown else ""
    wording = {"tuple_type": "should be a list, like [1, 2]", "model_type": f"should be a section, [{key}]"}
    if problem["type"] == "list_type" and isinstance(problem["input"], dict):
        return f"should be a list of sections. Start each with [[{key}]]"
    return wording.get(problem["type"], problem["msg"].removeprefix("Value error, ")) + got


def _nearest(key: str, known: Sequence[str]) -> str:
    """The most similar known key, of any section: a key in the wrong section is a common slip too."""

    def likeness(candidate: str) -> tuple[float, float]:
        own = SequenceMatcher(None, key.rpartition(".")[2], candidate.rpartition(".")[2])
        return own.ratio(), SequenceMatcher(None, key, candidate).ratio()

    return max(known, key=likeness)
