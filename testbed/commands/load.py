"""`tpmppo load`: users for a running cell, or chats for any server with OpenAI's API."""

import json
from functools import partial
from typing import Annotated, Any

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
    TpotOption,
    TraceOption,
    TtftOption,
    UsersOption,
    http_url,
    positive,
)
from tpmppo.errors import InputError
from tpmppo.model.outcome import Limits
from tpmppo.model.tally import Tally

_MOST_TOKENS = 100_000
_MOST_TURNS = 100


def _chat_option(text: str, default: str | bool = False, *names: str, **checks: Any) -> Any:
    return typer.Option(*names, help=text, show_default=default, rich_help_panel="Chats", **checks)


def load(
    url: Annotated[
        str | None,
        typer.Option(
            envvar="TPMPPO_CONTROLLER_URL", callback=http_url, help="The controller; with --chat, any server."
        ),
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
    ttft_s: TtftOption = None,
    tpot_s: TpotOption = None,
    api_key: ApiKeyOption = None,
    records: RecordsOption = None,
    as_json: JsonOption = False,
    chat: Annotated[
        bool, _chat_option("Stream multi-turn chats over OpenAI's API.", False, "--chat")
    ] = False,
    model: Annotated[str | None, _chat_option("The model to ask.", "the first that is listed")] = None,
    rate: Annotated[
        float | None, _chat_option("Turns a second, in place of users who wait.", callback=positive)
    ] = None,
    turns: Annotated[int | None, _chat_option("A chat's mean turns.", "4", min=1, max=_MOST_TURNS)] = None,
    system_tokens: Annotated[
        int | None, _chat_option("The length of the shared system prompt.", "256", min=0, max=_MOST_TOKENS)
    ] = None,
    message_tokens: Annotated[
        int | None, _chat_option("A user's message's mean length.", "48", min=1, max=_MOST_TOKENS)
    ] = None,
    answer_tokens: Annotated[
        int | None, _chat_option("An answer's mean length.", "48", min=1, max=_MOST_TOKENS)
    ] = None,
    think_s: Annotated[
        float | None, _chat_option("The pause between a chat's turns.", "5", callback=positive)
    ] = None,
) -> None:
    """Play users or a trace against a running controller, or chats against any OpenAI URL."""
    import asyncio

    from rich.console import Console

    from loadgen.run import ChatLoad, Load, run_chats, run_load
    from testbed.commands.workload import chat_trace, conversations, read_workload, refuse
    from tpmppo.service.tasks import stop_signals

    if not url:
        raise InputError(f"--url is empty. Give an address such as {CONTROLLER_URL}.")
    limits = Limits.stated(slo_s, ttft_s, tpot_s)
    workload = partial(read_workload, scenario_name, users=users, nodes=nodes, trace=trace, speed=speed)
    shape = {
        "turns": turns,
        "system_tokens": system_tokens,
        "message_tokens": message_tokens,
        "answer_tokens": answer_tokens,
        "think_s": think_s,
    }
    if not chat:
        refuse("is for chats. Add --chat, or leave it out", model=model, rate=rate, **shape)
        asked = workload(caps=caps, limits=limits, seed=seed)
        play = partial(
            run_load, Load(asked.scenario, seed, duration, asked.arrivals or None, api_key, records)
        )
    else:
        refuse("is for a cell's own users. Leave it out, or --chat", nodes=nodes)
        if trace:
            refuse("shapes the chats that a trace replaces. Leave it out", rate=rate, **shape)
            arrive = chat_trace(workload(caps=caps or "open", limits=limits, seed=seed), caps)
        else:
            refuse("is for a trace. Add --trace FILE, or leave it out", speed=speed)
            arrive = conversations(shape, users=users, rate=rate, caps=caps, limits=limits, seed=seed)
        play = partial(run_chats, ChatLoad(arrive, model, caps is not None, duration, api_key, records))

    async def run() -> Tally:
        return await play(url, Console(stderr=as_json), stop_signals())

    tally = asyncio.run(run())
    if as_json:
        print(json.dumps(tally.totals(), indent=2))
