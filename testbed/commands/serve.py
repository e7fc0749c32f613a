"""`tpmppo serve`: a continuous cell in front of running engines."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from testbed.commands.engine_options import (
    ContextTokensOption,
    EngineApiKeyOption,
    KvTokensOption,
    MaxRequestsOption,
    StateDirOption,
    state_folder,
)
from testbed.commands.options import (
    CONTROLLER_PORT,
    TRACE_LIMIT_MB,
    AllowOriginOption,
    ApiKeyOption,
    HostOption,
    LimitOption,
    PortOption,
    RootPathOption,
    SchedulerOption,
    StrictModelsOption,
    TraceLimitOption,
    TraceOutOption,
    http_url,
)
from testbed.commands.request_defaults import (
    DefaultMaxTokensOption,
    DefaultSloOption,
    DefaultTpotOption,
    DefaultTtftOption,
    default_limits,
)
from tpmppo.errors import InputError
from tpmppo.model.scenario import MAX_NODES


def _engine_urls(values: list[str]) -> list[str]:
    urls = [(http_url(value or "?") or "").removesuffix("/v1") for value in values]
    if len(set(urls)) < len(urls):
        raise typer.BadParameter("an engine is named twice; give each once")
    if len(urls) > MAX_NODES:
        raise typer.BadParameter(f"a cell has at most {MAX_NODES} engines")
    return urls


def serve(
    urls: Annotated[
        list[str],
        typer.Argument(metavar="URL...", callback=_engine_urls, help="The address of each running engine."),
    ],
    host: HostOption = "127.0.0.1",
    port: PortOption = CONTROLLER_PORT,
    api_key: ApiKeyOption = None,
    engine_api_key: EngineApiKeyOption = None,
    profile: Annotated[
        Path | None,
        typer.Option(envvar="TPMPPO_PROFILE", help="A latency profile for all, in place of measuring each."),
    ] = None,
    scheduler: SchedulerOption = "tp-mppo",
    limit: LimitOption = None,
    default_slo_s: DefaultSloOption = None,
    default_ttft_s: DefaultTtftOption = None,
    default_tpot_s: DefaultTpotOption = None,
    default_max_tokens: DefaultMaxTokensOption = None,
    strict_models: StrictModelsOption = False,
    allow_origin: AllowOriginOption = None,
    root_path: RootPathOption = "",
    trace_out: TraceOutOption = None,
    trace_limit_mb: TraceLimitOption = TRACE_LIMIT_MB,
    engine: Annotated[
        Literal["auto", "vllm", "llama-cpp", "openai"], typer.Option(help="What all of the engines are.")
    ] = "auto",
    model: Annotated[
        str | None, typer.Option(help="The model to measure, of an engine that lists several.")
    ] = None,
    kv_tokens: KvTokensOption = None,
    context_tokens: ContextTokensOption = None,
    max_requests: MaxRequestsOption = None,
    state_dir: StateDirOption = None,
) -> None:
    """Serve the OpenAI API in front of running engines, all in one process."""
    import secrets
    from dataclasses import replace
    from urllib.parse import urlsplit

    import uvloop

    from controller.app import ControllerSettings
    from controller.monitoring.trace_recorder import recording
    from edge_node.engines.base import Engine
    from edge_node.engines.remote.dialect import StatedCapacity
    from edge_node.engines.remote.engine import RemoteEngine
    from edge_node.latency.calibration.kept_profiles import KeptProfiles
    from edge_node.latency.calibration.profile_file import read_profile
    from policy.registry import load_live_scheduler
    from testbed.cell_scenario import BASE_SCENARIO
    from testbed.one_process import run_in_one_process
    from tpmppo import load_scenario
    from tpmppo.service.app import WebSettings
    from tpmppo.service.server import listen

    if engine == "openai" and not (kv_tokens or max_requests):
        raise InputError("--engine openai needs --max-requests or --kv-tokens.")
    for parts in map(urlsplit, urls):
        if parts.port == port and parts.hostname in (host, "localhost", "127.0.0.1"):
            raise InputError(f"An engine is at port {port}, where this would listen. Choose another --port.")
    scenario = load_scenario(BASE_SCENARIO).resized(nodes=len(urls)).model_copy(update={"name": "serve"})
    measured = read_profile(profile) if profile else None
    slot_scheduler, plan_scheduler = (load_live_scheduler(scheduler, scenario, limit=limit) for _ in range(2))
    settings = ControllerSettings(
        scenario=scenario,
        scheduler_name=Path(scheduler).name,
        scheduler=slot_scheduler,
        plan_scheduler=plan_scheduler,
        secret=secrets.token_hex(16),  # It guards no route: the nodes are in this process.
        default_limits=default_limits(scenario.batching, default_slo_s, default_ttft_s, default_tpot_s),
        default_max_tokens=default_max_tokens,
        strict_models=strict_models,
        web=WebSettings(root_path, allow_origin or ()),
        api_key=api_key,
    )
    with listen(host, port) as listener, recording(trace_out, trace_limit_mb) as recorder:
        stated, folder = StatedCapacity(kv_tokens, context_tokens, max_requests), state_folder(state_dir)
        engines: dict[Engine, KeptProfiles] = {
            RemoteEngine(url, engine_api_key, model, kind=engine, stated=stated): KeptProfiles(
                folder / "profiles", url
            )
            for url in urls
        }
        scenario_path = folder / f"serve-{port}.toml"
        uvloop.run(
            run_in_one_process(
                replace(settings, recorder=recorder), engines, measured, listener, scenario_path
            )
        )
