"""A batch that states no limit is all answered through `serve`, as it would be by the engine alone."""

from concurrent.futures import ThreadPoolExecutor

import openai
import pytest

from harness.cell import Cell, wait_until
from harness.emulated_vllm import emulated_vllms

pytestmark = pytest.mark.live

ONE_SLOT = 'version = 1\nextends = "trace-a100"\n[gpu]\nmax_requests = 1\n'
PROMPTS, OUTPUT_TOKENS = 60, 104  # 80 s of the engine's time


def test_sixty_prompts_at_once_are_all_answered_and_a_chat_beside_them_is_on_time(tmp_path):
    (scenario := tmp_path / "one-slot.toml").write_text(ONE_SLOT)
    with Cell(tmp_path, scheduler="tp-mppo") as cell, emulated_vllms(cell, 1, scenario) as urls:
        cell.start_serve(urls, "--max-requests", 1, "--state-dir", tmp_path)
        client = openai.OpenAI(base_url=f"{cell.url}/v1", api_key="none", max_retries=0)
        model = client.models.list().data[0].id

        def ask(text, tokens, **options):
            options |= {"messages": [{"role": "user", "content": text}], "max_tokens": tokens}
            return client.chat.completions.with_raw_response.create(model=model, **options)

        with client, ThreadPoolExecutor(PROMPTS) as pool:
            batch = [pool.submit(ask, f"Sum up page {n}.", OUTPUT_TOKENS) for n in range(PROMPTS)]
            for answered in (2, 12, 22, 32, 42):
                wait_until(lambda n=answered: sum(each.done() for each in batch) >= n, 120)
                chat = ask("Hello?", 8, extra_headers={"x-slo-ttft-ms": "5000"})
                assert float(chat.headers["x-tpmppo-wait-s"]) < 4.5
            outputs = [each.result().parse().usage.completion_tokens for each in batch]
    assert outputs == [OUTPUT_TOKENS] * PROMPTS
