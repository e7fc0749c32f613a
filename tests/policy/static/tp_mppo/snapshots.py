"""Slots of every kind that a controller may meet, and networks with any opinion of them."""

import numpy as np
from hypothesis import strategies as st

from policy.policy_file import PolicyFile
from policy.static.tp_mppo.features import FEATURE_VERSION, FEATURES
from tpmppo import Node, Request, Snapshot, load_scenario
from tpmppo.model.channel import UNREACHABLE, WIRED, Link

HARDWARE = [load_scenario(name) for name in ("paper", "a100-llama2-7b", "h100-llama3-8b", "cpu-tiny")]
_ATTENTIVE = HARDWARE[1].profile.model_copy(update={"attention_s_per_pair": 1e-7})
HARDWARE.append(HARDWARE[1].model_copy(update={"name": "attentive", "profile": _ATTENTIVE}))

_token_s = st.sampled_from([2e-6, 3e-5, 1e-3, 0.2, 1e200])
_links = st.one_of(st.just(WIRED), st.just(UNREACHABLE), st.builds(Link, _token_s, _token_s))
_tokens = st.one_of(st.sampled_from([1, 128, 512, 1024, 10_000_000]), st.integers(1, 12_000))
_slo_s = st.one_of(st.sampled_from([1e-9, 3.0, 9.0, 60.0, 1e300]), st.floats(0.01, 20))


@st.composite
def snapshots(draw, *, lone=False):
    nodes = []
    for n, kind in enumerate(draw(st.lists(st.sampled_from(HARDWARE), min_size=1, max_size=5))):
        idle = lone or draw(st.sampled_from([True, True, False]))
        latency = kind.latency.scaled(draw(st.sampled_from([1, 0.1, 1.3])))
        nodes.append(Node(f"node-{n}", latency, kind.memory, idle, 0.0 if idle else draw(st.floats(0, 9))))
    request = st.builds(Request, _tokens, _tokens, _slo_s, st.floats(0, 1), st.tuples(*[_links] * len(nodes)))
    requests = draw(st.lists(request, min_size=int(lone), max_size=1 if lone else 12))
    return Snapshot(
        tuple(requests),
        tuple(nodes),
        slot_s=draw(st.sampled_from([0.001, 0.25, 1.0])),
        arrivals_per_slot=draw(st.floats(0, 1000)),
        output_fraction=draw(st.sampled_from([0.05, 0.75, 1.0])),
    )


def random_policy(seed, bias=0.0, **settings):
    """A large `bias` accepts all that it may, and a very negative one rejects all that it may."""
    weight = np.random.default_rng(seed).normal(size=(1, FEATURES)).astype(np.float32)
    tensors = {"actor.0.weight": weight, "actor.0.bias": np.full(1, bias, np.float32)}
    return PolicyFile("tp-mppo", "static", FEATURE_VERSION, settings, tensors)


policies = st.builds(random_policy, st.integers(0, 99), st.sampled_from([0.0, 1e4, -1e4]))
