"""Writes a Llama of 16M parameters with random weights as a GGUF file, with GPT-2's vocabulary.

The weights are float32, which conda-forge's build decodes three times as fast as float16.
Run it with the Python of `make up-llama`.
"""

import json
import re
import sys
from pathlib import Path

import gguf
import numpy as np
from huggingface_hub import hf_hub_download

LAYERS, HIDDEN, FFN, HEADS, KV_HEADS, CONTEXT = 4, 256, 688, 4, 2, 2048
CHAT_TEMPLATE = (
    "{% for message in messages %}{{ message['role'] }}: {{ message['content'] }}\n{% endfor %}"
    "{% if add_generation_prompt %}assistant:{% endif %}"
)


def add_vocabulary(writer):
    vocabulary, merges = (
        Path(hf_hub_download("openai-community/gpt2", name)).read_text(encoding="utf-8")
        for name in ("vocab.json", "merges.txt")
    )
    ids = json.loads(vocabulary)
    tokens, end = sorted(ids, key=ids.get), ids["<|endoftext|>"]
    writer.add_tokenizer_model("gpt2")
    writer.add_tokenizer_pre("gpt-2")
    writer.add_token_list(tokens)
    writer.add_token_types(
        [gguf.TokenType.CONTROL if ids[t] == end else gguf.TokenType.NORMAL for t in tokens]
    )
    writer.add_token_merges(merges.splitlines()[1:])
    writer.add_bos_token_id(end)
    writer.add_eos_token_id(end)
    writer.add_chat_template(CHAT_TEMPLATE)
    return tokens


def add_weights(writer, tokens):
    rng, kv = np.random.default_rng(0), HIDDEN * KV_HEADS // HEADS
    matrices = {"attn_q": (HIDDEN, HIDDEN), "attn_k": (kv, HIDDEN), "attn_v": (kv, HIDDEN)}
    matrices |= {"attn_output": (HIDDEN, HIDDEN), "ffn_gate": (FFN, HIDDEN), "ffn_up": (FFN, HIDDEN)}
    matrices |= {"ffn_down": (HIDDEN, FFN)}
    embeddings = rng.normal(0, 0.02, (len(tokens), HIDDEN)).astype(np.float32)
    # The server answers 500 to output that is not UTF-8, so only words are likely. Ġ is a space.
    embeddings[[not re.fullmatch("Ġ?[A-Za-z]+", token) for token in tokens]] *= 0.01
    writer.add_tensor("token_embd.weight", embeddings)
    writer.add_tensor("output_norm.weight", np.ones(HIDDEN, np.float32))
    for layer in range(LAYERS):
        for name in ("attn_norm", "ffn_norm"):
            writer.add_tensor(f"blk.{layer}.{name}.weight", np.ones(HIDDEN, np.float32))
        for name, shape in matrices.items():
            writer.add_tensor(f"blk.{layer}.{name}.weight", rng.normal(0, 0.02, shape).astype(np.float32))


def write_model(path):
    writer = gguf.GGUFWriter(path, "llama")
    writer.add_block_count(LAYERS)
    writer.add_context_length(CONTEXT)
    writer.add_embedding_length(HIDDEN)
    writer.add_feed_forward_length(FFN)
    writer.add_head_count(HEADS)
    writer.add_head_count_kv(KV_HEADS)
    writer.add_layer_norm_rms_eps(1e-6)
    add_weights(writer, add_vocabulary(writer))
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()


if __name__ == "__main__":
    write_model(sys.argv[1])
