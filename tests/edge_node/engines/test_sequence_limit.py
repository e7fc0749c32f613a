"""Telling vLLM's limit on sequences from the other reasons for a queue."""

import pytest

from edge_node.engines.vllm.metrics import Rank
from edge_node.engines.vllm.sequence_limit import FIRST_LIFETIME_S, SequenceLimit


def watch(limit, running, *, start_s=0.0, waiting=5, kv_usage=0.3, starts=True, ranks=1):
    """The guess after one look a second, with these numbers of requests running."""
    for second, count in enumerate(running):
        now_s = start_s + second
        rank = Rank(kv_usage, count, waiting, 1 + int(now_s) * starts, 0, 0, 0)
        guess = limit.observe([rank] * ranks, now_s)
    return guess


@pytest.mark.parametrize(
    ("running", "expected"), [([6, 6, 5, 6], 6), ([254, 256, 253, 255], 256), ([6, 6, 6], None)]
)
def test_a_plateau_with_a_queue_and_room_is_the_limit(running, expected):
    assert watch(SequenceLimit(), running) == expected


def test_every_rank_has_the_limit():
    assert watch(SequenceLimit(), [6] * 4, ranks=2) == 12


@pytest.mark.parametrize(
    ("running", "state"),
    [
        pytest.param([6] * 9, {"waiting": 0}, id="steady load"),
        pytest.param([60] * 9, {"kv_usage": 0.95}, id="a full cache"),
        pytest.param([2] * 9, {"kv_usage": 0.7}, id="no room for a third"),
        pytest.param([6] * 9, {"starts": False}, id="one long prefill"),
        pytest.param([5, 6, 7, 8, 9, 10], {}, id="a burst that is still starting"),
        pytest.param([20, 6, 6, 6, 6, 6], {}, id="it has run more"),
    ],
)
def test_other_queues_are_no_limit(running, state):
    assert watch(SequenceLimit(), running, **state) is None


def test_a_guess_ends_when_more_run():
    limit = SequenceLimit()
    assert watch(limit, [6] * 4) == 6
    assert watch(limit, [7], start_s=5, waiting=0) is None


def test_a_guess_expires_and_lasts_longer_when_found_again():
    limit = SequenceLimit()
    for start_s, lifetime_s in (0, FIRST_LIFETIME_S), (1000, 2 * FIRST_LIFETIME_S):
        assert watch(limit, [6] * 4, start_s=start_s) == 6
        assert watch(limit, [6], start_s=start_s + lifetime_s, waiting=0) == 6
        assert watch(limit, [6], start_s=start_s + lifetime_s + 5, waiting=0) is None
