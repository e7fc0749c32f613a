"""What a node needs from vLLM's `/metrics`: the size of the KV cache, and how much of it is in use."""

from dataclasses import dataclass

from prometheus_client.parser import text_string_to_metric_families

from edge_node.engines.base import EngineError, Vitals

_CACHE, _USAGE, _TOKENS = "vllm:cache_config_info", "vllm:kv_cache_usage_perc", "vllm:generation_tokens_total"
# vLLM keeps one block as a placeholder, and leaves it out of its own usage.
_NULL_BLOCKS = 1


@dataclass(frozen=True, slots=True)
class VllmMetrics:
    capacity_tokens: int
    block_tokens: int
    cache_dtype: str
    vitals: Vitals


def read_metrics(text: str) -> VllmMetrics:
    # The page has hundreds of lines, and is read every second.
    lines = "\n".join(line for line in text.splitlines() if line.startswith((_CACHE, _USAGE, _TOKENS)))
    try:
        samples = [sample for family in text_string_to_metric_families(lines) for sample in family.samples]
        by_name = {sample.name: sample for sample in samples}
        cache, usage = by_name[_CACHE].labels, by_name[_USAGE].value
        block_tokens, blocks = int(cache["block_size"]), int(cache["num_gpu_blocks"]) - _NULL_BLOCKS
    except (KeyError, ValueError):
        raise EngineError(
            f"The engine's /metrics has no {_CACHE} and {_USAGE}, which give the size of its KV cache. "
            "Start vLLM without --disable-log-stats."
        ) from None
    generated_tokens = int(sum(sample.value for sample in samples if sample.name == _TOKENS))
    # Where layers are of several kinds, a token takes a place in several blocks, and this figure is lower.
    if (stated := cache.get("kv_cache_size_tokens", "")).isdecimal():
        blocks = min(blocks, int(stated) // block_tokens)
    return VllmMetrics(
        capacity_tokens=blocks * block_tokens,
        block_tokens=block_tokens,
        cache_dtype=cache.get("cache_dtype", "auto"),
        vitals=Vitals(round(usage * blocks) * block_tokens, generated_tokens),
    )
