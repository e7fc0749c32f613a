"""`tpmppo up`: a whole cell on this machine."""

import json
from itertools import zip_longest
from typing import Annotated, Literal

import typer

from testbed.commands.options import (
    CONTROLLER_PORT,
    AllowOriginOption,
    ApiKeyOption,
    DurationOption,
    JsonOption,
    LimitOption,
    NodesOption,
    PortOption,
    RecordsOption,
    RootPathOption,
    ScenarioOption,
    SchedulerOption,
    SeedOption,
    StrictModelsOption,
    UsersOption,
)
from tpmppo.errors import InputError


def up(
    scenario_name: ScenarioOption = "paper",
    scheduler: SchedulerOption = "tp-mppo",
    limit: LimitOption = None,
    engine: Annotated[
        Literal["emulated", "vllm", "llama-cpp"],
        typer.Option(envvar="TPMPPO_ENGINE", help="What the nodes run."),
    ] = "emulated",
    model: Annotated[
        str | None, typer.Option(envvar="TPMPPO_MODEL", help="The model for each node's own server.")
    ] = None,
    engine_urls: Annotated[
        list[str] | None,
        typer.Option(
            "--engine-url",
            envvar="TPMPPO_ENGINE_URL",
            help="A running server to attach a node to. Repeat it: each makes one node.",
        ),
    ] = None,
    users: UsersOption = None,
    nodes: NodesOption = None,
    seed: SeedOption = 0,
    duration: DurationOption = None,
    port: PortOption = CONTROLLER_PORT,
    api_key: ApiKeyOption = None,
    no_load: Annotated[bool, typer.Option("--no-load", help="Start no users.")] = False,
    records: RecordsOption = None,
    as_json: JsonOption = False,
    strict_models: StrictModelsOption = False,
    allow_origin: AllowOriginOption = None,
    root_path: RootPathOption = "",
    fit_load: Annotated[
        bool,
        typer.Option(
            "--fit-load", help="On nodes slower than the scenario's, ease deadlines and load to match."
        ),
    ] = False,
) -> None:
    """Start a controller, its nodes and their users on this machine, and show live goodput."""
    import asyncio

    from rich.console import Console

    from edge_node.engines.vllm.gpus import visible_gpus
    from loadgen.run import Load
    from testbed.local_cell import LocalCell, launch
    from tpmppo.files.scenario import load_scenario

    if engine == "emulated" and (model or engine_urls):
        raise InputError("--model and --engine-url are for real engines. Add --engine vllm or llama-cpp.")
    if engine_urls and (nodes or len(engine_urls)) != len(set(engine_urls)):
        raise InputError("Each node needs a server of its own. Give one distinct --engine-url per node.")
    if no_load and (users or records):
        raise InputError("--no-load starts no users. Leave out --users and --records.")
    scenario = load_scenario(scenario_name).resized(users=users, nodes=len(engine_urls or ()) or nodes)

    origin_flags = [f"--allow-origin={origin}" for origin in allow_origin or ()]
    controller_flags = _flags(scenario=scenario_name, scheduler=scheduler, limit=limit, root_path=root_path)
    controller_flags += origin_flags + ["--strict-models"] * strict_models
    same = (
        _flags(scenario=scenario_name, engine=engine, model=model, servers=scenario.cell.nodes) + origin_flags
    )
    node_flags = {
        name: same + _flags(engine_url=engine_url)
        for name, engine_url in zip_longest(scenario.node_names, engine_urls or ())
    }
    cell = LocalCell(port, api_key, in_turn=engine == "vllm" and not engine_urls and bool(visible_gpus()))
    console = Console(stderr=as_json, markup=False, highlight=False)
    console.print(
        f"Starting the scenario {scenario.name}: scheduler {scheduler}, {engine} engines, "
        f"nodes: {scenario.cell.nodes}, users: {0 if no_load else scenario.cell.users}",
        soft_wrap=True,
    )
    load = Load(scenario, seed, duration, api_key=api_key, records=records)
    tally = asyncio.run(
        launch(
            cell,
            controller_flags,
            node_flags,
            load,
            console,
            with_users=not no_load,
            fit_load=fit_load and not no_load,
        )
    )
    if as_json:
        print(json.dumps(tally.totals(), indent=2))


def _flags(**values: object) -> list[str]:
    return [f"--{name.replace('_', '-')}={value}" for name, value in values.items() if value is not None]
