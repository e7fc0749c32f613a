import itertools
from functools import reduce

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from policy.network import Mlp, best_choice
from policy.static.tp_mppo.cells import Cells
from policy.static.tp_mppo.features import FEATURES
from policy.static.tp_mppo.plan import LATE, Plan
from policy.static.tp_mppo.scheduler import StaticTpMppo, choices_of, make_plan, scores_of
from policy.static.tp_mppo.train import StaticActor
from policy.training.layers import tensors_of
from tests.policy.static.tp_mppo.snapshots import HARDWARE, random_policy, snapshots
from tpmppo import Batch, Node, Request, Snapshot
from tpmppo.model.bandwidth import minimum_shares
from tpmppo.model.batch import batch_timings
from tpmppo.model.channel import Link


def greedy(network, seen=None):
    def choose(features, mask):
        if seen is not None:
            seen.append((features, mask))
        return best_choice(scores_of(network, features, mask), mask)

    return choose


def all_on_one_node(hardware, requests):
    link = Link(1e-5, 1e-6)
    snapshot = Snapshot(
        tuple(Request(*request, 0.5, (link,)) for request in requests),
        (Node("node-1", hardware.latency, hardware.memory),),
        output_fraction=0.75,
    )
    plan = Plan(Cells([snapshot]))
    for turn in range(len(requests)):
        plan.place(turn, np.array([1]), plan.with_request(turn))
    return snapshot, plan


@pytest.mark.parametrize("hardware", HARDWARE, ids=lambda scenario: scenario.name)
def test_the_forecast_is_the_mean_over_every_way_that_the_outputs_can_fall(hardware):
    snapshot, plan = all_on_one_node(hardware, [(128, 128, 99), (256, 512, 99), (100, 512, 99)])
    outputs = [[f * r.max_output_tokens for f in (0.5, 0.75, 1)] for r in snapshot.requests]
    spans_s = [
        max(t.on_node_s for t in batch_timings(snapshot, 0, snapshot.requests, o))
        for o in itertools.product(*outputs)
    ]
    assert np.sum(plan.batches.probabilities * plan.batches.span_s) == pytest.approx(
        np.mean(spans_s), rel=0.02
    )
    batch = reduce(Batch.adding, snapshot.requests, Batch(snapshot, 0))
    assert plan.batches.free_memory.item() == pytest.approx(batch.free_memory)


def test_a_deadline_between_two_spans_is_met_as_often_as_the_outputs_allow():
    # The batch takes 0.85, 1.2 or 1.55 s, and is short only if both long outputs are.
    _, plan = all_on_one_node(HARDWARE[0], [(128, 128, 1.5), (128, 1024, 1.9), (128, 1024, 9)])
    assert plan.batches.span_s.ravel() == pytest.approx([0.85, 1.2, 1.55], abs=0.06)
    assert plan.chances().ravel() == pytest.approx([1 / 9, 4 / 9, 1])
    assert plan.batches.expected[LATE].item() == pytest.approx(3 - 14 / 9)


@given(st.lists(st.tuples(st.floats(0.1, 9), st.floats(0, 0.02)), min_size=1, max_size=5))
def test_as_many_answers_are_forecast_to_be_on_time_as_the_downlink_solver_serves(users):
    requests = tuple(Request(128, 128, slo_s, 0, (Link(0, token_s),)) for slo_s, token_s in users)
    snapshot = Snapshot(
        requests, (Node("node-1", HARDWARE[0].latency, HARDWARE[0].memory),), output_fraction=1
    )
    plan = Plan(Cells([snapshot]))
    for turn in range(len(requests)):
        plan.place(turn, np.array([1]), plan.with_request(turn))
    ready_s = plan.batches.ready_s[-1].item()
    served = minimum_shares([128 * token_s for _, token_s in users], [slo_s - ready_s for slo_s, _ in users])
    assert plan.chances().sum() == pytest.approx(len(served))
    assert plan.batches.expected[LATE].item() == pytest.approx(len(users) - len(served))


@pytest.fixture(scope="module")
def row_by_row():
    """BLAS rounds a row by its place in the matrix, which would break a tie of two equal nodes either way."""
    whole = Mlp.__call__

    def call(network, rows):
        return np.array([whole(network, row) for row in rows]) if len(rows) else whole(network, rows)

    with pytest.MonkeyPatch.context() as monkeypatch:
        monkeypatch.setattr(Mlp, "__call__", call)
        yield


@pytest.mark.usefixtures("row_by_row")
@given(st.lists(snapshots(), min_size=1, max_size=3))
def test_cells_in_lockstep_choose_as_each_does_alone(slots):
    policy, seen = random_policy(0), []
    cells = Cells(slots, copies=2)
    plan = make_plan(cells, greedy(Mlp(policy.tensors, "actor", FEATURES, 1), seen), masked=True)
    assert all(np.abs(features).max() <= 4.001 for features, _ in seen)
    for n, snapshot in enumerate(slots):
        assert choices_of(snapshot, cells.orders[n], plan.actions[:, 2 * n + 1]) == StaticTpMppo(
            policy
        ).decide(snapshot)


@given(snapshots())
def test_numpy_gives_the_probabilities_that_torch_does(snapshot):
    torch.manual_seed(0)
    actor, seen = StaticActor(hidden_size=16), []
    torch.nn.init.normal_(actor.network[-1].weight)
    network = Mlp(tensors_of(actor.network, "actor"), "actor", FEATURES, 1)
    make_plan(Cells([snapshot]), greedy(network, seen), masked=True)
    for features, mask in seen:
        observations = np.zeros((*mask[:, 1:].shape, FEATURES), np.float32)
        observations[mask[:, 1:]] = features
        odds = np.exp(scores_of(network, features, mask))[0] * mask[0]
        for choice, probability in enumerate(odds / odds.sum()):
            log_prob, _ = actor(torch.tensor(observations), torch.tensor(mask), torch.tensor([choice]))
            assert log_prob.exp().item() == pytest.approx(probability, abs=1e-5)
