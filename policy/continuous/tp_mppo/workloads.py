"""Synthetic workloads to train and tune on: cells, request mixes, deadlines and loads of many shapes."""

import math
from itertools import cycle
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from policy.training.config import log_uniform
from tpmppo.model.forecast import Floats
from tpmppo.model.latency import LatencyProfile, inference_s
from tpmppo.model.lengths import OutputLengths
from tpmppo.model.scenario import Profile, Scenario
from tpmppo.model.shape import uniform_shape
from tpmppo.simulator.replay import Arrival, tight_cap
from tpmppo.simulator.users import SimulatedRequest, place_users

_FEWEST_REQUESTS, _MOST_REQUESTS, _HISTORY = 250, 700, 300
_LIVES = 8


class Workload(NamedTuple):
    """`lengths` is what a controller learned earlier, and `load` the arrival rate over a rough capacity.

    The scheduler takes the nodes to be `profile_error` times as slow as they are, as a live one might.
    """

    scenario: Scenario
    arrivals: list[Arrival]
    lengths: OutputLengths
    load: float = 1.0
    profile_error: float = 1.0


class _Mix(NamedTuple):
    prompts: Floats
    caps: Floats
    outputs: Floats
    slos_s: Floats


def draw_workload(base: Scenario, seed: int) -> Workload:
    """Only `base`'s step time and radio carry over. All else is drawn."""
    rng = np.random.default_rng(seed)
    on_cpu = rng.random() < 0.25
    profile = _profile(rng, base.profile.step_s if base.profile else 0.01, on_cpu)
    mix = _mix(rng, profile, largest_prompt=400 if on_cpu else 3000)

    # Scale the costs, so that a node runs about `at_once` requests before its steps make them late.
    alone_s, at_once = _alone_s(profile, mix.prompts, mix.outputs), log_uniform(rng, 5, 26)
    stretch = max(0.8 * min(float(np.median(mix.slos_s / alone_s)), mix.slos_s.mean() / alone_s.mean()), 1.25)
    steps_s = profile.step_s * mix.outputs.mean()
    profile = _with_costs(profile, steps_s * (stretch - 1) / at_once / _work_s(profile, mix))
    slower = _alone_s(profile, mix.prompts, mix.outputs).mean() / alone_s.mean()
    mix = mix._replace(slos_s=mix.slos_s * slower)
    life_s = float(alone_s.mean() * slower * stretch)

    tokens = mix.prompts + mix.caps
    token_s = np.average(tokens, weights=alone_s) * life_s
    node_per_s = (1 - 1 / stretch) / _work_s(profile, mix)
    kv_tokens = max(token_s * node_per_s * log_uniform(rng, 0.4, 3), 1.2 * tokens.max() + 256)
    scenario = _cell(rng, base, profile, int(kv_tokens), life_s / stretch * log_uniform(rng, 0.04, 0.3))
    load = log_uniform(rng, 0.55, 4)
    per_s = load * scenario.cell.nodes * min(node_per_s, kv_tokens / token_s)

    if load < 0.8 and rng.random() < 0.6:  # the usual cell: quiet, and with deadlines to spare
        quieter = rng.uniform(0.2, 1)
        load, per_s = load * quieter, per_s * quieter
        mix = mix._replace(slos_s=mix.slos_s * log_uniform(rng, 1, 20))

    count = int(np.clip(_LIVES * per_s * life_s, _FEWEST_REQUESTS, _MOST_REQUESTS))
    sizes = np.stack(mix[:3], axis=1).astype(int).tolist()
    users, arrivals, lengths = cycle(place_users(scenario, seed)), [], OutputLengths()
    for n, at_s in enumerate(_times_s(rng, count, per_s, life_s)):
        (prompt, cap, output), links = sizes[n], next(next(users)).links
        arrivals.append(
            Arrival(at_s, SimulatedRequest(0.0, prompt, cap, output, float(mix.slos_s[n]), links))
        )
    for size in sizes[-_HISTORY:] if rng.random() < 0.85 else ():
        lengths.observe(*size)
    return Workload(scenario, arrivals, lengths, load, math.exp(rng.normal(0, 0.05)))


def _cell(rng: Generator, base: Scenario, profile: Profile, kv_tokens: int, slot_s: float) -> Scenario:
    nodes = int(rng.choice([1, 2, 3, 4, 6], p=[0.12, 0.35, 0.35, 0.13, 0.05]))
    scenario = base.resized(users=30, nodes=nodes).model_copy(
        update={
            "slot_s": slot_s,
            "profile": profile,
            "gpu": base.gpu.model_copy(update={"kv_tokens": kv_tokens, "block_tokens": 16}),
            "model": base.model.model_copy(update={"context_tokens": None}),
            "radio": base.radio.model_copy(update={"wired_users": rng.random() > 0.15}),
            "node_mix": (),
        }
    )
    if rng.random() > 0.15:
        return scenario
    factor = log_uniform(rng, 0.6, 1.7)
    other = Profile(**{key: value * factor for key, value in profile.model_dump().items()})
    return scenario.model_copy(
        update={"node_mix": (scenario, scenario.model_copy(update={"profile": other}))}
    )


def _mix(rng: Generator, profile: Profile, largest_prompt: int) -> _Mix:
    prompts, outputs = _lengths(rng, _MOST_REQUESTS + _HISTORY, largest_prompt)
    caps, outputs, caps_inform = _caps(rng, outputs)
    slos_s = _slos_s(rng, _alone_s(profile, prompts, outputs), _alone_s(profile, prompts, caps), caps_inform)
    return _Mix(prompts, caps, outputs, slos_s)


def _lengths(rng: Generator, count: int, largest_prompt: int) -> tuple[Floats, Floats]:
    """One to four applications, each with its own log-normal prompts and outputs."""
    kinds = int(rng.integers(1, 5))
    kind = rng.choice(kinds, count, p=rng.dirichlet([3] * kinds))

    def draw(low: float, high: float) -> Floats:
        medians = np.array([log_uniform(rng, low, high) for _ in range(kinds)])
        spread = rng.uniform(0.05, 1.0, kinds)[kind] * rng.standard_normal(count).clip(-2.5, 2.5)
        tokens: Floats = np.ceil(medians[kind] * np.exp(spread)).clip(2, 2 * high)
        return tokens

    return draw(largest_prompt / 20, largest_prompt), draw(15, 500)


def _caps(rng: Generator, outputs: Floats) -> tuple[Floats, Floats, bool]:
    """Caps, the outputs that they allow, and whether a cap says anything of its output."""
    if rng.random() < 0.42:
        cap = tight_cap(int(np.quantile(outputs, 0.97))) * int(rng.choice([1, 2, 4]))
        return np.full_like(outputs, cap), outputs.clip(max=cap), False
    caps = np.array([tight_cap(int(output)) for output in outputs], dtype=np.float64)
    if rng.random() < 0.25:
        outputs = caps * rng.choice([0.5, 0.75, 1][rng.integers(3) :], len(caps))
    return caps, outputs, True


def _profile(rng: Generator, step_s: float, on_cpu: bool) -> Profile:
    """A GPU pays for the cache that each step reads, and a CPU for each token that it generates."""
    return Profile(
        fixed_s=step_s * rng.uniform(0, 3 if on_cpu else 0.5),
        prefill_s_per_token=step_s * log_uniform(rng, 0.004, 0.03),
        step_s=step_s,
        cached_s_per_token=step_s * log_uniform(rng, 8e-6, 6e-5),
        generated_s_per_token=step_s * (log_uniform(rng, 0.05, 0.4) if on_cpu else 0),
    )


def _with_costs(profile: Profile, factor: float) -> Profile:
    costs = "prefill_s_per_token", "cached_s_per_token", "generated_s_per_token"
    return profile.model_copy(update={key: float(getattr(profile, key) * factor) for key in costs})


def _alone_s(profile: Profile, prompts: Floats, outputs: Floats) -> Floats:
    latency = LatencyProfile(**profile.model_dump())
    return inference_s(latency, uniform_shape(np.ones_like(prompts), prompts, outputs))


def _work_s(profile: Profile, mix: _Mix) -> float:
    """The mean time that a request adds to a node's steps."""
    costs = profile.model_copy(update={"fixed_s": 0.0, "step_s": 0.0})
    return float(_alone_s(costs, mix.prompts, mix.outputs).mean())


def _slos_s(rng: Generator, alone_s: Floats, at_cap_s: Floats, caps_inform: bool) -> Floats:
    """A deadline that grows with the cap, or one for all; and now and then a few odd ones among them."""
    if caps_inform and rng.random() < 0.75:
        slos_s = alone_s.mean() * log_uniform(rng, 0.15, 1.5) + at_cap_s * log_uniform(rng, 1.05, 2)
    else:
        slos_s = np.full_like(alone_s, np.quantile(alone_s, 0.9) * log_uniform(rng, 1.1, 4))
    odd = rng.random(len(slos_s)) < rng.choice([0, 0.2], p=[0.8, 0.2])
    return np.array(slos_s * np.exp(odd * rng.uniform(-2, 2.5, len(slos_s))), np.float64)


def _times_s(rng: Generator, count: int, per_s: float, life_s: float) -> list[float]:
    """Poisson or burstier arrivals, whose rate swells and ebbs. Some come in waves, as in a coarse log."""
    shape = rng.choice([1, 0.5, 0.25], p=[0.7, 0.2, 0.1])
    times_s = rng.gamma(shape, 1 / (shape * per_s), count).cumsum()
    period_s = life_s * log_uniform(rng, 2, 20) / (2 * math.pi)
    times_s += (
        rng.uniform(0, 0.6) ** 2 * period_s * (np.sin(times_s / period_s + rng.uniform(0, 2 * math.pi)) + 1)
    )
    if rng.random() < 0.08:
        wave_s = life_s * rng.uniform(0.1, 0.6)
        times_s = np.ceil(times_s / wave_s) * wave_s
    return [float(at_s) for at_s in times_s]
