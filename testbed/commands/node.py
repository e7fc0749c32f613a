"""`tpmppo node`."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from testbed.commands.options import (
    CONTROLLER_URL,
    AllowOriginOption,
    HostOption,
    PortOption,
    RootPathOption,
    ScenarioOption,
    SecretFileOption,
    SecretOption,
    header_key,
    http_url,
    positive,
    read_secret,
)
from tpmppo.errors import InputError


def _setting(name: str, about: str, check: Callable[..., object] | None = None) -> Any:
    return typer.Option(envvar=f"TPMPPO_{name}", help=about, callback=check)


def node(
    name: Annotated[str, _setting("NAME", "Unique in the cell.")] = "node-1",
    controller_url: Annotated[
        str, _setting("CONTROLLER_URL", "The controller to join.", http_url)
    ] = CONTROLLER_URL,
    scenario: ScenarioOption = "paper",
    host: HostOption = "127.0.0.1",
    port: PortOption = 0,
    url: Annotated[str | None, _setting("URL", "How the cell reaches this node.", http_url)] = None,
    public_url: Annotated[
        str | None, _setting("PUBLIC_URL", "Its published address, if another.", http_url)
    ] = None,
    secret: SecretOption = None,
    secret_file: SecretFileOption = None,
    grace_s: Annotated[
        float, _setting("GRACE_S", "How long a batch waits for a late prompt.", positive)
    ] = 0.25,
    profile: Annotated[Path | None, _setting("PROFILE", "A latency profile from `tpmppo calibrate`.")] = None,
    engine: Annotated[Literal["emulated", "vllm"], _setting("ENGINE", "What runs the prompts.")] = "emulated",
    engine_url: Annotated[
        str | None, _setting("ENGINE_URL", "A running vLLM server to attach to.", http_url)
    ] = None,
    engine_api_key: Annotated[
        str | None, _setting("ENGINE_API_KEY", "The vLLM server's API key.", header_key)
    ] = None,
    model: Annotated[str | None, _setting("MODEL", "The model for vLLM: a hub name or a folder.")] = None,
    vllm_python: Annotated[str | None, _setting("VLLM_PYTHON", "The Python to start vLLM with.")] = None,
    vllm_args: Annotated[str, _setting("VLLM_ARGS", "More flags to start vLLM with.")] = "",
    allow_origin: AllowOriginOption = None,
    root_path: RootPathOption = "",
) -> None:
    """Run an edge node, which joins a controller and serves the requests that it sends."""
    import time

    import uvloop

    from edge_node.app import own_url, run_node
    from edge_node.engines.emulated.engine import EmulatedEngine
    from edge_node.engines.vllm.engine import VllmEngine
    from edge_node.engines.vllm.server import supervised_vllm
    from edge_node.latency.calibration.profile_file import read_profile
    from edge_node.node import EdgeNode
    from edge_node.serving.worker import Worker
    from tpmppo.files.scenario import load_scenario
    from tpmppo.protocol.base import MAX_NAME_CHARACTERS
    from tpmppo.service.app import WebSettings
    from tpmppo.service.server import listen

    if not 1 <= len(name) <= MAX_NAME_CHARACTERS:
        raise InputError(f"--name must have 1 to {MAX_NAME_CHARACTERS} characters.")
    if engine != "vllm" and (model or engine_url):
        raise InputError("--model and --engine-url are for a real engine. Add --engine vllm.")
    if not controller_url:
        raise InputError(f"--controller-url is empty. Give an address such as {CONTROLLER_URL}.")
    secret = read_secret(secret, secret_file)
    index = max(int(number[0]) - 1, 0) if (number := re.search(r"[0-9]{1,6}$", name)) else 0
    hardware = load_scenario(scenario).hardware(index)
    measured = read_profile(profile) if profile else None

    worker, token_bytes = Worker(name, grace_s, time.monotonic), hardware.memory.bytes_per_token
    if engine_url:
        this = EdgeNode(VllmEngine(engine_url, engine_api_key, model, token_bytes), worker, measured)
    elif engine == "vllm":
        own = supervised_vllm(model, vllm_python, vllm_args, engine_api_key, index, token_bytes)
        this = EdgeNode(own, worker, measured)
    else:
        latency = measured or hardware.latency
        caching = hardware.gpu.prefix_caching
        emulated = EmulatedEngine(hardware.model.name, latency, hardware.memory, prefix_caching=caching)
        this = EdgeNode(emulated, worker, latency)
    with listen(host, port) as listener:
        url, web = url or own_url(listener), WebSettings(root_path, allow_origin or ())
        uvloop.run(run_node(this, listener, secret, controller_url, url, public_url or url, web))
