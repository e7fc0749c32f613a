"""Simulated users and their requests. The load generator plays the same users against a live cell.

The users are closed-loop: each waits for its answer, thinks, and then asks again.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from math import inf
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from tpmppo.files.snr_log import read_snr_logs
from tpmppo.files.trace import BLOCK_TOKENS
from tpmppo.model.batch import BandWeights
from tpmppo.model.channel import WIRED, Link, links_from_snr, mean_gain, snr_db
from tpmppo.model.outcome import NO_LIMITS, Limits, Outcome, Record, Timing
from tpmppo.model.scenario import Scenario
from tpmppo.model.snapshot import Request
from tpmppo.model.spec import OnMiss, Spec
from tpmppo.simulator.channels import FixedChannel, LoggedChannel, MovingChannel, TrueChannel
from tpmppo.simulator.engine import EngineRequest
from tpmppo.simulator.transfers import Capacity

_DRAWS_AT_ONCE = 32


class SimulatedRequest(NamedTuple):
    """A user's next request, of one sequence, sent after `think_s`.

    Beside its `spec` it has what only a simulation knows: the true output length, and the channel. `links`
    and both SNRs hold one value per node. If it has a true `channel`, they are estimates, which `sent_at`
    fills in. If not, they are the truth.
    """

    think_s: float
    spec: Spec
    output_tokens: int
    links: tuple[Link, ...]
    uplink_snr_db: Sequence[float] = ()
    downlink_snr_db: Sequence[float] = ()
    blocks: tuple[int, ...] = ()  # The ids of its prompt's whole blocks, for prefix caches.
    block_tokens: int = BLOCK_TOKENS
    # What its user would tell a live controller, which has defaults of its own.
    states_limits: bool = True  # If not, its limits are only the yardstick.
    on_miss: OnMiss | None = None
    channel: TrueChannel | None = None
    noise_db: Sequence[Sequence[float]] = ()  # The error of each estimate, by direction and node.

    def sent_at(self, at_s: float) -> Self:
        """The request with the estimates that its user reports at this time."""
        if not (channel := self.channel):
            return self
        measured_s = at_s - channel.radio.estimate_age_s
        up_db, down_db = (
            [channel.snr_db(j, measured_s, downlink=downlink) + error for j, error in enumerate(errors_db)]
            for downlink, errors_db in zip((False, True), self.noise_db, strict=True)
        )
        with np.errstate(divide="ignore"):  # In an outage the rate is 0, and the node is out of reach.
            links = self.spec.sized(
                links_from_snr(channel.radio, up_db, down_db), channel.radio.bits_per_token
            )
        return self._replace(links=links, uplink_snr_db=up_db, downlink_snr_db=down_db)

    def snrs_db(self, node: int | None, sent_s: float) -> tuple[float | None, float | None]:
        """The estimated and the true SNR of its uplink to this node, or else to the one that seemed best."""
        if not (estimates_db := self.uplink_snr_db):
            return None, None
        node = estimates_db.index(max(estimates_db)) if node is None else node
        return estimates_db[node], self.channel.snr_db(node, sent_s) if self.channel else estimates_db[node]

    @property
    def input_tokens(self) -> int:
        return self.spec.prompt_tokens[0]

    @property
    def max_output_tokens(self) -> int:
        return self.spec.max_output_tokens

    @property
    def limits(self) -> Limits:
        return self.spec.limits

    @property
    def stated_limits(self) -> Limits:
        return self.spec.limits if self.states_limits else NO_LIMITS

    @property
    def tenant(self) -> str:
        return self.spec.tenant


@dataclass(slots=True, eq=False, kw_only=True)
class ActiveRequest(EngineRequest):
    """A simulated request on its way through an episode. Times count from the episode's start."""

    request: SimulatedRequest
    user: int
    user_id: str
    arrival_s: float
    slot: int = 0  # The slot of the latest decision about it.
    node: str | None = None
    node_index: int | None = None
    weights: BandWeights | None = None  # From a scheduler that shares out the bands itself.
    reason: str | None = None
    assigned_s: float = 0.0
    uplink_s: float = 0.0
    outcome: Outcome | None = None
    timing: Timing | None = None
    missed: tuple[str, ...] = ()
    ended_s: float = inf

    @classmethod
    def of(cls, request: SimulatedRequest, user: int, arrival_s: float) -> Self:
        sequence = request.input_tokens, request.output_tokens, request.blocks, request.block_tokens
        return cls(*sequence, request=request, user=user, user_id=f"user-{user + 1}", arrival_s=arrival_s)

    def view(self, now_s: float, cached_tokens: tuple[int, ...] = ()) -> Request:
        """What a scheduler sees of it while it waits."""
        request, waited_s = self.request, now_s - self.arrival_s
        view = request.spec.waiting(
            self.input_tokens, waited_s, request.links, cached_tokens, request.uplink_snr_db
        )
        view.user = self.user_id
        return view

    def true_link(self, node: int, now_s: float) -> Link:
        """The mean times per token, if its upload or its answer had the whole band from now."""
        spec, channel, link = self.request.spec, self.request.channel, self.request.links[node]
        if not (channel and link.reachable):
            return link
        up, down = (Capacity(channel, node, now_s, downlink=downlink) for downlink in (False, True))
        bits, outputs = channel.radio.bits_per_token, self.output_tokens
        return Link(
            up.span_s(spec.upload_bits(bits)) / self.input_tokens, down.span_s(outputs * bits) / outputs
        )

    def remaining_s(self, now_s: float) -> float:
        return self.request.spec.slo_s - (now_s - self.arrival_s)

    def end(self, outcome: Outcome, at_s: float) -> None:
        self.outcome, self.ended_s = outcome, at_s

    def answer(self, timing: Timing, at_s: float) -> None:
        self.timing, self.missed = timing, self.request.spec.limits.missed(timing)
        self.end(Outcome.LATE if self.missed else Outcome.GOOD, at_s)

    def record(self) -> Record:
        assert self.outcome
        request = self.request
        slo_s, ttft_s, tpot_s = request.spec.limits
        estimated_db, true_db = request.snrs_db(self.node_index, self.arrival_s)
        return Record(
            self.outcome,
            self.slot,
            self.input_tokens,
            request.spec.max_output_tokens,
            output_tokens=self.output_tokens if self.timing else 0,
            node=self.node,
            timing=self.timing,
            missed=self.missed,
            wanted_tokens=self.output_tokens,
            cached_tokens=self.cached_tokens,
            preempted=self.preempted,
            rejected_after_s=self.ended_s - self.arrival_s if self.outcome is Outcome.REJECTED else None,
            tenant=request.spec.tenant,
            user=self.user_id,
            arrival_s=self.arrival_s,
            ended_s=self.ended_s,
            slo_s=slo_s if slo_s < inf else None,
            ttft_limit_s=ttft_s if ttft_s < inf else None,
            tpot_limit_s=tpot_s if tpot_s < inf else None,
            upload_bytes=request.spec.upload_bytes,
            estimated_snr_db=estimated_db,
            true_snr_db=true_db,
            reason=self.reason,
        )


def deadline_spec(input_tokens: int, max_output_tokens: int, slo_s: float) -> Spec:
    """The paper's kind of request: one sequence, whose only limit is a deadline."""
    return Spec((input_tokens,), max_output_tokens, Limits(slo_s), slo_s)


User = Iterator[SimulatedRequest]


def place_users(scenario: Scenario, seed: int) -> list[User]:
    """One episode's users. Each has its own random stream, so all schedulers meet the same requests."""
    cell, mix, radio = scenario.cell, scenario.requests, scenario.radio
    placement, *streams = np.random.default_rng(seed).spawn(cell.users + 1)
    nodes = _points_in_disc(placement, cell.nodes, cell.radius_m)
    users = _points_in_disc(placement, cell.users, cell.radius_m)
    distances_m = np.maximum(np.abs(users[:, None] - nodes), cell.min_distance_m)
    gains = mean_gain(radio, distances_m)
    channels: Sequence[TrueChannel | None] = [None] * cell.users
    if radio.is_estimated and radio.snr_logs:
        logs = read_snr_logs(radio.snr_logs)
        channels = [LoggedChannel(radio, cell.nodes, logs, placement) for _ in users]
    elif radio.is_estimated and radio.speed_m_per_s:
        channels = [MovingChannel(scenario, start, nodes.tolist(), placement) for start in users.tolist()]
    elif radio.shadowing_db:
        gains *= 10 ** (placement.normal(0, radio.shadowing_db, gains.shape) / 10)
    specs = [
        [deadline_spec(prompt, cap, slo_s) for cap in mix.max_output_tokens]
        for prompt, slo_s in zip(mix.input_tokens, mix.slo_s, strict=True)
    ]
    return [_requests(scenario, specs, *own) for own in zip(gains, channels, streams, strict=True)]


def _points_in_disc(rng: np.random.Generator, count: int, radius_m: float) -> NDArray[np.complex128]:
    distances_m = radius_m * np.sqrt(rng.random(count))
    return np.asarray(distances_m * np.exp(2j * np.pi * rng.random(count)))


def _requests(
    scenario: Scenario,
    specs: list[list[Spec]],
    mean_gains: NDArray[np.float64],
    channel: TrueChannel | None,
    rng: np.random.Generator,
) -> User:
    """One user's endless requests. `specs` has a row for each prompt size, and a column for each cap.

    Without a `channel` in time, each request draws its own fading.
    """
    mix, radio, nodes = scenario.requests, scenario.radio, len(mean_gains)
    counts = len(mix.input_tokens), len(mix.max_output_tokens), len(mix.output_fractions)
    # A stream apart, so that a sweep over the radio's keys meets the same requests at every point.
    extra = rng.spawn(1)[0] if mix.upload_bytes or radio.is_estimated else rng
    paired, estimated = len(mix.upload_bytes) == len(mix.input_tokens), radio.is_estimated
    while True:
        thinks_s = rng.exponential(mix.think_time_s, _DRAWS_AT_ONCE).tolist()
        picks = rng.integers(counts, size=(_DRAWS_AT_ONCE, 3)).tolist()
        gains = mean_gains * rng.exponential(size=(2, _DRAWS_AT_ONCE, nodes))  # Rayleigh fading
        up_db = snr_db(radio.uplink_power_w, gains[0], radio.uplink_noise_w)
        down_db = snr_db(radio.downlink_power_w, gains[1], radio.downlink_noise_w)
        links = [] if estimated else links_from_snr(radio, up_db, down_db)
        for draw, (size, cap, fraction) in enumerate(picks):
            spec = specs[size][cap]
            if mix.upload_bytes:
                upload = size if paired else extra.integers(len(mix.upload_bytes))
                spec = spec._replace(upload_bytes=mix.upload_bytes[upload])
            output_tokens = max(round(spec.max_output_tokens * mix.output_fractions[fraction]), 1)
            asked = thinks_s[draw], spec, output_tokens
            if radio.wired_users:
                yield SimulatedRequest(*asked, (WIRED,) * nodes)
            elif estimated:
                truth = channel or FixedChannel(radio, up_db[draw].tolist(), down_db[draw].tolist())
                noise_db = extra.normal(0, radio.estimate_noise_db, (2, nodes)).tolist()
                yield SimulatedRequest(*asked, (), channel=truth, noise_db=noise_db)
            else:
                own_links = spec.sized(links[draw * nodes : (draw + 1) * nodes], radio.bits_per_token)
                yield SimulatedRequest(*asked, own_links, up_db[draw].tolist(), down_db[draw].tolist())
