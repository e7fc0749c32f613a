from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from policy import load_scheduler
from policy.continuous.features import FEATURE_VERSION, FEATURES, F
from policy.continuous.plan import Planner
from policy.continuous.rules import as_layer
from policy.continuous.tp_mppo.scheduler import ContinuousTpMppo
from policy.continuous.tp_mppo.workloads import draw_workload
from policy.policy_file import SHIPPED_FOLDER, read_policy
from tpmppo import HOLD, REJECT, Node, Outcome, Request, Snapshot, Tally, load_scenario
from tpmppo.errors import InputError
from tpmppo.files.trace import TraceRow
from tpmppo.model.batch import soonest_s
from tpmppo.model.channel import UNREACHABLE, WIRED, Link
from tpmppo.model.scheduler import batches_of, checked_choices
from tpmppo.model.snapshot import USUAL_MAX_SEQUENCES, Running, Tenant
from tpmppo.simulator.episode import run_users
from tpmppo.simulator.replay import as_episode, trace_arrivals

A100 = load_scenario("trace-a100")
WEIGHTS = read_policy(SHIPPED_FOLDER / "continuous" / "tp-mppo.safetensors")
SCHEDULERS = {name: load_scheduler(name, A100) for name in ("deadline", "tp-mppo")}
each_scheduler = pytest.mark.parametrize("scheduler", SCHEDULERS.values(), ids=SCHEDULERS)


def cell(requests, *running, rate=1.0):
    nodes = tuple(
        Node(f"node-{j}", A100.latency, A100.memory, running=tuple(r)) for j, r in enumerate(running)
    )
    return Snapshot(tuple(requests), nodes, A100.slot_s, "continuous", rate)


def request(prompt=500, cap=128, slo_s=8.0, nodes=3):
    return Request(prompt, cap, slo_s, 0.1, (WIRED,) * nodes)


def busy(count, remaining_s=30.0):
    return [Running(1000, 1000, 100, remaining_s)] * count


def with_bias(bias):
    layer = as_layer(np.append(np.zeros(FEATURES), bias))
    return ContinuousTpMppo(replace(WEIGHTS, feature_version=FEATURE_VERSION, tensors=layer))


def test_round_robin_goes_on_from_slot_to_slot_and_skips_what_it_cannot_reach():
    scheduler = load_scheduler("round-robin", A100)
    assert scheduler.decide(cell([request()] * 4, [], [], [])) == [0, 1, 2, 0]
    far = replace(request(), links=(WIRED, UNREACHABLE, WIRED))
    assert scheduler.decide(cell([far, far], [], [], [])) == [2, 0]


def test_least_loaded_fills_the_emptiest_up_to_its_limit():
    snapshot = cell([request()] * 4, busy(3), busy(1), busy(2))
    assert load_scheduler("least-loaded", A100, limit=3).decide(snapshot) == [1, 1, 2, REJECT]
    assert load_scheduler("least-loaded", A100).decide(snapshot) == [1, 1, 2, 0]


def cached(prompt, *tokens):
    return replace(request(prompt), cached_tokens=tokens)


@pytest.mark.parametrize(
    ("waiting", "counts", "node"),
    [
        (cached(1000, 0, 301, 200), (0, 5, 0), 1),
        (cached(1000, 0, 299, 200), (1, 5, 0), 2),
        (cached(1000, 0, 900, 0), (1, 33, 2), 1),
        (cached(1000, 0, 900, 0), (1, 34, 2), 0),
        (cached(1000, 0, 900, 0), (70, 104, 71), 1),
    ],
)
def test_cache_aware_follows_a_long_prefix_unless_the_loads_are_far_apart(waiting, counts, node):
    assert load_scheduler("cache-aware", A100).decide(cell([waiting], *map(busy, counts))) == [node]


def test_lmetric_weighs_the_prefill_still_due_by_the_batch_size():
    prefilling = [Running(3000, 100, 0, 30.0)]
    snapshot = cell([cached(1000, 0, 0, 800), cached(1000, 0, 0, 500)], prefilling, busy(2), busy(5))
    assert load_scheduler("lmetric", A100).decide(snapshot) == [2, 1]
    assert load_scheduler("lmetric", A100, limit=2).decide(snapshot) == [0, REJECT]


links = st.sampled_from([WIRED, WIRED, UNREACHABLE, Link(1e-5, 1e-5), Link(1e-2, 1e-3)])
tokens = st.integers(1, 2500)
requests = st.builds(Request, tokens, tokens, st.floats(1e-3, 1e6), st.floats(0, 2), st.tuples(*[links] * 3))
running = st.builds(Running, tokens, st.just(1500), st.integers(0, 1500), st.floats(-5, 60))


@each_scheduler
@given(requests, st.floats(0, 1000))
def test_an_idle_cell_serves_a_lone_request_exactly_when_it_can_be_on_time(scheduler, lone, rate):
    snapshot = cell([lone], [], [], [], rate=rate)
    soon_enough = [j for j in snapshot.candidates(lone) if soonest_s(snapshot, lone, j) <= lone.remaining_s]
    [choice] = scheduler.decide(snapshot)
    assert choice in (soon_enough if soon_enough and lone.total_tokens <= 4096 else [REJECT])


@each_scheduler
@settings(max_examples=40)
@given(st.lists(requests, max_size=60), st.tuples(*[st.lists(running, max_size=16)] * 3), st.booleans())
def test_choices_are_valid_repeatable_and_fit_the_cache(scheduler, waiting, members, available):
    snapshot = cell(waiting, *members)
    snapshot.nodes[1].available = available
    choices = checked_choices(snapshot, scheduler.decide(snapshot))
    assert choices == scheduler.decide(snapshot)
    for node, placed in batches_of(choices).items():
        everyone = [*members[node], *(waiting[n] for n in placed)]
        assert A100.memory.batch_tokens([(r.input_tokens, 0) for r in everyone]) <= 40_000
        assert all(waiting[n].total_tokens <= 4096 for n in placed)


@each_scheduler
def test_a_cell_with_no_node_rejects(scheduler):
    assert scheduler.decide(cell([request(nodes=0)] * 2)) == [REJECT] * 2


@each_scheduler
def test_a_full_node_means_holding_what_can_wait_and_rejecting_what_cannot(scheduler):
    waiting = [request(nodes=1), request(cap=2000, slo_s=0.15, nodes=1)]
    assert scheduler.decide(cell(waiting, busy(36))) == [HOLD, REJECT]


@pytest.mark.parametrize(
    ("standing", "waited_s", "patient", "choice"),
    [
        (0, 1, False, HOLD),
        (1.4, 20, False, HOLD),
        (4, 20, False, REJECT),
        (4, 20, True, HOLD),
        (4, 200, True, HOLD),
    ],
)
def test_only_under_lasting_overload_is_a_firm_request_rejected_early(standing, waited_s, patient, choice):
    last = replace(request(3000, 1000, slo_s=100, nodes=1), waited_s=waited_s, patient=patient)
    snapshot = cell([last, *[request(2000, 1000, nodes=1)] * 40], busy(36))
    snapshot.tenants = {"": Tenant(standing=standing)}
    assert with_bias(-1).decide(snapshot)[0] == choice


@each_scheduler
def test_a_node_gets_no_more_requests_than_vllm_runs_at_once(scheduler):
    running = [Running(4, 4, 1, 900.0)] * (USUAL_MAX_SEQUENCES - 2)
    assert scheduler.decide(cell([request(4, 4, 900, nodes=1)] * 4, running)) == [0, 0, HOLD, HOLD]


@each_scheduler
def test_a_long_prefill_avoids_the_node_whose_requests_have_no_time_to_spare(scheduler):
    nearly_due = [Running(100, 64, 60, 0.1)] * 3
    assert scheduler.decide(cell([request(3000, nodes=2)], nearly_due, busy(4))) == [1]


@each_scheduler
def test_a_lightly_loaded_cell_keeps_nobody_waiting(scheduler):
    waiting = [
        request(prompt, cap, slo_s) for prompt, cap in ((5, 16), (2000, 512)) for slo_s in (15, 60, 3600)
    ]
    choices = scheduler.decide(cell(waiting, busy(2), busy(1), busy(2)))
    assert not {HOLD, REJECT} & set(choices)


def test_the_best_node_keeps_an_lmetric_of_zero_through_a_burst():
    best = []

    def network(pairs):
        best.append(pairs[:, :, F.LMETRIC].min(axis=1))
        return 1 - pairs[:, :, F.LMETRIC, None]

    assert Planner(network).decide(cell([request()] * 6, [], [], [])) == [0, 1, 2] * 2
    assert not np.concatenate(best).any()


def test_the_network_makes_the_choices():
    snapshot = cell([request()], busy(2), busy(2), busy(2))
    assert [with_bias(bias).decide(snapshot) for bias in (-1, 1)] == [[HOLD], [0]]


@each_scheduler
def test_requests_that_state_no_limit_are_served_however_long_their_answers(scheduler):
    rng = np.random.default_rng(0)
    times_s, prompts, outputs = (
        rng.exponential(1 / 0.3, 400).cumsum(),
        *rng.integers([20, 1800], [200, 3400], (400, 2)).T,
    )
    rows = list(map(TraceRow, times_s.tolist(), prompts.tolist(), outputs.tolist()))
    scenario, users = as_episode(A100, trace_arrivals(rows, A100, caps="open"))
    assert Tally(run_users(scenario, scheduler, users)).outcomes == {Outcome.GOOD: 400}


def test_weights_for_other_features_are_refused():
    with pytest.raises(InputError, match="feature version"):
        ContinuousTpMppo(replace(WEIGHTS, feature_version=0))


@pytest.mark.slow
def test_under_overload_tp_mppo_is_level_with_deadline_and_both_beat_a_plain_router():
    workloads = [w for seed in range(8) if (w := draw_workload(A100, seed)).load > 1.5]
    good = {
        name: sum(workload.totals(load_scheduler(name, A100))["goodput"] for workload in workloads)
        for name in ("least-loaded", "deadline", "tp-mppo")
    }
    assert good["tp-mppo"] == pytest.approx(good["deadline"], rel=0.02)
    assert min(good["tp-mppo"], good["deadline"]) > 1.5 * good["least-loaded"]


@each_scheduler
def test_a_lone_request_in_an_empty_cell_goes_where_its_prefill_is_shortest(scheduler):
    lone = Request(2000, 100, 600.0, 0.0, (WIRED,) * 3)
    snapshot = cell([lone], (), (), ())
    snapshot.nodes[1].latency = A100.latency.scaled(0.5)
    assert scheduler.decide(snapshot) == [1]
    lone.cached_tokens = (0, 0, 1536)
    assert scheduler.decide(snapshot) == [2]
