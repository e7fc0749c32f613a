"""Synthetic workloads to train, tune and test on: random cells, tenants, requests, limits and arrivals."""

import math
from collections.abc import Mapping
from itertools import count, cycle
from statistics import fmean
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from tpmppo.errors import InputError
from tpmppo.files.trace import BLOCK_TOKENS
from tpmppo.model.forecast import Floats
from tpmppo.model.latency import LatencyProfile, inference_s
from tpmppo.model.outcome import DEFAULT_TTFT_S, Limits
from tpmppo.model.scenario import Hardware, Profile, Scenario
from tpmppo.model.scheduler import Scheduler
from tpmppo.model.shape import uniform_shape
from tpmppo.model.tally import Tally, Totals
from tpmppo.simulator.episode import Episode
from tpmppo.simulator.replay import Arrival, as_episode, spec_of, tight_cap
from tpmppo.simulator.users import ActiveRequest, place_users
from ...training.config import log_uniform
from ..rules import ContinuousDeadline

Ints = NDArray[np.int64]
Key = TypeVar("Key")

# Below, a pair is the range of a draw, a `_SHARE` is a probability, and a dict gives each choice's share.
_FEWEST_REQUESTS, _MOST_REQUESTS, _HISTORY, _HISTORY_SHARE = 300, 600, 300, 0.85
_DRAWN = _MOST_REQUESTS + _HISTORY
_LIVES = 10  # A workload lasts about this many times as long as one request takes under load.

# Cells. A node runs about `at_once` requests before they slow each other by `stretch`.
_FAMILIES = {"cpu": 0.15, "gpu": 0.5, "long": 0.35}
_NODES = {1: 0.2, 2: 0.22, 3: 0.18, 4: 0.15, 5: 0.07, 6: 0.07, 7: 0.04, 8: 0.07}
_STRETCH, _TIGHT_STRETCH, _AT_ONCE, _MOST_IN_CELL = (1.8, 8), (1.25, 3), (6, 32), 96
_KV_OVER_NEED, _LEAST_KV_OVER_CONTEXT, _SLOT_OVER_DECODE, _RADIO_SHARE = (0.45, 3), 1.25, (0.05, 0.3), 0.1
_UNEQUAL_SHARE, _SLOWNESS, _MORE_MEMORY = 0.6, (0.5, 2), (1, 2.5)
# The slots that a cell's nodes choose from. 0 is no limit.
_SLOTS = {(0,): 0.6, (1,): 0.14, (2, 4): 0.11, (0, 0, 1, 4): 0.15}
# A step's time over the base's, and then each cost in steps.
_STEP, _FIXED, _CPU_FIXED = (0.7, 3), (0, 0.5), (0, 3)
_PREFILL, _KV_READ, _CPU_DECODE = (0.004, 0.03), (6e-6, 6e-5), (0.05, 0.4)

# Tenants and their requests. A tenant's rate falls as its rank to the power of the skew.
_ONE_TENANT_SHARE, _TENANTS, _SKEW, _OWN_KIND_SHARE, _MOST_APPLICATIONS = 0.3, (2, 31), (0.3, 2), 0.5, 4
_LARGEST_PROMPT = {"cpu": 400, "gpu": 3000, "long": 20_000}  # of the applications' medians
_PROMPT_RANGE, _LONGEST_OVER_USUAL, _MEDIAN_OUTPUT, _LONGEST_OUTPUT = 15, 4, (20, 600), 4000
_LOG_SPREAD, _MOST_DEVIATIONS = (0.1, 1.2), 2.7
_HEAVY_TAIL_SHARE, _IN_TAIL_SHARE, _PARETO_SHAPE = 0.4, 0.1, 1.5
_CONVERSATIONS_SHARE = {"cpu": 0, "gpu": 0.3, "long": 0.8}
_OPEN_CONVERSATIONS, _GOES_ON, _TURN_OVER_PROMPT, _MOST_SYSTEM_BLOCKS = (8, 120), (0.3, 0.95), 1 / 8, 2
_CAPS, _FIXED_CAP_QUANTILE, _FILLED_CAPS_SHARE = {"open": 0.6, "fixed": 0.2, "tight": 0.2}, 0.97, 0.25

# Limits. An odd request has its limit multiplied by a factor.
_LIMITS = {"no limits": 0.25, "deadlines": 0.22, "streaming limits": 0.23, "a TTFT": 0.05, "a mixture": 0.25}
_OWN_DEADLINES_SHARE, _DEADLINE_BASE, _DEADLINE_STRETCH, _LEAST_STRETCH = 0.8, (0.15, 0.8), 0.625, 1.05
_DEADLINE_QUANTILE, _COMMON_STRETCH, _LEAST_QUANTILE = (0.7, 0.97), 0.85, 0.9
_TTFT_LIVES, _LOOSE_TTFT_LIVES, _TTFT_PREFILLS, _LONG_PREFILL_QUANTILE = (0.1, 1), (1, 3), (1, 3), 0.95
_TPOT_OVER_LOADED, _ODD_LIMITS_SHARE, _ODD_REQUEST_SHARE, _LOG_ODD_FACTOR = (
    (1.05, 1.3),
    0.15,
    0.2,
    (-1.5, 2.5),
)

# Arrivals. The duty is the part of the time that bursts take.
_ARRIVALS = {"Poisson": 0.3, "waves": 0.1, "bursts": 0.3, "lone batches": 0.15, "a batch amid Poisson": 0.15}
_LOAD, _BURST_REQUESTS, _DUTY, _WAVE_LIVES = (0.2, 5), (15, 200), (0.05, 0.5), (0.1, 0.6)
_BATCH_START, _BATCH_REQUESTS, _BATCH_GAPS_S, _LEAST_BATCH = (30, 100), (60, 200), (0, 0.002), 2
_IDLE_OVER_BUSY = 20  # Lone batches are so far apart that each meets an idle cell.


class SyntheticWorkload(NamedTuple):
    """A cell and its arrivals.

    `history` is the (prompt, cap, output) of requests that the controller saw earlier. `load` is the mean
    arrival rate over a rough capacity; for a lone batch, its work over what the cell does within a usual
    limit. `life_s` is a request's usual time under load.
    """

    scenario: Scenario
    arrivals: list[Arrival]
    history: list[tuple[int, int, int]]
    load: float
    life_s: float
    description: str = ""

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
    """A random workload. It keeps only `base`'s radio, and roughly its step time."""
    rng = np.random.default_rng(seed)
    family, pattern, cap_kind, limit_kind = (_pick(rng, s) for s in (_FAMILIES, _ARRIVALS, _CAPS, _LIMITS))
    first = int(rng.integers(*_BATCH_START))
    batch = slice(first, first + int(rng.integers(*_BATCH_REQUESTS)) * (pattern == "a batch amid Poisson"))
    tenants = _tenants(rng, batch)
    # Requests of one source are of one application, with one kind of limit.
    own_kinds = tenants.any() and rng.random() < _OWN_KIND_SHARE
    sources = tenants if own_kinds else np.arange(_DRAWN)
    prompts, outputs = _lengths(rng, _LARGEST_PROMPT[family], sources)
    blocks: list[tuple[int, ...]] = [()] * _DRAWN
    new_tokens = prompts
    if rng.random() < _CONVERSATIONS_SHARE[family]:
        prompts, new_tokens, blocks = _conversations(rng, prompts, outputs, tenants)
    mix = _Mix(prompts, new_tokens, *_caps(rng, cap_kind, prompts, outputs))

    nodes = _pick(rng, _NODES)
    stretch = log_uniform(rng, *(_TIGHT_STRETCH if cap_kind == "tight" else _STRETCH))
    at_once = min(log_uniform(rng, *_AT_ONCE), _MOST_IN_CELL / nodes)
    profile = _profile(rng, base.profile.step_s if base.profile else 0.01, on_cpu=family == "cpu")
    steps_s = profile.step_s * mix.outputs.mean()
    profile = _with_costs(profile, steps_s * (stretch - 1) / at_once / _work_s(profile, mix))
    scenario, life_s = (
        _cell(rng, base.resized(users=30, nodes=nodes), profile, mix, at_once),
        steps_s * stretch,
    )

    # With no limits a node may run all that it holds, and a batch has the yardstick's time.
    most, limit_s = (math.inf, DEFAULT_TTFT_S) if limit_kind == "no limits" else (at_once, life_s)
    capacity_per_s = sum(_capacity_per_s(node, mix, most) for node in scenario.kinds)
    load = log_uniform(rng, *_LOAD)
    if pattern == "lone batches":
        size = int(np.clip(load * capacity_per_s * limit_s, _LEAST_BATCH, _MOST_REQUESTS))
        load, pattern = size / (capacity_per_s * limit_s), f"lone batches of {size}"
        times_s = _lone_batches_s(rng, size, max(load, 1) * limit_s)
    else:
        times_s = _times_s(rng, pattern, batch, load * capacity_per_s, life_s)

    limits = _limits(rng, limit_kind, sources, profile, mix, stretch, tight=cap_kind == "tight")
    latency, users = scenario.hardware(0).latency, cycle(place_users(scenario, seed))
    sizes = [(int(p), int(c), int(o)) for p, c, o in zip(prompts, mix.caps, mix.outputs, strict=True)]
    arrivals = []
    for n, at_s in enumerate(times_s.tolist()):
        prompt, cap, output = sizes[n]
        spec = spec_of(prompt, cap, limits[n] or Limits(ttft_s=DEFAULT_TTFT_S), latency)
        spec = spec._replace(patient=limits[n] is None, tenant=f"tenant-{tenants[n]}")
        request = next(next(users))  # For its channel.
        request = request._replace(think_s=0.0, spec=spec, output_tokens=output, blocks=blocks[n])
        arrivals.append(Arrival(at_s, request))
    description = (
        f"{pattern}, load {load:.2f}, {len(arrivals)} requests in {times_s[-1]:.0f} s; {limit_kind}; "
        f"{cap_kind} caps; mean prompt {prompts.mean():.0f}, output {mix.outputs.mean():.0f}"
        f"{', in conversations' * any(blocks)}; "
        f"tenants: {len(set(tenants[: len(arrivals)]))}{', of their own kinds' * bool(own_kinds)}; "
        f"{'unequal ' * (len({node.profile for node in scenario.kinds}) > 1)}{family} nodes with slots "
        f"{'/'.join(str(node.gpu.max_requests or 'any') for node in scenario.kinds)}"
        f"{'; radio' * (not scenario.radio.wired_users)}"
    )
    history = sizes[-_HISTORY:] if rng.random() < _HISTORY_SHARE else []
    return SyntheticWorkload(scenario, arrivals, history, load, life_s, description)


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


def _pick(rng: Generator, shares: Mapping[Key, float]) -> Key:
    return list(shares)[rng.choice(len(shares), p=list(shares.values()))]


def _cell(rng: Generator, base: Scenario, profile: Profile, mix: _Mix, at_once: float) -> Scenario:
    """Nodes that may differ in speed, memory and slots. Each can hold the longest request."""
    kv_tokens = max(
        _held_tokens(mix) * at_once * log_uniform(rng, *_KV_OVER_NEED),
        _LEAST_KV_OVER_CONTEXT * (mix.prompts + mix.caps).max(),
    )
    unequal, slots = base.cell.nodes > 1 and rng.random() < _UNEQUAL_SHARE, _pick(rng, _SLOTS)
    model = base.model.model_copy(update={"context_tokens": None})

    def node() -> Hardware:
        slowness, memory = (log_uniform(rng, *span) if unequal else 1 for span in (_SLOWNESS, _MORE_MEMORY))
        cache = {"kv_tokens": int(kv_tokens * memory), "block_tokens": 16, "prefix_caching": True}
        gpu = base.gpu.model_copy(update=cache | {"max_requests": int(rng.choice(slots)) or None})
        costs = {key: value * slowness for key, value in profile.model_dump().items()}
        return Hardware(gpu=gpu, model=model, profile=Profile(**costs))

    nodes = tuple(node() for _ in range(base.cell.nodes))
    slot_s = float(profile.step_s * mix.outputs.mean() * log_uniform(rng, *_SLOT_OVER_DECODE))
    radio = base.radio.model_copy(update={"wired_users": rng.random() > _RADIO_SHARE})
    return base.model_copy(update=dict(nodes[0]) | {"slot_s": slot_s, "radio": radio, "node_mix": nodes})


def _held_tokens(mix: _Mix) -> float:
    """The KV tokens of a running request, averaged over time."""
    return float(np.average(mix.prompts + mix.outputs / 2, weights=mix.outputs))


def _capacity_per_s(node: Hardware, mix: _Mix, most: float) -> float:
    """The requests that a node ends a second, running as many as its slots, its memory and `most` allow."""
    assert node.profile
    running = min(most, node.gpu.max_requests or most, node.memory.capacity_tokens / _held_tokens(mix))
    return float(running / (node.profile.step_s * mix.outputs.mean() + running * _work_s(node.profile, mix)))


def _tenants(rng: Generator, batch: slice) -> Ints:
    """Each request's tenant, by Zipf's law. One of them sends the whole batch."""
    tenants = 1 if rng.random() < _ONE_TENANT_SHARE else int(log_uniform(rng, *_TENANTS))
    rates = np.arange(1, tenants + 1) ** -rng.uniform(*_SKEW)
    owners = rng.choice(tenants, _DRAWN, p=rates / rates.sum())
    owners[batch] = rng.integers(tenants)
    return owners


def _kinds(rng: Generator, kinds: int, sources: Ints) -> Ints:
    """One of `kinds` for each request, in uneven shares. Requests of one source get the same."""
    return rng.choice(kinds, _DRAWN, p=rng.dirichlet([kinds] * kinds))[sources]


def _lengths(rng: Generator, largest_prompt: int, sources: Ints) -> tuple[Floats, Floats]:
    """A few applications, each with log-normal prompts and outputs. Either may also have a Pareto tail."""
    applications = int(rng.integers(_MOST_APPLICATIONS)) + 1
    application = _kinds(rng, applications, sources)

    def draw(low: float, high: float, longest: int) -> Floats:
        medians = np.array([log_uniform(rng, low, high) for _ in range(applications)])[application]
        spreads = rng.uniform(*_LOG_SPREAD, applications)[application]
        tokens = medians * np.exp(spreads * rng.standard_normal(_DRAWN).clip(max=_MOST_DEVIATIONS))
        if rng.random() < _HEAVY_TAIL_SHARE:
            tokens *= 1 + (rng.random(_DRAWN) < _IN_TAIL_SHARE) * rng.pareto(_PARETO_SHAPE, _DRAWN)
        return np.asarray(np.ceil(tokens).clip(max=longest))

    prompts = draw(largest_prompt / _PROMPT_RANGE, largest_prompt, _LONGEST_OVER_USUAL * largest_prompt)
    return prompts, draw(*_MEDIAN_OUTPUT, _LONGEST_OUTPUT)


def _conversations(
    rng: Generator, prompts: Floats, outputs: Floats, tenants: Ints
) -> tuple[Floats, Floats, list[tuple[int, ...]]]:
    """Each tenant has some conversations open. A turn repeats the last prompt and its answer, and adds more.

    A new conversation may start with a system prompt. Returns the prompts, their new tokens and their blocks.
    """
    fresh, goes_on = count(), rng.uniform(*_GOES_ON)
    each = math.ceil(log_uniform(rng, *_OPEN_CONVERSATIONS) / (tenants.max() + 1))
    system = tuple(next(fresh) for _ in range(rng.integers(_MOST_SYSTEM_BLOCKS + 1)))
    lengths, new_tokens = prompts.copy(), prompts.copy()
    longest = max(prompts.max(), _LONGEST_OVER_USUAL * (prompts + outputs).mean())
    blocks: list[tuple[int, ...]] = []
    last_turns: dict[tuple[int, int], int] = {}
    for n, conversation in enumerate(
        zip(tenants.tolist(), rng.integers(each, size=_DRAWN).tolist(), strict=True)
    ):
        last, prefix = last_turns.get(conversation), system
        if last is not None and rng.random() < goes_on:
            grown = lengths[last] + outputs[last] + math.ceil(prompts[n] * _TURN_OVER_PROMPT)
            if grown <= longest:
                lengths[n], prefix = grown, blocks[last]
        last_turns[conversation], whole = n, int(lengths[n]) // BLOCK_TOKENS
        blocks.append(prefix[:whole] + tuple(next(fresh) for _ in range(whole - len(prefix))))
        new_tokens[n] = max(lengths[n] - BLOCK_TOKENS * len(prefix[:whole]), 1)
    return lengths, (lengths + new_tokens) / 2, blocks  # About half of the prefixes will still be cached.


def _caps(rng: Generator, kind: str, prompts: Floats, outputs: Floats) -> tuple[Floats, Floats]:
    """Open, fixed or tight caps, and the outputs under them."""
    if kind == "open":
        return (prompts + outputs).max() * rng.uniform(1, 1.5) // 1 - prompts, outputs
    if kind == "fixed":
        cap = tight_cap(int(np.quantile(outputs, _FIXED_CAP_QUANTILE))) * int(rng.choice([1, 2, 4]))
        return np.full_like(outputs, cap), outputs.clip(max=cap)
    caps = np.array([tight_cap(int(output)) for output in outputs], np.float64)
    if rng.random() < _FILLED_CAPS_SHARE:
        outputs = caps * rng.choice([0.5, 0.75, 1][rng.integers(3) :], len(caps))
    return caps, outputs


def _profile(rng: Generator, base_step_s: float, *, on_cpu: bool) -> Profile:
    """A random latency profile. A step slows with the KV cache that it reads, and on a CPU with its batch."""
    step_s = base_step_s * log_uniform(rng, *_STEP)
    return Profile(
        fixed_s=step_s * rng.uniform(*(_CPU_FIXED if on_cpu else _FIXED)),
        prefill_s_per_token=step_s * log_uniform(rng, *_PREFILL),
        step_s=step_s,
        cached_s_per_token=step_s * log_uniform(rng, *_KV_READ),
        generated_s_per_token=step_s * (log_uniform(rng, *_CPU_DECODE) if on_cpu else 0),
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


def _limits(
    rng: Generator, kind: str, sources: Ints, profile: Profile, mix: _Mix, stretch: float, *, tight: bool
) -> list[Limits | None]:
    """Each request's limits, or None if it states none. Some workloads have a few odd ones."""
    alone_s = _alone_s(profile, mix.prompts, mix.outputs)
    life_s = profile.step_s * mix.outputs.mean() * stretch
    if tight and rng.random() < _OWN_DEADLINES_SHARE:
        at_cap_s = _alone_s(profile, mix.prompts, mix.caps) * max(stretch * _DEADLINE_STRETCH, _LEAST_STRETCH)
        deadlines_s = alone_s.mean() * log_uniform(rng, *_DEADLINE_BASE) + at_cap_s
    else:
        loaded_s = np.quantile(alone_s, rng.uniform(*_DEADLINE_QUANTILE)) * stretch * _COMMON_STRETCH
        deadlines_s = np.full_like(alone_s, max(loaded_s, np.quantile(alone_s, _LEAST_QUANTILE)))
    prefill_s = np.quantile(_alone_s(profile, mix.prompts, np.ones(1)), _LONG_PREFILL_QUANTILE)
    ttft_s = float(
        max(life_s * log_uniform(rng, *_TTFT_LIVES), prefill_s * log_uniform(rng, *_TTFT_PREFILLS))
    )
    tpot_s = profile.step_s * stretch * rng.uniform(*_TPOT_OVER_LOADED)
    loose = Limits(ttft_s=float(ttft_s + life_s * rng.uniform(*_LOOSE_TTFT_LIVES)))
    odd = (rng.random(_DRAWN) < _ODD_REQUEST_SHARE) * (rng.random() < _ODD_LIMITS_SHARE)
    factors = np.exp(odd * rng.uniform(*_LOG_ODD_FACTOR, _DRAWN)).tolist()
    pure = [name for name in _LIMITS if name != "a mixture"]
    kinds = [pure[k] for k in _kinds(rng, len(pure), sources)] if kind == "a mixture" else [kind] * _DRAWN
    return [
        {
            "no limits": None,
            "deadlines": Limits(deadline_s=deadline_s * factor),
            "streaming limits": Limits(ttft_s=ttft_s * factor, tpot_s=tpot_s * max(factor, 1)),
            "a TTFT": loose,
        }[own]
        for own, deadline_s, factor in zip(kinds, deadlines_s.tolist(), factors, strict=True)
    ]


def _times_s(rng: Generator, pattern: str, batch: slice, per_s: float, life_s: float) -> Floats:
    """Arrival times with this mean rate. Bursts switch on and off, and waves are as in a coarse log."""
    requests = int(np.clip(_LIVES * per_s * life_s, _FEWEST_REQUESTS, _MOST_REQUESTS))
    gaps = rng.exponential(size=requests)
    if pattern == "bursts":
        bursts, duty = round(requests / log_uniform(rng, *_BURST_REQUESTS)), log_uniform(rng, *_DUTY)
        pauses = rng.dirichlet(np.ones(bursts)) * requests * (1 / duty - 1)
        gaps[1 + rng.choice(requests - 1, bursts, replace=False)] += pauses
    gaps[batch] = 0
    gaps_s = gaps * requests / per_s / gaps.sum()
    gaps_s[batch] = rng.choice(_BATCH_GAPS_S)
    if pattern != "waves":
        return np.asarray(gaps_s.cumsum())
    wave_s = life_s * rng.uniform(*_WAVE_LIVES)
    return np.asarray(np.ceil(gaps_s.cumsum() / wave_s) * wave_s)


def _lone_batches_s(rng: Generator, size: int, busy_s: float) -> Floats:
    """Arrival times of a one-off batch. A small one is repeated, so that one request counts for little."""
    batch, place = np.divmod(np.arange(size * math.ceil(_FEWEST_REQUESTS / size)), size)
    return np.asarray(batch * busy_s * _IDLE_OVER_BUSY + place * rng.choice(_BATCH_GAPS_S))
