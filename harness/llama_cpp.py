"""Real llama.cpp, for tests and benchmarks. `make test-vllm` and `make bench-llama` install what it needs."""

import shlex

from edge_node.engines.remote.launches import llama_cpp_launch
from harness.vllm import ROOT, serving

SERVER = str(ROOT / ".venv-llama/llama-server")
TINY_GGUF = str(ROOT / ".venv-llama/tiny-llama.gguf")


def llama_servers(*arguments, count=1):
    """A context with the processes of `count` servers, each on one thread and otherwise with its defaults."""
    return serving(llama_cpp_launch(TINY_GGUF, SERVER, shlex.join(["--threads", "1", *arguments])), count)
