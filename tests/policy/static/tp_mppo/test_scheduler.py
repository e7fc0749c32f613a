import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import reduce

import numpy as np
import pytest
from hypothesis import given, settings
from threadpoolctl import ThreadpoolController, threadpool_limits

from policy import load_scheduler
from policy.network import Mlp
from policy.static.tp_mppo import scheduler
from policy.static.tp_mppo.scheduler import StaticTpMppo
from policy.training.config import TrainingConfig
from policy.training.train import train
from tests.policy.static.tp_mppo.snapshots import HARDWARE, policies, random_policy, snapshots
from tpmppo import REJECT, Batch, Node, Request, Snapshot
from tpmppo.errors import InputError
from tpmppo.model.batch import soonest_s
from tpmppo.model.channel import UNREACHABLE, WIRED
from tpmppo.model.scheduler import batches_of, checked_choices
from tpmppo.simulator.episode import Episode
from tpmppo.simulator.users import place_users

PAPER = HARDWARE[0]


def wired_slot(requests, nodes=3, hardware=PAPER):
    return Snapshot(
        tuple(Request(*request, 0.5, (WIRED,) * nodes) for request in requests),
        tuple(Node(f"node-{n}", hardware.latency, hardware.memory) for n in range(nodes)),
        slot_s=hardware.slot_s,
        output_fraction=0.75,
    )


def test_cutting_a_flood_short_changes_no_choice_and_spares_a_node_that_is_still_empty(monkeypatch):
    flood, policy = (
        wired_slot([(128 << n % 3, 128 << n % 4, 5) for n in range(400)]),
        load_scheduler("tp-mppo", PAPER),
    )
    for request in flood.requests:
        request.links = (WIRED, WIRED, UNREACHABLE)
    last = Request(1000, 512, 60, 0.5, (UNREACHABLE, UNREACHABLE, WIRED))
    slots = (
        replace(flood, requests=(*flood.requests, last)),
        replace(flood, nodes=(*flood.nodes[:2], replace(flood.nodes[2], available=False))),
    )
    choices = list(map(policy.decide, slots))
    monkeypatch.setattr(scheduler, "FLOOD_REJECTIONS", 1000)
    assert choices == list(map(policy.decide, slots))
    assert choices[0][-1] == 2


@settings(max_examples=120)
@given(snapshots(), policies)
def test_masked_choices_are_never_taken(snapshot, policy):
    choices = checked_choices(snapshot, StaticTpMppo(policy).decide(snapshot))
    for node, rows in batches_of(choices).items():
        requests = [snapshot.requests[n] for n in rows]
        assert reduce(Batch.adding, requests, Batch(snapshot, node)).fits
        assert all(soonest_s(snapshot, request, node) <= request.remaining_s for request in requests)


@settings(max_examples=150)
@given(snapshots(lone=True), policies)
def test_a_lone_request_on_an_idle_cell_is_served_unless_it_is_hopeless(snapshot, policy):
    (request,) = snapshot.requests
    alone = {j: Batch(snapshot, j).adding(request) for j in snapshot.candidates(request)}
    hopeful = [j for j in alone if alone[j].fits and soonest_s(snapshot, request, j) <= request.remaining_s]
    sure = [j for j in hopeful if alone[j].all_on_time]
    assert StaticTpMppo(policy).decide(snapshot)[0] in (sure or hopeful or [REJECT])


def test_no_request_joins_a_batch_where_it_adds_no_on_time_answer():
    # The long one would make the short one late, to gain at best itself.
    snapshot = wired_slot([(128, 128, 1.0), (512, 1024, 9.0)], nodes=1)
    assert StaticTpMppo(random_policy(0, bias=1e4)).decide(snapshot) == [0, REJECT]


@given(snapshots(), policies)
def test_without_the_mask_a_choice_that_cannot_be_carried_out_rejects(snapshot, policy):
    choices = StaticTpMppo(replace(policy, settings={"masked": False})).decide(snapshot)
    assert checked_choices(snapshot, choices) == choices


def test_without_the_mask_a_batch_may_outgrow_the_memory():
    snapshot = wired_slot([(512, 1024, 900.0)] * 20, nodes=1)
    assert StaticTpMppo(random_policy(0, bias=1e4)).decide(snapshot).count(0) == 13
    assert StaticTpMppo(random_policy(0, bias=1e4, masked=False)).decide(snapshot).count(0) == 20


def test_a_cell_with_no_nodes_rejects():
    assert StaticTpMppo(random_policy(0)).decide(wired_slot([(1, 1, 9.0)], nodes=0)) == [REJECT]


@pytest.mark.parametrize("hardware", HARDWARE, ids=lambda scenario: scenario.name)
@pytest.mark.parametrize("lengths", [(1, 1), (5, 16), (100, 100), (1500, 20), (20, 1500)])
@pytest.mark.parametrize("count", [2, 3])
def test_the_shipped_policy_serves_a_quiet_cell(hardware, lengths, count):
    snapshot = wired_slot([(*lengths, 120.0)] * count, hardware=hardware)
    assert REJECT not in load_scheduler("tp-mppo", hardware).decide(snapshot)


def test_threads_may_share_a_scheduler():
    scheduler, episode = load_scheduler("tp-mppo", PAPER), Episode(PAPER, place_users(PAPER, 0))
    slots, choices = [], []
    while not episode.done:
        slots.append(episode.snapshot)
        choices.append(scheduler.decide(episode.snapshot))
        episode.step(choices[-1])
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(scheduler.decide, slots)) == choices


def test_deciding_and_training_use_one_thread_and_give_the_others_back(monkeypatch):
    blas = ThreadpoolController().select(user_api="blas")
    seen, forward = set(), Mlp.__call__

    def watched(network, inputs):
        seen.add(min(library["num_threads"] for library in blas.info()))
        return forward(network, inputs)

    monkeypatch.setattr(Mlp, "__call__", watched)
    with threadpool_limits(2, "blas"):
        load_scheduler("tp-mppo", PAPER).decide(wired_slot([(128, 128, 5)] * 3))
        train(TrainingConfig((PAPER.model_copy(update={"episode_slots": 3}),), episodes=1))
        assert {library["num_threads"] for library in blas.info()} == {2}
    assert seen == {1}


def test_serving_imports_no_torch():
    code = (
        "import sys, policy, tpmppo; cell = tpmppo.load_scenario(); "
        "tpmppo.run_episode(cell, policy.load_scheduler('tp-mppo', cell)); sys.exit('torch' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-P", "-c", code], check=False).returncode == 0


def test_another_feature_version_is_refused():
    with pytest.raises(InputError, match="feature version 99"):
        StaticTpMppo(replace(random_policy(0), feature_version=99))


@pytest.mark.parametrize(
    "changes",
    [
        {"actor.0.weight": None},
        {"actor.0.bias": None},
        {"actor.0.weight": np.zeros((1, 3))},
        {"actor.0.bias": np.zeros((1, 1))},
        {"actor.1.weight": np.zeros((2, 1)), "actor.1.bias": np.zeros(2)},
    ],
)
def test_tensors_of_the_wrong_shape_are_refused(changes):
    policy = random_policy(0)
    tensors = {name: tensor for name, tensor in (policy.tensors | changes).items() if tensor is not None}
    with pytest.raises(InputError, match="not a network"):
        StaticTpMppo(replace(policy, tensors=tensors))
