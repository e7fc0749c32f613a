"""Uploads, estimates and allocators on a live cell."""

import json
import time

import pytest

from harness.cell import Cell, run_tpmppo

AT_0_DB = {"node-1": {"uplink_snr_db": 0, "downlink_snr_db": 0}}  # One bit a second for each hertz.
PHOTO = {"user_id": "a", "input_tokens": 16, "max_output_tokens": 4, "slo_s": 30, "channels": AT_0_DB}
PLUGINS = """
import json, pathlib

class ByName:
    def uplink(self, transfers):
        return [{"a": 1, "b": 3}[transfer.user] for transfer in transfers]

    def downlink(self, transfers):
        assert {transfer.bits for transfer in transfers} == {4 * 32}
        return self.uplink(transfers)

class Seeing:
    def decide(self, snapshot):
        seen = [[r.upload_bytes, list(r.snr_db), snapshot.estimate_error_db] for r in snapshot.requests]
        pathlib.Path(__file__).with_suffix(".json").write_text(json.dumps(seen))
        return [0] * len(snapshot.requests)
"""


@pytest.fixture(scope="module")
def cell(tmp_path_factory):
    (plugins := (folder := tmp_path_factory.mktemp("cell")) / "plugins.py").write_text(PLUGINS)
    flags = "--allocator", f"{plugins}:ByName"
    with Cell(folder, "edge-vision", f"{plugins}:Seeing") as cell:
        yield cell.start(controller_flags=flags, node_flags=flags)


def test_a_scheduler_and_an_allocator_see_the_upload_and_its_estimate(cell):
    requests = [PHOTO | {"user_id": user, "upload_bytes": 500_000} for user in "ab"]
    decisions = cell.client.post(f"{cell.url}/plan", json={"requests": requests}).json()["decisions"]
    assert [each["uplink_share"] for each in decisions] == [0.25, 0.75]
    assert [each["uplink_s"] for each in decisions] == pytest.approx([4, 4 / 3])  # The band is 4 MHz.
    upload_bytes, snr_db, error_db = json.loads((cell.folder / "plugins.json").read_text())[0]
    assert (upload_bytes, snr_db) == (500_000, [0])
    assert error_db > 2


def test_an_upload_that_is_far_slower_than_its_estimate_is_still_served(cell):
    assigned = cell.client.post(f"{cell.url}/schedule", json=PHOTO).json()
    assert assigned["uplink_s"] < 0.01
    time.sleep(2.5)  # The upload. On an exact channel, the ticket would have expired by now.
    body = {"ticket": assigned["ticket"], "prompt": [100] * 16}
    answer = cell.client.post(f"{assigned['node_url']}/generate", json=body).raise_for_status().json()
    assert (answer["downlink_share"], answer["fallback"]) == (1, False)


@pytest.mark.live
@pytest.mark.parametrize("batching", ["static", "continuous"])
def test_users_play_the_true_channel_in_both_modes(tmp_path, batching):
    (scenario := tmp_path / "cell.toml").write_text(
        f'version = 3\nextends = "edge-vision"\nbatching = "{batching}"'
    )
    records = tmp_path / "records.jsonl"
    flags = "--port", 0, "--duration", 8, "--allocator", "equal", "--records", records
    done = run_tpmppo("up", "--scenario", scenario, *flags, timeout_s=240)
    assert done.returncode == 0, done.stderr
    lines = list(map(json.loads, records.read_text().splitlines()))
    photos = [line for line in lines if line["outcome"] == "good" and line["upload_bytes"]]
    assert photos
    assert all(line["uplink_s"] > 0.1 and line["estimated_snr_db"] != line["true_snr_db"] for line in photos)
    assert not any(line["outcome"] == "failed" or line["fallback"] for line in lines)
