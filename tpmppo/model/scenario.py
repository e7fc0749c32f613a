"""A scenario: the cell, its radio, its users' requests and its nodes' hardware."""

from pathlib import Path
from statistics import fmean
from typing import Annotated, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from tpmppo.errors import InputError
from tpmppo.model.latency import LatencyProfile, PaperLatency
from tpmppo.model.memory import KvMemory, kv_bytes_per_token

MAX_USERS = 100_000
MAX_NODES = 1_000
MAX_TOKENS = 10_000_000
MAX_UPLOAD_BYTES = 10**12


def _not_boolean(value: object) -> object:
    if isinstance(value, bool):
        raise ValueError("should be a number, not true or false")
    return value


Batching = Literal["static", "continuous"]
Positive = Annotated[float, Field(gt=0), BeforeValidator(_not_boolean)]
NonNegative = Annotated[float, Field(ge=0), BeforeValidator(_not_boolean)]
Count = Annotated[int, Field(gt=0), BeforeValidator(_not_boolean)]
Tokens = Annotated[Count, Field(le=MAX_TOKENS)]
Bytes = Annotated[int, Field(ge=0, le=MAX_UPLOAD_BYTES), BeforeValidator(_not_boolean)]
SpreadDb = Annotated[NonNegative, Field(le=30)]


class Section(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class Cell(Section):
    users: Annotated[Count, Field(le=MAX_USERS)]
    nodes: Annotated[Count, Field(le=MAX_NODES)]
    radius_m: Positive
    min_distance_m: Positive


class Requests(Section):
    """What users ask for. Each draws uniformly from these lists, taking prompt size and SLO as a pair.

    `upload_bytes` goes with that pair if it has as many values. An upload of 0 is just the prompt's tokens.
    """

    input_tokens: tuple[Tokens, ...] = Field(min_length=1)
    slo_s: tuple[Positive, ...]
    max_output_tokens: tuple[Tokens, ...] = Field(min_length=1)
    output_fractions: tuple[Annotated[Positive, Field(le=1)], ...] = Field(min_length=1)
    think_time_s: Positive
    upload_bytes: tuple[Bytes, ...] = ()

    @model_validator(mode="after")
    def _one_slo_per_prompt_size(self) -> Self:
        if len(self.slo_s) != len(self.input_tokens):
            raise ValueError("slo_s needs one value for each value of input_tokens")
        return self

    @property
    def mean_output_fraction(self) -> float:
        return sum(self.output_fractions) / len(self.output_fractions)

    @property
    def mean_lengths(self) -> tuple[float, float]:
        """The mean prompt and cap."""
        return fmean(self.input_tokens), fmean(self.max_output_tokens)


class Radio(Section):
    wired_users: bool = False
    carrier_hz: Positive
    path_loss_exponent: Positive
    antenna_gain: Positive
    bits_per_token: Positive
    uplink_band_hz: Positive
    downlink_band_hz: Positive
    uplink_power_w: Positive
    downlink_power_w: Positive
    uplink_noise_w: Positive
    downlink_noise_w: Positive
    speed_m_per_s: tuple[Annotated[NonNegative, Field(le=1000)], ...] = ()
    shadowing_db: SpreadDb = 0.0
    estimate_age_s: Annotated[NonNegative, Field(le=86_400)] = 0.0
    estimate_noise_db: SpreadDb = 0.0
    snr_logs: tuple[Path, ...] = ()

    @model_validator(mode="after")
    def _only_a_channel_in_time_ages(self) -> Self:
        if self.estimate_age_s and not self.changes_in_time:
            raise ValueError("estimate_age_s needs a channel in time; set speed_m_per_s or snr_logs too")
        return self

    @property
    def changes_in_time(self) -> bool:
        return bool(self.speed_m_per_s or self.snr_logs)

    @property
    def is_estimated(self) -> bool:
        """Whether the true channel can differ from what a scheduler sees."""
        return not self.wired_users and (self.changes_in_time or self.estimate_noise_db > 0)


class Model(Section):
    name: str
    layers: Count
    hidden_size: Count
    ffn_size: Count
    heads: Count
    kv_heads: Count
    bytes_per_value: Count
    weights_bytes: Positive
    context_tokens: Tokens | None = None

    @property
    def kv_bytes_per_token(self) -> int:
        head_size = self.hidden_size // self.heads
        return kv_bytes_per_token(self.layers, self.kv_heads, head_size, self.bytes_per_value)


class Gpu(Section):
    name: str
    compute_flop_per_s: Positive
    memory_bytes: Positive
    kv_tokens: Count | None = None
    block_tokens: Count | None = None
    prefix_caching: bool = False
    max_requests: Count | None = None


class Profile(Section):
    fixed_s: NonNegative = 0.0
    prefill_s_per_token: NonNegative
    step_s: Positive
    cached_s_per_token: NonNegative = 0.0
    generated_s_per_token: NonNegative = 0.0
    attention_s_per_pair: NonNegative = 0.0


class Live(Section):
    """A live cell's HTTP delay and its nodes' safety margin on latency, for the simulator to imitate."""

    call_s: NonNegative = 0.0
    margin: NonNegative = 0.0


SECTIONS: tuple[type[Section], ...] = (Cell, Requests, Radio, Gpu, Model, Profile, Live)


class Hardware(Section):
    """One kind of node. Without `profile` and `gpu.block_tokens`, it follows the paper's formulas."""

    gpu: Gpu
    model: Model
    profile: Profile | None = None

    @model_validator(mode="after")
    def _has_room_for_a_cache(self) -> Self:
        if self.model.heads > self.model.hidden_size:
            raise ValueError("model.heads cannot exceed model.hidden_size")
        if self.memory.capacity_tokens <= 0:
            raise ValueError("model.weights_bytes leaves no room for a KV cache; raise gpu.memory_bytes")
        return self

    @property
    def latency(self) -> PaperLatency | LatencyProfile:
        if self.profile:
            return LatencyProfile(**self.profile.model_dump())
        model = self.model
        return PaperLatency(model.layers, model.hidden_size, model.ffn_size, self.gpu.compute_flop_per_s)

    @property
    def memory(self) -> KvMemory:
        gpu, model = self.gpu, self.model
        tokens = gpu.kv_tokens or int((gpu.memory_bytes - model.weights_bytes) // model.kv_bytes_per_token)
        block_tokens = gpu.block_tokens or 1
        capacity_tokens = tokens - tokens % block_tokens
        return KvMemory(
            capacity_tokens=capacity_tokens,
            bytes_per_token=model.kv_bytes_per_token,
            context_tokens=model.context_tokens or capacity_tokens,
            block_tokens=block_tokens,
            padded=gpu.block_tokens is None,
        )


class Scenario(Hardware):
    """A cell, its users and its hardware. It is immutable, and usually comes from `load_scenario`.

    Attributes:
        name: By default, that of its file.
        batching: "static", where a node runs one batch at a time, or "continuous".
        slot_s: The time between two decisions.
        episode_slots: The length of a simulated episode.
        weights: A policy file to use as `tp-mppo`, or None for the shipped one.
        cell: The numbers of users and nodes, and the area in which they stand.
        requests: The prompts, caps, deadlines and think times that users draw from.
        radio: The bands, powers and path loss, how the channel changes, and how well it is known.
        gpu: A node's compute and memory.
        model: The shape of the model that a node serves.
        profile: A fitted latency profile, or None for the paper's formula.
        node_mix: Kinds of hardware that the nodes take in turn. If empty, all have the scenario's own.
        live: The time of a live cell's calls and the margin that it plans with, for the simulator.
        latency: The latency model that follows from `gpu`, `model` and `profile`.
        memory: The KV cache that follows from `gpu` and `model`.

    Example:
        >>> import tpmppo
        >>> paper = tpmppo.load_scenario("paper")
        >>> paper.cell.users, paper.requests.slo_s
        (15, (3.0, 5.0, 9.0))
        >>> paper.resized(nodes=2).model_copy(update={"episode_slots": 10}).node_names
        ['node-1', 'node-2']
    """

    name: str
    batching: Batching
    slot_s: Annotated[Positive, Field(ge=0.001, le=3600)]
    episode_slots: Count
    weights: Path | None = None
    cell: Cell
    requests: Requests
    radio: Radio
    node_mix: tuple[Hardware, ...] = ()
    live: Live = Live()

    @model_validator(mode="after")
    def _continuous_has_profiles(self) -> Self:
        if self.batching == "continuous" and not all(k.profile and k.gpu.block_tokens for k in self.kinds):
            raise ValueError(
                "continuous batching needs a [profile] and gpu.block_tokens; "
                'add them, or extend a scenario that has them, such as "a100-llama2-7b"'
            )
        return self

    def hardware(self, node: int) -> Hardware:
        """The hardware of the node with this index."""
        return self.kinds[node % len(self.kinds)]

    @property
    def kinds(self) -> tuple[Hardware, ...]:
        """The kinds of hardware that the nodes take in turn."""
        return self.node_mix or (self,)

    @property
    def node_names(self) -> list[str]:
        return [f"node-{number}" for number in range(1, self.cell.nodes + 1)]

    def resized(self, *, users: int | None = None, nodes: int | None = None) -> Self:
        """The same scenario with another number of users or nodes."""
        sizes = {}
        for key, size, most in (("users", users, MAX_USERS), ("nodes", nodes, MAX_NODES)):
            if size is None:
                continue
            if not 1 <= size <= most:
                raise InputError(f"A cell has 1 to {most:,} {key}, not {size}.")
            sizes[key] = size
        return self.model_copy(update={"cell": self.cell.model_copy(update=sizes)})
