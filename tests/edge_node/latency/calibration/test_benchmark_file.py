import math

import pytest

from edge_node.latency.calibration.benchmark_file import read_benchmarks
from edge_node.latency.calibration.fit import Measurement
from tpmppo.errors import InputError

HEADER = "Hardware,Num of Hardware,Framework,Model,Input Output Length,Batch Size,Latency,Throughput\n"
GROUPS = (
    HEADER
    + """\
Nvidia A100 GPU,2,vLLM,meta-llama/Llama-2-7b-hf,128,1,2,0
Nvidia A100 GPU,1,vLLM,meta-llama/Llama-2-7b-hf,128,1,3,0
Nvidia A100 GPU,4,vLLM,meta-llama/Llama-2-70b-hf,128,1,4,0
Nvidia A100 GPU,1,Deepspeed,Qwen/Qwen2-7B,128,1,5,0
Nvidia A100 GPU,1,Deepspeed-MII,Qwen/Qwen2-7B,128,1,6,0
Nvidia GH200 GPU,1,vLLM,Qwen/Qwen2-7B,128,1,7,0
Nvidia GH200 GPU,1,vLLM,Qwen/Qwen2-7B-Instruct,128,1,8,0
NVIDIA GH200 GPU ,1.0,vllm.,Qwen/Qwen2-7B,128,1,9,0
Broken,x,,Qwen/Qwen2-7B,,1,?,0
"""
)


@pytest.fixture
def read(tmp_path):
    def read(content, encoding="utf-8", **wanted):
        (path := tmp_path / "runs.csv").write_bytes(content.encode(encoding))
        return read_benchmarks(path, wanted)

    return read


@pytest.mark.parametrize(
    ("wanted", "lines"),
    [
        ({"hardware": "Nvidia A100 GPU", "model": "meta-llama/Llama-2-7b-hf", "framework": "vLLM"}, [3]),
        ({"model": "llama2-7B", "gpus": "2"}, [2]),
        ({"model": "70b"}, [4]),
        ({"hardware": "a100", "framework": "DeepSpeed"}, [5]),
        ({"hardware": "a100", "framework": "mii"}, [6]),
        ({"hardware": "gh200", "model": "qwen2-7b"}, [7, 9]),
    ],
)
def test_names_are_matched_forgivingly(read, wanted, lines):
    assert [one.label for one in read(GROUPS, **wanted)[1]] == [f"line {line}" for line in lines]


def test_numbers_of_gpus_are_never_mixed(read, caplog):
    assert read(GROUPS, model="llama-2-7b")[0] == "Nvidia A100 GPU, vLLM, meta-llama/Llama-2-7b-hf"
    assert "rows for 1, 2 GPUs. Taking those for 1" in caplog.text
    assert read(GROUPS, model="70b")[0].startswith("4 x Nvidia A100 GPU")


@pytest.mark.parametrize(
    ("wanted", "message"),
    [
        ({}, "several groups.*\n  --hardware: Broken, Nvidia A100 GPU, Nvidia GH200 GPU\n  --framework"),
        ({"model": "llama"}, "--model: meta-llama/Llama-2-70b-hf, meta-llama/Llama-2-7b-hf"),
        ({"hardware": "H200"}, "no rows for --hardware 'H200'"),
        ({"hardware": "A10"}, "no rows for --hardware 'A10'"),
        ({"hardware": "gh200", "model": "llama"}, "--model: Qwen/Qwen2-7B, Qwen/Qwen2-7B-Instruct$"),
        ({"model": "70b", "gpus": "1"}, "Choose from: 4"),
        ({"hardware": "broken"}, "line 10: Framework is empty"),
    ],
)
def test_an_unclear_choice_lists_the_options(read, wanted, message):
    with pytest.raises(InputError, match=message):
        read(GROUPS, **wanted)


def test_a_plain_file_from_a_german_spreadsheet(read):
    text = "Runs\n\nBatch size;Input tokens;Output tokens;Latency (s)\n1;1.024;64;0,875\n8;32;16;1.250,5\n"
    assert read(text, "utf-16") == (
        "runs.csv",
        [Measurement(1, 1024, 64, 0.875, "line 4"), Measurement(8, 32, 16, 1250.5, "line 5")],
    )
    with pytest.raises(InputError, match="no column for --model"):
        read(text, model="llama")


@pytest.mark.parametrize("mark", ["", "NaN", "#N/A", "OOM", "-"])
def test_a_failed_run_has_no_latency(read, mark):
    assert math.isnan(read(f"{HEADER}GPU,1,vLLM,m,128,1,{mark},\n")[1][0].latency_s)


def test_a_name_in_a_code_page_is_an_error(read):
    with pytest.raises(InputError, match=r"line 2: Hardware .* is not UTF-8"):
        read(f"{HEADER}Café,1,vLLM,m,128,1,2,\n", "cp1252")


def test_a_batch_size_that_is_not_a_number_of_requests_is_refused(read):
    runs = [
        (length, size, length / speed) for length in (128, 256, 512) for size, speed in ((1, 70), (64, 90))
    ]
    with pytest.raises(InputError, match="not a number of requests"):
        read(HEADER + "".join(f"GPU,1,llama.cpp,m,{length},{size},{time},0\n" for length, size, time in runs))
