import re
import signal

import pytest
from playwright.sync_api import expect

from harness.cell import Cell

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
    send(page, deadline_s=0.01).to_have_text(re.compile("^Rejected.*cannot be served within"))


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
        cell.start_node("node-1")
        expect(page.locator("#ready")).to_have_text("1 of 1")
        assert page.errors == []

        send(page).to_contain_text("The API key is missing or wrong")
        page.get_by_label("API key").fill(API_KEY)
        send(page).to_contain_text("node-1 answered in")

        cell.nodes["node-1"].kill()
        expect(page.locator(".node .pill")).to_have_text("down")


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
    expect(page.locator("#failures li")).to_have_text(["Late: TTFT, TPOT2", "Late: deadline1"])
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
