import json

import pytest
from playwright.sync_api import expect

from harness.cell import Cell, wait_until

pytestmark = pytest.mark.browser

API_KEY = "a-key-for-users"


def execute(page):
    with page.expect_response("**/schedule") as answer:
        page.get_by_role("button", name="Execute").click()
    return answer.value


def test_the_page_needs_no_internet_and_takes_a_key(page, tmp_path):
    with Cell(tmp_path, api_key=API_KEY) as cell:
        page.goto(f"{cell.start().url}/docs")
        page.get_by_text("/schedule", exact=True).click()
        assert page.errors == []
        assert execute(page).status == 401

        page.get_by_role("button", name="Authorize").first.click()
        page.get_by_label("auth-bearer-value").fill(API_KEY)
        page.get_by_label("Apply credentials").click()
        page.get_by_role("button", name="Close").click()
        assert execute(page).json()["status"] == "assigned"
        assert all(url.startswith(cell.url) for url in page.asked)

        page.goto(f"{cell.nodes['node-1'].url}/docs")
        expect(page.get_by_text("/generate", exact=True)).to_be_visible()


def test_the_first_example_nearly_always_works_under_the_load_of_make_up(page, tmp_path):
    with Cell(tmp_path, "paper", "tp-mppo") as cell:
        up = cell.start_up()
        wait_until(lambda: "Live page" in up.log)
        page.goto(f"{cell.url}/docs")
        page.get_by_text("/schedule", exact=True).click()
        assert "channels" not in json.loads(page.locator("textarea").input_value())
        assert [execute(page).json()["status"] for _ in range(10)].count("assigned") >= 8
