"""`tpmppo serve` with no flags, before real Ollama with its defaults and several models."""

from pathlib import Path

import pytest

from harness.cell import Cell, wait_until
from harness.llama_cpp import REAL_GGUF
from harness.ollama import install, install_embedding, loaded, ollama_server
from harness.vllm import HTTP

pytestmark = [pytest.mark.vllm, pytest.mark.xdist_group("ollama")]

STORY = [{"role": "user", "content": "Write a long story about a dragon."}]


@pytest.fixture(scope="module")
def url(tmp_path_factory):
    # Models with the same file would share one runner.
    (other := tmp_path_factory.mktemp("model") / "other.gguf").write_bytes(
        Path(REAL_GGUF).read_bytes().replace(b"helpful AI assistant", b"careful AI assistant")
    )
    with ollama_server(tmp_path_factory.mktemp("ollama")) as server:
        install(server.url, "smol")
        install(server.url, "coder", other, num_ctx=512)
        install_embedding(server.url, "mini")
        yield server.url


@pytest.fixture(scope="module")
def cell(url, tmp_path_factory):
    with Cell(tmp_path_factory.mktemp("cell"), scheduler="tp-mppo") as cell:
        yield cell.start_serve([url])


def chat(cell, model, messages=STORY, headers=None, **fields):
    body = {"model": model, "messages": messages, "temperature": 0, "max_tokens": 4} | fields
    return cell.client.post(f"{cell.url}/v1/chat/completions", json=body, headers=headers, timeout=120)


def models(cell):
    return {model["name"]: model for model in cell.node_infos()["node-1"]["models"]}


def unload(cell, url, name):
    HTTP.post(f"{url}/api/generate", json={"model": name, "keep_alive": 0}).raise_for_status()
    wait_until(lambda: not models(cell)[name]["loaded"])


def test_it_is_found_with_each_models_kind_and_context_and_none_is_loaded_for_that(cell, url):
    wait_until(lambda: len(models(cell)) == 3)
    [node] = cell.node_infos().values()
    assert (node["engine"], node["engine_url"], loaded(url)) == ("ollama", url, [])
    assert {name: (each["kind"], each["context_tokens"]) for name, each in models(cell).items()} == {
        "smol:latest": ("chat", 4096),
        "coder:latest": ("chat", 512),
        "mini:latest": ("embedding", None),
    }


def test_chats_work_though_the_newest_model_embeds(cell, url):
    assert chat(cell, "any").json()["choices"][0]["message"]["content"]
    assert loaded(url) == ["coder:latest"]


@pytest.mark.parametrize("name", ["smol", "smol:latest", "SMOL"])
def test_a_model_answers_to_its_short_name(cell, url, name):
    assert chat(cell, name).json()["model"] == name
    assert "smol:latest" in loaded(url)


def test_an_unknown_name_is_a_404_that_lists_the_models_until_it_is_installed(cell, url):
    answer = chat(cell, "gpt-4")
    assert (answer.status_code, "smol:latest" in answer.json()["error"]["message"]) == (404, True)
    HTTP.post(f"{url}/api/copy", json={"source": "smol", "destination": "new"}).raise_for_status()
    assert chat(cell, "new").json()["model"] == "new"
    wait_until(lambda: models(cell)["new:latest"]["loaded"] and models(cell)["smol:latest"]["loaded"])
    HTTP.request("DELETE", f"{url}/api/delete", json={"model": "new"}).raise_for_status()
    wait_until(lambda: "new:latest" not in models(cell))
    assert chat(cell, "new").status_code == 404


def test_one_model_answers_while_another_streams(cell):
    body = {"model": "smol", "messages": STORY, "temperature": 0, "stream": True}
    with cell.client.stream("POST", f"{cell.url}/v1/chat/completions", json=body) as streaming:
        next(lines := streaming.iter_lines())
        assert chat(cell, "coder", max_tokens=1).is_success
        assert (cell.node_infos()["node-1"]["in_flight"], next(lines)) == (1, "")


def test_a_history_beyond_the_context_loses_its_old_turns_as_it_does_direct(cell, url):
    old = [{"role": role, "content": "word " * 700} for role in ("user", "assistant")]
    body = {"model": "coder", "messages": old + STORY, "temperature": 0, "max_tokens": 4}
    direct = HTTP.post(f"{url}/v1/chat/completions", json=body).json()
    ours = chat(cell, **body).json()
    assert (ours["choices"], ours["usage"]) == (direct["choices"], direct["usage"])


def test_the_newer_name_for_a_cap_is_obeyed(cell):
    assert (
        chat(cell, "smol", max_tokens=None, max_completion_tokens=5).json()["usage"]["completion_tokens"] == 5
    )


def test_embeddings_are_ollamas_own(cell, url):
    body = {"model": "mini", "input": ["What is goodput?", "word " * 2000]}
    direct = HTTP.post(f"{url}/v1/embeddings", json=body).json()
    assert cell.client.post(f"{cell.url}/v1/embeddings", json=body).json() == direct


def test_a_request_that_is_rejected_for_a_load_has_the_model_loaded_for_the_next(cell, url):
    assert chat(cell, "smol").is_success
    wait_until(lambda: models(cell)["smol:latest"]["latency"], 300)
    unload(cell, url, "smol:latest")
    answer = chat(cell, "smol", headers={"x-slo-ttft-ms": "50"})
    assert (answer.status_code, answer.headers["x-tpmppo-reason"]) == (429, "deadline_cannot_be_met")
    wait_until(lambda: "smol:latest" in loaded(url))


@pytest.mark.parametrize("slots", [1, 3])
def test_its_slots_are_found(tmp_path, slots):
    with ollama_server(tmp_path, OLLAMA_NUM_PARALLEL=str(slots)) as server, Cell(tmp_path) as cell:
        install(server.url, "smol", num_ctx=512)
        (profile := tmp_path / "profile.toml").write_text(
            "version = 2\nprofile = { prefill_s_per_token = 0.005, step_s = 0.03 }"
        )
        assert chat(cell.start_serve([server.url], "--profile", profile), "smol").is_success
        wait_until(lambda: not cell.node_infos()["node-1"]["measuring"])
        assert models(cell)["smol:latest"]["max_requests"] == slots
