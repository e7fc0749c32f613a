import pytest

from controller.scheduling.decisions import decisions_for
from policy import load_scheduler
from tpmppo import HOLD, REJECT, Request, load_scenario
from tpmppo.model.channel import WIRED
from tpmppo.model.scheduler import PlansAtCaps
from tpmppo.model.snapshot import SnapshotBuilder, idle_nodes


def reasons(scenario_name, scheduler, requests):
    """The status or the reason of each (prompt, cap, SLO, time waited), in one slot of an idle cell."""
    scenario = load_scenario(scenario_name)
    waiting = [Request(*request, (WIRED,) * scenario.cell.nodes) for request in requests]
    snapshot = SnapshotBuilder(
        scenario.batching, scenario.slot_s, scenario.requests.mean_output_fraction
    ).build(waiting, idle_nodes(scenario))
    if isinstance(scheduler, str):
        scheduler = load_scheduler(scheduler, scenario)
        decisions = decisions_for(
            snapshot, scheduler.decide(snapshot), at_caps=isinstance(scheduler, PlansAtCaps)
        )
    else:
        decisions = decisions_for(snapshot, scheduler)
    return [getattr(decision, "reason", decision.status) for decision in decisions]


@pytest.mark.parametrize(
    ("scenario", "scheduler"),
    [("trace-a100", "tp-mppo"), ("trace-a100", "deadline"), ("a100-llama2-7b", "tp-mppo")],
)
def test_a_crowd_that_an_idle_cell_would_take_one_by_one_lacks_capacity(scenario, scheduler):
    late_only_at_its_cap = 2500, 1024, 12.0, 0.1
    assert reasons(scenario, scheduler, [late_only_at_its_cap]) == ["assigned"]
    crowd = reasons(scenario, scheduler, [late_only_at_its_cap] * 150)
    assert set(crowd) <= {"assigned", "held", "no_capacity"}
    assert reasons(scenario, [REJECT] * 150, [late_only_at_its_cap] * 150) == ["no_capacity"] * 150


@pytest.mark.parametrize("choice", [HOLD, REJECT])
def test_a_request_that_was_held_until_too_late_lacked_capacity(choice):
    assert reasons("trace-a100", [choice], [(2500, 1024, 12.0, 11.9)]) == ["no_capacity"]


@pytest.mark.parametrize(
    ("scenario", "scheduler", "slo_s"),
    [
        ("trace-a100", "tp-mppo", 0.3),
        ("a100-llama2-7b", "tp-mppo", 0.3),
        ("a100-llama2-7b", "deadline", 12.0),
    ],
)
def test_the_deadline_is_to_blame_where_an_idle_cell_rejects_too(scenario, scheduler, slo_s):
    doomed = 2500, 1024, slo_s, 0.1
    assert reasons(scenario, scheduler, [doomed]) == ["deadline_cannot_be_met"]
    assert reasons(scenario, scheduler, [doomed, (8, 8, 9.0, 0.1)]) == ["deadline_cannot_be_met", "assigned"]
