import json
import os
import signal
import socket

import psutil
import pytest

from harness.cell import Cell, paper_scaled_in_time, run_tpmppo, wait_until

OUTCOMES = ("goodput", "late", "oom", "rejected", "failed", "cancelled")


@pytest.fixture
def cell(tmp_path):
    with Cell(tmp_path, paper_scaled_in_time(tmp_path, 0.25), "tp-mppo") as cell:
        yield cell


def good(cell):
    return cell.controller.metrics()("tpmppo_requests_total", outcome="good")


def services_of(up):
    """Each child of the launcher under the name that it was given, or else its command."""
    wait_until(lambda: "Live page" in up.log or not up.child.running)
    assert up.child.running, up.log
    lines = {child: child.cmdline() for child in psutil.Process(up.pid).children(recursive=True)}
    return {line[line.index("--name") + 1] if "--name" in line else line[4]: c for c, line in lines.items()}


def alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def test_json_is_the_totals_and_nothing_else(tmp_path):
    scenario = tmp_path / "patient.toml"
    scenario.write_text('version = 1\nextends = "cpu-tiny"\nrequests.slo_s = [60, 60, 60]')
    flags = "--port", 0, "--duration", 2, "--nodes", 1, "--users", 4, "--api-key", "a-key"
    done = run_tpmppo("up", "--scenario", scenario, *flags, "--json", environment={"TPMPPO_GRACE_S": "30"})
    assert done.returncode == 0, done.stderr
    totals = json.loads(done.stdout)
    assert totals["goodput"] > 0
    assert totals["requests"] == sum(totals[outcome] for outcome in OUTCOMES)
    assert totals["requests"] == sum(each["requests"] for each in totals["by_class"].values())
    assert "emulated engines" in done.stderr


def test_the_cell_outlives_a_node_and_ctrl_c_leaves_no_process(cell):
    up = cell.start_up("--nodes", 2, "--users", 4)
    services = services_of(up)
    assert services.keys() == {"controller", "node-1", "node-2"}
    assert not any(cell.secret in " ".join(service.cmdline()) for service in services.values())

    services["node-1"].kill()
    wait_until(lambda: cell.states()["node-1"] == "down" and "node-1 has stopped" in up.log)
    before = good(cell)
    wait_until(lambda: good(cell) > before)

    os.killpg(up.pid, signal.SIGINT)
    assert up.exit_status() == 0
    assert not any(map(alive, services.values()))
    assert "requests on time" in up.log
    assert "Traceback" not in up.log


def test_killing_the_launcher_leaves_no_process(cell):
    up = cell.start_up("--nodes", 1, "--no-load")
    services = services_of(up)
    up.signal(signal.SIGKILL)
    wait_until(lambda: not any(map(alive, services.values())))


@pytest.mark.live
def test_sigterm_during_the_start_leaves_no_process(cell):
    up = cell.start_up()
    children = wait_until(psutil.Process(up.pid).children)
    up.signal(signal.SIGTERM)
    assert up.exit_status() == 0
    assert not any(map(alive, children))


@pytest.mark.live
def test_losing_the_controller_is_an_error_that_keeps_the_records(cell, tmp_path):
    up = cell.start_up("--nodes", 1, "--records", tmp_path / "records.jsonl")
    services = services_of(up)
    wait_until(lambda: good(cell))
    services["controller"].kill()
    assert up.exit_status() == 1
    assert up.log.endswith("Error: The controller has stopped. It was killed by signal 9.\n")
    assert not any(map(alive, services.values()))
    assert (tmp_path / "records.jsonl").read_text()


def assert_one_error(done, words):
    assert (done.returncode, done.stdout) == (1, "")
    assert done.stderr.count("Error") == 1
    assert words in done.stderr.partition("Error: ")[2]


def test_a_port_in_use_is_one_clear_error():
    with socket.create_server(("127.0.0.1", 0)) as holder:
        port = holder.getsockname()[1]
        assert_one_error(run_tpmppo("up", "--port", port, "--json"), f"Port {port} is in use")


def test_records_that_cannot_be_written_are_refused_before_the_cell_starts(tmp_path):
    done = run_tpmppo("up", "--port", 0, "--json", "--records", tmp_path)
    assert_one_error(done, "Give --records a file name")
    assert "Starting" not in done.stderr


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--scenario", "nowhere"], "There is no scenario 'nowhere'"),
        (["--scheduler", "nobody"], "There is no scheduler 'nobody'"),
        (["--model", "gpt2"], "Add --engine vllm"),
    ],
)
def test_bad_flags_are_one_clear_error(flags, words):
    assert_one_error(run_tpmppo("up", "--port", 0, "--json", *flags), words)


BROKEN = """
class Broken:
    def decide(self, snapshot):
        raise ValueError("a bug")
    uplink = downlink = decide

class BrokenDownlink(Broken):
    def uplink(self, transfers):
        return [1] * len(transfers)
"""


@pytest.mark.parametrize(
    "flags",
    [
        "--scheduler {}:Broken",
        pytest.param("--scheduler {}:Broken --chat --scenario chat-h100", marks=pytest.mark.live),
        pytest.param("--allocator {}:Broken", marks=pytest.mark.live),
        pytest.param("--allocator {}:BrokenDownlink", marks=pytest.mark.live),
    ],
)
def test_a_run_that_mostly_fell_back_says_so_and_fails(tmp_path, flags):
    (plugin := tmp_path / "broken.py").write_text(BROKEN)
    records = tmp_path / "records.jsonl"
    own = "--port", 0, "--duration", 3, "--nodes", 2, "--users", 4, "--json", "--records", records
    done = run_tpmppo("up", *own, *flags.format(plugin).split())
    totals, lines = json.loads(done.stdout), records.read_text().splitlines()
    assert done.returncode == 1
    assert totals["fallback"] == sum(json.loads(line)["fallback"] for line in lines) > len(lines) / 2
    assert f"it decided {totals['fallback']} of" in done.stderr
    assert f"Error: The fallback decided {totals['fallback']} of {len(lines)} requests" in done.stderr
    assert "a bug" in done.stderr
