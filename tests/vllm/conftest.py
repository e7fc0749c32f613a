import pytest

from harness.vllm import GPT2, TINY_LLAMA, running


@pytest.fixture(scope="session")
def llama_url():
    """The small Llama, with a cache of 24 blocks of 128 tokens: small enough to fill."""
    with running(TINY_LLAMA, "--num-gpu-blocks-override", "24") as (url,):
        yield url


@pytest.fixture(scope="session")
def gpt2_url():
    with running(GPT2) as (url,):
        yield url


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """A run that never reached real vLLM must not look like a pass."""
    report = yield
    if report.skipped:
        report.outcome, report.longrepr = "failed", f"A test on real vLLM was skipped: {report.longrepr}"
    return report
