import pytest

from tpmppo import Outcome, Record, Snapshot, load_scenario
from tpmppo.model.channel import WIRED
from tpmppo.model.outcome import Limits
from tpmppo.model.queue import BURST_STANDING, OVERDUE_WINDOW, WINDOW, FairQueue
from tpmppo.model.snapshot import idle_nodes
from tpmppo.model.spec import Spec

NODE = idle_nodes(load_scenario("trace-a100"))[0]
ANSWER = Record(Outcome.GOOD, 0, 1000, 100, 100)


def spec(**claim):
    return Spec((1000,), 100, Limits(ttft_s=10), 20, **claim)


class Queue(FairQueue):
    def held(self, item, at_s, **claim):
        self.add(item, spec(**claim), at_s)
        self.hold(item, at_s)

    def tenant(self, name, now_s, others=()):
        requests = tuple(spec(tenant=each).waiting(1000, 0, (WIRED,)) for each in (name, *others))
        self.describe(snapshot := Snapshot(requests, (NODE,)), now_s)
        return snapshot.tenants[name]


@pytest.mark.parametrize("claim", [{"tenant": "quiet"}, {"priority": 1}, {"nodes": frozenset({"node-2"})}])
def test_a_flood_does_not_hide_a_request_of_another_kind(claim):
    queue = Queue()
    for number in range(3000):
        queue.held(number, 0.0)
    queue.held("other", 1.0, **claim)
    assert queue.window(2.0) == [*range(WINDOW - 1), "other"]


def test_overdue_requests_hide_none_that_can_be_on_time_and_show_oldest_first():
    queue = Queue()
    for number in range(300):
        queue.held(number, number / 100, patient=True)
    queue.held("fresh", 50.0, patient=True)
    assert queue.window(51.0) == [*range(OVERDUE_WINDOW), "fresh"]
    assert queue.overdue(51.0) == (300, 51.0)


def test_many_tenants_with_only_overdue_requests_hide_no_other():
    queue = Queue()
    for number in range(300):
        queue.held(number, 0.0, patient=True, tenant=str(number))
    queue.held("fresh", 50.0, patient=True, tenant="last")
    assert "fresh" in queue.window(51.0)


def test_node_time_counts_by_weight_and_idle_time_earns_no_credit():
    queue = Queue()
    queue.held("a", 0.0, tenant="a")
    for _ in range(100):
        queue.charge(spec(tenant="a"), NODE, ANSWER, 1.0)
    assert queue.tenant("a", 2.0).lead_s == 0
    for name in "bc":
        queue.held(name, 3.0, tenant=name)
    assert queue.tenant("a", 3.0, "bc").lead_s == 0
    queue.charge(spec(tenant="a"), NODE, ANSWER, 4.0)
    queue.charge(spec(tenant="b", weight=4), NODE, ANSWER, 4.0)
    assert queue.tenant("a", 4.0, "bc").lead_s == pytest.approx(4 * queue.tenant("b", 4.0, "ac").lead_s)
    assert queue.tenant("b", 4.0, "ac").lead_s > 0


def test_a_queue_stands_for_each_tenant_by_itself_and_a_lull_ends_that():
    queue = Queue()
    queue.held("flood", 0.0, tenant="flood")
    queue.count_miss(spec(tenant="flood"), 10.0)
    queue.held("quiet", 39.0, tenant="quiet")
    assert [queue.tenant(name, 40.0).standing for name in ("flood", "quiet")] == [4.0, 0.1]
    queue.remove("flood", 40.0)
    assert queue.tenant("flood", 44.0).standing == 0


def test_a_queue_that_stands_but_loses_no_request_is_no_overload():
    queue = Queue()
    queue.held("waits", 0.0)
    assert queue.tenant("", 100.0).standing == BURST_STANDING


@pytest.mark.parametrize(("gap_s", "standing"), [(0.5, 4.0), (5.0, 0.0)])
def test_requests_that_keep_missing_count_as_a_standing_queue_though_none_is_held(gap_s, standing):
    queue = Queue()
    for number in range(int(40 / gap_s)):
        queue.count_miss(spec(), number * gap_s)
    assert queue.tenant("", 40.0).standing == standing


def test_tenants_that_come_once_are_forgotten():
    queue = Queue()
    queue.held("stays", 0.0, tenant="stays")
    for number in range(10_000):
        queue.charge(spec(tenant=str(number)), NODE, ANSWER, 1.0)
    assert len(queue._accounts) < 5000
    assert queue.tenant("stays", 10.0).standing == 1
