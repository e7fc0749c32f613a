import pytest

from harness.best_router import LIMITS, best_router, cached_best_router
from policy import load_scheduler
from policy.continuous.tp_mppo.workloads import draw_workload
from policy.registry import ROUTERS
from tpmppo import load_scenario

BASE = load_scenario("trace-a100")


def shortened(seed):
    workload = draw_workload(BASE, seed)
    return workload._replace(arrivals=workload.arrivals[:80])


@pytest.mark.parametrize("seed", range(4))
def test_skipping_runs_never_hides_the_best_router(seed):
    workload = shortened(seed)
    good = {
        (name, limit): workload.totals(load_scheduler(name, BASE, limit=limit))["goodput"]
        for name in ROUTERS
        for limit in LIMITS
    }
    best = best_router(workload)
    assert best.good == good[best.router, best.limit] == max(good.values())


def test_each_workload_is_cached_once(tmp_path):
    for workload in map(shortened, (0, 1, 0)):
        assert cached_best_router(workload, tmp_path) == best_router(workload)
    assert len(list(tmp_path.iterdir())) == 2
