"""The public traces on which the continuous schedulers are scored."""

import logging
from functools import cache
from pathlib import Path
from typing import NamedTuple

from policy import load_scheduler
from tpmppo import Tally, load_scenario
from tpmppo.files.trace import read_trace
from tpmppo.model.outcome import Limits
from tpmppo.model.tally import Totals
from tpmppo.simulator.episode import run_users
from tpmppo.simulator.replay import Arrival, Caps, as_episode, trace_arrivals


class Traffic(NamedTuple):
    title: str
    scenario: str
    trace: str
    rows: int | None
    caps: Caps
    limits: Limits
    speeds: tuple[float, ...]
    tenants: bool = True  # If not, the trace's tenants count as one.


_AZURE, _CHAT_LIMITS = ("trace-a100", "azure-conversation.csv"), Limits(ttft_s=5, tpot_s=0.05)
TRAFFIC = {
    "deadline": Traffic("Azure, deadline 30 s", *_AZURE, 4000, "open", Limits(30), (1, 2, 3)),
    "streaming": Traffic(
        "Azure, TTFT 2 s, TPOT 50 ms", *_AZURE, 4000, "open", Limits(ttft_s=2, tpot_s=0.05), (1, 2, 3)
    ),
    "chat": Traffic(
        "Mooncake chats",
        "chat-h100",
        "mooncake-conversation.jsonl",
        None,
        "open",
        _CHAT_LIMITS,
        (0.5, 1),
    ),
    "synthetic": Traffic(
        "Mooncake synthetic", "chat-h100", "mooncake-synthetic.jsonl", None, "open", _CHAT_LIMITS, (0.75, 1.5)
    ),
    "tight": Traffic("Azure, tight caps", *_AZURE, 10_000, "tight", Limits(), (1, 3)),
    "fixed": Traffic("Azure, fixed caps", *_AZURE, 10_000, "fixed", Limits(), (1, 3)),
}
_CODE, _AGENTS = ("trace-a100", "azure-code.csv", None), ("chat-h100", "coding-agents.csv", None)
_BURST_SPEEDS, _AGENT_SPEEDS = (1, 2, 3, 4, 6), (0.5, 0.75, 1, 1.5)
TRAFFIC |= {
    "bursts": Traffic("Azure code, deadline 30 s", *_CODE, "open", Limits(30), _BURST_SPEEDS),
    "patient-bursts": Traffic("Azure code, no limit", *_CODE, "open", Limits(), _BURST_SPEEDS),
    "agents": Traffic("Coding agents, as one tenant", *_AGENTS, "open", Limits(), _AGENT_SPEEDS, False),
    "agent-tenants": Traffic("Coding agents, each a tenant", *_AGENTS, "open", Limits(), _AGENT_SPEEDS),
}
_read_trace = cache(read_trace)


def arrivals_of(folder: Path, traffic: Traffic, speed: float) -> list[Arrival]:
    cell, rows = load_scenario(traffic.scenario), _read_trace(folder / traffic.trace)[: traffic.rows]
    rows = rows if traffic.tenants else [row._replace(tenant="") for row in rows]
    logging.disable(logging.WARNING)  # every replay would repeat the notice of rows left out
    arrivals = trace_arrivals(rows, cell, speed, traffic.caps, limits=traffic.limits)
    logging.disable(logging.NOTSET)
    return arrivals


def replayed(folder: Path, traffic: Traffic, speed: float, name: str, limit: int | None = None) -> Totals:
    cell = load_scenario(traffic.scenario)
    scenario, users = as_episode(cell, arrivals_of(folder, traffic, speed))
    return Tally(run_users(scenario, load_scheduler(name, cell, limit=limit), users)).totals()
