import json
import signal
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness.cell import Cell, paper_scaled_in_time, run_tpmppo, wait_until
from tpmppo import load_scenario
from tpmppo.files.trace import read_trace
from tpmppo.simulator.users import place_users

API_KEY = "a-key"


@pytest.fixture(scope="module")
def cell(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cell")
    with Cell(folder, paper_scaled_in_time(folder, 0.25), api_key=API_KEY) as cell:
        yield cell.start(nodes=1)


def load(cell, *flags, api_key=API_KEY, **options):
    return run_tpmppo(
        "load", "--url", cell.url, "--scenario", cell.scenario, "--api-key", api_key, *flags, **options
    )


def read_records(path):
    return sorted(map(json.loads, path.read_text().splitlines()), key=lambda record: record["arrival_s"])


def counted(cell, **labels):
    return cell.controller.metrics()("tpmppo_requests_total", **labels)


def test_users_ask_what_the_simulators_ask_and_sigterm_ends_them_cleanly(cell, tmp_path):
    before, good_before = counted(cell), counted(cell, outcome="good")
    users = cell.start_load("--users", 3, "--seed", 5, "--records", tmp_path / "records.jsonl")
    wait_until(lambda: counted(cell) >= before + 9 and counted(cell, outcome="good") > good_before)
    users.signal(signal.SIGTERM)
    assert users.exit_status() == 0
    assert "emulated engines" in users.log
    assert "\x1b" not in users.log

    records = read_records(tmp_path / "records.jsonl")
    wait_until(lambda: counted(cell) == before + len(records))
    for number, demands in enumerate(place_users(load_scenario(cell.scenario).resized(users=3), 5), 1):
        own = [record for record in records if record["user_id"] == f"user-{number}"]
        for record, demand in zip(own, demands, strict=False):
            asked = demand.input_tokens, demand.max_output_tokens, demand.spec.slo_s
            assert (record["input_tokens"], record["max_output_tokens"], record["slo_s"]) == asked
            assert record["output_tokens"] == demand.output_tokens * (record["outcome"] in ("good", "late"))


def test_a_trace_is_played_once_at_its_speed(cell, tmp_path):
    trace, path = tmp_path / "trace.csv", tmp_path / "records.jsonl"
    trace.write_text("arrival_s,input_tokens,output_tokens\n0,10,5\n30,20,40\n60,30,7\n")
    done = load(cell, "--trace", trace, "--speed", 60, "--records", path, "--json")
    assert json.loads(done.stdout)["requests"] == 3
    records = read_records(path)
    assert [(r["input_tokens"], r["max_output_tokens"]) for r in records] == [(10, 16), (20, 64), (30, 16)]
    assert 0.99 <= records[-1]["arrival_s"] < 30


def test_a_wrong_key_is_a_clear_error(cell):
    done = load(cell, api_key="another")
    assert done.returncode == 1
    assert done.stderr.startswith("Error: The controller needs its API key")


def test_chats_are_streamed_over_the_openai_api_and_judged_by_their_limits(cell, tmp_path):
    shape = "--users", 2, "--system-tokens", 20, "--answer-tokens", 4, "--think-s", 0.01, "--duration", 2
    done = load(cell, "--chat", *shape, "--slo-s", 30, "--records", tmp_path / "records.jsonl", "--json")
    totals, records = json.loads(done.stdout), read_records(tmp_path / "records.jsonl")
    good = [record for record in records if record["outcome"] == "good"]
    assert (totals["requests"], totals["failed"]) == (len(records), 0)
    assert totals["goodput"] == len(good) > 0
    assert all(0 < r["ttft_s"] <= r["e2e_s"] <= r["slo_s"] and r["node"] == "node-1" for r in good)
    assert "emulated engines" in done.stderr


def test_a_trace_is_played_as_chats(cell, tmp_path):
    (trace := tmp_path / "trace.csv").write_text("arrival_s,input_tokens,output_tokens\n0,10,5\n")
    wait_until(lambda: cell.states() == {"node-1": "idle"})
    totals = json.loads(load(cell, "--chat", "--trace", trace, "--json").stdout)
    assert (totals["requests"], totals["good_tokens"]) == (1, 5)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--rate", 2], "--rate is for chats"),
        (["--chat", "--rate", 2, "--users", 2], "Leave out --users"),
        (["--chat", "--trace", "trace.csv", "--turns", 2], "--turns shapes the chats"),
        (["--chat", "--api-key", "another"], "needs its API key"),
    ],
)
def test_a_mistake_about_chats_is_a_clear_error(cell, flags, message):
    done = load(cell, *flags)
    assert (done.returncode, done.stderr.count("\n")) == (1, 1)
    assert message in done.stderr


def test_chats_with_no_server_are_a_clear_error(cell):
    done = load(cell, "--chat", "--url", f"http://127.0.0.1:{cell.free_port()}")
    assert done.stderr.startswith("Error: No server answers at")


def test_a_user_who_never_comes_holds_the_batch_only_for_the_grace_time(tmp_path):
    """Two calls at once may straddle a slot's end, so they try until they share a batch."""
    grace_s = 1.0
    with Cell(tmp_path) as cell, ThreadPoolExecutor() as pool:
        cell.start(nodes=1, node_flags=["--grace-s", grace_s])
        asked = {"user_id": "u", "input_tokens": 8, "max_output_tokens": 8, "slo_s": 60}

        def one_batch():
            calls = [pool.submit(cell.client.post, f"{cell.url}/schedule", json=asked) for _ in range(2)]
            answers = [call.result().json() for call in calls]
            together = {(answer["status"], answer["slot"]) for answer in answers}
            return together == {("assigned", answers[0]["slot"])} and answers

        def generate(answer):
            body = {"ticket": answer["ticket"], "prompt": "Hello"}
            return cell.client.post(f"{answer['node_url']}/generate", json=body)

        comes, stays_away = wait_until(one_batch)
        started_s = time.monotonic()
        assert generate(comes).json()["output_tokens"] > 0
        assert time.monotonic() - started_s < 10 * grace_s
        wait_until(lambda: cell.controller.metrics()("tpmppo_requests_total", outcome="cancelled") == 1)
        too_late = generate(stays_away)
        assert too_late.status_code == 410
        assert "grace" in too_late.json()["detail"]


@pytest.mark.live
def test_users_outlast_a_node_and_the_controller(tmp_path):
    with Cell(tmp_path, paper_scaled_in_time(tmp_path, 0.25)) as cell:
        cell.start(nodes=2)
        users = cell.start_load("--records", tmp_path / "records.jsonl")
        wait_until(lambda: counted(cell, outcome="good") > 5)
        wait_until(lambda: cell.states()["node-1"] == "busy")
        cell.nodes["node-1"].signal(signal.SIGSTOP)
        wait_until(lambda: cell.states()["node-1"] == "down")
        cell.controller.restart()
        wait_until(lambda: counted(cell, outcome="good") > 20)
        users.signal(signal.SIGTERM)
        assert users.exit_status() == 0
    records = read_records(tmp_path / "records.jsonl")
    assert any(record["outcome"] == "failed" for record in records)
    ids = Counter(record["request_id"] for record in records if record["request_id"])
    assert max(ids.values()) == 1


@pytest.mark.live
def test_a_controller_that_never_answers_is_a_clear_error(tmp_path):
    with Cell(tmp_path) as cell:
        done = run_tpmppo("load", "--url", f"http://127.0.0.1:{cell.free_port()}", "--json")
    assert (done.returncode, done.stdout) == (1, "")
    assert "Error: No controller answers at" in done.stderr


@pytest.mark.live
def test_a_trace_plays_on_more_nodes_than_its_wireless_scenario_has(tmp_path):
    (trace := tmp_path / "trace.csv").write_text("arrival_s,input_tokens,output_tokens,slo_s\n0,10,5,30\n")
    with Cell(tmp_path) as cell:
        done = run_tpmppo(
            "load",
            "--url",
            cell.start(nodes=2).url,
            "--nodes",
            1,
            "--trace",
            trace,
            "--scenario",
            "paper",
            "--json",
        )
    assert json.loads(done.stdout)["goodput"] == 1


@pytest.mark.live
def test_a_run_that_is_stopped_before_it_starts_keeps_the_old_records(tmp_path):
    (records := tmp_path / "records.jsonl").write_text("old")
    with Cell(tmp_path) as cell:
        cell.start_controller().wait_for()
        users = cell.start_load("--records", records)
        wait_until(lambda: "Waiting for a ready node" in users.log)
        users.signal(signal.SIGINT)
        assert (users.exit_status(), records.read_text()) == (0, "old")


def test_what_a_trace_states_reaches_the_controllers_recording_on_both_apis(tmp_path):
    trace, recorded = tmp_path / "trace.csv", tmp_path / "recorded.csv"
    rows = "0,10,5,,,Zoë,\n0,10,6,60,,Zoë,-2\n0,10,7,60,wait,b,3\n"
    trace.write_text(f"arrival_s,input_tokens,output_tokens,slo_s,on_miss,tenant,priority\n{rows}")
    with Cell(tmp_path, "trace-a100") as cell:
        cell.start(controller_flags=["--trace-out", recorded, "--max-wait-s", 60])
        for flags in [], ["--chat"]:
            totals = json.loads(load(cell, "--trace", trace, "--caps", "open", "--json", *flags).stdout)
            answered = {
                name: own["requests"] * own["answered_ratio"] for name, own in totals["by_tenant"].items()
            }
            assert answered == {"Zoë": 2, "b": 1}
        wait_until(lambda: counted(cell) == 7)  # With the chat that tries the URL, whose cap is 2.
    rows = [row for row in read_trace(recorded) if row.max_output_tokens != 2]
    stated = Counter((row.ttft_s, row.on_miss, row.priority) for row in rows)
    assert stated == {(30, "wait", 0): 2, (None, "reject", -2): 2, (None, "wait", 3): 2}
    assert sorted(Counter(row.tenant for row in rows).values()) == [2, 4]
