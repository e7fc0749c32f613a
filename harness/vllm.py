"""Real vLLM on the CPU, for tests and benchmarks. `make test-vllm` installs what it needs.

with running(TINY_LLAMA, "--num-gpu-blocks-override", "24", count=2) as (first, second):
    ...
"""

import shlex
from contextlib import ExitStack, contextmanager
from pathlib import Path

import httpx

from edge_node.engines.remote.launches import vllm_launch
from edge_node.engines.remote.supervised import ServerProcess
from harness.cell import Metrics, wait_until

ROOT = Path(__file__).parents[1]
PYTHON = ROOT / ".venv-vllm/bin/python"
TINY_LLAMA = str(ROOT / ".venv-vllm/tiny-llama")
REAL_MODEL = "HuggingFaceTB/SmolLM2-135M-Instruct"
GPT2 = "openai-community/gpt2"
START_S = 600

CPU_SETTINGS = dict(
    line.split("=", 1) for line in shlex.split((ROOT / "make/vllm-cpu.env").read_text(), comments=True)
) | {"TPMPPO_VLLM_PYTHON": str(PYTHON)}

# One client for all calls, each on a new connection. `httpx.get` loads the system's certificates every time,
# so polling with it takes half a core from the server.
HTTP = httpx.Client(timeout=300, limits=httpx.Limits(max_keepalive_connections=0), trust_env=False)


def launch_of(model, *arguments, environment=None):
    assert Path(TINY_LLAMA).is_dir(), "vLLM is not set up. Run: make test-vllm"
    launch = vllm_launch(model, str(PYTHON), f"{CPU_SETTINGS['TPMPPO_VLLM_ARGS']} {shlex.join(arguments)}")
    return launch._replace(environment=launch.environment | CPU_SETTINGS | (environment or {}))


@contextmanager
def running(model, *arguments, count=1, environment=None):
    """The URLs of `count` servers, which start side by side."""
    with serving(launch_of(model, *arguments, environment=environment), count) as servers:
        yield [server.url for server in servers]


@contextmanager
def serving(launch, count, health="/health"):
    """The processes of `count` servers, once all are up."""
    with ExitStack() as stack:
        servers = []
        for _ in range(count):
            servers.append(ServerProcess(launch))
            stack.callback(servers[-1].stop)
        for server in servers:
            wait_until(lambda server=server: _is_up(server, health), START_S, f"{launch.title} to start")
        yield servers


def engine_metrics(url):
    """Empty, for a server that has none."""
    answer = HTTP.get(f"{url}/metrics", timeout=60)
    return Metrics(answer.text if answer.is_success else "")


def _is_up(server, health):
    assert server.process.poll() is None, f"The server exited:\n{server.last_output()}"
    return HTTP.get(f"{server.url}{health}", timeout=5).is_success
