from dataclasses import replace

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

from tpmppo import REJECT, Node, Request, Snapshot, TpmppoError, load_scenario, make_env
from tpmppo.model.channel import UNREACHABLE, WIRED, Link
from tpmppo.simulator.flat_view import FlatView

PAPER = load_scenario("paper")
VIEW = FlatView.of(PAPER.resized(users=3, nodes=2))
IDLE = Node("idle", PAPER.latency, PAPER.memory)
BUSY = replace(IDLE, available=False)


def play(env, choose, seed=0):
    env.reset(seed=seed)
    truncated = False
    while not truncated:
        state, reward, terminated, truncated, info = env.step(choose())
        assert state in env.observation_space
        assert not terminated
        yield reward, info


@pytest.mark.parametrize("scenario", ["paper", "edge-vision", "trace-a100"])
def test_it_passes_gymnasiums_checker(scenario):
    check_env(make_env(scenario), skip_render_check=True)


def test_every_step_has_a_request_and_the_papers_reward():
    tight = PAPER.model_copy(update={"gpu": PAPER.gpu.model_copy(update={"kv_tokens": 2500})})
    env = make_env(tight.resized(users=4))
    steps = list(play(env, lambda: np.ones(4, dtype=int)))
    assert len(steps) < PAPER.episode_slots
    assert any(info["oom"] for _, info in steps)
    for reward, info in steps:
        assert reward == (info["good"] - 0.5 * info["oom"]) / len(info["records"])


def test_actions_within_the_mask_are_all_carried_out():
    env, rng, refused = make_env(), np.random.default_rng(0), []

    def choose():
        mask = env.action_masks().reshape(15, 4)
        action = np.array([rng.choice(np.flatnonzero(row)) for row in mask])
        refused.append((action[: len(env._episode.snapshot.requests)] == 0).sum())
        return action

    assert [info["rejected"] for _, info in play(env, choose)] == refused


def test_the_state_and_the_mask_are_the_papers():
    requests = (
        Request(256, 512, 4.5, 0.25, (Link(1 / 1024, 1 / 4096), WIRED)),
        Request(128, 1024, 9, 0.5, (UNREACHABLE, WIRED)),
    )
    snapshot = Snapshot(requests, (IDLE, BUSY))
    rows = [[0.5, 0.5, 0.5, 0.25, 0.5, 0.25, 0, 0], [0.25, 1, 1, 0.5, 1, 1, 0, 0], [0] * 8]
    assert VIEW.state(snapshot).tolist() == [*rows[0], *rows[1], *rows[2], 1, 0]
    assert VIEW.mask(snapshot).tolist() == [[True, True, False], [True, False, False], [True, False, False]]
    assert VIEW.choices(snapshot, [1, 1, 1]) == [0, REJECT]
    assert VIEW.choices(snapshot, [2, 0, 0]) == [REJECT, REJECT]


def test_a_missing_node_looks_busy_and_out_of_reach():
    request = Request(256, 512, 5, 0.25, (WIRED,))
    whole = Snapshot((replace(request, links=(WIRED, UNREACHABLE)),), (IDLE, BUSY))
    assert VIEW.state(Snapshot((request,), (IDLE,))).tolist() == VIEW.state(whole).tolist()


def test_an_episode_with_no_request_is_one_empty_step():
    quiet = PAPER.model_copy(update={"requests": PAPER.requests.model_copy(update={"think_time_s": 1e12})})
    assert [reward for reward, _ in play(make_env(quiet), lambda: np.zeros(15, dtype=int))] == [0]


def test_misuse_gets_a_clear_error():
    env = make_env()
    with pytest.raises(gymnasium.error.ResetNeeded):
        env.action_masks()
    env.reset(seed=0)
    for action in ([4] * 15, [-1] * 15, [0] * 14, [0.5] * 15):
        with pytest.raises(TpmppoError, match="15 whole numbers from 0 to 3"):
            env.step(action)


def test_under_continuous_batching_an_agent_may_hold_and_each_record_is_reported_once():
    env = make_env(
        load_scenario("edge-vision", {"batching": "continuous", "episode_slots": 10, "cell.users": 5})
    )
    hold = env.view.nodes + 1

    def hold_for_a_second():
        assert env.action_masks().reshape(5, -1)[0, hold]
        waits_s = [request.waited_s for request in env._episode.snapshot.requests]
        return np.array([hold if wait_s < 1 else 1 for wait_s in waits_s] + [0] * (5 - len(waits_s)))

    steps = list(play(env, hold_for_a_second))
    records = [record for _, info in steps for record in info["records"]]
    assert records == env._episode.records
    assert min(record.timing.wait_s for record in records) >= 1
    assert sum(reward for reward, _ in steps) == sum(record.outcome == "good" for record in records) > 0
