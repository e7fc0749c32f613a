"""The controller's core on a clock that tests move, with remote nodes but no sockets."""

from controller.api.routes import answer_to
from controller.remote.leases import Leases
from controller.remote.node import RemoteNode
from controller.scheduling.decisions import decisions_for
from controller.state.cell import CellState
from controller.state.description import CellDescription
from controller.state.nodes import Wanted
from controller.state.requests import State, TrackedRequest
from policy import load_scheduler
from tpmppo import Outcome, Record, load_scenario
from tpmppo.model.outcome import Limits
from tpmppo.model.progress import Progress
from tpmppo.model.spec import Spec
from tpmppo.protocol.internal import Heartbeat, NodeStatus, NodeWork, Report
from tpmppo.service.errors import ApiError

REFUSED, UNREACHED = ApiError(409, "busy", ""), ApiError(502, "unreachable", "")
ENGINE_FAILED = ApiError(502, "engine_failed", "")


class Core:
    def __init__(self, scenario="paper", scheduler="deadline", **options):
        self.now_s = 0.0
        self.ended_as = []
        self.answers, self._requests = [], []
        self.scenario = load_scenario(scenario)
        self.scheduler = load_scheduler(scheduler, self.scenario)
        self.cell = cell = CellState(
            CellDescription.of_scenario(self.scenario), lambda: self.now_s, **options
        )
        self.leases = Leases(
            cell, lambda status: RemoteNode(None, self.scenario.batching, cell.clock, status)
        )
        cell.on_end.append(self.ended)

    def ended(self, request, record, reason):
        self.ended_as.append(reason or record.outcome)

    def beat(self, name="node-1", reports=(), active=(), **changes):
        work = {key: changes.pop(key) for key in NodeWork.__slots__ if key in changes}
        work = NodeWork({each.id: each for each in active}, **work)
        heartbeat = Heartbeat(status=status(self.scenario, name, **changes), work=work, reports=list(reports))
        return self.leases.heartbeat(Heartbeat.model_validate_json(heartbeat.model_dump_json()))

    def ask(self, input_tokens=128, cap=128, slo_s=9.0, user="u", sequences=1, nodes=None, **options):
        limits = options.pop("limits", Limits(slo_s))
        slo_s = self.cell.one_deadline_s(limits, input_tokens, cap)
        spec = Spec((input_tokens,) * sequences, cap, limits, slo_s, user_id=user, nodes=nodes)
        options |= {"wanted": Wanted(node=min(nodes))} if nodes else {}
        spec = spec._replace(patient=options.pop("patient", False))
        self.cell.submit(request := TrackedRequest(spec, self.now_s, **options))
        self._requests.append(request)
        return request

    def decide(self, slot=None):
        """Each placed request is sent, as the slot loop or the proxy would send it."""
        slot = slot or self.cell.close_slot()
        dispatches = self.cell.commit(
            slot, decisions_for(slot.snapshot, self.scheduler.decide(slot.snapshot))
        )
        for request in slot.requests:
            if request.state in (State.ANNOUNCING, State.RUNNING):
                request.node.api.sent(request.progress)
        return dispatches

    def serve_slot(self):
        for dispatch in self.decide():
            self.cell.announcement_accepted(dispatch)
        self.answers += [answer(r) for r in self._requests if answer(r) and answer(r) not in self.answers]

    def states(self):
        return {node.name: node.state for node in self.cell.node_infos()}


def answer(request):
    """What /schedule would answer by now, if anything."""
    decided = request.rejected_for or (request.node and request.settled.is_set())
    return answer_to(request, "") if decided else None


def status(scenario, name="node-1", **changes):
    usual = {"instance": f"{name}-first", "url": f"http://{name}", "public_url": "http://127.0.0.1:1"}
    usual |= {"state": "ready", "engine": "emulated", "model": "m"}
    return NodeStatus(name=name, **usual | {"latency": scenario.latency, "memory": scenario.memory} | changes)


def running(prompt, cap, generated, remaining_s=9.0, request_id="old"):
    """A request in a heartbeat, which has its first token unless `generated` is 0."""
    spec = Spec((prompt,), cap, Limits(remaining_s), remaining_s)
    progress = Progress(request_id, spec, spec.prompt_tokens, 0, 0.0, 0.0, started_s=0.0)
    if generated:
        progress.prefill_left, progress.first_token_s, progress.generated_tokens = 0.0, 0.0, generated
    return progress


def report(request_id, outcome=Outcome.GOOD):
    return Report(request_id=request_id, record=Record(outcome, 0, 128, 128))
