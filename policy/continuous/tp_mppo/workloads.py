"""Synthetic workloads to train and tune on: domain randomization over cells, requests, limits and loads."""

import math
from itertools import count, cycle
from statistics import fmean
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from tpmppo.errors import InputError
from tpmppo.files.trace import BLOCK_TOKENS
from tpmppo.model.forecast import Floats
from tpmppo.model.latency import LatencyProfile, inference_s
from tpmppo.model.outcome import Limits
from tpmppo.model.scenario import Profile, Scenario
from tpmppo.model.scheduler import Scheduler
from tpmppo.model.shape import uniform_shape
from tpmppo.model.tally import Tally, Totals
from tpmppo.simulator.episode import Episode
from tpmppo.simulator.replay import Arrival, as_episode, spec_of, tight_cap
from tpmppo.simulator.users import ActiveRequest, SimulatedRequest, place_users
from ...training.config import log_uniform
from ..rules import ContinuousDeadline

_FEWEST_REQUESTS, _MOST_REQUESTS, _HISTORY = 300, 900, 300
_DRAWN = _MOST_REQUESTS + _HISTORY
# A workload lasts about this many times as long as one request takes under load.
_LIVES = 10
# Families of cell: (share of workloads, largest median prompt, share of those with shared prefixes).
_FAMILIES = {"cpu": (0.15, 400, 0), "gpu": (0.5, 3000, 0.25), "long": (0.35, 20_000, 0.8)}
# A pair is the range of a log-uniform draw, and a `_SHARE` is a probability.
_STRETCH, _TIGHT_STRETCH, _AT_ONCE = (1.8, 8), (1.25, 3), (6, 32)
_KV_OVER_NEED, _SLOT_OVER_DECODE, _SECOND_SPEED = (0.45, 3), (0.05, 0.3), (0.6, 1.7)
_LOAD, _LIGHT_LOAD, _QUIET_SHARE = (0.55, 3.5), 0.8, 0.5  # some of the light loads are made lighter still
_HISTORY_SHARE, _RADIO_SHARE, _TWO_SPEEDS_SHARE, _HEAVY_TAIL_SHARE = 0.85, 0.1, 0.15, 0.4
_TIGHT_DEADLINES_SHARE, _MIXED_LIMITS_SHARE, _WAVES_SHARE = 0.8, 0.2, 0.12


class SyntheticWorkload(NamedTuple):
    """A cell and its arrivals.

    `history` is the (prompt, cap, output) of requests that the controller saw earlier. `load` is the
    arrival rate over a rough capacity, and `life_s` a request's usual time under load.
    """

    scenario: Scenario
    arrivals: list[Arrival]
    history: list[tuple[int, int, int]]
    load: float
    life_s: float

    def episode(self) -> Episode:
        episode = Episode(*as_episode(self.scenario, self.arrivals))
        for sizes in self.history:
            episode.snapshots.lengths.observe(*sizes)
        return episode

    def totals(self, scheduler: Scheduler) -> Totals:
        return Tally(self.episode().run(scheduler)).totals()


class _Mix(NamedTuple):
    """One value per request. `new_tokens` is the part of the prompt that no earlier one had."""

    prompts: Floats
    new_tokens: Floats
    caps: Floats
    outputs: Floats


def draw_workload(base: Scenario, seed: int) -> SyntheticWorkload:
    """A random workload. It keeps only `base`'s step time and radio."""
    rng = np.random.default_rng(seed)
    family = rng.choice(list(_FAMILIES), p=[share for share, *_ in _FAMILIES.values()])
    _, largest_prompt, sessions_share = _FAMILIES[family]
    prompts, outputs = _lengths(rng, largest_prompt)
    blocks: list[tuple[int, ...]] = [()] * _DRAWN
    new_tokens = prompts
    if rng.random() < sessions_share:
        prompts, new_tokens, blocks = _sessions(rng, prompts)
    caps, outputs, tight = _caps(rng, prompts, outputs)
    mix = _Mix(prompts, new_tokens, caps, outputs)
    profile = _profile(rng, base.profile.step_s if base.profile else 0.01, on_cpu=family == "cpu")

    # Scale the costs, so that a node runs about `at_once` requests before they slow each other by `stretch`.
    stretch = log_uniform(rng, *(_TIGHT_STRETCH if tight else _STRETCH))
    at_once = log_uniform(rng, *_AT_ONCE)
    steps_s = profile.step_s * outputs.mean()
    profile = _with_costs(profile, steps_s * (stretch - 1) / at_once / _work_s(profile, mix))
    life_s, node_per_s = steps_s * stretch, (1 - 1 / stretch) / _work_s(profile, mix)

    held_tokens = float(np.average(prompts + outputs / 2, weights=outputs))
    context_tokens = int((prompts + caps).max())
    kv_tokens = max(held_tokens * at_once * log_uniform(rng, *_KV_OVER_NEED), 1.2 * context_tokens + 256)
    scenario = _cell(rng, base, profile, int(kv_tokens), steps_s * log_uniform(rng, *_SLOT_OVER_DECODE))
    # Where memory binds first, fewer run at once, and each is done sooner.
    fitting = kv_tokens / held_tokens
    node_per_s = min(node_per_s, fitting / (steps_s + fitting * _work_s(profile, mix)))
    load = log_uniform(rng, *_LOAD)
    if load < _LIGHT_LOAD and rng.random() < _QUIET_SHARE:
        load *= rng.uniform(0.2, 1)
    per_s = load * scenario.cell.nodes * node_per_s

    limits = _limits(rng, profile, mix, stretch, tight=tight)
    latency, users = scenario.hardware(0).latency, cycle(place_users(scenario, seed))
    sizes = [(int(p), int(c), int(o)) for p, c, o in zip(prompts, caps, outputs, strict=True)]
    requests = int(np.clip(_LIVES * per_s * life_s, _FEWEST_REQUESTS, _MOST_REQUESTS))
    arrivals = []
    for n, at_s in enumerate(_times_s(rng, requests, per_s, life_s)):
        prompt, cap, output = sizes[n]
        spec, links = spec_of(prompt, cap, limits[n], latency), next(next(users)).links
        arrivals.append(Arrival(at_s, SimulatedRequest(0.0, spec, output, links, blocks=blocks[n])))
    return SyntheticWorkload(
        scenario, arrivals, sizes[-_HISTORY:] if rng.random() < _HISTORY_SHARE else [], load, life_s
    )


def users_workload(scenario: Scenario, seed: int) -> SyntheticWorkload:
    """What the scenario's own users send under `deadline`, as arrivals that no longer wait for answers."""
    episode, rule, seen = (
        Episode(scenario, place_users(scenario, seed)),
        ContinuousDeadline(),
        dict[ActiveRequest, None](),
    )
    while not episode.done:
        seen |= dict.fromkeys(episode.waiting)
        episode.step(rule.decide(episode.snapshot))
    if not seen:
        raise InputError(f"The users of {scenario.name} send nothing in an episode. Raise episode_slots.")
    arrivals = [Arrival(active.arrival_s, active.request) for active in seen]
    return SyntheticWorkload(
        scenario,
        arrivals,
        [],
        1.0,
        fmean(active.ended_s - active.arrival_s for active in seen) + scenario.slot_s,
    )


def _cell(rng: Generator, base: Scenario, profile: Profile, kv_tokens: int, slot_s: float) -> Scenario:
    """One to six nodes. Some cells have radio users, and some have nodes of two speeds."""
    nodes = int(rng.choice([1, 2, 3, 4, 6], p=[0.1, 0.3, 0.35, 0.2, 0.05]))
    gpu = {"kv_tokens": kv_tokens, "block_tokens": 16, "prefix_caching": True}
    scenario = base.resized(users=30, nodes=nodes).model_copy(
        update={
            "slot_s": slot_s,
            "profile": profile,
            "gpu": base.gpu.model_copy(update=gpu),
            "model": base.model.model_copy(update={"context_tokens": None}),
            "radio": base.radio.model_copy(update={"wired_users": rng.random() > _RADIO_SHARE}),
            "node_mix": (),
        }
    )
    if rng.random() > _TWO_SPEEDS_SHARE:
        return scenario
    factor = log_uniform(rng, *_SECOND_SPEED)
    other = Profile(**{key: value * factor for key, value in profile.model_dump().items()})
    return scenario.model_copy(
        update={"node_mix": (scenario, scenario.model_copy(update={"profile": other}))}
    )


def _lengths(rng: Generator, largest_prompt: int) -> tuple[Floats, Floats]:
    """One to four applications, each with log-normal prompts and outputs. Some outputs have a Pareto tail."""
    kinds = int(rng.integers(1, 5))
    kind = rng.choice(kinds, _DRAWN, p=rng.dirichlet([3] * kinds))

    def draw(low: float, high: float, widest: float) -> Floats:
        medians = np.array([log_uniform(rng, low, high) for _ in range(kinds)])
        spread = rng.uniform(0.1, widest, kinds)[kind] * rng.standard_normal(_DRAWN).clip(-3, 2.7)
        return np.asarray(medians[kind] * np.exp(spread))

    prompts, outputs = draw(largest_prompt / 15, largest_prompt, 1.1), draw(20, 600, 1.2)
    if rng.random() < _HEAVY_TAIL_SHARE:
        outputs *= 1 + (rng.random(_DRAWN) < 0.1) * rng.pareto(1.5, _DRAWN)
    return np.ceil(prompts).clip(2, 4 * largest_prompt), np.ceil(outputs).clip(1, 4000)


def _sessions(rng: Generator, prompts: Floats) -> tuple[Floats, Floats, list[tuple[int, ...]]]:
    """Shared prefixes: some prompts continue an earlier one, and the rest may share a system prompt."""
    fresh, share, gap = count(), rng.uniform(0.1, 0.7), log_uniform(rng, 20, 200)
    system = tuple(next(fresh) for _ in range(rng.choice([0, 1, 2])))
    lengths, new_tokens, longest = prompts.copy(), prompts.copy(), prompts.max()
    blocks: list[tuple[int, ...]] = []
    for n in range(_DRAWN):
        earlier, prefix = n - 1 - int(rng.exponential(gap)), system
        if earlier >= 0 and rng.random() < share:
            lengths[n], prefix = min(lengths[earlier] + math.ceil(prompts[n] / 8), longest), blocks[earlier]
        whole = int(lengths[n]) // BLOCK_TOKENS
        blocks.append(prefix[:whole] + tuple(next(fresh) for _ in range(whole - len(prefix))))
        new_tokens[n] = max(lengths[n] - BLOCK_TOKENS * len(prefix[:whole]), 1)
    return lengths, (lengths + new_tokens) / 2, blocks  # About half of the prefixes will still be cached.


def _caps(rng: Generator, prompts: Floats, outputs: Floats) -> tuple[Floats, Floats, bool]:
    """Draw open, fixed or tight caps. Returns them, the outputs cut to them, and whether they are tight."""
    kind = rng.choice(["open", "fixed", "tight"], p=[0.55, 0.2, 0.25])
    if kind == "open":
        return (prompts + outputs).max() * rng.uniform(1, 1.5) // 1 - prompts, outputs, False
    if kind == "fixed":
        cap = tight_cap(int(np.quantile(outputs, 0.97))) * int(rng.choice([1, 2, 4]))
        return np.full_like(outputs, cap), outputs.clip(max=cap), False
    caps = np.array([tight_cap(int(output)) for output in outputs], np.float64)
    if rng.random() < 0.25:
        outputs = caps * rng.choice([0.5, 0.75, 1][rng.integers(3) :], len(caps))
    return caps, outputs, True


def _profile(rng: Generator, step_s: float, *, on_cpu: bool) -> Profile:
    """A random latency profile. A step slows with the KV cache that it reads, and on a CPU with its batch."""
    return Profile(
        fixed_s=step_s * rng.uniform(0, 3 if on_cpu else 0.5),
        prefill_s_per_token=step_s * log_uniform(rng, 0.004, 0.03),
        step_s=step_s,
        cached_s_per_token=step_s * log_uniform(rng, 6e-6, 6e-5),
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
    saved_s = profile.prefill_s_per_token * (mix.prompts - mix.new_tokens)
    return float((_alone_s(costs, mix.prompts, mix.outputs) - saved_s).mean())


def _limits(rng: Generator, profile: Profile, mix: _Mix, stretch: float, *, tight: bool) -> list[Limits]:
    """Deadlines, streaming limits, only a loose TTFT, or a mix of them; now and then with a few odd ones."""
    alone_s = _alone_s(profile, mix.prompts, mix.outputs)
    prefill_s = _alone_s(profile, mix.prompts, np.ones(1))
    life_s = profile.step_s * mix.outputs.mean() * stretch
    if tight and rng.random() < _TIGHT_DEADLINES_SHARE:
        at_cap_s = _alone_s(profile, mix.prompts, mix.caps)
        deadlines_s = alone_s.mean() * log_uniform(rng, 0.15, 0.8) + at_cap_s * max(stretch / 1.6, 1.05)
    else:
        longest_s = np.quantile(alone_s, rng.uniform(0.7, 0.97))
        deadlines_s = np.full_like(alone_s, max(longest_s * stretch * 0.85, np.quantile(alone_s, 0.9)))
    ttft_s = max(life_s * log_uniform(rng, 0.1, 1), np.quantile(prefill_s, 0.95) * log_uniform(rng, 1, 3))
    tpot_s = profile.step_s * stretch * rng.uniform(1.05, 1.3)
    loose_ttft_s = ttft_s + life_s * rng.uniform(1, 3)
    shares = [0.8, 0.15, 0.05] if tight else [0.38, 0.52, 0.1]
    kinds = rng.choice(3, _DRAWN if rng.random() < _MIXED_LIMITS_SHARE else 1, p=shares) * np.ones(
        _DRAWN, int
    )
    odd = rng.random(_DRAWN) < rng.choice([0, 0.2], p=[0.85, 0.15])
    factors = np.exp(odd * rng.uniform(-1.5, 2.5, _DRAWN)).tolist()
    return [
        (
            Limits(deadline_s=deadline_s * factor),
            Limits(ttft_s=float(ttft_s * factor), tpot_s=tpot_s * max(factor, 1)),
            Limits(ttft_s=float(loose_ttft_s)),
        )[kind]
        for kind, deadline_s, factor in zip(kinds, deadlines_s.tolist(), factors, strict=True)
    ]


def _times_s(rng: Generator, requests: int, per_s: float, life_s: float) -> list[float]:
    """Poisson or burstier arrivals, whose rate swells and ebbs. Some come in waves, as in a coarse log."""
    shape = rng.choice([1, 0.5, 0.25], p=[0.7, 0.2, 0.1])
    times_s = rng.gamma(shape, 1 / (shape * per_s), requests).cumsum()
    period_s = life_s * log_uniform(rng, 2, 20) / (2 * math.pi)
    times_s += (
        rng.uniform(0, 0.6) ** 2 * period_s * (np.sin(times_s / period_s + rng.uniform(0, 2 * math.pi)) + 1)
    )
    if rng.random() < _WAVES_SHARE:
        wave_s = life_s * rng.uniform(0.1, 0.6)
        times_s = np.ceil(times_s / wave_s) * wave_s
    return [float(at_s) for at_s in times_s]
