from dataclasses import replace
from pathlib import Path

import pytest

from edge_node.latency.calibration.profile_file import read_profile, write_profile
from tpmppo.errors import InputError
from tpmppo.model.latency import LatencyProfile

V1 = Path(__file__).parent / "formats" / "profile-v1.toml"
PROFILE = LatencyProfile(0.02, 1e-4, 8e-3, 3e-7, 1e-3, 2e-9)


def test_every_version_is_read():
    assert read_profile(V1) == replace(PROFILE, attention_s_per_pair=0)
    assert read_profile(V1.with_name("profile-v2.toml")) == PROFILE


def test_a_profile_is_read_back_whatever_its_note(tmp_path):
    write_profile(tmp_path / "profile.toml", PROFILE, "Café\nversion = 9")
    assert read_profile(tmp_path / "profile.toml") == PROFILE


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("version = 1", "version = 3", "newer than this tpmppo reads"),
        ("0.008", "-1", "line 7: profile.step_s: .*greater than 0"),
        ("step_s", "steps", "line 7: profile.steps: unknown key. Did you mean profile.step_s"),
        ("[profile]", "", "profile: missing"),
    ],
)
def test_a_broken_profile(tmp_path, old, new, message):
    (path := tmp_path / "profile.toml").write_text(V1.read_text().replace(old, new))
    with pytest.raises(InputError, match=message):
        read_profile(path)
