"""A quick cell of real processes, its users' calls, and what must hold once a fault has passed."""

import json
import socket
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from urllib.parse import urlsplit

from harness.cell import Cell, wait_until

# The promise is 3 s. The lease that keeps it is tested on an exact clock; the rest is room for a busy host.
SOON_S = 3 + 2
SHORT, MEDIUM, ENDLESS = 4, 150, 20_000  # Output tokens, at 10 ms each.
SCENARIO = """
version = 1
extends = "a100-llama2-7b"
batching = "{batching}"
slot_s = 0.1
model.context_tokens = 40_000
profile = {{ prefill_s_per_token = 1e-5, step_s = 0.01, cached_s_per_token = 0 }}
"""
HOLDS = """
from tpmppo import HOLD

class Holds:
    def decide(self, snapshot):
        return [HOLD] * len(snapshot.requests)
"""


class QuickCell(Cell):
    def __init__(self, folder, batching, scheduler="deadline", **options):
        (folder / "quick.toml").write_text(SCENARIO.format(batching=batching))
        super().__init__(folder, folder / "quick.toml", scheduler, **options)
        self.later = ThreadPoolExecutor(16).submit

    def change_scenario(self, old, new):
        path = Path(self.scenario)
        path.write_text(path.read_text().replace(old, new))

    def keep_requests_waiting(self):
        """Before the start. Continuous batching does not wait for a slot to end, so its scheduler holds."""
        self.change_scenario("slot_s = 0.1", "slot_s = 600")
        if '"continuous"' in Path(self.scenario).read_text():
            (self.folder / "holds.py").write_text(HOLDS)
            self.scheduler = f"{self.folder}/holds.py:Holds"

    def post(self, path, body):
        """Bytes go as they are, and JSON may hold what httpx would refuse to send."""
        content = body if isinstance(body, bytes) else json.dumps(body, separators=(",", ":"))
        return self.client.post(
            self.url + path, content=content, headers={"content-type": "application/json"}
        )

    def schedule(self, tokens=SHORT, node=None, **changes):
        asked = {"user_id": "u", "input_tokens": 4, "max_output_tokens": tokens, "slo_s": 900} | changes
        if node:
            asked["channels"] = {node: {"uplink_snr_db": 30, "downlink_snr_db": 30}}
        return self.client.post(f"{self.url}/schedule", json=asked)

    def generate(self, assigned, tokens=SHORT, **changes):
        body = {"ticket": assigned["ticket"], "prompt": [1, 2, 3, 4], "output_tokens": tokens} | changes
        return self.client.post(assigned["node_url"] + "/generate", json=body)

    def ask(self, tokens=SHORT, node=None):
        assigned = self.schedule(tokens, node).json()
        assert assigned["status"] == "assigned", assigned
        return self.generate(assigned, tokens)

    def complete(self, tokens=SHORT, **changes):
        return self.client.post(
            f"{self.url}/v1/completions", json=completion(tokens) | changes, headers={"x-slo-s": "900"}
        )

    def stream(self, tokens):
        body = completion(tokens) | {"stream": True}
        return self.client.stream("POST", f"{self.url}/v1/completions", json=body, headers={"x-slo-s": "900"})

    def working_node(self):
        """Waits until a node has reserved memory for a request."""
        return wait_until(lambda: [n for n, i in self.node_infos().items() if i["kv_reserved_tokens"]])[0]

    def wait_for_state(self, name, state, timeout_s=SOON_S):
        wait_until(lambda: self.states().get(name) == state, timeout_s, f"{name} to be {state}")

    def counts(self):
        samples = self.controller.metrics().samples
        return {
            s.labels["outcome"]: s.value for s in samples if s.name == "tpmppo_requests_total" and s.value
        }

    def settle(self, **counts):
        """Each request is counted once, and nothing is left waiting, in flight or reserved."""

        def leftovers():
            nodes = self.node_infos().values()
            waiting = self.controller.metrics()("tpmppo_waiting_requests")
            return waiting + sum(node["in_flight"] + node["kv_reserved_tokens"] for node in nodes)

        wait_until(lambda: sum(self.counts().values()) >= sum(counts.values()) and not leftovers(), 20)
        assert self.counts() == counts
        assert not any("Traceback" in service.log for service in (self.controller, *self.nodes.values()))


def completion(tokens):
    return {"prompt": [1, 2, 3, 4], "max_tokens": tokens, "ignore_eos": True}


def raw_post(url, body, more_headers="", *, sent_share=1.0):
    """A socket that has sent this request, or part of its body, and reads nothing."""
    parts, content = urlsplit(url), json.dumps(body).encode()
    client = socket.socket()
    client.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1024)
    client.connect((parts.hostname, parts.port))
    head = f"POST {parts.path} HTTP/1.1\r\nHost: localhost\r\nContent-Type: application/json\r\n"
    head += f"{more_headers}x-slo-s: 900\r\nContent-Length: {len(content)}\r\n\r\n"
    client.sendall(head.encode() + content[: int(len(content) * sent_share)])
    return client
