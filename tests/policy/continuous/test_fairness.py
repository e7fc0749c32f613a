"""Patience, bursts, fair shares and priorities, in short simulations. They hold whatever the weights are."""

from dataclasses import replace

import numpy as np
import pytest

from harness.tenants import CELL, FLOOD, QUIET, URGENT, WEIGHTED, compete, node_times_s
from policy import load_scheduler
from policy.continuous.plan import Planner
from tpmppo import HOLD, Node, Outcome, Request, Snapshot, Tally
from tpmppo.files.trace import TraceRow
from tpmppo.model.channel import WIRED
from tpmppo.model.outcome import NO_LIMITS, Limits
from tpmppo.model.snapshot import Running
from tpmppo.simulator.episode import run_users
from tpmppo.simulator.replay import as_episode, trace_arrivals

OURS = {name: load_scheduler(name, CELL) for name in ("deadline", "tp-mppo")}
ODD = {
    "never": Planner(lambda pairs: -np.ones_like(pairs[..., :1])),
    "always": Planner(lambda pairs: np.ones_like(pairs[..., :1])),
}
ours = pytest.mark.parametrize("scheduler", OURS.values(), ids=OURS)
any_weights = pytest.mark.parametrize("scheduler", (OURS | ODD).values(), ids=[*OURS, *ODD])
ONE_SLOT = CELL.resized(nodes=1).model_copy(update={"gpu": CELL.gpu.model_copy(update={"max_requests": 1})})


def play(cell, scheduler, *groups):
    """Each group is some rows, and their limits."""
    arrivals = [a for rows, limits in groups for a in trace_arrivals(rows, cell, caps="open", limits=limits)]
    scenario, users = as_episode(cell, arrivals)
    return run_users(scenario, scheduler, users)


def on_time(records, tenant):
    return Tally(records).totals()["by_tenant"][tenant]["goodput_ratio"]


@any_weights
def test_a_batch_on_one_slot_is_all_answered_with_no_idle_time_while_a_chat_stays_on_time(scheduler):
    batch = [TraceRow(0.0, 50, 100)] * 60
    chat = [TraceRow(at_s, 60, 20) for at_s in range(3, 80, 8)]
    records = play(ONE_SLOT, scheduler, (batch, NO_LIMITS), (chat, Limits(ttft_s=5)))
    assert {record.outcome for record in records if record.input_tokens == 60} == {Outcome.GOOD}
    assert Tally(records).totals()["answered_ratio"] == 1
    work_s = sum(record.timing.inference_s for record in records)
    assert max(record.timing.e2e_s for record in records) == pytest.approx(work_s, rel=0.01)


@ours
def test_large_requests_are_not_left_behind_where_arrival_order_has_all_on_time(scheduler):
    large = [TraceRow(0.0, 3900, 1)] * 10
    small = [TraceRow(0.1 + n * 0.05, 390, 1) for n in range(200)]
    records = play(CELL.resized(nodes=1), scheduler, (large + small, Limits(ttft_s=7)))
    assert Tally(records).outcomes == {Outcome.GOOD: 210}


@any_weights
def test_overdue_requests_never_stand_still_behind_a_flood(scheduler):
    batch = [TraceRow(0.0, 51, 20)] * 30
    flood = [TraceRow(n * 0.2, 50, 20) for n in range(300)]
    batch = [row._replace(ttft_s=1.0, on_miss="wait") for row in batch]
    records = play(ONE_SLOT, scheduler, (batch + flood, Limits(ttft_s=2)))
    waits_s = [record.timing.wait_s for record in records if record.input_tokens == 51]
    assert len(waits_s) == 30
    assert waits_s == sorted(waits_s)
    assert 1 <= sum(5 < wait_s < 60 for wait_s in waits_s) <= 4


@ours
def test_a_request_waits_for_its_prefix_and_moves_once_its_home_has_stayed_fuller(scheduler):
    full, light = (Running(3000, 1000, 100, 999.0),) * 12, (Running(100, 1000, 100, 999.0),)
    nodes = tuple(
        Node(f"node-{j}", CELL.latency, CELL.memory, running=r) for j, r in enumerate((full, light))
    )
    request = Request(3500, 100, 60.0, 0.0, (WIRED, WIRED), cached_tokens=(3400, 0))
    choices = [
        scheduler.decide(Snapshot((replace(request, waited_s=waited_s),), nodes, 0.25, "continuous"))
        for waited_s in (1, 20)
    ]
    assert choices == [[HOLD], [1]]


@ours
def test_a_queue_that_stands_for_long_but_stays_within_its_limits_loses_no_request(scheduler):
    rows = [TraceRow(n * 0.23, 50, 20) for n in range(300)]  # A little more than the one slot can serve.
    assert Tally(play(ONE_SLOT, scheduler, (rows, Limits(ttft_s=10)))).outcomes == {Outcome.GOOD: 300}


@ours
def test_a_request_risks_being_preempted_sooner_than_be_rejected(scheduler):
    node = Node("node-1", CELL.latency, CELL.memory, running=(Running(3000, 1000, 100, 999.0),) * 12)
    request = Request(300, 1000, 999.0, 0.0, (WIRED,), ttft_s=10.0, has_deadline=False)
    choices = [
        scheduler.decide(Snapshot((replace(request, waited_s=waited_s),), (node,), 0.25, "continuous"))
        for waited_s in (1, 9)
    ]
    assert choices == [[HOLD], [0]]


@pytest.mark.slow
@ours
def test_a_quiet_tenant_with_large_prompts_is_served_beside_a_flood(scheduler):
    records = compete([FLOOD, QUIET], scheduler)
    assert on_time(records, "B") >= 0.95  # A plain router gives it about half.
    assert Tally(records).totals()["goodput_ratio"] >= 0.56


@pytest.mark.slow
@pytest.mark.parametrize("tenants", WEIGHTED.values(), ids=WEIGHTED)
def test_weights_share_a_saturated_cell(tenants):
    times_s = node_times_s(tenants, OURS["tp-mppo"])
    assert times_s["A"] / times_s["B"] == pytest.approx(3, rel=0.1)


@pytest.mark.slow
def test_a_higher_priority_that_fits_the_cell_hardly_notices_a_flood():
    urgent, flood = (tenant._replace(seconds=40) for tenant in (URGENT, FLOOD))
    alone, beside = (on_time(compete(each, OURS["tp-mppo"]), "B") for each in ([urgent], [urgent, flood]))
    assert beside >= 0.98 * alone
