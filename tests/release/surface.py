"""The public surface, observed as a user meets it, with one fact a line.

To pin a new release: python -m tests.release.surface > tests/release/surface-VERSION.txt
"""

import inspect
import json
import re
import tempfile
from contextlib import suppress
from enum import Enum
from pathlib import Path

from prometheus_client.parser import text_string_to_metric_families

import policy
import tpmppo
from harness.cell import Cell, run_tpmppo, wait_until

_SCENARIO_BY_BATCHING = {"static": "paper", "continuous": "trace-a100"}
_TRANSPORT_HEADERS = {"connection", "content-length", "date", "server", "transfer-encoding"}
_LABELS_WITH_FIXED_VALUES = {"cause", "outcome", "part", "reason", "state"}
# Of what our classes inherit from other libraries, these alone are promised.
_INHERITED = {"__iter__", "model_copy", "model_dump"}


def commands():
    for command in re.findall(r"^│ ([a-z]+) ", _help(), re.MULTILINE):
        for flag, kind, about in re.findall(r"^│[ *]+(--[\w-]+) +(\S*)(.*)", _help(command), re.MULTILINE):
            yield f"{command} {flag}"
            yield from (f"{command} {flag} {choice}" for choice in re.findall(r"[\w-]+", kind) if "|" in kind)
            yield from (f"{command} {flag} from ${name}" for name in re.findall(r"env var: (\w+)", about))


def _help(*command):
    """Wide enough for one line per flag, and without colours."""
    shown = run_tpmppo(*command, "--help", environment={"COLUMNS": "500", "TERMINAL_WIDTH": "500"})
    return re.sub(r"\x1b\[[\d;]*m", "", shown.stdout)


def names():
    yield from (f"scenario {name}" for name in _names_accepted_by(tpmppo.load_scenario))
    for batching, scenario in _SCENARIO_BY_BATCHING.items():
        accepted = _names_accepted_by(policy.load_scheduler, tpmppo.load_scenario(scenario))
        yield from (f"{batching} scheduler {name}" for name in accepted)
        error = run_tpmppo("train", "--scenario", scenario, "--algorithm", "?").stderr
        yield from (f"{batching} algorithm {name}" for name in re.findall(r"[\w-]+", error.split(":")[-1]))


def _names_accepted_by(load, *arguments):
    """The error for an unknown name lists the known ones. Each is then loaded."""
    try:
        load("?", *arguments)
    except tpmppo.TpmppoError as error:
        for word in re.findall(r"[\w-]+", str(error)):
            with suppress(tpmppo.TpmppoError):
                load(word, *arguments)
                yield word


def evaluate_json():
    for label, schedulers in (("one scheduler", ["deadline"]), ("two schedulers", ["deadline", "random"])):
        flags = [f"--scheduler={name}" for name in schedulers]
        yield from _fields(label, json.loads(run_tpmppo("evaluate", "--json", "--episodes=2", *flags).stdout))


def _fields(label, value, path=""):
    """The path of every field in a JSON value. A request class, such as 128x512, is written as *."""
    if isinstance(value, list):
        for item in value:
            yield from _fields(label, item, f"{path}[]")
    elif isinstance(value, dict):
        for key, item in value.items():
            field = path + "." + re.sub(r"^\d+x\d+$", "*", key)
            yield f"{label} {field}"
            yield from _fields(label, item, field)


def services():
    """A real controller and node: what they declare, what they answer, and what they then export."""
    with tempfile.TemporaryDirectory() as folder, Cell(folder, api_key="release-key") as cell:
        cell.start(node_flags=("--grace-s", 30))
        yield from _answers(cell)
        records = Path(folder, "records.jsonl")
        load = run_tpmppo(
            "load", "--url", cell.url, "--api-key=release-key", "--duration=2", "--json", "--records", records
        )
        yield from _fields("load --json", json.loads(load.stdout))
        yield from _fields("load --records", json.loads(records.read_text().splitlines()[0]))
        for name, service in (("controller", cell.controller), ("node", cell.nodes["node-1"])):
            for path in ("/health", "/docs"):
                yield f"{name} GET {path} gives {service.get(path).status_code}"
            yield from _declared_routes(name, service.get("/openapi.json").json())
            yield from _metrics(name, service.get("/metrics").text)


def _answers(cell):
    facts = []

    def call(label, path, body=None, *, url=cell.url, **headers):
        answer = cell.client.request("POST" if body else "GET", url + path, json=body, headers=headers)
        label, kind = f"{label} gives {answer.status_code}", answer.headers["content-type"].split(";")[0]
        facts.append(f"{label} {kind}")
        facts.extend(f"{label} header {name}" for name in answer.headers if name not in _TRANSPORT_HEADERS)
        if kind == "text/event-stream":
            facts.extend(_fields(label, [*map(json.loads, re.findall(r"^data: ({.*)", answer.text, re.M))]))
        elif kind == "application/json":
            facts.extend(_fields(label, answer.json()))
            return answer.json()
        return None

    def once_idle(*arguments, **headers):
        wait_until(lambda: cell.states() == {"node-1": "idle"})
        return call(*arguments, **headers)

    request = {"user_id": "u1", "input_tokens": 16, "max_output_tokens": 4, "slo_s": 60}
    assigned = once_idle("/schedule", "/schedule", request)
    call("/generate", "/generate", {"ticket": assigned["ticket"], "prompt": "Hi"}, url=assigned["node_url"])
    call("/generate, forged", "/generate", {"ticket": "forged", "prompt": "Hi"}, url=assigned["node_url"])
    call("/schedule, invalid", "/schedule", request | {"slo_s": 0})
    call("/schedule, wrong key", "/schedule", request, authorization="Bearer wrong")
    call("/plan", "/plan", {"requests": [request], "idle_nodes": ["node-1"]})
    call("/tokenize", "/tokenize", {"prompt": "Hi"})
    chat, route = {"messages": [{"role": "user", "content": "Hi"}], "max_tokens": 4}, "/v1/chat/completions"
    once_idle("/v1/completions", "/v1/completions", {"prompt": "Hi", "max_tokens": 4})
    once_idle(route, route, chat)
    once_idle(f"{route}, streamed", route, chat | {"stream": True, "stream_options": {"include_usage": True}})
    once_idle(f"{route}, x-slo-s too short", route, chat, **{"x-slo-s": "0.000001"})
    call(f"{route}, invalid", route, {"max_tokens": 4})
    call("/v1/models/NAME", "/v1/models/" + call("/v1/models", "/v1/models")["data"][0]["id"])
    for path in ("/", "/nodes", "/targets", "/healthz", "/readyz"):
        call(path, path)
    return facts


def _declared_routes(service, document):
    """The bodies of the /v1 routes are OpenAI's to define, so `_answers` alone covers them."""

    def fields(label, schema, path=""):
        if "$ref" in schema:
            schema = document["components"]["schemas"][schema["$ref"].rpartition("/")[2]]
        for value in schema.get("enum", [schema["const"]] if "const" in schema else []):
            yield f"{label} {path} = {value}"
        for variant in (*schema.get("anyOf", ()), *schema.get("oneOf", ())):
            yield from fields(label, variant, path)
        for keyword, suffix in (("items", "[]"), ("additionalProperties", ".*")):
            if isinstance(schema.get(keyword), dict):
                yield from fields(label, schema[keyword], path + suffix)
        for name, field in schema.get("properties", {}).items():
            yield f"{label} {path}.{name}"
            if label.endswith("takes") and name not in schema.get("required", ()):
                yield f"{label} {path}.{name} or leaves it out"
            yield from fields(label, field, f"{path}.{name}")

    for path, operations in document["paths"].items():
        for method, operation in operations.items():
            route = f"{service} {method.upper()} {re.sub('{.*}', 'NAME', path)}"
            yield route
            bodies = {"takes": operation.get("requestBody", {}), "answers": operation["responses"]["200"]}
            for verb, body in bodies.items() if not path.startswith("/v1/") else ():
                schema = body.get("content", {}).get("application/json", {}).get("schema", {})
                yield from fields(f"{route} {verb}", schema)


def _metrics(service, text):
    for family in text_string_to_metric_families(text):
        for sample in family.samples:
            yield f"{service} {family.type} {sample.name}"
            for label, value in sample.labels.items():
                selector = f'{label}="{value}"' if label in _LABELS_WITH_FIXED_VALUES else label
                yield f"{service} {family.type} {sample.name}{{{selector}}}"


def python():
    for package in (tpmppo, policy):
        for name in package.__all__:
            yield _described(f"{package.__name__}.{name}", getattr(package, name))
    yield from (f"Outcome.{outcome.name} = {outcome.value}" for outcome in tpmppo.Outcome)
    yield _described("Scheduler.decide", tpmppo.Scheduler.decide)
    for label, instance in _instances().items():
        yield _described(label, type(instance))
        for name in _attributes(instance):
            value = getattr(instance, name)
            ours = inspect.ismethod(value) and name not in _INHERITED
            yield _described(f"{label}.{name}", value if ours else None)
    records = [tpmppo.Record(tpmppo.Outcome.GOOD, 0, 128, 128)]
    yield from _fields("Tally.totals", tpmppo.Tally(records).totals())
    env = tpmppo.make_env()
    env.reset(seed=0)
    yield from _fields("env.step info", env.step(env.action_space.sample())[-1])


def _instances():
    """One of each object that the exported names lead to. A label stays, whatever its class is called."""
    paper = tpmppo.load_scenario("paper")
    continuous = tpmppo.load_scenario("trace-a100").model_copy(update={"episode_slots": 200})
    deadline, snapshots = policy.load_scheduler("deadline", continuous), []

    class Spy:
        def decide(self, snapshot):
            snapshots.append(snapshot)
            return deadline.decide(snapshot)

    records = tpmppo.run_episode(continuous, Spy())
    snapshot = next(each for each in snapshots if each.requests and each.nodes[0].running)
    node, request, env = snapshot.nodes[0], snapshot.requests[0], tpmppo.make_env()
    record = next(record for record in records if record.timing)
    sections = {name: getattr(paper, name) for name in ("cell", "requests", "radio", "gpu", "model")}
    return {f"Scenario.{name}": section for name, section in sections.items()} | {
        "Scenario": paper,
        "Scenario.profile": continuous.profile,
        "Snapshot": snapshot,
        "Request": request,
        "Link": request.links[0],
        "Node": node,
        "Running": node.running[0],
        "KvMemory": node.memory,
        "LatencyProfile": node.latency,
        "PaperLatency": paper.latency,
        "OutputLengths": snapshot.lengths,
        "Batch": tpmppo.Batch(snapshot, 0).adding(request),
        "Record": record,
        "Timing": record.timing,
        "Tally": tpmppo.Tally(records),
        "env": env,
        "env.view": env.view,
    }


def _attributes(instance):
    kinds = [kind for kind in type(instance).__mro__ if kind.__module__.startswith(("tpmppo.", "policy."))]
    own = set(getattr(instance, "__dict__", ())).union(*map(vars, kinds))
    public = {name for name in own if not name.startswith(("_", "model_"))}
    return (public | _INHERITED) & set(dir(instance))


def _described(name, value):
    """A callable's name with its parameters, without types. A default that is no literal is `...`."""
    if not callable(value) or value is tpmppo.Scheduler or not hasattr(value, "__name__"):
        return name
    if isinstance(value, type) and issubclass(value, Enum | Exception):
        return name
    parameters = []
    for parameter in inspect.signature(value).parameters.values():
        default = parameter.default
        plain = default is parameter.empty or default is None or type(default) in (bool, int, float, str)
        parameters.append(parameter.replace(annotation=parameter.empty, default=default if plain else ...))
    return name + str(inspect.Signature(parameters)).replace("Ellipsis", "...")


SECTIONS = {observe.__name__: observe for observe in (commands, names, evaluate_json, services, python)}

if __name__ == "__main__":
    print("\n\n".join("\n".join([f"[{name}]", *sorted(set(facts()))]) for name, facts in SECTIONS.items()))
