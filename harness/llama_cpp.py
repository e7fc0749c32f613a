"""Real llama.cpp, for tests and benchmarks. `make test-vllm` and `make bench-llama` install what it needs."""

import shlex

from edge_node.engines.remote.launches import llama_cpp_launch
from harness.vllm import REAL_MODEL, ROOT, serving

SERVER = str(ROOT / ".venv-llama/llama-server")
TINY_GGUF = str(ROOT / ".venv-llama/tiny-llama.gguf")
REAL_GGUF = str(ROOT / f".venv-llama/models/{REAL_MODEL}.gguf")
ONE_THREAD = {"OMP_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}


def llama_servers(*arguments, count=1, model=TINY_GGUF):
    """A context with the processes of `count` servers, each on one thread and otherwise with its defaults."""
    launch = llama_cpp_launch(model or TINY_GGUF, SERVER, shlex.join(["--threads", "1", *arguments]))
    if not model:  # Router mode.
        launch = launch._replace(command=launch.command[:-2])
    return serving(launch._replace(environment=launch.environment | ONE_THREAD), count)
