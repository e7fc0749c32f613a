import json

import pytest
import typer
from hypothesis import given
from hypothesis import strategies as st
from typer.testing import CliRunner

from testbed.commands.evaluate import evaluate
from testbed.commands.size import size
from testbed.experiments.sizing import first_passing
from tpmppo import TpmppoError


def invoke(command, *arguments):
    app = typer.Typer()
    app.command()(command)
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def ratio(*arguments):
    return json.loads(invoke(evaluate, *arguments, "--json").stdout)["goodput_ratio"]


@pytest.fixture
def trace(tmp_path):
    rows = (f"{n / 10},{500 + n * 37 % 900},{40 + n * 13 % 60}\n" for n in range(50))
    (path := tmp_path / "trace.csv").write_text("arrival_s,input_tokens,output_tokens\n" + "".join(rows))
    return path


@given(st.integers(1, 200), st.data())
def test_the_search_finds_the_first_place_that_passes(end, data):
    first, start, stride = (data.draw(st.integers(*r)) for r in ((0, end), (0, end - 1), (1, 9)))
    assert first_passing(lambda place: place >= first, start, end, stride) == (first if first < end else None)


def test_it_agrees_with_evaluate_on_a_trace_and_shows_progress(trace, tmp_path):
    workload = "--trace", trace, "--caps", "open", "--ttft-s", 0.5, "--tpot-s", 0.03
    result = invoke(size, *workload, "--nodes", 1, "--target", 0.9, "--json", "--plot", tmp_path / "size.png")
    found = json.loads(result.stdout)
    assert "Run 2: nodes 2, speed 1, tp-mppo" in result.stderr
    assert (tmp_path / "size.png").read_bytes().startswith(b"\x89PNG")
    for side in found, found["router"]:
        name, limit = side["nodes_with"].values()
        flags = *workload, "--scheduler", name, *(["--limit", limit] if limit else [])
        assert ratio(*flags, "--nodes", side["nodes"]) >= 0.9 > ratio(*flags, "--nodes", side["nodes"] - 1)
    assert ratio(*workload, "--nodes", 1, "--speed", found["most_speed"]) >= 0.9
    faster = (run for run in found["runs"] if run["scheduler"] == "tp-mppo" and run["nodes"] == 1)
    assert any(run["goodput_ratio"] < 0.9 for run in faster if 1 < run["speed"] / found["most_speed"] < 1.06)


def test_it_agrees_with_evaluate_on_a_scenarios_users():
    workload = "--scheduler", "deadline", "--episodes", 1, "--users", 10
    found = json.loads(invoke(size, *workload, "--nodes", 2, "--json").stdout)
    assert (
        ratio(*workload, "--nodes", found["nodes"]) >= 0.95 > ratio(*workload, "--nodes", found["nodes"] - 1)
    )
    assert ratio(*workload, "--nodes", 2, "--users", found["most_users"]) >= 0.95
    assert found["router"]["nodes_with"]["scheduler"] in ("heuristic", "random")


def test_it_says_when_no_number_of_nodes_would_do(trace):
    text = invoke(size, "--trace", trace, "--ttft-s", 0.001).stdout
    assert "No number of nodes would do" in text
    assert "reach only 0.000" in text


@pytest.mark.parametrize("target", ["0", "95", "nan", "most"])
def test_a_target_is_a_share(target):
    assert invoke(size, "--target", target).exit_code == 2


def test_a_plot_that_cannot_be_written_fails_before_the_search(tmp_path):
    with pytest.raises(TpmppoError, match="PNG"):
        invoke(size, "--plot", tmp_path / "size.pdf")
