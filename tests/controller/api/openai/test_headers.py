import pytest

from controller.api.defaults import Defaults
from controller.api.openai.headers import claims_of
from controller.state.batching import ContinuousMode, StaticMode
from controller.state.tenants import Tenants
from tpmppo.model.outcome import Limits
from tpmppo.protocol.endpoints import ENDPOINTS
from tpmppo.service.errors import ApiError

DEADLINE, WAIT, REJECT = {"x-slo-s": b"5"}, {"x-slo-on-miss": b"Wait"}, {"x-slo-on-miss": b"reject"}
FLEX = {"service_tier": "flex"}


def spec(headers, fields=(), mode=ContinuousMode, **operator):
    scope = {"headers": [(name.encode(), value) for name, value in headers.items()], "client": ("::1", 9)}
    body = ENDPOINTS["completions"].model_validate({"prompt": "Hi", **dict(fields)})
    return Defaults(mode(1.0, float), Tenants(float), **operator).spec(claims_of(scope, body), None)


@pytest.mark.parametrize(
    ("headers", "fields", "operator", "limits", "patient"),
    [
        ({}, {}, {}, Limits(ttft_s=30), True),
        (REJECT, {}, {}, Limits(ttft_s=30), False),
        ({}, {}, {"on_miss": "reject"}, Limits(ttft_s=30), False),
        ({}, {}, {"limits": Limits(ttft_s=30)}, Limits(ttft_s=30), False),
        (DEADLINE, {}, {"limits": Limits(9)}, Limits(5), False),
        (DEADLINE | WAIT, {}, {"on_miss": "reject"}, Limits(5), True),
        (DEADLINE, {}, {"on_miss": "wait"}, Limits(5), True),
        (DEADLINE, FLEX, {"on_miss": "reject"}, Limits(5), True),
        (DEADLINE | REJECT, FLEX, {"on_miss": "wait"}, Limits(5), False),
    ],
)
def test_the_client_then_the_operator_then_the_limits_decide_patience(
    headers, fields, operator, limits, patient
):
    stated = spec(headers, fields, **operator)
    assert (stated.limits, stated.patient) == (limits, patient)
    assert not spec(headers, fields, StaticMode, **operator).patient


@pytest.mark.parametrize(
    ("headers", "fields", "priority"),
    [
        ({}, {"priority": 5, "service_tier": ["auto"]}, 0),
        ({}, FLEX, -1),
        ({"x-priority": b"0"}, FLEX, 0),
        ({"x-priority": b"-7"}, {}, -7),
    ],
)
def test_the_priority_is_the_headers_or_the_tiers_and_never_vllms_own_field(headers, fields, priority):
    assert spec(headers, fields).priority == priority


@pytest.mark.parametrize(
    ("headers", "tenant"),
    [
        ({}, "::1"),
        ({"x-tenant": b"", "x-llm-d-inference-fairness-id": b"b"}, "b"),
        ({"x-tenant": "Zoë".encode(), "x-llm-d-inference-fairness-id": b"b"}, "Zoë"),
        ({"x-tenant": b"Zo\xeb"}, "Zo\\xeb"),
    ],
)
def test_the_tenant_is_named_by_a_header_or_else_is_the_clients_address(headers, tenant):
    assert spec(headers, {"user": "u"}).tenant == tenant


@pytest.mark.parametrize(
    ("name", "value", "fix"),
    [
        ("x-slo-on-miss", b"drop", "wait or reject"),
        *(("x-priority", value, "a whole number") for value in (b"high", b"1.5", b"-1000001", b"9" * 9000)),
        ("x-tenant", b"x" * 257, "a name of at most 256"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_bad_header_is_named_with_its_fix(name, value, fix):
    with pytest.raises(ApiError, match=f"{name}: give {fix}"):
        spec({name: value})
