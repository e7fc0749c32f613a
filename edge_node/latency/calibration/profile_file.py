"""A latency profile on disk: TOML, with the same [profile] section as a scenario."""

from dataclasses import asdict
from pathlib import Path

from pydantic import BaseModel, ValidationError

from tpmppo.errors import InputError
from tpmppo.files.atomic import write_text
from tpmppo.files.toml_file import invalid, read_toml
from tpmppo.model.latency import LatencyProfile
from tpmppo.model.scenario import Profile

FORMAT_VERSION = 2
_KEYS = [f"profile.{key}" for key in Profile.model_fields]
_FIX = "`tpmppo calibrate --out FILE` writes a whole profile."


class _ProfileFile(BaseModel):
    profile: Profile


def profile_section(profile: LatencyProfile) -> str:
    return "[profile]\n" + "".join(f"{key} = {cost:.6g}\n" for key, cost in asdict(profile).items())


def write_profile(path: Path, profile: LatencyProfile, note: str) -> None:
    comment = "".join(f"# {line}\n" for line in note.splitlines())
    write_text(path, f"{comment}version = {FORMAT_VERSION}\n\n{profile_section(profile)}")


def read_profile(path: Path) -> LatencyProfile:
    """Other sections are ignored, so a scenario with a [profile] serves too."""
    file = read_toml(path, FORMAT_VERSION)
    try:
        return LatencyProfile(**_ProfileFile.model_validate(file.values).profile.model_dump())
    except ValidationError as error:
        raise InputError(f"The profile {path} is not valid:{invalid(error, [file], _KEYS, _FIX)}") from error
