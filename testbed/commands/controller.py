"""`tpmppo controller`: the access point, alone."""

from pathlib import Path

from testbed.commands.options import (
    CONTROLLER_PORT,
    TRACE_LIMIT_MB,
    AllowOriginOption,
    ApiKeyOption,
    HostOption,
    LimitOption,
    PortOption,
    RootPathOption,
    ScenarioOption,
    SchedulerOption,
    SecretFileOption,
    SecretOption,
    StrictModelsOption,
    TraceLimitOption,
    TraceOutOption,
    read_secret,
)
from testbed.commands.request_defaults import (
    DefaultMaxTokensOption,
    DefaultSloOption,
    DefaultTpotOption,
    DefaultTtftOption,
    default_limits,
)


def controller(
    scenario: ScenarioOption = "paper",
    scheduler: SchedulerOption = "tp-mppo",
    limit: LimitOption = None,
    host: HostOption = "127.0.0.1",
    port: PortOption = CONTROLLER_PORT,
    secret: SecretOption = None,
    secret_file: SecretFileOption = None,
    api_key: ApiKeyOption = None,
    default_slo_s: DefaultSloOption = None,
    default_ttft_s: DefaultTtftOption = None,
    default_tpot_s: DefaultTpotOption = None,
    default_max_tokens: DefaultMaxTokensOption = None,
    strict_models: StrictModelsOption = False,
    allow_origin: AllowOriginOption = None,
    root_path: RootPathOption = "",
    trace_out: TraceOutOption = None,
    trace_limit_mb: TraceLimitOption = TRACE_LIMIT_MB,
) -> None:
    """Run the controller alone. Nodes join it by heartbeat."""
    import uvloop

    from controller.app import ControllerSettings, run_controller
    from controller.monitoring.trace_recorder import recording
    from policy.registry import load_live_scheduler
    from tpmppo import load_scenario
    from tpmppo.service.app import WebSettings
    from tpmppo.service.server import listen

    cell = load_scenario(scenario)
    slot_scheduler, plan_scheduler = (load_live_scheduler(scheduler, cell, limit=limit) for _ in range(2))
    with listen(host, port) as listener, recording(trace_out, trace_limit_mb) as recorder:
        settings = ControllerSettings(
            scenario=cell,
            scheduler_name=Path(scheduler).name,
            scheduler=slot_scheduler,
            plan_scheduler=plan_scheduler,
            secret=read_secret(secret, secret_file),
            default_limits=default_limits(cell.batching, default_slo_s, default_ttft_s, default_tpot_s),
            default_max_tokens=default_max_tokens,
            strict_models=strict_models,
            web=WebSettings(root_path, allow_origin or ()),
            api_key=api_key,
            recorder=recorder,
        )
        uvloop.run(run_controller(settings, listener))
