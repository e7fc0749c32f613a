import json
import shutil
from contextlib import contextmanager
from pathlib import Path

import pytest

from harness.cell import Cell
from harness.vllm import GPT2, ROOT, START_S, TINY_LLAMA, running


@pytest.fixture(scope="session")
def llama_url():
    """The small Llama, with a cache of 24 blocks of 128 tokens: small enough to fill."""
    with running(TINY_LLAMA, "--num-gpu-blocks-override", "24") as (url,):
        yield url


@pytest.fixture(scope="session")
def gpt2_url():
    with running(GPT2) as (url,):
        yield url


@pytest.fixture(scope="session")
def full_url():
    """The small Llama under two names, with tool calls, stored responses and loadable adapters."""
    flags = "--served-model-name tiny alias --enable-auto-tool-choice --tool-call-parser hermes"
    # With LoRA on its output layer too, the CPU build dies of a request for prompt logprobs.
    flags += " --enable-lora --lora-target-modules o_proj"
    switches = {"VLLM_ALLOW_RUNTIME_LORA_UPDATING": "1", "VLLM_ENABLE_RESPONSES_API_STORE": "1"}
    # A named tool's arguments are then compact JSON. Random weights would pad it with blanks for ever.
    flags += ' --structured-outputs-config {"backend":"xgrammar","disable_any_whitespace":true}'
    switches["VLLM_ENFORCE_STRICT_TOOL_CALLING"] = "0"
    with running(TINY_LLAMA, *flags.split(), environment=switches) as (url,):
        yield url


@pytest.fixture(scope="module")
def llama_cell(llama_url, tmp_path_factory):
    with cell_on(llama_url, tmp_path_factory.mktemp("cell")) as cell:
        yield cell


@pytest.fixture(scope="session")
def full_cell(full_url, tmp_path_factory):
    with cell_on(full_url, tmp_path_factory.mktemp("cell")) as cell:
        yield cell


@pytest.fixture
def mistral(tmp_path):
    """The URLs of vLLM and of a cell on it, for the small Llama's shape with Mistral's own tokenizer."""
    (model := tmp_path / "model").mkdir()
    [tokenizer] = ROOT.glob(".venv-vllm/lib/*/site-packages/mistral_common/data/tekken_240911.json")
    shutil.copy(tokenizer, model / "tekken.json")
    config = json.loads(Path(TINY_LLAMA, "config.json").read_text())
    (model / "config.json").write_text(json.dumps(config | {"vocab_size": 2**17}))
    flags = "--tokenizer-mode mistral --load-format dummy --served-model-name tiny"
    with running(str(model), *flags.split()) as (url,), cell_on(url, tmp_path) as cell:
        yield url, cell.url


@contextmanager
def cell_on(url, folder):
    """A continuous cell of one node on that server. Its API key is `a-key`."""
    (profile := folder / "profile.toml").write_text(
        "version = 1\nprofile = { prefill_s_per_token = 1e-3, step_s = 0.01 }"
    )
    with Cell(folder, ROOT / "harness/cpu-continuous.toml", "tp-mppo", api_key="a-key") as cell:
        cell.start_controller("--default-slo-s", 300)
        cell.start_node(
            "node-1", "--engine", "vllm", "--engine-url", url, "--profile", profile, "--grace-s", 10
        )
        yield cell.wait_ready(START_S)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """The tests of a shared server go to one worker, so that it starts once."""
    for item in items:
        for server in {"llama_url", "gpt2_url", "full_url"}.intersection(item.fixturenames):
            item.add_marker(pytest.mark.xdist_group(server))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """A run that never reached real vLLM must not look like a pass."""
    report = yield
    if report.skipped:
        report.outcome, report.longrepr = "failed", f"A test on real vLLM was skipped: {report.longrepr}"
    return report
