"""Real controllers and nodes for tests and benchmarks: separate processes on free loopback ports.

with Cell(tmp_path, "paper", "deadline") as cell:
    cell.start(nodes=2)
    cell.nodes["node-1"].kill()
    wait_until(lambda: cell.states()["node-1"] == "down")
"""

import atexit
import secrets
import signal
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import httpx
from prometheus_client.parser import text_string_to_metric_families

from edge_node.engines.remote.supervised import inherited_environment
from testbed.child import Child, stop
from tpmppo import load_scenario
from tpmppo.service.gate import bearer

LOOPBACK = "127.0.0.1"
TIMEOUT_S = 60


def wait_until(condition, timeout_s=TIMEOUT_S, what=None):
    """Poll until the condition is true, and return its value. A refused connection counts as false."""
    deadline_s = time.monotonic() + timeout_s
    while True:
        try:
            value = condition()
        except httpx.TransportError as error:
            value = error
        else:
            if value:
                return value
        if time.monotonic() > deadline_s:
            raise AssertionError(
                f"Waited {timeout_s} s for {what or condition}; the last result was {value!r}"
            )
        time.sleep(0.05)


class Metrics:
    """Prometheus text. `metrics("tpmppo_requests_total", outcome="good")` sums the samples that match."""

    def __init__(self, text):
        self.samples = [
            sample for family in text_string_to_metric_families(text) for sample in family.samples
        ]

    def __call__(self, name, /, **labels):
        named = [sample for sample in self.samples if sample.name == name]
        assert named, f"There is no sample named {name}"
        return sum(sample.value for sample in named if labels.items() <= sample.labels.items())


_STATE = tempfile.TemporaryDirectory(prefix="tpmppo-state-")
atexit.register(_STATE.cleanup)


def clean_environment():
    """An environment without the developer's own settings, and with a fresh state folder."""
    state = Path(_STATE.name) / secrets.token_hex(8)
    return inherited_environment() | {"TPMPPO_STATE_DIR": str(state)}


def run_tpmppo(*arguments, timeout_s=TIMEOUT_S, environment=None):
    """A command, run to its end."""
    command = [sys.executable, "-P", "-m", "testbed", *map(str, arguments)]
    environment = clean_environment() | (environment or {})
    return subprocess.run(command, capture_output=True, text=True, env=environment, timeout=timeout_s)


def paper_scaled_in_time(folder, factor):
    """A scenario file that is `paper` with every duration `factor` times as long."""
    paper, path = load_scenario("paper"), Path(folder) / "scaled.toml"
    path.write_text(f"""
        version = 1
        extends = "paper"
        slot_s = {paper.slot_s * factor}
        requests.slo_s = {[slo_s * factor for slo_s in paper.requests.slo_s]}
        requests.think_time_s = {paper.requests.think_time_s * factor}
        radio.uplink_band_hz = {paper.radio.uplink_band_hz / factor}
        radio.downlink_band_hz = {paper.radio.downlink_band_hz / factor}
        gpu.compute_flop_per_s = {paper.gpu.compute_flop_per_s / factor}
    """)
    return path


class Service:
    """One process, which can be signalled, and started again on the same port."""

    def __init__(self, arguments, url, log_path, environment, prefix, client):
        self.url, self.log_path = url, log_path
        self._launch = [str(argument) for argument in arguments], environment
        self._prefix, self._client = prefix, client
        self.launch()

    def launch(self):
        with self.log_path.open("ab") as log:
            self.child = Child(*self._launch, log, self._prefix)

    @property
    def pid(self):
        return self.child.process.pid

    @property
    def log(self):
        """All that it has printed, over all its starts."""
        return self.log_path.read_text(errors="replace")

    def get(self, path):
        return self._client.get(self.url + path)

    def metrics(self):
        return Metrics(self.get("/metrics").raise_for_status().text)

    def wait_for(self, path="/healthz", timeout_s=TIMEOUT_S):
        def answers():
            assert self.child.running, f"It exited with {self.child.process.returncode}:\n{self.log}"
            return self.get(path).is_success

        wait_until(answers, timeout_s, self.url + path)
        return self

    def signal(self, number):
        self.child.process.send_signal(number)

    def exit_status(self, timeout_s=TIMEOUT_S):
        return self.child.process.wait(timeout_s)

    def kill(self):
        self.child.kill()

    def restart(self):
        """Kill it if it runs, start it as before, and wait until it listens."""
        self.kill()
        self.launch()
        return self.wait_for()


class Cell:
    """A cell of real processes. Leaving the `with` block ends them, and on a failure prints their logs."""

    def __init__(self, folder, scenario="paper", scheduler="deadline", *, api_key=None):
        self.folder, self.scenario, self.scheduler = Path(folder), str(scenario), str(scheduler)
        self.secret = secrets.token_hex(16)
        self.nodes = {}
        self._environment = clean_environment() | {"TPMPPO_SECRET": self.secret}
        self._environment |= {"TPMPPO_API_KEY": api_key} if api_key else {}
        self.client = httpx.Client(headers=api_key and bearer(api_key), timeout=TIMEOUT_S, trust_env=False)
        self._services, self._reservations = [], []

    def __enter__(self):
        return self

    def __exit__(self, kind, error, traceback):
        for service in self._services:
            service.signal(signal.SIGCONT)
        try:
            stop((service.child for service in reversed(self._services)), drain_s=2)
        finally:
            for closable in (self.client, *self._reservations):
                closable.close()
        for service in self._services if error else ():
            print(f"--- {service.log_path}\n{service.log[-4000:]}", file=sys.stderr)

    @property
    def url(self):
        return self.controller.url

    def start(self, nodes=1, *, controller_flags=(), node_flags=()):
        """A controller and `node-1`, `node-2`, ..., all ready for work."""
        self.start_controller(*controller_flags)
        for number in range(1, nodes + 1):
            self.start_node(f"node-{number}", *node_flags)
        return self.wait_ready()

    def start_controller(self, *flags, **options):
        """Start the controller without waiting for it. The options are `prefix`, `host` and `environment`."""
        self.controller = self._serve(["controller", "--scheduler", self.scheduler], flags, **options)
        return self.controller

    def start_node(self, name, *flags, **options):
        """Start a node without waiting for it. `flags` may override `--scenario` and `--controller-url`."""
        arguments = ["node", "--name", name, "--controller-url", self.url]
        self.nodes[name] = self._serve(arguments, flags, **options)
        return self.nodes[name]

    def start_serve(self, engine_urls, *flags, ready=None, measured=True, **options):
        """`tpmppo serve`, in place of the controller. Waits until `ready` engines are measured, or all."""
        port = self.free_port()
        arguments = ["serve", *engine_urls, "--scheduler", self.scheduler, "--port", port, *flags]
        self.controller = self._launch(arguments, f"http://{LOOPBACK}:{port}", **options).wait_for()

        def idle():
            return sum(
                node["state"] == "idle" and not (measured and node["measuring"])
                for node in self.node_infos().values()
            )

        wait_until(lambda: idle() == (ready or len(engine_urls)), 600, "the engines")
        return self

    def start_load(self, *flags):
        """`tpmppo load` in the background. Its `log` holds the summary."""
        return self._launch(["load", "--url", self.url, "--scenario", self.scenario, *flags], self.url)

    def start_up(self, *flags):
        """`tpmppo up` in the background, which stands in for the controller."""
        port = self.free_port()
        arguments = ["up", "--scenario", self.scenario, "--scheduler", self.scheduler, "--port", port]
        self.controller = self._launch([*arguments, *flags], f"http://{LOOPBACK}:{port}")
        return self.controller

    def wait_ready(self, timeout_s=TIMEOUT_S):
        """Wait until the controller lists every started node as idle or busy, and measured."""

        def all_ready():
            for service in (self.controller, *self.nodes.values()):
                assert service.child.running, f"{service.log_path.stem} exited:\n{service.log}"
            ready = [n for n in self.node_infos().values() if n["state"] in ("idle", "busy")]
            return self.nodes.keys() <= {node["name"] for node in ready if not node["measuring"]}

        wait_until(all_ready, timeout_s, "the nodes to be ready")
        return self

    def node_infos(self):
        return {info["name"]: info for info in self.controller.get("/nodes").raise_for_status().json()}

    def states(self):
        return {name: info["state"] for name, info in self.node_infos().items()}

    def free_port(self):
        """A port that nothing else is given until the cell closes, even while its server is down."""
        reservation = socket.socket()
        reservation.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        reservation.bind((LOOPBACK, 0))
        port = reservation.getsockname()[1]
        self._reservations.append(reservation)
        if sys.platform != "linux":  # Only Linux lets a server bind beside a socket that does not listen.
            reservation.close()
        return port

    def _serve(self, arguments, flags, *, host=LOOPBACK, **options):
        port = self.free_port()
        arguments = [*arguments, "--scenario", self.scenario, "--host", host, "--port", port, *flags]
        return self._launch(arguments, f"http://{host}:{port}", **options)

    def _launch(self, arguments, url, *, prefix=(), environment=None):
        log_path = self.folder / f"{len(self._services)}-{arguments[0]}.log"
        environment = self._environment | (environment or {})
        self._services.append(Service(arguments, url, log_path, environment, prefix, self.client))
        return self._services[-1]
