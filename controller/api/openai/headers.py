"""What a client states about its request in headers. FastAPI would take far longer to read them."""

from starlette.types import Scope

from tpmppo.model.outcome import Limits
from tpmppo.model.spec import Spec
from tpmppo.protocol.base import MAX_SLO_S
from tpmppo.protocol.endpoints import InferenceRequest
from tpmppo.service.errors import ApiError

_LONGEST_USER_ID = 256
# Each header's field of `Limits`, its units in a second, and its meaning. The last two are llm-d's names.
_HEADERS = {
    b"x-slo-s": ("deadline_s", 1, "The deadline, in seconds."),
    b"x-slo-ttft-ms": ("ttft_s", 1000, "The limit on the time to the first token, in milliseconds."),
    b"x-slo-tpot-ms": ("tpot_s", 1000, "The limit on the mean time for each later token, in milliseconds."),
    b"x-llm-d-slo-ttft-ms": ("ttft_s", 1000, "The same as x-slo-ttft-ms."),
    b"x-llm-d-slo-tpot-ms": ("tpot_s", 1000, "The same as x-slo-tpot-ms."),
}
LIMIT_PARAMETERS = {
    "parameters": [
        {
            "name": name.decode(),
            "in": "header",
            "required": False,
            "description": meaning,
            "schema": {"type": "number", "exclusiveMinimum": 0, "maximum": MAX_SLO_S * units},
        }
        for name, (_, units, meaning) in _HEADERS.items()
    ]
}


def stated_spec(scope: Scope, body: InferenceRequest, default_limits: Limits) -> Spec:
    """Who asks, and within which limits. The request's sizes and nodes are still to be filled in."""
    user_id = body.user or (scope.get("client") or [""])[0]
    return Spec((), 0, _stated_limits(scope) or default_limits, 0.0, user_id=user_id[:_LONGEST_USER_ID])


def _stated_limits(scope: Scope) -> Limits | None:
    """None if the request states none. Of two values for one limit, the stricter counts."""
    stated: dict[str, float] = {}
    for name, text in scope["headers"]:
        if name in _HEADERS:
            field, units, meaning = _HEADERS[name]
            try:
                limit_s = float(text) / units
            except ValueError:
                limit_s = 0.0
            if not 0 < limit_s <= MAX_SLO_S:
                detail = f"{name.decode()}: give a number above 0 and at most {MAX_SLO_S * units}. {meaning}"
                raise ApiError(422, "invalid_input", detail)
            stated[field] = min(limit_s, stated.get(field, limit_s))
    return Limits(**stated) if stated else None
