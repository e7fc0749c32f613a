"""What a client states about its request in headers. FastAPI would take far longer to read them."""

from contextlib import suppress
from typing import get_args

from starlette.types import Scope

from controller.api.defaults import Claims
from tpmppo.model.outcome import Limits
from tpmppo.model.spec import MAX_PRIORITY, MAX_TENANT_CHARACTERS, OnMiss
from tpmppo.protocol.base import MAX_SLO_S, Json
from tpmppo.protocol.endpoints import InferenceRequest
from tpmppo.protocol.schedule import ABOUT_ON_MISS, ABOUT_PRIORITY, ABOUT_TENANT
from tpmppo.service.errors import ApiError

_LONGEST_USER_ID = 256
_FLEX_PRIORITY = -1  # OpenAI's `service_tier: "flex"` is for work that can wait.
# Each header's field of `Limits`, its units in a second, and its meaning. The last two are llm-d's names.
_LIMITS = {
    b"x-slo-s": ("deadline_s", 1, "The deadline, in seconds."),
    b"x-slo-ttft-ms": ("ttft_s", 1000, "The limit on the time to the first token, in milliseconds."),
    b"x-slo-tpot-ms": ("tpot_s", 1000, "The limit on the mean time for each later token, in milliseconds."),
    b"x-llm-d-slo-ttft-ms": ("ttft_s", 1000, "The same as x-slo-ttft-ms."),
    b"x-llm-d-slo-tpot-ms": ("tpot_s", 1000, "The same as x-slo-tpot-ms."),
}
_ON_MISS, _PRIORITY = b"x-slo-on-miss", b"x-priority"
_TENANT, _FAIRNESS_ID = b"x-tenant", b"x-llm-d-inference-fairness-id"
_ON_MISS_VALUES: dict[bytes, OnMiss] = {value.encode(): value for value in get_args(OnMiss)}


def _parameter(name: bytes, meaning: str, **schema: object) -> Json:
    return {
        "name": name.decode(),
        "in": "header",
        "required": False,
        "description": meaning,
        "schema": schema,
    }


HEADER_PARAMETERS = {
    "parameters": [
        *(
            _parameter(name, meaning, type="number", exclusiveMinimum=0, maximum=MAX_SLO_S * units)
            for name, (_, units, meaning) in _LIMITS.items()
        ),
        _parameter(_ON_MISS, ABOUT_ON_MISS, type="string", enum=get_args(OnMiss)),
        _parameter(_PRIORITY, ABOUT_PRIORITY, type="integer", minimum=-MAX_PRIORITY, maximum=MAX_PRIORITY),
        *(
            _parameter(name, meaning, type="string", maxLength=MAX_TENANT_CHARACTERS)
            for name, meaning in (
                (_TENANT, f"{ABOUT_TENANT} By default, the client's address."),
                (_FAIRNESS_ID, "The same as x-tenant, which comes first."),
            )
        ),
    ]
}


def claims_of(scope: Scope, body: InferenceRequest) -> Claims:
    headers, address = dict(scope["headers"]), (scope.get("client") or [""])[0]
    flex = body.service_tier == "flex"
    return Claims(
        _limits(scope),
        _on_miss(headers) or ("wait" if flex else None),
        _priority(headers, default=_FLEX_PRIORITY if flex else None),
        _tenant(headers) or address[:MAX_TENANT_CHARACTERS],
        (body.user or address)[:_LONGEST_USER_ID],
    )


def _limits(scope: Scope) -> Limits:
    """Of two values for one limit, the stricter counts."""
    stated: dict[str, float] = {}
    for name, text in scope["headers"]:
        if name in _LIMITS:
            field, units, meaning = _LIMITS[name]
            try:
                limit_s = float(text) / units
            except ValueError:
                limit_s = 0.0
            if not 0 < limit_s <= MAX_SLO_S:
                raise _invalid(name, f"a number above 0 and at most {MAX_SLO_S * units}. {meaning}")
            stated[field] = min(limit_s, stated.get(field, limit_s))
    return Limits(**stated)


def _on_miss(headers: dict[bytes, bytes]) -> OnMiss | None:
    text = headers.get(_ON_MISS, b"").strip().lower()
    if text and text not in _ON_MISS_VALUES:
        raise _invalid(_ON_MISS, f"wait or reject. {ABOUT_ON_MISS}")
    return _ON_MISS_VALUES.get(text)


def _priority(headers: dict[bytes, bytes], default: int | None) -> int | None:
    if not (text := headers.get(_PRIORITY)):
        return default
    with suppress(ValueError):
        if abs(priority := int(text)) <= MAX_PRIORITY:
            return priority
    raise _invalid(_PRIORITY, f"a whole number from {-MAX_PRIORITY} to {MAX_PRIORITY}. {ABOUT_PRIORITY}")


def _tenant(headers: dict[bytes, bytes]) -> str:
    """Bytes that are not UTF-8 become escapes, so that any name can go to a node as JSON."""
    name = _TENANT if headers.get(_TENANT) else _FAIRNESS_ID
    tenant = headers.get(name, b"").strip().decode(errors="backslashreplace")
    if len(tenant) > MAX_TENANT_CHARACTERS:
        raise _invalid(name, f"a name of at most {MAX_TENANT_CHARACTERS} characters.")
    return tenant


def _invalid(header: bytes, wanted: str) -> ApiError:
    return ApiError(422, "invalid_input", f"{header.decode()}: give {wanted}")
