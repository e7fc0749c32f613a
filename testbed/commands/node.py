"""`tpmppo node`."""

import math
import re
from pathlib import Path
from typing import Annotated, Literal
from urllib.parse import quote

from testbed.commands.engine_options import EngineOptions
from testbed.commands.groups import with_groups
from testbed.commands.options import (
    ABOUT_DRAIN,
    CONTROLLER_URL,
    AllocatorOption,
    HostOption,
    PortOption,
    ScenarioOption,
    SecretOptions,
    WebOptions,
    http_url,
    positive,
    setting,
)
from tpmppo.errors import InputError


@with_groups
def node(
    *,
    name: Annotated[str, setting("NAME", "Unique in the cell.")] = "node-1",
    controller_url: Annotated[
        str, setting("CONTROLLER_URL", "The controller to join.", callback=http_url)
    ] = CONTROLLER_URL,
    scenario: ScenarioOption = "paper",
    allocator: AllocatorOption = "solvers",
    host: HostOption = "127.0.0.1",
    port: PortOption = 0,
    url: Annotated[str | None, setting("URL", "How the cell reaches this node.", callback=http_url)] = None,
    public_url: Annotated[
        str | None, setting("PUBLIC_URL", "Its published address, if another.", callback=http_url)
    ] = None,
    web: WebOptions,
    secret_options: SecretOptions,
    grace_s: Annotated[
        float, setting("GRACE_S", "How long a batch waits for a late prompt.", callback=positive)
    ] = 0.25,
    drain_timeout_s: Annotated[
        float | None, setting("DRAIN_TIMEOUT_S", ABOUT_DRAIN, callback=positive, show_default="no limit")
    ] = None,
    profile: Annotated[Path | None, setting("PROFILE", "A latency profile from `tpmppo calibrate`.")] = None,
    engine: Annotated[
        Literal["emulated", "vllm", "llama-cpp", "ollama", "openai"],
        setting("ENGINE", "What runs the prompts."),
    ] = "emulated",
    engine_url: Annotated[
        str | None, setting("ENGINE_URL", "A running server to attach to.", callback=http_url)
    ] = None,
    model: Annotated[
        str | None,
        setting("MODEL", "A hub name or a folder; for llama.cpp, a GGUF file; for Ollama, its name."),
    ] = None,
    vllm_python: Annotated[str | None, setting("VLLM_PYTHON", "The Python to start vLLM with.")] = None,
    vllm_args: Annotated[str, setting("VLLM_ARGS", "More flags to start vLLM with.")] = "",
    servers: Annotated[int, setting("SERVERS", "How many nodes start vLLM on this host's GPUs.", min=1)] = 1,
    llama_server: Annotated[
        str, setting("LLAMA_SERVER", "The program to start llama.cpp with.")
    ] = "llama-server",
    llama_args: Annotated[str, setting("LLAMA_ARGS", "More flags to start llama.cpp with.")] = "",
    ollama: Annotated[str, setting("OLLAMA", "The program to start Ollama with.")] = "ollama",
    remote: EngineOptions,
) -> None:
    """Run an edge node, which joins a controller and serves the requests that it sends."""
    import time
    from functools import partial

    import uvloop

    from edge_node.app import own_url, run_node
    from edge_node.engines.emulated.engine import EmulatedEngine
    from edge_node.engines.remote.engine import RemoteEngine
    from edge_node.engines.remote.launches import DEFAULT_MODEL, llama_cpp_launch, ollama_launch, vllm_launch
    from edge_node.engines.remote.supervised import SupervisedEngine
    from edge_node.latency.calibration.profile_file import read_profile
    from edge_node.node import EdgeNode
    from edge_node.serving.worker import Worker
    from tpmppo.files.scenario import load_scenario
    from tpmppo.protocol.base import MAX_NAME_CHARACTERS
    from tpmppo.service.server import listen

    if not 1 <= len(name) <= MAX_NAME_CHARACTERS:
        raise InputError(f"--name must have 1 to {MAX_NAME_CHARACTERS} characters.")
    if engine == "emulated" and (model or engine_url):
        raise InputError(
            "--model and --engine-url are for a real engine. Add --engine vllm, llama-cpp, ollama or openai."
        )
    if engine == "openai" and not (engine_url and (remote.kv_tokens or remote.max_requests)):
        raise InputError("--engine openai needs --engine-url, and --max-requests or --kv-tokens.")
    if not controller_url:
        raise InputError(f"--controller-url is empty. Give an address such as {CONTROLLER_URL}.")
    secret = secret_options.read()
    index = max(int(number[0]) - 1, 0) if (number := re.search(r"[0-9]{1,6}$", name)) else 0
    hardware = load_scenario(scenario).hardware(index)
    measured = read_profile(profile) if profile else None

    worker, token_bytes = Worker(name, grace_s, time.monotonic), hardware.memory.bytes_per_token
    if allocator != "solvers":  # Otherwise a node starts without importing the policies.
        from policy.registry import load_allocator

        worker.downlink.allocator = load_allocator(allocator)
    engine_api_key, stated = remote.engine_api_key, remote.capacity()
    node_on = partial(EdgeNode, worker=worker, silence_timeout_s=remote.silence_timeout_s)
    if engine != "emulated" and engine_url:
        attached = RemoteEngine(engine_url, engine_api_key, model, token_bytes, kind=engine, stated=stated)
        this = node_on(attached, latency=measured)
    elif engine != "emulated":
        if engine == "vllm":
            model = model or DEFAULT_MODEL
            launch = vllm_launch(model, vllm_python, vllm_args, engine_api_key, index, servers)
        elif engine == "ollama":
            launch = ollama_launch(model, ollama)
        else:
            launch = llama_cpp_launch(model, llama_server, llama_args, engine_api_key)
        log_path = remote.state_folder() / "logs" / f"{engine}-{quote(name, safe='')[:200]}.log"
        own = SupervisedEngine(launch, engine_api_key, token_bytes, log_path, stated)
        if model and engine == "vllm":
            own.model = model  # Known from the start, so that no other model answers in its name.
        this = node_on(own, latency=measured)
    else:
        latency, gpu = measured or hardware.latency, hardware.gpu
        emulated = EmulatedEngine(
            hardware.model.name,
            latency,
            hardware.memory,
            prefix_caching=gpu.prefix_caching,
            max_requests=gpu.max_requests,
        )
        this = node_on(emulated, latency=latency)
    with listen(host, port) as listener:
        url = url or own_url(listener)
        urls = controller_url, url, public_url or url
        uvloop.run(run_node(this, listener, secret, *urls, web.settings(), drain_timeout_s or math.inf))
