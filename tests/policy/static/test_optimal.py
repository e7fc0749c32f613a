from itertools import product

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from policy import load_scheduler
from policy.static.optimal import MAX_REQUESTS, SlotOptimal
from tpmppo import REJECT, Node, Outcome, Request, Snapshot, TpmppoError, load_scenario, run_episode
from tpmppo.model.batch import batch_timings, out_of_memory
from tpmppo.model.channel import UNREACHABLE, WIRED, Link
from tpmppo.model.memory import KvMemory
from tpmppo.model.outcome import answered
from tpmppo.model.scheduler import batches_of, checked_choices
from tpmppo.simulator.episode import Episode
from tpmppo.simulator.users import place_users

PAPER = load_scenario("paper")
A100 = load_scenario("a100-llama2-7b")


def on_time(snapshot, outputs, choices):
    count = 0
    for node, rows in batches_of(checked_choices(snapshot, choices)).items():
        batch = snapshot, node, [snapshot.requests[n] for n in rows], [outputs[n] for n in rows]
        if not out_of_memory(*batch):
            timings = zip(batch_timings(*batch), batch[2], strict=True)
            count += sum(answered(timing.e2e_s, r.slo_s) is Outcome.GOOD for timing, r in timings)
    return count


@st.composite
def slots(draw):
    """Small ones, in which time, memory and the band are each sometimes what runs out."""
    memories = st.builds(
        KvMemory, st.sampled_from([1600, 3200, 20_000]), st.just(1), st.just(1400), st.just(16), st.booleans()
    )
    latencies = st.sampled_from([PAPER.latency, PAPER.latency.scaled(2), A100.latency])
    node = st.builds(Node, st.just("node"), latencies, memories, st.sampled_from([True, True, True, False]))
    nodes = draw(st.lists(node, min_size=1, max_size=3))
    link = st.sampled_from([WIRED, Link(1e-5, 1e-5), Link(3e-4, 2e-3), Link(1e-3, 7e-3), UNREACHABLE])
    tokens = st.sampled_from([128, 256, 512])
    caps = st.sampled_from([128, 256, 1024])
    links = st.tuples(*[link] * len(nodes))
    request = st.builds(Request, tokens, caps, st.sampled_from([3, 5, 9]), st.floats(0, 1), links)
    requests = draw(st.lists(request, min_size=2, max_size=5))
    outputs = [int(r.max_output_tokens * draw(st.sampled_from([0.5, 0.75, 1]))) for r in requests]
    return Snapshot(tuple(requests), tuple(nodes)), outputs


@settings(max_examples=100)
@given(slots())
def test_it_equals_brute_force(slot):
    snapshot, outputs = slot
    assignments = product(*([REJECT, *snapshot.candidates(request)] for request in snapshot.requests))
    best = max(on_time(snapshot, outputs, choices) for choices in assignments)
    assert on_time(snapshot, outputs, SlotOptimal().decide_knowing(snapshot, outputs)) == best


def test_no_scheduler_beats_it_on_any_slot():
    rivals = [load_scheduler(name, PAPER) for name in ("tp-mppo", "deadline", "heuristic", "random")]
    gains, cell = [], PAPER.resized(users=10, nodes=2).model_copy(update={"episode_slots": 50})
    for driver in rivals:
        episode = Episode(cell, place_users(cell, 0))
        while not episode.done:
            snapshot, outputs = episode.snapshot, episode.true_outputs
            best = on_time(snapshot, outputs, SlotOptimal().decide_knowing(snapshot, outputs))
            gains.append(best - max(on_time(snapshot, outputs, rival.decide(snapshot)) for rival in rivals))
            episode.step(driver.decide(snapshot))
    assert min(gains) == 0 < max(gains)


def test_an_episode_tells_it_the_true_outputs():
    class AtTheCaps:
        decide = SlotOptimal().decide

    cell = PAPER.resized(users=8, nodes=1)
    knowing, blind = ([r.outcome for r in run_episode(cell, s)] for s in (SlotOptimal(), AtTheCaps()))
    assert set(knowing) == {Outcome.GOOD, Outcome.REJECTED}
    assert knowing != blind


def test_it_states_its_size_limit():
    request = Request(512, 1024, 3, 0.5, (WIRED,))
    nodes = (Node("node", PAPER.latency, PAPER.memory),)
    assert SlotOptimal().decide(Snapshot((request,) * MAX_REQUESTS, nodes)).count(0) == 3
    with pytest.raises(TpmppoError, match=f"at most {MAX_REQUESTS} requests"):
        SlotOptimal().decide(Snapshot((request,) * (MAX_REQUESTS + 1), nodes))
