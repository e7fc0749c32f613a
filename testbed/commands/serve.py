"""`tpmppo serve`: a continuous cell in front of running engines."""

from pathlib import Path
from typing import Annotated

import typer

from testbed.commands.controller_options import ControllerOptions
from testbed.commands.engine_options import EngineOptions
from testbed.commands.groups import with_groups
from testbed.commands.options import http_url, setting
from tpmppo.errors import InputError
from tpmppo.model.scenario import MAX_NODES
from tpmppo.protocol.base import EngineKind


def _engine_urls(values: list[str] | None) -> list[str]:
    urls = [(http_url(value or "?") or "").removesuffix("/v1") for value in values or ()]
    if len(set(urls)) < len(urls):
        raise typer.BadParameter("an engine is named twice; give each once")
    if len(urls) > MAX_NODES:
        raise typer.BadParameter(f"a cell has at most {MAX_NODES} engines")
    return urls


@with_groups
def serve(
    *,
    urls: Annotated[
        list[str] | None,
        typer.Argument(metavar="URL...", callback=_engine_urls, help="The address of each running engine."),
    ] = None,
    options: ControllerOptions,
    profile: Annotated[
        Path | None, setting("PROFILE", "A latency profile for all, in place of measuring each.")
    ] = None,
    engine: Annotated[EngineKind, typer.Option(help="What the engines at these URLs are.")] = "auto",
    model: Annotated[
        str | None, typer.Option(help="The default model of an engine that lists several.")
    ] = None,
    remote: EngineOptions,
) -> None:
    """Serve the OpenAI API in front of running engines, all in one process."""
    from urllib.parse import urlsplit

    import uvloop

    from controller.config.file import Config
    from controller.state.description import CellDescription
    from edge_node.latency.calibration.profile_file import read_profile
    from testbed.fleet import Attachment, FleetSettings
    from testbed.one_process import run_in_one_process

    if engine == "openai" and not (remote.kv_tokens or remote.max_requests):
        raise InputError("--engine openai needs --max-requests or --kv-tokens.")
    fixed = {
        f"node-{number}": Attachment(url, remote.engine_api_key, engine, remote.capacity())
        for number, url in enumerate(urls or (), 1)
    }
    measured = read_profile(profile) if profile else None
    engines = FleetSettings(fixed, model, measured, remote.state_folder(), remote.silence_timeout_s)

    def check(config: Config) -> None:
        for parts in (urlsplit(each.url) for each in engines.attachments(config).values()):
            if parts.port == options.port and parts.hostname in (options.host, "localhost", "127.0.0.1"):
                raise InputError(
                    f"An engine is at port {parts.port}, where this listens. Choose another --port."
                )

    if not (config := options.read_config(check)):
        check(Config())
    with options.opened(CellDescription.of_attached_engines(), config) as (settings, listener):
        uvloop.run(run_in_one_process(settings, engines, listener))
