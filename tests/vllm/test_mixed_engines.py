"""`tpmppo serve` before real llama.cpp and real vLLM, each with its defaults, alone and together."""

import json
import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import openai
import pytest

from harness.cell import Cell, run_tpmppo, wait_until
from harness.llama_cpp import REAL_GGUF, SERVER, TINY_GGUF, llama_servers
from harness.vllm import HTTP, TINY_LLAMA, launch_of, serving

pytestmark = pytest.mark.vllm

GGUF = Path(TINY_GGUF).name
CHAT = {"messages": [{"role": "user", "content": "What is goodput?"}], "temperature": 0}
PROFILE = "version = 2\nprofile = { prefill_s_per_token = 1e-3, step_s = 0.01 }"


def client_of(url):
    return openai.OpenAI(base_url=f"{url}/v1", api_key="unused", max_retries=0)


def texts(url, model):
    """Greedy text: whole, streamed, and of a completion."""
    with client_of(url) as client:
        whole = client.chat.completions.create(model=model, max_tokens=12, **CHAT).choices[0].message.content
        chunks = list(client.chat.completions.create(model=model, max_tokens=12, stream=True, **CHAT))
    body = {"model": model, "prompt": "Once", "max_tokens": 12, "temperature": 0, "stream": True}
    *events, done = HTTP.post(f"{url}/v1/completions", json=body, timeout=60).text.split("data: ")
    assert done.strip() == "[DONE]"
    completion = "".join(json.loads(event)["choices"][0]["text"] for event in events if event)
    return whole, "".join(chunk.choices[0].delta.content or "" for chunk in chunks), completion


def counted(cell, outcome):
    return cell.controller.metrics()("tpmppo_requests_total", outcome=outcome)


@pytest.fixture
def profile(tmp_path):
    (path := tmp_path / "profile.toml").write_text(PROFILE)
    return path


@pytest.mark.alone
def test_one_cell_serves_both_engines_own_text_and_outlives_each(tmp_path):
    with ExitStack() as stack:
        [llama] = stack.enter_context(llama_servers())
        [vllm] = stack.enter_context(serving(launch_of(TINY_LLAMA), 1))
        cell = stack.enter_context(Cell(tmp_path, scheduler="tp-mppo")).start_serve([llama.url, vllm.url])
        assert [node["engine"] for node in cell.node_infos().values()] == ["llama-cpp", "vllm"]
        servers = {"node-1": (llama, GGUF), "node-2": (vllm, TINY_LLAMA)}
        for server, model in servers.values():
            assert texts(cell.url, model) == texts(server.url, model)
        wait_until(lambda: counted(cell, "good") == 6)

        client = stack.enter_context(client_of(cell.url))
        for killed, (node, (server, model)) in enumerate(servers.items(), start=1):
            long = {"model": model, "max_tokens": 1500, "stream": True, "extra_body": {"ignore_eos": True}}
            next(stream := client.chat.completions.create(**long, **CHAT))
            server.process.kill()
            with pytest.raises(openai.APIError, match="engine"):
                list(stream)
            wait_until(lambda node=node: cell.states()[node] == "unready")
            assert (counted(cell, "failed"), cell.node_infos()[node]["kv_reserved_tokens"]) == (killed, 0)
            with pytest.raises(openai.InternalServerError, match="503"):
                client.chat.completions.create(model=model, max_tokens=1, **CHAT)
            if node == "node-1":
                assert client.chat.completions.create(model="any", max_tokens=1, **CHAT).model == TINY_LLAMA


@pytest.mark.parametrize(
    ("flags", "capacity", "context"),
    [
        ((), 2048, 2048),
        (("-c", "4096", "-np", "4"), 4096, 1024),
        (("-c", "1536", "-np", "3"), 1536, 512),
        (("-c", "1024", "-np", "3", "--kv-unified"), 1024, 1024),
    ],
)
def test_llama_cpps_slots_are_read_and_never_overfilled(tmp_path, profile, flags, capacity, context):
    with llama_servers(*flags) as [llama], Cell(tmp_path, scheduler="tp-mppo") as cell:
        cell.start_serve([llama.url], "--profile", profile, "--default-slo-s", 120)
        assert cell.node_infos()["node-1"]["kv_capacity_tokens"] == capacity

        def ask(words, number=0):
            body = {"messages": [{"role": "user", "content": f"{number}" + " the" * words}], "max_tokens": 32}
            return cell.client.post(f"{cell.url}/v1/chat/completions", json=body, timeout=120)

        with ThreadPoolExecutor(8) as pool:
            answers = list(pool.map(lambda number: ask(context // 3, number), range(8)))
        assert [answer.status_code for answer in answers] == [200] * 8
        assert ask(context).json()["error"]["code"] == "context_length_exceeded"


def test_llama_cpps_counts_prompt_cache_and_other_routes(tmp_path, profile):
    with llama_servers("--api-key", "key") as [llama], Cell(tmp_path, scheduler="tp-mppo") as cell:
        cell.start_serve([llama.url], "--profile", profile, "--engine-api-key", "key")

        def post(path, **body):
            return cell.client.post(cell.url + path, json=body).raise_for_status()

        messages = [{"role": "user", "content": "Count on. " * 100}]
        usage = [
            post("/v1/chat/completions", messages=messages, max_tokens=1).json()["usage"] for _ in range(2)
        ]
        assert post("/tokenize", messages=messages).json()["input_tokens"] == usage[0]["prompt_tokens"]
        cached = wait_until(lambda: cell.controller.metrics()("tpmppo_cached_prompt_tokens_total"))
        assert cached == pytest.approx(usage[1]["prompt_tokens_details"]["cached_tokens"], rel=0.3)
        for stream in False, True:
            post("/v1/messages", messages=messages, max_tokens=2, stream=stream)
            post("/v1/responses", input="Hi", max_output_tokens=2, stream=stream)
        assert len(post("/v1/completions", prompt=["a", "b"], max_tokens=2).json()["choices"]) == 2
        wait_until(lambda: counted(cell, "good") == 7)

        llama.process.send_signal(signal.SIGSTOP)
        wait_until(lambda: "hung" in cell.node_infos()["node-1"]["detail"])
        llama.process.send_signal(signal.SIGCONT)
        wait_until(lambda: cell.states()["node-1"] == "idle")


def test_llama_cpps_router_has_a_node_for_each_model_and_loads_one_only_for_a_request(tmp_path):
    (folder := tmp_path / "models").mkdir()
    for name, path in ("smol", REAL_GGUF), ("tiny", TINY_GGUF):
        (folder / f"{name}.gguf").symlink_to(path)
    with llama_servers("--models-dir", str(folder), model=None) as [router], Cell(tmp_path) as cell:
        cell.start_serve([router.url])

        def models():
            found = cell.node_infos()["node-1"]["models"]
            return {
                each["name"]: (each["context_tokens"], each["max_requests"])
                for each in found
                if each["loaded"]
            }

        def ask(model):
            return cell.client.post(
                f"{cell.url}/v1/chat/completions", json=CHAT | {"model": model, "max_tokens": 2}
            )

        assert ask("other").status_code == 404
        assert {card["status"]["value"] for card in HTTP.get(f"{router.url}/v1/models").json()["data"]} == {
            "unloaded"
        }
        assert [ask(name).json()["model"] for name in ("tiny", "smol")] == ["tiny", "smol"]
        wait_until(lambda: models() == {"smol": (8192, 4), "tiny": (2048, 4)})


@pytest.mark.alone
def test_both_servers_work_as_plain_openai_engines(tmp_path, llama_url):
    stated = "--engine", "openai", "--context-tokens", 512, "--max-requests", 4
    with llama_servers() as [llama], Cell(tmp_path, scheduler="tp-mppo") as cell:
        cell.start_serve([llama.url, llama_url], *stated)
        nodes = cell.node_infos().values()
        assert [(node["engine"], node["kv_capacity_tokens"]) for node in nodes] == [("openai", 2048)] * 2
        assert all(
            1e-4 < node["latency"]["step_s"] + node["latency"]["generated_s_per_token"] < 1 for node in nodes
        )
        for url, model in (llama.url, GGUF), (llama_url, TINY_LLAMA):
            assert texts(cell.url, model) == texts(url, model)


@pytest.mark.alone
def test_up_starts_llama_cpp_for_each_node(tmp_path):
    (scenario := tmp_path / "patient.toml").write_text(
        'version = 1\nextends = "cpu-tiny"\nrequests.slo_s = [60, 60, 60]'
    )
    settings = {"TPMPPO_LLAMA_SERVER": SERVER, "TPMPPO_LLAMA_ARGS": "-np 8 -c 4096 -t 1"}
    flags = "--scenario", scenario, "--nodes", 1, "--users", 4, "--duration", 5, "--port", 0
    done = run_tpmppo(
        "up",
        "--engine",
        "llama-cpp",
        "--model",
        TINY_GGUF,
        *flags,
        "--json",
        environment=settings,
        timeout_s=300,
    )
    assert done.returncode == 0, done.stderr
    totals = json.loads(done.stdout)
    assert (totals["throughput"] > 0, totals["failed"]) == (True, 0)
