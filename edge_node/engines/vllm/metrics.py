"""What a node needs from vLLM's `/metrics`: the size of the KV cache, and the load of each rank.

A data-parallel server has several ranks, each with its own cache and queue. Other servers have one rank.
"""

import re
from collections import defaultdict
from dataclasses import dataclass

from edge_node.engines.base import EngineError, Vitals
from tpmppo.protocol.base import whole_number

_CACHE, _USAGE, _REFUSALS = "cache_config_info", "kv_cache_usage_perc", "admission_rejections_total"
# The metric behind each field of a rank.
_COUNTS = {
    "running": "num_requests_running",
    "waiting": "num_requests_waiting",
    "prompt_tokens": "prompt_tokens_total",
    "generated_tokens": "generation_tokens_total",
    "prefix_hit_tokens": "prefix_cache_hits_total",
    "preemptions": "num_preemptions_total",
}
# The page has hundreds of lines and is read every second, so only these few are parsed.
_SAMPLE = re.compile(
    r"\nvllm:(" + "|".join([_CACHE, _USAGE, _REFUSALS, *_COUNTS.values()]) + r")\{(.*)\} (\S+)"
)
# vLLM keeps one block of each rank as a placeholder, and leaves it out of its own usage.
_NULL_BLOCKS = 1
_MOST_BLOCKS, _MOST_BLOCK_TOKENS, _MOST_COUNT = 2**32, 2**24, 2**53


@dataclass(frozen=True, slots=True)
class Rank:
    kv_usage: float  # as a share of its cache
    running: int
    waiting: int
    prompt_tokens: int
    generated_tokens: int
    prefix_hit_tokens: int
    preemptions: int


@dataclass(frozen=True, slots=True)
class VllmMetrics:
    ranks: list[Rank]
    rank_blocks: int
    block_tokens: int
    cache_dtype: str
    refusals: int

    @property
    def rank_tokens(self) -> int:
        return self.rank_blocks * self.block_tokens

    @property
    def capacity_tokens(self) -> int:
        return self.rank_tokens * len(self.ranks)

    def vitals(self, max_sequences: int | None = None) -> Vitals:
        used_blocks = sum(round(rank.kv_usage * self.rank_blocks) for rank in self.ranks)
        return Vitals(
            kv_used_tokens=used_blocks * self.block_tokens,
            generated_tokens=sum(rank.generated_tokens for rank in self.ranks),
            prefix_hit_tokens=sum(rank.prefix_hit_tokens for rank in self.ranks),
            preemptions=sum(rank.preemptions for rank in self.ranks),
            max_sequences=max_sequences,
        )


def read_metrics(text: str) -> VllmMetrics:
    cache, refusals = "", []
    by_rank: dict[str, dict[str, str]] = defaultdict(dict)
    for name, labels, value in _SAMPLE.findall("\n" + text):
        if name == _CACHE:
            cache = labels
        elif name == _REFUSALS:
            refusals.append(value)
        else:
            by_rank[_label(labels, "engine")][name] = value
    try:
        ranks = [_read_rank(values) for values in by_rank.values()]
        refused = whole_number(sum(map(float, refusals)), _MOST_COUNT)
        block_tokens = whole_number(int(_label(cache, "block_size")), _MOST_BLOCK_TOKENS, 1)
        # `num_gpu_blocks` is the total over all ranks, but `kv_cache_size_tokens` is for one.
        blocks = int(_label(cache, "num_gpu_blocks")) // len(ranks) - _NULL_BLOCKS
        # In a hybrid model each kind of layer has blocks of its own size, so only vLLM's own figure is right.
        # In any other, that figure is the blocks, but with the placeholder.
        stated = _label(cache, "kv_cache_size_tokens")
        if stated.isdecimal() and (stated_blocks := int(stated) // block_tokens) != blocks + _NULL_BLOCKS:
            blocks = stated_blocks
        blocks = whole_number(blocks, _MOST_BLOCKS, 1)
    except (KeyError, ValueError, ArithmeticError):
        raise EngineError(
            f"The engine's /metrics has no sound vllm:{_CACHE} and vllm:{_USAGE}, which give the size of its "
            "KV cache. Start vLLM without --disable-log-stats."
        ) from None
    return VllmMetrics(ranks, blocks, block_tokens, _label(cache, "cache_dtype") or "auto", refused)


def _read_rank(values: dict[str, str]) -> Rank:
    counts = {field: whole_number(float(values.get(name, 0)), _MOST_COUNT) for field, name in _COUNTS.items()}
    whole_number(usage := float(values[_USAGE]), 2)
    return Rank(min(usage, 1.0), **counts)


def _label(labels: str, name: str) -> str:
    """A label's value, or "" if there is none."""
    return f",{labels}".partition(f',{name}="')[2].partition('"')[0]
