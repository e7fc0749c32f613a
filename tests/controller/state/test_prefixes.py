import random
from collections import Counter

import pytest

from controller.state.prefixes import MOST_NODE_BLOCKS, Prefix, PrefixIndex
from tests.controller.core import Core, report
from tpmppo.model.outcome import Limits

NODES = "node-1", "node-2", "node-3", "node-4"
schedulers = pytest.mark.parametrize("scheduler", ["tp-mppo", "deadline"])


def text(rng, characters):
    return rng.randbytes(characters // 2).hex()


class Chats(Core):
    """Each request runs until `at_once` more have come."""

    def __init__(self, scheduler="deadline", at_once=0):
        super().__init__("chat-h100", scheduler)
        self._at_once, self._running = at_once, []
        for name in NODES:
            self.beat(name)

    def say(self, prompt, prefix=None):
        prefix = prefix or Prefix.of_text(None, prompt)
        request = self.ask(len(prompt) // 4, 4000, limits=Limits(ttft_s=30), proxied=True, prefix=prefix)
        self.serve_slot()
        self._running.append(request)
        if len(self._running) > self._at_once:
            ended = self._running.pop(0)
            self.cell.end_by_report(ended, report(ended.id))
        self.now_s += 0.25
        return request.node.name

    def cached_tokens(self, prompt):
        request = self.ask(len(prompt) // 4, prefix=Prefix.of_text(None, prompt))
        [seen] = self.cell.close_slot().snapshot.requests
        self.cell.cancel(request)
        return seen.cached_tokens


@schedulers
@pytest.mark.parametrize("sessions", [False, True])
def test_later_turns_go_to_the_node_that_has_their_prefix(scheduler, sessions):
    rng, cell = random.Random(0), Chats(scheduler, at_once=10)
    system = text(rng, 2000)
    histories, homes, stayed = [system + text(rng, 8000) for _ in range(24)], {}, []
    for _ in range(8):
        for n in rng.sample(range(24), 24):
            node = cell.say(
                histories[n], Prefix.of_session(str(n), len(histories[n]) // 4) if sessions else None
            )
            stayed += [node == homes[n]] if n in homes else []
            homes[n], histories[n] = node, histories[n] + text(rng, 1200)
    assert sum(stayed) >= 0.9 * len(stayed)
    assert set(homes.values()) == set(NODES)


@schedulers
def test_a_prefix_that_everyone_shares_does_not_pile_them_onto_one_node(scheduler):
    rng, cell = random.Random(0), Chats(scheduler, at_once=12)
    system = text(rng, 20_000)
    shares = Counter(cell.say(system + text(rng, 100)) for _ in range(200))
    assert max(shares.values()) < 0.35 * 200


def test_a_restarted_engine_or_node_is_forgotten():
    cell, prompt = Chats(), text(random.Random(0), 8192)
    for restart in ({"engine_starts": 1}, {"instance": "second"}):
        assert cell.say(prompt) == "node-1"
        assert cell.cached_tokens(prompt + "more" * 512) == (2032, 0, 0, 0)
        cell.beat(**restart)
        assert cell.cached_tokens(prompt) == (0, 0, 0, 0)
        cell = Chats()


def test_only_the_hits_that_a_node_confirms_are_counted_on():
    cell, prompt = Chats(), text(random.Random(0), 8192)
    cell.say(prompt)
    cell.beat(hit_share=0.25)
    assert cell.cached_tokens(prompt) == (508, 0, 0, 0)


def test_equal_text_after_other_text_or_for_another_model_is_not_cached():
    index, block = PrefixIndex(), "x" * 256
    index.add(Prefix.of_text("model", "a" * 256 + block), 128, 10_000)
    asked = ("model", "a" * 256 + block + "b"), ("model", "b" * 256 + block), ("other", "a" * 256)
    assert [index.cached_blocks(Prefix.of_text(*each)) for each in asked] == [2, 0, 0]


def test_the_oldest_prompt_loses_its_last_block_first():
    index, (old, new) = PrefixIndex(), (Prefix.of_text(None, letter * 1024) for letter in "ab")
    for prefix in (old, new):
        index.add(prefix, 256, capacity_tokens=400)
    assert (index.cached_blocks(old), index.cached_blocks(new)) == (2, 4)


@pytest.mark.parametrize(("capacity_tokens", "blocks"), [(64_000, 1000), (10**12, MOST_NODE_BLOCKS)])
def test_the_index_stays_bounded_over_200_000_prompts(capacity_tokens, blocks):
    index = PrefixIndex()
    for number in range(200_000):
        index.add(Prefix.of_text(None, f"{number:<256}"), 64, capacity_tokens)
    assert len(index) == blocks


def test_a_chats_short_turns_and_its_rejected_tries_do_not_make_its_prefix_common():
    cell, messages = Chats(), [text(random.Random(0), 8192)]
    for turn in range(10):
        messages.append(f"Turn {turn}.")
        cell.say("".join(messages), Prefix.of_text(None, *messages))
    for _ in range(10):
        assert cell.cached_tokens(messages[0])[1:] == (0, 0, 0)
    request = cell.ask(2100, prefix=Prefix.of_text(None, *messages, "More."))
    assert request.common_blocks == 0
