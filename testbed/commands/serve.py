"""`tpmppo serve`: a continuous cell in front of running engines."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from testbed.commands.controller_options import ControllerOptions
from testbed.commands.engine_options import EngineOptions
from testbed.commands.groups import with_groups
from testbed.commands.options import http_url, setting
from tpmppo.errors import InputError
from tpmppo.model.scenario import MAX_NODES


def _engine_urls(values: list[str]) -> list[str]:
    urls = [(http_url(value or "?") or "").removesuffix("/v1") for value in values]
    if len(set(urls)) < len(urls):
        raise typer.BadParameter("an engine is named twice; give each once")
    if len(urls) > MAX_NODES:
        raise typer.BadParameter(f"a cell has at most {MAX_NODES} engines")
    return urls


@with_groups
def serve(
    *,
    urls: Annotated[
        list[str],
        typer.Argument(metavar="URL...", callback=_engine_urls, help="The address of each running engine."),
    ],
    options: ControllerOptions,
    profile: Annotated[
        Path | None, setting("PROFILE", "A latency profile for all, in place of measuring each.")
    ] = None,
    engine: Annotated[
        Literal["auto", "vllm", "llama-cpp", "openai"], typer.Option(help="What all of the engines are.")
    ] = "auto",
    model: Annotated[
        str | None, typer.Option(help="The model to measure, of an engine that lists several.")
    ] = None,
    remote: EngineOptions,
) -> None:
    """Serve the OpenAI API in front of running engines, all in one process."""
    from urllib.parse import urlsplit

    import uvloop

    from controller.state.description import CellDescription
    from edge_node.engines.base import Engine
    from edge_node.engines.remote.engine import RemoteEngine
    from edge_node.latency.calibration.profile_file import KeptProfiles, read_profile
    from testbed.one_process import run_in_one_process

    if engine == "openai" and not (remote.kv_tokens or remote.max_requests):
        raise InputError("--engine openai needs --max-requests or --kv-tokens.")
    host, port, folder = options.host, options.port, remote.state_folder()
    for parts in map(urlsplit, urls):
        if parts.port == port and parts.hostname in (host, "localhost", "127.0.0.1"):
            raise InputError(f"An engine is at port {port}, where this would listen. Choose another --port.")
    measured = read_profile(profile) if profile else None
    with options.opened(CellDescription.of_attached_engines()) as (settings, listener):
        key, stated = remote.engine_api_key, remote.capacity()
        engines: dict[Engine, KeptProfiles] = {
            RemoteEngine(url, key, model, kind=engine, stated=stated): KeptProfiles(folder / "profiles", url)
            for url in urls
        }
        path, silence_s = folder / f"serve-{port}.toml", remote.silence_timeout_s
        uvloop.run(run_in_one_process(settings, engines, measured, listener, path, silence_s))
