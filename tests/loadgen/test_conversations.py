from collections import defaultdict
from itertools import islice, pairwise
from statistics import fmean

import pytest

from loadgen.arrivals import with_users
from loadgen.conversations import Conversations, trace_turns
from tpmppo import load_scenario
from tpmppo.files.trace import TraceRow
from tpmppo.simulator.replay import trace_arrivals

CELL = load_scenario("chat-h100")
ROWS = [
    TraceRow(0, 1100, 5, hash_ids=("shared", "a", "rest")),
    TraceRow(1, 1100, 6, hash_ids=("shared", "b", "rest")),
    TraceRow(2, 1600, 7, max_output_tokens=9, hash_ids=("shared", "a", "c", "rest")),
    TraceRow(3, 10, 8),
]


def arrivals(count=2000, **fields):
    return list(islice(Conversations(**fields).at_rate(20), count))


def test_each_turn_repeats_its_conversation_after_a_pause():
    by_user = defaultdict(list)
    for at_s, user_id, turn in arrivals(think_s=2):
        by_user[user_id].append((at_s, turn))
        assert sum(len(message["content"].split()) for message in turn.messages) == turn.input_tokens
    assert len({turns[0][1].messages[0]["content"] for turns in by_user.values()}) == 1
    assert len({turns[0][1].session for turns in by_user.values()}) == len(by_user)
    assert fmean(map(len, by_user.values())) == pytest.approx(4, abs=0.4)
    for (before_s, before), (at_s, turn) in (pair for turns in by_user.values() for pair in pairwise(turns)):
        *history, answer, question = turn.messages
        assert (tuple(history), turn.session) == (before.messages, before.session)
        assert (answer["role"], question["role"]) == ("assistant", "user")
        assert len(answer["content"].split()) == before.output_tokens
        assert at_s >= before_s + 2


def test_the_rate_and_the_mean_length_are_as_asked():
    played = arrivals(answer_tokens=100)
    assert len(played) / played[-1][0] == pytest.approx(20, rel=0.1)
    assert fmean(turn.output_tokens for _, _, turn in played) == pytest.approx(100, rel=0.1)


def test_a_seed_fixes_the_chats_and_a_salt_changes_only_the_system_prompt():
    assert arrivals(50) == arrivals(50) != arrivals(50, seed=1)
    for (at_s, _, turn), (salted_s, _, salted) in zip(arrivals(50), arrivals(50, salt=1), strict=True):
        assert (at_s, turn.messages[1:], turn[2:]) == (salted_s, salted.messages[1:], salted[2:])
        assert turn.messages[0] != salted.messages[0]


def test_a_user_goes_on_to_new_conversations():
    [user] = Conversations(turns=1, system_tokens=0).users(1)
    assert [[message["role"] for message in turn.messages] for turn in islice(user, 3)] == [["user"]] * 3


def test_an_answer_never_exceeds_a_fixed_cap():
    assert max(turn.output_tokens for _, _, turn in arrivals(50, answer_tokens=2000, caps="fixed")) == 1024


@pytest.mark.parametrize(
    ("caps", "stated"), [(None, [5, 6, 7, 8]), ("tight", [16, 16, 9, 16]), ("open", [None, None, 9, None])]
)
def test_a_traces_prompts_share_just_their_blocks(caps, stated):
    turns = [
        turn for _, _, turn in trace_turns(trace_arrivals(ROWS, CELL, caps=caps or "open"), CELL, caps, 0)
    ]
    first, other, later, _ = words = [turn.messages[0]["content"].split() for turn in turns]
    assert list(map(len, words)) == [row.input_tokens for row in ROWS]
    assert [turn.max_output_tokens for turn in turns] == stated
    assert (first[:512], first[:1024]) == (other[:512], later[:1024])
    assert first[512:522] != other[512:522]
    assert first[1024:1034] != later[1024:1034]


def test_a_request_that_extends_another_has_its_user():
    users = [user_id for _, user_id, _ in with_users(trace_arrivals(ROWS, CELL))]
    assert users == ["user-1", "user-2", "user-1", "user-4"]


def test_a_traces_turn_states_only_what_its_row_did():
    rows = [ROWS[0], ROWS[1]._replace(slo_s=5, on_miss="wait", tenant="a", priority=2)]
    plain, full = (turn for *_, turn in trace_turns(trace_arrivals(rows, CELL, caps="open"), CELL, None, 0))
    assert (str(plain.limits), plain.on_miss, plain.patient) == ("", None, True)
    assert (str(full.limits), full.on_miss, full.tenant, full.priority) == ("deadline 5 s", "wait", "a", 2)
