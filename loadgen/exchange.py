"""One request from its user's side: `/schedule`, the upload, `/generate`, the download."""

import asyncio
import math
import time

import numpy as np
from pydantic import TypeAdapter, ValidationError

from loadgen.air import Air, TrueTransfer
from loadgen.directory import WRONG_KEY, Directory, positions
from loadgen.records import UserRecord
from loadgen.requests import prompt_ids
from tpmppo.errors import InputError
from tpmppo.model.outcome import Outcome
from tpmppo.model.scenario import Scenario
from tpmppo.protocol.generate import GenerateAnswer, GenerateRequest, outcome_of_error
from tpmppo.protocol.schedule import Assigned, Rejected, ScheduleAnswer, ScheduleRequest
from tpmppo.service.client import NETWORK_ERRORS, HttpAnswer, HttpClient
from tpmppo.simulator.users import SimulatedRequest

_ASK_AGAIN_S = 0.25
# How long past its deadline a user still waits: for a silent controller, and for a node that seems alive.
_DECISION_TIMEOUT_S = 5.0
_ANSWER_TIMEOUT_S = 120.0
_LEAST_LIMIT_S = 1e-3  # What a patient request states of a limit that has passed.
_LOOK_UP_S = 1.0
_SCHEDULE_ANSWER: TypeAdapter[Assigned | Rejected] = TypeAdapter(ScheduleAnswer)


class _Unanswered(Exception):
    def __init__(self, outcome: Outcome, reason: str) -> None:
        self.outcome, self.reason = outcome, reason


def _stated(limit_s: float) -> float | None:
    return max(limit_s, _LEAST_LIMIT_S) if limit_s < math.inf else None


class Exchange:
    """Plays requests against a cell. Nodes get a separate client, so that they never see the API key."""

    def __init__(
        self, controller: HttpClient, nodes: HttpClient, directory: Directory, scenario: Scenario, seed: int
    ) -> None:
        self._controller, self._nodes, self._directory = controller, nodes, directory
        self._node_names, self._slot_s = scenario.node_names, scenario.slot_s
        self._started_s = time.monotonic()
        self._air = Air(self._elapsed_s, queued=scenario.batching == "continuous")
        self._seed, self._rng = seed, np.random.default_rng([seed, 0, 1])  # Apart from the blocks' streams.

    async def play(self, request: SimulatedRequest, record: UserRecord) -> None:
        """Play one request and fill in its record, whose outcome stays `cancelled` if it is cut short."""
        started_s, request = time.monotonic(), request.sent_at(record.arrival_s)
        record.upload_bytes = request.spec.upload_bytes or None
        record.note_snrs(*request.snrs_db(None, record.arrival_s))
        try:
            answer = await self._schedule(request, record.user_id, started_s)
            record.request_id, record.slot = answer.request_id, answer.slot
            record.fallback = answer.fallback
            record.wait_s = time.monotonic() - started_s
            if isinstance(answer, Rejected):
                raise _Unanswered(Outcome.REJECTED, answer.reason)
            record.node = answer.node
            node = positions(self._directory.nodes, self._node_names).get(answer.node)
            record.note_snrs(*request.snrs_db(node, record.arrival_s))
            record.uplink_s = await self._wait_out(request, answer.node, answer)
            may_be_late = request.spec.patient or record.wait_s > request.spec.slo_s
            due_s = (time.monotonic() if may_be_late else started_s) + request.spec.slo_s
            output = await self._generate(request, answer, due_s)
            decode_s = output.decode_s or 0.0
            ttft_s = time.monotonic() - started_s - decode_s
            record.engine, record.fallback = output.engine, answer.fallback or output.fallback
            record.downlink_s = await self._wait_out(request, answer.node, output)
            record.judge(output.output_tokens, ttft_s, decode_s, record.downlink_s)
        except _Unanswered as end:
            record.outcome, record.reason = end.outcome, end.reason
        except ValidationError:
            record.outcome, record.reason = Outcome.FAILED, "invalid_message"
        finally:
            record.e2e_s = time.monotonic() - started_s

    def _elapsed_s(self) -> float:
        return time.monotonic() - self._started_s

    async def _wait_out(self, request: SimulatedRequest, node: str, told: Assigned | GenerateAnswer) -> float:
        """Sleep through the upload or the download, and return its time.

        The cell has told that time by the estimates. If the user has a true channel, that sets it instead.
        """
        downlink = isinstance(told, GenerateAnswer)
        if isinstance(told, GenerateAnswer):
            time_s, share = told.downlink_s, told.downlink_share
        else:
            time_s, share = told.uplink_s, told.uplink_share
        started_s, place = self._elapsed_s(), positions(self._directory.nodes, self._node_names).get(node)
        if (channel := request.channel) and share and place is not None:
            token_bits = channel.radio.bits_per_token
            bits = request.output_tokens * token_bits if downlink else request.spec.upload_bits(token_bits)
            transfer = TrueTransfer(channel, place, bits, share)
            time_s = await self._air.end_s(node, transfer, downlink=downlink) - started_s
            if time_s > (longest_s := request.spec.slo_s + _ANSWER_TIMEOUT_S):
                await asyncio.sleep(longest_s)
                raise _Unanswered(Outcome.FAILED, "outage")
        await asyncio.sleep(started_s + time_s - self._elapsed_s())
        return time_s

    async def _schedule(
        self, request: SimulatedRequest, user_id: str, started_s: float
    ) -> Assigned | Rejected:
        """Call `/schedule`. Retry with the time left while the controller is down or has no nodes yet."""
        reason, (deadline_s, ttft_s, tpot_s) = "controller_unreachable", request.stated_limits
        spec = request.spec
        last_chance_s = longest_wait_s = min(spec.slo_s, spec.limits.ttft_s)
        while (waited_s := time.monotonic() - started_s) < last_chance_s:
            body = ScheduleRequest(
                user_id=user_id,
                input_tokens=request.input_tokens,
                max_output_tokens=request.max_output_tokens,
                slo_s=_stated(deadline_s - waited_s),
                ttft_s=_stated(ttft_s - waited_s),
                tpot_s=_stated(tpot_s),
                on_miss=request.on_miss,
                tenant=spec.tenant or None,
                priority=spec.priority or None,
                upload_bytes=spec.upload_bytes or None,
                session=user_id if request.blocks else None,
                channels=self._directory.channels(request, self._node_names),
            )
            try:
                answer = await self._decision(body, started_s + last_chance_s + self._slot_s)
            except NETWORK_ERRORS:
                reason = "controller_unreachable"
            else:
                if answer.ok:
                    return _SCHEDULE_ANSWER.validate_json(answer.body)
                if answer.status == 401:
                    raise InputError(WRONG_KEY)
                reason = answer.error().code
                if answer.status == 429:
                    raise _Unanswered(Outcome.REJECTED, reason)
                if answer.status < 500 and reason != "unknown_node":
                    break
            held_s = time.monotonic() - started_s - waited_s
            if spec.patient and held_s > _DECISION_TIMEOUT_S:  # Its time in the queue does not count.
                last_chance_s = waited_s + held_s + longest_wait_s
            await asyncio.sleep(_ASK_AGAIN_S)
        raise _Unanswered(Outcome.FAILED, reason)

    async def _decision(self, body: ScheduleRequest, due_s: float) -> HttpAnswer:
        """Wait past `due_s` while the controller is alive: its flags may have made the request patient."""
        call = asyncio.create_task(self._controller.call(f"{self._directory.url}/schedule", body))
        try:
            while (
                left_s := max(due_s, self._directory.heard_s) + _DECISION_TIMEOUT_S - time.monotonic()
            ) > 0:
                if (await asyncio.wait([call], timeout=left_s))[0]:
                    return call.result()
            raise TimeoutError
        finally:
            call.cancel()

    async def _generate(
        self, request: SimulatedRequest, assigned: Assigned, deadline_s: float
    ) -> GenerateAnswer:
        prompt = prompt_ids(self._rng, request, self._seed)
        body = GenerateRequest(ticket=assigned.ticket, prompt=prompt, output_tokens=request.output_tokens)
        call = asyncio.create_task(self._nodes.call(f"{assigned.node_url}/generate", body))
        try:
            while not (await asyncio.wait([call], timeout=_LOOK_UP_S))[0]:
                overdue_s = time.monotonic() - deadline_s
                if overdue_s > (0 if self._directory.is_down(assigned.node) else _ANSWER_TIMEOUT_S):
                    raise _Unanswered(Outcome.FAILED, "node_silent")
            answer = call.result()
        except NETWORK_ERRORS:
            raise _Unanswered(Outcome.FAILED, "node_unreachable") from None
        finally:
            call.cancel()
        if not answer.ok:
            reason = answer.error().code
            raise _Unanswered(outcome_of_error(reason), reason)
        return GenerateAnswer.model_validate_json(answer.body)
