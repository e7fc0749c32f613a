"""`tp-mppo` under continuous batching: cheapest request first, a network chooses a node, hold or reject."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from tpmppo.model.channel import WIRED
from tpmppo.model.forecast import Flags, Forecast, Rows, profile_of
from tpmppo.model.latency import inference_s
from tpmppo.model.scheduler import HOLD_ACTION, REJECT, Choice, Unplaced, choice_of
from tpmppo.model.shape import shape_of
from tpmppo.model.snapshot import Snapshot
from ...network import Float32s, Mlp, best_choice, check_features
from ...policy_file import PolicyFile
from ..rules import GROUP
from .features import (
    AMPLE,
    FEATURE_VERSION,
    FEATURES,
    VERSION_1_FEATURES,
    ContinuousFeatures,
    F,
)

# The network's two outputs for a (request, node) pair: the score for placing it there, and for giving up on
# it.
PLACE, GIVE_UP = range(2)

Scorer = Callable[[Float32s], Float32s]


def place(snapshot: Snapshot, network: Scorer) -> list[Choice]:
    """Give each request its best-scoring action: a node, hold or reject.

    Holding scores 0. Rejecting scores the lowest GIVE_UP among the nodes that could take the request. While
    one of those nodes is empty, both are masked: the length forecast may be wrong, and trying costs nothing.
    """
    choices: list[Choice] = [REJECT] * len(snapshot.requests)
    if not snapshot.requests or not snapshot.nodes:
        return choices
    features = ContinuousFeatures(forecast := Forecast(snapshot))
    for start in range(0, len(choices), GROUP):
        rows: Rows = features.order[start : start + GROUP]
        pairs = features.of(rows)
        may_hold = features.may_hold[rows]
        actions = _best_actions(pairs, network, forecast.counts == 0, may_hold)
        for n, row in enumerate(rows.tolist()):
            node = choices[row] = choice_of(actions[n])
            if isinstance(node, Unplaced):
                continue
            forecast.add(row, node)
            if n + 1 < len(rows):
                rest = slice(n + 1, None)
                features.update(pairs[rest], rows[rest], node)
                actions[rest] = _best_actions(pairs[rest], network, forecast.counts == 0, may_hold[rest])
    return choices


def _best_actions(pairs: Float32s, network: Scorer, empty: Flags, may_hold: Flags) -> list[int]:
    """The columns of the logits and of the mask are hold, reject, then the nodes."""
    scores, possible = network(pairs), pairs[:, :, F.POSSIBLE] > 0
    logits = np.zeros((len(pairs), len(Unplaced) + len(empty)), np.float32)
    logits[:, 1] = scores[:, :, GIVE_UP].min(axis=1, where=possible, initial=np.inf)
    logits[:, 2:] = scores[:, :, PLACE]
    mask = np.empty(logits.shape, np.bool_)
    mask[:, :2] = ~(possible & empty).any(axis=1, keepdims=True)
    mask[:, 0] &= may_hold
    mask[:, 2:] = pairs[:, :, F.FITS] > 0
    actions: list[int] = (best_choice(logits, mask) + HOLD_ACTION).tolist()
    return actions


class ContinuousTpMppo:
    """Takes each request's best allowed action."""

    def __init__(self, policy: PolicyFile) -> None:
        check_features(policy := _migrated(policy), FEATURE_VERSION)
        self._network = Mlp(policy.tensors, "actor", FEATURES, 2)
        is_linear = "actor.1.weight" not in policy.tensors
        self._prefers_quick_prefills = is_linear and policy.tensors["actor.0.weight"][PLACE, F.LMETRIC] < 0

    def decide(self, snapshot: Snapshot) -> list[Choice]:
        if self._prefers_quick_prefills and (node := _quickest_of_empty_nodes(snapshot)) is not None:
            return [node]
        return place(snapshot, self._network)


def _quickest_of_empty_nodes(snapshot: Snapshot) -> int | None:
    """The node with the shortest prefill, if nothing else could matter. That saves the forecast.

    This is so for a lone wired request with ample time, in an empty cell whose caches are equally large:
    the nodes' features then differ only in `LMETRIC`.
    """
    if len(snapshot.requests) != 1 or (request := snapshot.requests[0]).tpot_s < math.inf:
        return None
    shape, prefills_s = shape_of([(request.input_tokens, request.max_output_tokens)]), []
    for j, node in enumerate(snapshot.nodes):
        profile, empty = profile_of(node), node.available and not (node.running or node.headroom_tokens)
        alike = node.memory == snapshot.nodes[0].memory and request.links[j] == WIRED
        in_time = snapshot.slot_s + profile.prefill_s(shape) < request.ttft_s - request.waited_s
        ample = snapshot.slot_s + inference_s(profile, shape) < AMPLE * request.deadline_s
        if not (empty and alike and in_time and ample and node.memory.holds(request.total_tokens)):
            return None
        cached_tokens = request.input_tokens - request.uncached_tokens(j)
        prefills_s.append(profile.prompt_s(request.input_tokens, cached_tokens))
    return prefills_s.index(min(prefills_s)) if prefills_s else None


def _migrated(policy: PolicyFile) -> PolicyFile:
    """Upgrade weights for version 1 of the features, with zeros for the features added since."""
    first = policy.tensors.get("actor.0.weight")
    if policy.feature_version != 1 or first is None or first.shape[1:] != (VERSION_1_FEATURES,):
        return policy
    padded = {"actor.0.weight": np.pad(first, ((0, 0), (0, FEATURES - VERSION_1_FEATURES)))}
    return replace(policy, feature_version=FEATURE_VERSION, tensors=policy.tensors | padded)
