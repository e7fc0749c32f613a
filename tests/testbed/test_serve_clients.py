"""`tpmppo serve` before an emulated vLLM: HTTP as clients and load balancers send it, and odd values."""

import gzip
import http.client
import json
import random
import socket
from urllib.parse import urlsplit

import pytest

from harness.cell import wait_until
from harness.emulated_vllm import emulated_vllms
from tests.live.users import QuickCell
from tpmppo.protocol.base import MAX_BODY_BYTES

CONTEXT = 2048
CHAT = {"messages": [{"role": "user", "content": "Hi"}], "max_tokens": 2}
BODY, STREAMED = json.dumps(CHAT).encode(), json.dumps(CHAT | {"stream": True}).encode()
KEY, JSON = "Authorization: Bearer key", "Content-Type: application/json"
H2C = "Connection: Upgrade, HTTP2-Settings", "Upgrade: h2c", "HTTP2-Settings: AAEAAEAAAAIAAAAB"
CHUNKS = b"5;a=b\r\n%s\r\n%x\r\n%s\r\n0\r\nX-Sum: 1\r\n\r\n" % (BODY[:5], len(BODY) - 5, BODY[5:])


@pytest.fixture(scope="module")
def cell(tmp_path_factory):
    with QuickCell(tmp_path_factory.mktemp("cell"), "continuous", api_key="key") as cell:
        cell.change_scenario("40_000", str(CONTEXT))
        cell.change_scenario("step_s = 0.01", "step_s = 1e-4")
        with emulated_vllms(cell, 1, cell.scenario) as urls:
            yield cell.start_serve(urls, "--profile", cell.scenario)
        assert "Traceback" not in cell.controller.log


def request(line, *headers, body=b""):
    return "\r\n".join([line, *headers, "", ""]).encode("latin-1") + body


def post(*more, body=BODY, target="/v1/chat/completions", version="1.1", usual=("Host: a", KEY, JSON)):
    length = () if "Transfer-Encoding: chunked" in more else (f"Content-Length: {len(body)}",)
    return request(f"POST {target} HTTP/{version}", *usual, *length, *more, body=body)


def connect(cell):
    return socket.create_connection(("127.0.0.1", urlsplit(cell.url).port), timeout=60)


def read(client, method="POST"):
    with http.client.HTTPResponse(client, method=method) as answer:
        answer.begin()
        return answer.status, answer.read()


SERVED = {
    "an offer of h2c": post(*H2C),
    "an offer of h2c, with chunks": post(*H2C, "Transfer-Encoding: chunked", body=CHUNKS),
    "an offer of WebSocket": post("Connection: upgrade", "Upgrade: websocket"),
    "chunks with an extension and a trailer": post("Transfer-Encoding: chunked", body=CHUNKS),
    "an expectation that it does not wait for": post("Expect: 100-continue"),
    "a charset": post(usual=(KEY, "Content-Type: Application/JSON;charset=UTF-8")),
    "a wrong charset": post(usual=(KEY, f"{JSON}; charset=ISO-8859-1")),
    "a byte order mark": post(body=b"\xef\xbb\xbf" + BODY),
    "no encoding, stated": post("Content-Encoding: identity", "Accept-Encoding: gzip, br"),
    "headers twice": post(KEY, JSON, "Host: b", "x-request-id: a", "x-request-id: b"),
    "bytes beyond ASCII": post("x-tenant: Zo\xeb", "x-request-id: \xff", "baggage: \xe9", "User-Agent: \xfc"),
    "long headers": post(f"Cookie: {'a' * 30_000}", f"baggage: {'a' * 30_000}"),
    "loose spaces": post(usual=("authorization:  bearer  key ", JSON)),
    "an absolute target": post(target="http://other.example/v1/chat/completions"),
    "a query": post(target="/v1/chat/completions?api-version=2024-10-21"),
    "an empty line first": b"\r\n" + post(),
    "a length with many zeros": post().replace(b"Length: ", b"Length: " + b"0" * 5000),
}


@pytest.mark.parametrize("name", SERVED)
def test_ordinary_http_is_served_and_so_is_the_next_request(cell, name):
    with connect(cell) as client:
        for sent in (SERVED[name], post()):
            client.sendall(sent)
            status, body = read(client)
            assert (status, json.loads(body)["usage"]["completion_tokens"]) == (200, 2)


@pytest.mark.parametrize("more", [(), H2C])
def test_a_client_that_expects_a_100_gets_it(cell, more):
    with connect(cell) as client:
        client.sendall(post("Expect: 100-continue", *more).removesuffix(BODY))
        assert client.recv(100) == b"HTTP/1.1 100 Continue\r\n\r\n"
        client.sendall(BODY)
        assert read(client)[0] == 200


def test_without_the_key_it_gets_a_401_in_place_of_the_100(cell):
    with connect(cell) as client:
        client.sendall(post("Expect: 100-continue", usual=[JSON]).removesuffix(BODY))
        assert client.recv(100).startswith(b"HTTP/1.1 401")


@pytest.mark.parametrize(("body", "end"), [(BODY, b"}"), (STREAMED, b"data: [DONE]\n\n")])
def test_http_1_0_gets_no_chunks_and_no_100(cell, body, end):
    with connect(cell) as client, client.makefile("rb") as answer:
        client.sendall(post("Expect: 100-continue", body=body, version="1.0"))
        head, content = answer.read().split(b"\r\n\r\n")
    assert (head.split()[1], b"chunked" in head, content.endswith(end)) == (b"200", False, True)


REFUSED = {
    "gzip": (post("Content-Encoding: gzip", body=gzip.compress(BODY)), 400, "compressed"),
    "no content type": (post(usual=[KEY]), 400, "Content-Type"),
    "a form": (post(usual=[KEY, "Content-Type: application/x-www-form-urlencoded"]), 400, "Content-Type"),
    "an odd content type": (post(usual=[KEY, "Content-Type: \xff;;=/"]), 400, "Content-Type"),
    "no body": (post(body=b""), 400, "required"),
    "two lengths": (post("Content-Length: 3"), 400, "not valid HTTP"),
    "a bad chunk": (post("Transfer-Encoding: chunked", body=b"zz\r\n"), 400, "not valid HTTP"),
    "a huge header": (post(f"Cookie: {'a' * 70_000}"), 431, "64 KiB"),
    "a head with no end": (post()[:40] + b"a" * 70_000, 431, "64 KiB"),
    "a wrong method": (request("PUT /v1/chat/completions HTTP/1.1", KEY), 405, "POST /v1/chat"),
    "a doubled slash": (post(target="/v1//chat/completions"), 404, "POST /v1/chat"),
    "bad escapes": (request("GET /v1/models/%ff%00%zz HTTP/1.1", KEY), 404, "No ready node"),
    "a key beyond ASCII": (post(usual=["Authorization: Bearer \xff"]), 401, "API key"),
    "no key, a long body and no reuse": (
        post("Connection: close", body=b" " * 8_000_000, usual=()),
        401,
        "key",
    ),
    "too long a body and no reuse": (post("Connection: close", body=b" " * (MAX_BODY_BYTES + 1)), 413, "MiB"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_what_is_not_served_gets_an_error_in_openais_shape(cell, name):
    sent, status, named = REFUSED[name]
    with connect(cell) as client:
        client.sendall(sent)
        answer = read(client)
    assert (answer[0], named in json.loads(answer[1])["error"]["message"]) == (status, True)


@pytest.mark.parametrize(
    ("sent", "status"),
    [
        (request("HEAD /health HTTP/1.1"), 200),
        (request("HEAD /v1/models HTTP/1.1", KEY), 200),
        (request("HEAD /v1/models HTTP/1.1"), 401),
        (request("OPTIONS / HTTP/1.0"), 204),
        (request("OPTIONS * HTTP/1.1"), 204),
        (request("GET /healthz HTTP/1.0"), 200),
        (request("GET /healthz HTTP/1.1", *H2C), 200),
        (request("GET /healthz HTTP/1.1", "Content-Length: 2", body=b"[["), 200),
        (request("GET http://other.example/healthz HTTP/1.1"), 200),
        (request("GET /healthz/ HTTP/1.1", "Host: [bad"), 307),
        (request("CONNECT other.example:443 HTTP/1.1"), 400),
        (b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n", 400),
        (b"\x16\x03\x01\x02\x00\x01", 400),
    ],
)
def test_a_probe_is_answered_even_if_it_closes_its_half_at_once(cell, sent, status):
    with connect(cell) as client, client.makefile("rb") as answer:
        client.sendall(sent)
        client.shutdown(socket.SHUT_WR)
        head, body = answer.read().split(b"\r\n\r\n")
    assert int(head.split()[1]) == status
    assert bool(body) == (not sent.startswith((b"HEAD", b"OPTIONS")) and status != 307)


def test_a_trailing_slash_is_redirected_with_its_method(cell):
    assert cell.client.post(f"{cell.url}/v1/chat/completions/", json=CHAT, follow_redirects=True).is_success


def test_a_client_that_leaves_in_its_upload_or_closes_its_half_is_counted(cell):
    def counts():
        metrics = cell.controller.metrics()
        left = metrics("tpmppo_gate_refusals_total", code="client_left")
        return metrics("tpmppo_requests_total", outcome="cancelled"), left

    cancelled, left = counts()
    with connect(cell) as client:
        client.sendall(post()[:-1])
    wait_until(lambda: counts() == (cancelled + 1, left + 1))
    with connect(cell) as client:
        client.sendall(post(body=json.dumps(CHAT | {"max_tokens": 2000}).encode()))
        client.shutdown(socket.SHUT_WR)
        assert client.recv(1) == b""
    wait_until(lambda: counts() == (cancelled + 2, left + 1))


@pytest.mark.parametrize("prompt", [[1] * 1907, "four" * 1907], ids=["ids", "text"])
def test_a_cap_beyond_the_context_is_left_to_the_engine(cell, prompt):
    usage = cell.post("/v1/completions", {"prompt": prompt, "max_tokens": 1000}).json()["usage"]
    assert (usage["prompt_tokens"], usage["total_tokens"]) == (1907, CONTEXT)
    refused = cell.post("/v1/completions", {"prompt": prompt, "max_tokens": CONTEXT + 1})
    assert (refused.status_code, "x-tpmppo-node" in refused.headers) == (400, True)


@pytest.mark.parametrize("asked", [{"prompt": "two words"}, {"messages": [{"content": "two words"}]}])
@pytest.mark.parametrize("model", ["Llama-2-7B", "unknown", None])
def test_tokenize_gives_the_engines_answer_and_ours(cell, asked, model):
    answer = cell.post("/tokenize", asked | {"model": model, "add_special_tokens": False}).json()
    assert answer == {"input_tokens": 3, "count": 3, "max_model_len": CONTEXT, "tokens": [0] * 3}


ABSURD = [None, True, -1, 0, 2**63, -(10**400), 10**400, 1e308, 5e-324, float("nan"), float("inf"), "", "-1"]
ABSURD += ["\ud800", "\x00", "x" * 5000, [], [[]], [None], [-1], ["", ""], [[1], "a"], {}, {"a": {}}]
ABSURD += [[{"type": []}], [{"content": [{"type": "tool_use", "input": "\ud800"}]}], [{"content": 1}]]


def test_no_absurd_value_of_any_field_is_a_server_error(cell):
    document, rng = cell.controller.get("/openapi.json").json(), random.Random(0)
    for path, operations in document["paths"].items():
        if "post" in operations:
            name = operations["post"]["requestBody"]["content"]["application/json"]["schema"]["$ref"]
            schema = document["components"]["schemas"][name.rpartition("/")[2]]
            for field in [*schema["properties"], "sent", "trace", "cache_salt"]:
                for value in rng.sample(ABSURD, 8):
                    answer = cell.post(path, schema["examples"][-1] | {field: value})
                    assert answer.status_code < 500, (path, field, value, answer.text)
    assert cell.post("/v1/chat/completions", CHAT).is_success


@pytest.mark.parametrize("on_miss", ["wait", "reject"])
def test_no_absurd_value_of_any_header_is_a_server_error(cell, on_miss):
    for name in (
        "x-slo-s",
        "x-slo-ttft-ms",
        "x-slo-tpot-ms",
        "x-priority",
        "x-tenant",
        "traceparent",
        "Origin",
    ):
        for value in (
            "",
            "5e-324",
            "1e-320",
            "604800",
            "1e999",
            "-0",
            "9" * 5000,
            "1_0",
            "1, 2",
            "\xb2",
            "%",
        ):
            with connect(cell) as client:
                client.sendall(post(f"x-slo-on-miss: {on_miss}", f"{name}: {value}"))
                assert read(client)[0] in (200, 400, 429), (name, value)
    assert cell.controller.metrics()("tpmppo_scheduler_fallbacks_total", cause="error") == 0
