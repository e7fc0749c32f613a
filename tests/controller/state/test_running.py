import pytest

from controller.state.running import Sighting, running_now
from tpmppo.model.channel import WIRED
from tpmppo.model.latency import LatencyProfile
from tpmppo.protocol.internal import RequestProgress

# A prompt takes 0.25 s, and a step 1/64 s.
PROFILE = LatencyProfile(prefill_s_per_token=1 / 1024, step_s=1 / 64)


def seen(generated, first_token_at_s=None):
    sizes = {"prompt_tokens": [256], "max_output_tokens": 999, "generated_tokens": generated}
    return Sighting(RequestProgress(request_id="r", remaining_s=9, **sizes), 0.0, WIRED, first_token_at_s)


@pytest.mark.parametrize(
    ("first_tokens_at_s", "generated"),
    [
        ([], [10 + 48]),
        ([None], [10 + 32, 0]),
        ([0.25], [10 + 32, 1 + 32]),
        ([0.125], [10 + 40, 1 + 40]),
        ([0.25, 0.5], [10 + 16, 1 + 16, 1 + 16]),
        ([0.5, None], [10 + 16, 1, 0]),
    ],
)
def test_a_prefill_since_the_heartbeat_stalls_the_others_even_once_it_is_over(first_tokens_at_s, generated):
    running = running_now([seen(10), *(seen(0, at_s) for at_s in first_tokens_at_s)], PROFILE, 0.75)
    assert [request.generated_tokens for request in running] == generated
