import numpy as np
import pytest
from scipy import stats

from testbed.experiments.intervals import Estimate


def test_a_paired_difference_is_scipys():
    first, second = np.random.default_rng(0).normal(size=(2, 12)).tolist()
    gap = Estimate.mean(first) - Estimate.mean(second)
    expected = stats.ttest_rel(first, second).confidence_interval()
    assert (gap.value - gap.margin, gap.value + gap.margin) == pytest.approx(tuple(expected))


def test_a_ratio_is_summed_before_dividing():
    assert Estimate.ratio([1, 30], [1, 99]).value == pytest.approx(0.31)


def test_intervals_of_ratios_and_gains_cover_the_truth_95_times_in_100():
    rng, covered = np.random.default_rng(0), []
    for _ in range(1000):
        requests = rng.integers(100, 900, 40)
        good, fewer = (rng.binomial(requests, rng.uniform(p - 0.1, p + 0.1, 40)).tolist() for p in (0.8, 0.5))
        ratio = Estimate.ratio(good, requests.tolist())
        gain = ratio.gain_over(Estimate.ratio(fewer, requests.tolist()))
        covered.append([abs(ratio.value - 0.8) <= ratio.margin, abs(gain.value - 0.6) <= gain.margin])
    assert np.mean(covered, axis=0) == pytest.approx([0.95, 0.95], abs=0.025)


def test_one_episode_has_no_interval():
    assert f"{Estimate.mean([2.0]):.1f}" == "2.0"
    assert f"{Estimate.mean([1.0, 3.0]):+.1f}" == "+2.0 ± 12.7"
