from dataclasses import replace

import numpy as np
import pytest

from policy.continuous.rules import ContinuousDeadline
from policy.continuous.tp_mppo.rollout import roll_out
from policy.continuous.tp_mppo.scheduler import ContinuousTpMppo
from policy.continuous.tp_mppo.workloads import draw_workload
from policy.training.config import TrainingConfig
from policy.training.train import train
from tpmppo import REJECT, Outcome, load_scenario, run_episode
from tpmppo.errors import InputError
from tpmppo.model.outcome import Limits

A100 = load_scenario("trace-a100")
SMALL = TrainingConfig(
    (A100.model_copy(update={"episode_slots": 40}),), episodes=5, tuning={"episodes_per_update": 2}
)


def test_workloads_are_seeded_and_cover_the_kinds_of_traffic():
    workloads = [draw_workload(A100, seed) for seed in range(40)]
    assert workloads[0] == draw_workload(A100, 0)
    requests = [arrival.request for workload in workloads for arrival in workload.arrivals]
    assert {(r.limits.deadline_s < np.inf, r.limits.tpot_s < np.inf) for r in requests} == {
        (True, False),
        (False, True),
        (False, False),
    }
    assert any(r.blocks for r in requests)
    assert all(r.output_tokens <= r.max_output_tokens for r in requests)
    assert min(w.load for w in workloads) < 0.3 < 4 < max(w.load for w in workloads)
    assert {r.limits for r in requests if r.spec.patient} == {Limits(ttft_s=30)}
    tenants = [len({a.request.spec.tenant for a in w.arrivals}) for w in workloads]
    assert min(tenants) == 1 < 15 < max(tenants) <= 30
    assert {1, None} < {node.gpu.max_requests for w in workloads for node in w.scenario.kinds}
    for word in ("Poisson,", "bursts", "lone batches", "a batch amid", "a mixture", "unequal"):
        assert any(word in w.description for w in workloads)


def test_every_node_of_a_workload_holds_every_request_so_that_no_router_runs_out_of_memory():
    for workload in (draw_workload(A100, seed) for seed in range(20)):
        longest = max(r.input_tokens + r.max_output_tokens for _, r in workload.arrivals)
        assert all(node.memory.holds(longest) for node in workload.scenario.kinds)


def test_the_reward_is_the_share_on_time_and_a_quick_rejection_costs_nothing():
    class Refuser:
        def decide(self, snapshot):
            return [REJECT] * len(snapshot.requests)

    workload = draw_workload(A100, 0)
    workload = workload._replace(arrivals=workload.arrivals[:10])
    reward, tally = roll_out(SMALL, workload, ContinuousDeadline())
    assert reward == pytest.approx(tally.totals()["goodput_ratio"], abs=0.05)
    assert reward > 0.5
    assert roll_out(SMALL, workload, Refuser())[0] == 0


def test_training_is_repeatable_and_gives_a_scheduler():
    (policy, points), (again, _) = train(SMALL), train(SMALL)
    assert all(np.array_equal(tensor, again.tensors[name]) for name, tensor in policy.tensors.items())
    assert [point.episodes for point in points] == [2, 4, 5]
    records = run_episode(SMALL.scenario, ContinuousTpMppo(policy))
    assert sum(record.outcome is Outcome.GOOD for record in records) > 0.9 * len(records)


def test_the_papers_objective_is_refused():
    with pytest.raises(InputError, match="--objective goodput"):
        train(replace(SMALL, objective="paper"))
