import re
from pathlib import Path

import pytest
from playwright.sync_api import expect

from harness.cell import Cell
from harness.engines import real_engine
from harness.llama_cpp import REAL_GGUF

pytestmark = [
    pytest.mark.browser,
    pytest.mark.skipif(
        not Path(REAL_GGUF).exists(), reason="Run `make engines` for llama.cpp and the real model"
    ),
]


def test_the_form_gets_a_real_reply(page, tmp_path):
    with real_engine("llama-cpp", tmp_path) as url, Cell(tmp_path, scheduler="tp-mppo") as cell:
        page.goto(cell.start_serve([url], measured=False).url)
        page.get_by_label("Prompt").fill("What is the capital of France?")
        page.get_by_label("Deadline").fill("300")
        page.get_by_role("button", name="Send").press("Enter")
        expect(page.locator("#verdict")).to_contain_text("Good node-1 answered in")
        expect(page.locator("#output")).to_have_text(re.compile(r"\w+ \w+"))
        expect(page.locator("#ratio-note")).to_contain_text("of 1 request in")
        expect(page.locator(".node")).to_contain_text("llama-cpp")
        expect(page.locator("#emulated")).to_be_hidden()
        assert page.errors == []
