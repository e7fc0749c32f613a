import pytest

from harness.cell import wait_until
from tests.live.users import ENDLESS, QuickCell, completion, raw_post

pytestmark = pytest.mark.live

HOLDS_SMALL_REJECTS_LARGE = """
from tpmppo import HOLD, REJECT

class Full:
    def decide(self, snapshot):
        return [HOLD if request.max_output_tokens < 100 else REJECT for request in snapshot.requests]
"""


def test_a_client_that_leaves_while_waiting_is_cancelled(cell):
    cell.keep_requests_waiting()
    cell.start()
    asked = {"user_id": "u", "input_tokens": 4, "max_output_tokens": 4, "slo_s": 900}
    with raw_post(f"{cell.url}/schedule", asked), raw_post(f"{cell.url}/v1/completions", completion(4)):
        wait_until(lambda: cell.controller.metrics()("tpmppo_waiting_requests") == 2)
    cell.settle(cancelled=2)


def test_a_client_that_leaves_at_any_later_point_frees_its_reservation(cell):
    url = cell.start().nodes["node-1"].url + "/generate"

    def ticketed():
        return {"ticket": cell.schedule(ENDLESS).json()["ticket"], "prompt": [1], "output_tokens": ENDLESS}

    raw_post(url, ticketed(), sent_share=0.5).close()
    cell.settle(cancelled=1)
    with raw_post(url, ticketed()):
        cell.working_node()
    cell.settle(cancelled=2)
    with raw_post(f"{cell.url}/v1/completions", completion(ENDLESS)):
        cell.working_node()
    cell.settle(cancelled=3)
    with cell.stream(ENDLESS) as answer:
        next(answer.iter_lines())
    cell.settle(cancelled=4)


def test_a_client_that_stops_reading_is_cut_off(cell):
    cell.change_scenario("step_s = 0.01", "step_s = 0.001")
    with raw_post(f"{cell.start().url}/v1/completions", completion(ENDLESS) | {"stream": True}):
        cell.settle(cancelled=1)


def test_under_overload_a_request_like_one_just_refused_does_not_wait_for_a_slot(tmp_path):
    (tmp_path / "full.py").write_text(HOLDS_SMALL_REJECTS_LARGE)
    with QuickCell(tmp_path, "continuous", f"{tmp_path}/full.py:Full") as cell:
        with raw_post(f"{cell.start().url}/v1/completions", completion(4)):
            wait_until(lambda: cell.controller.metrics()("tpmppo_waiting_requests"))
            answers = [cell.complete(100, prompt="Hi")]

            def refused_at_once():
                answers.append(cell.complete(200, prompt="Hi there"))
                return "x-tpmppo-wait-s" not in answers[-1].headers

            wait_until(refused_at_once)
        assert "x-tpmppo-wait-s" in answers[0].headers
        assert {(a.status_code, a.headers["x-tpmppo-reason"]) for a in answers} == {(429, "no_capacity")}
        cell.settle(rejected=len(answers), cancelled=1)
