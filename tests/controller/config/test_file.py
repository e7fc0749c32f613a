import asyncio
import os
import signal
from pathlib import Path

import pytest

from controller.config import watcher
from controller.config.file import key_hash, read_config
from controller.config.watcher import ConfigWatcher
from tests.edge_node.nodes import real_time, until
from tests.test_docs import example
from tpmppo.errors import InputError
from tpmppo.model.outcome import Limits

V1 = Path(__file__).with_name("formats") / "config-v1.toml"
TEXT = V1.read_text(encoding="utf-8")


@pytest.fixture(autouse=True)
def variables(monkeypatch):
    monkeypatch.setenv("ATTIC_KEY", "up-there")
    monkeypatch.setenv("NIGHT_KEY", " owl\n")


def test_version_1_opens_whole():
    config = read_config(V1)
    [attic], (support, night) = config.engines, config.tenants
    assert (attic.url, attic.api_key, attic.max_requests, attic.drain) == (
        "http://127.0.0.1:11434",
        "up-there",
        2,
        True,
    )
    assert (support.weight, support.limits, support.models) == (2, Limits(ttft_s=2, tpot_s=0.1), ["chat"])
    assert (support.key_hashes, night.key_hashes) == ({key_hash(b"test")}, {key_hash(b"owl")})
    assert (night.name, night.on_miss, night.max_in_flight) == ("Équipe de nuit", "wait", 8)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_from_windows_is_the_same(tmp_path, encoding):
    (path := tmp_path / "config.toml").write_bytes(TEXT.replace("\n", "\r\n").encode(encoding))
    assert read_config(path) == read_config(V1)


def test_the_examples_are_valid(tmp_path):
    (path := tmp_path / "config.toml").write_text(example("docs/teams.md", "toml"))
    assert read_config(path).has_keys
    assert not read_config(Path(__file__).parents[3] / "deploy/config/tpmppo.toml").has_keys


@pytest.mark.parametrize(
    ("old", "new", "says"),
    [
        ("version = 1", "version = 2", "Upgrade tpmppo"),
        (
            "max_in_flight",
            "max_inflight",
            "line 32: tenants.max_inflight: unknown key. Did you mean tenants.max_in_flight",
        ),
        ("slo_s = 600", "slo_s = -1", "line 28: tenants.slo_s: Input should be greater than 0"),
        ('name = "Équipe de nuit"', "", "line 25: tenants.name: missing"),
        ("Équipe de nuit", "support", "two tenants are named 'support'"),
        ("Équipe de nuit", "(other)", "line 26: tenants.name"),
        ("[[engines]]", "[engines]", "Start each with [[engines]]"),
        ("http://127.0.0.1:11434", "SECRET:11434", "line 5: engines.url: should be an address"),
        ('"9f86', '"SECRET', "line 18: tenants.key_sha256: should be a key's SHA-256 hash, and not the key"),
        ('"NIGHT_KEY"', '"SECRET"', "line 27: tenants.key_env: should name an environment variable"),
        ('"NIGHT_KEY"', "SECRET", "not valid TOML: Invalid value (at line 27"),
        ('key_env = "NIGHT_KEY"', f'key_sha256 = "{key_hash(b"test")}"', "have the same key"),
        ("[aliases]", '[aliases]\nall = ["chat"]', "the alias 'all' has the alias 'chat'"),
    ],
)
def test_an_error_names_its_line_and_never_quotes_what_may_be_a_key(tmp_path, old, new, says):
    (path := tmp_path / "config.toml").write_text(TEXT.replace(old, new), encoding="utf-8")
    with pytest.raises(InputError) as raised:
        read_config(path)
    assert (says in str(raised.value), "SECRET" in str(raised.value)) == (True, False), raised.value


def aliased(name):
    return f'version = 1\naliases.{name} = "model"\n'


@real_time
async def test_changes_are_applied_as_kubernetes_makes_them_and_a_bad_one_changes_nothing(
    tmp_path, monkeypatch
):
    def swap(name, text):
        (tmp_path / name).mkdir()
        if text:
            (tmp_path / name / "config.toml").write_text(text)
        (tmp_path / "..next").symlink_to(name)
        (tmp_path / "..next").replace(tmp_path / "..data")

    monkeypatch.setattr(watcher, "POLL_S", 0.01)
    swap("first", aliased("a"))
    (path := tmp_path / "config.toml").symlink_to("..data/config.toml")
    config, applied = ConfigWatcher(path, lambda config: None), []
    config.on_change.append(lambda new: applied.extend(new.aliases))
    watching = asyncio.create_task(config.watch())
    for name, text, cause in ("torn", aliased("b")[:-4], "invalid"), ("gone", "", "unreadable"):
        swap(name, text)
        await until(lambda cause=cause: config.cause == cause)
        assert (list(config.config.aliases), applied, str(path) in config.problem) == (["a"], [], True)
    swap("good", aliased("c"))
    await until(lambda: applied == ["c"])
    assert (config.problem, config.cause) == ("", None)
    os.kill(os.getpid(), signal.SIGHUP)
    await until(lambda: applied == ["c", "c"])
    watching.cancel()
