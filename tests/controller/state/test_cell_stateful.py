"""Random joins, deaths, cancellations, moves and repeated reports, in any order."""

import itertools

from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

from controller.state.requests import State
from tests.controller.core import ENGINE_FAILED, REFUSED, UNREACHED, Core, report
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
        self.requests, self.dispatches, self.announced, self.slot = [], [], [], None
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
        self.core.leases.expire()

    @rule(count=st.integers(1, 4), proxied=st.booleans(), slo_s=st.sampled_from([0.01, 4.0, 60.0]))
    def users_ask(self, count, proxied, slo_s):
        for _ in range(count):
            user = str(len(self.requests) % 3)
            self.requests.append(
                self.core.ask(slo_s=slo_s, user=user, proxied=proxied, sequences=1 + proxied)
            )

    @rule(at_once=st.booleans())
    def close_or_commit_a_slot(self, at_once):
        if self.slot is None:
            self.slot = self.cell.close_slot()
            if not at_once:
                return
        slot, self.slot = self.slot, None
        for dispatch in self.core.decide(slot):
            assert not dispatch.node.down
            self.dispatches.append(dispatch)
        self.announced += [(r.node.name, r.id) for r in slot.requests if r.node]

    @precondition(lambda self: self.dispatches)
    @rule(number=picks, result=st.sampled_from(["accepted", "accepted", "refused", "unreached"]))
    def an_announcement_returns(self, number, result):
        dispatch = self.dispatches.pop(number % len(self.dispatches))
        if result == "accepted":
            self.cell.announcement_accepted(dispatch)
        else:
            self.cell.announcement_failed(dispatch, REFUSED if result == "refused" else UNREACHED)

    @precondition(lambda self: self.announced)
    @rule(number=picks, outcome=outcomes, copies=st.integers(1, 2))
    def a_node_reports_perhaps_again(self, number, outcome, copies):
        name, request_id = pick(self.announced, number)
        self.beat(name, reports=[report(request_id, outcome)] * copies)

    @precondition(lambda self: self.requests)
    @rule(number=picks)
    def a_user_leaves(self, number):
        self.cell.cancel(pick(self.requests, number))

    @rule()
    def the_proxy_retries_its_requests(self):
        for request in self.requests:
            if request.proxied and request.state is State.RUNNING:
                self.cell.retry(request, ENGINE_FAILED)

    @precondition(lambda self: self.requests)
    @rule(number=picks)
    def a_call_returns_its_report(self, number):
        if (request := pick(self.requests, number)).proxied and request.state is State.RUNNING:
            self.cell.end_by_report(request, report(request.id))

    @invariant()
    def each_request_is_in_one_place_or_counted_once(self):
        states = [request.state for request in self.requests]
        assert len(self.core.ended_as) == states.count(State.ENDED) == len(states) - self.cell.open_requests
        assert len(self.cell.waiting) == states.count(State.WAITING)
        in_flight = sum(len(node.in_flight) for node in {r.node for r in self.requests if r.node})
        assert in_flight == states.count(State.ANNOUNCING) + states.count(State.RUNNING)
        on_lost_nodes = [r for r in self.requests if r.node and r.node.down and r.state is not State.ENDED]
        assert all(r.proxied and r.state is State.RUNNING for r in on_lost_nodes)  # Until its call ends.

    def teardown(self):
        if not hasattr(self, "cell"):
            return
        self.time_passes(2 * LEASE_S)
        self.the_proxy_retries_its_requests()
        for _ in range(2):
            self.time_passes(2 * LEASE_S)  # Longer than any back-off.
            self.close_or_commit_a_slot(at_once=True)
        assert len(self.core.ended_as) == len(self.requests)
        assert all(request.settled.is_set() for request in self.requests)
        assert not any(node.in_flight or node.kv_reserved_tokens for node in self.cell.node_infos())


TestController = Controller.TestCase
TestController.settings = settings(max_examples=150, stateful_step_count=40)
