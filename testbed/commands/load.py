"""`tpmppo load`: users for a running cell, or chats for any server with OpenAI's API."""

from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any

import typer

from testbed.commands.groups import with_groups
from testbed.commands.options import CONTROLLER_URL, RunOptions, http_url, positive, setting
from testbed.commands.workload import WorkloadOptions
from tpmppo.errors import InputError

if TYPE_CHECKING:
    from loadgen.requests import Turn
    from loadgen.traffic import Arrive

_MOST_TOKENS = 100_000
_MOST_TURNS = 100
_CHAT_USERS = 10
_MOST_CHAT_USERS = _MOST_TURNS_PER_S = 10_000


def _chat_option(text: str, default: str | bool = False, *names: str, **checks: Any) -> Any:
    return typer.Option(*names, help=text, show_default=default, rich_help_panel="Chats", **checks)


@dataclass(frozen=True)
class ChatShape:
    """Fields of `Conversations`. None leaves the default."""

    turns: Annotated[int | None, _chat_option("A chat's mean turns.", "4", min=1, max=_MOST_TURNS)] = None
    system_tokens: Annotated[
        int | None, _chat_option("The length of the shared system prompt.", "256", min=0, max=_MOST_TOKENS)
    ] = None
    message_tokens: Annotated[
        int | None, _chat_option("A user's message's mean length.", "48", min=1, max=_MOST_TOKENS)
    ] = None
    answer_tokens: Annotated[
        int | None, _chat_option("An answer's mean length.", "48", min=1, max=_MOST_TOKENS)
    ] = None
    think_s: Annotated[
        float | None, _chat_option("The pause between a chat's turns.", "5", callback=positive)
    ] = None


@with_groups
def load(
    *,
    url: Annotated[
        str | None, setting("CONTROLLER_URL", "The controller; with --chat, any server.", callback=http_url)
    ] = CONTROLLER_URL,
    asked: WorkloadOptions,
    live: RunOptions,
    chat: Annotated[
        bool, _chat_option("Stream multi-turn chats over OpenAI's API.", False, "--chat")
    ] = False,
    model: Annotated[str | None, _chat_option("The model to ask.", "the first that is listed")] = None,
    rate: Annotated[
        float | None, _chat_option("Turns a second, in place of users who wait.", callback=positive)
    ] = None,
    shape: ChatShape,
) -> None:
    """Play users or a trace against a running controller, or chats against any OpenAI URL."""
    if not url:
        raise InputError(f"--url is empty. Give an address such as {CONTROLLER_URL}.")
    if chat:
        turns = _turns(asked, shape, rate)
        live.play(url, lambda run: run.play_chats(turns, model, exact_lengths=asked.caps is not None))
    else:
        _refuse("is for chats. Add --chat, or leave it out", model=model, rate=rate, **vars(shape))
        workload = asked.read()
        trace = workload.arrivals
        live.play(url, lambda run: run.play_users(workload.scenario, asked.seed, trace))


def _turns(asked: WorkloadOptions, shape: ChatShape, rate: float | None) -> "Arrive[Turn]":
    """Where chat turns come from: a trace, a fixed rate, or users who wait for each answer."""
    from loadgen.arrivals import closed_loop, open_loop
    from loadgen.conversations import Conversations, trace_turns

    _refuse("is for a cell's own users. Leave it out, or --chat", nodes=asked.nodes)
    if asked.trace:
        _refuse("shapes the chats that a trace replaces. Leave it out", rate=rate, **vars(shape))
        trace = replace(asked, caps=asked.caps or "open").read()
        return partial(open_loop, trace_turns(trace.arrivals, trace.scenario, asked.caps, asked.seed))
    _refuse("is for a trace. Add --trace FILE, or leave it out", speed=asked.speed)
    if asked.users and rate:
        raise InputError("--rate sends turns in place of the users. Leave out --users.")
    if (asked.users or 0) > _MOST_CHAT_USERS or (rate or 0) > _MOST_TURNS_PER_S:
        raise InputError(
            f"One process plays up to {_MOST_CHAT_USERS:,} users or turns a second. Ask for fewer."
        )
    given = {name: value for name, value in vars(shape).items() if value is not None}
    chats = Conversations(
        **given, caps=asked.caps, limits=asked.limits, on_miss=asked.on_miss, seed=asked.seed
    )
    if rate:
        return partial(open_loop, chats.at_rate(rate))
    return partial(closed_loop, chats.users(asked.users or _CHAT_USERS))


def _refuse(reason: str, **flags: object) -> None:
    """Raise for the first of these flags that was given."""
    for name, value in flags.items():
        if value is not None:
            raise InputError(f"--{name.replace('_', '-')} {reason}.")
