import csv
import json
from dataclasses import fields
from itertools import chain
from statistics import fmean

import pytest
import typer
from typer.testing import CliRunner

from harness.cell import run_tpmppo
from loadgen.records import UserRecord
from policy import load_scheduler
from testbed.commands.evaluate import evaluate
from testbed.experiments.sweep import read_settings
from tpmppo import Tally, TpmppoError, load_scenario, run_episode


def invoke(*arguments):
    app = typer.Typer()
    app.command()(evaluate)
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def document(*arguments):
    result = invoke(*arguments, "--json")
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)


def plugin(folder, body):
    path = folder / "[bold]mine.py"
    path.write_text(f"import tpmppo\nclass Mine:\n    def decide(self, snapshot):\n        {body}\n")
    return f"{path}:Mine"


@pytest.fixture
def trace(tmp_path):
    path = tmp_path / "trace.csv"
    path.write_text("arrival_s,input_tokens,output_tokens\n" + "".join(f"{n},200,100\n" for n in range(30)))
    return path


def test_one_scheduler_gives_the_flat_totals():
    cell = load_scenario("paper").resized(users=6, nodes=2)
    totals = document("--scheduler", "deadline", "--episodes", 1, "--seed", 5, "--users", 6, "--nodes", 2)
    assert totals.pop("margin_95") == {"goodput": None, "goodput_ratio": None, "reward": None}
    assert totals == Tally(run_episode(cell, load_scheduler("deadline", cell), 5)).totals()


def test_several_are_compared_on_the_same_episodes():
    both = document("--scheduler", "random", "--scheduler", "deadline", "--episodes", 6)
    deadline = both["deadline"]
    gap, margin = deadline.pop("difference"), deadline.pop("difference_margin_95")
    assert deadline == document("--scheduler", "deadline", "--episodes", 6)
    assert gap["goodput"] == pytest.approx(deadline["goodput"] - both["random"]["goodput"])
    assert gap["goodput"] > margin["goodput"] > 0


def test_the_tables_show_goodput_with_ratio_and_each_class():
    text = invoke("--episodes", 2, "--scheduler", "tp-mppo", "--scheduler", "heuristic").stdout
    for part in ("Simulated", "512 × 1024", "ratio", "±", "on-time tokens", "difference from tp-mppo"):
        assert part in text


def test_a_scenario_with_continuous_batching():
    assert document("--scenario", "trace-a100", "--scheduler", "round-robin", "--episodes", 2)["goodput"] > 0


@pytest.mark.parametrize("scenario", ["trace-a100", "paper"])
def test_a_trace_is_played_once(trace, scenario):
    totals = document("--trace", trace, "--scenario", scenario, "--scheduler", "deadline", "--caps", "fixed")
    assert totals["requests"] == totals["by_class"]["256x1024"]["requests"] == 30
    assert totals["good_tokens"] == 100 * totals["goodput"] > 0


def test_speed_and_limit_take_effect(trace):
    flags = "--trace", trace, "--scheduler", "least-loaded", "--limit", 1
    assert document(*flags)["rejected"] == 0
    assert document(*flags, "--speed", 1000)["rejected"] == 27


def test_limits_on_the_first_token_and_the_pace(trace):
    flags = "--trace", trace, "--scheduler", "lmetric", "--limit", 8, "--caps", "open"
    assert document(*flags)["good_tokens_ratio"] == 1
    late = document(*flags, "--slo-s", 30, "--ttft-s", 2, "--tpot-s", 0.001)
    assert late["missed"] == {"deadline": 0, "ttft": 0, "tpot": 30}
    assert "TTFT 0.01" in invoke(*flags, "--ttft-s", 0.01).stdout


def test_a_plugins_prints_stay_out_of_the_json_and_its_name_stays_text(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plugin(tmp_path, "print('hello'); return [tpmppo.REJECT] * len(snapshot.requests)")
    flags = "--scheduler", "[bold]mine.py:Mine", "--episodes", 2
    assert document(*flags)["goodput_ratio"] == 0
    assert "[bold]mine" in invoke(*flags).stdout


@pytest.mark.parametrize(
    ("body", "message"),
    [("1 / 0", r"Mine failed: ZeroDivisionError.*mine\.py, line 4"), ("return []", "one choice per request")],
)
def test_a_failing_scheduler_gets_a_clean_error(tmp_path, body, message):
    with pytest.raises(TpmppoError, match=message):
        invoke("--scheduler", plugin(tmp_path, body))


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--speed", 2], "for a trace"),
        (["--ttft-s", 2], "Add --trace"),
        (["--limit", 3], "least-loaded"),
        (["--trace", "any.csv", "--episodes", 5], "played once"),
        (["--scheduler", "slot-optimal", "--users", 60], "at most 15 requests"),
        (["--set", "cell.users"], "needs a key and a value"),
        (["--set", "cell.users=5", "--users", 5], "Leave out one"),
        (["--set", "slot_s=1", "--set", "slot_s=2"], "twice"),
        (["--set", "slot_s=1,fast"], "slot_s: .*valid number"),
        (["--trace", "any.csv", "--set", "requests.think_time_s=1"], "its own requests"),
        (["--allocator", "fair"], "one of: solvers, equal"),
        (["--allocator", "equal", "--scheduler", "mppo"], "shares out the bands itself"),
        (["--plot", "sweep.gif"], "PNG, PDF or SVG"),
    ],
)
def test_flags_that_do_not_go_together(flags, message):
    with pytest.raises(TpmppoError, match=message):
        invoke(*flags)


@pytest.mark.parametrize(
    "flags", [["--episodes", 0], ["--users", -1], ["--speed", "nan"], ["--caps", "loose"], ["--tpot-s", 0]]
)
def test_bad_values_are_usage_errors(flags):
    assert invoke(*flags).exit_code == 2


def test_a_traces_tenants_are_told_apart_and_on_miss_makes_its_requests_wait(tmp_path):
    rows = "0,100,50,a,\n0,100,50,[bold]b,0.001\n"
    (trace := tmp_path / "trace.csv").write_text(f"arrival_s,input_tokens,output_tokens,tenant,slo_s\n{rows}")
    flags = "--trace", trace, "--scheduler", "round-robin", "--on-miss", "wait"
    tenants = document(*flags)["by_tenant"]
    assert [(own["goodput_ratio"], own["answered_ratio"]) for own in tenants.values()] == [(0, 1), (1, 1)]
    assert ["[bold]b", "1", "0.000", "(1.000)"] in map(str.split, invoke(*flags).stdout.splitlines())
    with pytest.raises(TpmppoError, match="--on-miss is for a trace"):
        invoke("--on-miss", "wait")


def test_a_name_that_the_terminal_cannot_show_is_escaped(tmp_path):
    (trace := tmp_path / "t.csv").write_text(
        "arrival_s,input_tokens,output_tokens,tenant\n0,9,9,Zoë\n0,9,9,b"
    )
    flags = "--trace", trace, "--scheduler", "deadline"
    assert "Zo\\xeb" in run_tpmppo("evaluate", *flags, environment={"PYTHONIOENCODING": "ascii"}).stdout


@pytest.mark.parametrize(
    ("setting", "values"),
    [
        ("key=1e4, 2,.5", [1e4, 2, 0.5]),
        ("key=[1,2],[]", [[1, 2], []]),
        ('key=continuous,"a,b",true,[logs/a.csv, b]', ["continuous", "a,b", True, ["logs/a.csv", "b"]]),
    ],
)
def test_set_reads_values_as_toml_does_and_text_without_quotes(setting, values):
    assert [point["key"] for point in read_settings([setting])] == values


def test_a_sweep_gives_the_same_figures_as_json_csv_and_records_and_a_plot(tmp_path):
    files = {"--csv": tmp_path / "a.csv", "--records": tmp_path / "a.jsonl", "--plot": tmp_path / "a.png"}
    fixed = "--scheduler", "deadline", "--episodes", 3, "--set", "episode_slots=20"
    swept = "--set", "radio.uplink_band_hz=1e4,1e6", "--allocator", "solvers", "--allocator", "equal"
    narrow, wide = document(*fixed, *swept, *chain(*files.items()))
    assert narrow["set"] == {"episode_slots": 20, "radio.uplink_band_hz": 1e4}
    assert wide["results"]["deadline with solvers"] == document(*fixed)
    equal = narrow["results"]["deadline with equal"]
    assert equal["difference"]["goodput"] < 0

    rows = list(csv.DictReader(files["--csv"].read_text().splitlines()))
    own = [row for row in rows if (row["radio.uplink_band_hz"], row["allocator"]) == ("10000.0", "equal")]
    assert (len(rows), [row["episode"] for row in own]) == (12, ["0", "1", "2"])
    for column in ("requests", "goodput", "late", "rejected"):
        assert fmean(float(row[column]) for row in own) == pytest.approx(equal[column])

    records = map(json.loads, files["--records"].read_text().splitlines())
    own = [record for record in records if (record["set"], record["allocator"]) == (narrow["set"], "equal")]
    assert sum(record["outcome"] == "good" for record in own) == pytest.approx(3 * equal["goodput"])
    assert all((record["outcome"] == "late") == (record["e2e_s"] > record["slo_s"] + 1e-6) for record in own)
    assert own[0].keys() > {field.name for field in fields(UserRecord)}
    assert files["--plot"].read_bytes().startswith(b"\x89PNG")
    assert ["1e+06", "deadline", "with"] in [
        line.split()[:3] for line in invoke(*fixed, *swept).stdout.splitlines()
    ]


def test_a_radio_that_has_no_effect_is_pointed_out(caplog):
    invoke("--scenario", "trace-a100", "--scheduler", "random", "--episodes", 1, "--allocator", "equal")
    assert "The users are wired" in caplog.text
