"""Trace replay: each row becomes a request with a cap and limits, which arrives at the row's time."""

import logging
import math
from collections.abc import Sequence
from itertools import cycle
from typing import Literal, NamedTuple

from tpmppo.errors import InputError
from tpmppo.files.trace import TraceRow
from tpmppo.model.latency import LatencyModel, inference_s
from tpmppo.model.memory import open_cap
from tpmppo.model.outcome import NO_LIMITS, Limits
from tpmppo.model.scenario import Scenario
from tpmppo.model.shape import shape_of
from tpmppo.model.spec import YARDSTICK, OnMiss, Spec, is_patient
from tpmppo.model.tally import next_power_of_two
from tpmppo.simulator.users import SimulatedRequest, User, place_users

log = logging.getLogger(__name__)

Caps = Literal["tight", "fixed", "open"]

LEAST_TIGHT_CAP = 16
TIGHT_BASE_S, TIGHT_STRETCH = 1.0, 1.25
FIXED_CAP, FIXED_SLO_S = 1024, 12.0
SPEEDS = 1e-3, 1e6


class Arrival(NamedTuple):
    at_s: float
    request: SimulatedRequest


def trace_arrivals(
    rows: Sequence[TraceRow],
    scenario: Scenario,
    speed: float = 1.0,
    caps: Caps = "tight",
    seed: int = 0,
    limits: Limits = NO_LIMITS,
    *,
    on_miss: OnMiss | None = None,
    quiet: bool = False,
) -> list[Arrival]:
    """A request for each row that fits some node. Unless `quiet`, a warning counts the other rows.

    What a row states comes first, then `limits` and `on_miss`, and last the defaults that `caps` names.
    Under static batching no request is patient.
    On a wireless cell the requests take the channels of the scenario's users in turn, placed by `seed`.
    A row whose model some of the scenario's hardware has may use only those nodes. Other rows may use any.
    """
    if not SPEEDS[0] <= speed <= SPEEDS[1]:
        raise InputError(f"--speed must be from {SPEEDS[0]} to {SPEEDS[1]:,.0f}, not {speed}.")
    targets = {model: _target(scenario, model) for model in {row.model for row in rows}}
    plain = scenario.requests.model_copy(update={"upload_bytes": ()})  # A row has its own upload.
    users = cycle(place_users(scenario.model_copy(update={"requests": plain}), seed))
    latency, most = scenario.hardware(0).latency, max(_target(scenario, None).contexts)
    block_ids: dict[tuple[int, str], int] = {}
    arrivals, continuous = [], scenario.batching == "continuous"
    for row in rows:
        nodes, contexts = targets[row.model]
        usual_caps = {
            "tight": tight_cap(row.output_tokens),
            "fixed": FIXED_CAP,
            "open": open_cap([tokens - row.input_tokens for tokens in contexts]),
        }
        cap = row.max_output_tokens or usual_caps[caps]
        if cap < 1 or row.input_tokens + cap > max(contexts):
            continue
        stated, own_on_miss = _stated(row, limits, on_miss)
        if stated == NO_LIMITS and caps != "open" and not row.recorded:
            stated = _usual_deadline(caps, row.input_tokens, cap, latency)
        has_limits, is_open = stated != NO_LIMITS, caps == "open" and not row.max_output_tokens
        spec = spec_of(row.input_tokens, cap, stated if has_limits else YARDSTICK, latency, is_open)
        patient = continuous and is_patient(own_on_miss, has_limits=has_limits)
        spec = spec._replace(
            patient=patient,
            priority=row.priority,
            tenant=row.tenant,
            model=row.model,
            nodes=nodes,
            upload_bytes=row.upload_bytes,
        )
        request = next(next(users))
        request = request._replace(
            think_s=0.0,
            spec=spec,
            links=spec.sized(request.links, scenario.radio.bits_per_token),
            output_tokens=min(row.output_tokens, cap),
            blocks=_chained(row.hash_ids[: row.input_tokens // row.block_tokens], block_ids),
            block_tokens=row.block_tokens,
            states_limits=has_limits,
            on_miss=own_on_miss,
        )
        arrivals.append(Arrival(row.arrival_s / speed, request))
    if not arrivals:
        raise InputError(
            f"No row's prompt + cap fits the {most:,} tokens that a node of {scenario.name} takes. "
            "Use a scenario with a longer model.context_tokens and more gpu.kv_tokens."
        )
    if not quiet and (left_out := len(rows) - len(arrivals)):
        notice = "Left out %d of %d rows, whose prompt + cap exceeds the context of %d tokens."
        log.warning(notice, left_out, len(rows), most)
    return arrivals


class _Target(NamedTuple):
    nodes: frozenset[str] | None  # None means all.
    contexts: set[int]


def _target(scenario: Scenario, model: str | None) -> _Target:
    """Where a request for this model may go. A cell too small to have each kind of node may have nowhere."""
    kinds = [kind for kind in scenario.kinds if kind.model.name == model] or list(scenario.kinds)
    names = (name for j, name in enumerate(scenario.node_names) if scenario.hardware(j).model.name == model)
    nodes = frozenset(names) if len(kinds) < len(scenario.kinds) else None
    return _Target(nodes, {kind.memory.longest_request_tokens for kind in kinds})


def spec_of(
    input_tokens: int, cap: int, limits: Limits, latency: LatencyModel, is_open: bool = False
) -> Spec:
    """A request of one sequence. If `limits` has no deadline, `latency` helps to derive one."""
    one_step = shape_of([(input_tokens, 2)])  # The first of the two output tokens comes from the prefill.
    return Spec((input_tokens,), cap, limits, limits.one_deadline_s(cap, latency.decode_s(one_step)), is_open)


def _stated(row: TraceRow, limits: Limits, on_miss: OnMiss | None) -> tuple[Limits, OnMiss | None]:
    """A row's limits and `on_miss`, completed by those of the flags."""
    if not row.recorded:
        own_s = row.slo_s or limits.deadline_s, row.ttft_s or limits.ttft_s, row.tpot_s or limits.tpot_s
        return Limits(*own_s), row.on_miss or on_miss
    own, own_on_miss = Limits.stated(row.slo_s, row.ttft_s, row.tpot_s), row.on_miss
    if own == YARDSTICK and own_on_miss != "reject":  # This is how a request with no limit is recorded.
        own, own_on_miss = NO_LIMITS, None
    # A recorded row may hold just the controller's defaults, so the flags override it.
    return own if limits == NO_LIMITS else limits, on_miss or own_on_miss


def _usual_deadline(caps: Caps, input_tokens: int, cap: int, latency: LatencyModel) -> Limits:
    alone_s = inference_s(latency, shape_of([(input_tokens, cap)]))
    return Limits(TIGHT_BASE_S + TIGHT_STRETCH * alone_s if caps == "tight" else FIXED_SLO_S)


def _chained(hash_ids: Sequence[str], known: dict[tuple[int, str], int]) -> tuple[int, ...]:
    """Block ids that depend on all earlier blocks, since a prefix cache shares only equal prefixes."""
    block = -1
    return tuple(block := known.setdefault((block, name), len(known)) for name in hash_ids)


def tight_cap(output_tokens: int) -> int:
    return max(next_power_of_two(output_tokens), LEAST_TIGHT_CAP)


def as_episode(scenario: Scenario, arrivals: Sequence[Arrival]) -> tuple[Scenario, list[User]]:
    """An episode long enough for all the arrivals, and users who each ask once."""
    slots = math.floor(max(arrival.at_s for arrival in arrivals) / scenario.slot_s) + 2
    users: list[User] = [
        iter((request._replace(think_s=at_s), request._replace(think_s=math.inf)))
        for at_s, request in arrivals
    ]
    return scenario.model_copy(update={"episode_slots": slots}), users
