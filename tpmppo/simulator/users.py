"""Closed-loop users: where they stand and what they ask. The load generator plays the same ones."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from math import inf
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tpmppo.files.trace import BLOCK_TOKENS
from tpmppo.model.channel import WIRED, Link, links_from_snr, mean_gain, snr_db
from tpmppo.model.outcome import Limits, Outcome, Record, Timing
from tpmppo.model.scenario import Scenario
from tpmppo.model.snapshot import Request

_DRAWS_AT_ONCE = 32


class SimulatedRequest(NamedTuple):
    """A user's next request, sent after `think_s`. `links` and both SNRs hold one value per node."""

    think_s: float
    input_tokens: int
    max_output_tokens: int
    output_tokens: int
    slo_s: float
    links: tuple[Link, ...]
    uplink_snr_db: Sequence[float] = ()
    downlink_snr_db: Sequence[float] = ()
    ttft_s: float = inf
    tpot_s: float = inf
    has_deadline: bool = True  # else `slo_s` only stands for the other two
    blocks: tuple[int, ...] = ()  # the ids of its prompt's whole blocks, for prefix caches
    block_tokens: int = BLOCK_TOKENS

    @property
    def limits(self) -> Limits:
        return Limits(self.slo_s if self.has_deadline else inf, self.ttft_s, self.tpot_s)

    def view(self, waited_s: float, cached_tokens: tuple[int, ...] = ()) -> Request:
        """What a scheduler may see of it."""
        asked = self.input_tokens, self.max_output_tokens, self.slo_s, waited_s, self.links
        return Request(*asked, self.ttft_s, self.tpot_s, self.has_deadline, cached_tokens)


@dataclass(slots=True, eq=False)
class ActiveRequest:
    """A simulated request on its way through an episode. Times count from the episode's start."""

    request: SimulatedRequest
    user: int
    arrival_s: float
    slot: int = 0  # the last that decided it
    node: str | None = None
    assigned_s: float = 0.0
    uplink_s: float = 0.0
    first_prefill_s: float = inf
    first_token_s: float = inf
    generated_tokens: int = 0  # as of its last prefill or preemption
    cached_tokens: int = 0
    preempted: bool = False
    outcome: Outcome | None = None
    timing: Timing | None = None
    ended_s: float = inf

    @property
    def context_tokens(self) -> int:
        return self.request.input_tokens + self.generated_tokens

    def remaining_s(self, now_s: float) -> float:
        return self.request.slo_s - (now_s - self.arrival_s)

    def end(self, outcome: Outcome, at_s: float) -> None:
        self.outcome, self.ended_s = outcome, at_s

    def answer(self, timing: Timing, at_s: float) -> None:
        self.timing = timing
        self.end(Outcome.LATE if self.request.limits.missed(timing) else Outcome.GOOD, at_s)

    def record(self) -> Record:
        assert self.outcome
        request, timing = self.request, self.timing
        return Record(
            self.outcome,
            self.slot,
            request.input_tokens,
            request.max_output_tokens,
            output_tokens=request.output_tokens if timing else 0,
            node=self.node,
            timing=timing,
            missed=request.limits.missed(timing) if timing and self.outcome is Outcome.LATE else (),
            wanted_tokens=request.output_tokens,
            cached_tokens=self.cached_tokens,
            preempted=self.preempted,
            rejected_after_s=self.ended_s - self.arrival_s if self.outcome is Outcome.REJECTED else None,
        )


User = Iterator[SimulatedRequest]


def place_users(scenario: Scenario, seed: int) -> list[User]:
    """One episode's users. Each has its own random stream, so all schedulers meet the same requests."""
    cell = scenario.cell
    placement, *streams = np.random.default_rng(seed).spawn(cell.users + 1)
    nodes = _points_in_disc(placement, cell.nodes, cell.radius_m)
    users = _points_in_disc(placement, cell.users, cell.radius_m)
    distances_m = np.maximum(np.abs(users[:, None] - nodes), cell.min_distance_m)
    gains = mean_gain(scenario.radio, distances_m)
    return [_requests(scenario, gain, rng) for gain, rng in zip(gains, streams, strict=True)]


def _points_in_disc(rng: np.random.Generator, count: int, radius_m: float) -> NDArray[np.complex128]:
    distances_m = radius_m * np.sqrt(rng.random(count))
    return np.asarray(distances_m * np.exp(2j * np.pi * rng.random(count)))


def _requests(scenario: Scenario, mean_gains: NDArray[np.float64], rng: np.random.Generator) -> User:
    mix, radio, nodes = scenario.requests, scenario.radio, len(mean_gains)
    counts = len(mix.input_tokens), len(mix.max_output_tokens), len(mix.output_fractions)
    while True:
        thinks_s = rng.exponential(mix.think_time_s, _DRAWS_AT_ONCE).tolist()
        picks = rng.integers(counts, size=(_DRAWS_AT_ONCE, 3)).tolist()
        gains = mean_gains * rng.exponential(size=(2, _DRAWS_AT_ONCE, nodes))  # Rayleigh fading
        up_db = snr_db(radio.uplink_power_w, gains[0], radio.uplink_noise_w)
        down_db = snr_db(radio.downlink_power_w, gains[1], radio.downlink_noise_w)
        links = links_from_snr(radio, up_db, down_db)
        for draw, (size, cap_index, fraction) in enumerate(picks):
            cap = mix.max_output_tokens[cap_index]
            output_tokens = max(round(cap * mix.output_fractions[fraction]), 1)
            asked = thinks_s[draw], mix.input_tokens[size], cap, output_tokens, mix.slo_s[size]
            if radio.wired_users:
                yield SimulatedRequest(*asked, (WIRED,) * nodes)
            else:
                own_links = tuple(links[draw * nodes : (draw + 1) * nodes])
                yield SimulatedRequest(*asked, own_links, up_db[draw].tolist(), down_db[draw].tolist())
