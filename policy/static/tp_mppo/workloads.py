"""Cells and requests unlike the scenarios' own, so that one policy serves whatever it meets."""

import math
from collections.abc import Sequence
from dataclasses import asdict

import numpy as np

from policy.training.config import log_uniform
from tpmppo.model.channel import UNREACHABLE, WIRED
from tpmppo.model.scenario import Hardware, Profile, Scenario
from tpmppo.simulator.users import SimulatedRequest, User

_NODES = 1, 2, 2, 3, 3, 3, 3, 3, 4, 4, 5, 6, 6, 6
_OUTPUT_FRACTIONS = (1.0,), (0.8, 0.9, 1.0), (0.1, 0.55, 1.0), (0.5, 0.75, 1.0), (0.5, 0.75, 1.0)


def varied_scenario(scenarios: Sequence[Scenario], rng: np.random.Generator) -> tuple[Scenario, float]:
    """One of the scenarios, mostly at another size and load, and the share of its requests to make odd.

    Odd requests are commonest in quiet cells, where the policy must learn to turn nobody away.
    """
    scenario = scenarios[int(rng.integers(len(scenarios)))]
    if rng.random() < 0.2:
        return scenario, 0.0
    nodes = int(rng.choice(_NODES))
    quiet = rng.random() < 0.2
    load = log_uniform(rng, 0.03, 0.6) if quiet else log_uniform(rng, 0.6, 2.4)
    users = math.ceil(nodes * load * scenario.cell.users / scenario.cell.nodes)
    scenario = scenario.resized(users=users, nodes=nodes)
    odd_share = rng.random() if rng.random() < (0.7 if quiet else 0.1) else 0.0
    return _unusual(scenario, rng) if rng.random() < 0.3 else scenario, odd_share


def _unusual(scenario: Scenario, rng: np.random.Generator) -> Scenario:
    """Other speeds and cache sizes, with other deadlines, output lengths and bands too."""
    slowdown, spread, patience = log_uniform(rng, 0.15, 2.5), rng.choice([1, 2]), log_uniform(rng, 0.6, 2)
    node_mix = tuple(
        _changed(
            scenario.hardware(node), slowdown * log_uniform(rng, 1 / spread, spread), log_uniform(rng, 0.1, 2)
        )
        for node in range(scenario.cell.nodes)
    )
    requests = {
        "slo_s": tuple(patience * slo_s for slo_s in scenario.requests.slo_s),
        "output_fractions": _OUTPUT_FRACTIONS[rng.integers(len(_OUTPUT_FRACTIONS))],
    }
    radio, narrowing = scenario.radio, log_uniform(rng, 0.01, 1) if rng.random() < 0.3 else 1.0
    bands = {key: narrowing * getattr(radio, key) for key in ("uplink_band_hz", "downlink_band_hz")}
    changes = {
        "node_mix": node_mix,
        "requests": scenario.requests.model_copy(update=requests),
        "radio": radio.model_copy(update=bands),
    }
    return scenario.model_copy(update=changes)


def _changed(hardware: Hardware, slowdown: float, memory: float) -> Hardware:
    """The same GPU and model at another speed and cache size. Training never mixes different ones."""
    kv_tokens = max(round(memory * hardware.memory.capacity_tokens), hardware.memory.block_tokens)
    gpu = {"compute_flop_per_s": hardware.gpu.compute_flop_per_s / slowdown, "kv_tokens": kv_tokens}
    profile = Profile(**asdict(hardware.latency.scaled(slowdown))) if hardware.profile else None
    return Hardware(gpu=hardware.gpu.model_copy(update=gpu), model=hardware.model, profile=profile)


def with_odd_requests(user: User, share: float, rng: np.random.Generator) -> User:
    return (_odd(demand, rng) if rng.random() < share else demand for demand in user)


def _odd(demand: SimulatedRequest, rng: np.random.Generator) -> SimulatedRequest:
    """Tiny or huge, with a loose or a hopeless deadline, and maybe wired or out of some nodes' reach."""
    cap = math.ceil(demand.max_output_tokens * log_uniform(rng, 0.02, 5))
    links = demand.links
    if rng.random() < 0.5:
        links = (WIRED,) * len(links)
    elif rng.random() < 0.5:
        links = tuple(link if rng.random() < 0.6 else UNREACHABLE for link in links)
    return demand._replace(
        input_tokens=math.ceil(demand.input_tokens * log_uniform(rng, 0.02, 8)),
        max_output_tokens=cap,
        output_tokens=math.ceil(cap * demand.output_tokens / demand.max_output_tokens),
        slo_s=demand.slo_s * log_uniform(rng, 0.15, 30),
        links=links,
    )
