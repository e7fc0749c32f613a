"""`tpmppo load`: users for a running cell."""

import json
from typing import Annotated

import typer

from testbed.commands.options import (
    CONTROLLER_URL,
    ApiKeyOption,
    CapsOption,
    DurationOption,
    JsonOption,
    NodesOption,
    RecordsOption,
    ScenarioOrTraceOption,
    SeedOption,
    SloOption,
    SpeedOption,
    TraceOption,
    UsersOption,
    http_url,
)
from tpmppo.errors import InputError
from tpmppo.model.outcome import Limits
from tpmppo.model.tally import Tally


def load(
    url: Annotated[
        str | None, typer.Option(envvar="TPMPPO_CONTROLLER_URL", callback=http_url, help="The controller.")
    ] = CONTROLLER_URL,
    scenario_name: ScenarioOrTraceOption = None,
    users: UsersOption = None,
    nodes: NodesOption = None,
    seed: SeedOption = 0,
    duration: DurationOption = None,
    trace: TraceOption = None,
    speed: SpeedOption = None,
    caps: CapsOption = None,
    slo_s: SloOption = None,
    api_key: ApiKeyOption = None,
    records: RecordsOption = None,
    as_json: JsonOption = False,
) -> None:
    """Play the scenario's users, or a trace, against a running controller."""
    import asyncio

    from rich.console import Console

    from loadgen.run import Load, run_load
    from testbed.commands.workload import read_workload
    from tpmppo.service.tasks import stop_signals

    if not url:
        raise InputError(f"--url is empty. Give an address such as {CONTROLLER_URL}.")
    limits = Limits.stated(slo_s)
    scenario, arrivals = read_workload(
        scenario_name, users=users, nodes=nodes, trace=trace, speed=speed, caps=caps, limits=limits, seed=seed
    )
    plan = Load(scenario, seed, duration, arrivals, api_key, records)

    async def run() -> Tally:
        return await run_load(plan, url, Console(stderr=as_json), stop_signals())

    tally = asyncio.run(run())
    if as_json:
        print(json.dumps(tally.totals(), indent=2))
