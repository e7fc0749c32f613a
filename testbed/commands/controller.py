"""`tpmppo controller`: the access point, alone."""

from pathlib import Path
from typing import Annotated

import typer

from testbed.commands.options import (
    CONTROLLER_PORT,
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
    positive,
    read_secret,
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
    default_slo_s: Annotated[
        float,
        typer.Option(
            envvar="TPMPPO_DEFAULT_SLO_S", callback=positive, help="For OpenAI calls with no x-slo-s."
        ),
    ] = 30.0,
    default_max_tokens: Annotated[
        int, typer.Option(envvar="TPMPPO_DEFAULT_MAX_TOKENS", min=1, help="For OpenAI calls with no cap.")
    ] = 512,
    strict_models: StrictModelsOption = False,
    allow_origin: AllowOriginOption = None,
    root_path: RootPathOption = "",
) -> None:
    """Run the controller alone. Nodes join it by heartbeat."""
    import uvloop

    from controller.app import ControllerSettings, run_controller
    from policy.registry import load_live_scheduler
    from tpmppo import load_scenario
    from tpmppo.service.app import WebSettings
    from tpmppo.service.server import listen

    cell = load_scenario(scenario)
    slot_scheduler, plan_scheduler = (load_live_scheduler(scheduler, cell, limit=limit) for _ in range(2))
    with listen(host, port) as listener:
        settings = ControllerSettings(
            scenario=cell,
            scheduler_name=Path(scheduler).name,
            scheduler=slot_scheduler,
            plan_scheduler=plan_scheduler,
            secret=read_secret(secret, secret_file),
            default_slo_s=default_slo_s,
            default_max_tokens=default_max_tokens,
            strict_models=strict_models,
            web=WebSettings(root_path, allow_origin or ()),
            api_key=api_key,
        )
        uvloop.run(run_controller(settings, listener))
