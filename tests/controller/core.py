"""The controller's core on a clock that tests move, with no sockets."""

from controller.scheduling.decisions import decisions_for
from controller.state.cell import CellState
from controller.state.requests import TrackedRequest
from policy import load_scheduler
from tpmppo import Outcome, Record, load_scenario
from tpmppo.model.outcome import Limits
from tpmppo.protocol.internal import Heartbeat, Report


class Core:
    def __init__(self, scenario="paper", scheduler="deadline"):
        self.now_s = 0.0
        self.ended_as = []
        self.answers, self._requests = [], []
        self.scenario = load_scenario(scenario)
        self.scheduler = load_scheduler(scheduler, self.scenario)
        self.cell = CellState(self.scenario, lambda: self.now_s, [self])

    def dispatched(self, dispatch):
        pass

    def ended(self, record, reason):
        self.ended_as.append(reason or record.outcome)

    def beat(self, name="node-1", **changes):
        return self.cell.heartbeat(heartbeat(self.scenario, name, **changes))

    def ask(self, input_tokens=128, cap=128, slo_s=9.0, user="u", sequences=1, **options):
        limits = options.pop("limits", Limits(slo_s))
        slo_s = self.cell.one_deadline_s(limits, input_tokens, cap)
        request = TrackedRequest(user, [input_tokens] * sequences, cap, limits, slo_s, self.now_s, **options)
        self.cell.submit(request)
        self._requests.append(request)
        return request

    def decide(self):
        slot = self.cell.close_slot()
        return self.cell.commit(slot, decisions_for(slot.snapshot, self.scheduler.decide(slot.snapshot)))

    def serve_slot(self):
        for dispatch in self.decide():
            self.cell.announcement_accepted(dispatch)
        self.answers += [r.answer for r in self._requests if r.answer and r.answer not in self.answers]

    def states(self):
        return {node.name: node.state for node in self.cell.node_infos()}


def heartbeat(scenario, name="node-1", **changes):
    usual = {"instance": f"{name}-first", "url": f"http://{name}", "public_url": "http://127.0.0.1:1"}
    usual |= {"state": "ready", "engine": "emulated", "model": "m"}
    return Heartbeat(name=name, **usual | {"latency": scenario.latency, "memory": scenario.memory} | changes)


def report(request_id, outcome=Outcome.GOOD):
    return Report(request_id=request_id, record=Record(outcome, 0, 128, 128))
