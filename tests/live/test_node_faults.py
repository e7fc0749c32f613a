import json
import signal

import httpx
import pytest

from harness.cell import wait_until
from tests.live.users import ENDLESS, MEDIUM, SOON_S

pytestmark = pytest.mark.live


def other(name):
    return {"node-1": "node-2", "node-2": "node-1"}[name]


def test_a_node_killed_while_idle_gets_no_more_work(cell):
    cell.start(nodes=2).nodes["node-1"].kill()
    assert cell.ask().is_success
    cell.wait_for_state("node-1", "down")
    assert cell.schedule(node="node-1").json()["reason"] == "unreachable"
    cell.settle(good=1, rejected=1)


def test_a_node_killed_in_mid_batch_fails_its_user_and_rejoins_clean(cell):
    asking = cell.start().later(cell.ask, ENDLESS)
    cell.nodes[cell.working_node()].restart()
    assert isinstance(asking.exception(SOON_S), httpx.TransportError)
    cell.wait_for_state("node-1", "idle")
    assert cell.ask().is_success
    cell.settle(good=1, failed=1)


@pytest.mark.parametrize("fault", [signal.SIGKILL, signal.SIGSTOP])
def test_a_proxied_request_with_no_token_sent_moves_to_another_node(cell, fault):
    completing = cell.start(nodes=2).later(cell.complete, MEDIUM)
    cell.nodes[lost := cell.working_node()].signal(fault)
    answer = completing.result()
    assert answer.headers["x-tpmppo-node"] == other(lost)
    assert answer.json()["usage"]["completion_tokens"] == MEDIUM
    cell.settle(good=1)


@pytest.mark.parametrize("fault", [signal.SIGKILL, signal.SIGSTOP])
def test_a_stream_whose_node_is_lost_ends_with_an_error_event(cell, fault):
    with cell.start().stream(ENDLESS) as answer:
        lines = answer.iter_lines()
        next(lines)
        cell.nodes["node-1"].signal(fault)
        last = [line for line in lines if line][-1]
    assert json.loads(last.removeprefix("data: "))["error"]["code"] == "node_lost"
    cell.settle(failed=1)


def test_a_hung_node_delays_neither_the_others_nor_the_probes(cell):
    cell.start(nodes=2).nodes["node-1"].signal(signal.SIGSTOP)
    stuck = cell.later(cell.schedule, node="node-1")
    wait_until(lambda: cell.node_infos()["node-1"]["in_flight"])
    assert cell.ask(node="node-2").is_success
    assert cell.client.post(f"{cell.url}/tokenize", json={"prompt": "hi"}).is_success
    assert cell.controller.get("/readyz").is_success
    assert not stuck.done()
    assert stuck.result(SOON_S).json()["reason"] == "node_lost"
    cell.nodes["node-1"].signal(signal.SIGCONT)
    cell.wait_for_state("node-1", "idle")
    cell.settle(good=1, rejected=1)


def test_a_second_node_with_the_same_name_exits_with_a_clear_error(cell):
    first = cell.start().nodes["node-1"]
    second = cell.start_node("node-1")
    assert second.exit_status() != 0
    assert "Error: Another running node" in second.log
    assert "--name" in second.log
    assert cell.node_infos()["node-1"]["url"] == first.url
    assert cell.ask().is_success
    cell.settle(good=1)


def test_a_node_drains_on_sigterm(cell):
    asking = cell.start().later(cell.ask, MEDIUM)
    node = cell.nodes[cell.working_node()]
    node.signal(signal.SIGTERM)
    assert asking.result().json()["output_tokens"] == MEDIUM
    assert node.exit_status() == 0
    assert cell.schedule().json()["reason"] == "no_ready_node"
    cell.settle(good=1, rejected=1)
