import pytest

from controller.api.defaults import Claims, Defaults
from controller.config.file import Config, key_hash
from controller.state.batching import ContinuousMode
from controller.state.tenants import Tenants
from tpmppo.model.outcome import NO_LIMITS, Limits
from tpmppo.service.errors import ApiError


class Clocked(Tenants):
    def __init__(self, **settings):
        self.now_s = 1000.0
        super().__init__(lambda: self.now_s)
        self.configure(**settings)

    def configure(self, **settings):
        self.apply(Config.model_validate({"tenants": [{"name": "a"} | settings]}))

    def refusal(self, tokens=1):
        with pytest.raises(ApiError) as raised:
            self.admit("a", tokens)
        return raised.value.headers


def test_requests_a_minute_come_back_evenly_and_retry_after_is_true():
    tenants = Clocked(requests_per_minute=5)
    for _ in range(5):
        tenants.admit("a", 1)
    headers = tenants.refusal()
    assert [headers[f"x-ratelimit-{name}-requests"] for name in ("limit", "remaining", "reset")] == [
        "5",
        "0",
        "60s",
    ]
    tenants.now_s += int(headers["Retry-After"]) - 0.5
    assert tenants.refusal()["Retry-After"] == "1"
    tenants.now_s += 0.5
    assert tenants.admit("a", 1)


def test_tokens_are_booked_at_the_prompt_and_settled_at_the_true_count():
    tenants = Clocked(tokens_per_minute=600)
    tenants.admit("a", 100)
    assert tenants.headers("a")["x-ratelimit-remaining-tokens"] == "500"
    tenants.settle("a", 1100)
    assert tenants.refusal(100)["Retry-After"] == "70"
    tenants.now_s += 120
    assert tenants.admit("a", 5000)  # It could never fit, so an unused quota is enough.


def test_a_new_config_keeps_what_was_used():
    tenants = Clocked(max_in_flight=3)
    for _ in range(2):
        tenants.admit("a", 1)
    tenants.configure(max_in_flight=2)
    tenants.refusal()
    tenants.settle("a", 0)
    assert (tenants.admit("a", 7), tenants.admit("nobody", 7)) == (7, None)


def test_keys_stay_required_once_the_last_is_gone():
    tenants = Clocked(key_sha256=key_hash(b"key"))
    assert (tenants.owner(b"key"), tenants.owner(key_hash(b"key").encode())) == ("a", None)
    tenants.apply(Config())
    assert (tenants.owner(b"key"), tenants.keys_required) == (None, True)


@pytest.mark.parametrize(
    ("claimed", "key_owner", "tenant", "priority", "weight"),
    [
        (("b", 9), "a", "a", 2, 3),
        (("b", -1), "a", "a", -1, 3),
        (("b", None), "a", "a", 2, 3),
        (("a", 9), None, "a", 9, 3),
        (("b", None), None, "b", 0, 1),
    ],
)
def test_a_key_fixes_the_tenant_and_caps_the_priority(claimed, key_owner, tenant, priority, weight):
    defaults = Defaults(ContinuousMode(1.0, float), Clocked(weight=3, priority=2, ttft_s=4), Limits(9))
    spec = defaults.spec(Claims(NO_LIMITS, None, claimed[1], claimed[0], "user"), key_owner)
    assert (spec.tenant, spec.priority, spec.weight) == (tenant, priority, weight)
    assert (spec.limits, spec.patient) == (Limits(ttft_s=4) if tenant == "a" else Limits(9), False)
