"""What a node learns of its engine: the cache's size, the model's shape, its speed and its GPU."""

import asyncio
import json

import pytest

from edge_node.engines.base import EngineError, Vitals
from edge_node.engines.emulated.engine import EmulatedEngine
from edge_node.engines.vllm.metrics import read_metrics
from edge_node.engines.vllm.model_shape import token_bytes
from tests.edge_node.fake_vllm import metrics_page
from tests.edge_node.nodes import MEMORY, PROFILE, beat, until, virtual_time, watched
from tpmppo.model.latency import inference_s
from tpmppo.model.shape import shape_of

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


@pytest.mark.parametrize(("stated", "blocks"), [("None", 4095), ("524288", 4095), ("131072", 1024)])
def test_the_capacity_leaves_out_the_block_that_vllm_keeps(stated, blocks):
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


@virtual_time
async def test_a_node_with_no_profile_measures_its_engine_within_its_cache_before_it_is_ready():
    async with watched(EmulatedEngine("model", PROFILE, MEMORY), None) as node:
        peak_tokens = 0
        await until(lambda: "measuring" in beat(node).detail)
        while beat(node).state == "starting":
            lengths = [(one.input_tokens, one.output_tokens) for one in node.engine.stepper.requests]
            peak_tokens = max(peak_tokens, MEMORY.batch_tokens(lengths))
            await asyncio.sleep(0.01)
        assert 0 < peak_tokens <= MEMORY.capacity_tokens
        unseen = shape_of([(300, 200), (20, 100)])
        assert inference_s(beat(node).latency, unseen) == pytest.approx(
            inference_s(PROFILE, unseen), rel=0.01
        )
