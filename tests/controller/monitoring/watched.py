"""A cell of one node on a hand-turned clock, with its history and its metrics."""

from prometheus_client import generate_latest

from controller.monitoring.history import History
from controller.monitoring.live_page import page_state
from controller.monitoring.metrics import ControllerMetrics
from controller.state.cell import CellState
from controller.state.requests import TrackedRequest
from harness.cell import Metrics
from tpmppo.files.scenario import load_scenario
from tpmppo.model.outcome import Limits, Record
from tpmppo.protocol.internal import Heartbeat, Report
from tpmppo.protocol.schedule import Planned


class Watched:
    def __init__(self, scenario="paper"):
        self.now_s = 100.0
        self.history, self._metrics = History(lambda: self.now_s), ControllerMetrics()
        self.cell = CellState(load_scenario(scenario), lambda: self.now_s, [self.history, self._metrics])
        self.beat()

    def beat(self, *reports):
        names = dict.fromkeys(["name", "instance", "url", "public_url", "engine", "model", "detail"], "n")
        hardware = {"latency": self.cell.scenario.latency, "memory": self.cell.scenario.memory}
        self.cell.heartbeat(Heartbeat(**names, **hardware, state="ready", reports=list(reports)))

    def dispatch(self, size):
        requests = [TrackedRequest("user", [8], 8, Limits(5), 5, self.now_s) for _ in range(size)]
        for request in requests:
            self.cell.submit(request)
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
