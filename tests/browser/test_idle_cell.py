import asyncio
import re
import signal
import threading
from contextlib import contextmanager

import pytest
from playwright.sync_api import expect

from harness.cell import Cell
from tests.edge_node.fake_vllm import FakeVllm
from tpmppo import Outcome
from tpmppo.protocol.schedule import Reason

pytestmark = pytest.mark.browser

API_KEY = "a-key-for-users"


@pytest.fixture(scope="module")
def cell(tmp_path_factory):
    with Cell(tmp_path_factory.mktemp("cell")) as cell:
        yield cell.start()


def send(page, deadline_s=30):
    page.get_by_label("Deadline").fill(str(deadline_s))
    page.get_by_role("button", name="Send").click()
    return expect(page.locator("#verdict"))


def test_the_form_streams_an_answer(page, cell):
    page.goto(cell.url)
    send(page).to_contain_text("node-1 answered in")
    expect(page.locator("#output")).to_have_text(re.compile(r"\w"))
    expect(page.get_by_label("API key")).to_be_hidden()
    assert page.errors == []


def test_the_form_explains_a_rejection(page, cell):
    page.goto(cell.url)
    send(page, deadline_s=0.01).to_have_text(re.compile("^Rejected: a limit cannot be met.*Allow more time"))
    assert not re.search("later|x-slo", page.locator("#verdict").inner_text())
    expect(page.locator("#failures")).to_contain_text("Rejected: a limit cannot be met")


def test_a_missed_ttft_has_one_name_in_the_form_the_charts_and_the_metrics(page, tmp_path):
    with Cell(tmp_path, "trace-a100") as cell:
        page.goto(cell.start().url)
        page.get_by_label("First token").fill("0.001")
        send(page).to_contain_text("Rejected: a limit cannot be met")
        expect(page.locator("#failures")).to_contain_text("Rejected: a limit cannot be met1")
        expect(page.locator("#failures")).to_contain_text("its TTFT")

        page.get_by_label("First token").fill("0.5")
        cell.nodes["node-1"].signal(signal.SIGSTOP)
        send(page).to_contain_text("Running on node-1")
        page.wait_for_timeout(500)  # The limit itself.
        cell.nodes["node-1"].signal(signal.SIGCONT)
        expect(page.locator("#verdict")).to_contain_text("Late: TTFT")
        expect(page.locator("#failures")).to_contain_text("Late: TTFT1The time to the first token")
        assert cell.controller.metrics()("tpmppo_missed_limits_total", limit="ttft") == 1


def test_one_request_has_a_true_rate_and_focus_and_selection_stay(page, tmp_path):
    with Cell(tmp_path) as cell:
        page.goto(cell.start().url)
        page.get_by_text("node-1", exact=True).select_text()
        page.get_by_role("button", name="Send").press("Enter")
        expect(page.locator("#verdict")).to_contain_text("Good node-1 answered in")
        expect(page.locator("#ratio-note")).to_contain_text("of 1 request in")
        expect(page.get_by_role("button", name="Send")).to_be_focused()
        assert page.evaluate("getSelection().toString()") == "node-1"

        state = cell.controller.get("/live/state").json()
        state["recent"]["span_s"] = 30
        page.route("**/live/state", lambda route: route.fulfill(json=state))
        expect(page.locator("#goodput")).to_have_text("0.033")


def test_every_reason_is_explained_and_every_mark_is_in_the_legend(page, cell):
    state = cell.controller.get("/live/state").json()
    state["recent"] |= {
        "outcomes": dict.fromkeys(Outcome, 1),
        "reasons": dict.fromkeys(Reason, 1),
        "late": [],
    }
    phases = dict.fromkeys(
        ("uplink", "batching", "prefill", "decode", "downlink", "running", "unanswered"), 1
    )
    batch = {"age_s": 9, "size": 2, "outcomes": {}, "missed": True, "phases_s": phases}
    state["nodes"][0]["batches"] = [batch]
    page.route("**/live/state", lambda route: route.fulfill(json=state))
    page.goto(cell.url)
    expect(page.locator("#failures small")).to_have_text([re.compile(r"\w+\.$")] * (len(Reason) + 3))
    for mark in (*phases, "missed", "size"):
        expect(page.locator(f"#phase-legend .{mark}")).to_be_visible()
    expect(page.get_by_text("how full a node's KV cache is")).to_be_visible()


def test_the_page_says_when_it_has_lost_the_controller_and_recovers(page, cell):
    page.goto(cell.url)
    lost = expect(page.get_by_text("Lost the controller"))
    expect(page.locator("#connection")).to_have_text("Live")

    cell.controller.signal(signal.SIGSTOP)
    lost.to_be_visible()
    cell.controller.signal(signal.SIGCONT)
    lost.to_be_hidden()

    cell.controller.kill()
    lost.to_be_visible()
    send(page).to_contain_text("The controller did not answer")
    cell.controller.restart()
    lost.to_be_hidden()
    expect(page.locator("#ready")).to_have_text("1 of 1")


def test_a_guarded_cell_from_its_first_node_to_its_last(page, tmp_path):
    with Cell(tmp_path, api_key=API_KEY) as cell:
        page.goto(cell.start_controller().wait_for().url)
        expect(page.get_by_text("No node has joined yet")).to_be_visible()
        expect(page.locator("#emulated")).to_be_hidden()
        assert page.errors == []
        send(page).to_contain_text("The API key is missing or wrong")
        page.get_by_label("API key").fill(API_KEY)
        send(page).to_contain_text("Rejected: no ready node")
        expect(page.locator("#failures")).to_contain_text("Rejected: no ready node1")
        assert cell.controller.metrics()("tpmppo_rejections_total", reason="no_ready_node") == 1

        cell.start_node("node-1")
        expect(page.locator("#ready")).to_have_text("1 of 1")
        send(page).to_contain_text("node-1 answered in")

        cell.nodes["node-1"].kill()
        expect(page.locator(".node .pill")).to_have_text("down")
        expect(page.locator(".node .detail")).to_have_text(cell.node_infos()["node-1"]["detail"])
        page.get_by_label("API key").fill("wrong")
        expect(page.locator(".node .detail")).to_contain_text("type the operator's API key")


def test_the_page_shows_prefix_hits_preemptions_and_missed_limits(page, cell):
    state = cell.controller.get("/live/state").json()
    late = [{"limits": ["ttft", "tpot"], "count": 2}, {"limits": ["deadline"], "count": 1}]
    state["recent"] |= {"outcomes": {"late": 3}, "late": late, "prompt_tokens": 800, "cached_tokens": 300}
    state["recent"]["reasons"], state["nodes"][0]["preemptions"] = {}, 7
    page.route("**/live/state", lambda route: route.fulfill(json=state))
    page.goto(cell.url)
    expect(page.locator("#hits")).to_have_text("37.5%")
    expect(page.locator("#preemptions")).to_have_text("7")
    expect(page.locator(".node")).to_contain_text("7 preempted")
    expect(page.locator("#failures li")).to_contain_text(["Late: TTFT, TPOT2The time to", "Late: deadline1"])
    assert page.errors == []


def test_the_page_warns_of_overdue_requests_only_while_there_are_some(page, cell):
    state = cell.controller.get("/live/state").json() | {"overdue": {"requests": 12, "oldest_wait_s": 84.4}}
    page.route("**/live/state", lambda route: route.fulfill(json=state))
    page.goto(cell.url)
    expect(page.locator("#overdue")).to_have_text(re.compile(r"^12 requests are overdue.* 84\ss\.$"))
    page.unroute("**/live/state")
    expect(page.locator("#overdue")).to_be_hidden()


def test_the_page_shows_each_tenant_as_text_and_why_the_config_is_not_applied(page, tmp_path):
    (config := tmp_path / "config.toml").write_text('version = 1\n[[tenants]]\nname = "<b>R&D</b>"\n')
    with Cell(tmp_path) as cell:
        cell.start(controller_flags=["--config", config])
        cell.client.post(
            f"{cell.url}/v1/completions", json={"prompt": "Hi"}, headers={"x-tenant": "<b>R&D</b>"}
        )
        page.goto(cell.url)
        expect(page.locator("#tenants tbody tr").first.locator("*")).to_contain_text(
            ["<b>R&D</b>", "0", "1", "1"]
        )
        config.write_text("version = 1\n[[tenants]]\nnmae = 'a'\n")
        expect(page.locator("#config")).to_contain_text("line 3: tenants.nmae: unknown key")
        config.write_text("version = 1\n")
        expect(page.locator("#config")).to_be_hidden()
        assert page.errors == []


@contextmanager
def in_a_thread(engine):
    loop = asyncio.new_event_loop()
    (thread := threading.Thread(target=loop.run_forever)).start()
    try:
        yield asyncio.run_coroutine_threadsafe(engine.start(), loop).result()
    finally:
        asyncio.run_coroutine_threadsafe(engine.kill(), loop).result()
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()


def test_a_request_on_a_stalled_engine_names_its_node_passes_its_deadline_and_can_be_cancelled(
    page, tmp_path
):
    with in_a_thread(FakeVllm(tmp_path)) as engine, Cell(tmp_path) as cell:
        page.goto(cell.start_serve([engine.url], measured=False).url)
        engine.stepping.clear()
        send(page, deadline_s=2).to_have_text("Running on node-1. Its deadline has passed.")
        page.get_by_role("button", name="Cancel").click()
        expect(page.locator("#verdict")).to_contain_text("Cancelled")
        expect(page.get_by_role("button", name="Send")).to_be_focused()
        expect(page.locator("#failures")).to_contain_text("Cancelled1")
