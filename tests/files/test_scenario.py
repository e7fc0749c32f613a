import unicodedata
from pathlib import Path

import pytest

from tpmppo.errors import InputError
from tpmppo.files.scenario import built_in_scenarios, load_scenario

V1 = Path(__file__).parent / "formats" / "scenario-v1.toml"
TEXT = V1.read_text(encoding="utf-8")


@pytest.fixture
def load(tmp_path):
    def load(content):
        (path := tmp_path / V1.name).write_bytes(content.encode() if isinstance(content, str) else content)
        return load_scenario(path)

    return load


@pytest.mark.parametrize("name", built_in_scenarios())
def test_built_in_scenarios_load_in_any_letter_case(name):
    assert load_scenario(name.upper()).name == name


def test_version_1_changes_some_values_and_inherits_the_rest():
    scenario = load_scenario(V1)
    assert (scenario.name, scenario.slot_s, scenario.gpu.name) == ("scenario-v1", 0.5, "Café GPU")
    assert (scenario.cell.users, scenario.cell.nodes) == (7, 3)
    assert scenario.requests.slo_s == (2, 4.5, 8)
    assert scenario.memory.capacity_tokens == 12_000
    assert scenario.latency.step_s == 0.01


def test_version_2_adds_the_cost_of_attention():
    assert load_scenario(V1).latency.attention_s_per_pair == 0
    assert load_scenario(V1.with_name("scenario-v2.toml")).latency.attention_s_per_pair == 2e-9


SAME = {
    "UTF-16": TEXT.replace("\n", "\r\n").encode("utf-16"),
    "byte-order mark": TEXT.encode("utf-8-sig"),
    "copied from a page": f"```toml\n{TEXT}```".replace(" =", "\u00a0="),
    "letter case": TEXT.replace('"paper"', '"Paper"\nbatching = "Static"'),
    "numbers as text": TEXT.replace("= 7", '= "7"').replace("version = 1", 'version = "1"'),
    "separate accents": unicodedata.normalize("NFD", TEXT),
}


@pytest.mark.parametrize("name", SAME)
def test_spellings_give_the_same_scenario(load, name):
    assert load(SAME[name]) == load_scenario(V1)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("users =", "user =", "line 6: cell.user: unknown key. Did you mean cell.users"),
        ("users =", "SLOT_S =", "line 6: cell.SLOT_S: unknown key. Did you mean slot_s"),
        ("[cell]", "[Cell]", "line 5: Cell: unknown key. Did you mean cell"),
        ("= 7", "= -7", "line 6: cell.users: .*greater than 0"),
        ("= 7", "= true", "line 6: cell.users: should be a number"),
        ("= 0.5", "= nan", "line 3: slot_s: .*finite"),
        ("= 0.5", "= 0,5", "line 3.*'slot_s = 0,5'"),
        ("4.5", "4,5", "slo_s needs one value for each"),
        ("4.5", "-1", "line 9: requests.slo_s: .*greater than 0"),
        ("[2, 4.5, 8]", "2", "line 9: requests.slo_s: should be a list"),
        ("step_s = 0.01", "", "profile.step_s: missing"),
        ('"paper"', '"papers"', "line 2: there is no scenario 'papers'"),
        ('"paper"', f'"{V1.name}"', "refers back to itself"),
        ("version = 1", "", "has no version"),
        ("version = 1", "version = 4", "newer than this tpmppo reads"),
        ("version = 1", "Version = 1", "has no version"),
    ],
)
def test_errors_name_the_line_and_the_cause(load, old, new, message):
    with pytest.raises(InputError, match=message):
        load(TEXT.replace(old, new))


def test_an_error_points_into_the_file_that_holds_it(load, tmp_path):
    (tmp_path / "base.toml").write_text('version = 1\nextends = "paper"\ncell.nodes = 0\n')
    with pytest.raises(InputError, match=r"base\.toml, line 3: cell\.nodes"):
        load(TEXT.replace('"paper"', '"base.toml"'))


def test_other_files_are_found_beside_the_scenario(load, tmp_path):
    (tmp_path / "small.toml").write_text('version = 1\nextends = "paper"\ngpu.name = "small"\n')
    scenario = load('weights = "mine.safetensors"\nnode_mix = ["small.toml", "paper"]\n' + TEXT)
    assert scenario.weights == tmp_path / "mine.safetensors"
    assert [scenario.hardware(node).gpu.name for node in range(3)] == ["small", "NVIDIA L2", "small"]


@pytest.mark.parametrize("source", ["", "nowhere.toml", "x" * 5000, "a\0b"], ids=range(4))
def test_an_unknown_scenario_lists_the_built_in_ones(source):
    with pytest.raises(InputError, match=r"There is no scenario .* paper"):
        load_scenario(source)


def test_version_3_adds_the_channel_in_time_and_uploads():
    old, new = load_scenario(V1), load_scenario(V1.with_name("scenario-v3.toml"))
    assert (old.radio.is_estimated, old.requests.upload_bytes) == (False, ())
    assert (new.radio.speed_m_per_s, new.requests.upload_bytes) == ((1.5, 14), (0, 0, 2_500_000))


def test_a_change_of_hardware_reaches_every_kind_of_node():
    scenario = load_scenario("paper", {"node_mix": ["paper", "cpu-tiny"], "gpu.kv_tokens": 1024})
    assert [(kind.gpu.name, kind.gpu.kv_tokens) for kind in scenario.kinds] == [
        ("NVIDIA L2", 1024),
        ("one CPU core", 1024),
    ]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"radio.band_hz": 1}, "Did you mean radio.uplink_band_hz"),
        ({"shadowing_db": 1}, "Did you mean radio.shadowing_db"),
        ({"radio.estimate_age_s": 1}, "set speed_m_per_s or snr_logs"),
        ({"radio.speed_m_per_s": -1}, "changed, is not valid:\n  radio.speed_m_per_s"),
        ({"extends": "cpu-tiny"}, "Give another scenario"),
    ],
)
def test_a_wrong_change_is_named(changes, message):
    with pytest.raises(InputError, match=message):
        load_scenario("paper", changes)
