"""Random joins, deaths, cancellations, moves and repeated reports, in any order."""

import itertools

from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

from controller.call import Stage
from controller.scheduling.decisions import decisions_for
from tests.controller.core import Core, report
from tpmppo import Outcome
from tpmppo.protocol.internal import LEASE_S

names = st.sampled_from(["node-1", "node-2", "node-3"])
picks = st.integers(0, 99)
outcomes = st.sampled_from(sorted(set(Outcome) - {Outcome.REJECTED}))


def pick(items, number):
    return items[number % len(items)]


class Controller(RuleBasedStateMachine):
    @initialize(scenario=st.sampled_from(["paper", "trace-a100"]))
    def start(self, scenario):
        self.core = Core(scenario)
        self.cell = self.core.cell
        self.calls, self.dispatches, self.announced, self.slot = [], [], [], None
        self.heard_from_us = set()
        self.instances, self.processes = {}, itertools.count()
        for name in ("node-1", "node-2"):
            self.join_or_restart(name)

    def beat(self, name, **changes):
        self.core.beat(name, instance=self.instances[name], **changes)

    @rule(name=names)
    def join_or_restart(self, name):
        self.instances[name] = str(next(self.processes))
        self.beat(name)

    @rule(number=picks, state=st.sampled_from(["ready", "ready", "ready", "unready", "draining", "stopped"]))
    def heartbeat(self, number, state):
        self.beat(pick(list(self.instances), number), state=state)

    @rule(seconds=st.sampled_from([0.1, 0.3, LEASE_S]))
    def time_passes(self, seconds):
        self.core.now_s += seconds
        self.cell.expire_leases()

    @rule(count=st.integers(1, 4), front_door=st.booleans(), slo_s=st.sampled_from([0.01, 4.0, 60.0]))
    def users_ask(self, count, front_door, slo_s):
        for _ in range(count):
            call = self.core.ask(slo_s=slo_s, user=str(len(self.calls) % 3))
            call.on_answer = lambda answer, call=call: self.heard_from_us.add(call)
            call.on_lost = (lambda: None) if front_door else None
            self.calls.append(call)

    @rule(at_once=st.booleans())
    def close_or_commit_a_slot(self, at_once):
        if self.slot is None:
            self.slot = self.cell.close_slot()
            if not at_once:
                return
        slot, self.slot = self.slot, None
        decisions = decisions_for(slot.snapshot, self.core.scheduler.decide(slot.snapshot))
        for dispatch in self.cell.commit(slot, decisions):
            assert not dispatch.member.down
            self.dispatches.append(dispatch)
            self.announced += [(dispatch.member.name, r.request_id) for r in dispatch.announcement.requests]

    @precondition(lambda self: self.dispatches)
    @rule(number=picks, result=st.sampled_from(["accepted", "accepted", "refused", "unreached"]))
    def an_announcement_returns(self, number, result):
        dispatch = self.dispatches.pop(number % len(self.dispatches))
        if result == "accepted":
            self.cell.accepted(dispatch)
        else:
            self.cell.refused(dispatch, reached=result == "refused")

    @precondition(lambda self: self.announced)
    @rule(number=picks, outcome=outcomes, copies=st.integers(1, 2))
    def a_node_reports_perhaps_again(self, number, outcome, copies):
        name, request_id = pick(self.announced, number)
        self.beat(name, reports=[report(request_id, outcome)] * copies)

    @precondition(lambda self: self.calls)
    @rule(number=picks)
    def a_user_leaves(self, number):
        self.cell.abandon(pick(self.calls, number))

    @rule()
    def the_front_door_moves_its_calls(self):
        for call in self.calls:
            if call.on_lost and not call.abandoned and call.stage in (Stage.RUNNING, Stage.STRANDED):
                self.cell.move(call)

    @invariant()
    def each_call_is_in_one_place_or_counted_once(self):
        stages = [call.stage for call in self.calls]
        assert len(self.core.ended_as) == stages.count(Stage.ENDED) == len(stages) - self.cell.open_calls
        assert len(self.cell.waiting) == stages.count(Stage.WAITING)
        in_flight = sum(node.in_flight for node in self.cell.nodes())
        assert in_flight == stages.count(Stage.ANNOUNCING) + stages.count(Stage.RUNNING)
        assert not any(node.in_flight for node in self.cell.nodes() if node.state == "down")

    def teardown(self):
        if not hasattr(self, "cell"):
            return
        self.time_passes(2 * LEASE_S)
        self.the_front_door_moves_its_calls()
        for _ in range(2):
            self.close_or_commit_a_slot(at_once=True)
        assert len(self.core.ended_as) == len(self.calls)
        assert all(call.abandoned or call in self.heard_from_us for call in self.calls)
        assert not any(node.in_flight or node.kv_reserved_tokens for node in self.cell.nodes())


TestController = Controller.TestCase
TestController.settings = settings(max_examples=150, stateful_step_count=40)
