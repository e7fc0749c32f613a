import json

import pytest
import typer
from hypothesis import given
from hypothesis import strategies as st
from typer.testing import CliRunner

from policy import load_scheduler
from testbed.commands.evaluate import evaluate
from testbed.commands.size import size
from testbed.commands.workload import WorkloadOptions
from testbed.experiments.sizing import Best, Contender, SizeSearch, first_passing, plain_routers
from testbed.experiments.sizing_report import Size, SizingReport
from testbed.experiments.sustained import length_of, repeated
from testbed.experiments.workload import Workload
from tpmppo import Tally, TpmppoError, load_scenario
from tpmppo.files.trace import TraceRow
from tpmppo.model.outcome import Limits
from tpmppo.model.scenario import Profile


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


@pytest.mark.parametrize(
    ("passing", "start", "first"), [({2, 4, 5, 6, 7}, 5, 2), ({0, 2, 4, 5, 6, 7}, 7, 0), ({1}, 2, 1)]
)
def test_the_search_looks_past_a_place_that_fails(passing, start, first):
    assert first_passing(passing.__contains__, start, 8, 1, recheck=2) == first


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
    assert any(
        run["sustained_ratio"] < 0.9 for run in faster if 1 < run["speed"] / found["most_speed"] < 1.06
    )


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


STEP_S = 0.01
DEADLINE, LEAST_LOADED = Contender("deadline"), Contender("least-loaded")


def engines(slots, nodes=1, kv_tokens=40_000, **profile):
    """Each makes 100 tokens a second in each of its slots."""
    cell = load_scenario("trace-a100").resized(nodes=nodes)
    gpu = cell.gpu.model_copy(update={"max_requests": slots, "kv_tokens": kv_tokens, "prefix_caching": True})
    profile = Profile(**{"prefill_s_per_token": 1e-6, "step_s": STEP_S} | profile)
    return cell.model_copy(update={"gpu": gpu, "profile": profile})


def steady(count, gap_s=2.0):
    """At the usual gap, 50 tokens a second, beside those that the prefills make."""
    return [TraceRow(n * gap_s, 50, 101, 101) for n in range(count)]


def search_of(scenario, rows, target=0.95, **limits):
    workload = Workload(scenario, rows=rows, caps="open", limits=Limits(**limits))
    return SizeSearch(workload, target, lambda *_: None)


def report_of(search, ours=DEADLINE, router=LEAST_LOADED):
    sizes = (Size(search.fewest_nodes([side]), search.most_load([side])) for side in (ours, router))
    return SizingReport(search, *sizes)


@pytest.mark.parametrize(("slots", "nodes"), [(1, 1), (1, 3), (4, 1)])
@pytest.mark.parametrize(
    ("contender", "shed"), [(DEADLINE, 0.05), (LEAST_LOADED, 0), (Contender("least-loaded", 48), 0)]
)
def test_the_most_load_is_what_the_engines_make_though_the_trace_fits_one_limit(
    slots, nodes, contender, shed
):
    speed = search_of(engines(slots, nodes), steady(12), ttft_s=12).most_load([contender]).value
    made_per_s = slots * nodes / STEP_S
    assert 0.9 * made_per_s <= 50 * speed <= made_per_s / (1 - shed)


def test_the_most_load_is_bound_by_the_cache_however_long_the_limit():
    rows = [TraceRow(n, 950, 101, 101) for n in range(20)]  # Four fit the cache, so four end in a second.
    search = search_of(engines(None, kv_tokens=4_000), rows, deadline_s=1e6)
    assert 3.8 <= search.most_load([LEAST_LOADED]).value <= 4
    assert max(plays for *_, plays in search.runs) * len(rows) == 2_000


def test_the_most_load_keeps_a_limit_on_tpot_that_the_whole_trace_in_one_batch_would_keep():
    # A step of 20 ms serves ten requests, which is 500 tokens a second. The trace has only eight.
    search = search_of(engines(None, generated_s_per_token=1e-3), steady(8), ttft_s=1, tpot_s=0.02)
    assert 450 <= 50 * search.most_load([LEAST_LOADED]).value <= 525


def test_the_most_load_is_sustainable_under_static_batching():
    paper, rows = load_scenario("paper").resized(nodes=1), steady(4)
    workload = Workload(paper, rows=rows[:1], caps="open")
    [[alone]] = workload.play(load_scheduler("heuristic", paper))
    speed = search_of(paper, rows, deadline_s=30).most_load([Contender("heuristic")]).value
    assert speed / 2 * alone.timing.inference_s <= 1 / 0.95


def test_a_load_is_sustainable_though_one_short_play_splits_it_unevenly():
    # Three answers of 1 s every 1.8 s: too much for a node that gets two of them each time.
    search = search_of(engines(1, nodes=2), steady(3, gap_s=0.6), deadline_s=5)
    assert search.sustained(LEAST_LOADED, 2, 1) == 1


def test_a_repeat_finds_no_more_in_the_prefix_cache_than_the_first_play():
    rows = [TraceRow(n * 5, 1024, 10, hash_ids=("system", f"turn-{n}")) for n in range(2)]
    thrice = repeated(Workload(engines(4), rows=rows), 3)
    [records] = thrice.play(load_scheduler("least-loaded", thrice.scenario))
    assert [at_s for at_s, _ in thrice.arrivals] == [0, 5, 10, 15, 20, 25]
    assert Tally(records).totals()["prefix_hit_ratio"] == 0.25


@pytest.mark.parametrize(
    ("count", "gap_s", "enough_s"), [(200, 1, 300), (20, 60, 6_000), (1, 0, 300), (400, 1, None)]
)
def test_a_trace_needs_ten_limits_and_a_hundred_requests(count, gap_s, enough_s):
    length = length_of(search_of(engines(1), steady(count, gap_s), deadline_s=30).workload)
    assert (length.enough_s if length.too_short else None) == enough_s


def test_it_says_how_long_to_record_if_the_trace_is_too_short():
    report = report_of(search_of(engines(1), steady(10), deadline_s=30), ours=LEAST_LOADED)
    text, found = " ".join(report.as_text().split()), report.as_json()
    assert "too short to tell: 10 requests in 20 s at speed 1, where one may take 30 s" in text
    assert "Record at least 5 min" in text
    assert (found["too_short"], found["record_s"], found["nodes_sustain"]) == (True, 300, True)


def test_a_long_trace_gets_no_note():
    report = report_of(search_of(engines(1), steady(100), deadline_s=3), ours=LEAST_LOADED)
    assert report.as_text().endswith("least-loaded")
    assert (report.as_json()["too_short"], report.as_json()["record_s"]) == (False, None)


def test_requests_that_all_come_at_once_have_a_node_count_but_no_most_load():
    report = report_of(search_of(engines(1), steady(10, 0), deadline_s=5.5), ours=LEAST_LOADED)
    found = report.as_json()
    assert (found["nodes"], found["nodes_sustain"], found["most_speed"]) == (2, False, None)
    assert "2 nodes with least-loaded can take this trace once, as a burst" in report.as_text()


def test_one_slot_engines_are_compared_with_a_router_that_queues_little():
    # At twice the capacity, only a limit of 1 keeps the queue empty enough for any to be on time.
    search = search_of(engines(1), steady(100, 0.51), target=0.45, ttft_s=0.2)
    assert search.fewest_nodes(plain_routers(search.workload.scenario)) == (1, Contender("least-loaded", 1))


@pytest.mark.parametrize(
    ("ours", "words"), [(3, "where deadline needs 3."), (None, "where deadline misses"), (2, None)]
)
def test_it_says_when_a_plain_router_needs_fewer_nodes(ours, words):
    sizes = (Size(Best(n, who), Best(1, who)) for n, who in ((ours, DEADLINE), (2, LEAST_LOADED)))
    report = SizingReport(search_of(engines(1), steady(5), deadline_s=3), *sizes)
    text = " ".join(report.as_text().split())
    assert report.as_json()["router_needs_fewer_nodes"] == ("needs fewer nodes" in text) == bool(words)
    assert not words or f"2 with --scheduler least-loaded, {words}" in text
    assert "No number of nodes" not in text


@pytest.mark.parametrize("slo_s", [None, 30])
@pytest.mark.parametrize("scheduler", ["tp-mppo", "deadline"])
def test_a_recorded_burst_needs_no_more_nodes_with_us_than_with_least_loaded(scheduler, slo_s, tmp_path):
    header = "trace_version,arrival_s,input_tokens,output_tokens,max_output_tokens,slo_s,ttft_s,tpot_s"
    header += ",hash_ids,outcome"
    rows = (f"2,{n / 100},{1000 + n * 370 % 2000},{20 + n * 13 % 180},,,30,,,good" for n in range(100))
    (trace := tmp_path / "burst.csv").write_text("\n".join([header, *rows, ""]))
    search = SizeSearch(WorkloadOptions(trace=trace, nodes=1, slo_s=slo_s).read(), 0.95, lambda *_: None)
    ours, router = (search.fewest_nodes([Contender(name)]).value for name in (scheduler, "least-loaded"))
    assert ours <= router
