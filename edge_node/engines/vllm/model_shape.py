"""The bytes that a cached token takes, from the model's own `config.json`. vLLM does not publish them."""

import asyncio
import json
import logging
import os
import re
from pathlib import Path

import httpx

from tpmppo.model.memory import kv_bytes_per_token
from tpmppo.protocol.base import Json
from tpmppo.service.gate import bearer

log = logging.getLogger(__name__)

_HUB_NAME = re.compile(r"\w[\w.-]*/\w[\w.-]*")
_HUB_TIMEOUT_S = 1.0  # The node's start waits for this, and an edge site may have no internet.


async def token_bytes(model: str, cache_dtype: str) -> int | None:
    """The KV bytes per token of a model, given as a folder or a hub name. None if they cannot be found."""
    try:
        async with asyncio.timeout(_HUB_TIMEOUT_S):
            return _from_config(json.loads(_on_disk(model) or await _from_hub(model)), cache_dtype)
    except Exception:  # Only a metric needs this. No proxy setting, file or answer may stop the node.
        log.info(
            "Found no config.json for %r. The ledger counts tokens, so only its bytes are a guess.", model
        )
        return None


def _from_config(config: Json, cache_dtype: str) -> int:
    config = config.get("text_config", config)
    layers = config.get("num_hidden_layers") or config["n_layer"]
    heads = config.get("num_attention_heads") or config["n_head"]
    head_size = config.get("head_dim") or (config.get("hidden_size") or config["n_embd"]) // heads
    # A type such as `fp8` names its width. `auto` means 16 bits: by default vLLM runs even FP32 models so.
    bits = int(width[0]) if (width := re.search(r"\d+", cache_dtype)) else 16
    return kv_bytes_per_token(layers, config.get("num_key_value_heads") or heads, head_size, 1) * bits // 8


def _on_disk(model: str) -> str | None:
    home = Path(os.environ.get("HF_HOME", "~/.cache/huggingface")).expanduser()
    cached = Path(os.environ.get("HF_HUB_CACHE", home / "hub")) / f"models--{model.replace('/', '--')}"
    paths = [Path(model) / "config.json", *cached.glob("snapshots/*/config.json")]
    return next((path.read_text(encoding="utf-8") for path in paths if path.is_file()), None)


async def _from_hub(model: str) -> str:
    if not _HUB_NAME.fullmatch(model) or os.environ.get("HF_HUB_OFFLINE", "0") != "0":
        raise FileNotFoundError(model)
    hub, token = os.environ.get("HF_ENDPOINT", "https://huggingface.co"), os.environ.get("HF_TOKEN")
    async with httpx.AsyncClient(follow_redirects=True) as client:
        url = f"{hub}/{model}/resolve/main/config.json"
        return (await client.get(url, headers=bearer(token) if token else None)).raise_for_status().text
