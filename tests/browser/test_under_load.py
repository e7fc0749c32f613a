import re

import pytest
from playwright.sync_api import expect

from harness.cell import Cell, clean_environment
from testbed.child import Child

pytestmark = pytest.mark.browser

MARKUP = "<u>node</u>-with-a-name-that-is-much-too-long-for-one-line-on-a-phone"
# The elements that stick out of their card, or of the window.
OVERFLOWING = """() => [document.documentElement, ...document.querySelectorAll(".card")]
    .filter((box) => box.scrollWidth > box.clientWidth).map((box) => box.textContent.trim().slice(0, 30))"""


@pytest.fixture(scope="module", params=["paper", "trace-a100"])
def cell(request, tmp_path_factory):
    with Cell(tmp_path_factory.mktemp("cell"), request.param) as cell:
        cell.start_controller()
        cell.start_node("node-1")
        cell.start_node(MARKUP)
        cell.wait_ready()
        with (cell.folder / "load.log").open("wb") as log:
            load = Child(["load", "--url", cell.url, "--scenario", cell.scenario], clean_environment(), log)
        try:
            yield cell
        finally:
            load.kill()


@pytest.mark.parametrize("width", [340, 1280])
def test_the_page_shows_the_cell(page, cell, width):
    page.set_viewport_size({"width": width, "height": 800})
    page.goto(cell.url)

    expect(page.locator("#goodput")).to_have_text(re.compile(r"[1-9]"))
    expect(page.locator("#ready")).to_have_text("2 of 2")
    expect(page.locator("#hits")).to_have_text("0.0%")
    expect(page.locator("#setup")).to_contain_text(f"deadline on “{cell.scenario}”")
    expect(page.get_by_text("Engines are emulated")).to_be_visible()
    expect(page.locator("#outcome-bars .good").last).to_be_visible()
    for phase in ("prefill", "decode", "running"):
        expect(page.locator(f".batch .{phase}").last).to_be_attached()
    expect(page.get_by_text(re.compile(r"KV [1-9]")).first).to_be_visible()
    expect(page.get_by_text(MARKUP, exact=True)).to_be_visible()

    assert page.locator("u").count() == 0
    assert page.evaluate(OVERFLOWING) == []
    assert all(url.startswith(cell.url) for url in page.asked)
    assert page.errors == []
