"""An operator's day on real vLLM and Ollama, through OpenAI's client: no restart, no failed request."""

import json
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import openai
import pytest

from controller.config.file import key_hash
from harness.cell import Cell, wait_until
from harness.ollama import install, install_embedding, ollama_server
from harness.vllm import HTTP, REAL_MODEL, engine_metrics, launch_of, serving
from tpmppo.service.gate import bearer

pytestmark = [pytest.mark.vllm, pytest.mark.alone]

ASKED = [{"role": "user", "content": "What is the capital of France?"}]
PROFILE = "version = 2\nprofile = { prefill_s_per_token = 5e-3, step_s = 0.04, generated_s_per_token = 5e-3 }"


def config(engines, tenants=("support", "night", "leaver")):
    """`engines` has each name's URL and whether it drains. A tenant's key is its name."""
    text = f'version = 1\naliases.chat = ["smol", "{REAL_MODEL}"]\n'
    for name, (url, drain) in engines.items():
        text += f'[[engines]]\nname = "{name}"\nurl = "{url}"\ndrain = {json.dumps(drain)}\n'
    for name in tenants:
        text += f'[[tenants]]\nname = "{name}"\nkey_sha256 = "{key_hash(name.encode())}"\n'
        text += 'priority = 1\nttft_s = 60\nmodels = ["chat", "mini"]\n' * (name == "support")
    return text


def vllm_tokens(url):
    return [engine_metrics(url)(f"vllm:{name}_tokens_total") for name in ("prompt", "generation")]


def test_a_day(tmp_path):
    path, log, over = tmp_path / "config.toml", tmp_path / "requests.jsonl", threading.Event()
    (profile := tmp_path / "profile.toml").write_text(
        PROFILE
    )  # So that the engines count only users' tokens.
    answers = []  # Each is its tenant, its node and the engine's usage.
    with ExitStack() as stack:
        [vllm] = stack.enter_context(serving(launch_of(REAL_MODEL), 1))
        first, embedder = (
            stack.enter_context(ollama_server(tmp_path / name)) for name in ("attic", "cellar")
        )
        install(first.url, "smol")
        install_embedding(embedder.url, "mini")
        engines = {"attic": (first.url, False), "cellar": (embedder.url, False)}
        path.write_text(config(engines))
        cell = stack.enter_context(Cell(tmp_path, scheduler="tp-mppo", api_key="operator"))
        cell.start_serve([], "--config", path, "--request-log", log, "--profile", profile, ready=2)
        clients = {
            name: stack.enter_context(openai.OpenAI(base_url=f"{cell.url}/v1", api_key=name, max_retries=0))
            for name in ("support", "night", "leaver")
        }

        def chat(tenant, messages=ASKED, **fields):
            create = clients[tenant].chat.completions.with_raw_response.create
            raw = create(model="chat", messages=messages, max_tokens=12, **fields)
            last = list(raw.parse())[-1] if fields else raw.parse()
            assert last.model == "chat"
            answers.append((tenant, raw.headers["x-tpmppo-node"], last.usage))
            return last

        def user(tenant, **fields):
            while not over.is_set():
                chat(tenant, **fields)

        def goes_on(node):
            """Until both teams have had two more answers, and the batch has had them from this node."""
            before = len(answers)

            def has_answered():
                for each in users:
                    assert not each.done(), each.exception()
                counts = Counter(tenant for tenant, by, _ in answers[before:] if by == node)
                return (
                    counts["night"] >= 2 and sum(tenant == "support" for tenant, *_ in answers[before:]) >= 2
                )

            wait_until(has_answered, 100)

        chat("leaver")
        pool = stack.enter_context(ThreadPoolExecutor(4))
        stack.callback(over.set)
        users = [pool.submit(user, "night") for _ in range(3)]
        users += [pool.submit(user, "support", stream=True, stream_options={"include_usage": True})]
        goes_on("attic")

        # A RAG query, through the one base URL.
        facts = ["Bananas are yellow.", "Paris is the capital of France."]
        embedded = clients["support"].embeddings.create(model="mini", input=[ASKED[0]["content"], *facts])
        answers.append(("support", "cellar", embedded.usage))
        query, *vectors = (each.embedding for each in embedded.data)
        _, fact = max(zip((sum(map(float.__mul__, query, each)) for each in vectors), facts, strict=True))
        assert "Paris" in fact
        chat("support", [{"role": "system", "content": fact}, *ASKED])

        # An engine of another kind joins under the alias.
        path.write_text(config(engines := engines | {"rack": (vllm.url, False)}))
        goes_on("rack")

        # The first is drained, stopped and brought back.
        path.write_text(config(engines | {"attic": (first.url, True)}))
        wait_until(lambda: cell.states()["attic"] == "drained")
        first.stop()
        goes_on("rack")
        again = stack.enter_context(ollama_server(tmp_path / "attic"))
        # Requests would prefer the engine that has the model loaded.
        HTTP.post(f"{again.url}/api/generate", json={"model": "smol"}).raise_for_status()
        path.write_text(config(engines := engines | {"attic": (again.url, False)}))
        goes_on("attic")

        # A key is revoked, and a broken file is saved.
        path.write_text(config(engines, ("support", "night")))
        wait_until(
            lambda: cell.client.get(f"{cell.url}/v1/models", headers=bearer("leaver")).status_code == 401, 5
        )
        path.write_text(config(engines)[:-20])
        wait_until(lambda: cell.controller.metrics()("tpmppo_config_error"))
        goes_on("attic")
        over.set()
        for each in users:
            each.result()
        wait_until(lambda: log.read_text().count("\n") == len(answers))
        usage, metrics = cell.controller.get("/usage").json()["tenants"], cell.controller.metrics()
        counted = vllm_tokens(vllm.url)

    lines = [json.loads(line) for line in log.read_text().splitlines()]
    assert {line["outcome"] for line in lines} <= {"good", "late"}
    for kind, own in ("input", "prompt_tokens"), ("output", "completion_tokens"):
        for tenant in clients:
            assert (
                sum(getattr(used, own, 0) for name, _, used in answers if name == tenant)
                == sum(line[f"{kind}_tokens"] for line in lines if line["tenant"] == tenant)
                == sum(totals[f"{kind}_tokens"] for totals in usage[tenant].values())
                == metrics("tpmppo_tenant_tokens_total", tenant=tenant, kind=kind)
            )
    assert metrics("tpmppo_prompt_tokens_total") == sum(line["input_tokens"] for line in lines)
    on_vllm = [used for _, node, used in answers if node == "rack"]
    # Beside these, vLLM counts a token in and one out for each probe of its health.
    probes = counted[1] - sum(used.completion_tokens for used in on_vllm)
    assert (counted[0] - sum(used.prompt_tokens for used in on_vllm), 0 < probes < 20) == (probes, True)
