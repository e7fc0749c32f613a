"""The controller's core on a clock that tests move, with no sockets."""

from controller.call import Call
from controller.cell import Cell
from controller.scheduling.decisions import decisions_for
from policy import load_scheduler
from tpmppo import Outcome, Record, load_scenario
from tpmppo.protocol.internal import Heartbeat, Report


class Core:
    def __init__(self, scenario="paper", scheduler="deadline"):
        self.now_s = 0.0
        self.ended_as = []
        self.answers = []
        self.scenario = load_scenario(scenario)
        self.scheduler = load_scheduler(scheduler, self.scenario)
        self.cell = Cell(self.scenario, lambda: self.now_s, [self])

    def dispatched(self, dispatch):
        pass

    def ended(self, record, reason):
        self.ended_as.append(reason or record.outcome)

    def beat(self, name="node-1", **changes):
        return self.cell.heartbeat(heartbeat(self.scenario, name, **changes))

    def ask(self, input_tokens=128, cap=128, slo_s=9.0, user="u", **options):
        call = Call(user, input_tokens, cap, slo_s, self.now_s, on_answer=self.answers.append, **options)
        self.cell.submit(call)
        return call

    def decide(self):
        slot = self.cell.close_slot()
        return self.cell.commit(slot, decisions_for(slot.snapshot, self.scheduler.decide(slot.snapshot)))

    def serve_slot(self):
        for dispatch in self.decide():
            self.cell.accepted(dispatch)

    def states(self):
        return {node.name: node.state for node in self.cell.nodes()}


def heartbeat(scenario, name="node-1", **changes):
    usual = {"instance": f"{name}-first", "url": f"http://{name}", "public_url": "http://127.0.0.1:1"}
    usual |= {"state": "ready", "engine": "emulated", "model": "m"}
    return Heartbeat(name=name, **usual | {"latency": scenario.latency, "memory": scenario.memory} | changes)


def report(request_id, outcome=Outcome.GOOD):
    return Report(request_id=request_id, record=Record(outcome, 0, 128, 128))
