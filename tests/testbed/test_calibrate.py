import json
import os
import sys
from dataclasses import astuple
from itertools import product
from pathlib import Path

import pytest
import typer
from typer.testing import CliRunner

from edge_node.latency.calibration.fit import Measurement
from edge_node.latency.calibration.profile_file import read_profile
from testbed.commands.calibrate import calibrate
from tpmppo.errors import InputError
from tpmppo.model.latency import LatencyProfile

PROFILE = LatencyProfile(0.02, 1e-4, 8e-3, 3e-7, 1e-3)
SHAPES = list(product((1, 4, 8), (32, 256), (4, 48)))
published = pytest.mark.skipif("TPMPPO_TEST_DATA" not in os.environ, reason="TPMPPO_TEST_DATA is not set")


def run(*arguments):
    app = typer.Typer()
    app.command()(calibrate)
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result


def fit_published(hardware, model):
    path = Path(os.environ["TPMPPO_TEST_DATA"], "gpu-latency.csv")
    options = ("--hardware", hardware, "--model", model, "--framework", "vLLM", "--json")
    return json.loads(run("--from-csv", path, *options).stdout)


@pytest.fixture
def runs(tmp_path):
    lines = [
        "batch_size,input_tokens,output_tokens,latency_s,model",
        "2,64,64,0.001,$x^$ 模型",
        "2,8,8,OOM,$x^$ 模型",
    ]
    for shape in SHAPES:
        lines.append(",".join(map(str, (*shape, Measurement(*shape, 0).predicted_s(PROFILE), "$x^$ 模型"))))
    (path := tmp_path / "runs.csv").write_text("\n".join(lines), encoding="utf-8")
    return path


def test_it_writes_a_profile_and_a_plot_and_names_the_rows_set_aside(runs, tmp_path):
    text = run("--from-csv", runs, "--out", tmp_path / "out" / "gpu.toml").stdout
    assert "Fitted 12 of 14 rows" in text
    assert "line 2 (batch 2, 64 in, 64 out): measured 0.001 s" in text
    assert astuple(read_profile(tmp_path / "out" / "gpu.toml")) == pytest.approx(astuple(PROFILE))
    assert (tmp_path / "out" / "gpu.png").read_bytes().startswith(b"\x89PNG")


def test_without_matplotlib_the_profile_is_still_written(runs, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    result = run("--from-csv", runs, "--out", tmp_path / "gpu.toml", "--json")
    report = json.loads(result.stdout, parse_constant=pytest.fail)
    assert report["points"] == 12
    assert {row["label"]: row["reason"] for row in report["set_aside"]} == {
        "line 2": "too fast",
        "line 3": "no latency",
    }
    assert "'plot' extra" in result.stderr
    assert {path.name for path in tmp_path.iterdir()} == {"runs.csv", "gpu.toml"}


def test_a_live_engine_is_fitted_and_its_password_is_not_kept(tmp_path, monkeypatch):
    async def measure_url(url, api_key):
        assert (url, api_key) == ("http://me:hunter2@127.0.0.1:1", "key")
        return [Measurement(*shape, Measurement(*shape, 0).predicted_s(PROFILE)) for shape in SHAPES]

    monkeypatch.setattr("edge_node.latency.calibration.probe.measure_url", measure_url)
    out = tmp_path / "gpu.toml"
    result = run("--url", "http://me:hunter2@127.0.0.1:1/", "--engine-api-key", "key", "--out", out)
    assert astuple(read_profile(out)) == pytest.approx(astuple(PROFILE))
    assert "hunter2" not in result.output + out.read_text()


def test_a_refused_fit_leaves_the_old_profile(runs, tmp_path):
    runs.write_text("batch_size,input_tokens,output_tokens,latency_s\n1,8,8,0.5\n")
    (out := tmp_path / "gpu.toml").write_text("old")
    with pytest.raises(InputError, match="Cannot fit"):
        run("--from-csv", runs, "--out", out)
    assert out.read_text() == "old"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("", "either --url"),
        ("--from-csv runs.csv --url http://127.0.0.1:1", "either --url"),
        ("--url http://127.0.0.1:1 --hardware A100", "--hardware picks rows"),
        ("--from-csv runs.csv --out runs.csv", "would overwrite"),
        ("--from-csv runs.csv --out plot.png", "names the profile"),
        ("--from-csv runs.csv --out .", "names the profile"),
    ],
)
def test_options_that_make_no_sense(runs, monkeypatch, arguments, message):
    monkeypatch.chdir(runs.parent)
    with pytest.raises(InputError, match=message):
        run(*arguments.split())


@published
@pytest.mark.parametrize(("hardware", "model"), list(product(("A100", "H100"), ("Llama-2-7B", "Llama-3-8B"))))
def test_published_gpus_fit_within_three_percent(hardware, model):
    report = fit_published(hardware, model)
    assert report["mean_error"] <= 0.03
    assert report["points"] >= 12


@published
def test_the_published_a100_gives_the_built_in_profile():
    report = fit_published("A100", "Llama-2-7B")
    assert list(report["profile"].values()) == pytest.approx([0, 1.279e-4, 1.280e-2, 3.91e-7, 0, 0], rel=0.03)
    assert [row["reason"] for row in report["set_aside"]] == ["past the KV capacity"] * 6


@published
def test_the_four_published_gh200_rows_that_stopped_early_are_named():
    aside = fit_published("GH200", "llama-7b")["set_aside"]
    assert [(row["batch_size"], row["input_tokens"], row["reason"]) for row in aside] == [
        (size, 2048, "too fast") for size in (1, 16, 32, 64)
    ]
