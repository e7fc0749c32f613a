"""A profile's cost of attention."""

import pytest

from tpmppo.model.latency import LatencyProfile
from tpmppo.model.shape import shape_of, uniform_shape

PROFILE = LatencyProfile(0.02, 1e-4, 0.01, 4e-7, 1e-3, attention_s_per_pair=2e-9)


@pytest.mark.parametrize("cached", [0, 8192, 19_999])
def test_a_prompt_costs_the_sum_of_its_uncached_tokens(cached):
    each_s = [1e-4 + 2e-9 * (position + 0.5) for position in range(cached, 20_000)]
    assert PROFILE.prompt_s(20_000, cached) == pytest.approx(sum(each_s))
    assert PROFILE.prompt_tokens_left(20_000, sum(each_s)) == pytest.approx(len(each_s))


def test_the_prompts_of_a_batch_do_not_attend_to_each_other():
    assert PROFILE.prefill_s(shape_of([(9000, 1), (100, 1)])) == pytest.approx(
        PROFILE.fixed_s + PROFILE.prompt_s(9000, 0) + PROFILE.prompt_s(100, 0)
    )
    assert uniform_shape(2, 9000, 5) == shape_of([(9000, 5)] * 2)


def test_attention_is_corrected_with_the_prefill():
    assert PROFILE.corrected(2, 3).prompt_s(9000, 512) == pytest.approx(2 * PROFILE.prompt_s(9000, 512))
