"""Scenario files: TOML, built in or the user's own, which may extend one another."""

import unicodedata
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, get_origin

from pydantic import ValidationError

from tpmppo.errors import InputError
from tpmppo.files.columns import folded
from tpmppo.files.text import excerpt
from tpmppo.files.toml_file import TomlFile, invalid, read_toml
from tpmppo.model.scenario import SECTIONS, Hardware, Scenario

FORMAT_VERSION = 3
_BUILT_IN = Path(__file__).parent.parent / "scenarios"
_FIELDS = Scenario.model_fields | {
    f"{section.__name__.lower()}.{key}": field
    for section in SECTIONS
    for key, field in section.model_fields.items()
}
_KEYS = ["version", "extends", *_FIELDS]
_LIST_KEYS = {key for key, field in _FIELDS.items() if get_origin(field.annotation) is tuple}


def built_in_scenarios() -> list[str]:
    return sorted(path.stem for path in _BUILT_IN.glob("*.toml"))


def load_scenario(source: str | Path = "paper", changes: Mapping[str, Any] | None = None) -> Scenario:
    """Read a `Scenario`. An invalid one raises a `TpmppoError` that gives the line and the fix.

    Args:
        source: A built-in scenario's name, or the path of a TOML file. docs/scenarios.md lists both
            the names and the keys.
        changes: Values that replace the file's, by their dotted keys, as `evaluate --set` gives them.

    Example:
        >>> import tpmppo
        >>> tpmppo.load_scenario("trace-a100").batching
        'continuous'
        >>> tpmppo.load_scenario("paper", {"radio.uplink_band_hz": 1e4}).radio.uplink_band_hz
        10000.0
    """
    path = _locate(str(source), Path())
    files: list[TomlFile] = []
    values, changes = _resolve(path, (), files), changes or {}
    for key, value in changes.items():
        values = _changed(values, key, value)
    try:
        return Scenario.model_validate(values)
    except ValidationError as error:
        blamed = () if changes else files  # After a change, a file's line may not be at fault.
        problems = invalid(error, blamed, _KEYS, 'Set it, or start from another scenario: extends = "paper".')
        changed = f", with {', '.join(changes)} changed," if changes else ""
        raise InputError(f"The scenario {path}{changed} is not valid:{problems}") from error


def _changed(values: dict[str, Any], key: str, value: object) -> dict[str, Any]:
    """A key that takes a list may be given one value. A change of hardware applies to all of a `node_mix`."""
    if key in ("version", "extends"):
        raise InputError(f"{key} belongs to a scenario's file. Give another scenario, and do not set {key}.")
    if key in _LIST_KEYS and not isinstance(value, list | tuple):
        value = [value]
    section, _, name = key.rpartition(".")
    change: dict[str, Any] = {section: {name: value}} if section else {name: value}
    if key == "node_mix" and isinstance(value, list | tuple):
        change[key] = [_hardware(_resolve(_locate(str(kind), Path()), (), [])) for kind in value]
    elif section in Hardware.model_fields and isinstance(values.get("node_mix"), list):
        change["node_mix"] = [_merged(kind, {section: {name: value}}) for kind in values["node_mix"]]
    return _merged(values, change)


def _hardware(values: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in values.items() if key in Hardware.model_fields}


def _locate(source: str, folder: Path, named_at: str | None = None) -> Path:
    if source in built_in_scenarios():
        return _BUILT_IN / f"{source}.toml"
    with suppress(OSError):
        if (path := folder / source).exists() and not path.is_dir():
            return path
    for name in built_in_scenarios():
        if folded(name) == folded(source) and "/" not in source:
            return _BUILT_IN / f"{name}.toml"
    start = f"{named_at}: there" if named_at else "There"
    raise InputError(
        f"{start} is no scenario {excerpt(source)}. "
        f"Give a TOML file, or one of: {', '.join(built_in_scenarios())}."
    )


def _resolve(path: Path, children: tuple[Path, ...], files: list[TomlFile]) -> dict[str, Any]:
    """The file's values, merged over those of the file that it extends. Each file read joins `files`."""
    if path.resolve() in children:
        raise InputError(f"The scenario {path} refers back to itself. Check `extends` and `node_mix`.")
    files.append(file := read_toml(path, FORMAT_VERSION))
    values = {"name": path.stem} | file.values

    def other(key: str, source: object) -> dict[str, Any]:
        found = _locate(str(source), path.parent, file.place_of(key))
        return _resolve(found, (*children, path.resolve()), files)

    base = other("extends", values.pop("extends")) if "extends" in values else {}
    if isinstance(values.get("weights"), str):
        values["weights"] = path.parent / values["weights"]
    if isinstance(radio := values.get("radio"), dict) and isinstance(radio.get("snr_logs"), list):
        radio["snr_logs"] = [path.parent / log if isinstance(log, str) else log for log in radio["snr_logs"]]
    if isinstance(values.get("batching"), str):
        values["batching"] = values["batching"].strip().lower()
    for section in (values, values.get("gpu"), values.get("model")):
        if isinstance(section, dict) and isinstance(section.get("name"), str):
            section["name"] = unicodedata.normalize("NFC", section["name"])
    if isinstance(values.get("node_mix"), list):
        values["node_mix"] = [_hardware(other("node_mix", kind)) for kind in values["node_mix"]]
    return _merged(base, values)


def _merged(base: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    merged = base | changes
    for key in base.keys() & changes.keys():
        if isinstance(base[key], dict) and isinstance(changes[key], dict):
            merged[key] = base[key] | changes[key]
    return merged
