"""Downloads a chat model from Hugging Face, and makes it ready for llama.cpp or Ollama.

    python harness/real_model.py MODEL FILE.gguf

MODEL is a repository that has GGUF files, or one of the SmolLM2 family, which is converted.
Run it with the Python of `make up-llama`.
"""

import json
import sys
from pathlib import Path

import gguf
import numpy as np
from gguf.utility import SafetensorsLocal
from huggingface_hub import hf_hub_download, list_repo_files, snapshot_download
from huggingface_hub.errors import HfHubHTTPError, HFValidationError

QUANTIZED = gguf.GGMLQuantizationType.Q8_0


def add_vocabulary(writer, folder):
    tokenizer, settings = (
        json.loads((folder / name).read_text(encoding="utf-8"))
        for name in ("tokenizer.json", "tokenizer_config.json")
    )
    special = {token["content"]: token["id"] for token in tokenizer["added_tokens"]}
    ids = tokenizer["model"]["vocab"] | special
    tokens = sorted(ids, key=ids.get)
    writer.add_tokenizer_model("gpt2")
    writer.add_tokenizer_pre("smollm")
    writer.add_token_list(tokens)
    writer.add_token_types(
        [gguf.TokenType.CONTROL if t in special else gguf.TokenType.NORMAL for t in tokens]
    )
    writer.add_token_merges([m if isinstance(m, str) else " ".join(m) for m in tokenizer["model"]["merges"]])
    writer.add_bos_token_id(ids[settings["bos_token"]])
    writer.add_eos_token_id(ids[settings["eos_token"]])
    writer.add_add_bos_token(False)
    writer.add_chat_template(settings["chat_template"])


def add_weights(writer, folder, config):
    names = gguf.get_tensor_name_map(gguf.MODEL_ARCH.LLAMA, config["num_hidden_layers"])
    heads = {"q_proj": config["num_attention_heads"], "k_proj": config["num_key_value_heads"]}
    with SafetensorsLocal(folder / "model.safetensors") as tensors:
        for name, tensor in tensors.items():
            values = gguf.dequantize(tensor.mmap_bytes(), gguf.GGMLQuantizationType[tensor.dtype])
            values, own_name = values.reshape(tensor.shape), names.get_name(name, [".weight"])
            # llama.cpp rotates neighbouring values of a head, where transformers pairs its two halves.
            if count := heads.get(name.split(".")[-2]):
                values = values.reshape(count, 2, -1, values.shape[1]).swapaxes(1, 2).reshape(values.shape)
            if values.ndim == 1:
                writer.add_tensor(own_name, np.array(values))
            else:
                writer.add_tensor(own_name, gguf.quantize(values, QUANTIZED), raw_dtype=QUANTIZED)


def convert(folder, path):
    config = json.loads((folder / "config.json").read_text())
    writer = gguf.GGUFWriter(path, "llama")
    writer.add_file_type(gguf.LlamaFileType.MOSTLY_Q8_0)
    writer.add_block_count(config["num_hidden_layers"])
    writer.add_context_length(config["max_position_embeddings"])
    writer.add_embedding_length(config["hidden_size"])
    writer.add_feed_forward_length(config["intermediate_size"])
    writer.add_head_count(config["num_attention_heads"])
    writer.add_head_count_kv(config["num_key_value_heads"])
    writer.add_layer_norm_rms_eps(config["rms_norm_eps"])
    writer.add_rope_freq_base(config["rope_theta"])
    add_vocabulary(writer, folder)
    add_weights(writer, folder, config)
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()


def fetch(model, path):
    """The file appears only once it is whole."""
    path.parent.mkdir(parents=True, exist_ok=True)
    if model.startswith("HuggingFaceTB/SmolLM2-") and model.endswith("-Instruct"):
        folder = snapshot_download(model, allow_patterns=["*.json", "model.safetensors"])
        convert(Path(folder), unfinished := path.with_suffix(".part"))
        unfinished.rename(path)
    elif files := [
        name for name in list_repo_files(model) if name.endswith(".gguf") and "mmproj" not in name
    ]:
        usual = next((name for name in files if "q4_k_m" in name.lower()), files[0])
        path.symlink_to(hf_hub_download(model, usual))
    else:
        sys.exit(f"{model} has no GGUF file. Give MODEL= a repository that has one, or the file itself.")


if __name__ == "__main__":
    try:
        fetch(sys.argv[1], Path(sys.argv[2]))
    except (HfHubHTTPError, HFValidationError) as error:
        sys.exit(f"Cannot download {sys.argv[1]}. Check MODEL=, and for a gated model HF_TOKEN.\n{error}")
