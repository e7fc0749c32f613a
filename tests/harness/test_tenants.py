import pytest

from harness.tenants import CELL, QUIET, compete, node_times_s, three_to_one
from policy import load_scheduler
from tpmppo import Outcome
from tpmppo.model.outcome import NO_LIMITS


def test_the_quiet_tenant_is_on_time_alone():
    records = compete([QUIET], load_scheduler("least-loaded", CELL))
    assert {(record.tenant, record.outcome) for record in records} == {("B", Outcome.GOOD)}


@pytest.mark.parametrize("one_off", [False, True])
def test_a_router_knows_no_weights_and_shares_node_time_equally(one_off):
    tenants = three_to_one(limits=NO_LIMITS, one_off=one_off, seconds=40)
    times_s = node_times_s(tenants, load_scheduler("least-loaded", CELL))
    assert times_s["A"] == pytest.approx(times_s["B"], rel=0.25)
