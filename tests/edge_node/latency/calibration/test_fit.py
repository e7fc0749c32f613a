import math
from dataclasses import astuple, replace
from itertools import product

import numpy as np
import pytest

from edge_node.latency.calibration.fit import Measurement, OutlierReason, fit_profile
from tpmppo.errors import InputError
from tpmppo.model.latency import LatencyProfile, inference_s
from tpmppo.model.shape import shape_of

GPU = LatencyProfile(0.05, 1.3e-4, 1.3e-2, 3.9e-7)
CPU = LatencyProfile(0.02, 1e-4, 8e-3, 1e-7, 1e-3)
EQUAL_LENGTHS = [(size, n, n) for size, n in product((1, 16, 32, 64), (128, 256, 512, 1024, 2048))]
PROBE = list(product((1, 4, 8), (32, 256), (4, 48)))
LONG = [(1, 2048, 1), (1, 8192, 1), (2, 8192, 64)]
ATTENTIVE = replace(GPU, attention_s_per_pair=3e-9)


def measure(profile, shapes, noise=0.0, seed=0, factor=lambda *shape: 1):
    rng = np.random.default_rng(seed)
    rows = []
    for size, prompt, output in shapes:
        exact_s = inference_s(profile, shape_of([(prompt, output)] * size))
        latency_s = exact_s * factor(size, prompt, output) * math.exp(rng.normal(0, noise))
        rows.append(Measurement(size, prompt, output, latency_s))
    return rows


def reasons(fit):
    return {row.measurement.shape: row.reason for row in fit.set_aside}


@pytest.mark.parametrize(
    ("profile", "shapes"), [(GPU, EQUAL_LENGTHS), (CPU, PROBE), (ATTENTIVE, PROBE + LONG)]
)
def test_exact_measurements_give_back_their_profile(profile, shapes):
    fit = fit_profile(measure(profile, shapes))
    assert astuple(fit.profile) == pytest.approx(astuple(profile), rel=1e-6)
    assert fit.max_error < 1e-6
    assert not fit.set_aside


def test_equal_lengths_cannot_show_the_cost_of_a_decoded_token():
    fit = fit_profile(measure(replace(GPU, generated_s_per_token=1e-4), EQUAL_LENGTHS))
    assert fit.profile.generated_s_per_token == 0
    assert fit.profile.prefill_s_per_token == pytest.approx(2.3e-4, rel=0.02)


@pytest.mark.parametrize("shapes", [EQUAL_LENGTHS, PROBE])
def test_equal_lengths_and_short_prompts_cannot_show_attention(shapes):
    assert fit_profile(measure(ATTENTIVE, shapes)).profile.attention_s_per_pair == 0


def test_the_error_is_of_rows_that_the_fit_has_not_seen_even_as_repeats():
    rows = measure(GPU, EQUAL_LENGTHS, noise=0.02)
    fit = fit_profile(rows)
    for row in fit.fitted[::5]:
        others = fit_profile([one for one in rows if one != row.measurement])
        assert row.predicted_s == pytest.approx(row.measurement.predicted_s(others.profile))
    assert fit_profile(rows * 2).mean_error == pytest.approx(fit.mean_error)


def test_every_kind_of_bad_row_is_named_and_leaves_the_profile_alone():
    def factor(size, prompt, output):
        faults = {(1, 2048): 0.004, (16, 2048): 0.02, (1, 128): 2, (16, 512): math.nan}
        return faults.get((size, prompt), 1.4 if size * (prompt + output) > 100_000 else 1)

    rows = measure(GPU, EQUAL_LENGTHS, noise=0.005, factor=factor)
    fit = fit_profile(rows)
    assert reasons(fit) == {
        (1, 2048, 2048): OutlierReason.TOO_FAST,
        (16, 2048, 2048): OutlierReason.TOO_FAST,
        (1, 128, 128): OutlierReason.TOO_SLOW,
        (16, 512, 512): OutlierReason.NO_LATENCY,
        (32, 2048, 2048): OutlierReason.PAST_CAPACITY,
        (64, 1024, 1024): OutlierReason.PAST_CAPACITY,
        (64, 2048, 2048): OutlierReason.PAST_CAPACITY,
    }
    assert astuple(fit.profile)[1:] == pytest.approx(astuple(GPU)[1:], rel=0.05)
    assert fit_profile(rows[::-1]).profile == fit.profile


def test_nearly_half_of_the_rows_may_be_past_the_capacity():
    def factor(size, prompt, output):
        return 2.5 if size * (prompt + output) > 20_000 else 1

    fit = fit_profile(measure(GPU, EQUAL_LENGTHS, noise=0.01, factor=factor))
    assert reasons(fit) == {
        shape: OutlierReason.PAST_CAPACITY for shape in EQUAL_LENGTHS if factor(*shape) > 1
    }
    assert len(fit.set_aside) == 9


def test_a_noisy_cpu_is_fitted_and_its_noise_is_reported():
    fits = [fit_profile(measure(CPU, PROBE, noise=0.15, seed=seed)) for seed in range(30)]
    assert 0.12 < np.mean([fit.mean_error for fit in fits]) < 0.2
    assert np.mean([len(fit.set_aside) for fit in fits]) < 0.3
    assert np.median([fit.profile.step_s for fit in fits]) == pytest.approx(CPU.step_s, rel=0.1)


def test_a_stall_on_a_noisy_cpu_is_set_aside():
    rows = measure(CPU, PROBE, noise=0.1, factor=lambda *shape: 5 if shape == (4, 32, 48) else 1)
    assert reasons(fit_profile(rows)) == {(4, 32, 48): OutlierReason.TOO_SLOW}


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([], "Measure more"),
        (measure(GPU, EQUAL_LENGTHS[3:7]) * 3, "have 4, 2 and 4"),
        (measure(GPU, [(1, 64, output) for output in range(8, 80, 8)]), "have 9, 1 and 9"),
        (measure(GPU, [(size, 64, 64) for size in range(1, 9)]), "have 8, 8 and 1"),
        (measure(LatencyProfile(fixed_s=2), EQUAL_LENGTHS), "does not grow"),
        (measure(LatencyProfile(fixed_s=2), EQUAL_LENGTHS, noise=0.1), "does not grow"),
        (measure(GPU, EQUAL_LENGTHS, noise=1), "leave-one-out error"),
        (measure(GPU, EQUAL_LENGTHS) * 300, "at most 5,000 rows"),
    ],
)
def test_data_that_cannot_be_fitted_is_refused(rows, message):
    with pytest.raises(InputError, match=message):
        fit_profile(rows)


@pytest.mark.parametrize("seed", range(10))
def test_shuffled_latencies_are_refused(seed):
    rows = measure(GPU, EQUAL_LENGTHS)
    shuffled = np.random.default_rng(seed).permutation([one.latency_s for one in rows])
    with pytest.raises(InputError, match="Cannot fit"):
        fit_profile([replace(one, latency_s=latency) for one, latency in zip(rows, shuffled, strict=True)])
