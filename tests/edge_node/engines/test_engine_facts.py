"""What a node learns of its engine: the cache's size, the model's shape, its speed and its GPU."""

import asyncio
import json

import pytest

from controller.api.openai.estimates import PromptEstimate, PromptEstimator
from edge_node.engines.base import EngineError, Vitals
from edge_node.engines.remote.answers import error_for
from edge_node.engines.vllm.metrics import read_metrics
from edge_node.engines.vllm.model_shape import token_bytes
from tests.edge_node.fake_vllm import metrics_page
from tests.edge_node.nodes import read

LLAMA_2 = {"num_hidden_layers": 32, "num_attention_heads": 32, "hidden_size": 4096}


@pytest.mark.parametrize(
    ("config", "cache_dtype", "size_bytes"),
    [
        (LLAMA_2, "auto", 524_288),
        (LLAMA_2 | {"num_key_value_heads": 8}, "auto", 131_072),
        (LLAMA_2 | {"num_key_value_heads": 8}, "fp8_e4m3", 65_536),
        (LLAMA_2, "nvfp4", 131_072),
        ({"text_config": LLAMA_2 | {"head_dim": 64}}, "bfloat16", 262_144),
        ({"n_layer": 12, "n_head": 12, "n_embd": 768}, "auto", 36_864),
        ({"unheard": "of"}, "auto", None),
    ],
)
def test_a_tokens_bytes_follow_the_models_shape(tmp_path, monkeypatch, config, cache_dtype, size_bytes):
    monkeypatch.setenv("HF_HUB_CACHE", str(tmp_path))
    monkeypatch.setenv("HF_HUB_OFFLINE", "1")
    (folder := tmp_path / "models--org--name/snapshots/abc").mkdir(parents=True)
    (folder / "config.json").write_text(json.dumps(config))
    for model in (str(folder), "org/name"):
        assert asyncio.run(token_bytes(model, cache_dtype)) == size_bytes
    assert asyncio.run(token_bytes("org/other", cache_dtype)) is None


@pytest.mark.parametrize(
    ("stated", "blocks"), [("None", 4095), ("524288", 4095), ("131072", 1024), ("7864320", 61_440)]
)
def test_the_capacity_is_what_vllm_states_less_the_block_that_it_keeps(stated, blocks):
    rank = {"kv_cache_usage_perc": 5 / blocks}
    metrics = read_metrics(metrics_page(rank, blocks=4096, block_tokens=128, stated_tokens=stated))
    assert (metrics.capacity_tokens, metrics.vitals().kv_used_tokens) == (blocks * 128, 5 * 128)


def test_the_ranks_of_a_data_parallel_server_add_up():
    names = (
        "kv_cache_usage_perc",
        "generation_tokens_total",
        "prefix_cache_hits_total",
        "num_preemptions_total",
    )
    ranks = [dict(zip(names, values, strict=True)) for values in [(0.5, "1e+06", 32, 1), (0.1, 7, 16, 2)]]
    metrics = read_metrics(metrics_page(*ranks, blocks=1001, stated_tokens=16_016))
    assert metrics.capacity_tokens == 32_000
    assert metrics.vitals() == Vitals(9600, 1_000_007, prefix_hit_tokens=48, preemptions=3)


def test_metrics_without_the_cache_name_the_flag():
    with pytest.raises(EngineError, match="--disable-log-stats"):
        read_metrics("<html>Hello</html>")


@pytest.mark.parametrize(
    "message",
    [
        "The input (9000 tokens) is longer than the model's context length (8192 tokens).",
        "Input length (9000 tokens) exceeds the maximum allowed length (8186 tokens).",
        "Multimodal prompt is too long after expanding multimodal tokens.",
        "input (900 tokens) is larger than the max context size (512 tokens). skipping",
    ],
)
def test_each_engines_words_for_a_long_prompt_are_known(message):
    assert error_for(400, json.dumps({"message": message}), "It").code == "context_length_exceeded"


def test_an_image_is_estimated_and_then_learned():
    image = {"type": "image_url", "image_url": {"url": "data:,"}}
    estimator = PromptEstimator()

    def estimate(images):
        content = [{"type": "text", "text": "What is this?"}, *[image] * images]
        return PromptEstimate(read("chat/completions", {"messages": [{"content": content}]}), estimator)

    assert estimate(1).tokens[0] > 500
    for images in [0, 1, 2] * 4:
        estimate(images).learn(12 + 2500 * images)
    assert estimate(3).tokens[0] == pytest.approx(7512, rel=0.1)
