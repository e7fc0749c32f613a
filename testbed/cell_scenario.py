"""A live cell written as a scenario, for `evaluate` and `size`: one file, and one for each node."""

import json
from collections.abc import Sequence
from pathlib import Path
from statistics import fmean
from urllib.parse import quote

from edge_node.latency.calibration.profile_file import profile_section
from tpmppo.files.atomic import write_text
from tpmppo.files.scenario import FORMAT_VERSION
from tpmppo.model.latency import LatencyProfile
from tpmppo.protocol.internal import NodeStatus

# A scenario needs users, for a simulation with no trace. This one's stand in; all hardware is the engines'.
_USERS_FROM = "trace-a100"
_LEAST_HIT_SHARE = 0.05  # An engine that confirms less of the expected hits has no prefix cache.
_START = f'# Written by `tpmppo serve`.\nversion = {FORMAT_VERSION}\nextends = "{_USERS_FROM}"\n'


def write_scenario(path: Path, nodes: Sequence[NodeStatus]) -> None:
    """The nodes must have been ready. Each is written at the speed that it now shows."""
    files = {f"{path.stem}-{quote(node.name, safe='')}.toml": _hardware(node) for node in nodes}
    for name, text in files.items():
        write_text(path.with_name(name), text)
    emulated = any(node.engine == "emulated" for node in nodes)
    write_text(
        path,
        f"{_START}name = {_quoted(path.stem + ' (emulated engines)' * emulated)}\n"
        f"node_mix = [{', '.join(map(_quoted, files))}]\ncell.nodes = {len(files)}\n"
        f"live.margin = {fmean(node.margin for node in nodes) - 1:.3f}\n",
    )


def _hardware(node: NodeStatus) -> str:
    memory, latency = node.memory, node.latency
    assert memory is not None
    assert isinstance(latency, LatencyProfile)
    caching = json.dumps(node.hit_share >= _LEAST_HIT_SHARE)
    slots = f"max_requests = {node.max_sequences}\n" if node.max_sequences else ""
    return (
        f"{_START}\n[gpu]\nname = {_quoted(node.engine)}\nkv_tokens = {memory.capacity_tokens}\n"
        f"block_tokens = {memory.block_tokens}\nprefix_caching = {caching}\n{slots}\n"
        f"[model]\nname = {_quoted(node.model)}\ncontext_tokens = {memory.context_tokens}\n\n"
        f"{profile_section(latency)}"
    )


def _quoted(text: str) -> str:
    """JSON's escapes are TOML's too, but for surrogates and the delete character."""
    return json.dumps(text.encode(errors="replace").decode(), ensure_ascii=False).replace("\x7f", "")
