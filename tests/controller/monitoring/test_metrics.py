"""The controller's metrics, as Prometheus reads them."""

from controller.state.requests import TrackedRequest
from tests.controller.monitoring.watched import Watched
from tpmppo.model.outcome import LIMITS, Outcome, Timing
from tpmppo.model.spec import YARDSTICK, Spec

TIMING = Timing(0, 0, 0, 0.5, 1, 0, 7)


def test_each_missed_limit_counts_and_so_do_the_prompts_of_answered_requests():
    watched = Watched()
    good, late, later, failed = watched.dispatch(4)
    watched.end(good, Outcome.GOOD, TIMING, cached_tokens=4)
    watched.end(late, Outcome.LATE, TIMING, missed=("ttft",), cached_tokens=1)
    watched.end(later, Outcome.LATE, TIMING, missed=("ttft", "tpot"))
    watched.end(failed, Outcome.FAILED, cached_tokens=4)
    metrics = watched.metrics()
    assert [metrics("tpmppo_missed_limits_total", limit=limit) for limit in LIMITS] == [0, 2, 1]
    assert (metrics("tpmppo_cached_prompt_tokens_total"), metrics("tpmppo_prompt_tokens_total")) == (5, 24)
    assert metrics("tpmppo_assigned_requests_total", node="n", outcome="late") == 2


def test_a_series_is_there_before_its_first_event():
    watched = Watched()
    watched.dispatch(1)
    samples = watched.metrics().samples

    def labels(name, label):
        return {sample.labels[label] for sample in samples if sample.name == name}

    assert labels("tpmppo_missed_limits_total", "limit") == set(LIMITS)
    assert labels("tpmppo_assigned_requests_total", "outcome") == set(Outcome) - {Outcome.REJECTED}


def test_the_overdue_queue_is_in_the_metrics_and_on_the_page_but_no_tenant_is():
    watched = Watched("trace-a100")
    for _ in range(3):
        spec = Spec((8,), 8, YARDSTICK, 31.0, patient=True, tenant="alice")
        watched.cell.submit(TrackedRequest(spec, watched.now_s))
        watched.now_s += 20
    metrics, state = watched.metrics(), watched.state()
    assert (metrics("tpmppo_overdue_requests"), metrics("tpmppo_overdue_oldest_wait_seconds")) == (2, 60)
    assert state["overdue"] == {"requests": 2, "oldest_wait_s": 60}
    assert "alice" not in f"{metrics.samples}{state}"
