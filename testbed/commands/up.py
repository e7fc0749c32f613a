"""`tpmppo up`: a whole cell on this machine."""

from itertools import zip_longest
from typing import Annotated, Literal

import typer

from testbed.commands.controller_options import SchedulingOptions
from testbed.commands.groups import as_flags, with_groups
from testbed.commands.options import (
    CONTROLLER_PORT,
    AllocatorOption,
    NodesOption,
    PortOption,
    RunOptions,
    ScenarioOption,
    SeedOption,
    UsersOption,
    WebOptions,
    setting,
)
from tpmppo.errors import InputError


@with_groups
def up(
    *,
    scenario_name: ScenarioOption = "paper",
    scheduling: SchedulingOptions,
    allocator: AllocatorOption = "solvers",
    engine: Annotated[
        Literal["emulated", "vllm", "llama-cpp", "ollama"], setting("ENGINE", "What the nodes run.")
    ] = "emulated",
    model: Annotated[str | None, setting("MODEL", "The model for each node's own server.")] = None,
    engine_urls: Annotated[
        list[str] | None,
        setting(
            "ENGINE_URL",
            "A running server to attach a node to. Repeat it: each makes one node.",
            "--engine-url",
        ),
    ] = None,
    users: UsersOption = None,
    nodes: NodesOption = None,
    seed: SeedOption = 0,
    live: RunOptions,
    port: PortOption = CONTROLLER_PORT,
    no_load: Annotated[bool, typer.Option("--no-load", help="Start no users.")] = False,
    chat: Annotated[
        bool,
        typer.Option("--chat", help="The users hold real chats, with limits that suit the nodes' speed."),
    ] = False,
    web: WebOptions,
    fit_load: Annotated[
        bool,
        typer.Option(
            "--fit-load", help="On nodes slower than the scenario's, ease deadlines and load to match."
        ),
    ] = False,
) -> None:
    """Start a controller, its nodes and their users on this machine, and show live goodput."""
    from edge_node.engines.vllm.gpus import visible_gpus
    from testbed.local_cell import LocalCell
    from tpmppo.files.atomic import check_writable
    from tpmppo.files.scenario import load_scenario

    if engine == "emulated" and (model or engine_urls):
        raise InputError(
            "--model and --engine-url are for real engines. Add --engine vllm, llama-cpp or ollama."
        )
    if engine_urls and (nodes or len(engine_urls)) != len(set(engine_urls)):
        raise InputError("Each node needs a server of its own. Give one distinct --engine-url per node.")
    if no_load and (users or live.records):
        raise InputError("--no-load starts no users. Leave out --users and --records.")
    if live.records:
        check_writable(live.records, "--records")
    scenario = load_scenario(scenario_name).resized(users=users, nodes=len(engine_urls or ()) or nodes)

    controller_flags = as_flags(scenario=scenario_name, scheduling=scheduling, allocator=allocator, web=web)
    same = as_flags(scenario=scenario_name, engine=engine, model=model, servers=scenario.cell.nodes)
    node_flags = {
        name: same + as_flags(engine_url=engine_url, allocator=allocator, allow_origin=web.allow_origin)
        for name, engine_url in zip_longest(scenario.node_names, engine_urls or ())
    }
    in_turn = engine == "vllm" and not engine_urls and bool(visible_gpus())
    cell = LocalCell(port, live.api_key, controller_flags, node_flags, in_turn=in_turn)
    typer.echo(
        f"Starting the scenario {scenario.name}: scheduler {scheduling.scheduler}, {engine} engines, "
        f"nodes: {scenario.cell.nodes}, users: {0 if no_load else scenario.cell.users}",
        err=live.as_json,
    )
    players = None if no_load else scenario
    live.play(cell.url, lambda run: cell.launch(run, players, seed, fit_load=fit_load, chat=chat))
