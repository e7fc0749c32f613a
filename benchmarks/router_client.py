"""The requests of the router benchmark, and the one client that sends them to every system."""

import asyncio
import json
import time
from collections import Counter
from collections.abc import Coroutine, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import cycle
from operator import add
from typing import NamedTuple
from urllib.parse import urlsplit

import numpy as np

from loadgen.arrivals import closed_loop, open_loop
from tpmppo import Outcome, Scenario
from tpmppo.model.outcome import answered
from tpmppo.protocol.generate import random_prompt
from tpmppo.service.tasks import first_of
from tpmppo.simulator.users import SimulatedRequest, place_users

# Each is one token of GPT-2's tokenizer, which the small Llama has too.
_WORDS = [f" {word}" for word in "the of and to in is that for it as with was on be by at".split()]  # noqa: SIM905
_STOP_TOKEN = 0
WARM_UP_S = 6.0


class Answer(NamedTuple):
    status: int
    headers: dict[str, str]
    body: bytes


@dataclass
class Score:
    """A request with no answer by the end of a run, when every deadline has passed, is late."""

    seconds: float
    outcomes: Counter[Outcome] = field(default_factory=Counter)
    good_tokens: int = 0
    system_cpu_s: float = 0.0
    rejections_s: list[float] = field(default_factory=list)

    @property
    def good_per_s(self) -> float:
        return self.outcomes[Outcome.GOOD] / self.seconds

    def share(self, outcome: Outcome) -> float:
        return self.outcomes[outcome] / self.outcomes.total()

    def __add__(self, other: "Score") -> "Score":
        return Score(*map(add, vars(self).values(), vars(other).values()))


def completion(model: str, request: SimulatedRequest, rng: np.random.Generator) -> dict[str, object]:
    """The engine stops after `output_tokens`, but a proxy sees only the cap, as with a real client."""
    ids = random_prompt(rng, request.input_tokens)
    return {
        "model": model,
        "prompt": "".join(_WORDS[id_ % len(_WORDS)] for id_ in ids),
        "max_tokens": request.max_output_tokens,
        "temperature": 0,
        "min_tokens": request.output_tokens - 1,
        "stop_token_ids": [_STOP_TOKEN],
        "logit_bias": {str(_STOP_TOKEN): 100},
    }


async def post(url: str, body: dict[str, object], slo_s: float) -> Answer:
    """Bare HTTP/1.0. A pooling client would take the engines' CPU whenever many requests are open."""
    address, content = urlsplit(url), json.dumps(body).encode()
    reader, writer = await asyncio.open_connection(address.hostname, address.port)
    try:
        writer.write(
            f"POST /v1/completions HTTP/1.0\r\nHost: {address.netloc}\r\nContent-Type: application/json\r\n"
            f"Content-Length: {len(content)}\r\nx-slo-s: {slo_s}\r\n\r\n".encode()
            + content
        )
        head, _, answer = (await reader.read()).partition(b"\r\n\r\n")
    finally:
        writer.close()
    if not head:
        raise ConnectionResetError
    status, *lines = head.decode().lower().split("\r\n")
    return Answer(int(status.split()[1]), dict(line.split(": ", 1) for line in lines), answer)


@dataclass(frozen=True)
class Client:
    scenario: Scenario
    model: str

    def poisson(self, url: str, rate_per_s: float, seconds: float, seed: int) -> Score:
        """Arrivals that do not wait for answers."""
        rng, requests = np.random.default_rng(seed), self._requests(seed)
        arrivals, at_s, end_s = [], 0.0, WARM_UP_S + seconds + max(self.scenario.requests.slo_s)
        while (at_s := at_s + rng.exponential(1 / rate_per_s)) < end_s:
            arrivals.append((at_s, next(requests)))
        load = _ScoredLoad(self, [url], seconds, seed)
        return asyncio.run(load.scored(open_loop(arrivals, load.send)))

    def back_to_back(self, urls: Sequence[str], each: int, seconds: float, seed: int) -> Score:
        """Users who ask again at once, `each` of them for every URL."""
        load = _ScoredLoad(self, urls, seconds, seed)
        return asyncio.run(load.scored(closed_loop([self._requests(seed)] * (each * len(urls)), load.send)))

    def _requests(self, seed: int) -> Iterator[SimulatedRequest]:
        return (request._replace(think_s=0.0) for request in place_users(self.scenario, seed)[0])


class _ScoredLoad:
    """Only a window of the arrivals is scored. The load is on before it, and until the last of them ends.

    So no system gains from engines that are empty at the start, or free at the end for what it has held.
    """

    def __init__(self, client: Client, urls: Sequence[str], seconds: float, seed: int) -> None:
        self._client, self._rng, self._score = client, np.random.default_rng(seed), Score(seconds)
        self._urls = cycle(urls)
        self._url_of: dict[str, str] = {}
        self._tasks: list[asyncio.Task[None]] = []
        self._scoring = False
        self._scored: list[tuple[float, asyncio.Task[None]]] = []

    def send(self, user_id: str, request: SimulatedRequest) -> asyncio.Task[None]:
        if user_id not in self._url_of:
            self._url_of[user_id] = next(self._urls)
        score = self._score if self._scoring else Score(0)
        self._tasks.append(task := asyncio.create_task(self._send_one(self._url_of[user_id], request, score)))
        if self._scoring:
            self._scored.append((time.monotonic() + request.slo_s, task))
        return task

    async def scored(self, arrivals: Coroutine[None, None, None]) -> Score:
        load = asyncio.create_task(arrivals)
        await asyncio.sleep(WARM_UP_S)
        self._scoring = True
        await asyncio.sleep(self._score.seconds)
        self._scoring = False
        deadlines_s, tasks = zip(*self._scored, strict=True)
        await first_of(asyncio.gather(*tasks), asyncio.sleep(max(deadlines_s) - time.monotonic()))
        load.cancel()
        return self._score

    async def _send_one(self, url: str, request: SimulatedRequest, score: Score) -> None:
        body = completion(self._client.model, request, self._rng)
        started_s, outcome = time.monotonic(), Outcome.LATE
        try:
            answer = await post(url, body, request.slo_s)
            if answer.status != 200:
                outcome = Outcome.REJECTED if answer.status in (408, 429) else Outcome.FAILED
                score.rejections_s.append(time.monotonic() - started_s)
                return
            outcome = answered(time.monotonic() - started_s, request.slo_s)
            usage = json.loads(answer.body)["usage"]
            lengths = usage["prompt_tokens"], usage["completion_tokens"]
            assert lengths == (request.input_tokens, request.output_tokens), "The systems must do equal work"
            score.good_tokens += request.output_tokens * (outcome is Outcome.GOOD)
        except ConnectionError:
            outcome = Outcome.FAILED
        finally:
            score.outcomes[outcome] += 1
