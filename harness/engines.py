"""The real chat model on each of the three engines, with the engine's defaults and one thread."""

from contextlib import contextmanager

from harness.llama_cpp import REAL_GGUF, llama_servers
from harness.ollama import WITH_TOOLS, install, ollama_server
from harness.vllm import HTTP, REAL_MODEL, running

KINDS = "vllm", "llama-cpp", "ollama"


@contextmanager
def real_engine(kind, folder, *, tools=False):
    """Its URL. With `tools`, it is set up for them, which vLLM and this model on Ollama need."""
    if kind == "vllm":
        with running(REAL_MODEL, *["--enable-auto-tool-choice", "--tool-call-parser=hermes"] * tools) as [
            url
        ]:
            yield url
    elif kind == "llama-cpp":
        with llama_servers(model=REAL_GGUF) as [server]:
            yield server.url
    else:
        with ollama_server(folder) as server:
            install(server.url, "smol", template=WITH_TOOLS if tools else None)
            yield server.url


def model_of(url):
    return HTTP.get(f"{url}/v1/models").json()["data"][0]["id"]
