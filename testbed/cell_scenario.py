"""A live cell written as a scenario, for `evaluate` and `size`: one file, and one for each node."""

import json
from collections.abc import Sequence
from pathlib import Path
from statistics import fmean

from edge_node.latency.calibration.profile_file import profile_section
from tpmppo.files.atomic import write_text
from tpmppo.files.scenario import FORMAT_VERSION
from tpmppo.model.latency import LatencyProfile
from tpmppo.protocol.internal import Heartbeat

BASE_SCENARIO = "trace-a100"
"""Its batching, slot and radio are those of `serve`, and its users stand in where there is no trace."""
_LEAST_HIT_SHARE = 0.05  # An engine that confirms less of the expected hits has no prefix cache.
_START = f'# Written by `tpmppo serve`.\nversion = {FORMAT_VERSION}\nextends = "{BASE_SCENARIO}"\n'


def write_scenario(path: Path, heartbeats: Sequence[Heartbeat]) -> None:
    """Of nodes that have been ready, at the speed that they now show."""
    files = {f"{path.stem}-{heartbeat.name}.toml": _hardware(heartbeat) for heartbeat in heartbeats}
    for name, text in files.items():
        write_text(path.with_name(name), text)
    emulated = any(heartbeat.engine == "emulated" for heartbeat in heartbeats)
    write_text(
        path,
        f"{_START}name = {_quoted(path.stem + ' (emulated engines)' * emulated)}\n"
        f"node_mix = [{', '.join(map(_quoted, files))}]\ncell.nodes = {len(files)}\n"
        f"live.margin = {fmean(heartbeat.margin for heartbeat in heartbeats) - 1:.3f}\n",
    )


def _hardware(heartbeat: Heartbeat) -> str:
    memory, latency = heartbeat.memory, heartbeat.latency
    assert memory is not None
    assert isinstance(latency, LatencyProfile)
    caching = json.dumps(heartbeat.hit_share >= _LEAST_HIT_SHARE)
    slots = f"max_requests = {heartbeat.max_sequences}\n" if heartbeat.max_sequences else ""
    return (
        f"{_START}\n[gpu]\nname = {_quoted(heartbeat.engine)}\nkv_tokens = {memory.capacity_tokens}\n"
        f"block_tokens = {memory.block_tokens}\nprefix_caching = {caching}\n{slots}\n"
        f"[model]\nname = {_quoted(heartbeat.model)}\ncontext_tokens = {memory.context_tokens}\n\n"
        f"{profile_section(latency)}"
    )


def _quoted(text: str) -> str:
    """JSON's escapes are TOML's too, but for surrogates and the delete character."""
    return json.dumps(text.encode(errors="replace").decode(), ensure_ascii=False).replace("\x7f", "")
