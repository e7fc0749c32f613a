"""A cell of one node on a hand-turned clock, with its history and its metrics."""

from prometheus_client import generate_latest

from controller.monitoring.history import History
from controller.monitoring.live_page import page_state
from controller.monitoring.metrics import ControllerMetrics
from harness.cell import Metrics
from tests.controller.core import Core
from tpmppo.model.outcome import Record
from tpmppo.protocol.internal import Report
from tpmppo.protocol.schedule import Planned


class Watched(Core):
    def __init__(self, scenario="paper"):
        super().__init__(scenario)
        self.now_s = 100.0
        self.history = History(self.cell.clock, self.cell.mode.timeline_group_s / self.scenario.slot_s)
        self._metrics = ControllerMetrics()
        self.cell.on_start = [self.history.started, self._metrics.started]
        self.cell.on_end = [self.history.ended, self._metrics.ended]
        self._metrics.watch(self.cell)
        self.beat()

    def beat(self, *reports):
        super().beat("n", reports, **dict.fromkeys(["url", "public_url", "engine", "model", "detail"], "n"))

    def dispatch(self, size):
        requests = [self.ask(8, 8, slo_s=5) for _ in range(size)]
        plan = Planned(node="n", uplink_share=1 / size, uplink_s=0.25, predicted_e2e_s=2)
        self.cell.announcement_accepted(*self.cell.commit(self.cell.close_slot(), [plan] * size))
        return requests

    def end(self, request, outcome, timing=None, **fields):
        record = Record(outcome, request.slot, 8, 8, 8, "n", timing, **fields)
        self.beat(Report(request_id=request.id, record=record))

    def state(self, guarded=False):
        return page_state(self.cell, self.history, "deadline", guarded)

    def batches(self):
        return self.state()["nodes"][0]["batches"]

    def metrics(self):
        return Metrics(generate_latest(self._metrics.registry).decode())
